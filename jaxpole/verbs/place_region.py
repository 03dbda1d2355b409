"""Output feedback for a region."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from ..engine.ignoring import ignoring_fixed_modes
from ..engine.pipeline import Plan
from ..engine.quadratic import guided, needs_one_start, suits_smooth_descent
from ..model.arrays import as_tolerance
from ..model.plants.family import Family
from ..model.plants.stacks import as_plants, has_kind
from ..model.structures.compensators import AnyStructure
from ..model.structures.scheduled import Scheduled
from ..model.targets.regions import Disc, Region, as_region, require_nonempty
from ..model.types import ControllerLike, OrderLike, PlantLike
from ..objectives import Limit
from ..objectives.base import ObjectiveLike
from ..request.goals import RegionGoal
from ..request.making import make_task
from ..request.starts import is_earlier_result
from ..request.task import Task
from ..results.design import Design, checked
from ..solvers.base import RegionSolver
from ..solvers.region.gradient_projection import GradientProjectionFlow
from ..solvers.region.smooth import SmoothDescent
from ..solvers.tuning.stages import Tuner
from .delivery import run
from .families import place_family
from .orders import lowest_order, orders_to_try
from .plans import region_plan

if TYPE_CHECKING:
    import optax


def place_region(
    plant: PlantLike | Family,
    region: Region | Disc | None = None,
    *,
    structure: AnyStructure | Scheduled | None = None,
    order: OrderLike = 0,
    relax: bool = False,
    ignore_fixed: bool = False,
    objective: ObjectiveLike | None = None,
    limits: Sequence[Limit] = (),
    optimizer: "optax.GradientTransformation | None" = None,
    aggregate: str = "mean",
    solver: RegionSolver | None = None,
    init: ControllerLike | Mapping[str, Any] | None = None,
    starts: int | None = None,
    seed: int | Array = 0,
    rtol: float = 1e-3,
    throw: bool = True,
) -> Design:
    """An output feedback, of the given structure, with every pole inside the region.

    Without a region it stabilises. `plant` may be a list, or a system that holds a
    batch, for one controller that serves all; `aggregate` says whether their "mean"
    or their "worst" objective counts. `order` gives the controller states, for each
    station, and "auto" finds the lowest that works. `optimizer` is an optax optimiser
    in place of BFGS: for the objective and the limits or, without any, for the region.

    `limits`, such as `[hinf("S") <= 1.4]`, must hold on every plant. The search needs
    no start that meets them. `init` may be a gain, a controller, a design or the
    structure's params, and the result is no worse than one that meets the request.

    Success needs every limit met, and the poles strictly inside: `rtol` only tells a
    near miss, which is inaccurate, from a stall. With `relax`, a request that cannot
    be met gives the nearest design: the status is approximate, `success` is false,
    nothing is raised, and `Design.region` and `Design.limits` say what was reached.

    With `ignore_fixed`, modes that are proved fixed may stay outside the region, even
    unstable ones, and `Design.fixed_modes` lists them. It needs concrete input.

    With dead time, `min_decay` binds all the infinitely many roots, and is the only bound
    that a region may have. A `Measured` plant takes no region, and is judged on its points.

    For a `Family` it tunes on a few members, adds worse ones until it finds none, and then
    proves the region and the limits for all: see `Design.proved`. Only there may the
    structure be `Scheduled`.
    """
    region = as_region(region)
    goal = RegionGoal(region, np.bool_(relax), as_tolerance("rtol", rtol))
    if isinstance(plant, Family) or isinstance(structure, Scheduled):
        request = dict(
            objective=objective, limits=limits, aggregate=aggregate, init=init
        )
        search = solver, starts, optimizer
        found = place_family(
            plant, goal, search, structure, order, ignore_fixed, seed=seed, **request
        )
        return checked(found, throw)
    plants = as_plants(plant)

    def design(order: Any) -> Design:
        task = make_task(
            plants,
            goal,
            structure=structure,
            order=order,
            objective=objective,
            limits=limits,
            aggregate=aggregate,
            init=init,
            seed=seed,
        )
        near = is_earlier_result(init)
        task, plan = planned(task, solver, starts, optimizer, ignore_fixed, near)
        return run(task, plan, plants, structure, order)

    if isinstance(order, str) and order == "auto":
        orders = orders_to_try(plants, structure, region)
        return checked(lowest_order(design(order) for order, _ in orders), throw)
    return checked(design(order), throw)


def planned(
    task: Task, solver: Any, starts: Any, optimizer: Any, ignore_fixed: bool, near: bool
) -> tuple[Task, Plan]:
    """The task as it is to be searched, and how. `near` is as in `region_plan`."""
    assert isinstance(task.goal, RegionGoal)
    relax = bool(task.goal.relax)
    require_nonempty(task.goal.region, task.plants[0].dt)
    if ignore_fixed:
        if has_kind(task.plants):
            raise ValueError("ignore_fixed takes rational plants only")
        task = ignoring_fixed_modes(task)
        turning = any(x.turning is not None for x in task.ignored or ())
        if turning and isinstance(solver, GradientProjectionFlow):
            raise ValueError(
                "GradientProjectionFlow can ignore uncontrollable and unobservable "
                "modes, but not one that the structure fixes: use the default solver"
            )
    plan = region_plan(task, solver, starts, optimizer, relax, near)
    if optimizer is not None or not suits_smooth_descent(task):
        return task, plan
    alone = starts is None and needs_one_start(task)
    tuner, *others = plan.solvers
    assert isinstance(tuner, Tuner)
    smooth = SmoothDescent(tuner.inner, 1 if alone else tuner.enough)
    return guided(task), replace(plan, solvers=(smooth, *others))
