"""Whether tuned designs are minima: python -m benchmarks.minima [--each N] [--kinds ...]

It draws problems of five kinds, and tunes each with default settings. SciPy's SLSQP then
goes on from the answer, on figures that NumPy reads from a grid. For the first problems of
each kind, it also loosens one limit in steps.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

import jaxpole as jp
from jaxpole import objectives as goals
from jaxpole.objectives import geometric_mean, hinf
from tests import judge, machines

SWEEPS, LOOSER = 4, (1.0, 1.03, 1.07, 1.12, 1.2)


class Problem(NamedTuple):
    plants: list
    request: Callable[[float], dict]
    """The keywords of `place_region`, with one limit looser by a factor."""
    controller: Callable[[dict], Any]
    figures: Callable[[dict, list], tuple]
    """From params and `Loop`s to the cost, and shares that the limits keep positive."""
    ranges: dict | None = None


def response(system, omega):
    A, B, C, D = map(np.asarray, system.matrices)
    return (
        C @ np.linalg.solve(1j * omega[:, None, None] * np.eye(len(A)) - A, B[None]) + D
    )


class Loop:
    """A plant and a controller, on a grid of frequencies."""

    def __init__(self, plant, controller, omega, G):
        self.omega, self.G, self.K = omega, G, response(controller, omega)
        self.plant, self.controller = plant, controller
        self.Si = np.linalg.inv(np.eye(G.shape[2]) + self.K @ G)

    def steps(self, t):
        """The output of one loop after a step of its reference, and after one of a load."""
        (_, B, C, _), (_, Bk, _, Dk) = self.plant.matrices, self.controller.matrices
        poles, V = np.linalg.eig(judge.loop_with(self.plant, self.controller))
        drives = np.linalg.solve(V, np.block([[B @ Dk, B], [-Bk, 0 * Bk]]))
        seen = (C @ V[: len(B)])[0]
        return ((np.expm1(np.outer(t, poles)) / poles * seen) @ drives).real.T


def sizes(M):
    """The greatest singular value at each frequency, for at most two ports."""
    squares, least = np.sum(np.abs(M) ** 2, axis=(1, 2)), 0
    if M.shape[1:] == (2, 2):
        least = np.abs(M[:, 0, 0] * M[:, 1, 1] - M[:, 0, 1] * M[:, 1, 0])
    return np.sqrt((squares + np.sqrt(np.abs(squares**2 - 4 * least**2))) / 2)


def crossings(L, omega):
    """The frequency and the phase margin wherever the loop's gain is 1."""
    gain = np.log(np.abs(L))
    k = np.flatnonzero(gain[:-1] * gain[1:] < 0)
    share = gain[k] / (gain[k] - gain[k + 1])
    margins = np.abs(np.angle(-L[k] * (L[k + 1] / L[k]) ** share, deg=True))
    found = omega[k] * (omega[k + 1] / omega[k]) ** share
    return np.append(found, 1e-9)[0], np.append(margins, 180).min()


def pid(p):
    kp, ki, kd, time = (p[x][0] for x in ("kp", "ki", "kd", "filter_time"))
    C = [ki, -kd / time]
    return jp.System(np.diag([0, -1 / time]), [1, 1 / time], C, kp + kd / time)


def usual_form(p):
    N = p["kd"] / p["kp"] / p["filter_time"]
    return [np.log(N), np.log(100 / N)]


def most_ki(rng, spread=()):
    num, den, _, (_, noise, _) = machines.planted_pid(rng)
    S, T, KS = rng.uniform(1.3, 2), rng.uniform(1.2, 1.6), noise * rng.uniform(1, 5)
    plants = [machines.padded(num, den, 4)]
    for sign in spread:
        gain, pace = rng.uniform(1.1, 1.5) ** sign, rng.uniform(0.7, 1.4)
        A, B, C, _ = plants[0].matrices
        plants.append(jp.System(pace * A, pace * gain * B, C))

    def request(looser):
        limits = [hinf("S") <= S * looser, hinf("T") <= T, hinf("KS") <= KS]
        return dict(structure=jp.PID(), objective=-geometric_mean("ki"), limits=limits)

    def figures(p, loops):
        peaks = [((x.Si, S), (1 - x.Si, T), (x.K * x.Si, KS)) for x in loops]
        room = [1 - sizes(M) / bound for row in peaks for M, bound in row]
        return -abs(p["ki"][0]), room + usual_form(p)

    return Problem(plants, request, pid, figures)


def three_plants(rng):
    return most_ki(rng, spread=(1, -1))


