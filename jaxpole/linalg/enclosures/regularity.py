"""Proofs that a pencil s E - A is regular on a box, whose last side moves s."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from .arithmetic import UP, Enclosure
from .functions import reciprocal
from .matrices import blame, finite, geometric_sum, near_inverse, residual

# Beyond this condition number, a pole counts as repeated.
_REPEATED = 1e3


class Regularity(NamedTuple):
    proved: Bool[np.ndarray, " N"]
    blame: Float[np.ndarray, "1+sides N"]


def regularity(M: Enclosure, n: int) -> Regularity:
    """E is the identity on the first n variables, and else zero."""
    G = residual(M)[1]
    proved, shares = _contracts(G.magnitude), blame(G.spreads)
    if (again := ~proved).any():
        proved[again], shares[:, again] = _by_modes(M.among(again), n, shares[:, again])
    return Regularity(proved, shares)


def _contracts(G: Float[np.ndarray, "N n n"]) -> Bool[np.ndarray, " N"]:
    return np.isfinite(geometric_sum(G, np.ones_like(G[..., :1]))[:, 0, 0])


def modal_coordinates(
    M: Complex[np.ndarray, "N size size"], n: int
) -> tuple[np.ndarray, np.ndarray, Bool[np.ndarray, " N"]]:
    """L and R that make L M R nearly diagonal, and whether its poles are distinct."""
    L, R = (np.broadcast_to(np.eye(M.shape[-1]) + 0j, M.shape).copy() for _ in range(2))
    L[:, n:, n:] = near_inverse(M[:, n:, n:])
    L[:, :n, n:] = -M[:, :n, n:] @ L[:, n:, n:]
    R[:, n:, :n] = -L[:, n:, n:] @ M[:, n:, :n]
    V = np.linalg.eig(finite(L[:, :n] @ M[:, :, :n]))[1]
    W = near_inverse(V)
    L[:, :n], R[:, :, :n] = W @ L[:, :n], R[:, :, :n] @ V
    # This condition number does not depend on the units of the states.
    return L, R, (np.abs(W) * np.abs(V.mT)).sum(-1).max(-1) < _REPEATED


def _by_modes(M: Enclosure, n: int, otherwise: np.ndarray) -> Regularity:
    """A second test, which lets a lightly damped pole slide along the edge beside it.

    For any L and R, M is regular if L M R is. They are chosen to make that diagonal at
    the centre. It is regular if each row off the diagonal, divided by the diagonal
    entry's least size, gives a spectral radius under 1. That size is at least the entry's
    least part in one direction: its own, or that across the edge. Where the centre has
    a repeated pole the test is hopeless, and the blame stays `otherwise`.
    """
    L, R, distinct = modal_coordinates(M.centre, n)
    identity = np.eye(M.shape[0])
    modal, k = L @ M @ R, np.arange(len(identity))
    diagonal = modal[k, k]
    own, across = (
        (diagonal * np.exp(-1j * np.angle(x))).moved(np.real)
        for x in (diagonal.centre, 1j * diagonal.terms[-1])
    )
    better = across.radius * np.abs(own.centre) < own.radius * np.abs(across.centre)
    size = np.abs(np.where(better, across.centre, own.centre))
    least = np.maximum(size - np.where(better, across.radius, own.radius), 0) / UP
    proved = _contracts(modal.magnitude * (1 - identity) / least[..., None] * UP)
    spreads = modal.spreads
    spreads[..., k, k] = np.where(better, across.spreads, own.spreads)
    # This test seldom asks for a shorter stretch of the edge, which lets cheaper ones pass.
    heeded = distinct & (otherwise[-1] < otherwise.max(0))
    shares = np.where(heeded, blame(spreads / size[..., None]), otherwise)
    return Regularity(proved, shares)


def avoids_gain(
    M: Enclosure,
    n: int,
    B: np.ndarray,
    C: np.ndarray,
    gain: float,
    otherwise: np.ndarray,
) -> Regularity:
    """Where M is proved regular, and `gain` no singular value of C M^-1 B.

    It is one only if [[M, -B B' / gain], [-C' C / gain, M']] is singular (Boyd,
    Balakrishnan and Kabamba 1989). This says nothing of the side on which the gain lies,
    but it follows a sharp peak as the parameters slide it along the frequencies.
    """
    size = M.shape[0]
    # Any factor of a row will do. This one makes both halves move alike with s.
    turn = np.exp(2j * np.angle(M.terms[-1, :, :1, :1]))
    share = reciprocal(M.lifted(np.full((1, 1), -gain)))
    drive, reach = (M.lifted(X) @ X.T * share for X in (B, C.T))
    blocks = [[M, drive], [reach * turn, M.adjoint * turn]]
    both = Enclosure(
        np.block([[x.terms for x in row] for row in blocks]),
        np.block([[x.rest for x in row] for row in blocks]),
    )
    order = np.argsort(np.arange(2 * size) % size >= n, kind="stable")
    proved, shares = _by_modes(both[order[:, None], order], 2 * n, otherwise)
    if (rest := proved.copy()).any():
        proved[rest], shares[:, rest] = regularity(M.among(rest), n)
    return Regularity(proved, shares)
