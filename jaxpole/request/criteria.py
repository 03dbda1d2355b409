"""Objectives and limits, checked against the plants and the structure of a request."""

from typing import Any

import numpy as np

from ..model.arrays import is_traced
from ..model.plants.sampling import common_dt
from ..model.plants.stacks import Stacks, with_dt
from ..model.plants.system import System, unless_apart
from ..model.structures.static import GainMap, Pattern, Unstructured
from ..objectives.base import Limit, Objective, as_objective, terms_of
from ..objectives.norms import feedthrough_entries, norms_in


def as_criterion(objective: Any, stacks: Stacks) -> Objective:
    """An objective that fits the plants."""
    objective = as_objective(objective)
    for term in terms_of(objective):
        term.require_fit(stacks)
    return objective


def listed_limits(limits: Any) -> tuple[Limit, ...]:
    if not isinstance(limits, list | tuple):
        limits = [] if limits is None else [limits]
    for limit in limits:
        if not isinstance(limit, Limit):
            raise TypeError(
                "limits must be a list such as [hinf('S') <= 1.4], but it holds "
                f"{limit!s:.60}; to limit a function, write Limit(function, bound)"
            )
    return tuple(limits)


def as_limits(limits: Any, stacks: Stacks) -> tuple[Limit, ...]:
    for limit in (limits := listed_limits(limits)):
        as_criterion(limit.objective, stacks)
        capped = limit.objective.is_norm and not limit.lower
        if capped and not is_traced(limit.bound) and limit.bound < 0:
            raise ValueError(
                f"no gain can meet the limit {limit}, since a norm is never negative. "
                "If the bound is in decibels, give 10 ** (dB / 20)"
            )
    return limits


def in_step_with_weights(stacks: Stacks, criteria: list[Objective | None]) -> Stacks:
    """The plants, at the sampling time that they share with every weight."""
    for norm in norms_in(*criteria):
        if norm.weight is not None:
            names = f"the plant and the weight of {norm}"
            stacks = stacks_in_step(stacks, norm.weight, names)
    return stacks


def stacks_in_step(stacks: Stacks, partner: System, names: str) -> Stacks:
    """The plants, at the sampling time that they share with the partner."""
    free, own = not partner.n_states, stacks[0].dt
    if free and (own is None) != (partner.dt is None):
        return stacks
    timed = with_dt(stacks, common_dt(own, partner.dt, names, free))
    return timed if free else tuple(unless_apart(x, partner.dt) for x in timed)


def without_feedthrough(
    structure: GainMap, criteria: list[Objective | None], stacks: Stacks, order: int
) -> GainMap:
    """The structure, less the entries of K that would make an H2 norm infinite."""
    for norm in norms_in(*criteria):
        banned = np.any([feedthrough_entries(norm, x, order) for x in stacks], axis=0)
        if not banned.any():
            continue
        banned = np.pad(banned, (0, order))
        if isinstance(structure, Unstructured):
            structure = Pattern(np.ones(structure.shape))
        if not isinstance(structure, Pattern):
            # Only the norm itself can tell what the parameters of this structure do.
            continue
        if is_traced(structure.mask):
            structure = structure.within(~banned)
            continue
        free = np.asarray(structure.mask) & ~banned
        if not free.any():
            raise ValueError(
                f"{norm} is infinite under every static gain but zero, which would feed "
                "the disturbance straight through to the error: give the controller an "
                "order, use a strictly proper weight, or use hinf"
            )
        kept = np.asarray(structure.mask) == free
        structure = Pattern(free, structure.fixed * kept)
    return structure
