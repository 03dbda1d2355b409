"""A hunt for false successes: python -m benchmarks.soak [DESIGNS] [--accelerator]

The plants are meant to be hard, and their units wild. `--accelerator` runs, on the CPU,
the code that a GPU would get. With JAXPOLE_ROUTE=numpy nothing is compiled. It exits with 1
if NumPy refutes any success.
"""

import itertools
import os
import sys
import time

import jax
import numpy as np

import jaxpole as jp
from jaxpole.runtime import devices, members
from tests import judge

from .timing import print_machine

RTOL, DAMPING, CHUNK = 1e-3, 0.5, 2500


def state(solver):
    return lambda A, B, C, poles, _: jp.place(A, B, poles, solver=solver, throw=False)


def observer(A, B, C, poles, _):
    return jp.place_observer(A, C, poles, throw=False)


def output(A, B, C, poles, _):
    return jp.place_output((A, B, C), poles, starts=4, throw=False)


def region(A, B, C, _, rate):
    wanted = jp.Region(rate, 30 * rate, DAMPING)
    return jp.place_region((A, B, C), wanted, starts=2, throw=False)


# Each call, its states, inputs and outputs, and its share of the designs.
CALLS = {
    "place, Deflation": (state(jp.Deflation()), (5, 2, 5), 0.3),
    "place": (state(None), (4, 2, 4), 0.2),
    "place_observer": (observer, (4, 4, 1), 0.25),
    "place_output": (output, (4, 2, 3), 0.15),
    "place_region": (region, (4, 2, 2), 0.1),
}


def problems(rng, n, m, p):
    """Planted problems, with a few spoilt; and the units of their states."""

    def decades(low, high, *shape):
        return 10 ** rng.uniform(low, high, (CHUNK, *shape))

    def normal(*shape):
        return rng.normal(size=(CHUNK, *shape))

    # The targets keep apart, so that each is judged alone. The first two are a pair.
    decays = np.cumprod(decades(0.03, 0.3, n), axis=1)
    decays[:, 1], swing = decays[:, 0], decays[:, 0] * decades(-1, 0.2)
    poles = -decays + np.outer(swing, [1j, -1j, *[0] * (n - 2)])
    M = -decays[:, None] * np.eye(n)
    M[:, 0, 1], M[:, 1, 0] = swing, -swing
    U, V = (np.linalg.qr(normal(n, n))[0] for _ in range(2))
    X = U * decades(0, 1, 1, n) ** rng.choice([1, 1, 1, 2, 4], (CHUNK, 1, 1)) @ V
    B = np.eye(n) if m == n else normal(n, m)
    C = np.eye(n) if p == n else normal(p, n)
    A = X @ M @ np.linalg.inv(X) + B @ (decades(-1, 2, 1, 1) * normal(m, p)) @ C
    B, C = B + np.zeros((CHUNK, 1, 1)), C + np.zeros((CHUNK, 1, 1))
    # One in twenty has an unstable mode that the loop reaches barely, or not at all.
    weak = np.where(rng.random(CHUNK) < 0.05, decades(-18, -1), 1)[:, None]
    A[:, 0, 0] = np.where(weak[:, 0] < 1, 1, A[:, 0, 0])
    for row in (A[:, 1:, 0], C[:, :, 0]) if m == n else (A[:, 0, 1:], B[:, 0]):
        row *= weak
    x, u, y, rate = (
        decades(-3, 3, n, 1),
        decades(-3, 3, 1, m),
        decades(-3, 3, p, 1),
        decades(-3, 3),
    )
    fast = rate[:, None, None]
    B = B if m == n else fast * B * u / x
    C = C if p == n else C * x.mT * y
    return (fast * A * x.mT / x, B, C, rate[:, None] * poles, rate), x


def are_right(call, given, x, K, success):
    """NumPy's verdict on the numbers as they were passed, with the units taken out."""
    A, B, C, F = (np.nan_to_num(M).astype(np.longdouble) for M in (*given[:3], K))
    found = np.linalg.eigvals(((A - B @ F @ C) * x / x.mT).astype(float))
    if call is region:
        decays, rate = -found.real, given[4][:, None].astype(float)
        inside = (
            (decays > rate) & (decays < 30 * rate) & (decays > DAMPING * abs(found))
        )
        return inside.all(axis=1)
    orders = list(itertools.permutations(range(found.shape[1])))

    def errors(poles):
        return np.abs(poles[:, orders] / given[3][:, None] - 1).max(axis=2).min(axis=1)

    found = found.astype(complex)
    if K.dtype == np.float64:
        # NumPy's own rounding is then as large as the design's.
        for k in np.flatnonzero(success & (errors(found) > 1e-3 * RTOL)):
            found[k] = judge.exact_poles([M[k] for M in given[:3]], K[k])
    return errors(found) <= RTOL


def soak(name, count, dtype):
    call, sizes, _ = CALLS[name]
    batch = jax.vmap(lambda *x: ((d := call(*x)).K, d.success))
    batch = batch if os.environ.get("JAXPOLE_ROUTE") == "numpy" else jax.jit(batch)
    rng, began = np.random.default_rng([*sizes, dtype.itemsize]), time.perf_counter()
    chunks, solved, false = -(-count // CHUNK), 0, 0
    for _ in range(chunks):
        given, x = problems(rng, *sizes)
        given = [
            y.astype(np.result_type(dtype, 1j if k == 3 else 1))
            for k, y in enumerate(given)
        ]
        with jax.enable_x64(dtype == np.float64):
            K, success = map(np.asarray, batch(*given))
        solved += success.sum()
        false += np.sum(success & ~are_right(call, given, x, K, success))
    print(
        f"| {name} | {dtype} | {chunks * CHUNK} | {solved / chunks / CHUNK:.1%} | {false} "
        f"| {time.perf_counter() - began:.0f} |",
        flush=True,
    )
    return false


def main(*arguments):
    if "--accelerator" in arguments:
        members.lower_with(devices.on_accelerator, "cpu")
    total = int(next((x for x in arguments if x.isdigit()), 1_000_000))
    print("| call | precision | designs | successes | false | seconds |")
    print("|---|---|---|---|---|---|")
    runs = itertools.product(CALLS.items(), map(np.dtype, ("float64", "float32")))
    return sum(soak(name, round(total * x[2] / 2), dtype) for (name, x), dtype in runs)


if __name__ == "__main__":
    print_machine()
    sys.exit(bool(main(*sys.argv[1:])))
