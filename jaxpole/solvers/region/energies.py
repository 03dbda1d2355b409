"""The mean of |C (sI - M)^-1 B + D|^2 along each edge of a region."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ...linalg.basics import adjoint, full_precision, squared, traced_once
from ...linalg.determinant import invert
from ...linalg.eigen import eig
from ...linalg.lyapunov import stein
from ...linalg.realisation import Realisation
from ...linalg.tolerances import epsilon
from .edges import Edge

constant = jax.lax.stop_gradient

# This little energy in each state keeps in the modes that the ports miss.
_HIDDEN_WEIGHT = 1e-5


class _Map(NamedTuple):
    """z = (c + (h + 1) v) / (c + (h - 1) v), with v = turn (s - point), for each edge.

    It takes the edge to the unit circle, on which the mean is an H2 norm, and a point at
    the weighting's depth to its centre.
    """

    point: Inexact[Array, "edges 1 1"]
    turn: Inexact[Array, "edges 1 1"]
    c: Inexact[Array, "edges 1 1"]
    h: Inexact[Array, "edges 1 1"]


def _to_circles(edges: list[Edge], depth: Any, M: Array) -> _Map:
    point, turn, curvature = (
        x.astype(jnp.result_type(M, 1j if jnp.iscomplexobj(x) else 1))[:, None, None]
        for x in map(jnp.array, zip(*edges, strict=True))
    )
    depth = jnp.maximum(depth, jnp.abs(point))
    c = 2 * depth / (2 + jnp.abs(curvature) * depth)
    return _Map(point, turn, c, curvature * c / 2)


@traced_once()
def energies(
    loop: Realisation, edges: list[Edge], depth: Any, states: Any
) -> Float[Array, " edges"]:
    """Infinite unless every pole is inside. `states` weighs a port on each state.

    This is the definition. It takes a Lyapunov equation for each edge, some 100 products,
    and has derivatives of every order, also at repeated poles.
    """
    M, B, C, D = loop

    def of_group(edges: list[Edge]) -> Array:
        point, turn, c, h = _to_circles(edges, depth, M)
        identity = jnp.eye(len(M), dtype=turn.dtype)
        N = jax.vmap(invert)(c * identity + (h - 1) * turn * (M - point * identity))
        Z = ((h + 1) * identity - 2 * c * N) / (h - 1)
        drive, reach = (X @ X.T + states * identity for X in (B, C.T))
        hidden = _HIDDEN_WEIGHT / c**2 * identity
        P = stein(Z, N @ drive @ adjoint(N) + hidden)
        W = adjoint(N) @ reach @ N + hidden
        return _total(D - (h - 1) * turn * (C @ N @ B), c, P, W)

    # Only a cone needs complex arithmetic, which costs four times the real.
    groups = [
        [x for x in edges if jnp.iscomplexobj(x.turn) == y] for y in (False, True)
    ]
    return jnp.concatenate([of_group(x) for x in groups if x])


def _total(direct: Array, c: Array, P: Array, W: Array) -> Float[Array, " edges"]:
    return jnp.sum(squared(direct), (1, 2)) + jnp.sum(
        4 * c**2 * (P * W.mT).real, (1, 2)
    )


def modal_energies(
    loop: Realisation, edges: list[Edge], depth: Any, states: Any
) -> Float[Array, " edges"]:
    """`energies` in the basis of the eigenvectors, where each equation is a division.

    It takes one `eig`, and two products an edge for the derivative, which is right to first
    order only. Its error grows with the square of that basis's condition number. Where
    that would cost over two fifths of the digits, as near repeated poles, it is NaN.
    """
    M, B, C, D = loop
    poles, V = eig(constant(M))
    inverse = invert(V)
    left, right = inverse @ adjoint(inverse), adjoint(V) @ V
    point, turn, c, h = _to_circles(edges, depth, M)
    # What is a matrix in `energies` is here its diagonal, as a column.
    rate = (h - 1) * turn
    n = 1 / (c + rate * (poles[:, None] - point))
    z = (h + 1 - 2 * c * n) / (h - 1)
    B, C, hidden = inverse @ B, C @ V, _HIDDEN_WEIGHT / c**2
    drive, reach = B @ adjoint(B) + states * left, adjoint(C) @ C + states * right
    shares, sums = n * adjoint(n), 1 / (1 - z * adjoint(z))
    P = (shares * drive + hidden * left) * sums
    W = shares.mT * reach + hidden * right
    direct = D - rate * (C @ (n * B))

    # The change of the energies is 2 Re tr(Y dN), and dN is -rate N dM N.
    pulled = drive * adjoint(n) - 2 * c / (h - 1) * P * adjoint(z)
    Y = 4 * c**2 * (pulled @ (W * sums.mT) + P * adjoint(n) @ reach)
    Y -= rate * (B @ adjoint(direct) @ C)
    found = _total(direct, c, P, W) + _change(
        M, V, inverse, constant(-rate * n * Y * n.mT)
    )
    found = jnp.where(jnp.all(squared(z) < 1), found, jnp.inf)
    condition = jnp.trace(left).real
    return jnp.where(condition < epsilon(M) ** -0.4, found, jnp.nan)


@jax.custom_jvp
def _change(
    M: Float[Array, "n n"],
    V: Complex[Array, "n n"],
    inverse: Complex[Array, "n n"],
    slopes: Complex[Array, "edges n n"],
) -> Float[Array, " edges"]:
    """Zero, with the derivative 2 Re tr(slopes V^-1 dM V)."""
    return jnp.zeros(len(slopes), M.dtype)


@_change.defjvp
@full_precision
def _change_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]):
    _, V, inverse, slopes = primals
    moved = inverse @ tangents[0] @ V
    return _change(*primals), 2 * jnp.sum((slopes * moved.T).real, (1, 2))
