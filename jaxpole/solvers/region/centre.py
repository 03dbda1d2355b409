"""The central design: of the gains that meet a region, the barrier's minimum."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg.basics import select
from ...model.problem import Problem
from ...model.targets.bounds import excesses
from ..base import ScaledRegion, Start
from ..descent import descend, plain
from .barrier import barrier

CENTRING_STEPS = 200
CENTRING_TOLERANCE = 1e-4
# A margin, in the problem's scale, with which a start may stay as it is.
_COMFORTABLE = 1e-2
# Responses of up to 8 times their unit are usual. Beyond that a start may have ended in
# a poor local minimum, and others are worth trying.
_MODEST = 8.0**2
# The sum of n^3 over the plants.
_LARGE = 3000


def may_stay(start: Start, excess: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the start, whose worst pole has this excess, needs no design."""
    return start.may_stay & (excess < -_COMFORTABLE)


def strain(problem: Problem, region: ScaledRegion, value: Array) -> Array | None:
    """A barrier's value as `Attempt.strain`: the energy for each bound and port.

    A large problem has none: its energy is high by nature, and its starts are dear.
    """
    if sum(stack.A.size * stack.A.shape[-1] for stack in problem.stacks) > _LARGE:
        return None
    ports = min(problem.structure.shape)
    return jnp.exp(value / len(region.bounds)) / (_MODEST * ports)


def centred(
    problem: Problem, region: ScaledRegion, start: Start, params: Float[Array, " q"]
) -> tuple[Array, Array | None]:
    """The central design near parameters that meet the region, and its strain.

    Parameters that miss the region stay as they are. A start that may stay is kept.
    """
    evaluate = plain(lambda params: barrier(problem, params, region.bounds))
    point = descend(evaluate, params, CENTRING_STEPS, CENTRING_TOLERANCE).best
    excess = jnp.max(excesses(region.bounds, problem.poles(start.params)))
    unmoved = start.params, jnp.full_like(point.value, -jnp.inf)
    params, value = select(may_stay(start, excess), unmoved, (point.x, point.value))
    return params, strain(problem, region, value)
