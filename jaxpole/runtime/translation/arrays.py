"""JAX's arrays and types as NumPy's, and operations that only XLA can run."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from ...linalg.jaxprs import bound, traced_like
from .random import KEY, is_default_key, packed, unpacked
from .rules import Type

# NumPy's own arithmetic on any other type does not round as XLA's does.
_NATIVE = frozenset(
    np.dtype(x)
    for x in "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16".split()  # noqa: SIM905
)


class Untranslatable(Exception):
    """The code has an effect, or values that NumPy lacks. XLA must run all of it."""


def has_no_values(aval: Any) -> bool:
    """Whether it is the tangent of an integer. Inside the code, False stands for that."""
    return getattr(aval, "dtype", None) == jax.dtypes.float0


def require_values(code: Any) -> None:
    """In all that the code takes from JAX, or gives to it."""
    if any(map(has_no_values, (*code.in_avals, *code.out_avals))):
        raise Untranslatable(jax.dtypes.float0)


def type_of(aval: Any) -> Type:
    if not isinstance(aval, jax.core.ShapedArray):
        raise Untranslatable(aval)
    if aval.dtype in _NATIVE:
        return Type(aval.shape, aval.dtype)
    if has_no_values(aval):
        return Type(aval.shape, np.dtype(bool))
    if is_default_key(aval.dtype):
        return Type(aval.shape, KEY)
    raise Untranslatable(aval)


def to_numpy(x: Any, dtype: np.dtype) -> Any:
    if isinstance(x, jax.Array) and not isinstance(x.dtype, np.dtype):
        return packed(jax.random.key_data(x))
    return np.asarray(x, dtype)[()]


def to_jax(x: Any, is_key: bool) -> Any:
    """What a compiled function takes."""
    if not is_key:
        return x
    return jax.random.wrap_key_data(jax.device_put(unpacked(x)), impl="threefry2x32")


class OnXla:
    """One operation, compiled by itself when it first runs."""

    def __init__(self, operation: JaxprEqn):
        code = traced_like(lambda *operands: bound(operation, operands), operation)
        require_values(code)
        self._run = jax.jit(jaxpr_as_fun(code))
        self._keys = [is_default_key(x.dtype) for x in code.in_avals]
        self._dtypes = [type_of(x).dtype for x in code.out_avals]

    def __call__(self, *operands: Any) -> Sequence[Any]:
        results = self._run(*map(to_jax, operands, self._keys))
        return list(map(to_numpy, results, self._dtypes))
