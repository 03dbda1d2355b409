"""Seeded families, and a judge of them that uses NumPy and SciPy alone."""

from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import jaxpole as jp
from jaxpole.objectives import abscissa, hinf

# States, ports and sampling time. Few, since each kind is compiled.
SHAPES = [(3, 1, None), (4, 2, None), (3, 1, 0.3), (4, 2, 1e-3)]
FUNCTIONS = ["S", "KS", "Ti", "SG"]
POCKET = 0.01


@cache
def _equations(shape, variant):
    """Matrices in badly scaled states. Near (1, 1, ...), odd variants have a pocket."""
    (n, m, _), rng = SHAPES[shape], np.random.default_rng([shape, variant])
    A, B, C = (rng.standard_normal(x) for x in [(n, n), (n, m), (m, n)])
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.4, 1)) * np.eye(n)
    slopes = 0.5 * rng.standard_normal((4, n, n)) * (rng.random((4, n, n)) < 0.4)
    D, units = (
        0.2 * rng.standard_normal((m, m)) * (variant % 3 == 0),
        10 ** rng.uniform(-4, 4, n),
    )
    height = variant % 2 * rng.uniform(0.3, 1.5)

    def matrices(xp, a, b=1.0, c=1.0):
        bends = xp.sin(3 * a - 3), 1 / b - 1, xp.sqrt(c) * a - 1, xp.log(a * b)
        pocket = height / (1 + ((a - 1) ** 2 + (b - 1) ** 2 + (c - 1) ** 2) / POCKET**2)
        moved = (
            A
            + sum(x * X for x, X in zip(bends, slopes, strict=True))
            + pocket * np.eye(n)
        )
        return moved * units / units[:, None], a * B / units[:, None], C * units, D / b

    return matrices


@dataclass
class Case:
    shape: int
    variant: int
    ranges: dict
    K: np.ndarray

    @classmethod
    def drawn(cls, seed, shapes=range(len(SHAPES)), variants=6):  # noqa: B008
        rng = np.random.default_rng(seed)
        shape, variant = int(rng.choice(shapes)), int(rng.integers(variants))
        ends = 1 + rng.uniform(0.02, 0.4, (1 + variant % 3, 2)) * [-1, 1]
        K = 0.15 * rng.standard_normal((SHAPES[shape][1],) * 2)
        return cls(shape, variant, dict(zip("abc", map(tuple, ends), strict=False)), K)

    @property
    def dt(self):
        return SHAPES[self.shape][2]

    @property
    def family(self):
        def plant(**values):
            system = jp.System(*_equations(self.shape, self.variant)(jnp, **values))
            return system if self.dt is None else jp.discretize(system, self.dt)

        return jp.Family(plant, **self.ranges)

    @property
    def norm(self):
        return hinf(FUNCTIONS[self.shape])

    def _loops(self, points):
        """The poles, and the residues and the direct term of the norm's function."""
        equations = _equations(self.shape, self.variant)
        A, B, C, D = map(
            np.array, zip(*(equations(np, *x) for x in points), strict=True)
        )
        units = np.abs(C[0]).max(0)
        A, B, C = A * units[:, None] / units, B * units[:, None], C / units
        n, m = B.shape[1:]
        if self.dt is not None:
            held = expm(np.pad(np.dstack([A, B]), [(0, 0), (0, m), (0, 0)]) * self.dt)
            A, B = held[:, :n, :n], held[:, :n, n:]
        K, S = self.K, np.linalg.inv(np.eye(m) + D @ self.K)
        Si = np.linalg.inv(np.eye(m) + K @ D)
        into, out, direct = {
            "S": (-B @ K @ S, S @ C, S),
            "KS": (-B @ K @ S, K @ S @ C, K @ S),
            "Ti": (B @ Si, K @ S @ C, K @ D @ Si),
            "SG": (B @ Si, S @ C, S @ D),
        }[FUNCTIONS[self.shape]]
        poles, V = np.linalg.eig(A - B @ K @ S @ C)
        return poles + 0j, out @ V, np.linalg.solve(V, into), direct

    def abscissas(self, points):
        poles = self._loops(points)[0]
        return np.max(poles.real if self.dt is None else abs(poles), axis=1)

    def peaks(self, points):
        poles, out, into, direct = self._loops(points)
        rates = poles if self.dt is None else np.log(poles) / self.dt
        grid = np.tile(np.r_[0, np.geomspace(0.03, 100, 30), 1e9], (len(points), 1))
        omega, rows = np.hstack([grid, abs(rates.imag)]), np.arange(len(points))
        for width in (0.3, 0.05, 0.005, 0):
            s = 1j * omega
            s = (
                s
                if self.dt is None
                else np.exp(1j * np.minimum(omega * self.dt, np.pi))
            )
            G = (out[:, None] / (s[..., None] - poles[:, None])[:, :, None]) @ into[
                :, None
            ]
            gains = np.linalg.norm(G + direct[:, None], 2, axis=(2, 3))
            omega = omega[rows, gains.argmax(1), None] * (
                1 + width * np.linspace(-1, 1, 9)
            )
        return np.where(rates.real.max(1) < 0, gains.max(1), np.inf)

    def worst(self, measure, seed=0):
        """By dense sampling, with the pocket and corners, and a shrinking search."""
        rng, (low, high) = (
            np.random.default_rng(seed),
            np.array([*self.ranges.values()]).T,
        )
        k = len(low)
        corners = np.where(rng.random((16, k)) < 0.5, low, high)
        points = np.vstack([np.ones(k), corners, rng.uniform(low, high, (200, k))])
        for reach in 0.4 ** np.arange(1, 8):
            values = measure(points)
            best = points[values.argmax()]
            steps = reach * (high - low) * rng.uniform(-1, 1, (30, k))
            points = np.vstack([best, np.clip(best + steps, low, high)])
        return values.max()

    def trial(self, peak, **options):
        """What jaxpole says, and the worst that the judge finds."""
        found = jp.worst_case(
            self.norm if peak else abscissa, self.family, self.K, **options
        )
        return found, self.worst(self.peaks if peak else self.abscissas)


def middle_only(survey, *_):
    """In place of `Survey.search`, so that the proof has to find the worst on its own."""
    survey.measure((survey.low + survey.high) / 2)
