"""The objective, the limits and the region's barrier, as the tuner sees them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...linalg.tolerances import epsilon
from ...model.plants.stacks import joined
from ...model.problem import Criterion, Problem
from ...model.targets.bounds import Bound
from ..region.barrier import barrier_of_gain

# Of many pieces only the highest can bind, and no more of them than there are parameters.
_MOST_PIECES, _SPARE_PIECES = 24, 4


class Pieces(NamedTuple):
    """Smooth functions, of which the greatest counts. Minus infinity pads them."""

    values: Float[Array, " k"]
    slopes: Float[Array, "k q"]

    @property
    def top(self) -> Float[Array, ""]:
        return jnp.max(self.values)


class Terms(NamedTuple):
    """Values and first derivatives at some parameters."""

    params: Float[Array, " q"]
    cost: Pieces
    overshoot: Pieces
    """The shares by which the limits are exceeded."""
    barrier: Float[Array, ""]
    barrier_slope: Float[Array, " q"]
    size: Float[Array, ""]
    """Of the gain, in the problem's scale."""

    @property
    def is_finite(self) -> Bool[Array, ""]:
        slopes = self.cost.slopes, self.overshoot.slopes, self.barrier_slope
        total = self.cost.top + self.barrier + sum(jnp.sum(x**2) for x in slopes)
        return jnp.isfinite(total) & (self.overshoot.top < jnp.inf)

    @property
    def allowed(self) -> Bool[Array, ""]:
        """Whether the limits hold, by more than the error of measuring them."""
        return self.overshoot.top < -_noise(self.params)


def _noise(params: Array) -> float:
    return epsilon(params) ** 0.55


def _highest(values: Array, size: int) -> Any:
    most = min(size + _SPARE_PIECES, _MOST_PIECES)
    if len(values) <= most:
        return np.arange(len(values))
    return jnp.argsort(-jnp.where(jnp.isnan(values), jnp.inf, values))[:most]


def _rows(criterion: Criterion, given: tuple[Array, Any], size: int) -> tuple[Any, ...]:
    """The highest pieces of each kind, their slopes in what is given, and their kinds.

    Reverse mode only, which is all that a simulation in a caller's function may have.
    """
    (cost, over), pull = jax.vjp(criterion, *given)
    first, second = _highest(cost, size), _highest(over, size)
    rows = jnp.append(first, len(cost) + second)
    picks = jax.nn.one_hot(rows, len(cost) + len(over), dtype=cost.dtype)
    slopes = jax.vmap(pull)((picks[:, : len(cost)], picks[:, len(cost) :]))
    return jnp.append(cost, over)[rows], slopes, np.arange(len(rows)) >= len(first)


def terms_at(problem: Problem, bounds: tuple[Bound, ...], params: Array) -> Terms:
    def barrier(K: Array, _: Any) -> tuple[Array, Array]:
        return barrier_of_gain(problem, K, bounds)[None], params[:0]

    # The structure is evaluated, and differentiated, once for them all.
    given, pull = jax.vjp(lambda x: (problem.gain(x), problem.describe(x)), params)
    parts = [_rows(x, given, len(params)) for x in (barrier, *problem.pieces)]
    values, slopes = joined([x[:2] for x in parts])
    slopes = jnp.where(values[:, None] == -jnp.inf, 0, jax.vmap(pull)(slopes)[0])
    of_limits = np.concatenate([x[2] for x in parts])

    def pieces(rows: Any, none: float) -> Pieces:
        if not len(rows):
            return Pieces(jnp.full(1, none, params.dtype), 0 * params[None])
        rows = jnp.asarray(rows)[_highest(values[rows], len(params))]
        return Pieces(values[rows], slopes[rows])

    cost = pieces(np.flatnonzero(~of_limits)[1:], 0)
    overshoot = pieces(np.flatnonzero(of_limits), -1)
    rough, slope = jax.value_and_grad(problem.structure.roughness)(params)
    return Terms(
        params,
        cost,
        overshoot,
        values[0] + rough,
        slopes[0] + slope,
        problem.size(given[0]),
    )


def crowding(overshoots: Float[Array, "limits k"]) -> Float[Array, ""]:
    """A barrier for the limits, for a descent that takes one smooth function."""
    slack = -overshoots - _noise(overshoots)
    nearness = jnp.mean(1 / jnp.where(slack > 0, slack, 1), axis=1)
    return jnp.where(jnp.all(slack > 0), jnp.sum(jnp.log1p(nearness)), jnp.inf)
