"""find_sparse: python -m benchmarks.links [chain | networks | power] [--masses 200]

The chain of masses is that of Lin, Fardad and Jovanovic (2013), beside the same dropping
and polishing written with SciPy. The networks are small enough to try every subset, which
takes some seconds for each; `--seeds 0 50` runs fifty.
Times are the processor's, for a warm call.
"""

import argparse
import os
import resource
import time
from itertools import combinations

import jax
import numpy as np
from scipy.linalg import schur, solve_continuous_are
from scipy.linalg.lapack import dtrsyl
from scipy.optimize import minimize

import jaxpole as jp
from jaxpole.objectives import h2, lq_cost

from .timing import print_machine


def processor_time(call):
    begin = time.process_time()
    return call(), time.process_time() - begin


def cost_and_slope(A, B, W, r, K):
    """For Q = I, R = r I and noise W; and the states' variances. One Schur form serves."""
    T, U = schur(A - B @ K)
    if np.diagonal(T).max() >= 0:
        return np.inf, 0 * K, None
    weight = np.eye(len(A)) + r * K.T @ K
    L = U @ dtrsyl(T, T, -U.T @ W @ U, tranb="T")[0] @ U.T
    P = U @ dtrsyl(T, T, -U.T @ weight @ U, trana="T")[0] @ U.T
    return np.sum(P * W), 2 * (r * K - B.T @ P) @ L, np.diagonal(L)


def polished(problem, K, mask, units):
    def merit(x):
        K[mask] = x / units[mask]
        cost, slope, _ = cost_and_slope(*problem, K)
        return min(np.log(cost), 1e3), slope[mask] / units[mask] / cost

    K = K * mask
    options = {"ftol": 1e-8, "gtol": 0}
    found = minimize(
        merit, (K * units)[mask], jac=True, method="L-BFGS-B", options=options
    )
    K[mask] = found.x / units[mask]
    return K, *cost_and_slope(*problem, K)


