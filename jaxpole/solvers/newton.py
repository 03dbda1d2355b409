"""Newton's method on the node residual: the finish of every exact placement."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..linalg.basics import or_one, select
from ..linalg.least_norm import row_space
from ..linalg.tolerances import epsilon, newton_reach
from ..model.problem import Problem
from .nodes import Nodes, equations

# The longest step, relative to the size of the parameters.
_TRUST = 0.5


class Finish(NamedTuple):
    params: Float[Array, " q"]
    normals: Float[Array, "q k"]
    """The directions in which the parameters move the poles."""
    distance: Float[Array, ""]
    """From a solution, to first order, relative to the parameters."""
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def finish(
    problem: Problem,
    nodes: list[Nodes],
    params: Float[Array, " q"],
    max_steps: int = 40,
) -> Finish:
    """Take least-norm Newton steps until rounding error stops the residual's fall.

    No tolerance is involved, which is why this is not an optimistix root find: the
    attainable accuracy varies by many orders from one plant to the next.
    """
    eps, solved, norm = epsilon(params), newton_reach(params), jnp.linalg.norm

    def step(state: tuple[Array, Finish]) -> tuple[Array, Finish]:
        params, best = state
        residual, J = equations(problem, nodes, params).linearise(params)
        rows, reach = row_space(J), 1 + norm(params)
        distance = norm(residual * rows.weights) / reach
        move = rows.solve(residual)
        move = move * jnp.minimum(1, _TRUST * reach / or_one(norm(move)))
        settled = (distance < solved) & (distance >= 0.5 * best.distance)
        here = best._replace(params=params, normals=rows.basis, distance=distance)
        best = select(distance < best.distance, here, best)
        done = settled | (distance < 0.1 * eps)
        return params - move, best._replace(converged=done, steps=best.steps + 1)

    def unfinished(state: tuple[Array, Finish]) -> Array:
        params, best = state
        return (
            ~best.converged & (best.steps < max_steps) & jnp.all(jnp.isfinite(params))
        )

    normals = jnp.zeros((len(params), sum(len(x.weights) for x in nodes)), params.dtype)
    far = jnp.array(jnp.inf, params.dtype)
    start = Finish(params, normals, far, jnp.array(False), jnp.zeros((), int))
    _, best = jax.lax.while_loop(unfinished, step, (params, start))
    return best._replace(converged=best.distance < solved)
