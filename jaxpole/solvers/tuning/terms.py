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
    owners: Bool[Array, "k limits"]
    """Which limit each of those belongs to."""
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

    def tightened(self, room: Array) -> "Terms":
        over = self.overshoot
        return self._replace(overshoot=over._replace(values=over.values + room))


def _noise(params: Array) -> float:
    return epsilon(params) ** 0.55


def _highest(values: Array, size: int) -> Any:
    most = min(size + _SPARE_PIECES, _MOST_PIECES)
    if len(values) <= most:
        return np.arange(len(values))
    return jnp.argsort(-jnp.where(jnp.isnan(values), jnp.inf, values))[:most]


def _rows(criterion: Criterion, given: tuple[Array, Any], size: int) -> tuple[Any, ...]:
    """The highest pieces of each kind, their slopes in what is given, and their limits.

    Reverse mode only, which is all that a simulation in a caller's function may have.
    """
    (cost, limits), pull = jax.vjp(criterion, *given)
    values, counts = jnp.concatenate([cost, *limits]), list(map(len, (cost, *limits)))
    first, second = _highest(cost, size), _highest(values[len(cost) :], size)
    rows = jnp.append(first, len(cost) + second)
    picks = jax.nn.one_hot(rows, len(values), dtype=cost.dtype)
    of_cost, *of_limits = jnp.split(picks, np.cumsum(counts[:-1], dtype=int), axis=1)
    slopes = jax.vmap(pull)((of_cost, of_limits))
    owners = jnp.asarray(np.repeat(np.arange(-1, len(limits)), counts))[rows]
    is_limit = np.arange(len(rows)) >= len(first)
    return values[rows], slopes, owners, is_limit, len(limits)


def terms_at(problem: Problem, bounds: tuple[Bound, ...], params: Array) -> Terms:
    def barrier(K: Array, _: Any) -> tuple[Array, list[Array]]:
        return barrier_of_gain(problem, K, bounds)[None], []

    # The structure is evaluated, and differentiated, once for them all.
    given, pull = jax.vjp(lambda x: (problem.gain(x), problem.describe(x)), params)
    parts = [_rows(x, given, len(params)) for x in (barrier, *problem.pieces)]
    values, slopes, owners = joined([x[:3] for x in parts])
    slopes = jnp.where(values[:, None] == -jnp.inf, 0, jax.vmap(pull)(slopes)[0])
    of_limits = np.concatenate([x[3] for x in parts])

    def pieces(rows: Any, none: float) -> tuple[Pieces, Array]:
        if not len(rows):
            return Pieces(jnp.full(1, none, params.dtype), 0 * params[None]), owners[:1]
        rows = jnp.asarray(rows)[_highest(values[rows], len(params))]
        return Pieces(values[rows], slopes[rows]), owners[rows]

    cost, _ = pieces(np.flatnonzero(~of_limits)[1:], 0)
    overshoot, numbers = pieces(np.flatnonzero(of_limits), -1)
    rough, slope = jax.value_and_grad(problem.structure.roughness)(params)
    return Terms(
        params,
        cost,
        overshoot,
        numbers[:, None] == np.arange(parts[-1][4]),
        values[0] + rough,
        slopes[0] + slope,
        problem.size(given[0]),
    )


def crowding(overshoots: Float[Array, "limits k"]) -> Float[Array, ""]:
    """A barrier for the limits, for a descent that takes one smooth function."""
    slack = -overshoots - _noise(overshoots)
    nearness = jnp.mean(1 / jnp.where(slack > 0, slack, 1), axis=1)
    return jnp.where(jnp.all(slack > 0), jnp.sum(jnp.log1p(nearness)), jnp.inf)
