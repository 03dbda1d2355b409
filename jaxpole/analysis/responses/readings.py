"""Which of a plant's measured points its margins are read from, and what to say of them."""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...linalg.frequency.encirclements import Encirclements
from ...model.loop import (
    from_block,
)
from ...model.plants.measured import Measured
from ...model.plants.nonrational import exact_of, modelled
from ...model.plants.system import System
from .gaps import noise_begins, vague_resonances, worst_gap


class Reading(NamedTuple):
    """How a measured plant's points were read."""

    encirclements: Encirclements
    whole: Array
    """Whether all the points allow a count. If not, a tail of noise is left out."""


def without_noise(plant: System, K: Array, order: int) -> tuple[System, Any]:
    if not isinstance(exact := exact_of(plant), Measured):
        return plant, None
    controller = from_block(K, order, plant).matrices
    whole = exact.encirclements(controller).sure
    exact = exact.up_to(jnp.where(whole, len(exact.filled.omega), exact.filled.signal))
    reading = Reading(exact.encirclements(controller), whole)
    return modelled((plant.matrices, exact), plant.dt), reading


def remarks(
    plants: list[Measured], stacks: list[Reading]
) -> tuple[tuple[str, ...], str]:
    """The notes on all the plants, and the first one's doubt."""
    readings = [
        jax.tree.map(itemgetter(k), x) for x in stacks for k in range(len(x.whole))
    ]
    notes, doubts = [], []
    for k, (plant, (count, whole)) in enumerate(zip(plants, readings, strict=True)):
        points = "the measured points" + f" of plant {k}" * (len(plants) > 1)
        last = np.inf if whole else noise_begins(plant)
        if last < np.inf:
            notes.append(f"{points} above {last:.4g} rad/s are noise, and are left out")
        notes += [f"{points} {x.lack}" for x in vague_resonances(plant)]
        if gap := worst_gap(plant, count, last=last):
            doubts.append(f"{points} {gap.lack}: measure {gap.place}")
        elif count.unstable < 0:
            doubts.append(f"{points} do not fit the plant's {plant.assumptions}")
    return tuple(notes), next(iter(doubts), "")
