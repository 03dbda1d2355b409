"""The crossovers of a sampled loop whose states are mostly samples of delay.

Such a state is an earlier value of another, so it is a power of z and needs no solve. The
response is swept on a grid that is divided until it follows the characteristic polynomial,
whose turn counts the unstable poles. Cost: a solve in the other states at some tens of
frequencies for each sample, where eigenvalues would take O(n^4). It runs in NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from ...linalg.frequency.crossovers import Crossovers
from ...linalg.realisation import Realisation
from ...linalg.tolerances import rounding_noise

# A loop is swept from so many samples of delay on, if it has no more other states.
LONG = 64
# The first grid has so many points for each state, and for each decade from this angle.
_A_STATE, _A_DECADE, _LOWEST = 16, 20, 1e-13
# A step is divided while the polynomial's logarithm changes by more than this. A grid that
# grows by the second figure is following rounding, around a root on the unit circle.
_STEP, _GROWTH = 0.25, 50
# So many peaks and near misses are looked into, and steps are halved so often for each.
_LOOKED_INTO, _HALVINGS = 16, 24
_CHUNK = 2**20

Angles = Float[np.ndarray, " w"]
Curve = Callable[[Angles], np.ndarray]


def is_shift(A: np.ndarray, B: np.ndarray) -> Bool[np.ndarray, " n"]:
    """Which states only take over the value of an earlier one, or else of a later one."""
    copies = (np.count_nonzero(A, axis=1) == 1) & (A.sum(axis=1) == 1) & ~B.any(axis=1)
    # Copies in one direction cannot form a ring.
    return max(
        (copies & X.any(axis=1) for X in (np.tril(A, -1), np.triu(A, 1))), key=sum
    )


class Folded(NamedTuple):
    """A sampled system without its shifts: A and C have a term for each lag."""

    lags: Float[np.ndarray, " k"]
    A: Float[np.ndarray, "k r r"]
    """Less I, so that slow poles keep their digits."""
    B: Float[np.ndarray, "r m"]
    C: Float[np.ndarray, "k p r"]
    D: Float[np.ndarray, "p m"]
    states: int

    def _in_chunks(
        self, function: Callable[..., np.ndarray], angles: Angles
    ) -> np.ndarray:
        """A function of z I - A(z) and of the powers of z."""

        def of_chunk(angles: Angles) -> np.ndarray:
            powers = np.exp(-1j * angles[:, None] * self.lags)
            own = np.expm1(1j * angles)[:, None, None] * np.eye(len(self.B))
            return function(own - np.tensordot(powers, self.A, 1), powers)

        count = 1 + len(angles) * (len(self.B) ** 2 + len(self.lags)) // _CHUNK
        return np.concatenate(list(map(of_chunk, np.array_split(angles, count))))

    def log_polynomial(self, angles: Angles) -> Complex[np.ndarray, " w"]:
        def log_det(M: np.ndarray, _: np.ndarray) -> np.ndarray:
            sign, size = np.linalg.slogdet(M)
            return np.maximum(size, -1e6) + 1j * np.angle(sign)

        return self._in_chunks(log_det, angles)

    def at(self, angles: Angles) -> Complex[np.ndarray, "w p m"]:
        def response(M: np.ndarray, powers: np.ndarray) -> np.ndarray:
            C = np.tensordot(powers, self.C, 1)
            return self.D + C @ np.linalg.solve(M, self.B[None])

        return self._in_chunks(response, angles)


def folded(system: Realisation) -> Folded:
    A, B, C, D = (np.asarray(X, float) for X in system)
    shifts, previous = is_shift(A, B), np.argmax(A != 0, axis=1)
    sources, lags = np.arange(len(A)), np.zeros(len(A), int)
    while (moving := shifts[sources]).any():
        sources, lags = np.where(moving, previous[sources], sources), lags + moving
    kept = np.flatnonzero(~shifts)
    rows = np.vstack([(A - np.eye(len(A)))[kept], C])
    read = np.flatnonzero(rows.any(axis=0))
    distinct, term = np.unique(lags[read], return_inverse=True)
    terms = np.zeros((len(distinct), len(kept), len(rows)))
    np.add.at(terms, (term, np.searchsorted(kept, sources[read])), rows[:, read].T)
    own, seen = np.split(terms.mT, [len(kept)], axis=1)
    return Folded(distinct, own, B[kept], seen, D, len(A))


def _halved(
    curve: Curve, angles: Angles, values: np.ndarray, steps: np.ndarray
) -> tuple[Angles, np.ndarray]:
    """With a point in the middle of each of these steps."""
    middles = (angles[steps] + angles[steps + 1]) / 2
    return np.insert(angles, steps + 1, middles), np.insert(
        values, steps + 1, curve(middles)
    )


def counted(loop: Folded) -> tuple[Angles, float]:
    """A grid that follows the poles, and how many are unstable; NaN if on the edge."""
    slow = np.geomspace(_LOWEST, np.pi, int(_A_DECADE * np.log10(np.pi / _LOWEST)))
    angles = np.union1d(slow[:-1], np.linspace(0, np.pi, _A_STATE * loop.states))
    logs, most = loop.log_polynomial(angles), _GROWTH * len(angles)
    while True:
        turns = np.angle(np.exp(1j * np.diff(logs.imag)))
        wide = np.hypot(np.diff(logs.real), turns) > _STEP
        if not wide.any():
            return angles, len(loop.B) - round(turns.sum() / np.pi)
        if len(angles) > most or np.diff(angles)[wide].min() < _LOWEST / 100:
            return angles, np.nan
        # A double root in the middle of a step shows only in its neighbours.
        steps = np.flatnonzero(np.convolve(wide, [1, 1, 1], "same"))
        angles, logs = _halved(loop.log_polynomial, angles, logs, steps)


def _closer(curve: Curve, angles: Angles) -> tuple[Angles, np.ndarray]:
    """T with more points at the peaks of 1 - T, and where it nearly has a crossover."""
    T = curve(angles)
    for _ in range(_HALVINGS // 2):
        places = []
        for v in (-abs(1 - T), abs(T.imag), abs(T.real - 0.5)):
            dips = 1 + np.flatnonzero((v[1:-1] < v[:-2]) & (v[1:-1] <= v[2:]))
            places.append(dips[np.argsort(-abs(1 - T[dips]))[:_LOOKED_INTO]])
        places = np.concatenate(places)
        angles, T = _halved(curve, angles, T, np.union1d(places - 1, places))
    return angles, T


def _roots(
    part: Curve, curve: Curve, angles: Angles, T: np.ndarray
) -> tuple[Angles, np.ndarray, np.ndarray]:
    """Where a part of T changes sign, T there, and whether that part falls."""
    steps = np.flatnonzero(np.diff(part(T) > 0))
    low, high, falls = angles[steps], angles[steps + 1], part(T[steps]) > 0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        before = (part(curve(middle)) > 0) == falls
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high, curve(high), falls


class Swept(NamedTuple):
    """One input's loop, with the others closed."""

    crossovers: Crossovers
    peak: float
    """Of the sensitivity, if the loop is stable."""
    changes: Float[np.ndarray, " k"]
    """How many more poles are unstable once the gain has gone past each of the factors."""

    def is_stable_at(self, unstable: float, factor: float) -> bool:
        factors = self.crossovers.factors
        passed = (factors - 1) * (factors - factor) < 0
        return unstable + self.changes[passed].sum() == 0


