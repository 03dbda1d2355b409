"""A transfer matrix, with one state for a mode that several entries share."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....linalg.realisation import Realisation
from .check import Response
from .entries import ROUNDING, Entries, Place, companions, entry_forms, newton_form
from .forms import parallel, static
from .modes import Mode, find_modes, modal_part, poles_in
from .polynomials import EPS, product, with_root

# Modes that entries share to this accuracy, relative to their own size, are one mode.
SHARED = 1e-9
# The rounding taken to be in a coefficient, and the accuracy of sharing. Where the check
# finds that one pair has merged too much, the next is tried.
_TOLERANCES = ((8 * ROUNDING, SHARED), (ROUNDING, 1e-12), (EPS, 4 * EPS), (0.0, EPS))


class TransferMatrix(NamedTuple):
    """`origin` is where an integrator's pole lies: 0, or 1 in discrete time."""

    entries: Entries
    response: Response
    origin: float

    def part(self, places: list[Place]) -> "TransferMatrix":
        """With zero for all other entries."""
        kept = np.zeros(self.response.shape, bool)
        kept[tuple(np.transpose(places))] = True
        response = self.response._replace(
            values=np.where(kept, self.response.values, 0)
        )
        return TransferMatrix(
            {x: self.entries[x] for x in places}, response, self.origin
        )

    def transposed(self) -> "TransferMatrix":
        omega, points, values, noise = self.response
        return TransferMatrix(
            {(j, i): entry for (i, j), entry in self.entries.items()},
            Response(omega, points, values.mT, noise.mT),
            self.origin,
        )

    def best_column(self, forms: Iterator[Realisation]) -> Realisation | None:
        """The best form of one input, for entries of one column, among all the ports."""
        outputs, (input, *_) = zip(*self.entries, strict=True)
        p, m = self.response.shape
        left, right = np.eye(p)[:, outputs], np.eye(m)[[input]]
        return self.response.best(
            Realisation(A, B @ right, left @ C, left @ D @ right)
            for A, B, C, D in forms
        )

    def summed(self, parts: list[Realisation | None]) -> Realisation | None:
        zero = static(np.zeros(self.response.shape))
        return parallel([zero, *filter(None, parts)]) if all(parts) else None


def entry_by_entry(matrix: TransferMatrix) -> Realisation | None:
    """With a copy of a mode for each entry that has it."""
    return matrix.summed(
        [
            matrix.part([place]).best_column(entry_forms(entry, matrix.origin))
            for place, entry in matrix.entries.items()
        ]
    )


def with_shared_modes(matrix: TransferMatrix) -> Realisation | None:
    """A minimal realisation that passes the check, if one is found.

    Entries that share no state are realised apart. Each group of the others is taken by
    columns or by rows if that is minimal, which keeps its roll-off exact, and else as
    partial fractions. For n states it costs O(p m n^2) long operations, and O(n^3) for
    each point of the check.
    """
    for rounding, rtol in _TOLERANCES:
        modes = find_modes(matrix.entries, rounding, rtol, matrix.origin)
        groups = [({place}, False) for place in matrix.entries]
        for mode, part in zip(modes, _fractions(matrix, modes, rtol), strict=True):
            if len(part.A) < mode.width * sum(mode.counts.values()):
                met = [x for x in groups if x[0] & mode.counts.keys()]
                merged = set().union(*(places for places, _ in met))
                groups = [x for x in groups if x not in met] + [(merged, True)]
        parts = [
            _group(matrix.part(sorted(places)), modes, rtol)
            if reduced
            else entry_by_entry(matrix.part(sorted(places)))
            for places, reduced in groups
        ]
        if whole := matrix.summed(parts):
            return whole
    return None


def _fractions(
    matrix: TransferMatrix, modes: list[Mode], rtol: float
) -> list[Realisation]:
    entries, response, origin = matrix
    return [
        modal_part(
            x, modes, entries, response.sizes_at(abs(x.pole - origin)), rtol, origin
        )
        for x in modes
    ]


def _group(
    matrix: TransferMatrix, modes: list[Mode], rtol: float
) -> Realisation | None:
    modes = [
        mode._replace(counts=counts)
        for mode in modes
        if (counts := {x: n for x, n in mode.counts.items() if x in matrix.entries})
    ]
    D = np.zeros(matrix.response.shape)
    for place, entry in matrix.entries.items():
        D[place] = entry.feedthrough
    modal = parallel([*_fractions(matrix, modes, rtol), static(D)])
    poles = {place: Counter(poles_in(modes, place)) for place in matrix.entries}

    def candidates() -> Iterator[Realisation]:
        if columns := _by_columns(matrix, poles, len(modal.A)):
            yield columns
        dual = {(j, i): x for (i, j), x in poles.items()}
        if rows := _by_columns(matrix.transposed(), dual, len(modal.A)):
            yield rows.dual().reversed()
        yield modal

    return matrix.response.best(candidates())


def _by_columns(
    matrix: TransferMatrix, poles: dict[Place, Counter[complex]], order: int
) -> Realisation | None:
    """Each column over its least common denominator, if `order` states are enough."""
    common: dict[int, Counter[complex]] = {j: Counter() for _, j in poles}
    for (_, j), own in poles.items():
        common[j] |= own
    if sum(2 if z.imag else 1 for x in common.values() for z in x.elements()) > order:
        return None

    def forms(
        column: TransferMatrix, shared: Counter[complex]
    ) -> Iterator[Realisation]:
        numerators = [
            product([entry.numerator, *map(with_root, (shared - poles[x]).elements())])
            for x, entry in column.entries.items()
        ]
        yield newton_form(list(shared.elements()), numerators, matrix.origin)
        denominator = product(map(with_root, shared.elements()))
        yield from companions(denominator, numerators, matrix.origin)

    columns = {j: matrix.part([x for x in poles if x[1] == j]) for j in common}
    return matrix.summed(
        [x.best_column(forms(x, common[j])) for j, x in columns.items()]
    )
