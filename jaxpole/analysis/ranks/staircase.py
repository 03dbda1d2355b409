"""The block Hessenberg form that splits off what the inputs cannot reach."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...linalg.realisation import Realisation
from .decisions import Ranks
from .graphs import paths


class Staircase(NamedTuple):
    """`form` is the plant in the orthonormal `basis`, with its zeros made exact."""

    form: Realisation
    basis: Float[np.ndarray, "n n"]
    blocks: tuple[int, ...]

    def controllable_part(self) -> Realisation:
        (A, B, C, D), k = self.form, sum(self.blocks)
        return Realisation(A[:k, :k], B[:k], C[:, :k], D)


def reached_states(plant: Realisation) -> np.ndarray:
    """Which states a path of nonzero entries joins to an input."""
    return paths(plant.A != 0) @ (np.count_nonzero(plant.B, axis=1) > 0)


def staircase(plant: Realisation, ranks: Ranks) -> Staircase:
    """Reduce a balanced plant (Misra 1987, chapter 2), with an SVD for each block.

    Rounding error grows down a long staircase until it passes for a link. So the states
    that no path reaches go first, exactly, and then the modes whose left eigenvector
    shows them hidden. O(n^3) for the modes and O(n^3) for each block. Those ranks
    decide shapes, so traced code has `linalg.staircase`, whose guess a verdict checks.
    """
    reached = reached_states(plant)
    axes = np.eye(len(reached))
    inner = plant.project(axes[:, reached])
    hidden = _hidden_directions(inner, ranks)
    rotation = np.roll(np.linalg.qr(hidden, "complete")[0], -hidden.shape[1], axis=1)
    Q = np.hstack([axes[:, reached] @ rotation, axes[:, ~reached]])
    A, B, _, D = plant.project(Q)
    start, stop = 0, len(hidden) - hidden.shape[1]
    A[stop:, :stop], B[stop:] = 0, 0

    blocks, feed = [], B
    while start < stop:
        rest = slice(start, stop)
        U, rank = ranks.split(feed[rest])
        if rank:
            A[rest], B[rest] = U.T @ A[rest], U.T @ B[rest]
            A[:, rest], Q[:, rest] = A[:, rest] @ U, Q[:, rest] @ U
        feed[start + rank :] = 0
        if not rank:
            break
        blocks.append(rank)
        feed, start = A[:, start : start + rank], start + rank
    return Staircase(Realisation(A, B, plant.C @ Q, D), Q, tuple(blocks))


def _hidden_directions(plant: Realisation, ranks: Ranks) -> Float[np.ndarray, "n k"]:
    """An orthonormal W with W'B = 0 and W'A in the span of W', to the tolerance."""
    A, B, _, _ = plant
    modes, left = np.linalg.eig(A.T)
    # Only cancellation counts: a product that is small term by term is a weak link.
    terms = np.linalg.norm(np.abs(left.T) @ np.abs(B), axis=1)
    suspects = np.linalg.norm(left.T @ B, axis=1) < ranks.rtol * terms
    W = np.zeros((len(A), 0))
    for k in np.flatnonzero(suspects & (np.imag(modes) >= 0)):
        parts = [np.real(left[:, k]), np.imag(left[:, k])][: 2 if modes[k].imag else 1]
        if W.shape[1] + len(parts) > len(A):
            continue
        wider = np.linalg.qr(np.column_stack([W, *parts]))[0]
        new = wider[:, W.shape[1] :]
        rows = new.T @ A
        leak = np.linalg.norm(np.hstack([new.T @ B, rows - rows @ wider @ wider.T]))
        # Nearly parallel eigenvectors fail this test, and are left to the staircase.
        if leak <= ranks.rtol:
            ranks.nonzero(leak)
            W = wider
    return W
