"""The worst that a given controller does, over a list of plants or over ranges."""

from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..model.arrays import as_count
from ..model.plants.family import Family
from ..model.plants.kinds import as_timed_system, like
from ..model.plants.stacks import as_plants, stacks_of, unstack
from ..model.plants.system import unchecked_system
from ..model.plants.variations import measuring_state, with_state
from ..model.precision import precision_of
from ..model.servo import Servo, reading_outputs
from ..model.targets.regions import Disc, Region, as_region, require_nonempty
from ..model.types import ControllerLike, HasController, PlantLike
from ..objectives.base import (
    Objective,
    ObjectiveLike,
    as_objective,
    map_terms,
    terms_of,
)
from ..objectives.measures import abscissa
from ..objectives.steps import StepFigure
from ..request.freezing import prepared
from ..request.given import given_task, on_host
from ..request.task import Task
from ..results.worst import ParameterMargin, WorstCase
from ..runtime.compiling import compiled
from ..verdict.judging import judge
from ..verdict.ranges.extremes import worst_of
from ..verdict.ranges.growth import margin_of
from ..verdict.ranges.survey import Survey


def worst_case(
    objective: ObjectiveLike,
    plant: PlantLike | Family | HasController,
    controller: ControllerLike | None = None,
    *,
    max_boxes: int | None = None,
) -> WorstCase:
    """The worst value of an objective under u = -controller(y), and where it occurs.

    `plant` is one plant, a list or a `Family`. A design may stand for the controller, or
    for both, and so may a `Servo`, whose step figures are those of its own law. The worst
    of a margin is its least, and of anything else its greatest.

    Plants that are listed are all measured, so `bound` is the value; this works under
    `jit`, `vmap` and `grad`. A `Family` is searched, and for `hinf` and `abscissa` a
    `bound` within 1% is then proved. If that fails, or takes over `max_boxes`, `proved` is
    false, and the bound is infinite, or 0 for a margin.
    """
    objective, budget = as_objective(objective), _as_budget(max_boxes)
    plant, controller = _as_pair(plant, controller)
    if isinstance(controller, Servo) and controller._reads_state:
        objective, plant, controller = on_outputs(objective, plant, controller)
    if isinstance(plant, Family):
        with precision_of(()):
            return worst_of(survey_of(plant, controller, objective=objective), budget)
    if getattr(controller, "schedule", None) is not None:
        raise TypeError(
            "a schedule needs a Family, whose parameters it reads; for one plant, pass "
            "design.at(...)"
        )
    stacks, params = stacks_of(as_plants(plant)), getattr(controller, "params", None)
    task = given_task(stacks, _law_of(controller), objective=objective)
    with prepared(task, params) as (precision, task):
        value, at = precision.deliver(_worst_listed(task, precision.cast(params)))
    return WorstCase(value, at, value)


def parameter_margin(
    family: Family | HasController,
    controller: ControllerLike | None = None,
    region: Region | Disc | None = None,
    *,
    max_boxes: int | None = None,
) -> ParameterMargin:
    """The factor by which the ranges may grow about their middles, with the poles inside.

    Without a region the loop must stay stable. `lower` is proved and `upper` has a member
    that fails, within 1% of each other unless `reason` says why not. Above 1, the ranges
    as they were given are safe. A design may stand for the controller, or for both.
    """
    family, controller = _as_pair(family, controller)
    if not isinstance(family, Family):
        raise TypeError(
            f"parameter_margin needs a Family, but was given a {type(family).__name__}"
        )
    if isinstance(controller, Servo) and controller._reads_state:
        _, family, controller = on_outputs(abscissa, family, controller)
    with precision_of(()):
        survey = survey_of(cast(Family, family), controller, region)
        return margin_of(survey, _as_budget(max_boxes))


def _as_budget(max_boxes: Any) -> int | None:
    return None if max_boxes is None else as_count("max_boxes", max_boxes)


def _as_pair(plant: Any, controller: Any) -> tuple[Any, Any]:
    if controller is not None:
        return plant.renewed() if isinstance(plant, Family) else plant, controller
    if getattr(plant, "controller", None) is None:
        raise TypeError("give a plant and a controller, or a design that has both")
    if isinstance(plant, Servo):
        return plant._plant, plant
    if (coverage := getattr(plant, "coverage", None)) is None:
        return plant.plant, plant
    if coverage.family is None:
        raise ValueError(
            "the design is for a Family, which its file could not hold: pass that too"
        )
    return coverage.family, plant


def _law_of(controller: Any) -> Any:
    """A servo stays whole, since it has its own path from the reference."""
    if isinstance(controller, Servo):
        return controller
    return getattr(controller, "controller", controller)


def on_outputs(
    objective: Objective, plant: Any, servo: Servo
) -> tuple[Objective, Any, Any]:
    """The same question for a servo that reads the state, put as one of output feedback.

    The loop's functions are those of the measured states. A step is seen at the outputs.
    """
    read, outputs = servo.controller.n_inputs, tuple(range(servo._plant.n_outputs))
    steps = [isinstance(x, StepFigure) for x in terms_of(objective)]
    if any(steps) and not all(steps):
        raise ValueError(
            "of a servo that reads the state, ask for step figures apart from other goals"
        )

    def measured(plant: Any) -> Any:
        plant = as_timed_system(plant)
        if not any(steps):
            return measuring_state(plant, read)
        return like(plant, with_state(plant.matrices, read))

    def of_outputs(term: Any) -> Objective:
        return replace(term, track=term.track or outputs) if term.load else term

    if isinstance(plant, Family):
        fn = plant.fn
        plant = Family(lambda **values: measured(fn(**values)), **plant.ranges)
    else:
        plant = list(map(measured, unstack(as_plants(plant))))
    if not any(steps):
        return objective, plant, servo.controller
    return map_terms(of_outputs, objective), plant, reading_outputs(servo)


def survey_of(
    family: Family,
    controller: Any,
    region: Any = None,
    limits: Any = (),
    objective: Any = None,
) -> Survey:
    """In double precision, whatever the controller's own."""
    controller, region, limits, objective = on_host(
        (controller, region, limits, objective)
    )
    schedule, params = getattr(controller, "schedule", None), None
    if schedule is None:
        controller, params = _law_of(controller), getattr(controller, "params", None)
    elif missing := [x for x in schedule.names if x not in family.ranges]:
        raise ValueError(f"the schedule follows {missing[0]}, which the Family lacks")
    else:
        # Its first knot shows the shapes.
        matrices, params = jax.tree.map(
            lambda x: x[0], (schedule.matrices, schedule.params)
        )
        controller = unchecked_system(*matrices, schedule.dt)
    task = given_task(stacks_of(family.middle), controller, region, limits, objective)
    require_nonempty(as_region(region), task.plants[0].dt)
    with prepared(task, params) as (precision, task):
        return Survey(family, task, *precision.cast((params, schedule)))


@compiled()
def _worst_listed(task: Task, params: Any) -> tuple[Array, Array]:
    norm = task.goal.speed(task.plants[0])
    values = judge(task, task.init, params, norm, confirm=False)[1].findings[-1].value
    assert task.objective is not None
    at = jnp.argmax(-values if task.objective.is_margin else values)
    return values[at], at
