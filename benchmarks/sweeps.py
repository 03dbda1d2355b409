"""Sweeps of tuned PIs as their user times them: python -m benchmarks.sweeps

Each is the PI with the most ki for three lags, under a limit on S. The times are of whole
processes, beside a loop over SciPy's SLSQP on a grid of frequencies.
"""

import tempfile

import numpy as np

from .timing import print_machine, timed
from .tuning import slsqp_pi
from .waiting import laps_of, unit

COUNT = 16_384
DESIGN = """
import os, numpy as np
def design(times, bound=1.4):
    A = (np.eye(3, k=1) - np.eye(3)) / times[:, None]
    plant, limits = jp.System(A, np.eye(3)[2] / times, [1, 0, 0]), [hinf("S") <= bound]
    goal = dict(structure=jp.PID(terms="PI"), objective=-param("ki"), limits=limits)
    found = jp.place_region(plant, **goal, throw=False)
    return found.params["ki"][0], found.success
def sweep(name, count):
    plants = 10 ** np.random.default_rng(0).uniform(-1, 1, (count, 3))
    assert lap(name, lambda: jp.sweep(design, plants))[1].all()
"""
CURVE = """
curve = jp.sweep(lambda x: design(np.ones(3), x), np.linspace(1.2, 2, 24))
assert curve[1].all()
"""
AGAIN = f"""
sweep("first", {COUNT})
sweep("again", {COUNT})
sweep("all cores", 4096)
for thread in os.listdir("/proc/self/task"):
    os.sched_setaffinity(int(thread), {{min(os.sched_getaffinity(0))}})
sweep("one core", 4096)
"""


def main():
    plants = 10 ** np.random.default_rng(0).uniform(-1, 1, (COUNT // 8, 3))
    peer = 8 * timed(lambda: list(map(slsqp_pi, plants)))[1]
    print(f"SLSQP: {peer:.1f} s for {COUNT}, scaled up from {len(plants)}", flush=True)
    curve = laps_of(DESIGN + CURVE)["the whole process"]
    print(f"a curve of 24: {curve:.1f} s, {curve / unit():.1f} times the import")
    with tempfile.TemporaryDirectory() as cache:
        laps = laps_of(DESIGN + AGAIN, cache)
        later = laps_of(f'{DESIGN}sweep("first", {COUNT})\n', cache)[
            "the whole process"
        ]
    whole = laps.pop("the whole process") - sum(laps.values()) + laps["first"]
    rows = {"a new process": whole, "again": laps["again"], "the next process": later}
    for name, seconds in rows.items():
        print(f"{name}: {seconds:.1f} s, {peer / seconds:.1f} times as fast as SLSQP")
    print(f"all cores over one: {laps['one core'] / laps['all cores']:.2f}")
    saved = (peer - laps["again"]) / COUNT
    print(
        f"a new process overtakes SLSQP at about {(whole - laps['again']) / saved:.0f}"
    )


if __name__ == "__main__":
    print_machine()
    main()
