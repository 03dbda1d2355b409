"""What a plant's measured points lack, in words, and where to measure."""

from typing import NamedTuple

import numpy as np

from ...linalg.frequency.encirclements import Encirclements
from ...model.plants.measured import Measured


class Gap(NamedTuple):
    lack: str
    """It follows "the points"."""
    place: str
    """It follows "measure"."""


def _around(plant: Measured, frequency: float) -> str:
    """The gap that holds this frequency, or both gaps beside a measured one."""
    omega = np.asarray(plant.omega)
    below = np.searchsorted(omega, frequency * (1 - 1e-6)) - 1
    above = np.searchsorted(omega, frequency * (1 + 1e-6))
    ends = omega[np.clip([below, above], 0, len(omega) - 1)]
    return "between {:.4g} and {:.4g} rad/s".format(*ends)


def noise_begins(plant: Measured) -> float:
    """The last frequency before a tail of noise, or infinity."""
    omega, last = np.asarray(plant.filled.omega), int(plant.filled.signal)
    return float(omega[last]) if omega[last] < omega[-1] else np.inf


def worst_gap(
    plant: Measured, count: Encirclements, least: float = 1.0, last: float = np.inf
) -> Gap | None:
    """The greatest doubt of a count up to the `last` frequency, from `least` on."""
    worst = int(np.argmax(count.doubts))
    if count.doubts[worst] < least:
        return None
    ends = np.minimum(np.asarray(plant.omega)[[0, -1]], last)
    first, end = (f"{x:.4g} rad/s" for x in ends)
    if worst == 0:
        lack = f"begin too late, at {first}, where the loop is not yet at rest"
        return Gap(lack, f"below {first}")
    if worst == 2:
        lack = f"end at {end}, where the loop's gain is still near 1 or above"
        return Gap(lack, f"above {end}")
    if count.widest > (noisy := noise_begins(plant)):
        place = f"with less noise above {noisy:.4g} rad/s, or leave those points out"
        return Gap(f"are noise above {noisy:.4g} rad/s, at too high a gain", place)
    span = _around(plant, float(count.widest))
    return Gap(f"lie too far apart {span}", f"closer {span}")


def vague_resonances(plant: Measured) -> list[Gap]:
    """Those whose height the points do not tell, so that figures err on the safe side."""
    found = zip(*map(np.asarray, plant.filled.resonances), strict=True)
    return [
        Gap(
            f"do not show the height of the resonance at {omega:.4g} rad/s, which is "
            f"taken with the least damping that they allow, {damping:.2g}",
            f"closer {_around(plant, omega)}",
        )
        for omega, damping, known in sorted(found)
        if omega > 0 and known <= 0.5
    ]
