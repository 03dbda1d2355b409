"""The controllable and observable part of a plant."""

from typing import Literal, overload

import numpy as np

from ..linalg.realisation import Realisation
from ..model.plants.system import System, SystemLike
from .ranks.decisions import Margin, Ranks
from .ranks.matrices import to_matrices
from .ranks.scaling import Scaled, scale
from .ranks.staircase import reached_states, staircase


@overload
def minimal(
    plant: SystemLike,
    rtol: float | None = None,
    *,
    return_margin: Literal[False] = False,
) -> System: ...
@overload
def minimal(
    plant: SystemLike, rtol: float | None = None, *, return_margin: Literal[True]
) -> tuple[System, Margin]: ...
def minimal(
    plant: SystemLike, rtol: float | None = None, *, return_margin: bool = False
) -> System | tuple[System, Margin]:
    """A `System` with the same transfer function and the fewest states, perhaps none.

    Two staircase reductions of the balanced plant (Misra 1987, chapter 2), with the
    cost, `rtol` and limits of `controllability`. Where exact zeros alone hide states,
    the others keep their meaning. `return_margin` adds the `Margin` of the decisions.
    """
    matrices, dt, rtol = to_matrices(plant, rtol)
    ranks, connected = Ranks(rtol), connected_part(matrices)
    scaled = scale(connected)
    least = minimal_part(scaled, ranks)
    reduced = len(least.A) < len(connected.A)
    system = System(*(scaled.restore(least) if reduced else connected), dt=dt)
    return (system, ranks.margin) if return_margin else system


def connected_part(plant: Realisation) -> Realisation:
    """The states on a path of nonzero entries from an input to an output."""
    kept = reached_states(plant) & reached_states(plant.dual())
    return plant.project(np.eye(len(kept))[:, kept])


def minimal_part(scaled: Scaled, ranks: Ranks) -> Realisation:
    """The minimal plant, in balanced units and in controllability staircase form."""
    observable = staircase(scaled.plant.dual(), ranks).controllable_part().dual()
    # A rotation that removes nothing would only blur the plant's exact zeros.
    whole = len(observable.A) == len(scaled.plant.A)
    return staircase(scaled.plant if whole else observable, ranks).controllable_part()
