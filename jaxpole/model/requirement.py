"""What a loop must achieve. Targets, a region, a limit and a cost are each one kind."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .loop import Loop
from .plants.system import System


class Finding(NamedTuple):
    """How one loop fares under one requirement."""

    value: Float[Array, ""]
    """The pole error, minus the margin, or the value of an objective."""
    met: Bool[Array, ""]
    near: Bool[Array, ""]
    """Whether a miss would be one of accuracy, and not of the search."""
    shortfall: Float[Array, ""] | None = None
    """The relative error that is left, met or not, if another start could lessen it."""
    active: Bool[Array, " bounds"] | None = None
    """Which of a region's bounds are passed."""


class Requirement(abc.ABC):
    """A pytree. The search follows a smooth stand-in for it, which need not be exact."""

    @abc.abstractmethod
    def judge(
        self, loop: Loop, poles: Complex[Array, " n"], norm: Float[Array, ""]
    ) -> Finding:
        """The exact word on a loop of the caller's own plant.

        `poles` leave out the modes that are ignored. `norm` is the size of the balanced
        A, which sets their rounding error.
        """

    def is_valid(self, plant: System) -> Bool[Array, ""]:
        """The checks that raise on concrete input, for traced input."""
        return jnp.array(True)
