"""The central design: of the gains that meet a region, the barrier's minimum."""

import math
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg.basics import select
from ...model.problem import Problem
from ...model.targets.bounds import excesses
from ..base import ScaledRegion, Start
from ..descent import descend
from .barrier import Weighting, barrier_point

CENTRING_STEPS = 200
CENTRING_TOLERANCE = 1e-4
# A margin, in the problem's scale, with which a start may stay as it is.
_COMFORTABLE = 1e-2
# The energy that is ordinary, for each bound and state. Beyond it a start may have ended
# in a poor local minimum, and others are worth trying. Each port doubles it: a wide loop
# has more energy, and its starts mostly end in the same minimum.
_ORDINARY = 16.0


def may_stay(start: Start, excess: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the start, whose worst pole has this excess, needs no design."""
    return start.may_stay & (excess < -_COMFORTABLE)


def effort(problem: Problem, region: ScaledRegion, value: Array) -> Float[Array, ""]:
    """A barrier's value as `Attempt.effort`: the loop's energy over an ordinary one."""
    states = max(stack.A.shape[-1] for stack in problem.stacks)
    doubling = math.log(2) * min(problem.structure.shape)
    return jnp.exp(value / len(region.bounds) - doubling) / (_ORDINARY * states)


def centred(
    problem: Problem, region: ScaledRegion, start: Start, params: Float[Array, " q"]
) -> tuple[Array, Array]:
    """The central design near parameters that meet the region, and its effort.

    Parameters that miss the region stay as they are. A start that may stay is kept.
    """
    evaluate = partial(barrier_point, problem, region.bounds, Weighting())
    point = descend(evaluate, params, CENTRING_STEPS, CENTRING_TOLERANCE).best
    excess = jnp.max(excesses(region.bounds, problem.poles(start.params)))
    unmoved = start.params, jnp.full_like(point.value, -jnp.inf)
    params, value = select(may_stay(start, excess), unmoved, (point.x, point.value))
    return params, effort(problem, region, value)
