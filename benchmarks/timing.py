"""What the benchmarks share: clocks, and a line that says where they ran."""

import os
import platform
import time

import jax
import numpy as np
import scipy

from jaxpole.runtime import background

# A first call is timed as one that finds no code on disk.
os.environ.setdefault("JAXPOLE_CACHE", "0")


def timed(call):
    """The result of a call, and the seconds that it took."""
    begin = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - begin


def first_call(call):
    """As `timed`. Further calls then order the machine code, and it is waited for."""
    first = timed(call)
    for _ in range(3):
        call()
    background.finish()
    return first


def median_time(call, repeats):
    return float(np.median([timed(call)[1] for _ in range(repeats)]))


def in_turn(measures, rounds):
    """The median of each measure. They take turns, since a machine's speed drifts."""
    return np.median([[measure() for measure in measures] for _ in range(rounds)], 0)


def print_machine():
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"SciPy {scipy.__version__}\n"
    )
