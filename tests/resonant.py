"""Plants with light resonances, their sweeps, and a judge in NumPy on the true model."""

from typing import NamedTuple

import numpy as np

import jaxpole as jp


class Resonant(NamedTuple):
    num: np.ndarray
    den: np.ndarray
    modes: list
    """The frequency and the damping of each."""

    def at(self, omega):
        return np.polyval(self.num, 1j * omega) / np.polyval(self.den, 1j * omega)

    def measured(self, points, noise=0.0, rng=None):
        omega = np.geomspace(1, 1e4, points)
        errors = rng.normal(size=(points, 2)) @ [1, 1j] if noise else 0
        return jp.Measured(omega, self.at(omega) * (1 + noise * errors))

    def is_resolved(self, omega):
        """Whether each resonance has a point within its half-power band, wherever it is."""
        step = np.log(omega[1] / omega[0])
        return bool(all(2 * damping >= step for _, damping in self.modes))

    def under_pi(self, kp, ki):
        """Whether the loop is stable, and its peak of S."""
        own = np.append(self.den, 0)
        closed = np.polyadd(own, np.polymul(self.num, [kp, ki]))
        poles = np.roots(closed)
        near = [abs(x.imag) + x.real * np.linspace(-5, 5, 201) for x in poles]
        s = 1j * np.concatenate([np.geomspace(1e-2, 1e5, 5000), *near])
        S = np.polyval(own, s) / np.polyval(closed, s)
        return bool(np.all(poles.real < 0)), np.abs(S).max()


def pair(omega, damping):
    return np.array([1 / omega**2, 2 * damping / omega, 1])


def drawn(rng):
    """An integrator or a lag, a fast lag, and up to three modes. Half have zeros."""
    slow = [1, 0] if rng.random() < 0.7 else [1, rng.uniform(5, 30)]
    num = np.array([10 ** rng.uniform(0, 3)])
    den, modes = np.polymul(slow, [10 ** -rng.uniform(2.7, 3.5), 1]), []
    for _ in range(rng.choice([1, 1, 2, 3])):
        mode = 10 ** rng.uniform(2, 3.6), 0.001 * 50 ** rng.random()
        den = np.polymul(den, pair(*mode))
        modes.append(mode)
        if rng.random() < 0.5:
            ratio = rng.uniform(0.6, 0.95) ** rng.choice([1, 1, -1])
            num = np.polymul(num, pair(ratio * mode[0], mode[1]))
    return Resonant(num, den, modes)
