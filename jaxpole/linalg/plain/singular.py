"""Singular values, and Hermitian eigenvalues, by one-sided Jacobi rotations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..balance import power_of_two
from ..basics import adjoint, or_one, squared
from ..tolerances import epsilon
from .factors import qr, rough_abs, scaled

_MAX_SWEEPS = 40


def _rotated_apart(X: Inexact[Array, "m n"]) -> tuple[Float[Array, " n"], Array]:
    """A unitary V that makes the columns of X V orthogonal, after their falling lengths.

    Hestenes's method (1958), on disjoint pairs at once in a round robin: O(m n^2) a
    sweep, of which some five are needed. The lengths are NaN after a failure.
    """
    (m, n), eps, half = X.shape, epsilon(X), (X.shape[1] + 1) // 2
    size = power_of_two(jnp.max(rough_abs(X)))
    both = jnp.vstack([scaled(X, 1 / size), jnp.eye(n, dtype=X.dtype)])
    # The first column stays, and the others move round a ring of two rows.
    ring = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    following = np.arange(2 * half)
    following[ring] = np.roll(ring, 1)

    def rotate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, y), moved = jnp.split(state[0], 2, axis=1), state[1]
        a, b = (jnp.sum(squared(z[:m]), axis=0) for z in (x, y))
        inner = jnp.sum(jnp.conj(x[:m]) * y[:m], axis=0)
        overlap = jnp.abs(inner)
        needed = overlap > 2 * m**0.5 * eps * jnp.sqrt(a) * jnp.sqrt(b) + eps**4
        gap = (b - a) / 2
        gap += jnp.where(gap < 0, -1, 1) * jnp.hypot(gap, overlap)
        tangent = jnp.where(needed, scaled(inner, 1 / gap), 0)
        cosine = 1 / jnp.sqrt(1 + squared(tangent))
        turned = x - jnp.conj(tangent) * y, y + tangent * x
        both = jnp.hstack([scaled(z, cosine) for z in turned])
        return both[:, following], moved | jnp.any(needed)

    def sweep(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        start = state[0], jnp.array(False)
        return *jax.lax.fori_loop(0, 2 * half - 1, rotate, start), state[2] + 1

    both, moved, _ = jax.lax.while_loop(
        lambda state: state[1] & (state[2] < _MAX_SWEEPS),
        sweep,
        (jnp.pad(both, ((0, 0), (0, n % 2))), jnp.array(True), 0),
    )
    lengths = jnp.sqrt(jnp.sum(squared(both[:m, :n]), axis=0))
    order = jnp.argsort(-lengths)
    return jnp.where(moved, jnp.nan, size * lengths[order]), both[m:, order]


def svd(X: Inexact[Array, "m n"], full_matrices: bool, compute_uv: bool) -> tuple:
    """The singular values and, if asked, U and V*."""
    if X.shape[0] < X.shape[1]:
        values, *sides = svd(adjoint(X), full_matrices, compute_uv)
        return values, *map(adjoint, sides[::-1])
    values, V = _rotated_apart(X)
    if not compute_uv:
        return (values,)
    # Dividing X V by the values would fail at a loss of rank.
    U, R = qr(X @ V, full_matrices)
    signs = jnp.pad(
        or_one(jnp.sign(jnp.diagonal(R).real)),
        (0, U.shape[1] - len(V)),
        constant_values=1,
    )
    return values, scaled(U, signs), adjoint(V)


def eigh(H: Inexact[Array, "n n"], lower: bool) -> tuple[Array, Float[Array, " n"]]:
    """The eigenvectors and the rising eigenvalues of the matrix of one triangle."""
    H = H if lower else adjoint(H)
    H = jnp.tril(H) + adjoint(jnp.tril(H, -1))
    # Below this bound, falling singular values are rising eigenvalues.
    bound = jnp.max(jnp.sum(rough_abs(H), axis=1))
    values, V = _rotated_apart(bound * jnp.eye(len(H), dtype=H.dtype) - H)
    quotients = jnp.sum(jnp.conj(V) * (H @ V), axis=0).real
    return V, jnp.where(jnp.isnan(values), jnp.nan, quotients)
