"""The four matrices of a system: how they connect, and how they lose their units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .balance import response_scales
from .basics import AnyArray, namespace, traced_once

constant = jax.lax.stop_gradient


class Realisation(NamedTuple):
    """The matrices of C (s I - A)^-1 B + D, in NumPy or in JAX. Any size may be zero."""

    A: Float[AnyArray, "n n"]
    B: Float[AnyArray, "n m"]
    C: Float[AnyArray, "p n"]
    D: Float[AnyArray, "p m"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.D.shape[-2:]

    def affine(self, factor: float, offset: float) -> "Realisation":
        """The response times the factor, plus this multiple of the identity."""
        A, B, C, D = self
        identity = namespace(self).eye(*self.shape, dtype=D.dtype)
        return Realisation(A, B, factor * C, factor * D + offset * identity)

    def then(self, other: "Realisation") -> "Realisation":
        """This system, and the other after it."""
        xp, (A, B, C, D), (F, G, H, J) = namespace(self, other), self, other
        A = xp.block([[A, xp.zeros((len(A), len(F)), A.dtype)], [G @ C, F]])
        return Realisation(A, xp.vstack([B, G @ D]), xp.hstack([J @ C, H]), J @ D)

    def dual(self) -> "Realisation":
        return Realisation(self.A.T, self.C.T, self.B.T, self.D.T)

    def project(self, Q: Float[AnyArray, "n k"]) -> "Realisation":
        """On the span of Q's orthonormal columns."""
        return Realisation(Q.T @ self.A @ Q, Q.T @ self.B, self.C @ Q, self.D)

    def select(self, inputs: AnyArray, outputs: AnyArray) -> "Realisation":
        A, B, C, D = self
        return Realisation(A, B[:, inputs], C[outputs], D[outputs][:, inputs])

    def reversed(self) -> "Realisation":
        """With its states in reverse, which keeps the dual of a triangular A upper."""
        return Realisation(self.A[::-1, ::-1], self.B[::-1], self.C[:, ::-1], self.D)

    def beside(self, other: "Realisation") -> "Realisation":
        """Both systems, unconnected: the other's states, inputs and outputs come last."""
        xp = namespace(self, other)
        return Realisation._make(
            xp.pad(X, [(0, k) for k in Y.shape]) + xp.pad(Y, [(k, 0) for k in X.shape])
            for X, Y in zip(self, other, strict=True)
        )

    def closed(
        self, K: Float[AnyArray, "m p"], feedthrough: bool = True
    ) -> "Realisation":
        """From v to y under u = v - K y. Without `feedthrough`, D is known to be zero."""
        A, B, C, D = self
        if not feedthrough:
            return Realisation(A - B @ K @ C, B, C, D)
        xp = namespace(self, K)
        # Transposed, no pivoting blurs the zeros of a plant that has no feedthrough.
        passed = xp.linalg.inv((xp.eye(len(D), dtype=D.dtype) + D @ K).T).T
        C, D = passed @ C, passed @ D
        return Realisation(A - B @ K @ C, B - B @ K @ D, C, D)

    def at(self, omega: Float[Array, ""]) -> Complex[Array, "p m"]:
        """The response at s = j omega. Omega may be infinite."""
        A, B, C, D = self
        finite = jnp.isfinite(omega)
        shifted = 1j * jnp.where(finite, omega, 0) * jnp.eye(len(A), dtype=A.dtype) - A
        return D + finite * (C @ jnp.linalg.solve(shifted, B.astype(shifted.dtype)))


def about_origin(A: Float[Array, "n n"], discrete: bool) -> Float[Array, "n n"]:
    """A, or A - I if discrete: then slow poles keep their digits at fast sampling."""
    return A - jnp.eye(len(A), dtype=A.dtype) if discrete else A


@traced_once("discrete")
def balanced(system: Realisation, discrete: bool) -> Realisation:
    """The same response from balanced states, with B and C of one size. Nothing rounds."""
    A, B, C, D = system
    if not len(A):
        return system
    # The response does not depend on the coordinates, so they need no derivative.
    t, even = response_scales(*constant((about_origin(A, discrete), B, C)))
    return Realisation(A * (t / t[:, None]), B / t[:, None] / even, C * t * even, D)
