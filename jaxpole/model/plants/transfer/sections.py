"""Zeros, poles and a gain as a cascade of sections of first and second order."""

from collections.abc import Iterator
from decimal import Decimal
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from ....linalg.realisation import Realisation
from .check import Response, frequencies, points_at
from .forms import chain, evened, pole_factor, series, slowest_of, static
from .polynomials import EPS, product, with_root


class _Section(NamedTuple):
    """A complex root stands for its pair."""

    poles: list[complex]
    zeros: list[complex]

    @property
    def room(self) -> int:
        return len(with_conjugates(self.poles)) - len(with_conjugates(self.zeros))


def with_conjugates(roots: list[complex]) -> Complex[np.ndarray, " n"]:
    return np.array([*roots, *(z.conjugate() for z in roots if z.imag)], complex)


def upper_half(name: str, roots: Complex[np.ndarray, " n"]) -> list[complex]:
    """The real roots, and one of each pair. Their partners may differ by rounding."""
    tolerance = EPS**0.75
    left, found = sorted(roots.tolist(), key=lambda z: -abs(z.imag)), []
    while left:
        z = left.pop(0)
        if abs(z.imag) <= tolerance * abs(z):
            found.append(complex(z.real))
            continue
        partner = min(left, key=lambda w: abs(w - z.conjugate()), default=np.inf)
        if abs(partner - z.conjugate()) > 1e3 * tolerance * abs(z):
            raise ValueError(
                f"{name} holds {z} without its conjugate, so it is not real"
            )
        left.remove(partner)
        found.append(complex(z.real, abs(z.imag)))
    return found


def factored_response(
    zeros: list[complex], poles: list[complex], gain: float, discrete: bool
) -> Response:
    roots = with_conjugates(zeros + poles)
    omega = frequencies(roots, discrete)
    s = points_at(omega, discrete)
    values = np.exp(np.log(complex(gain)) + _log_response(_Section(poles, zeros), s))
    noise = abs(values) * EPS * np.sum(abs(roots) / abs(s[:, None] - roots), axis=1)
    return Response(omega, s, values[:, None, None], 8 * noise[:, None, None])


def _log_response(section: _Section, s: np.ndarray) -> np.ndarray:
    poles, zeros = (np.log(s[:, None] - with_conjugates(x)).sum(1) for x in section)
    return zeros - poles


def cascades(
    zeros: list[complex],
    poles: list[complex],
    gain: float,
    origin: float,
    s: np.ndarray,
) -> Iterator[Realisation]:
    """The same sections in several orders. No polynomial is of more than second degree.

    Each zero goes with the nearest pole that has room, and the gain is shared out so
    that the signal between any two sections peaks near 1 at the points `s`. It costs
    O(n^3), and the poles stand on the diagonal of A as they were given.
    """
    if not poles:
        yield static(np.array([[gain]]))
        return
    slowest = slowest_of(np.array(zeros + poles), origin)
    sections = _paired(zeros, poles, origin, slowest)
    sections.sort(key=lambda x: -max(abs(z - origin) for z in x.poles))
    levels = np.array([np.real(_log_response(x, s)) / np.log(2) for x in sections])
    by_speed = list(range(len(sections)))
    for order in (_flattest(levels), by_speed, by_speed[::-1]):
        peaks = np.cumsum(levels[order], axis=0).max(axis=1).round()
        steps = [Decimal(2) ** int(k) for k in -np.diff(peaks, prepend=0)]
        # What is left of the gain goes half to the input and half to the output.
        rest = Decimal(gain) * Decimal(2) ** int(peaks[-1])
        half = Decimal(2) ** (int(np.frexp(gain)[1] + peaks[-1]) // 2)
        parts = [
            chain(
                [pole_factor(z, origin, slowest) for z in sections[k].poles],
                [product(map(with_root, sections[k].zeros)) * step],
            )
            for k, step in zip(order, steps, strict=True)
        ]
        first, last = (static(np.array([[float(x)]])) for x in (half, rest / half))
        yield evened(reduce(series, [first, *parts, last]))


def _paired(
    zeros: list[complex], poles: list[complex], origin: float, slowest: float
) -> list[_Section]:
    def distance(zero: complex, section: _Section) -> float:
        """Relative: in effect, how far the two together are from a flat response."""
        pole = section.poles[0]
        sizes = [max(abs(z - origin), slowest / 2) for z in (zero, pole)]
        return abs(zero - pole) / min(sizes)

    sections = [_Section([pole], []) for pole in poles]
    # Pairs go first, since each needs a complex pair of poles or two real ones.
    for zero in sorted(zeros, key=lambda z: (not z.imag, -abs(z - origin))):
        free = sorted((x for x in sections if x.room), key=lambda x: distance(zero, x))
        if zero.imag and free[0].room == 1:
            if singles := [x for x in free[1:] if x.room == 1]:
                free[0].poles.extend(singles[0].poles)
                sections = [x for x in sections if x is not singles[0]]
            else:
                del free[0]
        free[0].zeros.append(zero)
    return sections


def _flattest(levels: np.ndarray) -> list[int]:
    """An order in which each partial product is nearest its share of the whole."""
    excess, total = levels - levels.mean(axis=0), np.zeros(levels.shape[1])
    left, order = list(range(len(levels))), []
    while left:
        order.append(left.pop(int(np.ptp(total + excess[left], axis=1).argmin())))
        total += excess[order[-1]]
    return order
