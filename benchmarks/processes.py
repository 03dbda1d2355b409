"""What a new process pays, in time and memory: python -m benchmarks.processes"""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

from .planted import REGION, planted_poles, planted_region, random_pair
from .timing import print_machine, timed

# States, and inputs or outputs.
SIZES = ((4, 2), (8, 3), (20, 6))
SWEEP = """
import resource, time, numpy as np, jaxpole as jp
rng = np.random.default_rng(0)
A, B = rng.normal(size=({count}, 4, 4)), rng.normal(size=({count}, 4, 1))
def design(A, B):
    found = jp.place(A, B, [-1, -2, -3, -4], throw=False)
    return found.K, found.success
begin = time.perf_counter()
K, success = jp.sweep(design, A, B)
seconds = time.perf_counter() - begin
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(f"  {count:>9}: {{seconds:.1f}} s, {{peak:.2f}} GB, {{success.mean():.2%}} succeed")
"""


def scripts(rng, n, m):
    """For each verb, a user's script with its numbers written out."""

    def written(*matrices):
        return ", ".join(repr(x.tolist()) for x in matrices)

    plant, poles = planted_poles(rng, n, m + 1)
    regional = planted_region(rng, n, np.ones((m, m)))
    calls = {
        "place": f"place({written(*random_pair(rng, n, m))})",
        "place_output": f"place_output(({written(*plant)}), {written(poles)})",
        "place_region": f"place_region(({written(*regional)}), jp.Region(**{REGION}))",
    }
    return {name: f"import jaxpole as jp; jp.{call}" for name, call in calls.items()}


def environment(cache=None):
    """As on a user's machine: with bytecode, and with jaxpole's cache alone."""
    unset = ("JAX_COMPILATION_CACHE_DIR", "JAXPOLE_CACHE", "PYTHONDONTWRITEBYTECODE")
    env = {k: x for k, x in os.environ.items() if k not in unset}
    return env | ({"XDG_CACHE_HOME": cache} if cache else {})


def run(code, cache=None):
    """The seconds that a new process takes."""
    command = [sys.executable, "-c", code]
    return timed(partial(subprocess.run, command, check=True, env=environment(cache)))[
        1
    ]


def first_calls(rounds=3):
    print("A new process, over the time to import jax, diffrax, optax and equinox")
    rng = np.random.default_rng(0)
    for n, m in SIZES:
        times = {}
        for _ in range(rounds):
            first, second = scripts(rng, n, m), scripts(rng, n, m)
            base = run("import jax, diffrax, optax, equinox")
            for name in first:
                with tempfile.TemporaryDirectory() as cache:
                    row = base, run(first[name], cache), run(second[name], cache)
                times.setdefault(name, []).append(row)
        for name, rows in times.items():
            base, cold, warm = np.median(rows, axis=0)
            print(
                f"  {name:13}{n:3} states: empty cache {cold / base:.2f}, "
                f"other numbers {warm / base:.2f}, of {base:.2f} s",
                flush=True,
            )


def main():
    first_calls()
    print("sweep of 4-state designs, compiling included", flush=True)
    for count in (4096, 100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as cache:
            run(SWEEP.format(count=count), cache)
    print()


if __name__ == "__main__":
    print_machine()
    main()
