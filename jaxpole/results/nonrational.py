"""What a report says of a plant with dead time, or of a measured one."""

from typing import Any

import jax
import numpy as np

from ..analysis.responses.gaps import vague_resonances, worst_gap
from ..analysis.text import format_poles
from ..linalg.frequency.encirclements import Encirclements
from ..model.arrays import AnyArray
from ..model.plants.delays import DelaySystem
from ..model.plants.measured import Measured
from ..model.plants.stacks import is_single, unstack
from ..model.plants.variations import counted
from ..model.precision import precision_of
from .advice import one_of
from .data import DesignData

# A report shows so many of the rightmost roots.
_SHOWN_ROOTS = 6
# A doubt of the count that is this near 1 has stopped the search.
_BINDING = 0.9
# A margin is printed to three digits.
_SAME_ROOT = 1e-3


def rightmost(roots: Any) -> str:
    roots = np.asarray(roots)[np.isfinite(roots)]
    if len(roots) > _SHOWN_ROOTS:
        roots = roots[roots.real >= np.sort(roots.real)[-_SHOWN_ROOTS]]
    return f"{format_poles(roots)} (the rightmost)"


def plants_of(design: DesignData, kind: type) -> list[Any]:
    plants = [] if design.plant is None else unstack(design.plant)
    return [x for x in plants if isinstance(x, kind)]


def what_was_checked(design: DesignData) -> list[str]:
    """For a design that met its request."""
    if measured := plants_of(design, Measured):
        extents, assumed = (
            " or ".join(dict.fromkeys(getattr(x, name) for x in measured))
            for name in ("extent", "assumptions")
        )
        step = _held_back(design)
        return [
            f"it holds on the measured points only ({extents}), assuming {assumed}, and "
            "that the plant has no surprise below, between or beyond them",
            *(
                f"the points {x.lack}: to know it, measure {x.place}"
                for plant in measured
                for x in vague_resonances(plant)
            ),
            *[f"the points bound the gain: to go further, {step}"] * bool(step),
        ]
    if design.targets is None or not plants_of(design, DelaySystem):
        return []
    others = _others(design)
    if np.all(others.real < np.min(np.real(design.targets))):
        return ["the targets are the rightmost roots"]
    return [f"the targets are not the rightmost roots: others lie at {_first(others)}"]


def _rows(design: DesignData) -> list[np.ndarray]:
    return list(
        map(np.asarray, [design.poles] if is_single(design.plant) else design.poles)
    )


def margin_is_a_bound(design: DesignData) -> bool:
    """With dead time, whether a bound on the far roots sets it, and no known root."""
    if design.region is None or not plants_of(design, DelaySystem):
        return False
    abscissa = -np.min(np.asarray(design.margin)) - design.region.min_decay
    known = np.max(np.real(np.concatenate(_rows(design))))
    return bool(abscissa > known + _SAME_ROOT * abs(abscissa))


def _others(design: DesignData) -> AnyArray:
    """The roots that answer for no target."""
    from scipy.optimize import linear_sum_assignment

    targets, found = np.asarray(design.targets)[:, None], []
    for roots in _rows(design):
        roots = roots[np.isfinite(roots)]
        found.append(
            np.delete(roots, linear_sum_assignment(np.abs(roots - targets))[1])
        )
    return np.concatenate(found)


def _first(roots: AnyArray) -> str:
    return format_poles(roots[roots.real == roots.real.max()])


def own_cause(design: DesignData) -> tuple[str, str] | None:
    """The cause of a failure and the next step, where the plant's kind explains it."""
    outside = design.margin is not None and not np.min(design.margin) > 0
    if outside and plants_of(design, Measured):
        return _uncounted(design)
    if steps := [x for x in (_unmeasured(design), _held_back(design)) if x]:
        missed = "; ".join(repr(x) for x in design.limits if not x.met)
        cause = f"no gain that the points can vouch for meets the limits: {missed}"
        return cause, one_of(*steps, "loosen a limit")
    if not plants_of(design, DelaySystem):
        return None
    if design.targets is not None and np.any((others := _others(design)).real >= 0):
        return (
            f"beside the targets, the dead time leaves unstable roots at {_first(others)}",
            one_of("ask for slower poles", "call place_region, which binds every root"),
        )
    roots = np.real(np.concatenate(_rows(design)))
    if (
        outside
        and design.region is not None
        and np.all(roots + design.region.min_decay < 0)
    ):
        return (
            "the roots at high frequency are not known to be inside the region, since the "
            "loop's gain around the dead time stays near 1 or above there",
            one_of('limit hinf("S")', "give the controller more roll-off"),
        )
    return None


def _count(design: DesignData, plant: Measured) -> Encirclements:
    with precision_of((plant, design.controller)) as precision:
        found = counted(*precision.cast((plant.completed(), design.controller)))[0]
    return jax.tree.map(np.asarray, found)


def _held_back(design: DesignData) -> str:
    """Where to measure, if the points kept a stable loop from going further."""
    for plant in plants_of(design, Measured):
        if gap := worst_gap(plant, _count(design, plant), _BINDING):
            return f"measure {gap.place}"
    return ""


def _unmeasured(design: DesignData) -> str:
    """Where to measure, if a resonance was taken at its worst."""
    gaps = [x for plant in plants_of(design, Measured) for x in vague_resonances(plant)]
    return f"measure {' and '.join(x.place for x in gaps)}" if gaps else ""


def _uncounted(design: DesignData) -> tuple[str, str]:
    margins = np.nan_to_num(np.ravel(np.asarray(design.margin)), nan=-np.inf)
    plant = unstack(design.plant)[number := int(np.argmin(margins))]
    count, whose = _count(design, plant), f" of plant {number}" * (len(margins) > 1)
    check = f"check the plant's {plant.assumptions}"
    if gap := worst_gap(plant, count):
        return (
            "the encirclements cannot be counted for the best gain, since the "
            f"points{whose} {gap.lack}",
            one_of(f"measure {gap.place}", check),
        )
    return (
        f"no stable loop was found: by the encirclements{whose}, the best has "
        f"{count.unstable:.0f} unstable pole(s)",
        one_of(
            *filter(None, [_unmeasured(design), check]),
            "give a stable init",
            "free more of the controller",
        ),
    )
