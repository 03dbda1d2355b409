"""`place_region` on a `Family`: tune on a few members, look for a worse one, and prove."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..engine.members import ROOM, Members
from ..engine.pipeline import Plan
from ..engine.stand_ins import refine
from ..model.loop import plane_origin
from ..model.plants.family import Family, Point, named, shown
from ..model.plants.stacks import stacks_of
from ..model.precision import precision_of
from ..model.status import Status
from ..model.structures.scheduled import Scheduled
from ..model.targets.regions import require_nonempty
from ..objectives.base import has_peaks
from ..request.criteria import as_limits
from ..request.given import on_host
from ..request.goals import RegionGoal
from ..request.making import make_task
from ..request.starts import is_earlier_result
from ..request.task import Task
from ..results.coverage import Coverage
from ..results.design import Design, DesignInterrupted
from ..results.limits import measured_limits
from ..solvers.region.gradient_projection import GradientProjectionFlow
from ..verdict.ranges.requests import Review, review
from ..verdict.ranges.survey import Survey
from .delivery import own_roots, run
from .orders import lowest_order, orders_to_try
from .plans import region_plan
from .schedules import tuned_schedule
from .worst_case import survey_of

# A start from the last design compiles anew, so the first rounds do without.
_COLD_ROUNDS, _MAX_ROUNDS = 4, 40
# A member conflicts if it misses by this share of the worst miss. So many are named.
_CONFLICT, _NAMED = 0.5, 4


def place_family(
    family: Any,
    goal: RegionGoal,
    search: tuple[Any, Any, Any],
    structure: Any,
    order: Any,
    ignore_fixed: bool,
    **request: Any,
) -> Design:
    """`search` has the solver, starts and optimizer; `request` is for `make_task`."""
    if not isinstance(family, Family):
        raise TypeError(
            "Scheduled needs a Family as the plant, whose parameters it follows"
        )
    if ignore_fixed:
        raise ValueError(
            "ignore_fixed does not apply to a Family: pass a list of members"
        )
    scheduled = isinstance(structure, Scheduled)
    if scheduled and isinstance(search[0], GradientProjectionFlow):
        raise ValueError(
            "GradientProjectionFlow moves one gain: use the default solver"
        )
    family = family.renewed()
    require_nonempty(goal.region, family.middle.dt)

    def plan_for(task: Task, near: bool) -> Plan:
        return region_plan(task, *search, bool(goal.relax), near)

    design = partial(_design, family, goal, plan_for, structure=structure, **request)
    if not (isinstance(order, str) and order == "auto"):
        return design(order)
    plain = structure.structure if scheduled else structure
    return lowest_order(
        design(k) for k, _ in orders_to_try(family.middle, plain, goal.region)
    )


def _design(
    family: Family,
    goal: RegionGoal,
    plan_for: Callable[[Task, bool], Plan],
    order: Any,
    *,
    structure: Any,
    limits: Any,
    init: Any,
    **request: Any,
) -> Design:
    goal, structure, limits, init, request = on_host(
        (goal, structure, limits, init, request)
    )
    middle, objective = family.middle, request["objective"]
    limits = as_limits(limits, stacks_of(middle))
    knots = (
        structure.knots_for(family.ranges) if isinstance(structure, Scheduled) else {}
    )
    worst_counts = objective is not None and request["aggregate"] == "worst"
    latest: Design | None = None

    def tuned(members: Members) -> Design:
        plants = tuple(map(family.member, members.points))
        start = latest if members.rounds >= _COLD_ROUNDS else init
        task_from = partial(
            make_task,
            plants,
            replace(goal, region=members.region(goal.region, plane_origin(middle))),
            structure=structure.structure if knots else structure,
            order=order,
            limits=members.limits(limits),
            **request,
        )
        near, record, law = is_earlier_result(start), (plants, structure, order), None
        if knots:
            design, law = tuned_schedule(
                lambda init: task_from(init=init),
                lambda task: plan_for(task, near),
                start,
                knots,
                [named(family.ranges, x) for x in members.points],
                record,
            )
        else:
            design = run(task := task_from(init=start), plan_for(task, near), *record)
        coverage = Coverage(
            family.ranges, members.points, False, (), knots, family, law
        )
        return replace(design, coverage=coverage)

    def attempt(members: Members) -> tuple[Design, Members | None]:
        nonlocal latest
        design = tuned(members)
        if not design.success and members.room and design.status != Status.FIXED_MODE:
            return design, replace(members, room=0.0)
        if not design.success:
            return _failed(design), None
        survey = whole = survey_of(family, design, goal.region, limits, objective)
        if not worst_counts and has_peaks(whole.task.objective):
            # Only the members in the report need a cost, which may be dear to measure.
            survey = survey_of(family, design, goal.region, limits)
        judged = partial(_judged, design, whole, survey, limits, worst_counts)
        survey.search(range(1 + len(limits) + worst_counts), members.points)
        latest = judged(Review.unproved(survey, "the work was interrupted", []))
        cost: Any = design.cost if worst_counts else np.inf
        found = review(survey, members.room / 2, cost + ROOM * abs(cost))
        latest = judged(found)
        if not found.wanting or members.rounds >= _MAX_ROUNDS:
            return latest, None
        return latest, members.with_points(found.wanting, -_misses(design))

    with precision_of(()):
        try:
            designs = refine(Members.first(family.ranges, knots), attempt)
        except KeyboardInterrupt:
            # A design that is known only on the members that it was tuned on is none.
            raise DesignInterrupted(latest) from None
    design = designs[-1]
    steps, starts = np.sum(
        [(x.stats.steps, x.stats.starts) for x in designs], 0
    ).tolist()
    return replace(design, stats=replace(design.stats, steps=steps, starts=starts))


def _misses(design: Design) -> np.ndarray:
    """For each plant, by how much it misses the region or, inside that, its worst limit."""
    outside = -np.asarray(design.margin)
    if not design.limits or not outside.max() < 0:
        return np.nan_to_num(outside, nan=np.inf)
    shares = [replace(x, values=x.values[:, None]).overshoot for x in design.limits]
    return np.nan_to_num(np.array(shares, float).max(axis=0), nan=np.inf)


def _with_places(design: Design, coverage: Coverage) -> Design:
    places = tuple(shown(coverage.ranges, x) for x in coverage.points)
    limits = tuple(replace(x, places=places) for x in design.limits)
    return replace(design, limits=limits, coverage=coverage)


def _failed(design: Design) -> Design:
    """With the members that its best attempt could not serve together."""
    coverage: Any = design.coverage
    misses = _misses(design)
    worst = misses.max()
    rivals = np.flatnonzero(misses >= min(_CONFLICT * worst, worst))
    places = [shown(coverage.ranges, coverage.points[k]) for k in rivals]
    places = list(dict.fromkeys(places[k] for k in np.argsort(-misses[rivals])))
    text = " and ".join(f"({x})" for x in places[:_NAMED])
    text += f" and {len(places) - _NAMED} more" * (len(places) > _NAMED)
    note = f"the members that conflict are {text}"
    design = _with_places(
        design, replace(coverage, bounds=(None,) * len(design.limits))
    )
    return replace(design, _note=note if places[1:] else f"the member {text} misses")


def _measured(
    design: Design, survey: Survey, limits: Any, worst: bool, points: Any
) -> Design:
    """The design, with the verdict on these members for the request as it was made."""
    found = survey.verdict(points, claimed=Status.STEP_LIMIT)
    costs = found.values[-1]
    return replace(
        design,
        plant=found.plants,
        poles=list(map(own_roots, found.poles))
        if np.isneginf(np.real(found.poles)).any()
        else found.poles,
        margin=-found.values[0],
        cost=None
        if design.cost is None
        else float(costs.max() if worst else costs.mean()),
        converged=design.converged and found.status == Status.SUCCESS,
        limits=measured_limits(
            limits, found.values[1:], [x.active for x in design.limits]
        ),
        region=survey.region,
        success=found.status == Status.SUCCESS,
        _status=found.status,
        _obstacles=np.full(found.poles.size, np.nan, complex),
    )


def _judged(
    design: Design,
    survey: Survey,
    searched: Survey,
    limits: Any,
    worst: bool,
    found: Review,
) -> Design:
    coverage: Any = design.coverage
    points = np.vstack([coverage.points, searched.points])
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    design = _measured(design, survey, limits, worst, points)
    coverage = replace(
        coverage,
        points=points,
        proved=design.success and not found.doubt,
        bounds=found.bounds,
        measured_at=partial(_member_design, survey, limits),
    )
    note = (
        f"searched, not proved: {found.doubt}"
        if found.doubt
        else "proved for every member"
    )
    design = _with_places(design, coverage)
    return replace(design, _note=note) if design.success else _failed(design)


def _member_design(survey: Survey, limits: Any, design: Design, point: Point) -> Design:
    with precision_of(()):
        design = _measured(design, survey, limits, False, [point])
    margin: Any = design.margin
    return replace(
        design, plant=design.plant[0], poles=design.poles[0], margin=margin[0]
    )
