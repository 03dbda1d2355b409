"""False successes on measured plants: python -m benchmarks.soak_measured [PLANTS]

Each design is the PI with the most ki under a limit on S, from the points of a plant with
light resonances. NumPy judges it on the true model. It exits with 1 if any success is
unstable.
"""

import sys
from collections import Counter

import numpy as np

import jaxpole as jp
from jaxpole.objectives import hinf, param
from tests import resonant

from .timing import print_machine

POINTS = 50, 200, 1000
# A success whose true peak of S passes its limit by more than this share is counted.
OVER = 0.1


def outcomes(rng, points):
    plant, limit = resonant.drawn(rng), rng.uniform(1.3, 2)
    sweep = plant.measured(points, rng.choice([0, 0.003, 0.01, 0.02]), rng)
    design = jp.place_region(
        sweep,
        structure=jp.PID(terms="PI"),
        objective=-param("ki"),
        limits=[hinf("S") <= limit],
        starts=1,
        throw=False,
    )
    found = {"plants": True, "successes": bool(design.success)}
    if design.success:
        stable, peak = plant.under_pi(design.params["kp"][0], design.params["ki"][0])
        found |= {"unstable": not stable, "over": stable and peak > (1 + OVER) * limit}
    return plant.is_resolved(sweep.omega), found


def main(total=500):
    tally = Counter()
    for k in range(total):
        points = POINTS[len(POINTS) * k // total]
        resolved, found = outcomes(np.random.default_rng(k), points)
        if found.get("unstable") or found.get("over"):
            print(f"plant {k}: {found}", flush=True)
        tally.update((points, resolved, name) for name, x in found.items() if x)
    names = "plants", "successes", "unstable", "over"
    print("| points | resolved | plants | successes | unstable | S over by 10% |")
    print("|---|---|---|---|---|---|")
    for row in sorted({key[:2] for key in tally}):
        counts = " | ".join(str(tally[*row, name]) for name in names)
        print(f"| {row[0]} | {'yes' if row[1] else 'no'} | {counts} |")
    return sum(count for key, count in tally.items() if key[2] == "unstable")


if __name__ == "__main__":
    print_machine()
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
