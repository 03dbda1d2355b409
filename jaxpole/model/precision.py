"""The rule for arrays: NumPy in, float64 inside, NumPy out; JAX in, JAX out."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar, TypeVarTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ..linalg.basics import own_settings
from ..runtime.progress import working
from .arrays import is_traced

Tree = TypeVar("Tree")
Parts = TypeVarTuple("Parts")


class Precision(NamedTuple):
    """How one call computes, as its inputs decide."""

    dtype: np.dtype
    to_numpy: bool
    traced: bool

    def cast(self, tree: Tree) -> Tree:
        """Bring every real and complex number in a pytree to this precision."""
        complex_dtype = np.result_type(self.dtype, np.complex64)

        def convert(x: Any) -> Any:
            x = x if isinstance(x, jax.Array | np.ndarray) else np.asarray(x)
            kind = _kind(x)
            dtype = {"f": self.dtype, "c": complex_dtype}.get(kind, x.dtype)
            if isinstance(x, jax.Array):
                # Also drops a weak type, which would compile apart from a strong one.
                return jnp.asarray(x, dtype) if kind in "fc" else x
            return x.astype(dtype, copy=False)

        return jax.tree.map(convert, tree)

    def deliver(self, tree: Tree) -> Tree:
        """Results as the caller expects them: JAX arrays, or NumPy and Python numbers."""

        def convert(x: Any) -> Any:
            x = np.array(x)
            return x if x.ndim else x.item()

        return jax.tree.map(convert, tree) if self.to_numpy else tree


def _kind(x: Any) -> str:
    if isinstance(x, np.ndarray):
        return x.dtype.kind
    if jnp.issubdtype(x.dtype, jnp.complexfloating):
        return "c"
    return "f" if jnp.issubdtype(x.dtype, jnp.floating) else "i"


@contextlib.contextmanager
def precision_of(inputs: Any, seed: Any = None) -> Iterator[Precision]:
    """Compute in the precision of a pytree's JAX arrays, or in float64 without any."""
    arrays = [x for x in jax.tree.leaves(inputs) if isinstance(x, jax.Array)]
    traced, dtype = is_traced(arrays, seed), np.dtype(float)
    if arrays or traced:
        numbers = [x for x in arrays if _kind(x) in "fc"]
        widest = jnp.result_type(*numbers, float)
        dtype = np.dtype(float if jnp.finfo(widest).bits == 64 else np.float32)
    with contextlib.ExitStack() as stack:
        stack.enter_context(working(concrete=not traced))
        if jax.config.jax_debug_nans:  # pyright: ignore[reportAttributeAccessIssue]
            # Inside, NaN marks what is absent and a start that failed: neither is a bug.
            stack.enter_context(jax.debug_nans(False))
        if arrays or traced:
            stack.enter_context(own_settings())
        if not traced:
            # Concrete input gives a concrete result, even inside a caller's jit.
            stack.enter_context(jax.core.eval_context())
            if dtype == np.float64:
                stack.enter_context(jax.enable_x64(True))
        yield Precision(dtype, to_numpy=not (arrays or traced), traced=traced)


def in_one_precision(*parts: *Parts) -> tuple[*Parts]:
    with precision_of(parts) as precision:
        return precision.cast(parts)
