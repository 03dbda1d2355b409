"""The entries of a transfer matrix, each a ratio of polynomials."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ....linalg.realisation import Realisation
from .check import Response, frequencies, points_at
from .forms import Factor, chain, pole_factor, rates_of, slowest_of
from .polynomials import (
    EPS,
    Polynomial,
    distinct_roots,
    roots,
    rounded,
    taylor,
    term_sizes,
)
from .sections import with_conjugates

# What expanding and adding polynomials in doubles leaves in a coefficient.
ROUNDING = 32 * EPS


class Entry(NamedTuple):
    """The denominator is monic."""

    numerator: Polynomial
    denominator: Polynomial

    @property
    def feedthrough(self) -> float:
        proper = len(self.numerator) == len(self.denominator)
        return float(self.numerator[0]) if proper else 0.0

    def poles(self, origin: float) -> list[complex]:
        """With multiplicity; a complex one stands for its pair."""
        found = distinct_roots(self.denominator, ROUNDING, origin)
        return [root.value for root in found for _ in range(root.multiplicity)]


# An output and an input.
Place: TypeAlias = tuple[int, int]
# Those that are zero are left out.
Entries: TypeAlias = dict[Place, Entry]


def response_of(entries: Entries, shape: tuple[int, int], origin: float) -> Response:
    corners = [z for entry in entries.values() for z in entry.poles(origin)]
    omega = frequencies(np.array(corners, complex), bool(origin))
    # A coefficient that should have been zero puts a zero absurdly far out, or in.
    zeros = np.concatenate([[], *(roots(x.numerator) for x in entries.values())])
    speeds = abs(zeros - origin)
    near = zeros[(speeds > 1e-4 * omega[0]) & (speeds < 1e4 * omega[-1])]
    if not origin:
        omega = frequencies(np.concatenate([corners, near]), False)
    s = points_at(omega, bool(origin))
    values = np.zeros((len(s), *shape), complex)
    noise = np.zeros(values.shape)
    for (i, j), entry in entries.items():
        terms = term_sizes(entry.denominator, s)
        above, below = (rounded(taylor(x, s)[:, 0] / terms) for x in entry)
        values[:, i, j] = above / below
        spread = (term_sizes(entry.numerator, s) / terms).astype(float)
        noise[:, i, j] = ROUNDING * (spread + abs(values[:, i, j])) / abs(below)
    return Response(omega, s, values, noise)


def companions(
    denominator: Polynomial, numerators: Sequence[Polynomial], origin: float
) -> Iterator[Realisation]:
    """The balanced controller form. In discrete time it is in z, and then in z - 1."""
    if len(denominator) == 1:
        yield chain([], numerators)
        return
    poles = roots(denominator)
    if origin:
        yield chain([Factor(denominator, 0.0, np.ones(len(poles)))], numerators)
    rates = rates_of(abs(poles - origin), slowest_of(poles, origin))
    yield chain([Factor(denominator, origin, rates)], numerators)


def newton_form(
    poles: list[complex], numerators: Sequence[Polynomial], origin: float
) -> Realisation:
    slowest = slowest_of(with_conjugates(poles), origin)
    poles = sorted(poles, key=lambda z: abs(z - origin))
    return chain([pole_factor(z, origin, slowest) for z in poles], numerators)


def entry_forms(entry: Entry, origin: float) -> Iterator[Realisation]:
    yield from companions(entry.denominator, [entry.numerator], origin)
    yield newton_form(entry.poles(origin), [entry.numerator], origin)
