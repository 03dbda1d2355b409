"""A system's integrators, told from its other modes in any coordinates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .balance import response_scales
from .basics import or_one
from .realisation import Realisation
from .tolerances import epsilon, pole_noise

# So many integrators in a row are found.
_LONGEST_CHAIN = 3


def in_own_units(system: Realisation) -> tuple[Realisation, Float[Array, " n"]]:
    """With each state as driven as it is seen; and the states' new units."""
    F, B, C, D = system
    t, common = response_scales(*jax.lax.stop_gradient((F, B, C)))
    F, t = F * (t / t[:, None]), t * common
    return Realisation(F, B / t[:, None], C * t, D), t


def integrators(F: Float[Array, "n n"], discrete: bool) -> Float[Array, "n n"]:
    """The projector on the modes at 0, along the others. In discrete time F is A - I.

    The null spaces on both sides grow by one link of a chain at a time, each by an SVD.
    Rank is decided to the rounding of F, which should be balanced. O(n^3).
    """
    identity = jnp.eye(len(F), dtype=F.dtype)
    # A - I has the rounding errors of A, however small it is itself.
    noise = len(F) * pole_noise(F) * (jnp.max(jnp.abs(F)) + discrete)

    def longer(null: Array, X: Array) -> Array:
        X = X - null @ X
        rtol = jax.lax.stop_gradient(noise / or_one(jnp.linalg.norm(X)))
        null = identity - jnp.linalg.pinv(X, rtol) @ X
        # Slow modes make that rough. A step of Newton's brings it back to a projector.
        return null @ null @ (3 * identity - 2 * null)

    sides = jnp.stack([F, F.T])
    right, left = jax.lax.fori_loop(
        0, _LONGEST_CHAIN, lambda _, null: jax.vmap(longer)(null, sides), 0 * sides
    )
    # From the orthogonal projectors on its range and on its kernel.
    P = jnp.linalg.solve(right + left - identity, right).T
    # A state that is an integrator alone, or no part of one, stays exactly that.
    dust = jax.lax.stop_gradient(P - jnp.round(P))
    return P - jnp.where(jnp.abs(dust) < 8 * len(F) * epsilon(F), dust, 0)


def at_rest(F: Array, B: Array, moving: Array) -> Float[Array, "n m"]:
    """From constant inputs to the state in which F x + B w is zero.

    The modes on which `moving` projects are left at zero.
    """
    size = or_one(jax.lax.stop_gradient(jnp.max(jnp.abs(F))))
    return jnp.linalg.solve(
        F - (F + size * jnp.eye(len(F), dtype=F.dtype)) @ moving, moving @ B - B
    )
