"""Linear solves, and determinants whose derivative holds at a singular matrix."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Inexact

from .basics import full_precision, traced_once
from .tolerances import epsilon


@traced_once()
def _eliminate(X: Array, Y: Array) -> tuple[Array, Array]:
    """X^-1 Y, and pivots whose product is det X. A zero pivot is made tiny.

    Factoring [X, Y] as one matrix spares the permutation, which XLA runs as a loop.
    """
    n = len(X)
    lu, swaps, _ = jax.lax.linalg.lu(jnp.concatenate([X, Y], axis=1))
    U = jnp.where(jnp.eye(n, dtype=bool) & (lu[:, :n] == 0), epsilon(X) ** 2, lu[:, :n])
    pivots = jnp.diagonal(U) * jnp.where(swaps == jnp.arange(n), 1, -1)
    return solve_triangular(U, lu[:, n:]), pivots


# Differentiating the factorisation would take many triangular solves, where the rules
# below take two products.
@jax.custom_jvp
def solve(X: Inexact[Array, "n n"], Y: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    """X^-1 Y. A singular X gives a huge result, not NaN."""
    return _eliminate(X, Y)[0]


@solve.defjvp
@full_precision
def _solve_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    solution, (dX, dY) = solve(*primals), tangents
    return solution, invert(primals[0]) @ (dY - dX @ solution)


@jax.custom_jvp
def invert(X: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    return _eliminate(X, jnp.eye(len(X), dtype=X.dtype))[0]


@invert.defjvp
@full_precision
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


@jax.custom_jvp
def solve_with_logdet(
    X: Inexact[Array, "n n"], Y: Inexact[Array, "n k"]
) -> tuple[Inexact[Array, "n k"], Inexact[Array, ""]]:
    """X^-1 Y and the complex logarithm of det X, from one factorisation."""
    solution, pivots = _eliminate(X, Y)
    return solution, jnp.sum(jnp.log(pivots))


@solve_with_logdet.defjvp
@full_precision
def _solve_with_logdet_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (X, Y), (dX, dY) = primals, tangents
    (solution, logdet), inverse = solve_with_logdet(X, Y), invert(X)
    return (solution, logdet), (inverse @ (dY - dX @ solution), jnp.sum(inverse.T * dX))


def _det_and_cofactors(X: Array) -> tuple[Array, Array]:
    if len(X) <= 3:
        # Written out, these fuse with their neighbours; a call to LU costs more.
        padded = jnp.eye(3, dtype=X.dtype).at[: len(X), : len(X)].set(X)
        cofactors = jnp.cross(jnp.roll(padded, -1, 0), jnp.roll(padded, -2, 0))
        return jnp.sum(padded[0] * cofactors[0]), cofactors[: len(X), : len(X)]
    # A tiny pivot cancels between the determinant and the inverse, so their product
    # is accurate however near X is to singular (Stewart 1998).
    inverse, pivots = _eliminate(X, jnp.eye(len(X), dtype=X.dtype))
    return jnp.prod(pivots), jnp.prod(pivots) * inverse.T


@jax.custom_jvp
def det(X: Inexact[Array, "n n"]) -> Inexact[Array, ""]:
    """The determinant, differentiated through its cofactors."""
    return _det_and_cofactors(X)[0]


@det.defjvp
@full_precision
def _det_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, cofactors = _det_and_cofactors(*primals)
    return value, jnp.sum(cofactors * tangents[0])
