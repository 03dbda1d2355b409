"""A caller's functions in a simulation: the plant's equations, and signals of time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ..model.arrays import AnyArray
from ..model.precision import Precision
from ..runtime.snapshots import Snapshot, snapshot
from .signals import as_rows


class Method(NamedTuple):
    """How the plant's equations are integrated."""

    dt: float
    rtol: float
    max_step: float
    stiff: bool | None
    """None tries the explicit method in each sample, and then the implicit one."""


def as_snapshot(
    name: str, function: Callable[..., Any], *arguments: AnyArray
) -> Snapshot:
    """A function of the tuple of arguments like these, which returns a vector."""

    def flat(_: None, given: Any) -> Any:
        parts = jax.tree.leaves(function(*given))
        return jnp.concatenate([jnp.ravel(x) for x in parts]).astype(given[0].dtype)

    code, again = (snapshot(flat, None, arguments) for _ in range(2))
    if _constants(code) != _constants(again):
        raise ValueError(
            f"{name} is traced once, but it gives another result each time that it is "
            "called: pass what is random as an array, with a row for each sample"
        )
    return code


def _constants(function: Snapshot) -> list[bytes]:
    code = function.code.jaxpr
    literals = [x.val for x in _operands(code) if isinstance(x, Literal)]
    arrays = [x for x in function.code.consts if x is not None]
    found = [*literals, *(x for x in arrays if jnp.issubdtype(x.dtype, jnp.number))]
    return [np.asarray(x).tobytes() for x in found]


def _operands(code: Any) -> list[Any]:
    return [*code.outvars, *(x for operation in code.eqns for x in operation.invars)]


def shape_of(function: Snapshot) -> tuple[int, ...]:
    return function.code.jaxpr.outvars[0].aval.shape


def reads_last(function: Snapshot) -> bool:
    """Whether any of its operations takes the last argument."""
    code = function.code.jaxpr
    return any(x is code.invars[-1] for x in _operands(code))


def over_time(
    name: str, signal: Any, size: int | None, t: np.ndarray, precision: Precision
) -> AnyArray | Snapshot:
    """`as_rows`, also for a function of time, which is called at each sample.

    One that closes over a tracer is traced instead. In a concrete call, it is returned as
    its snapshot.
    """
    if not callable(signal):
        return as_rows(name, signal, len(t), size)
    if (rows := _called(signal, t)) is None:
        code = as_snapshot(name, signal, t[0])
        if not precision.traced:
            return code
        rows = jax.vmap(code)((t,))
    return as_rows(name, rows, len(t), size)


def _called(signal: Callable[[Any], Any], t: np.ndarray) -> list[np.ndarray] | None:
    """None if it needs a tracer."""
    try:
        with jax.core.eval_context():
            return [np.asarray(signal(x)).ravel() for x in t]
    except (jax.errors.UnexpectedTracerError, jax.errors.TracerArrayConversionError):
        return None
