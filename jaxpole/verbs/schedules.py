"""One search for a schedule, on some members of a family."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..engine.pipeline import Plan, conclude
from ..engine.search import search
from ..linalg.basics import Tree
from ..model.plants.system import System, unchecked_system
from ..model.precision import precision_of
from ..model.structures.parametric import Parametric, ParametricMap, from_block
from ..model.structures.scheduled import Knots, ScheduledMap, grid_of, shares_of
from ..request.freezing import prepared, recorded
from ..request.task import Task
from ..results.coverage import is_scheduled
from ..results.design import Design
from ..runtime.compiling import compiled
from .delivery import present


def tuned_schedule(
    task_from: Callable[[Any], Task],
    plan_for: Callable[[Task], Plan],
    init: Any,
    knots: Knots,
    members: list[dict[str, float]],
    record: tuple[tuple[System, ...], Any, Any],
) -> tuple[Design, Parametric | None]:
    """A design whose K, controller and params are tables, and the function of its params.

    `task_from(init)` asks for one controller for all the members. `record` is as for `run`.
    """
    starts = [init]
    if isinstance(init, Design) and is_scheduled(init):
        schedule = init.schedule
        assert schedule is not None
        if set(schedule.names) != set(knots):
            raise ValueError(f"init is scheduled over {', '.join(schedule.names)}")
        found = (schedule(*map(x.get, schedule.names)) for x in grid_of(knots))
        starts = jax.tree.map(np.asarray, [K if x is None else x for K, x in found])
    given = list(map(task_from, starts))
    tasks = list(map(_ready, given))
    plain = tasks[0]
    shares = np.array(
        [shares_of(list(knots.values()), map(x.get, knots)) for x in members]
    )
    rows = [(x.structure, x.init) for x in tasks] * (shares.shape[1] // len(tasks))
    maps, first = jax.tree.map(lambda *x: np.stack(x), *rows)
    grid = tuple(map(len, knots.values()))
    task = replace(plain, structure=ScheduledMap(maps, shares, grid), init=first)
    plan = plan_for(task)
    best = search(plan.solvers[0], task, 0, plan.starts[0])
    K, params = _delivered(_table(task, best.measured.params))
    # What no gain of the structure moves, no schedule of it does.
    best = best._replace(measured=best.measured._replace(K=K[0]))
    best = _delivered(conclude(plain, best, plan.lenient))
    design = present(plain, plan, best, *record, recorded(given[0].limits, plain))
    controllers = [from_block(x, task.order, task.plants[0]).matrices for x in K]
    matrices, params = jax.tree.map(
        lambda x: x.reshape(*grid, *x.shape[1:]),
        (jax.tree.map(lambda *x: np.stack(x), *controllers), params),
    )
    controller = unchecked_system(*matrices, design.controller.dt)
    law = plain.structure.family if isinstance(plain.structure, ParametricMap) else None
    return replace(design, K=matrices.D, controller=controller, params=params), law


def _ready(task: Task) -> Task:
    with prepared(task) as (_, ready):
        return ready


def _delivered(found: Tree) -> Tree:
    with precision_of(()) as precision:
        return precision.deliver(found)


@compiled()
def _table(task: Task, params: Array) -> tuple[Array, Any]:
    problem: Any = task.problem()
    return problem.structure.table(params * problem.param_units)
