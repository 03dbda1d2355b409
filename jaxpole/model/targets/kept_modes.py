"""Which open-loop modes a partial state feedback moves, and which it keeps."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from ...linalg.eigen import eigvals
from ...linalg.tolerances import beyond_double_pole
from ..plants.system import System
from .bounds import boundary_noise
from .poles import answering
from .regions import Region, excess_of


def _split_by_rounding(plant: System) -> Array:
    """Modes this near may be one double mode: a little over the root of eps."""
    return beyond_double_pole(plant.A) * jnp.max(jnp.abs(plant.A))


class Keep(eqx.Module):
    """Keep the modes inside `region` or, without one, the most stable.

    Of the `fixed` modes, those that `is_spared` marks stay whatever their stability.
    """

    region: Region | None
    fixed: Complex[Array, " n"] | None = None
    is_spared: Bool[Array, " n"] | None = None

    @property
    def spared(self) -> Complex[Array, " n"] | None:
        """Padded with NaN, which as a field would pass for bad input."""
        if self.fixed is None or self.is_spared is None:
            return None
        return jnp.where(self.is_spared, self.fixed, jnp.nan)

    def _urgency(self, modes: Array, dt: Any) -> Array:
        if self.region is None:
            return modes.real if dt is None else jnp.abs(modes)
        return excess_of(self.region, dt, modes)

    def ranked(self, plant: System) -> Complex[Array, " n"]:
        """The open-loop modes, with those to move first."""
        modes = eigvals(plant.A)
        urgency = self._urgency(modes, plant.dt)
        if self.spared is not None:
            urgency = jnp.where(answering(self.spared, modes), -jnp.inf, urgency)
        return modes[jnp.lexsort((jnp.abs(modes.imag), -urgency))]

    def sparing(self, plant: System, fixed: Complex[Array, " n"], count: int) -> "Keep":
        """Pass over the `fixed` modes, padded with NaN, if `count` others can move."""
        known, fixed = ~jnp.isnan(fixed), jnp.nan_to_num(fixed)
        every = Keep(self.region, fixed, known)
        possible = every.fits(plant, count) & (jnp.sum(known) + count <= len(fixed))
        last = self._urgency(every.ranked(plant)[count - 1], plant.dt)
        in_the_way = self._urgency(fixed, plant.dt) >= last - _split_by_rounding(plant)
        return Keep(self.region, fixed, known & possible & in_the_way)

    def outside(self, modes: Complex[Array, " n"], dt: Any) -> Bool[Array, " n"]:
        """A mode on the boundary, to rounding error, is not inside."""
        return self._urgency(modes, dt) >= -boundary_noise(modes)

    def fits(self, plant: System, count: int) -> Bool[Array, ""]:
        """Whether `count` poles replace exactly the modes to move, in whole pairs."""
        modes = self.ranked(plant)
        whole = jnp.abs(jnp.sum(modes[:count].imag)) <= _split_by_rounding(plant)
        if self.region is None:
            return whole
        return whole & (jnp.sum(self.outside(modes, plant.dt)) == count)
