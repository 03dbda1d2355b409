"""Judge a loop with dead time with NumPy and SciPy alone, and some published problems."""

from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from scipy.linalg import eigvals
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

import jaxpole as jp
from jaxpole.objectives import hinf, iae

from . import judge


def response(system, s):
    A, B, C, D = (np.asarray(getattr(system, x), float) for x in "ABCD")
    return D + C @ np.linalg.solve(s[:, None, None] * np.eye(len(A)) - A, B[None] + 0j)


def roots(matrices, delays, nodes=60):
    """Of dx/dt = sum of A[k] x(t - delays[k]), by Chebyshev collocation, rightmost first.

    The method is that of Breda, Maset and Vermiglio (2005).
    """
    n, k = len(matrices[0]), np.arange(nodes + 1)
    t = (np.cos(np.pi * k / nodes) - 1) * max(delays) / 2
    weights = (-1.0) ** k * np.where(k % nodes, 1, 0.5)
    slopes = weights / weights[:, None] / (t[:, None] - t + np.eye(nodes + 1))
    generator = np.kron(slopes - np.diag(slopes.sum(axis=1)), np.eye(n))
    generator[:n] = 0
    for A, delay in zip(matrices, delays, strict=True):
        shares = weights / (-delay - t + 1e-300)
        generator[:n] += np.kron(shares / shares.sum(), A)
    found = eigvals(generator)
    found = found[np.abs(found) * max(delays) < nodes]  # The nodes resolve no others.
    return found[np.argsort(-found.real)]


class SingleLoop:
    """num(s) exp(-delay s) / den(s) under a controller."""

    def __init__(self, num, den, delay, controller):
        # In rational numbers, since a fast filter's terms cancel to many digits.
        exact = np.vectorize(Fraction, [object])
        A, B, C, D = (exact(np.asarray(getattr(controller, x), float)) for x in "ABCD")
        own, closed = judge.exact_polynomial(A), judge.exact_polynomial(A - B @ C)
        self.plant, self.delay, self.controller = (num, den), delay, controller
        self.now = np.polymul(den, own.astype(float))
        self.late = np.polymul(num, (closed + (D.item() - 1) * own).astype(float))

    def grid(self, shift=0.0):
        """Dense in the delay's phase while the gain is near 1, else logarithmic."""
        poles = np.concatenate(
            [np.roots(self.now), np.roots(np.polyadd(self.now, self.late))]
        )
        sizes = np.append(np.abs(poles[np.abs(poles) > 0]), 1 / self.delay)
        omega = np.geomspace(sizes.min() / 1e5, sizes.max() * 1e4, 20_000)
        strong = omega[self.gain(shift + 1j * omega) > 0.9].max(initial=0)
        even = np.arange(0.02, min(max(1.1 * strong * self.delay, 400), 2e4), 0.02)
        return np.union1d(omega, even / self.delay)

    def gain(self, s):
        ratio = np.polyval(self.late, s) / np.polyval(self.now, s)
        return np.abs(ratio) * np.exp(-s.real * self.delay)

    def roots_right_of(self, shift):
        """By the argument principle, with the steps that turn far divided again."""
        omega = np.append(0, self.grid(shift))
        if self.gain(shift + 1j * omega[-1]) >= 1:
            return np.inf
        for _ in range(40):
            s = shift + 1j * omega
            late = np.polyval(self.late, s) * np.exp(-s * self.delay)
            f = np.polyval(self.now, s) + late
            steps = np.angle(f[1:] / f[:-1])
            wide = (np.abs(steps) > 1) & (self.gain(s[1:]) > 0.5)
            if not wide.any():
                break
            omega = np.union1d(omega, (omega[1:] + omega[:-1])[wide] / 2)
        # Where the gain is below 1, the delayed term cannot add a turn.
        turn = steps.sum() - np.angle(f[-1] / (f - late)[-1])
        return round((len(np.trim_zeros(self.now, "f")) - 1) / 2 - turn / np.pi)

    def functions(self, omega):
        s = 1j * np.atleast_1d(omega)
        G = np.polyval(self.plant[0], s) / np.polyval(self.plant[1], s)
        G, K = G * np.exp(-s * self.delay), response(self.controller, s)[:, 0, 0]
        S = 1 / (1 + G * K)
        return {"S": S, "T": G * K * S, "KS": K * S, "SG": S * G, "L": G * K}

    def peak(self, name):
        omega = self.grid()
        k = np.clip(np.abs(self.functions(omega)[name]).argmax(), 1, len(omega) - 2)
        return -minimize_scalar(
            lambda x: -np.abs(self.functions(x)[name][0]),
            bounds=omega[[k - 1, k + 1]],
            options={"xatol": 1e-10 * omega[k]},
        ).fun

    def errors(self, duration, load=False, per_delay=400):
        """Times, and r - y after a step of r or minus y after a load, by small steps."""
        h, degree = self.delay / per_delay, len(self.now) - 1
        # Tustin's rule, a power of s at a time.
        powers = [
            (2 / h) ** (degree - k) * np.poly([1] * (degree - k) + [-1] * k)
            for k in range(degree + 1)
        ]
        driven = np.polymul(self.plant[0], np.polydiv(self.now, self.plant[1])[0])
        now, late, driven = (
            np.polyadd(0 * self.now, x) @ powers for x in (self.now, self.late, driven)
        )
        late, driven = (np.append(np.zeros(per_delay), x) for x in (late, driven))
        den = np.pad(now, (0, per_delay)) + late
        t = h * (np.arange(round(duration / h)) + 0.5)
        return t, lfilter(-driven if load else now, den, np.ones(len(t)))


