"""Physical plants known by their poles and residues, and loops judged from those alone."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import companion

import jaxpole as jp

FORMS = ("controller", "observer", "modal", "units")


class Plant(NamedTuple):
    """gain (s - z1) ... / ((s - p1) ...), with distinct poles; held for any dt."""

    zeros: np.ndarray
    poles: np.ndarray
    gain: float
    dt: float | None = None

    def in_units(self, rate, size):
        """The plant that is `rate` times faster, and has `size` times the gain."""
        gain = size * self.gain * rate ** (len(self.poles) - len(self.zeros))
        return Plant(
            rate * self.zeros, rate * self.poles, gain, self.dt and self.dt / rate
        )

    def fractions(self):
        """Poles and residues in s or, if sampled, in (z - 1) / dt."""
        p = self.poles.astype(np.clongdouble)
        gaps = p[:, None] - p + np.eye(len(p))
        residues = self.gain * np.prod(p[:, None] - self.zeros, 1) / np.prod(gaps, 1)
        if self.dt is None:
            return p, residues
        moved = np.expm1(p * self.dt) / self.dt
        return moved, residues * np.where(p == 0, 1, moved / np.where(p == 0, 1, p))

    def realised(self, form, rng):
        """As people have it: in a companion form, by modes, or in arbitrary units."""
        n, num = len(self.poles), self.gain * np.atleast_1d(np.poly(self.zeros).real)
        A, B = companion(np.poly(self.poles).real), np.eye(n, 1)
        C = np.pad(num, (n - len(num), 0))[None]
        if form == "observer":
            A, B, C = A.T, C.T, B.T
        elif form == "modal":
            p, r = (x.astype(complex) for x in self._replace(dt=None).fractions())
            A = np.diag(p.real) + (p.imag != 0) * (p.conj()[:, None] == p) * p.imag
            C = (p.imag >= 0) * np.where(p.imag, 2.0, 1.0)
            B = np.where(p.imag < 0, -r.imag, r.real)
        elif form == "units":
            t = 10 ** rng.uniform(-6, 6, n)
            A, B, C = A * t / t[:, None], B / t[:, None], C * t
        system = jp.System(A, B, C)
        return system if self.dt is None else jp.discretize(system, self.dt)


def physical(rng):
    """Four states: lags, a servo, a drive with a shaft, a boiler's swell, or a runaway."""
    lags = -np.cumprod(10 ** rng.uniform(0.1, 0.9, 4))
    lags /= -lags[0]
    swing = 10 ** rng.uniform(0.3, 1.3) * (1j - 10 ** rng.uniform(-2.5, -1))
    shaft = np.array([swing, swing.conjugate()])
    zeros, poles = [
        ([], lags),
        ([], [0, *lags[:3]]),
        (shaft * rng.uniform(0.4, 0.8), [*lags[:2], *shaft]),
        ([rng.uniform(0.5, 5)], lags),
        ([], [rng.uniform(0.01, 0.1), *lags[1:]]),
    ][rng.integers(5)]
    zeros, poles = np.array(zeros, complex), np.array(poles, complex)
    return Plant(zeros, poles, np.prod(abs(poles[poles != 0])) / np.prod(-zeros).real)


def pi_loop(plant, kp, ki):
    """Whether the loop under kp + ki / s is stable, and the peaks of S, KS and SG."""
    p, r = plant.fractions()
    unit, dt = float(np.abs(p).max()), plant.dt
    num = sum(
        r[k] / unit * np.poly(np.delete(p, k).astype(complex) / unit)
        for k in range(len(p))
    )
    den = np.poly(np.append(p, 0).astype(complex) / unit)
    roots = unit * np.roots(
        np.polyadd(den, np.polymul(num.astype(complex), [kp, ki / unit])).real
    )
    stable = np.all(roots.real + (dt or 0) / 2 * abs(roots) ** 2 < 0)

    def gains(omega):
        s = 1j * omega.astype(np.longdouble)
        s = s if dt is None else np.expm1(s * dt) / dt
        G, K = np.sum(r / (s[:, None] - p), axis=1), kp + ki / s
        return np.abs(np.stack([1 + 0 * G, K, G]) / (1 + G * K)).astype(float)

    top = 1e6 * unit if dt is None else np.pi / dt
    near = np.abs(roots.imag[:, None] + roots.real[:, None] * np.linspace(-3, 3, 24))
    omega = np.union1d(np.geomspace(abs(roots).min() / 1e5, top, 1500), near)
    omega = omega[(omega > 0) & (omega <= top)]
    return stable, [highest(lambda x, k=k: gains(x)[k], omega) for k in range(3)]


def highest(gain, omega):
    """The greatest of a function, by closing in on each of its three highest peaks."""
    found = gain(omega)
    padded, best = np.pad(found, 1), found.max()
    (peaks,) = np.nonzero((found >= padded[:-2]) & (found >= padded[2:]))
    for k in peaks[np.argsort(-found[peaks])[:3]]:
        grid = omega
        for _ in range(5):
            grid = np.linspace(grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)], 21)
            k = np.argmax(values := gain(grid))
        best = max(best, values[k])
    return best
