"""Remove the units of states, inputs, outputs and time before a rank is decided.

`linalg.balance` scales for a design, towards the wanted poles. A rank needs more: the
same matrices whatever the units, also where A is reducible.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...linalg.realisation import Realisation
from .graphs import components, paths

# Squared sizes, against the plant's speed: what a link between parts of A that no
# cycle ties together is drawn to, what each port sends, and what holds any other entry.
_FREE, _PORT, _OTHER = 0.25, 1e-4, 1e-8
# An entry is noise if it is this small in the caller's units, and also once balanced.
_NOISE, _BALANCED_NOISE = 1e-14, 1e-9
_MAX_STEPS = 100


class Scaled(NamedTuple):
    """A plant in units where A, each column of B and each row of C have norm near 1.

    The caller's x is `states * x`, and likewise u and y; the caller's s is `speed * s`.
    """

    plant: Realisation
    states: Float[np.ndarray, " n"]
    inputs: Float[np.ndarray, " m"]
    outputs: Float[np.ndarray, " p"]
    speed: float

    def restore(self, plant: Realisation) -> Realisation:
        """A plant like `self.plant`, in the caller's units of time, input and output."""
        A, B, C, D = plant
        outputs = self.outputs[:, None]
        return Realisation(
            self.speed * A,
            self.speed * B / self.inputs,
            outputs * C,
            outputs * D / self.inputs,
        )


def scale(plant: Realisation) -> Scaled:
    """Balance a plant by powers of two, and clear the noise that stands for zeros."""
    A, B, C, D = plant
    sizes = (
        np.abs(np.linalg.eigvals(np.abs(A))).max(initial=0),
        np.abs(B).max(axis=0, initial=0),
        np.abs(C).max(axis=1, initial=0, keepdims=True),
    )
    noise = [np.abs(M) < _NOISE * size for M, size in zip(plant, sizes, strict=False)]
    while True:
        clean = map(np.where, noise, (0, 0, 0), plant)
        scaled = _balance(Realisation._make((*clean, D)))
        _, t, inputs, outputs, speed = scaled
        rows = speed * t[:, None]
        whole = A * t / rows, B * inputs / rows, C * t / outputs[:, None]
        real = [
            x & (abs(M) > _BALANCED_NOISE) for M, x in zip(whole, noise, strict=True)
        ]
        if not any(x.any() for x in real):
            return scaled
        noise = [x & ~y for x, y in zip(noise, real, strict=True)]


def _balance(plant: Realisation) -> Scaled:
    """Scales that do not depend on the given units. O((n + m + p)^3) a step.

    States, inputs and outputs are the nodes of one graph, whose entries e get the least
    sum(e^2) (Osborne 1960). That alone would shrink every one-way link to nothing. So
    each port also sends a weak flow to the states that it reaches, which takes the
    strongest paths and keeps them open. A second pass adds -w log e^2 for the one-way
    links of A, to bring those that carried a flow up to the size of A. Both sums are
    convex in the logarithms of the scales.
    """
    A, B, C, D = plant
    n, m = B.shape
    graph = np.zeros((n + m + len(C),) * 2)
    graph[:n, : n + m], graph[n + m :, : n + m] = np.hstack([A, B]), np.hstack([C, D])
    links = graph != 0
    logs = np.log(np.abs(graph), where=links, out=np.full_like(graph, -np.inf))
    reach = paths(links)
    cyclic = links & reach.T

    x, log_speed = _fit_logs(logs, n)
    if cyclic.any():
        log_speed = _cycle_speed(
            np.where(cyclic, logs + x - x[:, None], -np.inf)[:n, :n]
        )
    logs[:n] -= log_speed
    np.fill_diagonal(logs, -np.inf)
    pulls = _OTHER * np.isfinite(logs) + _flows(reach, n, m)
    x = _minimise(logs, pulls, _fit_logs(logs, 0)[0])

    free = (links & ~cyclic)[:n, :n]
    crowd = np.maximum(free.sum(axis=0), free.sum(axis=1)[:, None])
    carried = np.exp(2 * (logs + x - x[:, None]))[:n, :n] * n / _PORT
    pulls[:n, :n] += _FREE * free * np.minimum(1 / np.maximum(crowd, 1), carried)
    x = _minimise(logs, pulls, x)
    # Nothing ties one component's scale to another's, but the caller's own units.
    for part in components(links | links.T):
        x[part] -= x[part[part < n] if part.min() < n else part].mean()

    states, inputs, outputs = np.split(_power_of_two(np.exp(x)), [n, n + m])
    A = A * states / states[:, None]
    speed = float(_power_of_two(np.linalg.norm(A, 2) if A.any() else np.exp(log_speed)))
    B, C = B / states[:, None] / speed, C * states
    return _scale_ports(Realisation(A / speed, B, C, D), states, inputs, outputs, speed)