def swept(loop: Folded, port: int, angles: Angles, dt: float) -> Swept:
    """For T = L / (1 + L) at the plant's inputs, which has no pole on the unit circle."""

    def curve(angles: Angles) -> np.ndarray:
        return loop.at(angles)[:, port, port]

    (angles, T), noise = _closer(curve, angles), rounding_noise(angles)
    _, real, falls = _roots(np.imag, curve, angles[1:-1], T[1:-1])
    # The curve leaves the real axis at one end, and joins it at the other.
    real = np.append(real, T[[0, -1]]).real
    downward = np.append(4 * falls - 2, [1, -1] * np.where(T[[1, -2]].imag > 0, -1, 1))
    used = np.abs(real) > noise
    factors = 1 - 1 / real[used]
    factors = np.where(np.abs(factors) > noise, factors, 0)
    changes = downward[used] * np.sign(real[used])
    unit, there, falls = _roots(lambda T: T.real - 0.5, curve, angles, T)
    lags, rates = 2 * np.arctan2(1, -2 * there.imag), unit / dt
    delay = np.min(lags / rates, initial=dt if T[-1].real >= 0.5 else np.inf)
    none = np.inf if T[-1].real > 0.5 else 0.0
    first_fall = rates[falls][0] if falls.any() else none
    padded = np.append(factors, np.inf), np.append(lags, np.nan)
    crossed = Crossovers._make([*padded, delay, first_fall])
    return Swept(crossed, np.abs(1 - T).max(), np.append(changes, 0))
