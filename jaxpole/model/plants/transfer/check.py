"""The check of a realisation against the response of its source."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ....linalg.realisation import Realisation

# The error that passes, relative to each entry of the response at each frequency.
RTOL = 1e-6
# Far down a roll-off or in a stop band, it is relative to this much of the envelope.
_DEPTH = 1e-2
# A realisation as good as this ends the search for a better one.
_GOOD = 1e-10
_MOST_POINTS = 96
# Beside the frequency axis, to miss undamped poles; irrational, to miss the others.
_RAY = 1j + 1e-3 * np.sqrt(2)


def frequencies(roots: Complex[np.ndarray, " n"], discrete: bool) -> np.ndarray:
    """Those of the poles and zeros, and a grid to a decade beyond them."""
    own = abs(np.log(roots[roots != 0]) if discrete else roots)
    own = own[own > 0] if own.any() else np.ones(1)
    top = np.pi if discrete else 10 * own.max()
    own = np.unique(np.minimum(own, top))
    own = own[:: 1 + len(own) // (_MOST_POINTS // 2)]
    count = min(3 + int(2 * np.log10(top / own[0])), _MOST_POINTS // 2)
    return np.union1d(own, np.geomspace(own[0] / 10, top, count))


def points_at(omega: Float[np.ndarray, " k"], discrete: bool) -> np.ndarray:
    return np.exp(_RAY * omega) if discrete else _RAY * omega


def envelope(omega: np.ndarray, sizes: Float[np.ndarray, "k p m"]) -> np.ndarray:
    """The least bound that never rises, nor falls faster than a first-order lag."""
    omega = omega[:, None, None]
    from_above = np.maximum.accumulate(sizes[::-1])[::-1]
    return np.maximum(from_above, np.maximum.accumulate(sizes * omega) / omega)


class Response(NamedTuple):
    """A source's response, and the `noise` that the rounding of its data leaves in it."""

    omega: Float[np.ndarray, " k"]
    points: Complex[np.ndarray, " k"]
    values: Complex[np.ndarray, "k p m"]
    noise: Float[np.ndarray, "k p m"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[2]

    def sizes_at(self, omega: float) -> Float[np.ndarray, "p m"]:
        nearest = min(np.searchsorted(self.omega, omega), len(self.omega) - 1)
        return envelope(self.omega, abs(self.values))[nearest]

    def error(self, realisation: Realisation, rtol: float = RTOL) -> float:
        """The worst relative error of any entry; infinite if the check fails."""
        A, B, C, D = realisation
        if not all(np.isfinite(x).all() for x in realisation):
            return np.inf
        try:
            found = [
                C @ np.linalg.solve(s * np.eye(len(A)) - A, B) for s in self.points
            ]
        except np.linalg.LinAlgError:
            return np.inf
        # Where the response itself overflows, there is nothing to compare.
        known = np.isfinite(self.values) & np.isfinite(self.noise)
        errors, sizes, noise = (
            np.where(known, abs(x), 0)
            for x in (found + D - self.values, self.values, self.noise)
        )
        reach = envelope(self.omega, sizes)
        # An entry that is zero is measured by the lesser of its row and its column.
        around = np.minimum(*(reach.max(axis, keepdims=True) for axis in (1, 2)))
        reach = np.where(reach > 0, reach, around)
        floor = np.finfo(float).tiny
        allowed = rtol * (sizes + _DEPTH * reach) + noise + floor
        if not (known.any() and np.all(errors <= allowed)):
            return np.inf
        relative = errors / (np.where(sizes > 0, sizes, reach) + floor)
        return float(min(relative.max(), 1 / floor))

    def best(self, candidates: Iterable[Realisation]) -> Realisation | None:
        """The most accurate of those that pass, or the first that is good."""
        best, least = None, np.inf
        for candidate in candidates:
            if (error := self.error(candidate)) < least:
                best, least = candidate, error
            if least <= _GOOD:
                break
        return best
