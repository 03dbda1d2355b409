"""The objective, the limits and the region's barrier, as the tuner sees them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg.tolerances import epsilon
from ...model.problem import Problem
from ...model.targets.bounds import Bound
from ..region.barrier import barrier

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


def _highest(values: Array, size: int) -> Array:
    most = min(size + _SPARE_PIECES, _MOST_PIECES)
    if len(values) <= most:
        return jnp.arange(len(values))
    return jnp.argsort(-jnp.where(jnp.isnan(values), jnp.inf, values))[:most]


def _pieces(
    function: Callable[[Array], Array] | None, params: Array, none: float
) -> Pieces:
    """Reverse mode only, which is all that a simulation in a caller's function may have."""
    if function is None:
        return Pieces(jnp.full(1, none, params.dtype), jnp.zeros_like(params)[None])
    values, pull = jax.vjp(function, params)
    rows = _highest(values, len(params))
    (slopes,) = jax.vmap(pull)(jax.nn.one_hot(rows, len(values), dtype=values.dtype))
    return Pieces(values[rows], jnp.where(values[rows, None] == -jnp.inf, 0, slopes))


def terms_at(problem: Problem, bounds: tuple[Bound, ...], params: Array) -> Terms:
    cost, limits = problem.in_pieces()
    each = [_pieces(limit, params, -1) for limit in limits or [None]]
    values, slopes = map(jnp.concatenate, zip(*each, strict=True))
    rows = _highest(values, len(params))
    return Terms(
        params,
        _pieces(cost, params, 0),
        Pieces(values[rows], slopes[rows]),
        *jax.value_and_grad(lambda x: barrier(problem, x, bounds))(params),
        problem.size(params),
    )


def crowding(overshoots: Float[Array, "limits k"]) -> Float[Array, ""]:
    """A barrier for the limits, for a descent that takes one smooth function."""
    slack = -overshoots - _noise(overshoots)
    nearness = jnp.mean(1 / jnp.where(slack > 0, slack, 1), axis=1)
    return jnp.where(jnp.all(slack > 0), jnp.sum(jnp.log1p(nearness)), jnp.inf)
