"""Dead time and measured data: python -m benchmarks.delays [published] [column] [soak]

Every design is judged again with NumPy alone.
"""

import sys
from collections import Counter
from functools import partial

import jax
import numpy as np
from scipy.optimize import minimize
from scipy.signal import tf2ss

import jaxpole as jp
from jaxpole.objectives import abscissa, hinf, param, phase_margin
from tests import dead_time as problems

from .timing import first_call, in_turn, median_time, print_machine


def most_ki(plant, peak):
    return jp.place_region(
        plant,
        structure=jp.PID(terms="PI"),
        objective=-param("ki"),
        limits=[hinf("S") <= peak],
    )


def published():
    shares = []
    for num, den, delay, peak, ki in problems.PI_DESIGNS:
        design = most_ki(jp.delayed(jp.tf(num, den), delay), peak)
        loop = problems.SingleLoop(num, den, delay, design.controller)
        assert loop.roots_right_of(0) == 0 and loop.peak("S") <= peak
        shares.append(-design.cost / ki)
    omega = np.geomspace(1e-3, 1e3, 600)
    diffusion = jp.Measured(omega, np.exp(-np.sqrt(1j * omega)))
    shares += [-most_ki(diffusion, x).cost / ki for x, ki in problems.DIFFUSION_DESIGNS]
    print(
        f"most ki: {min(shares):.5f} to {max(shares):.5f} of the reference", flush=True
    )
    shares = [problems.least_iae(*x).cost / best for *x, best in problems.IAE_DESIGNS]
    print(f"least IAE: {np.round(shares, 4)} of the reference", flush=True)

    A, B = problems.SLOW_A, problems.SLOW_B
    design = jp.place_region(jp.delayed(jp.System(A, B), 5), objective=abscissa)
    true = problems.roots([A, -B @ design.K], [0, 5])[0].real
    print(
        f"abscissa through an input delay: {design.cost:.5f}, by collocation {true:.5f}"
    )
    first = jp.place_region(jp.delayed(jp.tf([1], [1, -0.5]), 1), objective=abscissa)
    second = jp.place_region(
        jp.delayed(jp.tf([1], [1, 0]), 1),
        structure=jp.PID(terms="PI"),
        objective=abscissa,
    )
    print(f"closed forms: {first.cost:.5f} for -0.5, {second.cost:.5f} for -0.58579")
    for (plant, channel), best in problems.state_delay_problems():
        cost = jp.place_region(plant, objective=hinf(channel)).cost
        print(f"H-infinity with state delays: {cost:.6f} for {best}", flush=True)


def slsqp_column(loops, unit, count=300):
    """From the small gains that Boyd, Hast and Astrom start with.

    It needs the right `unit` for the gains. With others it stalls, or ends unstable.
    """
    s = 1j * np.geomspace(1e-3, 1e3, count)
    G, bounds = (
        problems.column_response(s),
        np.array([*problems.PEAKS.values()])[:, None],
    )
    terms = np.stack([1 + 0 * s, 1 / s, s / (problems.FILTER * s + 1)])
    rows, columns = np.transpose(loops)

    def gains(x):
        found = np.zeros((3, 2, 2))
        found[:, rows, columns] = unit * x.reshape(3, -1)
        return found

    def slack(x):
        K = np.einsum("kw,kij->wij", terms, gains(x))
        return np.ravel(1 - problems.column_gains(G, K) / bounds)

    def cost(x):
        return np.log(np.linalg.norm(np.linalg.inv(problems.GAINS @ gains(x)[1]), 2))

    Ki = 0.01 * np.linalg.inv(problems.GAINS)[rows, columns]
    first, limit = np.outer([0, 1, 0], Ki).ravel(), {"type": "ineq", "fun": slack}
    return np.exp(minimize(cost, first / unit, constraints=limit, method="SLSQP").fun)


def column():
    cases = ("full", problems.ALL_LOOPS, 0.03), ("two loops", problems.TWO_LOOPS, 0.003)
    for name, loops, unit in cases:
        call = partial(problems.tune_column, loops)
        peer = partial(slsqp_column, loops, unit)
        design, compiling = first_call(call)
        peaks, unstable = problems.column_figures(design.controller)
        ours, theirs = in_turn([partial(median_time, x, 1) for x in (call, peer)], 3)
        print(
            f"Wood-Berry, {name}: cost {design.cost:.4f} in {ours:.2f} s and "
            f"{design.stats.steps} steps, {ours / theirs:.2f} of SLSQP's "
            f"{theirs:.2f} s for {peer():.4f}; peaks {peaks}, {unstable} unstable; "
            f"compiling {compiling:.0f} s",
            flush=True,
        )


