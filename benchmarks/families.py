"""Proofs over ranges: python -m benchmarks.families [--soak FIRST LAST | --most K]

Without options it times the proof for 2 to 10 parameters, and judges 100 seeded families.
"""

import argparse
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

# Four masses in a row, from a wall; a force on the last, whose position is measured.
NOMINAL = dict(m4=1, k1=1, m1=1, k4=1, m2=1, k2=1, m3=1, k3=1, damping=1, gain=1)
TOLERANCE, SAMPLES, TIMED_SAMPLES, MAX_BOXES = 0.1, 100_000, 300, 150_000
PI = jp.tf([0.05, 0.015], [1, 0])


def chain(xp, **values):
    p = NOMINAL | values
    masses, springs = (xp.array([p[f"{x}{k}"] for k in (1, 2, 3, 4)]) for x in "mk")
    links, zero = np.eye(4) - np.eye(4, k=-1), np.zeros((4, 4))
    forces = xp.hstack([links.T * springs @ links, p["damping"] * links.T @ links])
    A = xp.vstack([np.hstack([zero, np.eye(4)]), -forces / masses[:, None]])
    return A, np.eye(8)[:, 7:] * p["gain"] / masses[3], np.eye(8)[3:4], np.zeros((1, 1))


def sampled(ranges, count):
    """The highest peak of S among random members, by python-control."""
    rng, K = np.random.default_rng(0), PI.to_control()
    draws = ({k: rng.uniform(*x) for k, x in ranges.items()} for _ in range(count))
    loops = (control.feedback(1, control.ss(*chain(np, **x)) * K) for x in draws)
    return max(
        control.linfnorm(x)[0] if x.poles().real.max() < 0 else np.inf for x in loops
    )


def growth(most):
    print(
        f'worst_case(hinf("S")) for 8 states under a PI, each parameter within '
        f"{TOLERANCE:.0%}, in at most {MAX_BOXES:,} boxes.\npython-control's time for "
        f"{SAMPLES:,} samples is scaled up from {TIMED_SAMPLES}."
    )
    print(
        "  parameters    value    bound     boxes      warm  python-control  its worst"
    )
    for k in (x for x in (2, 3, 4, 5, 6, 8, 10) if x <= most):
        names = list(NOMINAL)[:k]
        ranges = {
            x: np.multiply(NOMINAL[x], [1 - TOLERANCE, 1 + TOLERANCE]) for x in names
        }
        call = partial(
            jp.worst_case, hinf("S"), jp.Family(partial(chain, jnp), **ranges), PI
        )
        call(max_boxes=1)  # Compiles.
        found, seconds = timed(partial(call, max_boxes=MAX_BOXES))
        peak, theirs = timed(partial(sampled, ranges, TIMED_SAMPLES))
        print(
            f"  {k:10} {found.value:8.4f} {found.bound:8.4f} {found.boxes:9,} "
            f"{seconds:7.1f} s {theirs * SAMPLES / TIMED_SAMPLES:13.0f} s {peak:10.4f}"
        )


def soak(first, last):
    """For every other pair of seeds the search is off, and the proof must find the worst."""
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
    print(
        f"  the judge came at most {nearest:.0%} of the way from the value to the bound\n"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--soak", type=int, nargs=2, metavar=("FIRST", "LAST"))
    parser.add_argument("--most", type=int, help="time up to so many parameters")
    options = parser.parse_args()
    print_machine()
    if not options.soak:
        growth(options.most or len(NOMINAL))
    if not options.most:
        soak(*options.soak or (0, 100))
