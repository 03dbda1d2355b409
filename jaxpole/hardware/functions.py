"""A caller's functions in a simulation: the plant's equations, and signals of time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..model.arrays import AnyArray
from ..model.precision import Precision
from ..runtime.snapshots import Snapshot, snapshot
from .signals import as_rows


class Method(NamedTuple):
    """How the plant's equations are integrated."""

    dt: float
    rtol: float
    stiff: bool | None
    """None tries the explicit method in each sample, and then the implicit one."""


def as_snapshot(function: Callable[..., Any], *arguments: AnyArray) -> Snapshot:
    """A function of the tuple of arguments like these, which returns a vector."""

    def flat(_: None, given: Any) -> Any:
        parts = jax.tree.leaves(function(*given))
        return jnp.concatenate([jnp.ravel(x) for x in parts]).astype(given[0].dtype)

    return snapshot(flat, None, arguments)


def shape_of(function: Snapshot) -> tuple[int, ...]:
    return function.code.jaxpr.outvars[0].aval.shape


def reads_last(function: Snapshot) -> bool:
    """Whether any of its operations takes the last argument."""
    code = function.code.jaxpr
    read = [*code.outvars, *(x for operation in code.eqns for x in operation.invars)]
    return any(x is code.invars[-1] for x in read)


def over_time(
    name: str, signal: Any, size: int | None, t: np.ndarray, precision: Precision
) -> AnyArray | Snapshot:
    """`as_rows`, also for a function of time, written with `jax.numpy` or without.

    One that closes over a tracer in a concrete call is returned as its snapshot.
    """
    if not callable(signal):
        return as_rows(name, signal, len(t), size)
    try:
        code = as_snapshot(signal, t[0])
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        rows = [np.asarray(signal(x)).ravel() for x in t.tolist()]
    else:
        if code.tracers and not precision.traced:
            return code
        rows = precision.deliver(jax.vmap(code)((t,)))
    return as_rows(name, rows, len(t), size)
