"""A quadratic cost with many parameters, by plain quasi-Newton steps."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.basics import select, when
from ...linalg.tolerances import epsilon, half_digits
from ...model.problem import Problem
from ...model.status import Ending, Status
from ...model.targets.bounds import excesses
from ..base import Attempt, ScaledRegion, Start, Wrapper
from ..descent import Point, descend, plain
from ..tuning.stationarity import is_level
from .barrier import barrier

_STEPS = 1000
_FIRST_WEIGHT, _FALL = 0.03, 10
# A descent that costs this factor of the margin is heading for the region's edge.
_CROWDED = 1e3


class _Stage(NamedTuple):
    point: Point
    weight: Array
    """The barrier's, at that point; negative before the first stage."""
    steps: Array
    going: Array


@dataclass(frozen=True)
class SmoothDescent(Wrapper):
    """Minimise the logarithm of a smooth, positive cost that instability makes infinite.

    Such a cost is its own barrier, so the first descent follows nothing else. Only if that
    ends at the region's edge, or beyond, does it start again behind the region's barrier,
    whose weight falls in stages. The inner solver brings a start into the region.

    Cost: for H2 and LQ, one pair of Lyapunov equations a step, and tens of steps in good
    units. Memory grows in proportion to the parameters. The minimum is local.
    """

    enough: int | None = None
    """How many starts to compare."""
    tolerance: float = 0.0
    """The share of the cost that a step must gain, if that is more than half its digits."""
    minimises = "objective"

    @property
    def compared(self) -> float:
        return self.enough or super().compared

    def solve(self, problem: Problem, region: ScaledRegion, start: Start, /) -> Attempt:
        dtype, bounds = start.params.dtype, region.bounds
        least, noise = epsilon(start.params) ** 0.42, half_digits(start.params)

        def margin(params: Array) -> Array:
            return -jnp.max(excesses(bounds, problem.poles(params)))

        def enter(state: tuple[Array, ...]) -> tuple[Array, ...]:
            params, status, steps, *_ = self.inner.solve(
                problem, region, start._replace(params=state[0], may_stay=False)
            )
            return params, jnp.asarray(status, int), steps, margin(params)

        def merit(weight: Array | None, params: Array) -> Array:
            value = jnp.log(problem.cost(params))
            if weight is None:
                return value
            return value + weight * barrier(problem, params, bounds)

        count, room = jnp.zeros((), int), margin(start.params)
        first, status, steps, room = when(
            ~(room > noise), enter, (start.params, count, count, room)
        )

        def advance(stage: _Stage) -> _Stage:
            weight = jnp.select(
                [stage.weight < 0, stage.weight == 0],
                [0, _FIRST_WEIGHT],
                jnp.maximum(stage.weight / _FALL, least),
            ).astype(dtype)
            behind, alone = (plain(partial(merit, x)) for x in (weight, None))
            point, steps, _ = descend(
                partial(jax.lax.cond, weight > 0, behind, alone),
                stage.point.x,
                _STEPS,
                jnp.maximum(max(noise, self.tolerance), weight / 1e3),
            )
            strayed = (weight == 0) & ~(margin(point.x) > room / _CROWDED)
            going = strayed | (weight > least)
            point = select(strayed, stage.point, point)
            return _Stage(point, weight, stage.steps + steps, going)

        inside, none = status == Status.SUCCESS, jnp.array(jnp.inf, dtype)
        point, weight, steps, _ = jax.lax.while_loop(
            lambda stage: stage.going,
            advance,
            _Stage(Point(first, none, 0 * first), -jnp.ones((), dtype), steps, inside),
        )
        cost = problem.cost(point.x)
        level = is_level(point.x, jnp.ones_like(cost), point.gradient)
        return Attempt(
            point.x,
            status,
            steps,
            value=cost,
            weight=jnp.maximum(weight, 0) * cost,
            stationary=level & jnp.isfinite(point.value),
            ending=jnp.where(
                jnp.isfinite(point.value), Ending.MINIMUM, Ending.UNDEFINED
            ),
        )
