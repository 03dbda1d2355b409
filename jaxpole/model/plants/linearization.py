"""Linear plants from a nonlinear one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...runtime.compiling import compiled
from ...runtime.snapshots import Snapshot, snapshot
from ..arrays import MatrixLike, ScalarLike, as_numbers, namespace
from ..precision import precision_of
from .system import System


def linearize(
    f: Callable[[Array, Array], Any],
    x: MatrixLike,
    u: MatrixLike,
    output: Callable[[Array, Array], Any] | None = None,
    dt: ScalarLike | None = None,
) -> System | list[System]:
    """The plant dx/dt = f(x, u), y = output(x, u), about an operating point.

    With a row of `x` or of `u` for each of several points, it gives a list, ready for
    `place_region`. With `dt`, f gives the next state. By default y is the state. The
    points need not be equilibria, and are not checked for it.
    """
    x, u = as_numbers("x", x), as_numbers("u", u)
    if x.ndim > 2 or u.ndim > 2 or (x.ndim == u.ndim == 2 and len(x) != len(u)):
        raise ValueError(
            "x and u must be vectors, or have a row for each operating point, but "
            f"have shapes {x.shape} and {u.shape}"
        )
    xp = namespace(x, u)
    xs, us = xp.atleast_2d(x), xp.atleast_2d(u)
    count = max(len(xs), len(us))
    points = [xp.broadcast_to(1.0 * rows, (count, rows.shape[1])) for rows in (xs, us)]

    def signals(x: Array, u: Array) -> tuple[Array, Array]:
        rate = jnp.atleast_1d(jnp.asarray(f(x, u)))
        if rate.shape != x.shape:
            raise ValueError(f"f must return x's shape {x.shape}, not {rate.shape}")
        return rate, x if output is None else jnp.ravel(jnp.asarray(output(x, u)))

    def slopes(_: None, points: list[Array]) -> Any:
        return jax.vmap(jax.jacfwd(signals, (0, 1)))(*points)

    with precision_of(points) as precision:
        code = snapshot(slopes, None, precision.cast(points))
    # Where f closes over a tracer, the call is a traced one after all.
    with precision_of((points, code.tracers)) as precision:
        points = precision.cast(points)
        found = slopes(None, points) if precision.traced else _results(code, points)
        (A, B), (C, D) = precision.deliver(found)
    plants = [System(A[k], B[k], C[k], D[k], dt) for k in range(count)]
    return plants if 2 in (x.ndim, u.ndim) else plants[0]


@compiled()
def _results(code: Snapshot, points: list[Array]) -> Any:
    return code(points)
