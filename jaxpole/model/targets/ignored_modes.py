"""Fixed modes that a region lets be: how the verdict and the search pass over them."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...linalg.balance import response_scales
from ...linalg.basics import or_one
from ...linalg.eigen import invariant_projector, with_modes_at
from ...linalg.realisation import Realisation, about_origin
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
    listed: Complex[Array, "N j"] | None = None
    """The modes with less padding, if their number is known."""

    def of_loop(self) -> "Ignored":
        """Without what only the search's own model needs."""
        return self._replace(shift=None, turning=None)

    def passed_over(self, system: Realisation, discrete: bool) -> Realisation:
        """One loop's system with the same response, but at `place` the modes that it hides.

        A mode that its inputs drive and its outputs see stays, and so counts in a norm.
        It costs two SVDs for each mode.
        """
        origin, unit = float(discrete), or_one(self.norm)
        F = about_origin(system.A, discrete)
        t, _ = response_scales(*jax.lax.stop_gradient((F, system.B, system.C)))
        M = first = F * (t / t[:, None]) / unit
        rest = ((self.modes if self.listed is None else self.listed) - origin) / unit
        for ports in (system.C * t, system.B.T / t):
            sizes = jax.lax.stop_gradient(jnp.abs(ports)).max(
                1, keepdims=True, initial=0
            )
            projector, taken = invariant_projector(
                M, ports / or_one(sizes), rest, hidden_below(M)
            )
            M = with_modes_at((self.place - origin) / unit, M, projector).T
            rest = jnp.where(taken, jnp.nan, rest)
        return system._replace(A=system.A + unit * (M - first) * (t[:, None] / t))


def hidden_below(like: Array) -> float:
    """A mode that shows less than this, in balanced states, is hidden but for rounding."""
    return 1e-3 if like.dtype == jnp.float32 else 1e-8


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
