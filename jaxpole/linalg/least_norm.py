"""The pseudo-inverse step of the flows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .basics import or_one
from .tolerances import rounding_noise


class RowSpace(NamedTuple):
    """A factorisation of J, of any shape and rank, with its rows scaled to unit norm.

    One QR factorisation, O((q + k) k^2). A slight damping ignores singular values
    below eps^(3/4), so `basis @ basis.T` projects on the row space at any rank.
    """

    basis: Float[Array, "q k"]
    triangle: Float[Array, "k k"]
    weights: Float[Array, " k"]

    def solve(self, v: Float[Array, "k *r"]) -> Float[Array, "q *r"]:
        """The shortest x with J x = v; least squares where the equations conflict."""
        scaled = (v.T * self.weights).T
        return self.basis @ solve_triangular(self.triangle, scaled, trans="T")


def row_space(J: Float[Array, "k q"]) -> RowSpace:
    k, q = J.shape
    weights = 1 / jnp.sqrt(or_one(jnp.sum(J**2, axis=1)))
    damping = rounding_noise(J) * jnp.eye(k, dtype=J.dtype)
    Q, R = jnp.linalg.qr(jnp.concatenate([J.T * weights, damping]))
    return RowSpace(Q[:q], R, weights)


def least_norm(J: Float[Array, "k q"], v: Float[Array, "k *r"]) -> Float[Array, "q *r"]:
    return row_space(J).solve(v)
