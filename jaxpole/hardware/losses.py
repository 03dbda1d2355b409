"""What a design's request loses to sampling, to reference weights, or to rounding."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array

from ..analysis.text import format_poles
from ..linalg.tolerances import pole_noise
from ..model.arrays import AnyArray
from ..model.loop import Loop, plane_origin
from ..model.plants.channels import Channel, stack_channels
from ..model.plants.delays import DelaySystem
from ..model.plants.discretization import discretize
from ..model.plants.measured import Measured
from ..model.plants.stacks import has_kind, stacks_of, unstack
from ..model.plants.system import System
from ..model.plants.variations import feedback
from ..model.servo import Servo
from ..model.targets.regions import Region, concrete_excess
from ..objectives import Objective
from ..objectives.base import Function, map_terms, terms_of
from ..objectives.margins import DiskMargin, Margin
from ..objectives.measures import NAMED, LQCost
from ..objectives.norms import Norm
from ..objectives.params import Param
from ..results.design import Design
from ..results.limits import MeasuredLimit
from ..verbs.robustness import robustness
from .holding import held

# A pole has left its target once it is off by this share of it.
DRIFT = 0.05
# A pole is an ignored mode if it is this near.
_SAME_MODE = 1e-6
# The time to measure a limit grows with the cube of the states, which dead time adds.
_MOST_SAMPLES = 400
# Two characteristic polynomials are one if they agree to this share at these points.
_SAME_POLYNOMIAL, _PROBES = 1e-4, 1 + 1j * np.array([[1e-4], [1e-2], [1]])
# The keys of findings. That of a limit is its number.
STABILITY, REGION = "stability", "region"


class Finding(NamedTuple):
    """What was found of one requirement."""

    met: bool
    text: str
    badness: float = 0.0
    measured: bool = True

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.met, self.badness

    def at(self, place: str) -> "Finding":
        """As the worst of a family."""
        text = f"{self.text} (at worst, for {place})"
        return self._replace(text=text) if self.measured else self


def findings(
    design: Design | None,
    servo: Servo,
    controller: System,
    weights: AnyArray | None,
    same: bool,
    slack: float,
) -> dict[str | int, Finding]:
    """Each requirement under a sampled controller, with the plants behind a hold.

    Without a design the request is that it keep the servo's plant stable. If the loop is
    the `same` as the design's, the design's verdict stands for all but that. A limit may
    be passed by the share `slack` of its bound.
    """
    dt = cast(float, controller.dt)
    try:
        plants = [held(x, dt) for x in unstack(design.plant if design else servo.plant)]
    except ValueError as error:
        text = (
            f"the loop is unchecked: {error}. To check it on a model instead, pass "
            "output_servo(discretize(plant, dt, pade=24), discretize(controller, dt, "
            "'tustin'))"
        )
        return {STABILITY: Finding(False, text, measured=False)}
    loops = [feedback(x, controller) for x in plants]
    if any(isinstance(x, Measured) and x.unstable for x in loops):
        text = "the encirclements do not show the loop to be stable"
        return {STABILITY: Finding(False, text)}
    poles = list(map(_poles, loops))
    if design is not None:
        poles = [_without(x, design, dt) for x in poles]
    found: dict[str | int, Finding] = {STABILITY: _stability(design, loops, poles)}
    if design is None or not found[STABILITY].met:
        return found
    if design.region is not None and any(map(len, poles)):
        found[REGION] = _region(design, np.concatenate(poles), dt, same)
    elif design.targets is not None:
        found[REGION] = _targets(design, poles, dt, same)
    for k, limit in enumerate(design.limits):
        try:
            if not same or (weights is not None and follows_weights(limit.objective)):
                limit = _measured(limit, design, plants, controller, weights)
        except ValueError as error:
            text = f"the limit on {limit.name} is unchecked: {error}"
            found[k] = Finding(False, text, measured=False)
        else:
            excess = float(np.nan_to_num(limit.overshoot, nan=np.inf))
            found[k] = Finding(excess <= slack, repr(limit), excess)
    return found


def _poles(loop: System | Measured) -> np.ndarray:
    return (
        np.linalg.eigvals(np.asarray(getattr(loop, "A", np.zeros((0, 0))), float)) + 0j
    )


def has_its_poles(design: Design, controller: System) -> bool:
    """Whether the controller gives the design's first plant the poles that it lists.

    In a file that was edited, it does not. Repeated poles scatter, so the characteristic
    polynomials are compared instead.
    """
    z = _poles(feedback(unstack(design.plant)[0], controller))
    own = np.atleast_2d(jax.tree.leaves(design.poles)[0])[0]
    logs = [np.log(np.abs(_PROBES - x)).sum(axis=1) for x in (z, own[np.isfinite(own)])]
    return bool(np.abs(logs[0] - logs[1]).max() < _SAME_POLYNOMIAL)


def _stability(
    design: Design | None, loops: list[System | Measured], poles: list[np.ndarray]
) -> Finding:
    sizes = np.abs(np.concatenate(poles))
    # A pole on the circle may be rounded to just inside it.
    if (size := sizes.max(initial=0)) >= 1 - pole_noise(sizes):
        text = f"the loop is unstable, with a pole at |z| = {size:.9g}"
        return Finding(False, text, size)
    text = "the loop is stable"
    if any(isinstance(x, Measured) for x in loops):
        text += ", as far as the measured points show"
    if design is not None and design._ignores and len(design.fixed_modes):
        text += f", but for the fixed modes at {format_poles(design.fixed_modes)}"
    return Finding(
        True, text + f", with its slowest pole at |z| = {size:.9g}" * bool(size), size
    )


def _region(design: Design, z: np.ndarray, dt: float, same: bool) -> Finding:
    poles, own_dt = _in_plane(z, design, dt), design.controller.dt and dt
    excess = concrete_excess(cast(Region, design.region), own_dt, poles)
    if same or excess.max() < 0:
        return Finding(
            True,
            f"the {'other ' * design._ignores}poles are inside {design.region}",
            excess.max(),
        )
    text = f"poles at {format_poles(poles[excess >= 0])} are outside {design.region}"
    return Finding(False, text, excess.max())


def _targets(design: Design, z: list[np.ndarray], dt: float, same: bool) -> Finding:
    if same:
        return Finding(True, "the poles are at their targets")
    drift = max(_drift(design, _in_plane(x, design, dt)) for x in z)
    text = f"the poles are up to {100 * drift:.3g}% off their targets"
    return Finding(drift <= DRIFT, text, drift)


def _in_plane(z: np.ndarray, design: Design, dt: float) -> np.ndarray:
    """Sampled poles in the design's own plane."""
    if design.controller.dt is not None:
        return z
    return np.log(np.where(z == 0, np.finfo(float).tiny, z)) / dt


