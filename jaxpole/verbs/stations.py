"""Decentralized placement, one station after another."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..analysis import minimal
from ..model.arrays import is_traced
from ..model.plants.stacks import is_single
from ..model.plants.system import System
from ..model.plants.transfer.forms import parallel
from ..model.plants.variations import feedback
from ..model.problem import Problem
from ..model.status import Status
from ..model.structures.compensators import as_orders, stations_of
from ..model.structures.static import Decentralized
from ..model.targets.poles import as_poles
from ..results.design import Design, DesignInterrupted
from ..solvers.base import Attempt, PoleSolver, Start, Targets
from .orders import counting_bound, with_compensator_poles

# A mode this near a target, relatively, is one that an earlier station has placed.
_PLACED = 1e-4


@dataclass(frozen=True)
class StationByStation(PoleSolver):
    """Close one station's loop at a time (Misra 1987, section 5.6.3).

    Each station places the poles of the minimal system that it sees, among them any
    that an earlier station placed and that it would disturb. With `order="auto"` each
    takes the lowest order at which it succeeds.

    Cost: one `place_output` for each station and order, each compiled for its own
    shape. Limits: concrete input, one plant and a `Decentralized` structure; and no
    station helps another, so it needs higher orders than the joint solvers do.
    """

    def solve(self, problem: Problem, targets: Targets, start: Start, /) -> Attempt:
        """`place_output` has closed the stations; their controller is only judged."""
        return Attempt(start.params, Status.STALLED)


def station_by_station(
    plant: Any,
    structure: Any,
    order: Any,
    poles: Any,
    place_locally: Callable[[System, np.ndarray, int], Design],
) -> tuple[System, tuple[int, ...], np.ndarray]:
    """The controller, each station's order, and the targets with the added poles."""
    if not (is_single(plant) and isinstance(structure, Decentralized)):
        raise ValueError(
            "StationByStation needs one plant and a Decentralized structure"
        )
    if is_traced(plant, poles):
        raise TypeError("StationByStation decides ranks, so it needs concrete input")
    m, p = plant.n_inputs, plant.n_outputs
    stations = stations_of(structure, m, p)
    auto = isinstance(order, str) and order == "auto"
    orders = [0] * len(stations) if auto else list(as_orders(order, len(stations)))
    asked = np.asarray(as_poles(poles, plant.n_states + sum(orders)))
    loop = jax.tree.map(np.asarray, plant)
    parts = []
    for k, (inputs, outputs) in enumerate(stations):
        into, out_of = np.eye(m)[:, inputs], np.eye(p)[list(outputs)]
        seen = minimal(
            (loop.A, loop.B @ into, out_of @ loop.C, out_of @ loop.D @ into, loop.dt)
        )
        hidden = _without(np.linalg.eigvals(loop.A), np.linalg.eigvals(seen.A), np.inf)
        sizes = [(len(inputs), len(outputs))]
        lowest = counting_bound(sizes, seen.n_states) if auto else orders[k]
        local = _idle(np.zeros(0), seen)
        for orders[k] in range(lowest, max(lowest, seen.n_states * auto) + 1):
            targets = with_compensator_poles(asked, sum(orders) * auto, plant.dt)
            freedom = len(inputs) * len(outputs) + orders[k] * sum(sizes[0])
            count = min(seen.n_states + orders[k], freedom)
            share = _whole_pairs(_without(targets, hidden, _PLACED), count)
            if seen.n_states == 0 or len(share) == 0:
                local = _idle(np.pad(share, (0, orders[k] - len(share))), seen)
                break
            try:
                design = place_locally(seen, share, orders[k])
            except DesignInterrupted:
                # One station's controller is no design for the plant.
                raise DesignInterrupted(None) from None
            local = design.controller
            if design.success:
                break
        parts.append(
            System(
                local.A,
                local.B @ out_of,
                into @ local.C,
                into @ local.D @ out_of,
                plant.dt,
            )
        )
        loop = feedback(loop, parts[-1])
    targets = with_compensator_poles(asked, sum(orders) * auto, plant.dt)
    A, B, C, D = parallel([part.matrices for part in parts])
    return System(A, B, C, D, plant.dt), tuple(orders), targets


def _without(values: np.ndarray, taken: np.ndarray, rtol: float) -> np.ndarray:
    """`values`, less the nearest one to each of `taken` that is within `rtol`."""
    left = list(values)
    for z in taken:
        nearest = min(left, key=lambda x: abs(x - z), default=None)
        if nearest is not None and abs(nearest - z) / max(abs(z), _PLACED) <= rtol:
            left.remove(nearest)
    return np.array(left, complex)


def _whole_pairs(poles: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` poles, pairs first: later odd shares will need the real ones."""
    upper = poles[np.imag(poles) > 0][: count // 2]
    real = poles[np.imag(poles) == 0][: count - 2 * len(upper)]
    return np.concatenate([upper, upper.conj(), real])


def _idle(poles: np.ndarray, plant: System) -> System:
    """A controller with these poles that does nothing."""
    from scipy.linalg import companion

    q, m, p = len(poles), plant.n_inputs, plant.n_outputs
    A = companion(np.poly(poles).real) if q else np.zeros((0, 0))
    return System(A, np.zeros((q, p)), np.zeros((m, q)))
