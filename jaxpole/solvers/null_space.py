"""An objective, minimised while the poles stay put."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..model.problem import Problem
from ..model.targets.poles import Targets
from .base import Attempt, Start, Wrapper
from .descent import Point, descend
from .newton import finish
from .nodes import make_nodes
from .tuning.stationarity import is_level

_MAX_STEPS = 500
# A step from which Newton's method does not return this quickly was too long.
_RETURN_STEPS = 8


class NullSpaceDescent(Wrapper):
    """Descend in the null space of the placement's Jacobian (Tarokh 2008, section 4.1).

    BFGS takes the place of the paper's gradient flow. Newton steps bring each trial
    back to the gains that have the poles, and one that they cannot bring back is
    refused. Cost: a few Newton steps of O(n^4) for each trial. The minimum is local.
    """

    minimises = "objective"

    def solve(self, problem: Problem, targets: Targets, start: Start, /) -> Attempt:
        attempt = self.inner.solve(problem, targets, start)
        best, steps = descend_with_poles(problem, targets, attempt.params)
        return attempt._replace(
            params=best.x,
            steps=attempt.steps + steps,
            value=best.value,
            stationary=is_level(best.x, best.value, best.gradient),
        )


def descend_with_poles(
    problem: Problem, targets: Targets, params: Array
) -> tuple[Point, Array]:
    nodes = make_nodes(problem, targets)

    def evaluate(params: Array) -> Point:
        end = finish(problem, nodes, params, _RETURN_STEPS)
        value, gradient = jax.value_and_grad(problem.cost)(end.params)
        gradient = gradient - end.normals @ (end.normals.T @ gradient)
        value = jnp.where(end.converged, value, jnp.inf)
        return Point(end.params, value, gradient, end.normals)

    return descend(evaluate, params, _MAX_STEPS)[:2]