def step_limits(rng):
    """The least error after a load, under an overshoot and a phase margin."""
    lags = 10 ** (rng.uniform(-1, 2) + np.append(0, rng.uniform(-1.3, 0, 3)))
    den, gain = np.poly(-1 / lags) * lags.prod(), 10 ** rng.uniform(-1, 1)
    over, margin, KS = (
        rng.uniform(5, 25),
        rng.uniform(45, 65),
        rng.uniform(5, 30) / gain,
    )
    t = lags.sum() * np.append(0, np.geomspace(1e-3, 100, 3000))

    def request(looser):
        limits = [
            goals.overshoot() <= over * looser,
            goals.phase_margin() >= margin,
            hinf("KS") <= KS,
        ]
        return dict(structure=jp.PID(), objective=goals.iae(load=True), limits=limits)

    def figures(p, loops):
        (x,) = loops
        y, load = x.steps(t)
        _, phase = crossings((x.K * x.G).ravel(), x.omega)
        room = [1 - 100 * (y.max() - 1) / over, phase / margin - 1]
        room += [1 - sizes(x.K * x.Si) / KS, *usual_form(p)]
        return np.sum(np.diff(t) * (abs(load[1:]) + abs(load[:-1]))) / 2, room

    return Problem([machines.padded([gain], den, 4)], request, pid, figures)


def notched(p, xp=np):
    """A position loop around a PI on the speed, and a notch."""
    kp, kv, ki, wn, zn, zd = (p[x] for x in ("kp", "kv", "ki", "wn", "zn", "zd"))
    A = xp.array([[0, 0, 0], [0, 0, wn], [wn * ki, -wn, -2 * zd * wn]])
    B, C = xp.array([1, 0, wn * kv]), xp.array([ki, 0, 2 * (zn - zd)])
    error = xp.array([[kp, 1]])
    return jp.System(A, B[:, None] * error, C, kv * error)


def traced_notched(p):

    return notched(p, jnp)


def cascade(rng):
    """The fastest position loop of a two-mass drive, with two loads."""
    motor, k, c = 2e-4, rng.uniform(300, 1200), rng.uniform(0.01, 0.04)
    load, lag = motor * rng.uniform(1, 3), rng.uniform(1500, 5000)
    S, margin = rng.uniform(1.3, 1.8), rng.uniform(50, 65)

    def drive(load):
        shaft, rows = np.array([0, c, k, -c, 0, 0]), np.eye(6)
        A = [rows[1], (rows[4] / 2 - shaft) / motor, rows[1] - rows[3], shaft / load]
        A += [lag * (rows[5] - rows[4]), -lag * rows[5]]
        return jp.System(np.array(A), lag * rows[5], rows[:2])

    wn = np.sqrt(k / motor + k / load)
    start = dict(kp=20.0, kv=0.1, ki=6.0, wn=wn, zn=0.1, zd=0.7)
    ranges = dict(kp=(5, 500), kv=(0.01, 5), ki=(5, 1000), wn=(wn / 2, 2 * wn))
    ranges |= dict(zn=(0.01, 0.5), zd=(0.3, 1))

    def request(looser):
        return dict(
            structure=jp.Parametric(traced_notched, start, ranges=ranges),
            objective=-goals.crossover(output=0),
            limits=[hinf("Si") <= S * looser, goals.phase_margin(output=0) >= margin],
            aggregate="worst",
        )

    def figures(p, loops):
        speeds, room = [], []
        for x in loops:
            T = (x.G @ x.Si @ x.K)[:, 0, 0]
            speed, phase = crossings(T / (1 - T), x.omega)
            speeds.append(speed)
            room += [1 - sizes(x.Si) / S, phase / margin - 1]
        return -min(speeds), room

    plants = [drive(load), drive(load * rng.uniform(1.5, 3))]
    return Problem(plants, request, notched, figures, ranges)


