"""Poles that a system's response hides, though they never die away."""

import numpy as np

from ...model.arrays import is_traced
from ...model.plants.delays import DelaySystem, delay_system
from ...model.plants.system import System
from ...model.plants.variations import feedback
from ..minimal import minimal

# A cancelled integrator is moved left by this share of the loop's slowest other pace.
_LEAK = 1e-6
# A pole's error, as a share of the fastest.
_ROUNDING = 1e-12


def _as_rational(system: System | DelaySystem) -> System:
    """A Pade model has the delays' own response at rest, and so their cancellations."""
    return System(*system.model()) if isinstance(system, DelaySystem) else system


def _poles(system: System) -> np.ndarray:
    poles = np.linalg.eigvals(np.asarray(system.A, float)).astype(complex)
    rounding = _ROUNDING * np.abs(poles).max(initial=0)
    # Rounding splits a double pole at zero by far more, but leaves its sum.
    split = np.abs(poles) <= rounding / _ROUNDING**0.5
    at_zero = (
        split if abs(poles[split].sum()) <= rounding else np.abs(poles) <= rounding
    )
    return np.where(at_zero, 0, poles)


def _lasting_modes(system: System) -> np.ndarray:
    poles = _poles(system)
    decay = -np.real(poles) if system.dt is None else 1 - np.abs(poles)
    return poles[decay <= _ROUNDING * np.abs(poles).max(initial=0)]


def cancelled_modes(system: System | DelaySystem) -> np.ndarray:
    """Its lasting modes, if its response hides them all."""
    model = _as_rational(system)
    lasting = _lasting_modes(model)
    if len(lasting) and (least := minimal(model)).n_states:
        return lasting[:0] if len(_lasting_modes(least)) else lasting
    return lasting[:0]


def without_cancelled(plant: object, controller: System) -> DelaySystem | None:
    """A stand-in for a plant whose delayed terms cancel an integrator, if it is one.

    No system of states and delays has the response (1 - exp(-s)) / s without that pole.
    Shifting s by a hair keeps the cancellation, and lets the hidden pole die away.
    """
    if not isinstance(plant, DelaySystem) or is_traced(plant, controller):
        return None
    model = _as_rational(plant)
    if not (count := np.sum(_poles(model) == 0)):
        return None
    least = minimal(model)
    if not least.n_states or np.sum(_poles(least) == 0) >= count:
        return None
    # A pole at zero that the loop itself leaves must still make it unstable.
    paces = np.abs(_poles(feedback(least, controller)))
    if not paces.all():
        return None
    rate = _LEAK * min(paces.min(), 1 / np.max(np.asarray(plant.delays)))
    return delay_system(plant.matrices.shifted(float(rate)))
