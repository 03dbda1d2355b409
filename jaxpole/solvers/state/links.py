"""Hessenberg forms for one input of several, mended by feedback where they break."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...linalg.basics import or_one
from ...linalg.tolerances import epsilon

# A link this much weaker than another input could make it is worth replacing.
_WEAK = 1e-3


class Chain(NamedTuple):
    """`basis.T @ (A - B @ links) @ basis` is H, and B @ direction enters as beta e1.

    Past the chain's end, the basis and H are zero.
    """

    H: Float[Array, "n n"]
    beta: Float[Array, ""]
    basis: Float[Array, "n n"]
    direction: Float[Array, " m"]
    links: Float[Array, "m n"]


def _strongest(B: Array) -> Array:
    """A unit input direction that B amplifies, with no part in B's null space."""
    row = B[jnp.argmax(jnp.sum(B**2, axis=1))]
    return row / or_one(jnp.linalg.norm(row))


def chain(
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    direction: Float[Array, " m"],
    done: Float[Array, "n n"],
    room: Int[Array, ""] | int,
    need: Int[Array, ""] | int,
    strength: Float[Array, ""] | float,
) -> Chain:
    """Arnoldi's process from one input direction (Misra 1987, Algorithm 2.1), O(n^3).

    `done` projects on an invariant subspace to stay out of, which leaves `room`
    dimensions. Where the input reaches fewer than `need` of them, a feedback of size
    `strength` through another input carries the chain on (Heymann's lemma).
    """
    m = B.shape[1]
    tiny = epsilon(A)

    def outside(Q: Array, X: Array) -> Array:
        for _ in range(2):
            X = X - Q @ (Q.T @ X) - done @ X
        return X

    def extend(j: Array, state: tuple[Array, Array, Array, Array, Array]):
        Q, B_rest, links, q, v = state
        if m > 1:
            u = _strongest(B_rest)
            help_ = strength * B_rest @ u
            weak = jnp.linalg.norm(v) < _WEAK * jnp.linalg.norm(help_)
            link = weak & (j < need)
            v = v + jnp.where(link, help_, 0)
            links = links - jnp.where(link, strength, 0) * jnp.outer(u, q)
        alive = jnp.linalg.norm(v) > jnp.where(j < need, 0, tiny) * (j > 0)
        q = outside(Q, v / or_one(jnp.linalg.norm(v)))
        q = jnp.where(alive, q / or_one(jnp.linalg.norm(q)), 0)
        Q = Q.at[:, j].set(q)
        return Q, B_rest - jnp.outer(q, q @ B_rest), links, q, outside(Q, A @ q)

    Q = jnp.zeros_like(A)
    B_rest = outside(Q, B)
    if m > 1:
        other = _strongest(B_rest)
        reach = jnp.linalg.norm(B_rest @ jnp.stack([direction, other], axis=1), axis=0)
        direction = jnp.where(reach[0] < _WEAK * reach[1], other, direction)
    b = B_rest @ direction
    start = (Q, B_rest, jnp.zeros_like(B.T), jnp.zeros_like(b), b)
    Q, _, links, _, _ = jax.lax.fori_loop(0, room, extend, start)
    H = jnp.triu(Q.T @ (A - B @ links) @ Q, -1)
    return Chain(H, Q[:, 0] @ b, Q, direction, links)