def two_loops(rng):
    """Two PI loops on a coupled process, under a disk margin."""
    gains = np.eye(2) + rng.uniform(-0.7, 0.7, (2, 2)) * (1 - np.eye(2))
    lags, fast = 10 ** rng.uniform(0, 1.3, 4), 10 ** rng.uniform(-1, 0, 2)
    drives = np.tile(np.eye(2), (2, 1)) * (gains.ravel() / lags)[:, None]
    A = block_diag(np.diag(-1 / lags), np.diag(-1 / fast), np.diag(-2 / fast))
    A[:4, 4:6], A[4:6, 6:] = drives, np.diag(1 / fast)
    C = np.pad(np.repeat(np.eye(2), 2, axis=1), [(0, 0), (0, 4)])
    plant = jp.System(A, np.eye(8)[:, 6:] * 2 / fast, C)
    disk, S = rng.uniform(0.5, 0.9), rng.uniform(1.4, 2)

    def request(looser):
        limits = [goals.disk_margin() >= disk / looser, hinf("Si") <= S]
        structure = jp.PID(terms="PI")
        return dict(structure=structure, objective=-geometric_mean("ki"), limits=limits)

    def controller(p):
        return jp.System(
            np.zeros((2, 2)), np.eye(2), np.diag(p["ki"]), np.diag(p["kp"])
        )

    def figures(p, loops):
        (x,) = loops
        M = x.Si - np.eye(2) / 2
        d = np.sqrt(np.abs(M[:, 1, 0] / M[:, 0, 1]))
        M[:, 0, 1], M[:, 1, 0] = M[:, 0, 1] * d, M[:, 1, 0] / d
        return -np.sqrt(abs(p["ki"].prod())), [1 - disk * sizes(M), 1 - sizes(x.Si) / S]

    return Problem([plant], request, controller, figures)


KINDS = {
    x.__name__: x for x in (most_ki, three_plants, step_limits, cascade, two_loops)
}


def further_gain(problem, design):
    """The share of the cost that SLSQP gains, at its best stable and allowed point."""
    names = [x for x in design.params if np.any(design.params[x])]
    poles = np.abs(np.concatenate(design.poles))
    omega = np.geomspace(poles.min() / 30, poles.max() * 300, 700)
    responses = [response(x, omega) for x in problem.plants]
    met, known = [], {}

    def measure(x):
        if (key := x.tobytes()) not in known:
            factors = np.exp(x).reshape(len(names), *np.shape(design.params[names[0]]))
            p = {k: design.params[k] * y for k, y in zip(names, factors, strict=True)}
            K, pairs = (
                problem.controller(p),
                zip(problem.plants, responses, strict=True),
            )
            cost, room = problem.figures(p, [Loop(G, K, omega, at) for G, at in pairs])
            known[key] = cost / abs(design.cost), np.hstack(room)
            stable = (judge.poles_with(G, K).real.max() < 0 for G in problem.plants)
            if known[key][1].min() > -1e-4 and all(stable):
                met.append(known[key][0])
        return known[key]

    bounds = [
        np.log(np.divide(problem.ranges[k], y)) if problem.ranges else (-3, 3)
        for k in names
        for y in np.ravel(design.params[k])
    ]
    first, room = measure(np.zeros(len(bounds)))
    if not (met and abs(abs(first) - 1) < 3e-3):
        raise AssertionError(f"the grid disagrees: cost {first}, room {room.min()}")
    minimize(
        lambda x: measure(x)[0],
        np.zeros(len(bounds)),
        bounds=bounds,
        constraints={"type": "ineq", "fun": lambda x: measure(x)[1]},
        method="SLSQP",
        options={"maxiter": 30, "ftol": 1e-5, "eps": 1e-6},
    )
    return first - min(met)


def tune(problem, looser=1.0):
    return jp.place_region(problem.plants, **problem.request(looser), throw=False)


def draw(kind, number):
    return KINDS[kind](np.random.default_rng([list(KINDS).index(kind), number]))


def main(each, kinds, sweeps):
    for kind in kinds:
        tally = Counter()
        for number in range(each):
            design = tune(problem := draw(kind, number))
            gain = further_gain(problem, design) if design.success else np.inf
            tally["met"] += bool(design.success)
            tally["converged"] += bool(design.converged)
            tally["within 1%"] += bool(gain < 0.01)
            tally["converged, but not within 1%"] += bool(
                design.converged and gain >= 0.01
            )
            if gain >= 0.01 or not design.converged:
                print(f"  {kind} {number}: SLSQP gains {gain:.2%}; {design.message}")
            if number < sweeps:
                others = [tune(problem, x) for x in LOOSER[1:]]
                costs = np.array(
                    [x.cost if x.success else 1e300 for x in (design, *others)]
                )
                least = np.minimum.accumulate(costs)
                worse = np.any(costs - least > 0.01 * np.abs(least))
                tally["sweeps"] += 1
                tally["with a looser limit over 1% worse"] += bool(worse)
                if worse:
                    print(f"  {kind} {number}, ever looser: {costs}")
        counts = ", ".join(f"{name} {count}" for name, count in tally.items())
        print(f"{kind}, {each} problems: {counts}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=40)
    parser.add_argument("--sweeps", type=int, default=SWEEPS)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    main(**vars(parser.parse_args()))
