"""Bring a plant to NumPy, where every rank decision is made in float64."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ...linalg.realisation import Realisation
from ...model.arrays import as_tolerance, is_traced
from ...model.plants.system import System, as_plant, as_system
from .criteria import default_rtol


def with_fixed_gain(plant: Realisation, K: Float[np.ndarray, "m p"]) -> Realisation:
    try:
        return plant.closed(K)
    except np.linalg.LinAlgError:
        raise ValueError(
            "the structure's fixed gain K makes I + K D singular, "
            "so the loop has no solution"
        ) from None


def as_subject(plant: Any) -> System:
    """`as_plant`, which also lets through a static gain, such as `minimal` may return."""
    system = as_system(plant)
    return as_plant(system) if system.n_states else system


def require_concrete(name: str, value: Any) -> None:
    if is_traced(value):
        raise TypeError(
            f"{name} must be concrete, because this analysis decides ranks: "
            "call it outside jit, vmap and grad"
        )


def to_matrices(plant: Any, rtol: Any) -> tuple[Realisation, float | None, float]:
    """A plant's matrices and time step, and the tolerance for its rank decisions."""
    plant = as_subject(plant)
    require_concrete("plant", plant)
    require_concrete("rtol", rtol)
    parts = [np.asarray(M) for M in plant.matrices]
    for name, M in zip("ABCD", parts, strict=True):
        if not np.isfinite(M).all():  # A System that left a jit was never checked.
            raise ValueError(f"{name} must be finite, but it holds NaN or infinity")
    if rtol is None:
        rtol = max(default_rtol(M.dtype) for M in parts)
    rtol = float(as_tolerance("rtol", rtol))
    dt = None if plant.dt is None else float(plant.dt)
    return Realisation(*(M.astype(float) for M in parts)), dt, rtol
