"""The least abscissa, by a bound that moves with the gain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.tolerances import epsilon, half_digits
from ...model.problem import Problem
from ...model.targets.bounds import Circle, Wall
from ..base import Attempt, ScaledRegion, Start, Wrapper
from ..descent import descend, plain
from .barrier import barrier

_STAGES = 24
_STEPS = 150
_FIRST_WEIGHT = 0.1


class _Stage(NamedTuple):
    x: Array
    """The level, and then the parameters."""
    best: Array
    least: Array
    weight: Array
    number: Array
    steps: Array


class SmoothedAbscissa(Wrapper):
    """Move the stability boundary inward as far as the poles can be kept behind it.

    The abscissa has an infinite slope where poles merge, and a descent on it stops
    there. So the boundary's level is one more variable, and BFGS minimises the level
    plus a falling weight times the barrier, which is smooth: the smoothed abscissa of
    Vanbiervliet et al. (2009). Cost: as `Tuner`. The minimum is local.
    """

    def solve(self, problem: Problem, region: ScaledRegion, start: Start, /) -> Attempt:
        attempt = self.inner.solve(problem, region, start)
        radius = 1 / problem.speed
        # Rounding blurs a double pole by eps^(1/2) and a triple one by eps^(1/3). Poles
        # merge at the minimum, so a smaller level or weight would resolve nothing.
        least_size, last_weight = half_digits(radius), epsilon(radius) ** (1 / 3)
        discrete = bool(problem.origin)
        edge = Circle(-radius, radius, 1) if discrete else Wall(0 * radius, 1)

        def reached(params: Array) -> Array:
            return jnp.max(edge.excess(problem.poles(params)))

        def advance(stage: _Stage) -> _Stage:
            size = jnp.abs(stage.least) + least_size

            def merit(x: Array) -> Array:
                level, bounds = x[0], (*region.bounds, edge.widened(x[0]))
                value = level / size + stage.weight * barrier(problem, x[1:], bounds)
                return jnp.where(discrete & (level <= -radius), jnp.inf, value)

            point, steps, _ = descend(plain(merit), stage.x, _STEPS)
            found = reached(point.x[1:])
            # A lower weight narrows the valley, so it waits until the level has settled.
            travelling = point.x[0] < stage.x[0] - stage.weight * size
            return _Stage(
                point.x,
                jnp.where(found < stage.least, point.x[1:], stage.best),
                jnp.fmin(found, stage.least),
                jnp.where(travelling, stage.weight, stage.weight / 4),
                stage.number + 1,
                stage.steps + steps,
            )

        least, zero = reached(attempt.params), jnp.zeros((), int)
        x = jnp.append(least + 0.5 * jnp.abs(least), attempt.params)
        weight = jnp.asarray(_FIRST_WEIGHT, x.dtype)
        end = jax.lax.while_loop(
            lambda stage: (stage.weight > last_weight) & (stage.number < _STAGES),
            advance,
            _Stage(x, attempt.params, least, weight, zero, zero + attempt.steps),
        )
        return attempt._replace(params=end.best, steps=end.steps)
