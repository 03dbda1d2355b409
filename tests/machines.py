"""Plants of real tuning jobs, and their responses in NumPy."""

import itertools

import numpy as np
from scipy.signal import tf2ss

import jaxpole as jp
from tests import judge, physical

COLUMN_GAIN = np.array([[87.8, -86.4], [108.2, -109.6]])
DRIVE_DT = 1.25e-4
DRIVE_START = dict(kp=30, kv=0.15, ki=5, wn=2500, zn=0.05, zd=0.5)
DRIVE_RANGES = dict(
    kp=(5, 500), kv=(0.01, 5), ki=(1, 500), wn=(1500, 4000), zn=(0.01, 0.5), zd=(0.2, 1)
)


def with_a_sample_of_delay(plant):
    A, B, C = plant.A, plant.B, plant.C
    whole = np.pad(np.hstack([A, B]), [(0, 1), (0, 0)])
    return jp.System(
        whole, np.eye(len(whole))[-1], np.pad(C, [(0, 0), (0, 1)]), dt=plant.dt
    )


def two_mass_drive():
    """From a torque to the motor's angle and speed, behind a current loop, at 8 kHz."""
    motor, load, stiffness, damping, current = 2e-4, 6e-4, 950, 0.015, 2 * np.pi * 1500
    shaft = np.array([stiffness, damping, -stiffness, -damping, 0])
    rows = np.eye(5)
    A = [rows[1], (rows[4] - shaft) / motor, rows[3], shaft / load, -current * rows[4]]
    plant = np.array(A), current * rows[:, 4:], rows[:2]
    return with_a_sample_of_delay(physical.sampled(plant, DRIVE_DT))


def cascade(p):
    notch = jp.tf(
        [1, 2 * p["zn"] * p["wn"], p["wn"] ** 2],
        [1, 2 * p["zd"] * p["wn"], p["wn"] ** 2],
    )
    speed = notch * jp.tf([p["kv"], p["ki"]], [1, 0])
    return jp.discretize(speed * [p["kp"], 1], DRIVE_DT, "tustin")


def drive_gains(count):
    """From the cascade's parameters, the weighted error of the angle and Si, on a grid."""
    plant, dt, w = two_mass_drive(), DRIVE_DT, 2 * np.pi * 30
    z = np.exp(1j * np.geomspace(0.01 * dt, 0.999 * np.pi, count))
    s, G = 2 / dt * (z - 1) / (z + 1), np.array([judge.response(plant, x) for x in z])
    W, (angle, speed) = (s / 1.6 + w) / (s + w / 1000), G[..., 0].T

    def gains(kp, kv, ki, wn, zn, zd):
        notch = (s**2 + 2 * zn * wn * s + wn**2) / (s**2 + 2 * zd * wn * s + wn**2)
        inner = notch * (kv + ki / s)
        Si = 1 / (1 + inner * (kp * angle + speed))
        return np.abs(W * (1 + inner * speed) * Si), np.abs(Si)

    return gains


def buck_corners():
    """A converter at 500 kHz, at each corner of its L, its C and its load."""

    def corner(L, C, R, esr=0.005, dcr=0.02):
        a = R / (R + esr)
        A = np.array([[-(dcr + a * esr) / L, -a / L], [a / C, -a / R / C]])
        plant = A, np.array([[12 / L], [0]]), np.array([[a * esr, a]])
        return with_a_sample_of_delay(physical.sampled(plant, 2e-6))

    ends = (8e-6, 12e-6), (80e-6, 120e-6), (0.5, 10)
    return [corner(*x) for x in itertools.product(*ends)]


def pade(delay, order=4):
    """The numerator and the denominator of a dead time's approximation."""
    k = np.arange(order)
    rising = np.cumprod([1, *((order - k) / (2 * order - k) / (k + 1) * delay)])
    return (rising * (-1) ** np.arange(order + 1))[::-1], rising[::-1]


def padded(num, den, states):
    """In companion form, with idle states so that many plants share their compiled code."""
    A, B, C, _ = tf2ss(num, den)
    idle, pace = states - len(A), np.abs(np.roots(den)).max()
    A = np.pad(A, (0, idle)) - np.diag([0] * len(A) + [pace] * idle)
    return jp.System(A, np.pad(B, [(0, idle), (0, 0)]), np.pad(C, [(0, 0), (0, idle)]))


