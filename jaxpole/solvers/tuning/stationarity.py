"""Whether a point is a minimum, by its slopes alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...linalg.tolerances import epsilon
from .multipliers import multipliers
from .terms import Terms

# At a minimum the slopes promise less than this share of the cost.
_PROMISE = 2e-3
# They promise what this many times their square would gain, over the parameters' own size.
# So the slope that may be left is about 1% of the cost for a step of that size.
_STRIDE = 30.0
# A limit holds the cost back if loosening it by some share buys this much of that share.
_WORTH = 1e-3
_MOST_TANGENTS = 40


class Tangents(NamedTuple):
    """The cost, the worst limit and the barrier at the latest points, with their slopes.

    A function has no one slope at a kink, but those on its sides together show a minimum.
    """

    params: Float[Array, "k q"]
    values: Float[Array, "k 3"]
    slopes: Float[Array, "k 3 q"]
    owners: Bool[Array, "k limits"]
    """Which limit was the worst."""

    @classmethod
    def none(cls, like: Terms) -> "Tangents":
        q, dtype = len(like.params), like.params.dtype
        k = min(2 * q + 2, _MOST_TANGENTS)
        return cls(
            jnp.zeros((k, q), dtype),
            jnp.full((k, 3), -jnp.inf, dtype),
            jnp.zeros((k, 3, q), dtype),
            jnp.zeros((k, like.owners.shape[1]), bool),
        )

    def with_point(self, terms: Terms) -> "Tangents":
        cost, over = terms.cost, terms.overshoot
        i, j = jnp.argmax(cost.values), jnp.argmax(over.values)
        new = Tangents(
            terms.params,
            jnp.stack([cost.top, over.top, terms.barrier]),
            jnp.stack([cost.slopes[i], over.slopes[j], terms.barrier_slope]),
            terms.owners[j],
        )
        return jax.tree.map(
            lambda x, old: jnp.concatenate([x[None], old[:-1]]), new, self
        )


class Stationarity(NamedTuple):
    holds: Bool[Array, ""]
    active: Bool[Array, " limits"]


def is_level(params: Array, value: Array, slope: Array) -> Bool[Array, ""]:
    """The test of `stationarity`, for one smooth function."""
    return _STRIDE * (1 + params @ params) * (slope @ slope) / 2 <= _PROMISE * value**2


def stationarity(here: Terms, near: Tangents, size: Array, room: Array) -> Stationarity:
    """The first-order conditions of Karush, Kuhn and Tucker, with no curvature to trust.

    Some mix of the cost's pieces, the limits' and the barrier must have next to no slope.
    Each pays for its weight by its slack: a limit's beyond `room`, and one e-fold for the
    barrier. The slopes of points `near` join in, and pay for their distance and for what
    they miss here (Kiwiel 1985). Any weights bound the promise from above, so rounding in
    their choice cannot pass a wrong point. `size` is that of the cost.
    """
    x, cost, over = here.params, here.cost, here.overshoot
    reach, moves = 1 + x @ x, x - near.params
    units = jnp.stack([size, 1, 1])
    tops = jnp.stack([cost.top, over.top, here.barrier])
    carried = near.values + jnp.einsum("kiq,kq->ki", near.slopes, moves)
    doubts = jnp.abs(carried - tops) / units + jnp.sum(moves**2, 1)[:, None] / reach
    inside = jnp.maximum(-over.values - room, 0)
    slacks, slopes = zip(
        ((cost.top - cost.values) / size, cost.slopes / size),
        (doubts[:, 0], near.slopes[:, 0] / size),
        (inside, over.slopes),
        (doubts[:, 1] + jnp.min(inside), near.slopes[:, 1]),
        (jnp.ones(1, x.dtype), here.barrier_slope[None]),
        (doubts[:, 2] + 1, near.slopes[:, 2]),
        (jnp.zeros(1, x.dtype), 0 * x[None]),
        strict=True,
    )
    part = np.repeat(np.arange(len(slacks)), list(map(len, slacks)))
    slack, J = jnp.concatenate(slacks), jnp.vstack(slopes)
    usable = jnp.isfinite(slack) & jnp.isfinite(jnp.sum(J**2, axis=1))
    J = jnp.where(usable[:, None], J, 0) * jnp.sqrt(_STRIDE * reach)
    first = jnp.zeros_like(slack).at[jnp.argmax(cost.values)].set(1)
    weights = multipliers(
        J @ J.T,
        jnp.where(usable, -slack, -jnp.inf),
        np.stack([part < 2, part >= 2]),
        first.at[-1].set(1 / _WORTH),
    )
    promise = weights @ jnp.where(usable, slack, 0) + jnp.sum((weights @ J) ** 2) / 2
    # Single precision ends at a barrier's weight that is itself near the promise.
    holds = here.is_finite & (promise < _PROMISE + 2 * epsilon(x) ** 0.42)

    of_limits = np.isin(part, (2, 3))
    pressing = jnp.where(slack < 10 * _PROMISE, weights, 0)[of_limits]
    owners = jnp.vstack([here.owners, near.owners]).astype(x.dtype)
    return Stationarity(holds, pressing @ owners > _WORTH)
