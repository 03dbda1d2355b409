"""Turn what a caller passes into arrays, or say what is wrong with it."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ..linalg.basics import AnyArray as AnyArray
from ..linalg.basics import is_traced as is_traced
from ..linalg.basics import namespace as namespace

ScalarLike: TypeAlias = float | np.number | np.ndarray | jax.Array
# Nested lists may hold fractions, SymPy's numbers or traced values.
MatrixLike: TypeAlias = ScalarLike | complex | Sequence[object]


class Checked(Any):
    """To a type checker, an `AnyArray` that is no longer a mere `MatrixLike`."""


Record = TypeVar("Record")


def as_numbers(name: str, value: Any, *, allow_complex: bool = False) -> Checked:
    """A finite array: JAX in its own precision, and all else as a NumPy double copy."""
    array: Any = value if isinstance(value, jax.Array) else _from_host(name, value)
    if array.dtype.kind in "biu":
        with jax.ensure_compile_time_eval():
            array = array * 1.0  # A weak type, so that the other arrays decide.
    if array.dtype.kind == "c" and not allow_complex:
        if is_traced(array) or np.any(np.imag(array)):
            raise TypeError(f"{name} must be real, but it is complex")
        array = np.real(array)
    if not isinstance(array, jax.core.Tracer):
        finite = np.isfinite(np.asarray(array))
        if not finite.all():
            where = np.argwhere(~finite)[0].tolist()
            entry = np.asarray(array)[tuple(where)]
            raise ValueError(
                f"{name} must be finite, but {name}{where or ''} is {entry} "
                "(NaN and infinity are not allowed)"
            )
    return cast(Checked, array)


def _from_host(name: str, value: Any) -> AnyArray:
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged: its rows differ in length") from None
    if array.dtype.kind == "O":
        array = np.reshape([_from_object(name, x) for x in array.flat], array.shape)
        array = array if np.imag(array).any() else np.real(array)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers only, but it is {value!r:.60}")
    return array.astype(complex if array.dtype.kind == "c" else float)


def _from_object(name: str, entry: Any) -> complex:
    """A fraction, a decimal, a SymPy number, or whatever else knows its own value."""
    if isinstance(entry, list | tuple) or getattr(entry, "ndim", 0):
        raise ValueError(f"{name} is ragged: it holds lists where numbers should be")
    if symbols := getattr(entry, "free_symbols", None):
        raise TypeError(
            f"{name} must hold numbers only, but it holds {entry}: "
            f"substitute a value for {', '.join(sorted(map(str, symbols)))}"
        )
    try:
        if not isinstance(entry, str | bytes):
            return complex(entry)
    except OverflowError:
        return complex(np.inf)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must hold numbers only, but it holds {entry!r:.60}")


def as_scalar(name: str, value: Any) -> AnyArray:
    array = as_numbers(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    return array if isinstance(array, jax.Array) else float(array)


def as_matrix(name: str, value: Any, flat: tuple[int, int] = (1, -1)) -> Checked:
    """A matrix. A scalar or a vector is given the shape `flat`."""
    array = as_numbers(name, value)
    if array.ndim > 2:
        raise ValueError(
            f"{name} must be a matrix, but has shape {array.shape}; "
            "for a batch, use jax.vmap"
        )
    return array if array.ndim == 2 else array.reshape(flat)


def as_gain(name: str, value: Any, shape: tuple[int, int]) -> AnyArray:
    gain = as_matrix(name, value, (-1, 1) if shape[1] == 1 else (1, -1))
    require_gain_shape(name, gain.shape, shape)
    return gain


def require_gain_shape(
    name: str, found: tuple[int, ...], shape: tuple[int, int]
) -> None:
    if tuple(found) != shape:
        raise ValueError(
            f"{name} must have the gain's shape {shape}, inputs by outputs, "
            f"but has shape {tuple(found)}"
        )


def as_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a concrete integer, but it is {value!r:.60}")
    if (count := int(value)) < least:
        raise ValueError(f"{name} must be at least {least}, but it is {count}")
    return count


def as_positive(name: str, value: Any) -> Checked:
    scalar = as_scalar(name, value)
    if not is_traced(scalar) and scalar <= 0:
        raise ValueError(f"{name} must be positive, but it is {scalar}")
    return scalar


def as_tolerance(name: str, value: Any) -> AnyArray:
    """A relative error. From 1 on it would pass a pole on the wrong side of the axis."""
    scalar = as_positive(name, value)
    if not is_traced(scalar) and scalar >= 1:
        raise ValueError(
            f"{name} must lie between 0 and 1, but it is {scalar}: "
            "it is a relative error, such as 0.01 for 1%"
        )
    return scalar


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def record(cls: type[Record]) -> type[Record]:
    """A frozen dataclass that is a pytree. It builds many times faster than a Module."""
    plain = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    return jax.tree_util.register_dataclass(plain)


# The metadata of a record's field that is part of its structure, not one of its leaves.
STATIC = {"static": True}
