"""Signals and their limits, from what a caller passes."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from ..model.arrays import AnyArray, MatrixLike, as_numbers, is_traced, namespace

SignalLike: TypeAlias = MatrixLike | Callable[[Any], Any] | None
Ends: TypeAlias = tuple[MatrixLike | None, MatrixLike | None]
BoundsLike: TypeAlias = MatrixLike | Ends | list[Ends] | None


def as_vector(name: str, value: Any, size: int, finite: bool = True) -> AnyArray:
    """One sample of a signal. None is zero, and a number serves every entry."""
    value = 0.0 if value is None else value
    if finite:
        vector = as_numbers(name, value)
    else:
        xp = namespace(value)
        vector = xp.asarray(value, float) if xp is np else 1.0 * xp.asarray(value)
    if vector.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be a number or have {size} entries, but has shape {vector.shape}"
        )
    return namespace(vector).broadcast_to(vector, (size,))


def as_rows(name: str, value: Any, count: int, size: int | None) -> AnyArray:
    """A row for each of `count` samples, or one for all. A `size` of None is any."""
    rows = as_numbers(name, 0.0 if value is None else value)
    shape, xp = rows.shape, namespace(rows)
    if rows.ndim < 2:
        in_time = shape == (count,) and size in (1, None)
        rows = rows.reshape((-1, 1) if in_time else (1, -1))
    size = rows.shape[-1] if size is None else size
    if shape and (rows.shape not in ((1, size), (count, size))):
        raise ValueError(
            f"{name} must be a number, {size} value(s), a function of time, or an array of "
            f"shape ({count}, {size}) with a row for each sample from 0 to the duration, "
            f"but has shape {shape}"
        )
    return xp.broadcast_to(rows, (len(rows), size))


def as_bounds(name: str, value: Any, size: int) -> Float[AnyArray, "2 size"]:
    """The lower and the upper limit of each output. An open end is infinite."""
    if isinstance(value, list) and value and all(isinstance(x, tuple) for x in value):
        if len(value) != size:
            raise ValueError(
                f"{name} must list a (low, high) for each of the {size} output(s), but "
                f"lists {len(value)}"
            )
        each = [as_bounds(name, pair, 1) for pair in value]
        with jax.ensure_compile_time_eval():
            return namespace(each).hstack(each)
    # For two outputs, a list holds a size for each.
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
    if isinstance(value, tuple) or (size != 2 and shape[:1] == (2,)):
        if len(value) != 2:
            raise ValueError(
                f"{name} must be (low, high), but has {len(value)} entries"
            )
        low, high = (
            as_vector(name, end if x is None else x, size, finite=False)
            for x, end in zip(value, (-np.inf, np.inf), strict=True)
        )
    elif shape and any(np.ndim(x) for x in value):
        raise ValueError(
            f"{name} must be a size, a list of sizes, a tuple (low, high), or a list with "
            f"such a tuple for each output, as in [(0, 5), (0, 4)], but it is {value}"
        )
    else:
        high = as_vector(name, np.inf if value is None else value, size, finite=False)
        if not is_traced(high) and not np.all(np.asarray(high) > 0):
            raise ValueError(
                f"{name} must be positive, or a tuple (low, high), but it is {value}"
            )
        low = -high
    if not is_traced(low, high) and not np.all(np.asarray(low) < np.asarray(high)):
        raise ValueError(
            f"{name} must be (low, high) with low below high, but low is {low} and "
            f"high is {high}"
        )
    with jax.ensure_compile_time_eval():
        return namespace(low, high).stack([low, high])
