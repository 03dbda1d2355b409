"""Output feedback for exact poles."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from jaxtyping import Array

from ..engine.pipeline import Plan, conclude
from ..engine.search import search
from ..linalg.tolerances import beyond_triple_pole
from ..model.arrays import MatrixLike, as_count, as_tolerance, is_traced
from ..model.plants.stacks import as_plants, has_kind, stacks_of
from ..model.status import Status
from ..model.structures.compensators import AnyStructure, realise
from ..model.structures.pid import PID, without_spare_integrators
from ..model.targets.poles import as_poles
from ..model.types import ControllerLike, OrderLike, PlantLike
from ..objectives import abscissa
from ..objectives.base import ObjectiveLike
from ..request.freezing import prepared
from ..request.goals import PoleGoal
from ..request.making import make_task
from ..request.task import Task
from ..results.design import Design, checked
from ..solvers.base import PoleSolver
from .delivery import present, run
from .orders import lowest_order, orders_to_try, with_compensator_poles
from .plans import output_plan
from .stations import StationByStation, station_by_station


def is_meant(plane: Any, dt: Any) -> bool:
    """Whether `plane` says that the targets are in the z-plane, wherever they lie."""
    if plane not in (None, "z"):
        raise ValueError(
            f"plane must be 'z' or None, not {plane!r:.60}; discretize_poles maps s-plane "
            "poles to the z-plane"
        )
    if plane and dt is None:
        raise ValueError("plane='z' needs a discrete plant, but this one has no dt")
    return plane is not None


def _pole_goal(
    plants: Any, structure: Any, order: Any, poles: Any, rtol: Any, plane: Any
) -> PoleGoal:
    stacks = stacks_of(plants)
    PoleGoal(poles, rtol).require_fit(stacks)
    static = structure is None and type(order) is int and order == 0
    added = 0 if static else realise(structure, stacks[0], order)[1]
    states = min(stack.n_states for stack in stacks) + added
    if isinstance(structure, PID):
        poles = without_spare_integrators(structure, stacks[0], poles, states)
    rtol, meant = as_tolerance("rtol", rtol), is_meant(plane, stacks[0].dt)
    return PoleGoal(as_poles(poles, states), rtol, None, meant)


def require_defined(task: Task) -> None:
    """Refuse an objective of the eigenvectors where the targets leave them undefined."""
    objective, goal = task.objective, task.goal
    if objective is None or not objective.needs_distinct_poles:
        return
    if isinstance(goal, PoleGoal) and not is_traced(goal.poles):
        poles = np.asarray(goal.poles)
        if np.isclose(poles, poles[:, None], rtol=1e-7, atol=0).sum() > len(poles):
            raise ValueError(
                "objective is undefined at repeated poles, since it depends on the "
                "eigenvectors: part the poles, or use objectives.sensitivity"
            )


def place_output(
    plant: PlantLike,
    poles: MatrixLike,
    *,
    structure: AnyStructure | None = None,
    order: OrderLike = 0,
    approximate: Literal["poles", "coefficients"] | None = None,
    objective: ObjectiveLike | None = None,
    plane: Literal["z"] | None = None,
    solver: PoleSolver | StationByStation | None = None,
    init: ControllerLike | None = None,
    starts: int | None = None,
    seed: int | Array = 0,
    rtol: float = 1e-3,
    throw: bool = True,
) -> Design:
    """An output feedback u = -K y, of the given structure, with these poles.

    `plant` may be a list, each of whose plants gets the poles. `order` gives the
    controller states, for each station; its poles count among `poles`. With
    `order="auto"`, give the plant's n poles only, and the lowest order that works is
    found. With fewer poles than states the others fall where they may, stable or not.
    With dead time they are roots of the exact loop, and all its others must be stable.
    `plane` is as in `place`.

    With `approximate`, a request that cannot be met gives the nearest design found,
    by relative pole distance or by the characteristic polynomial's coefficients: its
    status is approximate, its `success` is false, and nothing is raised.
    """
    plants = as_plants(plant)
    if approximate not in (None, "poles", "coefficients"):
        raise ValueError(
            f"approximate must be 'poles', 'coefficients' or None, not {approximate!r}"
        )

    def design(
        order: Any, poles: Any, solver: Any = solver, init: Any = init
    ) -> Design:
        goal = _pole_goal(plants, structure, order, poles, rtol, plane)
        task = make_task(
            plants,
            goal,
            structure=structure,
            order=order,
            objective=objective,
            init=init,
            seed=seed,
        )
        require_defined(task)
        states = max(stack.n_states for stack in task.plants) + task.order
        if approximate == "coefficients" and len(goal.poles) < states:
            raise ValueError(
                f"approximate='coefficients' needs all {states} poles; "
                "for fewer, use approximate='poles'"
            )
        plan = output_plan(task, solver, starts, approximate)
        found = run(task, plan, plants, structure, order)
        spare = task.structure.size > len(goal.poles) and objective is None
        if (
            has_kind(task.plants)
            and spare
            and not is_traced(found)
            and found.status == Status.INACCURATE
        ):
            # With dead time the other roots count, so the spare freedom goes to them.
            task = replace(task, objective=abscissa)
            plan = output_plan(task, solver, starts, approximate)
            again = replace(run(task, plan, plants, structure, order), cost=None)
            return again if again.success else found
        return found

    if isinstance(solver, StationByStation):
        if has_kind(stacks_of(plants)):
            raise ValueError("StationByStation takes a rational plant only")
        if not (approximate is objective is init is None):
            raise ValueError("StationByStation takes no approximate, objective or init")

        def local(plant: Any, poles: Any, order: int) -> Design:
            options = {"starts": starts, "seed": seed, "rtol": rtol, "throw": False}
            return place_output(plant, poles, order=order, plane=plane, **options)

        closed, orders, poles = station_by_station(
            plants, structure, order, poles, local
        )
        result = design(orders, poles, solver, closed)
    elif isinstance(order, str) and order == "auto":
        asked = _pole_goal(plants, None, 0, poles, rtol, plane).poles
        dt = stacks_of(plants)[0].dt
        result = lowest_order(
            design(order, with_compensator_poles(asked, states, dt))
            for order, states in orders_to_try(plants, structure, asked)
        )
    else:
        result = design(order, poles)
    return checked(result, throw)


def find_solutions(
    plant: PlantLike,
    poles: MatrixLike,
    *,
    structure: AnyStructure | None = None,
    plane: Literal["z"] | None = None,
    starts: int = 128,
    solver: PoleSolver | None = None,
    seed: int | Array = 0,
    rtol: float = 1e-3,
) -> list[Design]:
    """The distinct gains with these poles that `starts` starts find, smallest first.

    With as many parameters as poles the solutions are isolated, and enough starts
    usually find all the real ones, though nothing proves it. With more parameters
    they form a continuum, of which this is a sample. It needs concrete input.
    """
    plants = as_plants(plant)
    goal = _pole_goal(plants, structure, 0, poles, rtol, plane)
    task = make_task(plants, goal, structure=structure, seed=seed)
    plan = Plan(output_plan(task, solver, None, None).solvers[:1], (1,))
    with prepared(task) as (precision, task):
        if precision.traced:
            raise TypeError(
                "find_solutions needs concrete input, because the number of solutions "
                "decides a shape; under jit or vmap, map place_output over seeds"
            )
        count = as_count("starts", starts)
        found = [search(plan.solvers[0], task, k, 1) for k in range(count)]
        # A start that merely came within rtol is no solution of its own.
        exact = [x for x in found if int(x.status) == Status.SUCCESS and x.converged]
        seen, designs = [], []
        for candidate in sorted(exact, key=lambda x: float(x.rank)):
            params = np.asarray(candidate.measured.params)
            reach = beyond_triple_pole(params) * (1 + np.linalg.norm(params))
            if all(np.linalg.norm(params - other) > reach for other in seen):
                seen.append(params)
                best = precision.deliver(conclude(task, candidate))
                designs.append(present(task, plan, best, plants, structure, 0))
    return sorted(
        (x for x in designs if x.success), key=lambda x: float(np.linalg.norm(x.K))
    )
