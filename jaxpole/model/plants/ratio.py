"""A system from the coefficients of its transfer function."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..arrays import AnyArray, MatrixLike, ScalarLike, as_numbers, is_traced, namespace
from ..precision import precision_of
from .foreign import single_input
from .sampling import as_dt
from .system import System
from .transfer.functions import require_degree


def tf(num: MatrixLike, den: MatrixLike, dt: ScalarLike | None = None) -> System:
    """The `System` num(s) / den(s), or num(z) / den(z) with `dt`, in falling powers.

    It has one input and one output, and a state for each pole: nothing is cancelled.
    Plain numbers get a realisation that is checked against them. JAX's arrays get the
    controller form, which works under `jit`, `vmap` and `grad`; there a leading
    coefficient of `den` that is traced must not be zero.
    """
    return _realised(_polynomial("num", num), _polynomial("den", den), as_dt(dt))


def _realised(num: AnyArray, den: AnyArray, dt: Any) -> System:
    if not is_traced(den) and not np.any(den):
        raise ValueError("den is zero")
    if len(num) > len(den):
        raise ValueError(
            f"the transfer function is improper, with num of degree {len(num) - 1} and "
            f"den of degree {len(den) - 1}, so it has no state space: give each "
            "derivative a filter, as in s / (T s + 1)"
        )
    require_degree(len(den) - 1)
    if namespace(num, den) is np:
        return System(*single_input(num, den, dt is not None).realise(), dt)
    with precision_of((num, den)) as precision:
        num, den = precision.cast((num, den))
        n = len(den) - 1
        b, a = jnp.pad(num, (n + 1 - len(num), 0)) / den[0], den[1:] / den[0]
        B = jnp.eye(n, 1, dtype=a.dtype)
        A = jnp.eye(n, k=-1, dtype=a.dtype) - B * a
        return System(A, B, (b[1:] - b[0] * a)[None], b[None, :1], dt)


def _polynomial(name: str, value: Any) -> AnyArray:
    """The coefficients, from the first that is not known to be zero."""
    array = as_numbers(name, value)
    if array.ndim > 1 or not array.size:
        raise ValueError(
            f"{name} must be a flat list of coefficients, but has shape {array.shape}; "
            "for several inputs or outputs, multiply by matrices and add"
        )
    array = array.reshape(-1)
    # A list shows its plain zeros even where its other entries are traced.
    entries = value if isinstance(value, list | tuple) else array
    if is_traced(array) and entries is array:
        return array
    kept = (k for k, x in enumerate(entries) if is_traced(x) or np.any(np.asarray(x)))
    return array[next(kept, len(array) - 1) :]
