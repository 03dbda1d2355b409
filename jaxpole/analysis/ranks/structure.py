"""A plant under a structure, as the analyses take it."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ...linalg.realisation import Realisation
from ...model.structures.static import (
    Affine,
    Decentralized,
    Pattern,
    Station,
    as_gain_map,
)
from .matrices import require_concrete


def free_links(
    plant: Realisation, structure: Any
) -> tuple[Bool[np.ndarray, "m p"], Float[np.ndarray, "m p"]]:
    """Which entries of the gain are free, and the gain with those at zero."""
    require_concrete("structure", structure)
    p, m = plant.D.shape
    gains = as_gain_map(structure, m, p)
    if structure is None:
        return np.ones((m, p), bool), np.zeros((m, p))
    if not isinstance(gains, Pattern):
        hint = (
            "; fixed_modes and assignability take an Affine"
            if isinstance(gains, Affine)
            else ""
        )
        raise TypeError(
            "structure must be a Pattern, Decentralized or None, because tied entries "
            f"have no split into stations, but it is {type(structure).__name__}{hint}"
        )
    mask = np.asarray(gains.mask, bool)
    return mask, np.where(mask, 0, np.asarray(gains.fixed, float))


def enclosing_links(
    plant: Realisation, structure: Any
) -> tuple[Bool[np.ndarray, "m p"], Float[np.ndarray, "m p"]]:
    """`free_links`, which also takes an `Affine`, as if its entries were not tied."""
    if not isinstance(structure, Affine):
        return free_links(plant, structure)
    require_concrete("structure", structure)
    as_gain_map(structure, *plant.D.T.shape)
    return np.abs(np.asarray(structure.basis)).max(axis=0) > 0, np.asarray(
        structure.offset, float
    )


def stations_of(structure: Any, mask: Bool[np.ndarray, "m p"]) -> tuple[Station, ...]:
    """A `Pattern` has a station for each input, and `None` is a single station."""
    if isinstance(structure, Decentralized):
        return structure.stations
    if structure is None:
        return ((tuple(range(len(mask))), tuple(range(mask.shape[1]))),)
    return tuple(((i,), as_indices(row)) for i, row in enumerate(mask))


def as_indices(chosen: Any) -> tuple[int, ...]:
    return tuple(np.flatnonzero(chosen).tolist())


def generic_values(rng: np.random.Generator, shape: Any) -> np.ndarray:
    """Random numbers of either sign, none of them small."""
    return rng.uniform(0.5, 1, shape) * rng.choice((-1, 1), shape)


def resized(rng: np.random.Generator, K: np.ndarray, size: float) -> np.ndarray:
    """K with a norm a little below `size`. A round one could be a special gain."""
    return K * (size * rng.uniform(0.7, 1) / (np.linalg.norm(K, 2) or 1))
