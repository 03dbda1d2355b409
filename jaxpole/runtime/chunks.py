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

# jaxlib shares a batch from so many operations on. It counts about n^3 for an elimination,
# and a multiple of that, which is less than the second figure, for any other.
_MOST_WORK, _DEARER = 200_000, 64


def in_chunks(operation: JaxprEqn) -> Callable[..., Any] | None:
    """A `Rule` for a batch of factorisations that jaxlib would share."""
    if matrix_form(operation) is None:
        return None
    shapes: Any = [x.aval.shape for x in operation.invars]  # pyright: ignore
    batch = shapes[0][:-2]
    sizes = [x[len(batch) :] for x in shapes]
    work = max(map(math.prod, sizes)) * max(map(max, sizes))
    work *= 1 if operation.primitive.name in ("lu", "triangular_solve") else _DEARER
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
