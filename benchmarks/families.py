"""Proofs over ranges: python -m benchmarks.families [--soak FIRST LAST | --most K]

Without options it times the proof for 2 to 10 parameters, and judges 40 seeded families.
"""

import argparse
import inspect
from collections import Counter
from functools import partial
from unittest.mock import patch

import control
import jax.numpy as jnp
import numpy as np

import jaxpole as jp
from jaxpole.objectives import hinf
from jaxpole.verdict.ranges.survey import Survey
from tests.ranges.drawn import Case, middle_only

from .timing import print_machine, timed

TOLERANCE, SAMPLES, TIMED_SAMPLES, MAX_BOXES = 0.1, 100_000, 200, 30_000


def recycle(xp, gain=1, back=1, T1=1, T2=1, T3=1, T4=1, T5=1, T6=1, T7=1, T8=1):
    """Eight lags in a row, with a fifth of the last fed back into the first."""
    times = xp.array([T1, T2, T3, T4, T5, T6, T7, T8]) * 0.6 ** np.arange(8)
    flows = np.eye(8, k=-1) - np.eye(8) + 0.2 * back * np.eye(8, k=7)
    return flows / times[:, None], np.eye(8, 1) * gain / times[0], np.eye(1, 8, 7), 0


def masses(xp, m4=1, k1=1, m1=1, k4=1, m2=1, k2=1):
    """Four masses on springs from a wall. The last is pushed, and its place is measured."""
    mass, springs = xp.array([m1, m2, 1, m4]), xp.array([k1, k2, 1, k4])
    links = np.eye(4) - np.eye(4, k=-1)
    forces = xp.hstack([links.T * springs @ links, links.T @ links])
    A = xp.vstack([np.eye(4, 8, 4), -forces / mass[:, None]])
    return A, np.eye(8, 1, -7) / m4, np.eye(1, 8, 3), 0


# Each plant's PI, and the numbers of its parameters that are let vary.
PLANTS = {
    recycle: (jp.tf([0.5, 0.3], [1, 0]), (2, 4, 6, 8, 10)),
    masses: (jp.tf([0.05, 0.015], [1, 0]), (2, 4, 5, 6)),
}


def sampled(plant, PI, ranges):
    """The highest peak of S among random members, by python-control."""
    rng, K = np.random.default_rng(0), PI.to_control()
    draws = (
        {k: rng.uniform(*x) for k, x in ranges.items()} for _ in range(TIMED_SAMPLES)
    )
    loops = (control.feedback(1, control.ss(*plant(np, **x)) * K) for x in draws)
    return max(
        control.linfnorm(x)[0] if x.poles().real.max() < 0 else np.inf for x in loops
    )


def growth(most):
    scale = SAMPLES / TIMED_SAMPLES
    print(
        f'worst_case(hinf("S")) for 8 states under a PI, each parameter within '
        f"{TOLERANCE:.0%}, in at most {MAX_BOXES:,} boxes.\npython-control's time for "
        f"{SAMPLES:,} samples is scaled up from {TIMED_SAMPLES}."
    )
    print(
        "  plant    parameters    value    bound   boxes      warm      peer  its worst"
    )
    for plant, (PI, counts) in PLANTS.items():
        for k in (x for x in counts if x <= most):
            names = list(inspect.signature(plant).parameters)[1 : 1 + k]
            ranges = dict.fromkeys(names, (1 - TOLERANCE, 1 + TOLERANCE))
            family = jp.Family(partial(plant, jnp), **ranges)
            call = partial(jp.worst_case, hinf("S"), family, PI)
            call(max_boxes=1)  # Compiles.
            found, seconds = timed(partial(call, max_boxes=MAX_BOXES))
            peak, theirs = timed(partial(sampled, plant, PI, ranges))
            print(
                f"  {plant.__name__:8} {k:10} {found.value:8.4f} {found.bound:8.4f} "
                f"{found.boxes:7,} {seconds:7.1f} s {theirs * scale:7.0f} s "
                f"{peak:10.4f}",
                flush=True,
            )


def soak(first, last):
    """For half of the seeds the search is off, and the proof must find the worst."""
    tally, nearest = Counter(), -np.inf
    for seed in range(first, last):
        case, peak = Case.drawn(seed), seed % 2
        with patch.object(Survey, "search", middle_only if seed & 2 else Survey.search):
            found, judged = case.trial(peak, max_boxes=MAX_BOXES)
        unstable = judged == np.inf if peak else judged >= (case.dt is not None)
        tally["unstable somewhere"] += bool(unstable)
        if found.proved:
            tally["proved"] += 1
            tally["FALSE PROOFS"] += bool(judged > found.bound)
            nearest = max(nearest, (judged - found.value) / (found.bound - found.value))
        else:
            tally["found unstable" if found.value == np.inf else "not proved"] += 1
    print(
        f"\nSeeded families {first} to {last - 1}, judged by sampling and local search"
    )
    print("  " + ", ".join(f"{name}: {count}" for name, count in sorted(tally.items())))
    print(f"  the judge came {nearest:.0%} of the way from a value to its bound\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--soak", type=int, nargs=2, metavar=("FIRST", "LAST"))
    parser.add_argument("--most", type=int, help="time up to so many parameters")
    options = parser.parse_args()
    print_machine()
    if not options.soak:
        growth(options.most or 10)
    if not options.most:
        soak(*options.soak or (0, 40))
