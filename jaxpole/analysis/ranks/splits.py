"""Decide which modes are fixed, by finding the split of the ports that proves it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...linalg.realisation import Realisation
from .criteria import keeps_rank, loop_strength
from .decisions import Ranks
from .spectrum import ROUNDING, Spectrum, spectrum
from .structure import generic_values, resized

# How far a neighbour can shift the computed mean of a repeated mode, at most.
_BLUR = 1e-5


class Proof(NamedTuple):
    """A fixed mode on or above the real axis, in balanced units."""

    mode: complex
    copies: int
    margin: float
    live: Bool[np.ndarray, " m"]
    """The inputs that reach the mode, directly or through other loops."""
    blind: Bool[np.ndarray, " p"]
    """The outputs that feed those inputs. None sees the mode or any other input."""
    promise: Float[np.ndarray, "m p"]
    """How strongly a new link would close a loop through the mode; 0 if not at all."""


class Prover:
    """The fixed modes of one balanced plant, under any mask.

    If `entrywise`, a rank must be lost to relative changes of each entry as well.
    """

    def __init__(self, plant: Realisation, rtol: float, entrywise: bool):
        self.plant, self.ranks, self.open = plant, Ranks(rtol), spectrum(plant)
        # Eigenvectors are less accurate than the final test, so they only settle the
        # modes that are clearly free.
        self._clear, self._entrywise = rtol**0.5, entrywise

    def proofs(
        self, mask: Bool[np.ndarray, "m p"], among: Collection[int] | None = None
    ) -> list[Proof]:
        """Every fixed mode, or only those `among` some indices of `self.open`."""
        among = range(len(self.open.modes)) if among is None else among
        repeated = {k for k in among if self.open.counts[k] > 1}
        found = [
            self._prove(self.plant, self.open, k, mask)
            for k in among
            if k not in repeated
        ]
        if repeated:
            # A generic admissible gain moves every copy that can move. It leaves the
            # others with the least null space, for which the search is again exact.
            rng = np.random.default_rng(0)
            loop, closed = self._closed(rng, mask * generic_values(rng, mask.shape))
            for k, mode in enumerate(closed.modes):
                origin = self.open.nearest(mode)
                if origin not in repeated:
                    continue
                # A copy that moved only a little blurs the mean of those that stayed.
                if closed.counts[k] > 1 and abs(mode - self.open.modes[origin]) < _BLUR:
                    closed.modes[k] = self.open.modes[origin]
                found.append(self._prove(loop, closed, k, mask))
        return [proof for proof in found if proof]

    def tied(self, basis: Float[np.ndarray, "q m p"]) -> list[Proof]:
        """The modes that stay only because a basis ties the gain's entries together.

        They have no split. Their proof is that a determinant which vanishes at random
        parameters vanishes at all of them.
        """
        rng = np.random.default_rng(0)
        gains = [
            *np.tensordot(generic_values(rng, (2, len(basis))), basis, 1),
            basis.any(axis=0) * generic_values(rng, basis.shape[1:]),
        ]
        *tied, untied = (self._closed(rng, K) for K in gains)
        found, unsplit = [], (np.zeros(0, bool), np.zeros(0, bool), np.zeros((0, 0)))
        for mode, count in zip(self.open.modes, self.open.counts, strict=True):
            counts, margins = zip(*(self._staying(*x, mode) for x in tied), strict=True)
            copies = min(count, *counts)
            if copies and (copies := copies - self._staying(*untied, mode)[0]) > 0:
                found.append(Proof(complex(mode), int(copies), max(margins), *unsplit))
        return found

    def _closed(
        self, rng: np.random.Generator, K: np.ndarray
    ) -> tuple[Realisation, Spectrum]:
        """The loop under a moderate multiple of K."""
        size = 0.5 / max(float(np.linalg.norm(self.plant.D, 2)), 1)
        loop = self.plant.closed(resized(rng, K, size))
        return loop, spectrum(loop)

    def _staying(
        self, loop: Realisation, closed: Spectrum, mode: complex
    ) -> tuple[int, float]:
        """How many copies of a mode a loop has, and with what margin."""
        k = closed.nearest(mode)
        near = abs(closed.modes[k] - mode) < max(_BLUR, self._clear)
        margin = self._gap(loop.select([], []), mode) if near else None
        return (0, np.inf) if margin is None else (closed.counts[k], margin)

    def _prove(
        self, loop: Realisation, modes: Spectrum, k: int, mask: np.ndarray
    ) -> Proof | None:
        mode, copies = complex(modes.modes[k]), int(modes.counts[k])
        if copies == 1:
            # Algorithm 5.1: a mode that one station controls and observes is free.
            drive, observed = np.abs(modes.drive[k]), np.abs(modes.observed[k])
            if self._is_clear(loop_strength(mask, drive, observed)):
                return None
        drive, observed, transfer = _strengths(loop, mode, copies, self.ranks.rtol)
        # Algorithm 5.2, for every threshold at once.
        reach = _spread(drive, mask, transfer)
        strength = loop_strength(mask, reach, observed)
        reached = reach > max(strength, min(ROUNDING, self.ranks.rtol))
        splits = [] if self._is_clear(strength) else [reached]
        if self._entrywise:
            # Beside a fast lag, a slow mode's vectors blur into its neighbours'. The
            # splits that make a mode uncontrollable or unobservable need none.
            splits += [np.zeros_like(reached), np.ones_like(reached)]
        for live in splits:
            blind = live @ mask
            margin = self._gap(self.plant.select(~live & mask.any(axis=1), blind), mode)
            if margin is not None:
                break
        else:
            return None
        promise = np.minimum(reach[:, None], _spread(observed, mask.T, transfer.T))
        promise[promise <= max(strength, self.ranks.rtol)] = 0
        return Proof(mode, copies, margin, live, blind, promise)

    def _gap(self, plant: Realisation, mode: complex) -> float | None:
        """How near [[A - mode I, B], [C, D]] is to rank n - 1; None if it is not near."""
        A, B, C, D = plant
        pencil = np.block([[_shifted(A, mode), B], [C, D]])
        connected = A, B[:, B.any(axis=0)], C[C.any(axis=1)]
        n, dense = len(A), self._entrywise and all(X.all() for X in connected)
        if dense:
            U, sizes, Vh = np.linalg.svd(pencil, full_matrices=False)
            change = np.abs(U[:, n - 1 :] * sizes[n - 1 :] @ Vh[n - 1 :])
        else:
            sizes, change = np.linalg.svd(pencil, compute_uv=False), np.inf
        gap = float(sizes[n - 1])
        if self._entrywise and gap <= self.ranks.rtol:
            doubt = self.ranks.rtol * np.abs(np.block([[A, B], [C, D]]))
            doubt[np.diag_indices(n)] += ROUNDING  # That of the mode itself.
            # The least change that loses the rank may show at once that it is within the
            # doubt. Where B and C have no zero, their rounding reaches all of D.
            within = change <= doubt + ROUNDING * (doubt == 0)
            if not within.all() and keeps_rank(pencil, doubt, n):
                return None
        return None if self.ranks.nonzero(gap) else gap

    def _is_clear(self, strength: float) -> bool:
        return strength > self._clear and bool(self.ranks.nonzero(strength))


def _shifted(A: np.ndarray, mode: complex) -> np.ndarray:
    return A - (mode if mode.imag else mode.real) * np.eye(len(A))


def _strengths(
    plant: Realisation, mode: complex, copies: int, rtol: float
) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " p"], Float[np.ndarray, "p m"]]:
    """Inputs to the mode, the mode to outputs, and inputs to outputs past the mode.

    Each is about the size of the perturbation that would cut that connection.
    """
    A, B, C, D = plant
    U, values, Vh = np.linalg.svd(_shifted(A, mode))
    rank = len(A) - int(np.clip(np.sum(values <= rtol), 1, copies))
    B, C = U.conj().T @ B, C @ Vh.conj().T
    values = np.maximum(values[:rank], ROUNDING)
    X, Y = B[:rank] / values[:, None], C[:, :rank] / values
    sensitivity = np.outer(
        np.hypot(1, np.linalg.norm(Y, axis=1)), np.hypot(1, np.linalg.norm(X, axis=0))
    )
    transfer = np.abs(D - Y @ B[:rank]) / sensitivity
    return (
        np.linalg.norm(B[rank:], axis=0),
        np.linalg.norm(C[:, rank:], axis=1),
        transfer,
    )


def _spread(direct: np.ndarray, mask: np.ndarray, transfer: np.ndarray) -> np.ndarray:
    """Each input's best path to the mode, where a path is as strong as its weakest step.

    A path goes straight there, or through the plant to an output and on by a link.
    """
    reach = direct
    while True:
        heard = np.max(mask * reach[:, None], axis=0)
        wider = np.maximum(reach, np.minimum(heard[:, None], transfer).max(axis=0))
        if np.array_equal(wider, reach):
            return reach
        reach = wider


def every_copy(proofs: list[Proof]) -> list[Proof]:
    """One proof for each copy of a mode and of its conjugate, sorted by mode."""
    mirrored = [p._replace(mode=p.mode.conjugate()) for p in proofs if p.mode.imag]
    copies = [p for p in proofs + mirrored for _ in range(p.copies)]
    return sorted(copies, key=lambda p: (p.mode.real, p.mode.imag))
