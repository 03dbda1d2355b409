"""H-infinity norms of one size as a batch, so that their code is compiled and run once."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.frequency.checks import Estimate, checked_peak_gain
from ..linalg.frequency.peaks import tall
from ..linalg.frequency.scans import peak_gains
from ..model.loop import Loop
from .base import Objective, map_terms
from .norms import norms_in


class _Measured(Objective):
    """A norm whose pieces, or whose estimate, are known for the loop in hand."""

    found: Any

    def __call__(self, loop: Loop) -> Array:
        return self.found.value

    def pieces(self, loop: Loop) -> Array:
        return self.found

    def estimate(self, loop: Loop) -> Estimate:
        return self.found

    @property
    def is_norm(self) -> bool:
        return True


def measured_together(
    objectives: Sequence[Objective], loop: Loop, exact: bool
) -> list[Objective]:
    """The objectives, ready with their estimates for this loop, or else their pieces."""
    discrete, alike, known = loop.dt is not None, {}, {}
    for norm in norms_in(*objectives):
        if norm.kind == "hinf" and not norm.softness:
            system = tall(norm.system(loop), discrete)
            alike.setdefault((system.A.shape, system.D.shape), {})[id(norm)] = system
    for systems in (x for x in alike.values() if len(x) > 1):
        stack = jax.tree.map(lambda *x: jnp.stack(x), *systems.values())
        if exact:
            found = jax.lax.map(lambda x: checked_peak_gain(x, discrete), stack)
        else:
            found = jax.vmap(lambda x: peak_gains(x, discrete))(stack)
        for k, key in enumerate(systems):
            known[key] = _Measured(jax.tree.map(lambda x, k=k: x[k], found))
    return [map_terms(lambda x: known.get(id(x), x), y) for y in objectives]
