"""Run the engine in the caller's precision, and present its result as a `Design`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.pipeline import Plan, solve_traced, unconcluded
from ..engine.search import Candidate
from ..engine.stand_ins import solve_concrete
from ..model.arrays import is_traced
from ..model.plants.stacks import has_kind, is_single, with_dt
from ..model.status import Status
from ..model.structures.parametric import from_block
from ..model.targets.regions import bound_names
from ..objectives import Limit
from ..request.freezing import prepared, recorded
from ..request.goals import PoleGoal
from ..request.task import Task
from ..results.data import Path, Stats
from ..results.design import Design, DesignInterrupted
from ..results.limits import measured_limits
from ..runtime.progress import current_work


def run(
    task: Task, plan: Plan, plants: Any, structure: Any = None, order: Any = 0
) -> Design:
    """Solve, verify and report. The last three are the caller's, for the record."""
    given = task.limits
    with prepared(task) as (precision, task):

        def shown(best: Candidate, plan: Plan) -> Design:
            best, limits = (
                precision.deliver(best),
                recorded(precision.cast(given), task),
            )
            return present(task, plan, best, plants, structure, order, limits)

        if precision.traced:
            return shown(solve_traced(task, plan), plan)
        try:
            return shown(*solve_concrete(task, plan))
        except KeyboardInterrupt:
            searched, best = getattr(current_work(), "kept", (None, None))
            # What an earlier search of the same call left is no design for this task.
            if searched is None or best is None or searched.plants is not task.plants:
                raise DesignInterrupted(None) from None
            design = shown(unconcluded(searched, best), plan)
            if not design.success:
                design = replace(design, _reason="the search was interrupted")
            raise DesignInterrupted(design) from None


def own_roots(padded: Any) -> Any:
    return padded[~np.isneginf(np.real(padded))]


def present(
    task: Task,
    plan: Plan,
    best: Candidate,
    plants: Any,
    structure: Any,
    order: Any,
    limits: tuple[Limit, ...] = (),
) -> Design:
    measured, plant, path, region = (
        best.measured,
        task.plants[0],
        best.path,
        best.region,
    )
    if path is not None and not is_traced(path):
        path = Path(*(rows[np.isfinite(path.t)] for rows in path))
    K, poles, violation = measured.K, measured.poles[0], measured.violation
    if is_single(plants):
        poles, violation = poles[0], violation[0]
    elif len(measured.poles) > 1:
        poles = [row for stack in measured.poles for row in stack]
    if has_kind(task.plants) and not is_traced(poles):
        poles = own_roots(poles) if is_single(plants) else list(map(own_roots, poles))
    success = best.status == Status.SUCCESS
    methods = tuple(solver.name for solver in plan.solvers)
    bounds = () if region is None else bound_names(region)
    return Design(
        K=K[: plant.n_inputs, : plant.n_outputs] if task.order else K,
        controller=from_block(K, task.order, plant),
        params=measured.described,
        poles=poles,
        error=violation if region is None else None,
        margin=None if region is None else -violation,
        cost=measured.cost,
        converged=None if task.objective is None else best.stationary & success,
        limits=measured_limits(limits, measured.limited, best.binding & success),
        success=success,
        stats=Stats(
            best.steps,
            best.starts,
            best.t,
            best.method,
            best.active,
            methods,
            bounds,
            best.ending,
            False if best.loosened is None else best.loosened,
        ),
        plant=with_dt(plants, plant.dt),
        structure=structure,
        targets=task.goal.poles if isinstance(task.goal, PoleGoal) else None,
        region=region,
        path=path,
        _status=best.status,
        _obstacles=best.obstacles,
        _ignores=task.ignored is not None,
        _note="" if is_traced(best.method) or best.method else plan.shortcut,
        order=tuple(order) if np.iterable(order) else order or task.order,
    )
