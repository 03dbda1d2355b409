"""A plant as a digital controller sees it through its hold, and a controller sampled."""

from typing import Any

import numpy as np

from ..model.plants.discretization import discretize
from ..model.plants.measured import Measured
from ..model.plants.system import System, at_dt

_ALIASES = 100


def tustin(law: System, dt: float) -> System:
    if law.dt is None and law.n_states:
        return discretize(law, dt, "tustin")
    return at_dt(law, dt)


def held(plant: Any, dt: float) -> Any:
    if plant.dt is not None:
        return at_dt(plant, dt)
    if isinstance(plant, Measured):
        return _held_points(plant, dt)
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
