"""The task of judging a controller that the caller already has."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..linalg.basics import Tree
from ..model.arrays import is_traced
from ..model.loop import plane_origin
from ..model.plants.stacks import Stacks, with_dt
from ..model.plants.system import as_controller, in_step
from ..model.servo import Servo
from ..model.structures.parametric import as_block
from ..model.structures.static import Unstructured
from ..model.targets.regions import as_region
from ..objectives.base import Limit, Objective, as_objective, map_terms
from ..objectives.steps import StepFigure
from .criteria import as_criterion, as_limits, in_step_with_weights
from .goals import RegionGoal
from .task import Task


def given_task(
    stacks: Stacks,
    controller: Any,
    region: Any = None,
    limits: Any = (),
    objective: Any = None,
) -> Task:
    """Its `init` is the controller, as the gain of the augmented plant."""
    servo = replace(controller, _plant=None) if isinstance(controller, Servo) else None
    if servo is not None:
        tracking = partial(map_terms, partial(_tracking, servo))
        objective = None if objective is None else tracking(as_objective(objective))
        limits = [Limit(tracking(x.objective), x.bound, lower=x.lower) for x in limits]
    controller = as_controller(controller, (stacks[0].n_inputs, stacks[0].n_outputs))
    first, controller = in_step(stacks[0], controller, "plant and controller")
    stacks, region = with_dt(stacks, first.dt), as_region(region)
    limits = as_limits(limits, stacks)
    objective = None if objective is None else as_criterion(objective, stacks)
    stacks = in_step_with_weights(stacks, [objective, *(x.objective for x in limits)])
    K, goal = (
        as_block(controller, plane_origin(first)),
        RegionGoal(region, np.False_, 0.0),
    )
    goal.require_fit(stacks)
    return Task(
        stacks,
        Unstructured(*K.shape),
        goal,
        objective,
        init=K,
        order=controller.n_states,
        limits=limits,
        servo=servo,
    )


def _tracking(servo: Servo, term: Objective) -> Objective:
    """By default a step figure is of the outputs that the servo tracks."""
    by_default = isinstance(term, StepFigure) and not term.load and term.track is None
    return replace(term, track=servo.track) if by_default else term


def on_host(request: Tree) -> Tree:
    """With NumPy's doubles for JAX's numbers, as all work on a `Family` needs."""
    if is_traced(request):
        raise TypeError(
            "a Family is searched and proved in Python, so not under jit, vmap or grad: "
            "there, pass a list of its members"
        )

    def convert(x: Any) -> Any:
        real = isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.floating)
        return np.asarray(x, float) if real else x

    return jax.tree.map(convert, request)
