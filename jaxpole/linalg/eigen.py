"""The eigenvalues of all traced code, with finite derivatives, and their subspaces."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .balance import power_of_two
from .basics import adjoint, full_precision, traced_once
from .determinant import invert
from .tolerances import epsilon


@traced_once()
def _excess(A: Float[Array, "*batch n n"]) -> Float[Array, "*batch 1"]:
    """A power of two by which to divide a huge or tiny matrix, and 1 for any other.

    LAPACK scales such a matrix itself, from 1e12 on in float32, and the build that comes
    with SciPy 1.17 returns its eigenvalues without undoing that.
    """
    size = jnp.max(jnp.abs(A), axis=(-2, -1), initial=0)[..., None]
    most = 2.0 ** (jnp.finfo(A.dtype).maxexp // 4)
    return power_of_two(size / jnp.clip(size, 1 / most, most))


@jax.custom_jvp
def eig(A: Float[Array, "n n"]) -> tuple[Complex[Array, " n"], Complex[Array, "n n"]]:
    """Eigenvalues and eigenvectors, for functions that ignore the vectors' lengths.

    The derivative does not mix vectors whose eigenvalues agree to rounding error. It
    is finite at a repeated eigenvalue, where a true one may not exist.
    """
    excess = _excess(A)
    values, vectors = jnp.linalg.eig(A / excess[..., None])
    return values * excess, vectors


@eig.defjvp
@full_precision
def _eig_jvp(primals: tuple[Array], tangents: tuple[Array]):
    values, V = eig(*primals)
    coupling = invert(V) @ tangents[0].astype(V.dtype) @ V
    gaps = values - values[:, None]
    apart = jnp.abs(gaps) > epsilon(V) * jnp.max(jnp.abs(values))
    mixing = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
    return (values, V), (jnp.diagonal(coupling), V @ (mixing * coupling))


@jax.custom_jvp
def eigvals(A: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """The eigenvalues alone, with the derivatives of `eig`."""
    excess = _excess(A)
    return jnp.linalg.eigvals(A / excess[..., None]) * excess


@eigvals.defjvp
@full_precision
def _eigvals_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values = eigvals(*primals)
    (same, _), (slopes, _) = jax.jvp(eig, primals, tangents)
    return values, slopes[jnp.argmin(jnp.abs(same - values[:, None]), axis=1)]


def left_projector(
    A: Float[Array, "n n"], modes: Complex[Array, " k"], count: int | Array
) -> Float[Array, "n n"]:
    """The orthogonal projector on the left invariant subspace of the first modes.

    It deflates one eigenvector at a time, which is stable at repeated modes, and
    costs O(count n^3): a reordered Schur form would not run on a GPU.
    """
    n, far = len(A), 3 * jnp.linalg.norm(A) + 1

    def deflate(k: Array, done: Array) -> Array:
        rest = jnp.eye(n, dtype=done.dtype) - done
        values, vectors = eig(rest @ A.T @ rest + far * done)
        w = rest @ vectors[:, jnp.argmin(jnp.abs(values - modes[k]))][:, None]
        return done + w @ adjoint(w) / jnp.linalg.norm(w) ** 2

    return jax.lax.fori_loop(0, count, deflate, jnp.zeros((n, n), modes.dtype)).real


def left_subspace(
    A: Float[Array, "n n"], modes: Complex[Array, " k"]
) -> Float[Array, "n k"]:
    """Orthonormal W with W.T @ A = F @ W.T, where F has these eigenvalues of A."""
    k = len(modes)
    return jnp.linalg.eigh(left_projector(A, modes, k))[1][:, len(A) - k :]


def invariant_projector(
    A: Float[Array, "n n"],
    C: Float[Array, "p n"],
    modes: Complex[Array, " k"],
    tolerance: float = jnp.inf,
) -> tuple[Complex[Array, "n n"], Bool[Array, " k"]]:
    """The orthogonal projector on the invariant subspace of known modes that C misses.

    It passes over a mode that is NaN, or that C sees by more than `tolerance`, and
    says which it took. An SVD a mode. Its first derivative holds for changes of A that
    keep the modes.
    """
    identity, constant = jnp.eye(len(A), dtype=modes.dtype), jax.lax.stop_gradient

    def deflate(done: Array, mode: Array) -> tuple[Array, Array]:
        rest = identity - done
        shifted = rest @ (A - jnp.nan_to_num(mode) * identity) @ rest
        pencil = jnp.vstack([shifted, C @ rest, done])
        # The rows of a fast lag must not drown the others.
        pencil /= jnp.maximum(constant(jnp.abs(pencil)).max(axis=1, keepdims=True), 1)
        U, sizes, Vh = jnp.linalg.svd(constant(pencil), full_matrices=False)
        v = adjoint(Vh[-1:])
        inverses = (sizes / (sizes**2 + epsilon(A))).at[-1].set(0)[:, None]
        v -= adjoint(Vh) @ (inverses * adjoint(U) @ (pencil - constant(pencil)) @ v)
        taken = ~jnp.isnan(mode) & (sizes[-1] <= tolerance)
        return done + taken * v @ adjoint(v), taken

    return jax.lax.scan(deflate, 0 * identity, modes)


def with_modes_at(
    place: Any, A: Float[Array, "n n"], projector: Complex[Array, "n n"]
) -> Float[Array, "n n"]:
    """A with the modes of an invariant subspace moved to `place`, and no others."""
    P = projector.real
    return A + place * P - P @ A @ P