def drawn_plant(rng):
    """Two poles, of which one may be unstable or an integrator, and perhaps zeros."""
    delay = 10 ** rng.uniform(-4, 3)
    fast, slow = np.sort(10 ** rng.uniform(-2.5, 2, 2))[::-1] / delay
    kind = rng.choice(["lags", "integrator", "unstable", "resonant", "neutral"])
    poles = {
        "integrator": [0, -fast],
        "unstable": [min(slow, rng.uniform(0.2, 1.1) / delay), -fast],
        "resonant": slow
        * np.exp([1j, -1j] * np.arccos(-(10 ** rng.uniform(-2, -0.3)))[None]),
    }.get(kind, [-slow, -fast])
    count = 2 if kind == "neutral" else rng.integers(2)
    zeros = fast * 10 ** rng.uniform(-1, 1, count) * rng.choice([-1, -1, 1], count)
    num, den = np.atleast_1d(np.poly(zeros)), np.poly(poles).real
    size = abs(np.polyval(den, 1j / delay) / np.polyval(num, 1j / delay))
    return kind, num * size * 10 ** rng.uniform(-3, 3), den, delay


def soak(count=2000, seed=0):
    """With one start each, as failures would take most of the time."""
    rng, tally = np.random.default_rng(seed), Counter()
    for k in range(count):
        kind, num, den, delay = drawn_plant(rng)
        plant, peak = (
            jp.delayed(jp.System(*tf2ss(num, den)), delay),
            rng.uniform(1.2, 3),
        )
        decay = rng.integers(2) * 10 ** rng.uniform(-4, -0.5) / delay
        margin, ki = rng.uniform(20, 60), -abs(param("ki"))
        # In turn, since memory does not hold the code of all four at once.
        asked = 4 * k // count
        request = [
            dict(
                structure=jp.PID(terms="PI"), objective=ki, limits=[hinf("S") <= peak]
            ),
            dict(structure=jp.PID(), objective=ki, limits=[hinf("S") <= peak]),
            dict(
                structure=jp.PID(terms="PI"),
                objective=ki,
                limits=[phase_margin() >= margin],
            ),
            dict(order=1),
        ][asked]
        design = jp.place_region(
            plant, jp.Region(decay), starts=1, throw=False, **request
        )
        outcome = "not found"
        if design.success:
            loop = problems.SingleLoop(num, den, delay, design.controller)
            true = loop.roots_right_of(-decay) == 0
            if asked < 2:
                true &= loop.peak("S") <= peak * (1 + 1e-7)
            if asked == 2:
                L = loop.functions(loop.grid())["L"]
                at = np.flatnonzero(np.diff(np.abs(L) > 1))
                phases = np.degrees(np.abs(np.angle(-np.stack([L[at], L[at + 1]]))))
                true &= np.all(phases.max(axis=0) >= margin)
            outcome = "true" if true else "FALSE"
        if outcome == "FALSE":
            print(k, kind, list(num), list(den), delay, decay, design, flush=True)
        tally[str(kind), outcome] += 1
    for kind in sorted({kind for kind, _ in tally}):
        print(f"{kind:12}", {x: tally[kind, x] for x in ("true", "not found", "FALSE")})
    false = sum(n for (_, outcome), n in tally.items() if outcome == "FALSE")
    print(f"{false} false successes in {count} designs")


def batch(count=128):
    delays = np.geomspace(0.1, 100, count)

    def ki(delay):
        plant = jp.delayed(jp.tf([1], [1, 3, 3, 1]), delay)
        return -most_ki(plant, 1.4).cost

    _, compiling = first_call(partial(ki, delays[0]))
    alone = median_time(lambda: list(map(ki, delays)), 1) / count
    with jax.enable_x64(True):
        run = partial(jax.jit(jax.vmap(ki)), delays)
        _, batch_compiling = first_call(run)
        member = median_time(run, 1) / count
    print(
        f"PI on three lags and a dead time: {1e3 * alone:.0f} ms a warm call, compiling "
        f"{compiling:.0f} s; {1e3 * member:.0f} ms in a batch, compiling "
        f"{batch_compiling:.0f} s"
    )


if __name__ == "__main__":
    print_machine()
    parts = {x.__name__: x for x in (published, column, batch, soak)}
    for name in sys.argv[1:] or parts:
        parts[name]()
