"""Proofs that a pencil s E - A is regular on a box, whose last side moves s."""

import numpy as np
from jaxtyping import Bool, Float

from .arithmetic import UP, Enclosure
from .functions import reciprocal
from .matrices import finite, geometric_sum, near_inverse, residual


def is_regular(
    M: Enclosure, n: int, G: Enclosure | None = None
) -> Bool[np.ndarray, " N"]:
    """Where it is proved. E covers the first n variables, and G is M's `residual`."""
    regular = _contracts((G or residual(M)[1]).magnitude)
    if (again := ~regular).any():
        regular[again] = _by_modes(M.among(again), n)
    return regular


def _contracts(G: Float[np.ndarray, "N n n"]) -> Bool[np.ndarray, " N"]:
    return np.isfinite(geometric_sum(G, np.ones_like(G[..., :1]))[:, 0, 0])


def _by_modes(M: Enclosure, n: int) -> Bool[np.ndarray, " N"]:
    """A second test, which lets a lightly damped pole slide along the edge beside it.

    For any L and R, M is regular if L M R is. They are chosen to make that diagonal at
    the centre. It is regular if each row off the diagonal, divided by the diagonal
    entry's least size, gives a spectral radius under 1. That size is at least the entry's
    least part in one direction: its own, or that across the edge.
    """
    centre, identity = M.centre, np.eye(M.shape[0])
    L, R = (np.broadcast_to(identity + 0j, centre.shape).copy() for _ in range(2))
    L[:, n:, n:] = near_inverse(centre[:, n:, n:])
    L[:, :n, n:] = -centre[:, :n, n:] @ L[:, n:, n:]
    R[:, n:, :n] = -L[:, n:, n:] @ centre[:, n:, :n]
    V = np.linalg.eig(finite(L[:, :n] @ centre[:, :, :n]))[1]
    L[:, :n], R[:, :, :n] = near_inverse(V) @ L[:, :n], R[:, :, :n] @ V
    modal, k = L @ M @ R, np.arange(len(identity))
    diagonal, least = modal[k, k], 0
    for direction in (diagonal.centre, 1j * diagonal.terms[-1]):
        part = (diagonal * np.exp(-1j * np.angle(direction))).moved(np.real)
        least = np.fmax(least, (np.abs(part.centre) - part.radius) / UP)
    return _contracts(modal.magnitude * (1 - identity) / least[..., None] * UP)


def avoids_gain(
    M: Enclosure, n: int, B: np.ndarray, C: np.ndarray, gain: float
) -> Bool[np.ndarray, " N"]:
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
    avoids = _by_modes(both[order[:, None], order], 2 * n)
    if avoids.any():
        avoids[avoids] = is_regular(M.among(avoids), n)
    return avoids
