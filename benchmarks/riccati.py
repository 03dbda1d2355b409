"""lqr beside SciPy, Slycot and contrax: python -m benchmarks.riccati [FOLDER]

The times are the processor's, summed over its cores, for each design of a warm batch.
FOLDER holds Leibfritz's COMPleib plants as NAME.npz, on which the gains are compared.
Slycot and contrax are left out unless they are installed.
"""

import os
import sys
import time
import warnings
from collections import Counter
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
from scipy.linalg import solve_continuous_are

import jaxpole as jp

from .timing import print_machine

BATCH, MOST_STATES = 512, 130


def processor_time(call):
    jax.block_until_ready(call())
    times = []
    for _ in range(5):
        begin = time.process_time()
        jax.block_until_ready(call())
        times.append(time.process_time() - begin)
    return np.median(times)


def speed(n, m):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(BATCH, n, n)) / n**0.5, rng.normal(size=(BATCH, n, m))
    Q, R = np.eye(n), np.eye(m)

    def batch(design):
        compiled = jax.jit(jax.vmap(design))
        return lambda: compiled(A, B)

    def loop(design):
        return lambda: [design(a, b) for a, b in zip(A, B, strict=True)]

    def ours(a, b):
        design = jp.lqr(a, b, Q, R, throw=False)
        return design.K, design.success

    calls = {
        "jaxpole, verdict included": batch(ours),
        "SciPy": loop(lambda a, b: b.T @ solve_continuous_are(a, b, Q, R)),
    }
    if find_spec("slycot"):
        sb02md = import_module("slycot").sb02md
        calls["Slycot's sb02md"] = loop(
            lambda a, b: b.T @ sb02md(n, a, b @ b.T, Q.copy(), "C")[0]
        )
        lqr = import_module("control").lqr
        calls["Slycot, by python-control"] = loop(lambda a, b: lqr(a, b, Q, R)[0])
    if find_spec("contrax"):
        cx = import_module("contrax")
        calls["contrax"] = batch(lambda a, b: cx.lqr(cx.ss(a, b, Q, 0 * b), Q, R).K)
    K, success = calls["jaxpole, verdict included"]()
    exact = np.array(calls["SciPy"]())
    error = np.max(
        np.linalg.norm(K - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
    )
    print(
        f"{n} states, {m} inputs: {success.sum()} of {BATCH}, within {error:.0e} of SciPy"
    )
    for name, call in calls.items():
        print(f"  {name:28}{1e6 * processor_time(call) / BATCH:6.0f} us")


def residual(A, B, X):
    A, B, X = (x.astype(np.longdouble) for x in (A, B, X))
    return np.max(np.abs(A.T @ X + X @ A - (X @ B) @ (B.T @ X) + np.eye(len(A))))


def outcome(A, B, t, u):
    """For Q = I and R = I, solved in units t of the states and u of the inputs."""
    posed = A * t / t[:, None], B * u / t[:, None], np.diag(t**2), np.diag(u**2)
    design = jp.lqr(*posed, throw=False)
    try:
        with warnings.catch_warnings(action="ignore"):
            theirs = solve_continuous_are(*posed) / t / t[:, None]
        if np.linalg.eigvals(A - B @ B.T @ theirs).real.max() >= 0:
            raise ValueError
    except (ValueError, np.linalg.LinAlgError):
        return f"SciPy does not solve it; here: {design.status}"
    if not design.success:
        return f"ONLY SCIPY SOLVES IT; here: {design.status}"
    ours = design.riccati / t / t[:, None]
    if np.linalg.norm(B.T @ (ours - theirs)) <= 1e-8 * np.linalg.norm(B.T @ theirs):
        return "within 1e-8"
    smaller = residual(A, B, ours) <= residual(A, B, theirs)
    return "smaller residual" if smaller else "LARGER RESIDUAL"


def accuracy(folder):
    os.environ["JAXPOLE_ROUTE"] = "numpy"
    rng, counts = np.random.default_rng(0), {0: Counter(), 3: Counter()}
    for path in sorted(Path(folder).glob("*.npz")):
        A, B = (np.load(path)[name].astype(float) for name in "AB")
        for decades in counts if len(A) <= MOST_STATES else ():
            units = (10 ** rng.uniform(-decades, decades, k) for k in B.shape)
            found = outcome(A, B, *units)
            counts[decades][found] += 1
            if found not in ("within 1e-8", "smaller residual"):
                print(f"  {path.stem}, units within 1e{decades}: {found}")
    for decades, count in counts.items():
        print(f"COMPleib, units changed by up to 1e{decades}: {dict(count)}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_machine()
    speed(6, 2)
    speed(20, 5)
    for folder in sys.argv[1:]:
        accuracy(folder)
