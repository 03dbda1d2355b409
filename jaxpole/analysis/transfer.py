"""The transfer function matrix, entry by entry."""

import dataclasses
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ..linalg.realisation import Realisation
from ..model.plants.system import SystemLike
from .minimal import connected_part, minimal_part
from .ranks.decisions import Margin, Ranks
from .ranks.matrices import to_matrices
from .ranks.scaling import scale

Polynomial: TypeAlias = Float[np.ndarray, " terms"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class TransferFunction:
    """`num[i][j] / den[i][j]` leads from input j to output i.

    Powers descend, each denominator is monic, and a zero entry is [0] / [1].
    """

    num: list[list[Polynomial]]
    den: list[list[Polynomial]]
    dt: float | None
    margin: Margin

    def __repr__(self) -> str:
        degrees = [
            [(len(num) - 1, len(den) - 1) for num, den in zip(*rows, strict=True)]
            for rows in zip(self.num, self.den, strict=True)
        ]
        return f"TransferFunction(degrees={degrees}, dt={self.dt}, {self.margin})"


def transfer_function(plant: SystemLike, rtol: float | None = None) -> TransferFunction:
    """The numerator and denominator of each entry, with no common factor.

    Misra (1987), Algorithm 6.1: each entry is balanced, reduced to a minimal Hessenberg
    form, and expanded by a determinant recurrence, so an entry costs a `minimal`.
    `rtol` is as in `controllability`, and also removes leading coefficients that are
    rounding error. Coefficients fix their roots badly beyond about ten states: use
    `zeros` and `frequency_response` for those.
    """
    matrices, dt, rtol = to_matrices(plant, rtol)
    ranks, (p, m) = Ranks(rtol), matrices.D.shape
    entries = [
        [_entry(matrices.select([j], [i]), ranks) for j in range(m)] for i in range(p)
    ]
    num, den = ([[entry[k] for entry in row] for row in entries] for k in (0, 1))
    return TransferFunction(num, den, dt, ranks.margin)


def _entry(plant: Realisation, ranks: Ranks) -> tuple[Polynomial, Polynomial]:
    scaled = scale(connected_part(plant))
    H, b, c, d = minimal_part(scaled, ranks)
    n = len(H)
    if not n:
        return plant.D[0], np.ones(1)
    # In this form the first nonzero of (d, c) sets the relative degree.
    weights = np.append(d, c)
    lead = next((k for k in range(n) if ranks.nonzero(weights[k])), n)
    weights[:lead] = 0
    weights[1:] *= b[0, 0] * np.cumprod(np.append(1, H.diagonal(-1)))
    minors = _trailing_minors(H)
    gain = scaled.outputs[0] / scaled.inputs[0]
    with np.errstate(over="ignore", invalid="ignore"):
        powers = scaled.speed ** np.arange(n + 1)
        num, den = (gain * (weights @ minors) * powers)[lead:], minors[0] * powers
    if not (
        np.isfinite(num).all() and np.isfinite(den).all() and powers[-1] and num[0]
    ):
        raise ValueError(
            f"the coefficients of an entry of order {n} leave the range of float64; "
            "use zeros and frequency_response, which need no polynomial"
        )
    return num, den


def _trailing_minors(H: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n+1 n+1"]:
    """Row k holds det(s I - H[k:, k:]) for a Hessenberg H, with no division."""
    n = len(H)
    minors = np.zeros((n + 1, n + 1))
    minors[n, n] = 1
    for k in reversed(range(n)):
        chain = np.cumprod(np.append(1, H.diagonal(-1)[k:]))
        minors[k] = np.roll(minors[k + 1], -1) - (H[k, k:] * chain) @ minors[k + 1 :]
    return minors
