"""Search on a stand-in for the task, judge on the task itself, refine, and go again."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..analysis.reduction import small_models
from ..linalg.delays.realisation import JUDGED
from ..model.plants.delays import DelaySystem
from ..model.plants.stacks import Stacks, has_kind, with_models
from ..model.status import Status
from ..model.structures.parametric import ParametricMap
from ..request.goals import RegionGoal
from ..request.task import Task
from ..runtime.compiling import compiled
from ..verdict.judging import judge
from .pipeline import Plan, conclude, keep_best, solve
from .search import Candidate, search

# A model may drop Hankel singular values up to this share of the largest.
_TOLERANCE = 1e-4
# A miss that the task repeats to within this share is not the stand-in's fault.
_SAME_MISS = 1e-2

Cheap = TypeVar("Cheap")
Found = TypeVar("Found")


class StandIn(NamedTuple):
    """A task with the same structure that is cheaper to search."""

    task: Task
    name: str
    norm: Array | np.ndarray
    """`Problem.norm` of the task that it stands for."""
    refined: Callable[[Candidate], "StandIn | None"]
    """A truer one, given what the verdict found; None if there is none."""


def _reduced_models(task: Task) -> StandIn | None:
    """For a large plant and a region, ever larger models of it."""
    if not isinstance(task.goal, RegionGoal):
        return None
    models = small_models(task.plants, task.goal.region, _TOLERANCE)

    def larger(_: Candidate | None = None) -> StandIn | None:
        if (model := next(models, None)) is None:
            return None
        name = f"a model of {model.size} states"
        return StandIn(replace(task, plants=model.stacks), name, model.norm, larger)

    return larger()


def refine(
    stand_in: Cheap | None, attempt: Callable[[Cheap], tuple[Found, Cheap | None]]
) -> list[Found]:
    """All that was found, the last word last.

    `attempt` searches on a stand-in and judges on the real thing. It gives that verdict,
    and a truer stand-in if there is need of one.
    """
    judged = []
    while stand_in is not None:
        found, stand_in = attempt(stand_in)
        judged.append(found)
    return judged


def solve_concrete(task: Task, plan: Plan) -> tuple[Candidate, Plan]:
    """As `solve`, with a plan whose `shortcut` says what was done.

    If no stand-in will do, the search runs on the task itself, from the last gain found.
    """
    if has_kind(task.plants):
        return _on_ever_finer_models(task, plan), plan
    served: list[str] = []

    def attempt(stand_in: StandIn) -> tuple[Candidate, StandIn | None]:
        found, judged = _search_on(stand_in, task, plan)
        if np.asarray(judged.status) == Status.SUCCESS or _misses_alike(found, judged):
            served.append(stand_in.name)
        return judged, None if served else stand_in.refined(judged)

    first = _reduced_models(task) if plan.stand_in_starts else None
    best = reduce(_with_work_of, refine(first, attempt), None)
    if served and best is not None:
        note = f"searched on {served[0]}, judged on the whole plant"
        return conclude(task, best, plan.lenient), replace(plan, shortcut=note)
    takes_init = task.init is None and not isinstance(task.structure, ParametricMap)
    if (
        best is not None
        and takes_init
        and np.isfinite(np.asarray(best.measured.K)).all()
    ):
        task = replace(task, init=best.measured.K)
    return _with_work_of(best, solve(task, plan)), plan


def _on_ever_finer_models(task: Task, plan: Plan) -> Candidate:
    """Where the verdict refuses what a solver found on Pade's model, take a finer one."""

    def attempt(asked: Task) -> tuple[Candidate, Task | None]:
        best = solve(asked, plan)
        misled = best.converged and np.asarray(best.status) != Status.SUCCESS
        if asked is not task or not misled or not has_kind(task.plants, DelaySystem):
            return best, None
        return best, replace(task, plants=_finer(task.plants))

    return reduce(_with_work_of, refine(task, attempt))


@compiled()
def _finer(stacks: Stacks) -> Stacks:
    return with_models(stacks, JUDGED)


def _search_on(
    stand_in: StandIn, task: Task, plan: Plan
) -> tuple[Candidate, Candidate]:
    """The best on the stand-in, and the same on the task, where each new best is judged."""
    judged: list[Candidate] = []

    def seen(found: Candidate) -> None:
        if not judged or not np.array_equal(found.measured.K, judged[-1].measured.K):
            judged.append(_judged_on(task, found, stand_in.norm))
        judged[-1] = judged[-1]._replace(steps=found.steps, starts=found.starts)
        keep_best(task, judged[-1])

    found = search(plan.solvers[0], stand_in.task, 0, plan.stand_in_starts, seen)
    return found, judged[-1]


@compiled()
def _judged_on(task: Task, found: Candidate, norm: Array | np.ndarray) -> Candidate:
    params, K, _, _, described, *_ = found.measured
    measured, verdict = judge(task, K, described, jnp.asarray(norm))
    return found._replace(
        measured=measured._replace(params=params), status=verdict.status(found.status)
    )


def _misses_alike(found: Candidate, judged: Candidate) -> bool:
    seen, true = (np.max(np.asarray(x.measured.violation)) for x in (found, judged))
    failed = np.asarray(found.status) != Status.SUCCESS
    return bool(failed and abs(true - seen) <= _SAME_MISS * abs(true))


def _with_work_of(earlier: Candidate | None, best: Candidate) -> Candidate:
    if earlier is None:
        return best
    steps, starts = np.add((earlier.steps, earlier.starts), (best.steps, best.starts))
    return best._replace(steps=steps, starts=starts)
