"""The modes of a transfer matrix, each with the fewest states that it needs."""

from decimal import Decimal
from math import prod
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ....linalg.realisation import Realisation
from .entries import Entries, Place
from .forms import evened
from .polynomials import Polynomial, Root, distinct_roots, exact, rounded, taylor
from .sections import with_conjugates

# A stable pole is gone if its zeros cancel it this closely in every entry.
_CANCELLED = 1e-13


class Mode(NamedTuple):
    """A real pole or the upper one of a pair, and how often each entry has it."""

    pole: complex
    radius: float
    counts: dict[Place, int]

    @property
    def width(self) -> int:
        return 2 if self.pole.imag else 1


def find_modes(
    entries: Entries, rounding: float, rtol: float, origin: float
) -> list[Mode]:
    """Poles of different entries are one if they agree to `rtol`, or to rounding."""
    found: list[tuple[Root, Place]] = [
        (root, place)
        for place, entry in entries.items()
        for root in distinct_roots(entry.denominator, rounding, origin)
    ]
    modes: list[Mode] = []
    # The entry that knows a pole best gives its value.
    for (z, count, radius), place in sorted(found, key=lambda x: x[0].radius):
        free = [
            x
            for x in modes
            if place not in x.counts and bool(x.pole.imag) == bool(z.imag)
        ]
        near = min(free, key=lambda x: abs(x.pole - z), default=None)
        if near and abs(near.pole - z) <= rtol * abs(z - origin) + 2 * radius:
            near.counts[place] = count
        else:
            modes.append(Mode(z, radius, {place: count}))
    return modes


def poles_in(modes: list[Mode], place: Place) -> list[complex]:
    return [mode.pole for mode in modes for _ in range(mode.counts.get(place, 0))]


def modal_part(
    mode: Mode,
    modes: list[Mode],
    entries: Entries,
    sizes: Float[np.ndarray, "p m"],
    rtol: float,
    origin: float,
) -> Realisation:
    """A minimal realisation of the terms of the partial fractions at one pole.

    Gilbert's, for a simple pole, and for a multiple one Ho and Kalman's, from the
    Hankel matrix of its Laurent coefficients. The rank is decided entry by entry,
    against the uncertainty of each, so neither units nor faster poles affect it. Only
    a pole's further copies are judged by `rtol`, and one that is not stable always
    keeps a state. `sizes` are those of the entries near the pole.
    """
    z, depth = mode.pole, max(mode.counts.values())
    gaps = abs(with_conjugates([x.pole for x in modes]) - z)
    unit = float(min(gaps[gaps > 0], default=abs(z - origin) or 1.0))
    terms = np.zeros((2 * depth, *sizes.shape), complex)
    spread, drift = np.zeros((2, *terms.shape))
    for (i, j), count in mode.counts.items():
        others = with_conjugates(poles_in(modes, (i, j)))
        terms[:count, i, j], spread[:count, i, j], drift[:count, i, j] = _laurent(
            entries[i, j].numerator, others[others != z], mode, count, unit
        )

    def hankel(x: np.ndarray) -> np.ndarray:
        return np.block([[x[a + b] for b in range(depth)] for a in range(depth)])

    H, scale = hankel(terms), np.tile(sizes, (depth, depth))
    for tolerance in (rtol, min(rtol, _CANCELLED)):
        rows, mix = _skeleton(H, hankel(tolerance * spread + drift), scale, len(sizes))
        if rows:
            break
    p, m = sizes.shape
    shift = np.vstack([mix[p:], np.zeros((p, len(rows)))])[rows]
    A, B, C = z * np.eye(len(rows)) + unit * shift, unit * H[rows, :m], mix[:p]
    if not rows and (abs(z) - 1 if origin else z.real) >= -mode.radius:
        A, B, C = np.array([[z]]), np.zeros((1, m)), np.zeros((p, 1))
    return evened(_real(A[::-1, ::-1], B[::-1], C[:, ::-1], bool(z.imag)))


def _laurent(
    numerator: Polynomial, others: np.ndarray, mode: Mode, count: int, unit: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients of (unit / (s - pole))^k, from k = 1.

    With them come their sizes if nothing cancelled, and their change over the pole's
    own uncertainty.
    """
    z, gaps = np.array([mode.pole]), mode.pole - others
    weights = np.array([Decimal(unit) ** (k - count) for k in range(count + 1)])
    weights /= prod(exact(abs(gaps)))
    above = rounded(taylor(numerator, z, count + 1)[..., 0] * weights)
    spread = (taylor(abs(numerator), abs(z), count + 1)[0, :, 0] * weights).astype(
        float
    )
    drift = abs(above[1:]) * np.arange(1, count + 1) * mode.radius / unit
    below = np.array([np.prod(abs(gaps) / gaps)])
    for gap in gaps if count > 1 else ():
        below = np.convolve(below, (-unit / gap) ** np.arange(count))[:count]
    pairs = ((above, below), (spread, abs(below)), (drift, abs(below)))
    terms, spread, drift = (np.convolve(x, y)[:count][::-1] for x, y in pairs)
    return terms if mode.pole.imag else terms.real, spread, drift


def _skeleton(
    H: Complex[np.ndarray, "r c"], noise: np.ndarray, scale: np.ndarray, p: int
) -> tuple[list[int], np.ndarray]:
    """Independent rows of H, and each row as a mixture of them.

    Gaussian elimination carries the noise along, and takes the pivot that spreads it
    least. Blocks of p rows go from last to first, so that none draws on an earlier
    one: the shift is then exactly nilpotent, and a multiple pole stays whole.
    """
    H, rows, mix = H.copy(), [], np.eye(len(H), dtype=complex)
    for end in range(len(H), 0, -p):
        while pivots := np.argwhere(
            abs(H[end - p : end]) > noise[end - p : end]
        ).tolist():
            pivots = [(end - p + i, j) for i, j in pivots]
            added = [_added_noise(H, noise, i, j) for i, j in pivots]
            costs = [np.max(x / scale, where=scale > 0, initial=0) for x in added]
            best = int(np.argmin(costs))
            i, j = pivots[best]
            factors = H[:, j] / H[i, j]
            factors[end:], factors[i] = 0, 0
            H, noise = H - np.outer(factors, H[i]), noise + added[best]
            mix -= np.outer(factors, mix[i])
            H[i], H[:, j] = 0, 0
            rows.append(i)
        H[end - p : end] = 0
    mix = -mix[:, rows]
    mix[rows] = np.eye(len(rows))
    return rows, mix


def _added_noise(H: np.ndarray, noise: np.ndarray, i: int, j: int) -> np.ndarray:
    column, row = abs(H[:, j] / H[i, j]), abs(H[i] / H[i, j])
    added = np.outer(column, noise[i] + noise[i, j] * row) + np.outer(noise[:, j], row)
    added[i], added[:, j] = 0, 0
    return added


def _real(A: np.ndarray, B: np.ndarray, C: np.ndarray, paired: bool) -> Realisation:
    """The system, or with its conjugate added, in real and imaginary parts."""
    D = np.zeros((len(C), B.shape[1]))
    if not paired:
        return Realisation(np.real(A), np.real(B), np.real(C), D)
    return Realisation(
        np.kron(np.real(A), np.eye(2)) + np.kron(np.imag(A), [[0, -1], [1, 0]]),
        np.kron(np.real(B), [[1], [0]]) + np.kron(np.imag(B), [[0], [1]]),
        np.kron(np.real(C), [[2, 0]]) + np.kron(np.imag(C), [[0, -2]]),
        D,
    )
