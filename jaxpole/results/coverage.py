"""What a design for a `Family` knows beyond one for a list of plants."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..model.plants.family import (
    Family,
    Point,
    Ranges,
    named,
    point_of,
    shown,
    shown_ranges,
)
from ..model.plants.system import System, at_dt
from ..model.precision import precision_of
from ..model.structures.parametric import Parametric
from ..model.structures.pid import PID, pid_family
from ..model.structures.scheduled import Knots, Schedule, grid_of, scheduled


@dataclass(frozen=True, eq=False, repr=False)
class Coverage:
    """The `ranges`, and the parameters of the `members` that are the design's plants.

    They are those that it was tuned on, and the worst for the region and for each limit.
    `bounds` has a proved bound for each limit, or None. A file keeps no `family`.
    """

    ranges: Ranges
    points: Float[np.ndarray, "members k"]
    proved: bool
    bounds: tuple[float | None, ...]
    knots: Knots = field(default_factory=dict)
    family: Family | None = None
    law: Parametric | None = None
    """A schedule's function as it was when it was tuned."""
    measured_at: Callable[[Any, Point], Any] | None = None
    """The verdict on one member, which comes from above this floor."""

    @property
    def members(self) -> list[dict[str, float]]:
        return [named(self.ranges, x) for x in self.points]

    def __repr__(self) -> str:
        proof = "proved" if self.proved else "not proved"
        return f"Coverage({shown_ranges(self.ranges)}; {len(self.points)} members; {proof})"


def is_scheduled(design: Any) -> bool:
    return design.coverage is not None and bool(design.coverage.knots)


def schedule_of(design: Any) -> Schedule:
    knots, law = design.coverage.knots, design.coverage.law
    if design.structure is None:
        raise ValueError(
            "the schedule is of a Parametric, whose function its file could not hold: "
            "interpolate design.params over design.coverage.knots, and call fn on that"
        )
    if isinstance(design.structure.structure, PID):
        law = pid_family(design.structure.structure, design.plant[0])
    matrices, params = jax.tree.map(
        lambda x: x.reshape(len(grid_of(knots)), *x.shape[len(knots) :]),
        (design.controller.matrices, design.params),
    )
    return Schedule(
        tuple(knots), tuple(knots.values()), matrices, params, law, design.controller.dt
    )


def controller_at(design: Any, values: Mapping[str, float]) -> tuple[System, Any]:
    """The controller and its params for one member, in NumPy."""
    if (schedule := design.schedule) is None:
        return design.controller, design.params
    with precision_of(()) as precision:
        given = precision.cast((schedule, [values[x] for x in schedule.names]))
        controller, params = precision.deliver(scheduled(*given))
    return at_dt(controller, design.controller.dt), params


def member_design(design: Any, values: Mapping[str, Any]) -> Any:
    """`Design.at`."""
    if (coverage := design.coverage) is None:
        raise ValueError("at needs a design for a Family, but this one is for plants")
    point = point_of(coverage.ranges, values)
    given = named(coverage.ranges, point)
    for name, (low, high) in coverage.ranges.items():
        if not low <= given[name] <= high:
            raise ValueError(
                f"{name}={given[name]:g} is outside its range of {low:g} to {high:g}"
            )
    changes = {"coverage": None, "_note": f"for {shown(coverage.ranges, point)}"}
    if is_scheduled(design):
        controller, params = controller_at(design, given)
        changes |= {"K": controller.D, "controller": controller, "params": params}
        changes |= {"structure": design.structure.structure}
    if coverage.measured_at is not None:
        return coverage.measured_at(replace(design, **changes), point)
    changes["_note"] += ", not measured: the figures are the family's worst"
    unknown = np.full_like(design.poles[0], np.nan)
    changes |= {"plant": None, "poles": unknown, "_obstacles": unknown}
    return replace(design, margin=np.min(design.margin), **changes)


def coverage_rows(design: Any) -> list[tuple[str, str]]:
    """The lines of a report that are about the ranges."""
    if (coverage := design.coverage) is None:
        return []
    tightest = shown(coverage.ranges, coverage.points[np.argmin(design.margin)])
    bounds = [
        f"{limit.name} {'>=' if limit.lower else '<='} {bound:.6g}"
        for limit, bound in zip(design.limits, coverage.bounds, strict=True)
        if bound is not None
    ]
    proved = ["the region"] * coverage.proved + bounds
    return [
        ("ranges", shown_ranges(coverage.ranges)),
        ("margin", f"{np.min(design.margin):.3g}, at {tightest}"),
        *[("proved", ", ".join(proved))] * bool(proved),
    ]


def table_rows(design: Any) -> list[tuple[str, str]]:
    """A line for each knot of a schedule."""
    knots, values = design.coverage.knots, design.params
    flat = isinstance(values, dict) and all(hasattr(x, "ndim") for x in values.values())
    values = values if flat else {"K": design.K}
    numbers: Any = {"float_kind": "{:.6g}".format}
    lines = []
    for knot, index in zip(
        grid_of(knots), np.ndindex(*map(len, knots.values())), strict=True
    ):
        entries = (
            f"{name} {np.array2string(np.squeeze(x[index]), 10**6, formatter=numbers)}"
            for name, x in values.items()
        )
        text = f"{shown(knots, knot.values())}: {', '.join(entries)}".replace("\n", "")  # pyright: ignore
        lines.append(("" if lines else "table", text))
    return lines
