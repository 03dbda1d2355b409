"""The quadratic programme of one step, through its dual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...linalg.determinant import solve
from ...linalg.tolerances import epsilon


class _Pivot(NamedTuple):
    weights: Array
    free: Array
    pivots: Array
    going: Array


def multipliers(
    Q: Float[Array, "k k"],
    b: Float[Array, " k"],
    groups: Bool[np.ndarray, "g k"],
    first: Float[Array, " k"],
) -> Float[Array, " k"]:
    """The w >= 0 that minimises w'Qw / 2 - b'w, with the sum of `first` in each group.

    An active-set method (Nocedal and Wright 2006, section 16.5), with a solve of size
    k + g for each weight that joins or leaves. A b of minus infinity never joins. Q may be
    singular: a ridge then gives a long move, which ends where a weight reaches zero.
    """
    eps, index, sums = epsilon(Q), jnp.arange(len(b)), groups.astype(Q.dtype)
    usable, b = b > -jnp.inf, jnp.where(b > -jnp.inf, b, 0)
    ridge = 8 * eps * jnp.diagonal(Q) + eps**2

    def pivot(state: _Pivot) -> _Pivot:
        w, free = state.weights, state.free
        block = jnp.where(free & free[:, None], Q, 0) + jnp.diag(
            jnp.where(free, ridge, 1)
        )
        edge, corner = sums * free, jnp.zeros((len(sums),) * 2, Q.dtype)
        system = jnp.block([[block, edge.T], [edge, corner]])
        pull = jnp.append(jnp.where(free, b - Q @ w, 0), corner[0])
        move, levels = jnp.split(solve(system, pull[:, None])[:, 0], [len(b)])

        falling = free & (move < 0)
        room = jnp.where(falling, w / jnp.where(falling, -move, 1), jnp.inf)
        blocked = jnp.min(room) < 1
        leaves = blocked & (index == jnp.argmin(room))
        w = jnp.where(free & ~leaves, w + jnp.minimum(jnp.min(room), 1) * move, 0)
        noise = 16 * eps * (jnp.abs(b) + jnp.abs(Q) @ w)
        excess = jnp.where(usable & ~free, b - Q @ w - levels @ sums - noise, 0)
        joins = ~blocked & (excess > 0) & (index == jnp.argmax(excess))
        going = (blocked | jnp.any(joins)) & (state.pivots < 4 * len(b))
        return _Pivot(
            jnp.maximum(w, 0), free & ~leaves | joins, state.pivots + 1, going
        )

    start = _Pivot(first, first > 0, jnp.zeros((), int), jnp.array(True))
    return jax.lax.while_loop(lambda state: state.going, pivot, start).weights