def _power_of_two(x: np.ndarray | np.floating) -> np.ndarray:
    return np.exp2(np.round(np.log2(np.where(x > 0, x, 1))))


def _laplacian(weights: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "k k"]:
    both = weights + weights.T
    return np.diag(both.sum(axis=1)) - both


def _net(flows: Float[np.ndarray, "k k"]) -> Float[np.ndarray, " k"]:
    return flows.sum(axis=0) - flows.sum(axis=1)


def _fit_logs(logs: Float[np.ndarray, "k k"], timed: int) -> tuple[np.ndarray, float]:
    """Log scales, and a log speed for the first rows, by least squares (Ward 1981)."""
    links = np.isfinite(logs).astype(float)
    logs = np.where(links, logs, 0)
    rates = links * (np.arange(len(links)) < timed)[:, None]
    cross = -_net(rates)[:, None]
    normal = np.block([[_laplacian(links), cross], [cross.T, rates.sum()]])
    wanted = np.append(-_net(logs), np.sum(rates * logs))
    solution = np.linalg.lstsq(normal, wanted, rcond=1e-11)[0]
    return solution[:-1], solution[-1]


def _cycle_speed(logs: Float[np.ndarray, "n n"]) -> float:
    """The log of a size of A that no diagonal scaling changes: a Perron root."""
    top = logs.max()
    return top + np.log(np.abs(np.linalg.eigvals(np.exp(2 * (logs - top)))).max()) / 2


def _flows(reach: Bool[np.ndarray, "k k"], n: int, m: int) -> Float[np.ndarray, "k k"]:
    """Even shares from each input and to each output, among the nodes that it meets.

    Those between ports are the larger, so that no state's share cuts a port off.
    """

    def shares(meets: np.ndarray, axis: int) -> np.ndarray:
        return _PORT * meets / np.maximum(meets.sum(axis=axis, keepdims=True), 1)

    states, inputs, outputs = slice(n), slice(n, n + m), slice(n + m, None)
    flows, across = np.zeros(reach.shape), reach[outputs, inputs]
    flows[states, inputs] = shares(reach[states, inputs], 0)
    flows[outputs, states] = shares(reach[outputs, states], 1)
    flows[outputs, inputs] = 4 * (shares(across, 0) + shares(across, 1))
    return flows


def _minimise(logs: np.ndarray, pulls: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Newton's method on a sum in `_balance`, with a line search in both directions."""
    rows, columns = np.nonzero(np.isfinite(logs))
    entries, force = logs[rows, columns], _net(pulls)

    def cost(x: np.ndarray) -> float:
        z = 2 * (entries + x[columns] - x[rows])
        return np.sum(np.exp(np.minimum(z, 600))) - 2 * force @ x

    for _ in range(_MAX_STEPS):
        energy = np.exp(np.minimum(2 * (logs + x - x[:, None]), 600))
        hessian = 2 * _laplacian(energy + 0.01 * pulls)
        # A common factor on connected nodes changes nothing; the ridge holds it still.
        hessian += np.diag(1e-12 * hessian.diagonal() + 1e-6 * _OTHER)
        step = -np.linalg.solve(hessian, _net(energy) - force)
        best = cost(x + step)
        for factor in (2, 0.5):
            while (factor < 1 or np.abs(step).max() < 50) and (
                trial := cost(x + factor * step)
            ) < best:
                step, best = factor * step, trial
        x = x + step
        if np.abs(step[columns] - step[rows]).max(initial=0) < 0.01:
            break
    return x


def _scale_ports(
    plant: Realisation,
    states: np.ndarray,
    inputs: np.ndarray,
    outputs: np.ndarray,
    speed: float,
) -> Scaled:
    """Unit columns of B and rows of C, as far as that leaves no entry of D above 1."""
    A, B, C, D = plant
    drives, reads = B.any(axis=0), C.any(axis=1)
    inputs = np.where(drives, 1 / _power_of_two(np.linalg.norm(B, axis=0)), inputs)
    outputs = np.where(reads, _power_of_two(np.linalg.norm(C, axis=1)), outputs)

    def peak(axis: int) -> np.ndarray:
        return np.abs(D * inputs / outputs[:, None]).max(axis=axis, initial=0)

    # A port that touches no state takes its scale from D.
    inputs = np.where(drives, inputs, inputs / _power_of_two(peak(0)))
    outputs = np.where(reads, outputs, outputs * _power_of_two(peak(1)))
    shrink, grow = (_power_of_two(np.sqrt(np.maximum(peak(k), 1))) for k in (0, 1))
    inputs, outputs = inputs / shrink, outputs * grow
    scaled = Realisation(
        A, B * inputs, C / outputs[:, None], D * inputs / outputs[:, None]
    )
    return Scaled(scaled, states, inputs, outputs, speed)
