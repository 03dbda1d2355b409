"""The modes that no gain of a structure moves."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from ..linalg.realisation import Realisation
from ..model.plants.system import SystemLike
from ..model.structures.compensators import AnyStructure
from ..model.structures.static import Affine
from .ranks.criteria import loop_strength
from .ranks.decisions import Margin
from .ranks.matrices import to_matrices, with_fixed_gain
from .ranks.scaling import scale
from .ranks.splits import Prover, every_copy
from .ranks.structure import as_indices, enclosing_links, stations_of
from .text import format_modes

# A zero this near a mode, for the mode's size, all but cancels it.
_WEAK = 1e-3


@dataclasses.dataclass(frozen=True)
class Split:
    """Why a mode is fixed: rank [[A - mode I, B_I], [C_J, D_JI]] < n.

    I is `inputs`, those of the `input_stations`, which cannot reach the mode. J is
    `outputs`, those of the other stations, which see neither the mode nor the inputs I
    at its frequency. In a `Pattern`, station k is input k with the outputs that feed it.
    """

    input_stations: tuple[int, ...]
    output_stations: tuple[int, ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FixedModes:
    """The fixed modes, sorted and with their multiplicity, each with its proof."""

    modes: Complex[np.ndarray, " k"]
    margins: Float[np.ndarray, " k"]
    """How far the balanced plant is, at most, from one with that mode exactly fixed."""
    splits: tuple[Split | None, ...]
    """None for a mode that stays only because an `Affine` ties entries together."""
    margin: Margin
    """Over all modes: `kept` is small when some other mode is nearly fixed."""

    def __repr__(self) -> str:
        return f"FixedModes(modes=[{format_modes(self.modes)}], {self.margin})"


def fixed_modes(
    plant: SystemLike, structure: AnyStructure | None, rtol: float | None = None
) -> FixedModes:
    """The modes that stay under every gain, static or dynamic, of a structure.

    `structure` is a `Decentralized`, a `Pattern`, whose fixed entries are applied
    first, an `Affine`, or `None`, which leaves the uncontrollable and the unobservable
    modes.

    After Misra (1987): the candidates are the modes that no one station both controls
    and observes (Algorithm 5.1), and a graph search finds the one split of the stations
    worth testing (Algorithm 5.2, corrected). A mode is fixed if the balanced plant is
    within `rtol` of passing Anderson and Clements' (1981) rank test for that split. The
    default is that of `controllability`; for data of d digits, try 10^(1 - d). By
    default the rank must also be lost entry by entry, so that the slow modes of a stiff
    plant do not pass for fixed.

    O(n^3) a candidate, plus a search cubic in the number of ports. Modes count as
    repeated only if they are equal to rounding error.
    """
    matrices, _, tolerance = to_matrices(plant, rtol)
    mask, offset = enclosing_links(matrices, structure)
    scaled, stations = (
        scale(with_fixed_gain(matrices, offset)),
        stations_of(structure, mask),
    )
    prover = Prover(scaled.plant, tolerance, entrywise=rtol is None)
    proofs = prover.proofs(mask)
    if isinstance(structure, Affine):
        basis = np.asarray(structure.basis) * scaled.outputs / scaled.inputs[:, None]
        lengths = np.linalg.norm(basis, axis=(1, 2), keepdims=True)
        proofs += prover.tied(basis / np.where(lengths, lengths, 1))
    proofs = every_copy(proofs)

    def split(live: np.ndarray) -> Split | None:
        if not live.size:
            return None
        reaches = np.array([live[list(inputs)].any() for inputs, _ in stations])
        first, second = as_indices(~reaches), as_indices(reaches)
        inputs = sorted({i for k in first for i in stations[k][0]})
        outputs = sorted({j for k in second for j in stations[k][1]})
        return Split(first, second, tuple(inputs), tuple(outputs))

    return FixedModes(
        modes=scaled.speed * np.array([proof.mode for proof in proofs], complex),
        margins=np.array([proof.margin for proof in proofs]),
        splits=tuple(split(proof.live) for proof in proofs),
        margin=prover.ranks.margin,
    )


def weak_modes(
    plant: Any, structure: Any, among: Callable[[np.ndarray], Any]
) -> dict[complex, float]:
    """The simple modes, of those that `among` marks, that gains move only a little.

    Each is on or above the real axis, and comes with its measure: every loop that the
    structure can close has a zero within that fraction of the mode's size.
    """
    matrices, dt, _ = to_matrices(plant, None)
    mask, offset = enclosing_links(matrices, structure)
    A, B, C, D = with_fixed_gain(matrices, offset)
    origin = float(dt is not None)
    scaled = scale(Realisation(A - origin * np.eye(len(A)), B, C, D))
    prover = Prover(scaled.plant, _WEAK, entrywise=False)
    modes, counts, drive, observed = prover.open
    found, values = {}, origin + scaled.speed * modes
    for k in np.flatnonzero(np.asarray(among(values)) & (counts == 1)).tolist():
        if loop_strength(mask, np.abs(drive[k]), np.abs(observed[k])) < _WEAK**0.5:
            size = abs(modes[k]) or np.abs(np.delete(modes, k)).min(initial=1)
            distance = _zero_distances(scaled.plant, modes[k], size)[mask.T].max()
            # A mode that no one loop moves may yet move through several.
            if distance < _WEAK and prover.proofs(mask, [k]):
                found[complex(values[k])] = float(distance)
    return found


def _zero_distances(
    plant: Realisation, mode: complex, size: float
) -> Float[np.ndarray, "p m"]:
    """The mode's residue over the rest of each transfer function, relative to `size`."""
    A, B, C, D = plant
    steps = _WEAK * size * 1j ** np.arange(4)[:, None, None]
    G = C @ np.linalg.solve((mode + steps) * np.eye(len(A)) - A, B[None]) + D
    residue, rest = np.abs(np.mean(G * steps, axis=0)), np.abs(np.mean(G, axis=0))
    return residue / np.maximum(rest * size, np.maximum(residue, np.finfo(float).tiny))
