"""The nearest placement, where the exact one may not exist."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.basics import select, when
from ...linalg.eigen import eig
from ...linalg.tolerances import newton_reach
from ...model.plants.stacks import each
from ...model.problem import Problem
from ...model.status import Status
from ...model.targets.poles import Targets, match
from ..base import Attempt, Sizes, Start, Wrapper
from ..nodes import Nodes, equations, make_nodes

_MAX_STEPS = 300


@dataclass(frozen=True)
class Nearest(Wrapper):
    """Run `inner`, and where it fails, descend from its end by Levenberg-Marquardt.

    The measure "poles" is the sum of squared relative distances between paired
    poles; "coefficients" is the 2-norm of the characteristic polynomial's error, in
    the caller's units. Each step costs O(n^3 q). The minimum found is local, and the
    first measure has kinks where poles meet, at which the descent may stop short.
    """

    measure: str

    def memory(self, sizes: Sizes) -> int:
        return max(self.inner.memory(sizes), 5 * sizes.params * sizes.entries)

    def solve(self, problem: Problem, targets: Targets, start: Start, /) -> Attempt:
        import optimistix as optx

        make = _pole_errors if self.measure == "poles" else _coefficient_errors
        errors = make(problem, targets)

        def descend(attempt: Attempt) -> Attempt:
            # A flow that fails has often run off to a huge gain.
            begin = select(
                cost(attempt.params) <= cost(start.params), attempt.params, start.params
            )
            tolerance = newton_reach(begin)
            # Its damping has the default type, so with x64 on its steps are float64.
            wide, own = jnp.result_type(float), begin.dtype
            solution = optx.least_squares(
                lambda params, _: errors(params.astype(own)).astype(wide),
                optx.BestSoFarLeastSquares(
                    optx.LevenbergMarquardt(tolerance, tolerance)
                ),
                begin.astype(wide),
                max_steps=_MAX_STEPS,
                throw=False,
            )
            steps = attempt.steps + solution.stats["num_steps"]
            return attempt._replace(params=solution.value.astype(own), steps=steps)

        @jax.jit
        def cost(params: Array) -> Array:
            return jnp.linalg.norm(errors(params))

        attempt = self.inner.solve(problem, targets, start)
        attempt = when(attempt.status != Status.SUCCESS, descend, attempt)
        return attempt._replace(cost=cost(attempt.params))


def _pole_errors(problem: Problem, targets: Targets) -> Callable[[Array], Array]:
    def of_loop(M: Array) -> Array:
        poles = eig(M)[0]
        matched = poles[match(targets, jax.lax.stop_gradient(poles))]
        relative = (matched - targets.values) / targets.sizes
        return jnp.concatenate([relative.real, relative.imag])

    return lambda params: jnp.concatenate(
        [each(of_loop, loops).ravel() for loops in problem.closed_loops(params)]
    )


def _coefficient_errors(problem: Problem, targets: Targets) -> Callable[[Array], Array]:
    def as_coefficients(nodes: Nodes) -> Nodes:
        """The error of the polynomial is fixed by its values at the n nodes."""
        points = problem.unscale(nodes.points)

        def interpolant(own: Array, point: Array, log_target: Array) -> Array:
            gaps = jnp.where(own, 1, point - nodes.points)
            height = problem.speed * jnp.exp(log_target - jnp.sum(jnp.log(gaps)))
            return height * jnp.poly(jnp.where(own, 0, points))[:-1]

        rows = (jnp.eye(len(points), dtype=bool), nodes.points, nodes.log_target)
        return nodes._replace(weights=jax.vmap(interpolant, out_axes=1)(*rows))

    nodes = [as_coefficients(nodes) for nodes in make_nodes(problem, targets)]
    return equations(problem, nodes, jnp.zeros_like(problem.param_units)).residual
