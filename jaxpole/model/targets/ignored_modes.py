"""Fixed modes that a region lets be: how the verdict and the search pass over them."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...linalg.tolerances import epsilon
from ..plants.stacks import each
from ..problem import Problem, Scaled
from .poles import answering

# A movable pole must be this many times farther from a mode than the mode's own pole.
_UNMISTAKABLE = 4


class Ignored(NamedTuple):
    """For one stack, with the controller's states added. Modes are padded with NaN.

    The search sees each mode shifted at `place`, well inside the region.
    """

    modes: Complex[Array, "N n"]
    place: Float[Array, " N"]
    norm: Float[Array, " N"]
    """The size of the balanced A, which sets how far rounding moves a mode."""
    shift: Float[Array, "N n n"] | None = None
    """The change of A that shifts the modes with an eigenvector that no gain turns."""
    turning: Complex[Array, "N k"] | None = None
    """The others, which are shifted anew in each closed loop."""


def shifted(problem: Problem, ignored: tuple[Ignored, ...]) -> Problem:
    """The problem as the search sees it."""

    def shift_modes(plant: Scaled, own: Ignored) -> Scaled:
        if own.shift is not None:
            t = plant.state_units
            plant = plant._replace(
                A=plant.A + own.shift * t / t[:, None] / problem.speed
            )
        if own.turning is None:
            return plant
        modes, place = (
            (x - problem.origin) / problem.speed for x in (own.turning, own.place)
        )
        return plant._replace(ignored=(modes, place))

    pairs = zip(problem.stacks, ignored, strict=True)
    return replace(problem, stacks=tuple(each(shift_modes, *x) for x in pairs))


def without(ignored: Ignored, poles: Complex[Array, " n"]) -> Complex[Array, " n"]:
    """One plant's poles, with a copy of another, or `place`, for each that is ignored."""
    modes, place, norm = ignored[:3]
    # Rounding spreads k copies of a mode by the k-th root of eps; allow one more.
    copies = jnp.sum(modes == modes[:, None], axis=1).astype(poles.real.dtype)
    own = answering(modes, poles, norm * epsilon(poles) ** (1 / (copies + 1)))
    distances = jnp.abs(poles - modes[:, None])
    nearest = jnp.argmin(jnp.nan_to_num(distances, nan=jnp.inf), axis=0)
    rival = jnp.min(jnp.where(own, jnp.inf, distances), axis=1)[nearest]
    own &= _UNMISTAKABLE * jnp.nanmin(distances, axis=0) < rival
    return jnp.where(own, jnp.where(jnp.all(own), place, poles[jnp.argmin(own)]), poles)