# Astrom, Panagopoulos and Hagglund (1998): num, den, delay, the limit on S, and ki.
PI_DESIGNS = [
    ([1], [1, 3, 3, 1], 15, 1.4, 0.0266241),
    ([1], [1, 3, 3, 1], 15, 1.6, 0.035461),
    ([1], [1, 3, 3, 1], 15, 1.8, 0.0424888),
    ([1], [1, 3, 3, 1], 15, 2.0, 0.0482049),
    ([1], [1], 1, 1.4, 0.472411),
    ([1], [1], 1, 2.0, 0.853879),
    ([1], [1, 0], 1, 1.4, 0.0418338),
    ([1], [1, 0], 1, 2.0, 0.130657),
]
# The same paper's exp(-sqrt(s)): the limit on S, and ki.
DIFFUSION_DESIGNS = [(1.4, 11.5386), (2.0, 26.9507)]
# Grimholt and Skogestad (2018), for exp(-s) / den: the two weights, and the least cost.
IAE_DESIGNS = [
    ([1], 1.607, 1.607, 0.995644),
    ([1, 1], 2.083, 2.036, 0.999725),
    ([8, 1], 2.169, 1.134, 1.22716),
    ([1, 0], 2.169, 15.09, 1.50744),
]


def least_iae(den, at_output, at_input):
    return jp.place_region(
        jp.delayed(jp.tf([1], den), 1),
        structure=jp.PID(terms="PI"),
        objective=0.5 / at_output * iae() + 0.5 / at_input * iae(load=True),
        limits=[hinf("S") <= 1.59],
    )


# Wood and Berry's column, as Boyd, Hast and Astrom (2016) tune it.
GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
LAGS = np.array([[16.7, 21], [10.9, 14.2]])
DELAYS = np.array([[1.0, 3], [7, 3]])
FILTER, PEAKS = 0.3, {"S": 1.4, "T": 1.4, "KS": 0.7381}
ALL_LOOPS, TWO_LOOPS = [(0, 0), (0, 1), (1, 0), (1, 1)], [(0, 0), (1, 1)]


def wood_berry():
    B, C = np.tile(np.eye(2), (2, 1)), np.repeat(np.eye(2), 2, axis=1)
    column = jp.System(np.diag(-1 / LAGS.ravel()), B, C * (GAINS / LAGS).ravel())
    return jp.delayed(column, DELAYS)


def slowness(loop):
    """The norm of the inverse of G(0) Ki."""
    ki = loop.params["ki"]
    Ki = ki.reshape(2, 2) if len(ki) == 4 else jnp.diag(ki)
    return 1 / jnp.linalg.svd(GAINS @ Ki, compute_uv=False)[-1]


def tune_column(loops):
    return jp.place_region(
        wood_berry(),
        structure=jp.PID(loops, filter_time=FILTER),
        objective=slowness,
        limits=[hinf(name) <= bound for name, bound in PEAKS.items()],
    )


def column_response(s):
    return GAINS * np.exp(-DELAYS * s[:, None, None]) / (LAGS * s[:, None, None] + 1)


def column_gains(G, K):
    """Of S, T and KS, at each frequency."""
    S = np.linalg.inv(np.eye(2) + G @ K)
    return np.linalg.norm([S, np.eye(2) - S, K @ S], 2, axis=(2, 3))


def column_figures(controller):
    """The peaks of S, T and KS, and the number of unstable roots."""
    s = 1j * np.append(np.geomspace(1e-6, 1, 20_000), np.arange(1.002, 300, 0.002))
    G, K = column_response(s), response(controller, s)
    turn = np.diff(np.unwrap(np.angle(np.linalg.det(np.eye(2) + G @ K)))).sum()
    return column_gains(G, K).max(axis=1), round(1 - turn / np.pi)


# Michiels, Engelborghs, Vansevenant and Roose (2002), with a delay of 5 at the input.
SLOW_A = np.array([[-0.08, -0.03, 0.2], [0.2, -0.04, -0.005], [-0.06, 0.2, -0.07]])
SLOW_B = np.array([[-0.1], [-0.2], [0.1]])


def state_delay_problems():
    """Of Gumussoy and Michiels (2011): from (w, u) to (z, x), and the least norm."""
    first = jp.DelaySystem(
        [-1, -0.5, 0],
        [[[1, 0]], [[0, 0]], [[0, 1]]],
        [[1], [1]],
        [np.zeros((2, 2)), np.zeros((2, 2)), [[0, 1], [0, 0]]],
        delays=[0, 1, 0.2],
    )
    second = jp.DelaySystem(
        [[[2, 1], [0, -1]], [[-1, 0], [-1, 1]]],
        [[-0.5, 3], [1, 1]],
        [[1, -0.5], [0, 0], [1, 0], [0, 1]],
        [[0, 0], [0, 1], [0, 0], [0, 0]],
        delays=[0, 0.1],
    )
    return (jp.partition(first, 1, 1), 0.213679), (jp.partition(second, 2, 1), 0.400493)
