"""The groups of stations that can be designed apart."""

import numpy as np
from jaxtyping import Bool

from ..linalg.realisation import Realisation
from ..model.plants.system import SystemLike
from ..model.structures.compensators import AnyStructure
from .ranks.graphs import components, paths
from .ranks.matrices import to_matrices, with_fixed_gain
from .ranks.scaling import scale
from .ranks.structure import free_links, stations_of


def station_groups(
    plant: SystemLike, structure: AnyStructure | None, rtol: float | None = None
) -> tuple[tuple[int, ...], ...]:
    """Partition the stations so that no group's inputs reach another group's outputs.

    This is the partition of Misra (1987), Algorithm 5.6.1. It is read from the transfer
    function and not from the modes, so that identical, separate subsystems stay apart.
    An entry is zero if, at a few points spread over the plant's speeds, relative changes
    of `rtol` in the matrices' entries could cancel it. O(n^3). Stations are numbered as
    in `fixed_modes`.
    """
    matrices, _, rtol = to_matrices(plant, rtol)
    mask, offset = free_links(matrices, structure)
    stations = stations_of(structure, mask)
    drives, reads = (np.zeros((len(stations), size), bool) for size in mask.shape)
    for k, (inputs, outputs) in enumerate(stations):
        drives[k, list(inputs)], reads[k, list(outputs)] = bool(outputs), True
    acts = (
        reads
        @ _nonzero_entries(scale(with_fixed_gain(matrices, offset)).plant, rtol)
        @ drives.T
    )
    return tuple(tuple(group.tolist()) for group in components(acts | acts.T))


def _nonzero_entries(plant: Realisation, rtol: float) -> Bool[np.ndarray, "p m"]:
    A, B, C, D = plant
    nonzero = np.zeros(D.shape, bool)
    for s in np.geomspace(2, 2e-6, 7) * np.exp(1j):
        M = s * np.eye(len(A)) - A
        if len(A) and np.linalg.cond(M, 1) > 1e12:
            continue
        X, Y = np.linalg.solve(M, B), np.linalg.solve(M.T, C.T).T
        nonzero |= np.abs(C @ X) > rtol * (np.abs(Y) @ np.abs(M) @ np.abs(X))
    # Pivoting can leave rounding error where no path of nonzero entries leads.
    return (D != 0) | nonzero & ((C != 0) @ paths(A != 0) @ (B != 0))
