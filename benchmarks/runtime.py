"""What each of the runtime's speed-ups buys: python -m benchmarks.runtime

Each is switched off in turn. `benchmarks.processes` measures the disk cache.
"""

import os
import pickle
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import jax
import numpy as np

import jaxpole as jp
from jaxpole.runtime import background, compiling, fusing, machine_code

from .batches import Batch
from .planted import REGION, planted_region
from .timing import first_call, median_time, print_machine

REGIONAL = partial(jp.place_region, region=jp.Region(**REGION), throw=False)


def alone(plants):
    """The seconds of the first call, and of a warm one."""
    _, first = first_call(partial(REGIONAL, plants[0]))
    return first, median_time(lambda: list(map(REGIONAL, plants[:64])), 5) / 64


def without_options(job, _):
    return machine_code.packed(machine_code.lower(pickle.loads(job)).compile())


def in_a_batch(plants):
    batch = Batch(lambda *plant: REGIONAL(plant), plants)
    return batch.compiling, np.median([batch.seconds_each(plants) for _ in range(3)])


def main():
    rng = np.random.default_rng(0)
    plants = [planted_region(rng, 4, np.ones((2, 2))) for _ in range(512)]
    without = {
        "the route in NumPy": (alone, patch.dict(os.environ, JAXPOLE_ROUTE="compiled")),
        "machine code": (alone, patch.dict(os.environ, JAXPOLE_ROUTE="numpy")),
        "the compiler's options": (
            alone,
            patch.object(background, "compile_job", without_options),
        ),
        "the single kernel": (in_a_batch, patch.object(fusing, "_TESTED", False)),
    }

    def measured(measure, change):
        compiling.programs.clear()
        jax.clear_caches()
        with change:
            return np.array(measure(plants))

    measured(alone, nullcontext())  # Imports what a first call needs.
    usual = {x: measured(x, nullcontext()) for x in (alone, in_a_batch)}
    print("| without | first call | warm call |\n|---|---|---|")
    for name, (measure, change) in without.items():
        first, warm = measured(measure, change) / usual[measure]
        print(f"| {name} | {first:.1f} | {warm:.1f} |", flush=True)


if __name__ == "__main__":
    print_machine()
    with jax.enable_x64(True):
        main()
