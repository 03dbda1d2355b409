"""The proof that a region, or a bound on a peak gain, holds for every member of a family.

Why it is sound:

1. `Formula` encloses the plant's matrices over a box of parameters, rounding included.
   Where it gives a bound, they are continuous in the parameters.
2. Boxes of parameters and of a point on the region's edge cover all members and the whole
   upper edge, which for real matrices stands for the lower. A straight edge is covered
   out to infinity, where a regular pencil also means a loop that is well posed. In discrete
   time the edge is a closed curve.
3. On each box the pencil is proved regular. So no member has a pole on the edge, and as
   the poles move continuously, all members have equally many inside.
4. One member has all of its poles inside: see `Proof._anchor`.
5. A peak gain is the greatest gain on the edge of stability, if the loop is stable. The
   boxes give step 3 for that edge, and show that the gain nowhere equals the bound. It
   is continuous on a connected set and below the bound at one point, so it is at all.

It rests on IEEE arithmetic, on NumPy's elementary functions being right to 32 units in
the last place, and on `Formula`'s reading of the traced code. It does not rest on the
accuracy of any inverse, eigenvalue or singular vector, nor on the search. Two guards
stand behind that reading: the enclosures must hold plain calls of the caller's function,
in the middle and at the worst member, and no bound may be below a value that was found.

A box costs O(k n^3), for k parameters and n states and signals. The number of boxes grows
exponentially with the parameters that matter, and with a power of 1 / damping.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from ...linalg.enclosures.arithmetic import EPS, Enclosure, Operand
from ...linalg.enclosures.boxes import Assessment, Corners, Unbounded, cover
from ...linalg.enclosures.formulas import Unsupported
from ...linalg.enclosures.likeness import differ
from ...linalg.enclosures.matrices import solve
from ...linalg.enclosures.quadratic import Quadratic
from ...model.loop import plane_origin
from ...model.plants.family import Point, point_of, shown
from ...model.structures.scheduled import grid_of
from ...model.targets.regions import Disc, Region, as_region, bounds_of, concrete_excess
from ...objectives.base import Objective, Sum, terms_of
from ...objectives.measures import abscissa, gain_norm, is_named
from ...objectives.norms import Norm
from ...objectives.params import Param
from ...runtime.progress import current_work
from ...runtime.threads import one_thread
from .edges import Curve, curves
from .pencils import Pencil, assess_gain, assess_poles, pencil, state_matrix
from .survey import Survey

# The default budget of boxes, which a loop with more variables than this gets less of.
_BOXES, _SMALL = 1_000_000, 16
# A batch has about so many numbers in each array, which then stay in the cache.
_BATCH = 100_000
# A value that was found may be above the true one by this share, from its own rounding.
_MEASURED = 1e-6

Matrices = Sequence[Operand]
Assess = Callable[[Pencil, Curve, Enclosure], Assessment]


class NotProved(Exception):
    """The message says why."""


class Proof:
    """Proofs over the box of a survey, which share one budget of boxes.

    Each is given the `number` of its requirement. Suspect members go to the survey, and
    the proof ends as soon as the badness there is above an `alarm`.
    """

    def __init__(self, survey: Survey, max_boxes: int | None = None):
        self.survey, self.max_boxes, self.boxes = survey, max_boxes, 0
        self.dt = survey.task.plants[0].dt

    def region(self, region: Region, number: int, alarm: float) -> None:
        """Return only if every member's poles are inside."""
        self._cover(self._loop, region, assess_poles, 0.0, number, alarm)
        if number == 0 and not self.survey.met[0]:
            raise self._contradiction(0)

    def bound(
        self, objective: Objective, level: float, number: int, alarm: float
    ) -> float:
        """A bound on the badness of every member, which is at most `level`."""
        return self.checked(self._bound(objective, level, number, alarm), number)

    def checked(self, bound: float, number: int) -> float:
        """The bound, unless a member that has been found by now is worse."""
        found = self.survey.badness[number]
        if found > bound + _MEASURED * abs(bound):
            raise self._contradiction(number)
        return max(bound, found)

    def _contradiction(self, number: int) -> NotProved:
        where = shown(self.survey.family.ranges, self.survey.points[number])
        return NotProved(f"the member at {where} is worse than the proof allows")

    def _bound(
        self, objective: Objective, level: float, number: int, alarm: float
    ) -> float:
        factor, term = self.survey.signs[number], objective
        while isinstance(term, Sum) and len(term.terms) == 1:
            factor, term = factor * float(term.weights[0]), term.terms[0]
        if self._is_settled(term) and self.survey.badness[number] <= level:
            return self.survey.badness[number]
        if level == 0 and (self.dt is not None or isinstance(term, Norm)):
            raise NotProved("a bound of zero leaves no room for rounding")
        if factor > 0 and isinstance(term, Norm) and term.kind == "hinf":
            loop = partial(self._loop, norm=term)
            most = level / factor * (1 - 4 * EPS)
            peak = self._cover(
                loop, Region(), partial(assess_gain, level=most), most, number, alarm
            )
            return min(peak * factor * (1 + 2 * EPS), level)
        if factor > 0 and is_named(term, abscissa):
            edge = level / factor
            inside = Region(min_decay=-edge) if self.dt is None else Disc(0, edge)
            self.region(as_region(inside), number, alarm)
            return level
        raise NotProved(f"a proof covers regions and peak gains, but not {objective}")

    def _is_settled(self, objective: Objective) -> bool:
        """Whether the survey has its worst value, as it reads only the controller."""
        survey = self.survey
        if survey.schedule is None:
            terms = terms_of(objective)
            return all(isinstance(x, Param) or is_named(x, gain_norm) for x in terms)
        if not isinstance(objective, Param) or objective.absolute:
            return False
        # Each entry is linear along each variable, so it is at its worst at a knot.
        knots = dict(zip(survey.schedule.names, survey.schedule.knots, strict=True))
        for knot in grid_of(knots):
            survey.measure(point_of(survey.family.ranges, knot))
        return True

    def _enclosed(self, parameters: Quadratic) -> tuple[Matrices, Matrices]:
        """The plant and the controller."""
        survey = self.survey
        try:
            return survey.family.formula(parameters), survey.controller(parameters)
        except Unsupported as error:
            raise NotProved(f"a proof cannot follow fn through {error}") from None

    def _require_faithful(self, point: Point) -> None:
        """The enclosures must hold what plain calls give for this member."""
        survey = self.survey
        plant, controller = self._enclosed(
            Quadratic.of_parameters(point[None], point[None])
        )
        astray = survey.family.contradicts(plant, point)
        if survey.schedule is not None:
            law, _ = survey.scheduled_at(point)
            astray |= differ(controller, law.matrices, float(self.dt is not None))
        if astray:
            raise NotProved(
                f"at {shown(survey.family.ranges, point)}, a plain call of fn gives "
                "another system than the code that a proof would follow"
            )

    def _loop(self, parameters: Quadratic, norm: Norm | None = None) -> Pencil:
        plant, controller = self._enclosed(parameters)
        if norm is None:
            return pencil(parameters, plant, controller)
        subject: Any = norm.function or norm.channel
        if norm.states is not None:
            subject = jax.tree.map(lambda x: x[0], subject)
        return pencil(parameters, plant, controller, subject, norm.weight)

    @np.errstate(all="ignore")
    @one_thread()
    def _cover(
        self,
        loop: Callable[[Quadratic], Pencil],
        region: Region,
        assess: Assess,
        level: float,
        number: int,
        alarm: float,
    ) -> float:
        survey, k = self.survey, len(self.survey.low)
        middle = (survey.low + survey.high)[None] / 2
        self._require_faithful(middle[0])
        central = loop(Quadratic.of_parameters(middle, middle))
        size = central.A.shape[0]
        budget = self.max_boxes or int(_BOXES * min(1, (_SMALL / size) ** 2))

        def of_boxes(curve: Curve, low: Corners, high: Corners) -> Assessment:
            # Many boxes differ only in their frequency.
            boxes, which = np.unique(
                np.hstack([low[:, :k], high[:, :k]]), axis=0, return_inverse=True
            )
            found = loop(Quadratic.of_parameters(boxes[:, :k], boxes[:, k:]))
            found = found._replace(A=found.A.among(which))
            t = Enclosure.of_boxes(low[:, k:], high[:, k:], len(found.A.terms) - 2)
            return assess(found, curve, t[0])

        def look(point: Point) -> None:
            before = survey.badness[number]
            if (found := survey.measure(point)[number]) > before:
                survey.climb(number, point, found - before + 1e-3 * abs(before))
            if survey.badness[number] > alarm or (number == 0 and not survey.met[0]):
                where = shown(survey.family.ranges, survey.points[number])
                raise NotProved(f"there is too little room at {where}")

        def watch(count: int, middle: np.ndarray, guess: float) -> None:
            self.boxes += count
            # A gain that is no higher than one that is known needs no second look.
            if assess is assess_poles or guess / level > survey.badness[number] / alarm:
                look(middle[:k])
            if self.boxes > budget:
                raise NotProved(f"the proof's budget of {budget:,} boxes ran out")
            if (work := current_work()) is not None:
                work.heed_interrupt()
                work.show(f"proving, {self.boxes:,} boxes of at most {budget:,}")

        highest, batch = 0.0, max(_BATCH // (size**2 * (k + 2)), 8)
        try:
            edge = self._anchor(central, region)
            first = np.c_[middle, edge[0][1][:1]]
            if level and not of_boxes(edge[0][0], first, first).bounds[0] < level:
                raise NotProved("there is no room in the middle of the ranges")
            for curve, cuts in edge:
                low, high = (
                    np.c_[np.tile(corner, (len(t), 1)), t]
                    for corner, t in ((survey.low, cuts[:-1]), (survey.high, cuts[1:]))
                )
                found = cover(partial(of_boxes, curve), low, high, level, watch, batch)
                highest = max(highest, found)
        except Unbounded as error:
            look(error.point[:k])
            raise NotProved(
                f"no bound holds near {shown(survey.family.ranges, error.point[:k])}, "
                "where fn jumps or has no slope, or the loop has no room"
            ) from None
        self._require_faithful(survey.points[number])
        return highest

    def _anchor(self, loop: Pencil, region: Region) -> list[tuple[Curve, np.ndarray]]:
        """Prove one member's poles inside. Give the edge's curves, each with first cuts.

        In Schur's coordinates the member's matrix is within a proved distance of a
        triangular T, whose poles can be read off, and are inside. No matrix within that
        distance of T has a pole on the edge, by step 3, so the member's are inside too.
        That holds at repeated poles as well. The distance allows for the reading.
        """
        from scipy.linalg import matrix_balance, schur

        A, n = state_matrix(loop), loop.states
        refusal = NotProved(
            "the poles in the middle of the ranges are not clearly inside"
        )
        if not np.isfinite(A.magnitude).all():
            raise NotProved(
                "no bound holds in the middle of the ranges, where fn jumps or has no "
                "slope, or the loop is not well posed"
            )
        origin = plane_origin(self.survey.task.plants[0]) * np.eye(n)
        _, (scales, _) = matrix_balance(
            A.centre[0] - origin, permute=False, separate=True
        )
        A = A * (scales / scales[:, None])
        T, Q, *_ = schur(A.centre[0])
        pairs = np.sqrt(np.abs(np.diag(T, 1) * np.diag(T, -1)))
        poles = np.diag(T) + 1j * (np.r_[pairs, 0] - np.r_[0, pairs])
        if not (concrete_excess(region, self.dt, poles) < 0).all():
            raise refusal
        distance = (solve(A.lifted(Q), A @ Q) - T).magnitude + 64 * EPS * np.abs(T)

        def of_boxes(curve: Curve, low: Corners, high: Corners) -> Assessment:
            t = Enclosure.of_boxes(low, high)[0]
            return assess_poles(Pencil(t.lifted(T).widened(distance), n, T), curve, t)

        def watch(*_: Any) -> None:
            if (work := current_work()) is not None:
                work.heed_interrupt()

        speeds = np.abs(poles - origin[0, 0])
        reach = 2.0 ** np.ceil(np.log2(speeds.max() or 1) + 1)
        steps = int(np.clip(np.log2(reach / speeds.min()) + 2, 2, 60))
        edge, batch = [], max(_BATCH // (8 * n**2), 8)
        for curve in (x for y in bounds_of(region, self.dt) for x in curves(y, reach)):
            shares = np.r_[0, 0.5 ** np.arange(2 if curve.tail else steps, 0, -1)]
            cuts = np.r_[curve.start + shares * (curve.end - curve.start), curve.end]
            low, high = cuts[:-1, None], cuts[1:, None]
            try:
                cover(partial(of_boxes, curve), low, high, 0.0, watch, batch)
            except Unbounded:
                raise refusal from None
            edge.append((curve, cuts))
        return edge
