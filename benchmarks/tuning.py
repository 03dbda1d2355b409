"""Tuning beside SciPy's SLSQP: python -m benchmarks.tuning [pi] [drive] [buck] [planted]

Every call has default settings, and includes its verdict. SLSQP is given the plant's
response on a grid, takes differences for its gradients, and checks no stability.
"""

import sys
from functools import partial

import jax
import numpy as np
from scipy.optimize import minimize

import jaxpole as jp
from jaxpole.objectives import hinf
from tests import machines

from .timing import first_call, in_turn, median_time, print_machine, timed


def most_integral_gain(loop):
    """As -param("ki"), in a form that older releases take too."""
    return -loop.params["ki"][0]


def lags(times):
    return jp.System(
        (np.eye(3, k=1) - np.eye(3)) / times[:, None], np.eye(3)[2] / times, [1, 0, 0]
    )


def tune_pi(times):
    limits, structure = [hinf("S") <= 1.4], jp.PID(terms="PI")
    return jp.place_region(
        lags(times),
        structure=structure,
        objective=most_integral_gain,
        limits=limits,
        throw=False,
    )


def slsqp_pi(times, count=200, first=None):
    s = 1j * np.geomspace(0.01 / times.max(), 10 / times.min(), count)
    G = 1 / np.prod(times[:, None] * s + 1, axis=0)
    limit = {
        "type": "ineq",
        "fun": lambda x: np.abs(1 + G * (x[0] + x[1] / s)) - 1 / 1.4,
    }
    first = [0.1, 0.1 / times.sum()] if first is None else first
    return minimize(lambda x: -x[1], first, constraints=limit, method="SLSQP").x


def is_stable(times, kp, ki):
    """By Hurwitz's test of the loop's quartic."""
    a, b, c, d = np.poly(-1 / times) * times.prod()
    return (ki > 0) & (kp > -d) & ((d + kp) * (b * c - a * (d + kp)) > b * b * ki)


def best_ki(times):
    """SLSQP on 5000 frequencies, from the best stable point of a grid of gains."""
    s = 1j * np.geomspace(0.01 / times.max(), 10 / times.min(), 400)
    G = 1 / np.prod(times[:, None] * s + 1, axis=0)
    kp, rate = np.meshgrid(np.geomspace(0.1, 100, 60), np.geomspace(0.01, 10, 60))
    kp, ki = kp.ravel(), (kp * rate).ravel()
    distance = np.abs(1 + G * (kp[:, None] + ki[:, None] / s)).min(axis=1)
    k = np.argmax(ki * is_stable(times, kp, ki) * (distance >= 1 / 1.4))
    found = slsqp_pi(times, 5000, [kp[k], ki[k]])
    return found[1] if is_stable(times, *found) else ki[k]


def pi():
    plants = 10 ** np.random.default_rng(0).uniform(-1, 1, (128, 3))
    best = np.array(list(map(best_ki, plants)))
    lost = sum(not is_stable(x, *slsqp_pi(x)) for x in plants)
    _, compiling = first_call(partial(tune_pi, plants[0]))
    alone = np.array([x.params["ki"][0] * x.success for x in map(tune_pi, plants)])
    with jax.enable_x64(True):
        batch = jax.jit(
            jax.vmap(lambda x: (d := tune_pi(x)).params["ki"][0] * d.success)
        )
        run, batch_compiling = timed(lambda: batch.lower(plants).compile())
        together = np.asarray(run(plants))
        calls = (
            lambda: list(map(slsqp_pi, plants)),
            lambda: [tune_pi(x).K for x in plants],
            lambda: run(plants),
        )
        peer, warm, member = in_turn([lambda f=f: timed(f)[1] / 128 for f in calls], 3)
    print(
        f"PI on three lags: SLSQP takes {1e3 * peer:.2f} ms, and ends unstable on {lost}"
    )
    for name, seconds, found, first in (
        ("a warm call", warm, alone, compiling),
        ("in a batch", member, together, batch_compiling),
    ):
        print(
            f"  {name}: {1e3 * seconds:.2f} ms, {seconds / peer:.2f} of SLSQP's; ki is "
            f"{np.min(found / best):.5f} to {np.max(found / best):.5f} of the best; "
            f"compiling {first:.0f} s"
        )


def drive():
    plant, dt, w = machines.two_mass_drive(), machines.DRIVE_DT, 2 * np.pi * 30
    weight = jp.discretize(jp.tf([1 / 1.6, w], [1, w / 1000]), dt, "tustin")
    angle = jp.Channel(np.zeros(6), plant.C[0], 1, Dy=[1, 0])
    structure = jp.Parametric(
        machines.cascade, machines.DRIVE_START, ranges=machines.DRIVE_RANGES
    )
    limits = [hinf("Si") <= 1.46]
    call = partial(
        jp.place_region,
        plant,
        structure=structure,
        objective=hinf(angle, weight),
        limits=limits,
    )

    gains = machines.drive_gains(1200)

    def slack(x):
        error, Si = gains(*np.exp(x[:-1]))
        return np.append(x[-1] - np.log(error), np.log(1.46 / Si))

    peer = partial(
        minimize,
        lambda x: x[-1],
        np.log([*machines.DRIVE_START.values(), 7]),
        bounds=[*np.log(list(machines.DRIVE_RANGES.values())), (None, None)],
        constraints={"type": "ineq", "fun": slack},
        method="SLSQP",
    )
    design, compiling = first_call(call)
    ours, theirs = in_turn(
        [partial(median_time, x, 1) for x in (call, lambda: peer().x)], 5
    )
    print(
        f"two-mass drive: cost {design.cost:.4f} in {ours:.3f} s, {ours / theirs:.1f} of "
        f"SLSQP's {theirs:.3f} s for {np.exp(peer().fun):.4f}; compiling {compiling:.0f} s"
    )


def buck():
    limits = [hinf("S") <= 1.5, hinf("T") <= 1.3]
    call = partial(
        jp.place_region,
        machines.buck_corners(),
        structure=jp.PID(),
        objective=most_integral_gain,
        limits=limits,
    )
    design, compiling = first_call(call)
    print(
        f"buck converter, 8 corners: ki {-design.cost:.5g}, filter "
        f"{design.params['filter_time'][0]:.2g} s, in {median_time(call, 3):.3f} s; "
        f"compiling {compiling:.0f} s"
    )


def planted(count=100):
    rng, ratios, seconds, left = np.random.default_rng(0), [], [], 0
    for _ in range(count):
        num, den, _, (S, KS, cost) = machines.planted_pid(rng)
        design, spent = timed(
            partial(
                jp.place_region,
                machines.padded(num, den, 4),
                structure=jp.PID(),
                objective=hinf("SG"),
                limits=[hinf("S") <= 1.05 * S, hinf("KS") <= 1.05 * KS],
                throw=False,
            )
        )
        stable, peaks = machines.pid_peaks(num, den, design.params)
        met = (
            design.success and stable and np.all(peaks[:2] <= 1.05 * np.array([S, KS]))
        )
        ratios.append(peaks[2] / cost if met else np.inf)
        seconds.append(spent)
        left += "usual form" in design.message
    print(
        f"planted PIDs: {np.sum(np.array(ratios) <= 1)} of {count} no worse than the "
        f"planted cost; median ratio {np.median(ratios):.2f}, most {max(ratios):.2f}; "
        f"{left} left the usual form; median {1e3 * np.median(seconds):.0f} ms"
    )


if __name__ == "__main__":
    print_machine()
    parts = {x.__name__: x for x in (pi, drive, buck, planted)}
    for name in sys.argv[1:] or parts:
        parts[name]()