def pid_response(params, s):
    kp, ki, kd, time = (
        np.ravel(params.get(x, 0))[0] for x in ("kp", "ki", "kd", "filter_time")
    )
    return kp + ki / s + kd * s / (time * s + 1)


def pid_peaks(num, den, params):
    """Whether the loop is stable, and its peaks of S, KS and SG, on a dense sweep."""
    kp, ki, kd, time = (
        np.ravel(params.get(x, 0))[0] for x in ("kp", "ki", "kd", "filter_time")
    )
    above, below = [kp * time + kd, kp + ki * time, ki], [time, 1, 0]
    poles = np.roots(np.polyadd(np.polymul(num, above), np.polymul(den, below)))
    s = 1j * np.geomspace(np.abs(poles).min() / 1e3, np.abs(poles).max() * 1e4, 20_000)
    G, K = np.polyval(num, s) / np.polyval(den, s), pid_response(params, s)
    return poles.real.max() < 0, np.abs(np.array([1 + 0 * s, K, G]) / (1 + G * K)).max(
        axis=1
    )


def planted_pid(rng):
    """A physical plant, an ordinary PID that suits it, and that loop's three peaks.

    The plant has lags, and perhaps an integrator, a resonance or a zero on the right.
    """
    while True:
        pace, kind = 10 ** rng.uniform(-2, 3), int(rng.integers(4))
        poles = -(10 ** rng.uniform(-1, 2, rng.integers(2, 5))) + 0j
        poles[0] *= kind != 1
        if kind == 2:
            pair = 10 ** rng.uniform(0, 1.5) * np.exp(
                1j * np.arccos(-rng.uniform(0.05, 0.5))
            )
            poles[-2:] = pair, pair.conjugate()
        den = np.poly(pace * poles).real
        num = np.array([-1 / (pace * 10 ** rng.uniform(0, 2))] * (kind == 3) + [1.0])
        num *= (
            np.trim_zeros(den, "b")[-1] * rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2)
        )
        omega = pace * 10 ** rng.uniform(-1, 1.5)
        Ti, Td = 10 ** rng.uniform(0, 1) / omega, 10 ** rng.uniform(-1, 0) / omega
        params = dict(kp=1, ki=1 / Ti, kd=Td, filter_time=Td / rng.uniform(5, 20))
        L = np.polyval(num, 1j * omega) / np.polyval(den, 1j * omega)
        gain = np.sign(num[-1]) / abs(L * pid_response(params, 1j * omega))
        params |= {x: gain * params[x] for x in ("kp", "ki", "kd")}
        stable, peaks = pid_peaks(num, den, params)
        if stable and 1.1 < peaks[0] < 2.2:
            return num, den, params, peaks


def distillation():
    """An ill-conditioned column, and the channel of its robust performance.

    From Skogestad and Postlethwaite (2005), section 8.11, with the performance weight's
    pole moved from 0 to -1e-6. The blocks are the two inputs' errors, and the performance.
    """
    G = jp.tf([1], [75, 1]) * COLUMN_GAIN
    at_inputs, on_errors = jp.tf([1, 0.2], [0.5, 1]), jp.tf([0.5, 0.05], [1, 1e-6])
    u, v, d = np.eye(6)[4:], np.eye(6)[:2], np.eye(6)[2:4]
    y = G * (u + v) + d
    readings = v.T * (at_inputs * u) + (d.T * (on_errors * np.eye(2)) + u.T) * y
    return jp.partition(readings, 2, 2)


def column_controller(p):
    """A PID with a lead or a lag for each of the column's singular directions."""
    U, _, Vh = np.linalg.svd(COLUMN_GAIN)
    loops = (
        jp.tf([k * Ti, k], [Ti, 0]) * jp.tf([Td, 1], [Tf, 1])
        for k, Ti, Td, Tf in zip(p["k"], p["Ti"], p["Td"], p["Tf"], strict=True)
    )
    first, second = (Vh[[i]].T * x * U.T[[i]] for i, x in enumerate(loops))
    return first + second
