"""Transfer matrices that were computed from state space, and carry its rounding."""

from collections.abc import Iterator
from decimal import Decimal
from itertools import islice

import numpy as np

from ....linalg.realisation import Realisation
from .entries import ROUNDING, Entries, Entry, companions, response_of
from .matrices import SHARED, TransferMatrix, with_shared_modes
from .modes import find_modes
from .polynomials import Polynomial, exact, roots, term_sizes

# A term this small beside its neighbours is what the conversion left of a zero.
_DUST = Decimal("1e-12")


def looks_converted(entries: Entries, shape: tuple[int, int]) -> bool:
    """Whether each row, or the only column, has one denominator, up to rounding."""
    rows: dict[int, Polynomial] = {}
    for (i, _), (numerator, denominator) in entries.items():
        if numerator.any():
            first = rows.setdefault(i if shape[1] > 1 else 0, denominator)
            if len(first) != len(denominator):
                return False
            speed = abs(roots(first)).max(initial=0, keepdims=True)
            if term_sizes(first - denominator, speed) > _DUST * term_sizes(
                first, speed
            ):
                return False
    return bool(rows)


def reductions(matrix: TransferMatrix) -> Iterator[Realisation | None]:
    """Realisations that allow for the conversion's rounding, each of them checked."""
    clean = _without_dust(matrix)
    yield with_shared_modes(clean)
    yield _by_rotations(clean)


def _by_rotations(matrix: TransferMatrix) -> Realisation | None:
    """The controllable and observable part of the entries' companion forms.

    Where poles crowd, as sampled ones do, residues are ill-conditioned and this is not.
    But it takes a slow mode for none, so every mode must be seen to keep its poles.
    """
    entries, response, origin = matrix
    parts = [
        matrix.part([place]).best_column(
            islice(companions(x.denominator, [x.numerator], origin), 1)
        )
        for place, x in entries.items()
    ]
    modes = find_modes(entries, ROUNDING, SHARED, origin)
    if not (modes and (part := matrix.summed(parts))):
        return None
    for _ in range(2):
        part = part.project(_reached(part.A, part.B)).dual().reversed()
    poles = np.linalg.eigvals(part.A)
    gaps = abs((poles.real + 1j * abs(poles.imag))[:, None] - [x.pole for x in modes])
    kept = np.bincount(gaps.argmin(axis=1), minlength=len(modes))
    whole = np.all(kept >= [x.width * max(x.counts.values()) for x in modes])
    return part if whole and response.error(part, SHARED) < np.inf else None


def _reached(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the controllable subspace."""
    lengths = np.linalg.norm(B, axis=0)
    Q, new = A[:, :0], B[:, lengths > 0] / lengths[lengths > 0]
    while new.size:
        for _ in range(2):
            new = new - Q @ (Q.T @ new)
        U, sizes, _ = np.linalg.svd(new, full_matrices=False)
        U = U[:, sizes > SHARED]
        Q, new = np.hstack([Q, U]), A @ U / (np.linalg.norm(A) or 1)
    return Q


def _without_dust(matrix: TransferMatrix) -> TransferMatrix:
    """Without the dust that would pass for further copies of a mode.

    That is an entry of no size, or a pole or a zero all but at s = 0. Each entry that
    is left may be as uncertain as those around it.
    """
    entries, shape, origin = matrix.entries, matrix.response.shape, matrix.origin
    speeds = np.ones(1)
    if not origin:
        below = {
            place: _with_integrators(x.denominator) for place, x in entries.items()
        }
        found = abs(np.concatenate([roots(x) for x in below.values()]))
        speeds = np.unique(found[found > 0]) if found.any() else speeds
        entries = {
            place: Entry(_swept(x.numerator, speeds[0], len(x.numerator)), below[place])
            for place, x in entries.items()
        }
    sizes = np.full((len(speeds), *shape), Decimal(0))
    for (i, j), (numerator, denominator) in entries.items():
        sizes[:, i, j] = term_sizes(numerator, speeds) / term_sizes(denominator, speeds)
    dust = np.all(sizes <= _DUST * _around(sizes), axis=0)
    clean: Entries = {place: x for place, x in entries.items() if not dust[place]}
    response = response_of(clean, shape, origin)
    return TransferMatrix(
        clean, response._replace(noise=8 * _around(response.noise)), origin
    )


def _around(sizes: np.ndarray) -> np.ndarray:
    return np.minimum(sizes.max(1, keepdims=True), sizes.max(2, keepdims=True))


def _with_integrators(denominator: Polynomial) -> Polynomial:
    speeds = np.sort(abs(roots(denominator)))
    for speed in speeds[speeds > 0]:
        denominator = _swept(denominator, speed, np.sum(speeds < speed / 2) + 1)
    return denominator


def _swept(polynomial: Polynomial, speed: float, reach: int) -> Polynomial:
    """Without the lowest terms that, at |s| = speed, are dust beside the next."""
    terms = [abs(x) * Decimal(speed) ** k for k, x in enumerate(polynomial[::-1])]
    for count in range(reach - 1, 0, -1):
        if max(terms[:count]) <= _DUST * terms[count]:
            return np.concatenate([polynomial[:-count], exact([0] * count)])
    return polynomial
