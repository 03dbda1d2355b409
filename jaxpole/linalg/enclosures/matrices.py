"""Solutions and exponentials of enclosed matrices."""

import math

import numpy as np
from jaxtyping import Float, Inexact

from .arithmetic import FLOOR, UP, Enclosure, Operand

# The share by which a guess at a bound is raised, so that it passes its check.
_SLACK = 1e-3
# So many terms of Taylor's series leave only rounding, below this spectral radius.
_TERMS, _SMALL = 8, 2.0**-4
_MAX_SQUARINGS = 80


def finite(X: np.ndarray) -> np.ndarray:
    """For LAPACK, whose answers here are only guesses."""
    return np.where(np.isfinite(X), X, 0)


def near_inverse(M: Inexact[np.ndarray, "N n n"]) -> Inexact[np.ndarray, "N n n"]:
    """Nothing rests on its accuracy. A singular matrix gets the identity."""
    identity = np.eye(M.shape[-1])
    M = np.where(np.isfinite(M).all((-2, -1), keepdims=True), M, identity)
    try:
        return np.linalg.inv(M)
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(M).sign != 0
        return np.linalg.inv(np.where(regular[:, None, None], M, identity))


def geometric_sum(
    G: Float[np.ndarray, "N n n"], b: Float[np.ndarray, "N n r"]
) -> Float[np.ndarray, "N n r"]:
    """A bound on b + G b + G^2 b + ..., for G, b >= 0; NaN unless it is proved to converge.

    Any v > 0 with v > b + G v is such a bound, and shows that G's spectral radius is
    under 1. Only that check counts. The guess subtracts nothing, so neither depends on
    the units of the rows. It passes up to a radius of about 0.85.
    """
    power, total = G, np.eye(G.shape[-1]) + G
    for _ in range(max(4, G.shape[-1].bit_length())):
        power = power @ power + FLOOR
        total = total + power @ total
    v = total @ (b + FLOOR)
    v = v + _SLACK * (total @ v)
    holds = (v > (b + G @ v) * UP + FLOOR / 2) & np.isfinite(v)
    return np.where(holds.all((-2, -1), keepdims=True), v, np.nan)


def residual(A: Enclosure) -> tuple[Inexact[np.ndarray, "N n n"], Enclosure]:
    """N near the inverse, and I - N A. A is regular if that has a `geometric_sum`."""
    N = near_inverse(A.centre)
    return N, np.eye(N.shape[-1]) + (-N) @ A


def blame(
    spreads: Float[np.ndarray, "1+sides N n n"],
) -> Float[np.ndarray, "1+sides N"]:
    """The share of rounding, and of each side, in the spectral radius of their sum.

    It weighs each entry by the short cycles through it, which have no units.
    """
    size = spreads.sum(0)
    radius = np.sqrt((size * size.mT).sum((-2, -1), keepdims=True))
    paths = np.linalg.matrix_power(np.eye(size.shape[-1]) + size / radius, 4)
    shares = np.einsum("snij,nji->sn", spreads, paths)
    return shares / shares.sum(0)


def solve(A: Enclosure, B: Operand, rows: slice = slice(None)) -> Enclosure:
    """These rows of A^-1 B. They are bounded only where A is proved regular.

    For any N and X, with G = I - N A and c = N B - X + G X, the solution is
    X + c + G c + G^2 c + ..., of which all from G^2 c on is remainder.
    """
    N, G = residual(A)
    near = N @ A.lifted(B)
    c = near - near.centre + G @ near.centre
    beyond = G.magnitude[:, rows] @ geometric_sum(
        G.magnitude, G.magnitude @ c.magnitude * UP
    )
    x = c[rows] + near.centre[:, rows] + G[rows] @ c
    return x.rounded(
        x.terms, x.rest + blame(G.spreads)[..., None, None] * beyond * UP, 0
    )


def exponential(M: Enclosure) -> Enclosure:
    """exp(M), by Taylor's series of X = M / 2^s and s squarings, in O(n^3) each.

    Entry by entry, the terms left out sum to at most |X|^(k + 1) / (k + 1)! times the
    geometric series of |X|. The choice of s affects only how tight the result is.
    """
    size = finite(M.magnitude).max(0)
    radius = np.abs(np.linalg.eigvals(size)).max()
    squarings = min(math.ceil(math.log2(max(radius / _SMALL, 1))), _MAX_SQUARINGS)
    X, identity = M * 0.5**squarings, np.eye(len(size))
    # Whole numbers are exact, so Horner's rule runs on k! times the series.
    E, factor = X + _TERMS * identity, _TERMS
    for order in range(_TERMS - 1, 0, -1):
        factor *= order
        E = X @ E + factor * identity
    E = E * (1 / factor)
    left_out = np.linalg.matrix_power(X.magnitude, _TERMS + 1) / (factor * _TERMS)
    # The second part is for the rounding of 1 / k!.
    E = E.widened(geometric_sum(X.magnitude, left_out) + np.spacing(E.magnitude))
    for _ in range(squarings):
        E = E @ E
    return E
