"""The scaled norm of a matrix, which bounds its structured singular value from above."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..basics import adjoint, or_one, squared
from ..tolerances import epsilon
from .peaks import singular_values

_SWEEPS, _SQUARINGS = 12, 7


def _osborne(M: Array, members: np.ndarray) -> Array:
    """The scales of the blocks that give the least Frobenius norm (Osborne 1960)."""
    count = len(members)
    energy = members @ squared(M) @ members.T
    # A link one way only would be scaled away for ever.
    floor = epsilon(M) ** 2 * jnp.trace(energy) + jnp.finfo(energy.dtype).tiny ** 0.5
    links = energy * (1 - np.eye(count, dtype=members.dtype))

    def balance(k: Array, squares: Array) -> Array:
        k %= count
        into, out = links[:, k] @ squares, links[k] @ (1 / squares)
        least = floor * squares[k], floor / squares[k]
        return squares.at[k].set(jnp.sqrt((into + least[0]) / (out + least[1])))

    steps = count * _SWEEPS if count > 2 else 1
    return jnp.sqrt(jax.lax.fori_loop(0, steps, balance, jnp.ones_like(links[0])))


def _scaled(M: Array, scales: Array, members: np.ndarray) -> Array:
    d = scales @ members
    return d[:, None] * M / d


def _sharpened(M: Array, scales: Array, members: np.ndarray) -> Array:
    """The same balance for ever higher powers of the singular values, up to 256."""

    def sweep(scales: Array, squarings: Array) -> tuple[Array, None]:
        X = _scaled(M, scales, members)

        def square(k: Array, grams: Array) -> Array:
            grams /= or_one(jnp.trace(grams[0]).real)
            return jnp.where(k < squarings, grams @ grams, grams)

        grams = jnp.stack([X @ adjoint(X), adjoint(X) @ X])
        grams = jax.lax.fori_loop(0, _SQUARINGS, square, grams)
        out, into = jnp.diagonal(grams, 0, 1, 2).real @ members.T + epsilon(M)
        return scales * (into / out) ** (0.25 / 2**squarings).astype(out.dtype), None

    schedule = np.repeat(np.arange(1, _SQUARINGS + 1), _SWEEPS)
    return jax.lax.scan(sweep, scales, jnp.asarray(schedule))[0]


def scaled_gains(
    M: Complex[Array, "k k"], blocks: tuple[int, ...]
) -> Float[Array, " k"]:
    """The singular values of D M D^-1, for the D, one number a block, that lowers them.

    Any D gives an upper bound on mu. For two blocks of size 1 this D is the best, and the
    bound is mu. Otherwise it is the best to about 1e-3, or 1% where singular values tie.
    """
    members = np.repeat(np.eye(len(blocks), dtype=M.real.dtype), blocks, axis=1)
    fixed = jax.lax.stop_gradient(M)
    scales = _osborne(fixed, members)
    if len(M) > 2:
        scales = _sharpened(fixed, scales, members)
    return singular_values(_scaled(M, scales, members))


def rounded_gain(
    M: Complex[Array, "k k"], blocks: tuple[int, ...]
) -> Float[Array, " j"]:
    """For a search: the norm of `scaled_gains` that their D minimises.

    Where they tie, D moves with M, and the slope of the greatest at a fixed D is far from
    that of the bound. This norm's is not. It is higher by at most 0.3% for a tie of two.
    """
    gains = scaled_gains(M, blocks)
    if len(M) <= 2:
        return gains
    top, power = or_one(jax.lax.stop_gradient(gains[-1])), 2 ** (_SQUARINGS + 1)
    total = jnp.sum((gains / top) ** power, keepdims=True)
    return jnp.where(total > 0, top * or_one(total) ** (1 / power), 0)