def path_in_scipy(problem, counts):
    A, B, _, r = problem
    K = B.T @ solve_continuous_are(A, B, np.eye(len(A)), r * np.eye(len(B.T))) / r
    state, costs = (K, *cost_and_slope(*problem, K)), []

    def keeping(count, state, scores):
        K, cost, _, variances = state
        units = np.sqrt(2 * r * variances / cost) + 0 * K
        worth = scores(K, units)
        return polished(problem, K, worth >= np.sort(worth, None)[-count], units)

    def dropped(state, count):
        while (size := np.count_nonzero(state[0])) > count:
            fewer = max(count, size - size // 4)
            state = keeping(fewer, state, lambda K, units: np.abs(K) * units)
        return state

    for count in counts:
        state = dropped(state, count)
        while True:
            slope = np.abs(state[2])
            more = keeping(
                count + count // 5,
                state,
                lambda K, units, slope=slope: np.where(K, np.inf, slope / units),
            )
            if (new := dropped(more, count))[1] > (1 - 1e-4) * state[1]:
                break
            state = new
        costs.append(state[1])
    return np.array(costs)


def chain(masses):
    os.environ["JAXPOLE_ROUTE"] = "numpy"
    one = np.eye(masses)
    T = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * one
    A, B = np.block([[0 * one, one], [T, 0 * one]]), np.vstack([0 * one, one])
    errors = np.eye(3 * masses, 2 * masses), None, np.vstack([0 * B, 10**0.5 * one])
    plant, objective = jp.System(A, B), h2(jp.Channel(B, *errors)) ** 2
    least = np.trace(B.T @ jp.lqr(plant, 1, 10).riccati @ B)
    counts = [k * masses // 50 for k in (470, 290, 100)]

    def diagonals():
        structure = jp.Pattern(np.hstack([one, one]))
        return [jp.place_region(plant, structure=structure, objective=objective).cost]

    def path(counts=counts):
        return [
            x.cost for x in jp.find_sparse(plant, counts=counts, objective=objective)
        ]

    diagonals(), path(B.size - 1)
    print(f"{masses} masses, the cost over LQR's; the paths have {counts} entries")
    for name, call in {
        "two diagonals": diagonals,
        "find_sparse": path,
        "the path in SciPy": lambda: path_in_scipy((A, B, B @ B.T, 10), counts),
    }.items():
        costs, seconds = processor_time(call)
        shares = ", ".join(f"{x / least - 1:.3%}" for x in costs)
        print(f"  {name:20}{seconds:7.1f} s   {shares}", flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"  the process's peak memory: {peak / 1e6:.2f} GB")


def network(seed):
    """Coupled nodes of two states, each with an input; and the labels of the links."""
    rng, count = np.random.default_rng(seed), (8, 9, 10, 9, 12)[seed % 5]
    nodes = 3 if count == 9 else 4
    owners = np.arange(2 * nodes) // 2
    own = owners[:, None] == owners
    A = rng.normal(size=own.shape) * np.where(own, 1, 0.4)
    B = rng.normal(size=(2 * nodes, nodes)) * own[:, ::2]
    if count == 9:  # Each node has one sensor, and every entry of the gain is a link.
        C = rng.normal(size=B.T.shape) * own[::2]
        return jp.System(A - 0.7 * np.eye(6), B, C), 1 + np.arange(9).reshape(3, 3)
    labels = np.zeros((4, 4), int)
    labels[~np.eye(4, dtype=bool)] = 1 + rng.permutation(12) % count
    return jp.System(A, B), labels[:, owners]


def networks(seeds):
    """Each subset is tuned from the best gain with one more link."""
    os.environ["JAXPOLE_ROUTE"] = "compiled"
    jax.config.update("jax_enable_x64", True)
    objective, gaps = lq_cost(1, 1), []

    @jax.jit
    def tuned(plant, mask, init):
        request = dict(objective=objective, init=init, starts=1, throw=False)
        design = jp.place_region(plant, structure=jp.Pattern(mask), **request)
        return jax.numpy.where(design.success, design.cost, np.inf), design.K

    for seed in seeds:
        plant, labels = network(seed)
        every, found = range(1, labels.max() + 1), {}
        request = dict(
            counts=range(len(every), -1, -1), objective=objective, throw=False
        )
        for design in jp.find_sparse(plant, links=labels, **request):
            count = len(design.links)
            for kept in map(frozenset, combinations(every, count)):
                parents = [found[kept | {k}] for k in every if k not in kept]
                _, init = min(parents, key=lambda x: x[0], default=(0, design.K))
                cost, K = tuned(plant, np.isin(labels, [0, *kept]), init)
                found[kept] = float(cost), np.asarray(K)
            best = min(x[0] for kept, x in found.items() if len(kept) == count)
            if best < np.inf:
                gaps.append(design.cost / best - 1 if design.success else np.inf)
                if gaps[-1] > 0.01:
                    print(
                        f"  seed {seed}, {count} links: {gaps[-1]:.1%} above",
                        flush=True,
                    )
    share = np.mean(np.array(gaps) <= 0.01)
    print(
        f"{len(seeds)} networks: {share:.1%} of {len(gaps)} counts within 1% of the best"
    )


def power():
    example = jp.examples.load("keerthi1995_power_system")
    given = jp.place_region(example.plant, example.region, structure=example.structure)
    fewest = jp.find_sparse(example.plant, example.region)[-1]
    print(
        f"power system: {fewest.links.sum()} entries meet the region ({fewest.message}); "
        f"the decentralized gain has {np.count_nonzero(given.K)}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["chain", "networks", "power"])
    parser.add_argument("--masses", type=int, default=50)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 4])
    options = parser.parse_args()
    print_machine()
    if "chain" in options.parts:
        chain(options.masses)
    if "networks" in options.parts:
        networks(range(*options.seeds))
    if "power" in options.parts:
        power()
