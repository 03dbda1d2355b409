"""Hessenberg form, and shifted solves with it, in plain array code for any device."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .basics import full_precision, or_one, select, squared, traced_once

# Columns in a panel. Each panel has its own shapes and compiles apart, hence the limit.
_PANEL, _MAX_PANELS = 13, 8

# The column that elimination carries along, and the right-hand sides; shifts come last.
Work = tuple[Array, Array]


@traced_once()
def hessenberg_basis(
    A: Float[Array, "n n"], b: Float[Array, " n"]
) -> Float[Array, "n n"]:
    """An orthogonal Q whose first column is along b, with Q'AQ upper Hessenberg.

    Householder's reflections, O(n^3). Each is preceded by a swap that puts the largest
    entry first, so that exact zeros stay exact and small states are not mixed into
    large ones without need.
    """
    index = jnp.arange(len(A))

    def reflect(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        Q, column = state
        x = jnp.where(index >= k, column @ Q, 0)
        largest = jnp.maximum(jnp.argmax(jnp.abs(x)), k)
        order = jnp.where(index == k, largest, jnp.where(index == largest, k, index))
        Q, x = Q[:, order], x[order] / or_one(x[largest])
        v = x + (index == k) * jnp.linalg.norm(x)
        Q = Q - jnp.outer(Q @ v, 2 * v / or_one(v @ v))
        return Q, A @ Q[:, k]

    return jax.lax.fori_loop(
        0, len(A) - 1, reflect, (jnp.eye(len(A), dtype=A.dtype), b)
    )[0]


@jax.custom_jvp
def resolvent_product(
    H: Float[Array, "n n"],
    B: Float[Array, "n m"],
    C: Float[Array, "p n"],
    s: Complex[Array, " k"],
) -> Complex[Array, "k p m"]:
    """C (s I - H)^-1 B for an upper Hessenberg H, in O(n (n + p) m) a shift.

    Column elimination with partial pivoting, from the last row up and a panel at a
    time. Each finished column is spent at once on the back substitution, so no
    triangular factor is stored, and most of the work is real matrix products.
    Entries below the subdiagonal count as zero, but their tangents do count.
    """
    (n, m), p = B.shape, len(C)
    # Eliminating the lower block of [[-C, 0], [s I - H, B]] leaves the product above.
    M = jnp.concatenate([-C, -jnp.triu(H, -1)])
    carried = M[:, -1:] + jnp.where(jnp.arange(p + n)[:, None] == p + n - 1, s, 0)
    sides = jnp.concatenate([jnp.zeros((p, m), B.dtype), B]).astype(s.dtype)
    sides = jnp.broadcast_to(sides[..., None], (p + n, m, len(s)))
    panels = min(-(-(n - 1) // _PANEL), _MAX_PANELS)
    for k in range(panels, 0, -1):
        first, last = (n - 1) * (k - 1) // panels, (n - 1) * k // panels
        top, columns = p + first, M[: p + last + 1, first:last]
        row, (kept, added) = _eliminate(columns[top:], (carried[top:], sides[top:]), s)
        # The rows above take the same combinations of columns, as matrix products.
        columns, carried = columns[:top], carried[:top]
        sides = sides[:top] + carried[:, None] * kept[1] + _times(columns, added[1])
        carried = carried * kept[0] + _times(columns, added[0])
        carried, sides = jnp.vstack([carried, row[0]]), jnp.vstack([sides, row[1]])
    return jnp.moveaxis(sides[:p] - carried[:p, None] * (sides[p] / carried[p]), 2, 0)


def _eliminate(
    block: Float[Array, "w+1 w"], work: Work, s: Complex[Array, " k"]
) -> tuple[Work, tuple[Work, Work]]:
    """Clear all rows of a panel but the first, which is returned.

    Also returns how much of the incoming carried column, and of each column of the
    panel, went into the outgoing carried column and into each side.
    """
    index = jnp.arange(len(block))[:, None]

    def step(work: Work, j: Array):
        carried, sides = work
        fresh = block[:, j, None] + jnp.where(index == j, s, 0)
        own, below = carried[j + 1], block[j + 1, j]
        swap = squared(own) < below**2
        inverse = 1 / jnp.where(swap, below, own)
        ratio, factors = jnp.where(swap, own, below) * inverse, sides[j + 1] * inverse
        pivot, other = select(swap, (fresh, carried), (carried, fresh))
        work = other - pivot * ratio, sides - pivot[:, None] * factors
        return work, (swap, ratio, factors)

    def retrace(weights: Work, record: tuple[Array, Array, Array]):
        swap, ratio, factors = record
        pivot = -ratio * weights[0], -ratio * weights[1] - factors
        return select(swap, (weights, pivot), (pivot, weights))

    steps = jnp.arange(block.shape[1])
    (carried, sides), records = jax.lax.scan(step, work, steps, reverse=True)
    start = jnp.ones_like(carried[0]), jnp.zeros_like(sides[0])
    return (carried[:1], sides[:1]), jax.lax.scan(retrace, start, records)


def _times(
    M: Float[Array, "r w"], X: Complex[Array, "w ..."]
) -> Complex[Array, "r ..."]:
    """Two real products cost half as much as one with a complex copy of M."""
    return jax.lax.complex(jnp.tensordot(M, X.real, 1), jnp.tensordot(M, X.imag, 1))


@resolvent_product.defjvp
@full_precision
def _resolvent_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]):
    (H, B, C, s), (dH, dB, dC, ds) = primals, tangents
    identity = jnp.eye(len(H), dtype=H.dtype)
    X = resolvent_product(H, B, identity, s)
    # The transpose is upper Hessenberg again once its states are reversed.
    Y = resolvent_product(H.T[::-1, ::-1], C.T[::-1], identity[::-1], s).mT
    tangent = dC @ X + Y @ (dB + dH @ X - ds[:, None, None] * X)
    return resolvent_product(H, B, C, s), tangent
