"""A hunt for false successes of tuning: python -m benchmarks.soak_tuned [DESIGNS]

Each is a PI with the least peak of SG, under limits on S and KS, for a physical plant in
hard coordinates and wild units. The judge knows the plant by its poles and residues.
It exits with 1 if that refutes any success.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpole as jp
from jaxpole.objectives import hinf
from tests import analytic

from .timing import print_machine

# Each precision's share of the designs; by how much a limit may be passed, as the plant's
# own entries are rounded; and by how much a reported norm may be off.
PRECISIONS = {"float64": (0.8, 1e-7, 1e-5), "float32": (0.2, 1e-3, 1e-2)}


def design(rng, sampled, dtype):
    """Whether it is a success, and whether that is false."""
    plant = analytic.physical(rng)
    shortest = -4 if dtype == "float64" else -2
    dt = 10 ** rng.uniform(shortest, 0) / np.abs(plant.poles).max() if sampled else None
    size = 10 ** rng.uniform(-4, 4)
    plant = plant._replace(dt=dt).in_units(10 ** rng.uniform(-3, 5), size)
    system = plant.realised(rng.choice(analytic.FORMS), rng)
    if dtype == "float32":
        system = jax.tree.map(jnp.float32, system)
    bounds = rng.uniform(1.2, 2.5), 10 ** rng.uniform(0, 1.5) / size
    found = jp.place_region(
        system,
        structure=jp.PID(terms="PI"),
        objective=hinf("SG"),
        limits=[hinf("S") <= bounds[0], hinf("KS") <= bounds[1]],
        starts=1,
        throw=False,
    )
    if not found.success:
        return False, False
    _, passed, off = PRECISIONS[dtype]
    stable, peaks = analytic.pi_loop(
        plant, *(float(found.params[x][0]) for x in ("kp", "ki"))
    )
    said = [*(float(x.value) for x in found.limits), float(found.cost)]
    within = np.all(np.array(peaks[:2]) <= np.multiply(bounds, 1 + passed))
    return True, not (stable and within and np.allclose(said, peaks, off, 0))


def main(total=2800):
    print("| time | precision | designs | successes | false | seconds |")
    print("|---|---|---|---|---|---|")
    refuted = 0
    for k, (dtype, (share, *_)) in enumerate(PRECISIONS.items()):
        for sampled in (False, True):
            rng, began = np.random.default_rng([k, sampled]), time.perf_counter()
            count = round(total * share / 2)
            solved, false = np.sum(
                [design(rng, sampled, dtype) for _ in range(count)], 0
            )
            refuted += false
            print(
                f"| {'discrete' if sampled else 'continuous'} | {dtype} | {count} "
                f"| {solved} | {false} | {time.perf_counter() - began:.0f} |",
                flush=True,
            )
    return refuted


if __name__ == "__main__":
    print_machine()
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
