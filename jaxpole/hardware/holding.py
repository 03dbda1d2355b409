"""A plant of any kind, as a digital controller sees it through its hold."""

from typing import Any

import numpy as np

from ..linalg.delays.realisation import JUDGED
from ..model.arrays import is_traced
from ..model.plants.delays import DelaySystem
from ..model.plants.discretization import discretize
from ..model.plants.measured import Measured
from ..model.plants.sampled_delays import terms_of
from ..model.plants.system import System, at_dt

# A longer dead time would take too many states, and its model serves as well.
_MOST_SAMPLES = 60
_ALIASES = 100


def held(plant: Any, dt: float) -> Any:
    if plant.dt is not None:
        return at_dt(plant, dt)
    if isinstance(plant, Measured):
        return _held_points(plant, dt)
    if isinstance(plant, DelaySystem) and (
        is_traced(plant)
        or np.max(np.asarray(plant.delays)) > _MOST_SAMPLES * dt
        or terms_of(plant.matrices) is None
    ):
        plant = System(*plant.model(JUDGED))
    return discretize(plant, dt)


def _held_points(plant: Measured, dt: float) -> Measured:
    """The sum over each frequency's aliases, as far as the points reach."""
    known, G = np.asarray(plant.omega, float), np.asarray(plant.response, complex)
    omega = known[known * dt < np.pi]
    every = omega[:, None] + 2 * np.pi / dt * np.arange(-_ALIASES, _ALIASES + 1)
    hold = np.exp(-0.5j * every * dt) * np.sinc(every * dt / 2 / np.pi)

    def summed(entry: np.ndarray) -> np.ndarray:
        gain = np.interp(np.abs(every), known, np.abs(entry), right=0)
        phase = np.interp(np.abs(every), known, np.unwrap(np.angle(entry)))
        return np.sum(hold * gain * np.exp(1j * np.sign(every) * phase), axis=1)

    counts: Any = {"unstable": plant.unstable, "integrators": plant.integrators}
    return Measured(omega, np.apply_along_axis(summed, 0, G), dt=dt, **counts)
