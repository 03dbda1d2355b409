"""A nonlinear plant from one sample to the next. Import it late: diffrax loads slowly."""

import math
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..linalg.basics import full_precision, when
from ..linalg.tolerances import beyond_double_pole, epsilon
from ..runtime.snapshots import Snapshot
from .functions import Method

Solver = diffrax.AbstractSolver

# Steps within one sample. Past the first count, the implicit method is the cheaper one.
_BRIEF, _MAX_STEPS = 256, 4096
# Derivatives may err this much more than the state.
_LOOSER = 100.0
# A sample is integrated again if a state's size was overrated by more than this factor.
_LOOSE = 10.0


def advance(
    f: Snapshot,
    x: Float[Array, " n"],
    held: Any,
    peak: Float[Array, " n"],
    method: Method,
) -> Float[Array, " n"]:
    """Where dx/dt = f((x, *held)) leads in one sample; NaN if the integration fails.

    Each state's error is relative to its `peak` so far, and so free of its units.
    """
    scale = _scales(*jax.lax.stop_gradient((f, x, held, peak)), method.dt)
    return scale * _flow((x / scale, (f, held)), scale, method)


def _scales(f: Snapshot, x: Array, held: Any, peak: Array, dt: float) -> Array:
    """Each state's peak or, if it has hardly moved, a little of what could move it.

    That is the rounding in its own rate, which no step could get below. The other states
    count only through their links to it, so no state's unit matters.
    """
    links, pushes = jax.tree.map(
        lambda J: jnp.nan_to_num(jnp.abs(J), posinf=0),
        jax.jacfwd(lambda x, held: f((x, *held)), (0, 1))(x, held),
    )
    # A push lasts for a sample, or until the state's own dynamics answer it.
    time = dt / (1 + dt * jnp.sqrt(jnp.sum(links * links.T, axis=1)))
    pushed = sum(J @ jnp.abs(u) for J, u in zip(pushes, held, strict=True))
    own = time * (jnp.abs(f((x, *held))) + pushed)

    def spread(sizes: Array) -> Array:
        return jnp.where(sizes == 0, time * (links @ sizes), sizes)

    sizes = jax.lax.while_loop(
        lambda sizes: jnp.any((sizes == 0) & (spread(sizes) > 0)),
        spread,
        jnp.maximum(peak, own),
    )
    least = beyond_double_pole(x) * (own + time * (links @ sizes))
    return jnp.maximum(jnp.maximum(peak, least), _blank(x))


def _blank(like: Array) -> float:
    """The scale of a state of whose size nothing is known."""
    return float(jnp.finfo(like.dtype).tiny) ** (1 / 3)


def _rate(y: Array, given: Any, scale: Array) -> Array:
    f, held = given
    return f((y * scale, *held)) / scale


@eqx.filter_custom_jvp
def _flow(start: tuple[Array, Any], scale: Array, method: Method) -> Array:
    y, given = start
    return _solve(lambda y: _rate(y, given, scale), y, 1.0, scale, method)


@_flow.def_jvp
@full_precision
def _flow_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By the variational equations, whose solution serves forward and reverse mode.

    Differentiating the steps would not do: at an equilibrium they grow as long as a
    sample, which is stable for no derivative of a fast mode.
    """
    ((y, given), scale, method), (dy, slopes) = primals, tangents[0]
    is_none = lambda x: x is None  # noqa: E731
    moves = jax.tree.map(lambda x: x is not None, slopes, is_leaf=is_none)
    moving, still = eqx.partition(given, moves)
    (values, unravel), n = ravel_pytree(moving), len(y)
    change = jnp.append(
        jnp.zeros_like(y) if dy is None else dy, ravel_pytree(slopes)[0]
    )
    seeds = jnp.eye(len(change), dtype=y.dtype)

    def rates(Y: Array) -> Array:
        def rate(y: Array, values: Array) -> Array:
            return _rate(y, eqx.combine(unravel(values), still), scale)

        now, linear = jax.linearize(rate, Y[0], values)
        return jnp.vstack(
            [now, jax.vmap(linear)(Y[1:], seeds[:, n:].astype(values.dtype))]
        )

    # The derivatives in the state alone set the step: the others share their dynamics.
    row = jnp.arange(1 + len(change))[:, None]
    weights = jnp.where(row == 0, 1, (row <= n) / _LOOSER).astype(y.dtype)
    Y = _solve(rates, jnp.vstack([y, seeds[:, :n]]), weights, scale, method)
    return Y[0], change.astype(y.dtype) @ Y[1:]


def _solve(
    rate: Callable[[Array], Array],
    y0: Array,
    weights: Any,
    scale: Array,
    method: Method,
) -> Array:
    rtol = max(method.rtol, 16 * epsilon(y0))
    longest = min(1.0, method.max_step / method.dt)
    # After a failure nothing moves, or each later sample would use up all its steps.
    alive = jnp.isfinite(y0).all()

    def field(t: Any, y: Array, _: None) -> Array:
        # diffrax widens the state to the precision of its times.
        return jnp.where(alive, method.dt * rate(y.astype(y0.dtype)), 0).astype(y.dtype)

    def once(solver: Solver, max_steps: int, y0: Array, sizes: Array) -> Array:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            0.0,
            1.0,
            longest,
            jnp.where(alive, y0, 0),
            stepsize_controller=diffrax.PIDController(
                rtol,
                rtol * sizes,
                dtmax=longest,
                norm=lambda error: jnp.max(jnp.abs(weights * error)),
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=max_steps + math.ceil(1 / longest),
            throw=False,
        )
        ys: Any = solution.ys
        solved = alive & (solution.result == diffrax.RESULTS.successful)
        return jnp.where(solved, ys[0].astype(y0.dtype), jnp.nan)

    def by(solver: Solver, max_steps: int, y0: Array = y0) -> Array:
        """A state that leaves zero unannounced shows its size in a trial."""

        def trial(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            _, sizes, _ = last
            y = once(solver, max_steps, y0, sizes)
            seen = jnp.maximum(jnp.abs(y), 1)
            loose = (y != y0) & (sizes > _LOOSE * seen)
            return y, jnp.where(loose, seen, sizes), loose.any()

        unknown = (scale <= _blank(y0)) & (jnp.abs(y0) < 1)
        sizes = jnp.where(unknown, jnp.finfo(y0.dtype).max, 1).astype(y0.dtype)
        return jax.lax.while_loop(lambda x: x[2], trial, (y0, sizes, jnp.array(True)))[
            0
        ]

    if method.stiff is not None:
        return by(diffrax.Kvaerno5() if method.stiff else diffrax.Tsit5(), _MAX_STEPS)
    y = by(diffrax.Tsit5(), _BRIEF)
    stalled = alive & ~jnp.isfinite(y).all()

    def again(y: Array) -> Array:
        # If this did not read y, XLA would move it out of `when`, and always run it.
        return by(
            diffrax.Kvaerno5(), _MAX_STEPS, jnp.where(jnp.isfinite(y).all(), y, y0)
        )

    return when(stalled, again, y)
