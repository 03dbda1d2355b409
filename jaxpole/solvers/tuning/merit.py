"""The objective, and the barriers of the region and of the limits."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg.basics import soft_max
from ...linalg.tolerances import epsilon
from ...model.problem import Problem
from ...model.targets.bounds import Bound
from ..region.barrier import barrier


class Terms(NamedTuple):
    """What the merit of some parameters is made of."""

    cost: Float[Array, ""]
    barrier: Float[Array, ""]
    overshoot: Float[Array, ""]
    """The worst share by which a limit is exceeded."""
    crowding: Float[Array, ""]
    """The barrier of the limits."""

    def merit(self, weight: Array) -> Float[Array, ""]:
        """What a tuned gain is a minimum of. The weight is in the objective's units."""
        return self.cost + weight * (self.barrier + self.crowding)


def terms(problem: Problem, params: Array, bounds: tuple[Bound, ...]) -> Terms:
    zero = jnp.zeros((), params.dtype)
    cost = zero if problem.objective is None else problem.cost(params)
    found = Terms(cost, barrier(problem, params, bounds), zero - 1, zero)
    if problem.limits is None:
        return found
    # Aim inside the limits by more than the error of measuring them.
    slack = -problem.overshoots(params) - epsilon(params) ** 0.55
    nearness = jnp.mean(1 / jnp.where(slack > 0, slack, 1), axis=1)
    crowding = jnp.where(jnp.all(slack > 0), jnp.sum(jnp.log1p(nearness)), jnp.inf)
    return found._replace(overshoot=soft_max(-slack.ravel()), crowding=crowding)