def _without(z: np.ndarray, design: Design, dt: float) -> np.ndarray:
    """Less the fixed modes that the design was allowed to ignore, unless they grow."""
    for mode in np.asarray(design.fixed_modes) if design._ignores else ():
        mode = np.exp(mode * dt) if design.controller.dt is None else mode
        gaps = np.abs(z - mode)
        if gaps.min(initial=1) < _SAME_MODE and abs(mode) < 1 + _SAME_MODE:
            z = np.delete(z, gaps.argmin())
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
    controller: System,
    weights: AnyArray | None,
) -> MeasuredLimit:
    """One of the design's limits, on the sampled plants under this controller."""
    if has_kind(stacks_of(design.plant), DelaySystem):
        pairs = zip(plants, unstack(design.plant), strict=True)
        if max(x.n_states - y.n_states for x, y in pairs) > _MOST_SAMPLES:
            raise ValueError(f"the dead time takes over {_MOST_SAMPLES} samples")
    objective = running_objective(limit, design, cast(float, controller.dt), weights)
    limits = (replace(limit, objective=objective),)
    fixed = np.asarray(design._obstacles)
    if design.controller.dt is None:
        with np.errstate(invalid="ignore"):
            fixed = np.exp(fixed * controller.dt)
    running = replace(
        design, controller=controller, limits=limits, region=None, _obstacles=fixed
    )
    return replace(limit, values=robustness(running, plants).limits[0].values)


def running_objective(
    limit: MeasuredLimit, design: Design, dt: float, weights: AnyArray | None
) -> Objective:
    """What measures a design's limit on the loop that is sampled and weighted."""
    if (objective := limit.objective) is None:
        raise ValueError("the design's file could not hold its function")
    if design.controller.dt is None:
        objective = map_terms(partial(_sampled, design, dt), objective)
    if weights is not None:
        objective = map_terms(partial(_weighted, weights), objective)
    return objective


def follows_weights(objective: Objective | None) -> bool:
    """Whether it may depend on the path from the reference."""
    of_feedback = Norm | Margin | DiskMargin | LQCost | Param
    return objective is None or not all(
        isinstance(x, of_feedback) for x in terms_of(objective)
    )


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
            # The members of a family share one channel.
            row = itemgetter(k % len(term.states or [0]))
            own = jax.tree.map(row, given) if term.states else given
            B = discretize(System(plant.A, own.B[: plant.n_states]), dt).B
            channels.append(Channel(B, own.C[:, : len(B)], own.D, own.Du, own.Dy))
        states = tuple(plant.n_states for plant in plants)
        term = replace(term, channel=stack_channels(channels), states=states)
    return dt**-0.5 * term if term.kind == "h2" else term


def _weighted(weights: Any, term: Objective) -> Objective:
    """The term, for a loop whose servos have these reference weights."""
    if not follows_weights(term):
        return term
    return Function(jax.tree_util.Partial(_with_weights, term, weights))


def _with_weights(term: Objective, weights: Any, loop: Loop) -> Array:
    return term(loop._replace(_weights=weights))
