"""Designs a second on JAX's default device, beside the CPU: python -m benchmarks.device

It takes at most 8 minutes. Each verb and a tuned PI run as `jit(vmap(...))` in both
precisions, and NumPy judges a sample of the successes. It exits with 1 if one is false.
"""

import itertools
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxpole.runtime.cores import core_count

from .batches import VERBS
from .timing import print_machine, timed
from .tuning import is_stable, tune_pi

SECONDS, JUDGED = 8 * 60, 256
# An accelerator needs a large batch to be busy. A CPU's rate does not depend on the size.
ON_A_CPU, ELSEWHERE = 1024, 16_384


def pi_is_right(gains, times):
    s = 1j * np.geomspace(0.001 / times.max(), 100 / times.min(), 4000)
    loop = (gains[0] + gains[1] / s) / np.prod(times[:, None] * s + 1, axis=0)
    return is_stable(times, *gains) and np.abs(1 + loop).min() >= (1 - 1e-3) / 1.4


def pi(times):
    design = tune_pi(times)
    return jax.numpy.append(design.params["kp"], design.params["ki"]), design.success


def calls():
    """A name, the maker of a problem, its answer with its success, and NumPy's verdict."""
    for name, (make, design, _, is_right, (size, *_)) in VERBS.items():
        yield (
            f"`{name}` {size}",
            lambda rng, make=make, size=size: make(rng, *size),
            lambda *x, design=design: ((found := design(*x)).K, found.success),
            is_right,
        )
    yield "a tuned PI", lambda rng: (10 ** rng.uniform(-1, 1, 3),), pi, pi_is_right


def prepared(call, dtype, device):
    """The problems, and a compiled batch on them."""
    _, make, design, _ = call
    rng = np.random.default_rng(0)
    count = ON_A_CPU if device.platform == "cpu" else ELSEWHERE
    columns = map(np.stack, zip(*(make(rng) for _ in range(count)), strict=True))
    arrays = [x.astype(np.result_type(dtype, x.flat[0].item())) for x in columns]
    with jax.enable_x64(dtype == np.float64):
        placed = jax.device_put(arrays, device)
        code = jax.jit(jax.vmap(design)).lower(*placed).compile()
    return arrays, lambda: code(*placed)


def measured(call, dtype, arrays, run):
    """Designs a second, the share of successes, and the count of false ones."""
    with jax.enable_x64(dtype == np.float64):
        answers, success = map(np.asarray, run())
        seconds = min(timed(run)[1] for _ in range(2))
    wide = [x.astype(np.result_type(x, float)) for x in (answers, *arrays)]
    chosen = np.flatnonzero(success)[:JUDGED]
    false = sum(not call[-1](*(x[k] for x in wide)) for k in chosen)
    return len(success) / seconds, success.mean(), false


def main():
    deadline = time.monotonic() + SECONDS - 90
    devices = list(dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]]))
    rows = list(
        itertools.product(calls(), map(np.dtype, ("float32", "float64")), devices)
    )
    # All compiling comes first, on every core, so that nothing is timed beside it.
    pool = ThreadPoolExecutor(core_count())
    jobs, ready = [pool.submit(prepared, *row) for row in rows], []
    for job in jobs:
        try:
            ready.append(job.result(max(deadline - time.monotonic(), 0)))
        except TimeoutError:
            ready.append(None)
    pool.shutdown(wait=False, cancel_futures=True)
    print("| call | precision | device | designs a second | successes | false |")
    print("|---|---|---|---|---|---|")
    total = 0
    for (call, dtype, device), batch in zip(rows, ready, strict=True):
        cells = "not compiled in time | |"
        if batch is not None:
            rate, share, false = measured(call, dtype, *batch)
            cells, total = f"{rate:.0f} | {share:.1%} | {false}", total + false
        print(f"| {call[0]} | {dtype} | {device.device_kind} | {cells} |", flush=True)
    return total


if __name__ == "__main__":
    print_machine()
    sys.exit(bool(main()))
