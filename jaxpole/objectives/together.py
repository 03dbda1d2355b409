"""Norms of one size, and margins, as batches: their code is compiled and run once."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.frequency.checks import Estimate, checked_peak_gain
from ..linalg.frequency.peaks import tall
from ..model.loop import Loop
from .base import Objective, map_terms, terms_of
from .margins import Margin, margins_together
from .norms import Norm, norms_in, scanned_peaks


class _Measured(Objective):
    """A goal whose pieces, or whose estimate, are known for the loop in hand."""

    found: Any
    goal: Objective

    def __call__(self, loop: Loop) -> Array:
        return self.found.value

    def stand_in(self, loop: Loop) -> Array:
        return self.goal.stand_in(loop)

    def pieces(self, loop: Loop) -> Array:
        return self.found

    def estimate(self, loop: Loop) -> Estimate:
        return self.found

    @property
    def is_norm(self) -> bool:
        return self.goal.is_norm

    @property
    def is_margin(self) -> bool:  # pyright: ignore
        return self.goal.is_margin


def is_shared(objective: Objective) -> bool:
    """Whether `measured_together` may do all of its work."""
    return all(isinstance(x, Norm | Margin) for x in terms_of(objective))


def measured_together(
    objectives: Sequence[Objective], loop: Loop, exact: bool
) -> list[Objective]:
    """The objectives, ready with their estimates for this loop, or else their pieces."""
    discrete, alike, known = loop.dt is not None, {}, {}
    for norm in norms_in(*objectives):
        if norm.kind == "hinf" and not norm.softness:
            system = tall(norm.system(loop), discrete)
            shapes = tuple(map(jnp.shape, jax.tree.leaves(system)))
            alike.setdefault(shapes, {})[id(norm)] = system, norm
    for systems in (x for x in alike.values() if len(x) > 1):
        stack = jax.tree.map(lambda *x: jnp.stack(x), *(x for x, _ in systems.values()))
        if exact:
            found = jax.lax.map(lambda x: checked_peak_gain(x, discrete), stack)
        else:
            found = jax.vmap(lambda x: scanned_peaks(x, discrete))(stack)
        for k, (key, (_, norm)) in enumerate(systems.items()):
            known[key] = _Measured(jax.tree.map(lambda x, k=k: x[k], found), norm)
    margins = [x for y in objectives for x in terms_of(y) if isinstance(x, Margin)]
    figures = margins_together(margins, loop, exact) if margins else []
    for goal, x in zip(margins, figures, strict=True):
        known[id(goal)] = _Measured(
            Estimate(x, jnp.zeros_like(x)) if exact else x, goal
        )
    return [map_terms(lambda x: known.get(id(x), x), y) for y in objectives]
