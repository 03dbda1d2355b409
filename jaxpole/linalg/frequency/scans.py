"""The peaks of a response, from a grid that follows the system's own poles."""

from collections.abc import Callable
from functools import singledispatch

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..basics import or_one, squared
from ..eigen import eigvals
from ..hessenberg import hessenberg_basis, resolvent_product
from ..realisation import Realisation, about_origin, balanced
from ..stability import decay_rates
from ..sweeps import summits
from .peaks import peak_gain, singular_values

# From a response at one frequency to its gains, the greatest last.
Gains = Callable[[Complex[Array, "p m"]], Float[Array, " k"]]

# This far beyond the poles, a gain is within 1e-10 of its value at zero or at infinity.
_BEYOND = 1e5
# From so many ports on, a scan's singular values are most of its cost. It takes twice
# the time of the level sets with a port for two states, and four to ten times with one for
# each. Its further peaks save about two steps in three, so the two are even in between.
_WIDE, _PORTS_A_STATE = 8, 2 / 3


def pole_grid(poles: Complex[Array, " n"], points: int) -> Float[Array, " w"]:
    """Frequencies over the poles' range, with two more in the width of each pole."""
    sizes = jnp.abs(poles)
    low, high = jnp.min(sizes), jnp.max(sizes)
    even = jnp.geomspace(low / 8, high * 8, points, dtype=sizes.dtype)
    # Equal poles must not give equal points, which would hide one side of a peak.
    spread = (1 + 0.618 * np.arange(len(poles)) % 1 / 2).astype(sizes.dtype)
    width = jnp.where(poles.imag < 0, -spread, spread) * jnp.abs(poles.real)
    own = [jnp.abs(jnp.abs(poles.imag) + share * width) for share in (0.3, 3.0)]
    ends = jnp.stack([low / _BEYOND, low / 50, high * 50, high * _BEYOND])
    return jnp.sort(jnp.concatenate([even, *own, ends]))


@singledispatch
def peak_gains(
    system: Realisation,
    discrete: bool,
    gains: Gains = singular_values,
    points: int = 48,
) -> Float[Array, " k"]:
    """The two greatest gains at each of the highest peaks, padded with minus infinity.

    They are gains that the system has, and infinite unless it is stable. Nothing proves
    that no peak is missed, but a narrow one lies at a pole, where the grid has points of
    its own. Cost: one `eigvals`, one Hessenberg form, O(n^2) for each of about 2 n + 150
    frequencies, and a solve for each peak. Only first derivatives are right. A system
    with many ports for its states gets its highest gain alone, from `peak_gain`.
    """
    wide = min(system.shape) >= max(_WIDE, _PORTS_A_STATE * len(system.A))
    if wide and gains is singular_values:
        return peak_gain(system, discrete)[None]
    A, B, C, D = balanced(system, discrete)
    moving = Realisation(about_origin(A, discrete), B, C, D)
    A, B, C, D = fixed = jax.lax.stop_gradient(moving)
    poles = eigvals(jnp.where(jnp.isfinite(A), A, 0))
    stable = jnp.all(decay_rates(poles, discrete) > 0)
    H, B, C, _ = fixed.project(hessenberg_basis(A, B[:, 0]))

    def point(omega: Array) -> Array:
        """On the unit circle it is z - 1, where j omega = (z - 1) / (z + 1)."""
        s = 1j * omega
        return 2 * s * (1 + s) / (1 + omega**2) if discrete else s

    def curve(omega: Array) -> Array:
        G = resolvent_product(H, B, C, point(omega)) + D
        if gains is singular_values and B.shape[1] == 1:
            return jnp.sum(squared(G), axis=(1, 2))
        return jax.vmap(gains)(G)[:, -1]

    def at(omega: Array) -> Array:
        shifted = point(omega) * jnp.eye(len(A), dtype=A.dtype) - moving.A
        driven = jnp.linalg.solve(shifted, moving.B.astype(shifted.dtype))
        return gains(moving.C @ driven + moving.D)[-2:]

    grid = pole_grid(or_one(poles / or_one(poles + 2) if discrete else poles), points)
    omega, found = summits(curve, grid, min(2 + len(A) // 3, 6))
    heights = jnp.where(found[:, None], jax.vmap(at)(omega), -jnp.inf)
    return jnp.where(stable & found[0], heights.ravel(), jnp.inf)
