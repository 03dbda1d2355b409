"""Samples of a family's loops for the other pictures, and the gains along a schedule."""

import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..model.plants.family import corners, named, shown
from ..model.plants.system import System
from ..model.plants.variations import feedback
from ..results.coverage import controller_at, is_scheduled
from ..results.design import Design
from .shared import axes_or_new, one_design

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sampled_loops(design: Design, count: int) -> list[System]:
    """Of the design's own members and, unless it came from a file, of so many more."""
    coverage: Any = design.coverage
    plants, points = list(design.plant), list(coverage.points)
    if coverage.family is not None:
        drawn = np.random.default_rng(0).uniform(
            *corners(coverage.ranges), (count, len(coverage.ranges))
        )
        plants, points = (
            [*plants, *map(coverage.family.member, drawn)],
            [*points, *drawn],
        )
    return [
        feedback(plant, controller_at(design, named(coverage.ranges, point))[0])
        for plant, point in zip(plants, points, strict=True)
    ]


def worst_member(design: Design) -> int:
    """For the first limit or, without any, for the region."""
    if not design.limits:
        return int(np.argmin(np.asarray(design.margin)))
    limit = design.limits[0]
    return int((np.argmin if limit.lower else np.argmax)(limit.values))


def worst_label(design: Design, member: int) -> str:
    coverage: Any = design.coverage
    return f"worst: {shown(coverage.ranges, coverage.points[member])}"


def schedule(design: Design, ax: "Axes | None" = None) -> "Axes":
    """Each of a schedule's params, or each entry of its K, along its first variable.

    With a second variable, each of its knots has a line of its own.
    """
    if not is_scheduled(one_design(design)):
        raise ValueError(
            "design has no schedule: give place_region a Scheduled structure"
        )
    coverage: Any = design.coverage
    (name, knots), *second = coverage.knots.items()
    rows = [f", {other}={x:.4g}" for other, values in second for x in values] or [""]
    table = {"K": design.K} if design.params is None else design.params
    ax = axes_or_new(ax)
    for path, values in jax.tree.leaves_with_path(table):
        label = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        shape = values.shape[len(coverage.knots) :]
        values = values.reshape(len(knots), len(rows), *shape)
        for index in np.ndindex(values.shape[1:]):
            entry = str(list(index[1:])) * (math.prod(shape) > 1)
            ax.plot(
                knots, values[:, *index], "o-", label=f"{label}{entry}{rows[index[0]]}"
            )
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    ax.set(xlabel=name, ylabel="value")
    return ax
