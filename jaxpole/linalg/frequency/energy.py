"""The H2 norm, from a Gramian."""

from functools import singledispatch

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..basics import or_one
from ..determinant import invert
from ..lyapunov import stein
from ..realisation import Realisation, balanced


def gramian(
    A: Float[Array, "n n"], Q: Float[Array, "n n"], discrete: bool
) -> Float[Array, "n n"]:
    """P with A P + P A' + Q = 0, or P = A P A' + Q; for a balanced A.

    It is infinite unless A is stable.
    """
    if not discrete:
        # Cayley's map, about the middle of the poles' range, keeps P as it is.
        identity, fixed = jnp.eye(len(A), dtype=A.dtype), jax.lax.stop_gradient(A)
        fastest, longest = (jnp.max(jnp.abs(X)) for X in (fixed, invert(fixed)))
        mean = or_one(jnp.sqrt(fastest) / jnp.sqrt(longest))
        resolvent = invert(mean * identity - A)
        A = 2 * mean * resolvent - identity
        Q = 2 * mean * resolvent @ Q @ resolvent.T
    return stein(A, Q)


@singledispatch
def impulse_energy(system: Realisation, discrete: bool) -> Float[Array, ""]:
    """The H2 norm, infinite for an unstable system or a continuous one with D.

    Cost: some tens of n x n products. The relative error is about eps over the least
    distance of a pole from the unit circle, after Cayley's map if time is continuous.
    """
    A, B, C, D = balanced(system, discrete) if len(system.A) else system
    energy = jnp.sum(D**2) if discrete else jnp.where(jnp.any(D != 0), jnp.inf, 0)
    if len(A):
        energy += jnp.sum(C @ gramian(A, B @ B.T, discrete) * C)
    root = jnp.where(energy > 0, jnp.sqrt(jnp.where(energy > 0, energy, 1)), 0)
    return jnp.where(jnp.isfinite(energy), root, jnp.inf)
