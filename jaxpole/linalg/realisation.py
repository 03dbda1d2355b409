"""The four matrices of a system, freed of their units, and whether they are stable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .balance import response_scales
from .basics import epsilon, nudged, or_one
from .eigen import eigvals

constant = jax.lax.stop_gradient

# A pole this near the boundary, for the size of the fastest, is taken to be on it: that
# is where double precision leaves an integrator after a change of basis. In single
# precision an ordinary slow pole may be as near, so there it must be on it exactly.
_ON_BOUNDARY = {64: 100 * float(np.finfo(np.float64).eps), 32: 0.0}


class Realisation(NamedTuple):
    """The matrices of C (s I - A)^-1 B + D."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "p n"]
    D: Float[Array, "p m"]

    def at(self, omega: Float[Array, ""]) -> Complex[Array, "p m"]:
        """The response at s = j omega. Omega may be infinite."""
        A, B, C, D = self
        finite = jnp.isfinite(omega)
        shifted = 1j * jnp.where(finite, omega, 0) * jnp.eye(len(A), dtype=A.dtype) - A
        return D + finite * (C @ jnp.linalg.solve(shifted, B.astype(shifted.dtype)))


def about_origin(A: Float[Array, "n n"], discrete: bool) -> Float[Array, "n n"]:
    """A, or A - I if discrete: then slow poles keep their digits at fast sampling."""
    return A - jnp.eye(len(A), dtype=A.dtype) if discrete else A


def balanced(system: Realisation, discrete: bool) -> Realisation:
    """The same response from balanced states, with B and C of one size. Nothing rounds."""
    A, B, C, D = system
    # The response does not depend on the coordinates, so they need no derivative.
    t, even = response_scales(*constant((about_origin(A, discrete), B, C)))
    return Realisation(A * (t / t[:, None]), B / t[:, None] / even, C * t * even, D)


class Stability(NamedTuple):
    """Where the precision cannot tell, neither `stable` nor `unstable` is true."""

    poles: Complex[Array, " n"]
    """As offsets from 0 or, if discrete, from 1; the slowest first."""
    stable: Bool[Array, ""]
    unstable: Bool[Array, ""]
    """A pole is on the boundary or beyond it, or A is not finite."""


def stability(A: Float[Array, "n n"], discrete: bool) -> Stability:
    """Whether every mode of a balanced A dies away, also after a few roundings of A.

    Eigenvalues err by a share of the largest, so the slow ones come from the inverse.
    The poles may then span a factor of eps^-2. Cost: four `eigvals` and two inverses.
    """
    finite = jnp.isfinite(A).all()
    A = jnp.where(finite, about_origin(constant(A), discrete), 0)
    # Opposite nudges take a pole that rounding has placed to both sides of the boundary.
    # The transpose rounds in other ways.
    copies = jnp.stack([nudged(A, 4), nudged(A, -4).T])
    inverses = jnp.linalg.inv(copies)
    # One step of refinement makes the small entries as accurate as the large (Skeel 1980).
    inverses += inverses @ (jnp.eye(len(A), dtype=A.dtype) - copies @ inverses)
    finite_each = jnp.isfinite(inverses).all(axis=(1, 2), keepdims=True)
    inverses = jnp.where(finite_each, inverses, 0)
    direct, inverted = jnp.split(eigvals(jnp.concatenate([copies, inverses])), 2)
    inverted = jnp.where(inverted == 0, jnp.inf, 1 / or_one(inverted))
    direct, inverted = (
        jnp.take_along_axis(x, jnp.argsort(jnp.abs(x), axis=1), axis=1)
        for x in (direct, inverted)
    )

    sizes, fastest = jnp.abs(inverted), jnp.max(jnp.abs(direct))
    reach = sizes * (sizes / jnp.min(sizes, axis=1, keepdims=True))
    poles = jnp.where(reach < fastest, inverted, direct)
    noise = 4 * epsilon(A) * (jnp.where(reach < fastest, reach, fastest) + discrete)
    decay = -poles.real - (jnp.abs(poles) ** 2 / 2 if discrete else 0)
    near = _ON_BOUNDARY[jnp.finfo(A.dtype).bits] * (fastest + discrete)
    on_boundary = jnp.abs(decay) <= near
    lasting = (on_boundary & jnp.any(decay <= noise, axis=0)) | (decay < -noise)
    agreed = jnp.all(jnp.abs(poles) <= 2 * jnp.abs(poles[::-1]))
    stable = finite & agreed & jnp.all(decay > noise)
    return Stability(poles[0], stable, jnp.all(jnp.any(lasting, axis=1)))
