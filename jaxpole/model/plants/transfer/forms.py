"""The state-space forms of which realisations are built."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ....linalg.basics import namespace
from ....linalg.realisation import Realisation
from .polynomials import Polynomial, divide, exact, log2, shifted, with_root


def evened(system: Realisation) -> Realisation:
    """With B and C of one size."""
    b, c = (np.frexp(abs(x).max(initial=0))[1] for x in (system.B, system.C))
    shift = (c - b) // 2
    return system._replace(B=np.ldexp(system.B, shift), C=np.ldexp(system.C, -shift))


def static(D: Float[np.ndarray, "p m"]) -> Realisation:
    return Realisation(np.zeros((0, 0)), D[:0], D[:, :0], D)


def parallel(parts: Sequence[Realisation]) -> Realisation:
    xp, (As, Bs, Cs, Ds) = namespace(parts), zip(*parts, strict=True)
    ends = np.cumsum([len(A) for A in As])
    rows = [
        xp.pad(A, ((0, 0), (end - len(A), ends[-1] - end)))
        for A, end in zip(As, ends, strict=True)
    ]
    return Realisation(xp.vstack(rows), xp.vstack(Bs), xp.hstack(Cs), sum(Ds))


def series(first: Realisation, second: Realisation) -> Realisation:
    """The second's states come first, so that A is block upper triangular."""
    xp = namespace(first, second)
    zero = np.zeros((len(first.A), len(second.A)), first.A.dtype)
    return Realisation(
        xp.block([[second.A, second.B @ first.C], [zero, first.A]]),
        xp.vstack([second.B @ first.D, first.B]),
        xp.hstack([second.C, second.D @ first.C]),
        second.D @ first.D,
    )


class Factor(NamedTuple):
    """A monic factor of a denominator, to be realised in powers of s - center.

    `rates` are the couplings from each of its states to the next, slowest first.
    """

    polynomial: Polynomial
    center: float
    rates: Float[np.ndarray, " degree"]


def rates_of(distances: Float[np.ndarray, " n"], slowest: float) -> np.ndarray:
    """Powers of 2 near the poles' own speeds, which balance a chain of states."""
    return np.exp2(np.round(np.log2(np.maximum(np.sort(distances), slowest))))


def slowest_of(roots: Complex[np.ndarray, " n"], origin: float) -> float:
    """The speed that integrators borrow, since they have none."""
    speeds = abs(roots - origin)
    return float(min(speeds[speeds > 0], default=1.0))


def pole_factor(pole: complex, origin: float, slowest: float) -> Factor:
    speeds = np.full(2 if pole.imag else 1, abs(pole - origin))
    return Factor(with_root(pole), pole.real, rates_of(speeds, slowest))


def chain(factors: Sequence[Factor], numerators: Sequence[Polynomial]) -> Realisation:
    """One input, and an output for each numerator over the product of the factors.

    The input runs through the factors from the last to the first, each a companion
    block. One factor gives the controller form, and a factor for each pole gives
    Newton's form, with the poles on the diagonal. Both keep the relative degree, and
    each entry is rounded once.
    """
    n = sum(len(factor.rates) for factor in factors)
    A, C = np.zeros((n, n)), np.full((len(numerators), n), Decimal(0))
    rates = [rate for factor in factors for rate in factor.rates]
    # A state is its basis polynomial over the denominator, times its weight.
    weights = np.cumprod(exact([1, *rates[::-1]]))[:0:-1]
    start, fed = 0, None
    for polynomial, center, own in factors:
        block = np.arange(start, start + len(own))
        # Within a block the highest power comes first, as in a companion matrix.
        weight, links = weights[block][::-1], own[::-1]
        row = -shifted(polynomial, center)[1:] * weight[0] / weight
        row[0] += Decimal(center)
        A[block, block], A[block[1:], block[:-1]], A[start, block] = (
            center,
            links[1:],
            row,
        )
        if fed is not None:
            A[fed, block[-1]] = rates[start - 1]
        pairs = [divide(numerator, polynomial) for numerator in numerators]
        C[:, block] = [shifted(rest, center) / weight for _, rest in pairs]
        numerators, start, fed = [whole for whole, _ in pairs], start + len(own), start
    D = np.array([[float(sum(x))] for x in numerators])
    if fed is None:
        return static(D)
    size = abs(C).max()
    share = Decimal(2) ** round((log2(size) - np.log2(rates[-1])) / 2 if size else 0)
    B = np.eye(n, 1, -fed) * float(Decimal(rates[-1]) * share)
    return Realisation(A, B, (C / share).astype(float), D)
