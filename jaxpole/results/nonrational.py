"""What a report says of a plant with dead time, or of a measured one."""

from typing import Any

import jax
import numpy as np

from ..analysis.text import format_poles
from ..model.plants.delays import DelaySystem
from ..model.plants.measured import Measured
from ..model.plants.stacks import is_single, unstack
from ..model.plants.variations import counted
from ..model.precision import precision_of
from .advice import one_of
from .data import DesignData

# A report shows so many of the rightmost roots.
_SHOWN_ROOTS = 6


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
        return [
            f"it holds on the measured points only ({extents}), assuming {assumed}, and "
            "that the plant has no surprise below, between or beyond them"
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


def _others(design: DesignData) -> np.ndarray:
    """The roots that answer for no target."""
    from scipy.optimize import linear_sum_assignment

    targets, found = np.asarray(design.targets)[:, None], []
    for roots in _rows(design):
        roots = roots[np.isfinite(roots)]
        found.append(
            np.delete(roots, linear_sum_assignment(np.abs(roots - targets))[1])
        )
    return np.concatenate(found)


def _first(roots: np.ndarray) -> str:
    return format_poles(roots[roots.real == roots.real.max()])


def own_cause(design: DesignData) -> tuple[str, str] | None:
    """The cause of a failure and the next step, where the plant's kind explains it."""
    outside = design.margin is not None and not np.min(design.margin) > 0
    if outside and plants_of(design, Measured):
        return _uncounted(design)
    if not plants_of(design, DelaySystem):
        return None
    if design.targets is not None and np.any((others := _others(design)).real >= 0):
        return (
            f"beside the targets, the dead time leaves unstable roots at {_first(others)}",
            one_of("ask for slower poles", "call place_region, which binds every root"),
        )
    roots = np.concatenate(_rows(design)).real
    if (
        outside
        and design.region is not None
        and np.all(roots < -design.region.min_decay)
    ):
        return (
            "the roots at high frequency are not known to be inside the region, since the "
            "loop's gain around the dead time stays near 1 or above there",
            one_of('limit hinf("S")', "give the controller more roll-off"),
        )
    return None


def _uncounted(design: DesignData) -> tuple[str, str]:
    number = int(
        np.argmin(np.nan_to_num(np.ravel(np.asarray(design.margin)), nan=-np.inf))
    )
    plant = unstack(design.plant)[number]
    with precision_of((plant, design.controller)) as precision:
        count = jax.tree.map(
            np.asarray, counted(*precision.cast((plant, design.controller)))[0]
        )
    omega, whose = (
        np.asarray(plant.omega),
        "" if is_single(design.plant) else f" of plant {number}",
    )
    low, high = omega[count.widest + np.arange(2)]
    early, coarse, late = ~(count.doubts < 1)
    faults = {
        f"begin at {omega[0]:.4g} rad/s, where the loop has not yet come to rest": (
            early,
            f"below {omega[0]:.4g} rad/s",
        ),
        f"lie too far apart between {low:.4g} and {high:.4g} rad/s": (
            coarse,
            f"closer between {low:.4g} and {high:.4g} rad/s",
        ),
        f"end at {omega[-1]:.4g} rad/s, where the loop's gain is still near 1 or above": (
            late,
            f"above {omega[-1]:.4g} rad/s",
        ),
    }
    places = {fault: place for fault, (found, place) in faults.items() if found}
    check = f"check the plant's {plant.assumptions}"
    if not places:
        cause = f"no stable loop was found: the best has {count.unstable:.0f} unstable pole(s) by the encirclements{whose}"
        return cause, one_of(
            check,
            "give an init that is known to be stable",
            "free more of the controller",
        )
    cause = f"the encirclements cannot be counted for the best gain, since the points{whose} {', and '.join(places)}"
    return cause, one_of(f"measure {' and '.join(places.values())}", check)
