"""The discrete Lyapunov equation by doubling, with matrix products only."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .basics import adjoint, squared
from .tolerances import epsilon


def _double(Z: Array, Q: Array) -> Array:
    eps, limit = epsilon(Z), jnp.finfo(Z.dtype).nmant

    def size(power: Array) -> Array:
        return jnp.max(jnp.sum(squared(power), axis=(-2, -1)))

    def unsettled(state: tuple[Array, Array, int]) -> Array:
        power, _, count = state
        return (size(power) > eps) & (size(power) < eps**-2) & (count < limit)

    def double(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        power, P, count = state
        return power @ power, P + power @ P @ adjoint(power), count + 1

    power, P, _ = jax.lax.while_loop(unsettled, double, (Z, Q, 0))
    return jnp.where(size(power) <= eps, P, jnp.inf)


def stein(
    Z: Inexact[Array, "*batch n n"], Q: Inexact[Array, "*batch n n"]
) -> Inexact[Array, "*batch n n"]:
    """P = Z P Z* + Q; infinite unless every eigenvalue of the batch is in the unit disc.

    Smith's doubling (1968) takes about log2(1 / margin) + 5 steps of O(n^3). Derivatives
    of any order come from the equation itself, and are smooth at a Jordan block.
    """
    return jax.lax.custom_linear_solve(
        lambda P: P - Z @ P @ adjoint(Z),
        Q,
        solve=lambda _, Q: _double(Z, Q),
        transpose_solve=lambda _, Q: _double(Z.mT, Q),
    )
