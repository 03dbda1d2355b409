"""How each kind of device runs the code of one member over a batch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from ..linalg.basics import full_precision
from ..linalg.jaxprs import shapes_of
from .chunks import in_chunks
from .fusing import as_one_kernel, is_small
from .rewriting import flow_form, matrix_form, rewritten

# Up to so many rows, an accelerator gets the plain forms of the factorisations.
_ROWS_ALONE, _ROWS_IN_BATCH = 64, 128


class Schedule(NamedTuple):
    """How a CPU takes the members of a batch. Any other device takes them in step."""

    fused: int = 0
    """One by one in a single kernel, if they have at most so many small operations."""
    in_turn: bool = False
    """Failing that, one by one all the same, so that none waits for the slowest."""


def batch_shape(code: Any, arrays: Any) -> tuple[int, ...]:
    depth = np.ndim(arrays[0]) - code.in_avals[0].ndim
    return np.broadcast_shapes(*(np.shape(x)[:depth] for x in arrays))


def mapped(function: Any, depth: int, in_turn: bool = False) -> Callable[..., Any]:
    """A function over the first axes. Arrays of length 1 there serve all members."""
    if not depth:
        return function
    inner = mapped(function, depth - 1, in_turn)

    def over_first(*arrays: Any) -> Any:
        own = {k: x for k, x in enumerate(arrays) if len(x) != 1}
        shared = [None if k in own else x[0] for k, x in enumerate(arrays)]

        def member(own: Any) -> Any:
            return inner(*(own.get(k, x) for k, x in enumerate(shared)))

        if not own:
            return jax.tree.map(lambda x: jnp.expand_dims(x, 0), member({}))
        return jax.lax.map(member, own) if in_turn else jax.vmap(member)(own)

    return over_first


def over_batch(code: Any, in_turn: bool = False) -> Callable[..., list[Any]]:
    def run(*arrays: Any) -> list[Any]:
        depth = len(batch_shape(code, arrays))
        return mapped(jaxpr_as_fun(code), depth, in_turn)(*arrays)

    return run


def in_step(code: Any, shapes: Sequence[tuple[int, ...]]) -> Any:
    """The code for operands of these shapes, which takes all members at once."""
    pairs = zip(shapes_of(code.in_avals), shapes, strict=True)
    types = [x.update(shape=shape) for x, shape in pairs]
    return jax.make_jaxpr(full_precision(over_batch(code)))(*types)


def _batchable(most_rows: int, operation: JaxprEqn) -> Callable[..., Any] | None:
    """CUDA takes most factorisations a member at a time, and a TPU has no `eig`."""
    form = matrix_form(operation)
    if form is None or operation.primitive.name == "triangular_solve":
        return None
    *batch, rows, columns = operation.invars[0].aval.shape  # pyright: ignore
    return mapped(form, len(batch)) if min(rows, columns) <= most_rows else None


def on_accelerator(code: Any, _: Schedule, *arrays: Any) -> list[Any]:
    most_rows = _ROWS_IN_BATCH if batch_shape(code, arrays) else _ROWS_ALONE
    plain = rewritten(over_batch(code), partial(_batchable, most_rows), arrays)
    return jaxpr_as_fun(plain)(*arrays)


def _fusible(operation: JaxprEqn) -> Callable[..., Any] | None:
    if form := matrix_form(operation):
        return mapped(form, operation.invars[0].aval.ndim - 2, True)  # pyright: ignore
    return flow_form(operation)


def on_cpu(code: Any, schedule: Schedule, *arrays: Any) -> list[Any]:
    batched = bool(batch_shape(code, arrays))
    if schedule.fused and batched and is_small(code, _fusible, schedule.fused):
        kernel = as_one_kernel(over_batch(code, True), _fusible, arrays)
        if kernel is not None:
            return kernel(*arrays)
    run = over_batch(code, schedule.in_turn)
    return jaxpr_as_fun(rewritten(run, in_chunks, arrays))(*arrays)
