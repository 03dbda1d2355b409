"""The search of a family for the members on which one controller does worst."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from ...linalg.enclosures.arithmetic import Enclosure, Operand
from ...model.loop import plane_origin
from ...model.plants.family import Family, Point, corners, formula_of, point_of
from ...model.plants.stacks import stacks_of
from ...model.plants.system import System, at_dt
from ...model.status import Status
from ...model.structures.parametric import as_block, from_block
from ...model.structures.scheduled import Schedule, scheduled
from ...request.goals import RegionGoal
from ...request.task import Task
from ...runtime.compiling import compiled
from ...runtime.progress import current_work
from ..judging import Verdict, judge

# At most so many corners are tried, and so many points inside for each parameter.
_CORNERS, _SAMPLES = 64, 12
# Each requirement is climbed from so many of its worst points, for so many slopes each.
_CLIMBS, _SLOPES = 3, 30
# The step of a difference, as a share of the range. It clears a norm's rounding.
_STEP = 1e-5
# A positive range whose ends differ by more than this factor is searched on a log scale.
_WIDE = 10


class _Endless(Exception):
    """Nothing can be worse than what was just found."""


class Judged(NamedTuple):
    plants: tuple[System, ...]
    poles: Complex[np.ndarray, "members n"]
    values: Float[np.ndarray, "requirements members"]
    status: int


class Survey:
    """What is known so far of a controller on the members of a family.

    `task` asks the requirements of one member, with the controller as its `init`. They
    are numbered as there: the region, the limits, and then the objective. The `badness`
    of each is its value times its sign in `signs`, and infinite if it is unknown.
    """

    def __init__(
        self, family: Family, task: Task, params: Any, schedule: Schedule | None = None
    ):
        assert isinstance(task.goal, RegionGoal)
        self.family, self.task, self.region = family, task, task.goal.region
        self.params, self.schedule = params, schedule
        lower = [False, *(x.lower for x in task.limits)]
        lower += [] if task.objective is None else [task.objective.is_margin]
        self.signs = np.where(lower, -1.0, 1.0)
        self.confine(*corners(family.ranges))

    def confine(self, low: Point, high: Point) -> None:
        """Begin again, in this box."""
        self.low, self.high = low, high
        self.badness = np.full(len(self.signs), -np.inf)
        self.values, self.met = self.badness.copy(), np.ones(len(self.signs), bool)
        self.points = np.tile(point_of(self.family.ranges, {}), (len(self.signs), 1))

    def _followed(self, point: Any) -> list[Any]:
        assert self.schedule is not None
        return [point[list(self.family.ranges).index(x)] for x in self.schedule.names]

    @cached_property
    def controller(self) -> Callable[[Enclosure], Sequence[Operand]]:
        """For a proof: from enclosed parameters to the controller's matrices."""
        if (schedule := self.schedule) is None:
            fixed = from_block(self.task.init, self.task.order, self.task.plants[0])
            return lambda _: fixed.matrices
        size = len(self.family.ranges)
        return formula_of(lambda x: schedule(*self._followed(x))[0].matrices, size)

    def scheduled_at(self, point: Point) -> tuple[System, Any]:
        """The schedule's controller for one member, and its params."""
        assert self.schedule is not None
        return jax.tree.map(np.asarray, scheduled(self.schedule, self._followed(point)))

    def _judged(self, point: Point) -> tuple[System, Any]:
        plant = at_dt(self.family.member(point), self.task.plants[0].dt)
        K, params = self.task.init, self.params
        if self.schedule is not None:
            controller, params = self.scheduled_at(point)
            K = as_block(controller, plane_origin(plant))
        task = replace(self.task, plants=stacks_of(plant), init=K)
        return plant, jax.tree.map(np.asarray, _findings(task, params))

    def verdict(self, points: Sequence[Point], claimed: Status) -> Judged:
        """On these members together. What is `claimed` only explains a failure."""
        plants, found = zip(*map(self._judged, points), strict=True)
        poles, verdict = jax.tree.map(lambda *rows: np.concatenate(rows), *found)
        values = np.array([x.value for x in verdict.findings])
        return Judged(plants, poles, values, int(verdict.status(claimed)))

    def measure(self, point: Point) -> Float[np.ndarray, " requirements"]:
        """The verdict's badness of one member, which is kept wherever it is the worst."""
        point = np.clip(point, self.low, self.high)
        _, (_, (findings, firm)) = self._judged(point)
        values, met = map(np.concatenate, zip(*(x[:2] for x in findings), strict=True))
        met[0] &= firm[0]
        badness = np.where(np.isnan(values), np.inf, self.signs * values)
        worse = (self.met & ~met) | ((badness > self.badness) & (self.met == met))
        self.badness[worse], self.values[worse] = badness[worse], values[worse]
        self.points[worse], self.met = point, self.met & met
        if (work := current_work()) is not None:
            work.show("searching for the worst member")
        return badness

    def search(self, wanted: Any, known: Any = ()) -> None:
        """Sample the box, and climb from the worst points of the wanted requirements.

        The samples are the middle, the corners, a Latin hypercube and any `known` points.
        """
        k, rng = len(self.low), np.random.default_rng(0)
        every = 2**k <= _CORNERS
        ends = itertools.product((0, 1), repeat=k)
        ends = list(ends) if every else rng.integers(0, 2, (_CORNERS, k))
        strata = np.tile(np.arange(count := _SAMPLES * k)[:, None], k)
        inside = (rng.permuted(strata, axis=0) + rng.random((count, k))) / count
        shares = np.vstack([ends, inside])
        points = [(self.low + self.high) / 2, *known, *map(self._point, shares)]
        found = np.array(list(map(self.measure, points)))
        for number in wanted:
            finite = found[np.isfinite(found[:, number]), number]
            # A requirement that no sample changes has no slope to follow.
            if len(finite) and (spread := np.ptp(finite)):
                for row in np.argsort(-found[:, number])[:_CLIMBS]:
                    self.climb(number, points[row], spread)

    def climb(self, number: int, start: Point, scale: float) -> None:
        """L-BFGS-B uphill in one requirement, of which `scale` is a notable change.

        Its slopes are differences: they need no compiling, and every objective has them.
        """
        from scipy.optimize import minimize

        def depth(shares: np.ndarray) -> float:
            if np.isinf(badness := self.measure(self._point(shares))[number]):
                raise _Endless
            return (height - badness) / scale

        height, k = self.badness[number], len(start)
        options = {"eps": _STEP, "ftol": 1e-9, "maxfun": _SLOPES * (k + 1)}
        with contextlib.suppress(_Endless):
            if np.isfinite(height):
                first = self._shares(start)
                minimize(
                    depth,
                    first,
                    method="L-BFGS-B",
                    bounds=[(0, 1)] * k,
                    options=options,
                )

    def _scaled(self, x: Point) -> np.ndarray:
        wide = (self.low > 0) & (self.high > _WIDE * self.low)
        return np.log(x, where=wide, out=np.array(x, float))

    def _shares(self, point: Point) -> np.ndarray:
        x, low, high = map(self._scaled, (point, self.low, self.high))
        return np.clip((x - low) / np.where(high > low, high - low, 1), 0, 1)

    def _point(self, shares: np.ndarray) -> Point:
        low, high = self._scaled(self.low), self._scaled(self.high)
        x = low + shares * (high - low)
        x = np.exp(x, where=high != self.high, out=x)
        return np.select([shares <= 0, shares >= 1], [self.low, self.high], x)


@compiled()
def _findings(task: Task, params: Any) -> tuple[Array, Verdict]:
    measured, verdict = judge(task, task.init, params, task.goal.speed(task.plants[0]))
    return measured.poles[0], verdict
