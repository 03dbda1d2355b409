"""A design for a `Family`, searched and proved again as the loop that will run."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..model.arrays import AnyArray, is_traced
from ..model.plants.discretization import discretize
from ..model.plants.family import Family, Point, named, shown
from ..model.plants.system import System, unchecked_system
from ..model.precision import precision_of
from ..model.structures.scheduled import Schedule
from ..model.targets.regions import Region
from ..objectives import Limit
from ..objectives.base import terms_of
from ..results.coverage import controller_at
from ..results.design import Design
from ..verbs.worst_case import survey_of
from ..verdict.ranges.requests import review
from .holding import held, tustin
from .losses import REGION, STABILITY, follows_weights, running_objective

# A search measures some hundred members, whose dead time may take so many states.
_MOST_SAMPLES = 100
PROVED, SEARCHED, LISTED = (
    "proved for every member",
    "searched over the ranges, but not proved",
    "only listed members were checked",
)


class Reach(NamedTuple):
    """How far beyond the listed members a requirement was followed, and why no further."""

    scope: str
    doubt: str = ""


class Member(NamedTuple):
    values: dict[str, float]
    design: Design
    """An ordinary one, for this plant."""
    listed: bool
    """Whether the design's own verdict was on it."""


class _Sampled(Schedule):
    """A continuous schedule, whose controllers are sampled every `period`."""

    period: float = eqx.field(static=True)

    def __call__(self, *values: AnyArray) -> tuple[System, AnyArray]:
        controller, params = super().__call__(*values)
        return tustin(unchecked_system(*controller.matrices, None), self.period), params


class _Running(NamedTuple):
    """What a survey reads of a design."""

    controller: System | None
    params: AnyArray
    schedule: Schedule | None


def surveyed(
    design: Design, controller: System, weights: AnyArray | None, same: bool
) -> tuple[list[Point], dict[str | int, Reach]]:
    """The worst members under the sampled controller, and what holds for all the others.

    If it is the `same` as the design's, the design's own proof stands.
    """
    coverage, dt = design.coverage, float(controller.dt)  # pyright: ignore
    assert coverage is not None
    reach: dict[str | int, Reach] = {}
    if same:
        reach = dict.fromkeys(
            (STABILITY, REGION), Reach(PROVED if coverage.proved else SEARCHED)
        )
        for k, limit in enumerate(design.limits):
            if weights is None or not follows_weights(limit.objective):
                reach[k] = Reach(SEARCHED if coverage.bounds[k] is None else PROVED)
    running = _Running(controller, design.params, _sampled_schedule(design, dt))
    points: list[Point] = []
    keys = STABILITY, REGION, *range(len(design.limits))
    for key in keys:
        if key in reach:
            continue
        if key == REGION and str(design.region) == str(Region()):
            reach[key] = reach[STABILITY]
            continue
        try:
            region, limits = _request(design, key, dt, weights)
            with precision_of(()):
                survey = survey_of(_held_family(design, dt), running, region, limits)
                survey.search([len(limits)], [*coverage.points, *points])
                doubt = review(survey, 0.0, np.inf).doubt
        except ValueError as error:
            reach[key] = Reach(LISTED, str(error))
            continue
        points.extend(survey.points)
        reach[key] = Reach(SEARCHED if doubt else PROVED, doubt)
        if key == STABILITY and not survey.met[0]:
            reach = dict.fromkeys(keys, Reach(LISTED, "a member is unstable")) | reach
            break
    return points, reach


def _request(
    design: Design, key: str | int, dt: float, weights: AnyArray | None
) -> tuple[Region | None, list[Limit]]:
    """One requirement, as it is asked of the sampled members."""
    continuous = design.controller.dt is None
    if key == REGION and continuous and design.region and design.region.discs:
        raise ValueError("a disc of the s-plane is none in the z-plane")
    if isinstance(key, str):
        return design.region if key == REGION else None, []
    limit = design.limits[key]
    objective = running_objective(limit, design, dt, weights)
    channels = (getattr(x, "channel", None) for x in terms_of(limit.objective))
    if continuous and any(x is not None for x in channels):
        raise ValueError("sampling gives each member a channel of its own")
    return None, [Limit(objective, limit.bound, lower=limit.lower)]


def _sampled_schedule(design: Design, dt: float) -> Schedule | None:
    if (own := design.schedule) is None:
        return None
    if own.dt is not None:
        return own
    return _Sampled(own.names, own.knots, own.matrices, own.params, own.law, dt, dt)


def _held_family(design: Design, dt: float) -> Family:
    """The members behind a hold, from the trace that the design was made for."""
    if (family := design.coverage and design.coverage.family) is None:
        raise ValueError("the design's file could not hold its Family")
    if family.middle.dt is not None:
        return family
    # A dead time that varies takes more states in some members than in others.
    most = max(held(x, dt).n_states for x in design.plant)
    if most - family.middle.n_states > _MOST_SAMPLES:
        raise ValueError(f"a dead time of over {_MOST_SAMPLES} samples is not searched")

    def member(**values: AnyArray) -> System:
        point = [values[name] for name in family.ranges]
        if is_traced(point) and family._code and isinstance(family.middle, System):
            return discretize(System(*family._code(jnp.stack(point))), dt)
        A, B, C, D = held(family.member(np.array(point)), dt).matrices
        idle, none = (0, max(most - len(A), 0)), (0, 0)
        return System(
            np.pad(A, idle), np.pad(B, (idle, none)), np.pad(C, (none, idle)), D, dt
        )

    return Family(member, **family.ranges)


def members(design: Design, further: list[Point]) -> dict[str, Member]:
    """By its place, each listed member and each further one."""
    coverage, found = design.coverage, {}
    assert coverage is not None
    plants = [coverage.family.member(x) for x in further] if coverage.family else []
    pairs = zip([*coverage.points, *further], [*design.plant, *plants], strict=True)
    for k, (point, plant) in enumerate(pairs):
        values = named(coverage.ranges, point)
        controller, params = controller_at(design, values)
        own = replace(
            design,
            plant=plant,
            K=controller.D,
            controller=controller,
            params=params,
            coverage=None,
            limits=tuple(
                replace(x, values=x.values[k : k + 1], places=()) for x in design.limits
            ),
        )
        member = Member(values, own, k < len(coverage.points))
        found.setdefault(shown(coverage.ranges, point), member)
    return found
