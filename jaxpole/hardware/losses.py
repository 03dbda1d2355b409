"""What a design's request loses to sampling, to reference weights, or to rounding."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array

from ..analysis.text import format_poles
from ..model.loop import Loop, plane_origin
from ..model.plants.channels import Channel, stack_channels
from ..model.plants.discretization import discretize
from ..model.plants.measured import Measured
from ..model.plants.stacks import has_kind, stacks_of, unstack
from ..model.plants.system import System
from ..model.plants.variations import feedback
from ..model.servo import Servo
from ..model.targets.regions import concrete_excess
from ..objectives import Objective
from ..objectives.base import Function, map_terms
from ..objectives.measures import NAMED, LQCost
from ..objectives.norms import Norm
from ..results.design import Design
from ..results.limits import MeasuredLimit
from ..verbs.robustness import robustness
from .holding import held

# A pole has left its target once it is off by this share of it.
_DRIFT = 0.05


def losses(
    design: Design | None, servo: Servo, weights: Any, slack: float = 0.0
) -> dict[str, str]:
    """A sentence for each requirement that the sampled servo's controller misses.

    Without a design the request is a stable loop. A limit may be passed by the share
    `slack` of its bound.
    """
    dt, found = cast(float, servo.law.dt), {}
    plants = [servo.plant] if design is None else unstack(design.plant)
    plants = [held(x, dt) for x in plants]
    loops = [feedback(x, servo.controller) for x in plants]
    if any(isinstance(x, Measured) and x.unstable for x in loops):
        return {"stability": "the encirclements do not show the loop to be stable"}
    poles = [
        np.linalg.eigvals(np.asarray(getattr(x, "A", np.zeros((0, 0))), float)) + 0j
        for x in loops
    ]
    if design is not None:
        poles = [_without(x, design, dt) for x in poles]
    every = np.concatenate(poles)
    if (size := np.abs(every).max(initial=0)) >= 1:
        found["stability"] = f"the loop is unstable, with a pole at |z| = {size:.9g}"
    if design is None or found:
        return found
    own_dt = None if design.controller.dt is None else dt
    if design.region is not None and len(every):
        own = _in_plane(every, design, dt)
        outside = own[concrete_excess(design.region, own_dt, own) >= 0]
        if len(outside):
            found["region"] = (
                f"poles at {format_poles(outside)} are outside {design.region}"
            )
    elif design.targets is not None:
        drift = max(_drift(design, _in_plane(x, design, dt)) for x in poles)
        if drift > _DRIFT:
            found["targets"] = (
                f"the poles are up to {100 * drift:.3g}% off their targets"
            )
    for k, limit in enumerate(design.limits):
        try:
            now = _measured(limit, design, plants, servo, weights)
        except ValueError as error:
            found[f"unchecked {k}"] = f"the limit on {limit.name} is unchecked: {error}"
        else:
            if not now.overshoot <= slack:
                found[f"limit {k}"] = repr(now)
    return found


def _in_plane(z: np.ndarray, design: Design, dt: float) -> np.ndarray:
    """Sampled poles in the design's own plane."""
    if design.controller.dt is not None:
        return z
    return np.log(np.where(z == 0, np.finfo(float).tiny, z)) / dt


def _without(z: np.ndarray, design: Design, dt: float) -> np.ndarray:
    """Less the fixed modes that the design was allowed to ignore."""
    for mode in np.asarray(design.fixed_modes) if design._ignores else ():
        gaps = np.abs(z - (np.exp(mode * dt) if design.controller.dt is None else mode))
        z = np.delete(z, gaps.argmin()) if gaps.min(initial=1) < 1e-6 else z
    return z


def _drift(design: Design, poles: np.ndarray) -> float:
    from scipy.optimize import linear_sum_assignment

    targets = np.asarray(design.targets)[:, None]
    sizes = np.abs(targets - plane_origin(design.controller))
    errors = np.abs(poles - targets) / np.where(sizes > 0, sizes, 1)
    return errors[linear_sum_assignment(errors)].max(initial=0)


def _measured(
    limit: MeasuredLimit,
    design: Design,
    plants: list[System],
    servo: Servo,
    weights: Any,
) -> MeasuredLimit:
    """One of the design's limits, on the sampled plants under the servo's controller."""
    if (objective := limit.objective) is None:
        raise ValueError("the design's file could not hold its function")
    if design.controller.dt is None:
        objective = map_terms(partial(_sampled, design, servo.law.dt), objective)
    if weights is not None:
        objective = map_terms(partial(_weighted, weights), objective)
    limits = (replace(limit, objective=objective),)
    running = replace(
        design, controller=servo.controller, limits=limits, region=None, _ignores=False
    )
    return replace(limit, values=robustness(running, plants).limits[0].values)


def _sampled(design: Design, dt: Any, term: Objective) -> Objective:
    """The term that measures on the sampled loop what this one does on the continuous."""
    if str(term) in NAMED:
        raise ValueError("sampling changes its meaning")
    of_states = isinstance(term, LQCost) or getattr(term, "channel", None) is not None
    if of_states and has_kind(stacks_of(design.plant)):
        raise ValueError("sampling gives the dead time states of its own")
    if isinstance(term, LQCost):
        return dt * term
    if not isinstance(term, Norm):
        return term
    if term.weight is not None and term.weight.n_states:
        term = replace(term, weight=discretize(term.weight, dt, "tustin"))
    if (given := term.channel) is not None:
        plants, channels = unstack(design.plant), []
        for k, plant in enumerate(plants):
            own = jax.tree.map(itemgetter(k), given) if term.states else given
            B = discretize(System(plant.A, own.B[: plant.n_states]), dt).B
            channels.append(Channel(B, own.C[:, : len(B)], own.D, own.Du, own.Dy))
        states = tuple(plant.n_states for plant in plants)
        term = replace(term, channel=stack_channels(channels), states=states)
    return dt**-0.5 * term if term.kind == "h2" else term


def _weighted(weights: Any, term: Objective) -> Objective:
    """The term, for a loop whose servos have these reference weights."""
    if isinstance(term, Norm):
        return term
    return Function(jax.tree_util.Partial(_with_weights, term, weights))


def _with_weights(term: Objective, weights: Any, loop: Loop) -> Array:
    return term(loop._replace(_weights=weights))
