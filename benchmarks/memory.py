"""Memory in a long-lived process: python -m benchmarks.memory [KINDS [RUNS]]

It makes designs of different kinds, each of which compiles, and then runs one notebook
cell again and again. It reads Linux's /proc.
"""

import itertools
import os
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxpole as jp
from jaxpole.objectives import Limit, gain_norm, h2, hinf

from .planted import planted_poles
from .timing import print_machine

CELL = """
cap = 100.0
design = jp.place_region(
    jp.System([[0, 1], [2, 0]], [0, 1]),
    jp.Region(min_decay=1),
    structure=jp.Parametric(lambda p: jnp.array([[p["kp"], p["kd"]]]), dict(kp=1, kd=1)),
    limits=[Limit(lambda loop: jnp.sum(loop.K**2) / cap, 1)],
)
"""
CALLS = (
    lambda plant, poles: jp.place(*plant[:2], poles, objective=None, throw=False),
    lambda plant, _: jp.place_region(plant, jp.Region(0.1), starts=1, throw=False),
    lambda plant, _: jp.place_output(plant, [-1.0], starts=1, throw=False),
    lambda plant, _: jp.place_region(
        plant, objective=h2("SG"), limits=[gain_norm <= 50], starts=1, throw=False
    ),
    lambda plant, _: jp.place_region(
        plant, limits=[hinf("S") <= 5], starts=1, throw=False
    ),
)


def level():
    resident = int(Path("/proc/self/statm").read_text().split()[1])
    mappings = Path("/proc/self/maps").read_bytes().count(b"\n")
    return f"{resident * os.sysconf('SC_PAGE_SIZE') / 1e6:.0f} MB | {mappings}"


def main(kinds=200, runs=500):
    print("| after | memory | mappings |\n|---|---|---|")
    rng = np.random.default_rng(0)
    every = (
        (n, m, call) for n in itertools.count(4) for m in (1, 2, 3, 4) for call in CALLS
    )
    for done, (n, m, call) in zip(range(1, kinds + 1), every, strict=False):
        call(*planted_poles(rng, n, m))
        if done % -(-kinds // 8) == 0:
            print(f"| {done} kinds | {level()} |", flush=True)
    for done in range(1, runs + 1):
        exec(CELL, {"jp": jp, "jnp": jnp, "Limit": Limit})
        if done == 1 or done % -(-runs // 5) == 0:
            print(f"| {done} runs of the cell | {level()} |", flush=True)


if __name__ == "__main__":
    print_machine()
    main(*map(int, sys.argv[1:]))
