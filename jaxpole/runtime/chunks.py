"""LAPACK's batches in chunks that jaxlib keeps on one thread.

jaxlib 0.10 shares a larger batch among its threads, and waits for it on one of those
threads. Once as many batches run at a time as there are cores, all wait, and for ever.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from .rewriting import matrix_form

# jaxlib shares a batch from so many operations on.
_MOST_WORK = 200_000
# It counts n^3 for a real elimination, and 3 n^3 for a complex one. For any other
# factorisation it was seen to count up to 12 n^3, where a result may set n.
_COMPLEX, _DEARER = 3, 64


def in_chunks(operation: JaxprEqn) -> Callable[..., Any] | None:
    """A `Rule` for a batch of factorisations that jaxlib would share."""
    if matrix_form(operation) is None:
        return None
    types: Any = [x.aval for x in (*operation.invars, *operation.outvars)]
    batch = types[0].shape[:-2]
    sizes = [x.shape[len(batch) :] for x in types]
    work = max(map(math.prod, sizes)) * max(map(max, sizes))
    if operation.primitive.name not in ("lu", "triangular_solve"):
        work *= _DEARER
    elif types[0].dtype.kind == "c":
        work *= _COMPLEX
    count, most = math.prod(batch), max(_MOST_WORK // work, 1)
    if count <= most:
        return None
    chunks = -(-count // most)
    size = -(-count // chunks)

    def cut(x: Any) -> Any:
        """The last chunk is filled with copies, so that all share their code."""
        x = x.reshape(count, *x.shape[len(batch) :])
        filling = [(0, chunks * size - count)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, filling, "edge").reshape(chunks, size, *x.shape[1:])

    def joined(x: Any) -> Any:
        own = x.shape[2:]
        return x.reshape(chunks * size, *own)[:count].reshape(*batch, *own)

    def factorise(arrays: Any) -> Any:
        return operation.primitive.bind(*arrays, **operation.params)

    return lambda *arrays: jax.tree.map(
        joined, jax.lax.map(factorise, list(map(cut, arrays)))
    )
