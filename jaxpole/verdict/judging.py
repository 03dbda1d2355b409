"""The one verdict: whether a gain meets every requirement on the caller's own plants."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..linalg.basics import nudged, when
from ..linalg.delays.realisation import JUDGED
from ..linalg.eigen import eigvals
from ..linalg.lanes import Parts
from ..linalg.tolerances import beyond_double_pole
from ..model.loop import Loop
from ..model.plants.measured import Measured
from ..model.plants.stacks import has_kind, joined, with_models
from ..model.plants.system import unchecked_system
from ..model.problem import Problem
from ..model.requirement import Finding
from ..model.status import Status
from ..model.targets.ignored_modes import without
from ..model.targets.poles import magnitudes
from ..request.goals import PoleGoal, judge_paired
from ..request.task import Task
from ..runtime.compiling import compiled

Nudge = Callable[[Float[Array, "r c *lanes"]], Float[Array, "r c *lanes"]]

_ROUNDINGS = np.array([2, -2, 3, -3, 4, -4, 5, -5], np.float32)


class Measurement(NamedTuple):
    """A gain and what it does. All of it has derivatives."""

    params: Any
    """In the scale of the search; None if no search found the gain."""
    K: Float[Array, "m p"]
    poles: tuple[Complex[Array, "N n"], ...]
    violation: Float[Array, " plants"]
    described: Any = None
    cost: Float[Array, ""] | None = None
    limited: Float[Array, "limits plants"] | None = None


class Verdict(NamedTuple):
    """What was found of each requirement, the goal first, on each plant."""

    findings: Sequence[Finding]
    firm: Bool[Array, " plants"] | bool = True
    """Whether the goal is met after a few roundings too."""

    @property
    def met(self) -> Bool[Array, " plants"]:
        return jnp.all(jnp.stack([x.met for x in self.findings]), axis=0) & self.firm

    def status(self, claimed: Int[Array, ""] | Status) -> Int[Array, ""]:
        """Nothing else says success. What a solver `claimed` only explains a failure."""
        near = True
        for finding in reversed(self.findings):
            near = jnp.where(finding.met, near, finding.near)
        finished = jnp.all(near) | (claimed == Status.SUCCESS)
        failure = jnp.where(finished, Status.INACCURATE, claimed)
        return jnp.where(jnp.all(self.met), Status.SUCCESS, failure)


def _examined(
    task: Task, K: Array, described: Any, norm: Array
) -> tuple[tuple[Array, ...], list[Finding]]:
    def of_loop(loop: Loop) -> tuple[Array, list[Finding]]:
        if loop._paths is None:
            finite = jnp.all(jnp.isfinite(loop.A))
            poles = jnp.where(finite, eigvals(jnp.where(finite, loop.A, 0)), jnp.nan)
        else:
            poles = loop._paths.spectrum.listed()
        bound = poles if loop._ignored is None else without(loop._ignored, poles)
        return poles, [x.judge(loop, bound, norm) for x in task.requirements(loop)]

    poles, findings = zip(*task.each_loop(of_loop, K, described, True), strict=True)
    # The diagnosis of a failure has a place for each pole of the plants' models.
    missing = [
        x.n_states + task.order - y.shape[1]
        for x, y in zip(task.plants, poles, strict=True)
    ]
    poles = tuple(
        jnp.pad(x, ((0, 0), (0, k)), constant_values=-jnp.inf) if k else x
        for x, k in zip(poles, missing, strict=True)
    )
    return poles, joined(findings)


def judge(
    task: Task,
    K: Float[Array, "m p"],
    described: Any,
    norm: Array,
    confirm: bool = True,
) -> tuple[Measurement, Verdict]:
    """Without `confirm`, a success waits for `confirmed` if it `needs_confirming`."""
    poles, findings = _examined(task, K, described, norm)
    values = [x.value.astype(K.dtype) for x in findings]
    cost = None if task.objective is None else task.total(values.pop())
    limited = jnp.stack(values[1:]) if task.limits else None
    verdict = Verdict(findings)
    if confirm:
        fixed, met = jax.lax.stop_gradient((task, K, norm)), verdict.met
        verdict = Verdict(
            findings, when(met.any(), lambda _: survives_rounding(*fixed), met)
        )
    return Measurement(None, K, poles, values[0], described, cost, limited), verdict


def judge_params(
    task: Task, problem: Problem, params: Array, confirm: bool
) -> tuple[Measurement, Verdict]:
    K, described = problem.gain(params), problem.describe(params)
    measured, verdict = judge(task, K, described, problem.norm, confirm)
    return measured._replace(params=params), verdict


def _is_firm(meets: Callable[[Nudge, float], Array], K: Array) -> Bool[Array, "*each"]:
    """Whether the goal is met under several nudges of A and K, with a share of its rtol.

    Measuring sensitive poles can err by more than the tolerance, and so pass a wrong
    gain by luck. A nudge of a small K alone would be lost in A's rounding. Single
    precision meets such loops far more often, and so leaves less to luck.
    """
    share = 0.5 if K.dtype == jnp.float32 else 1.0
    met = jax.vmap(lambda x: meets(partial(nudged, roundings=x), share))(_ROUNDINGS)
    return jnp.all(met, axis=0)


def survives_rounding(task: Task, K: Array, norm: Array) -> Bool[Array, " plants"]:
    if has_kind(task.plants, Measured):
        return jnp.ones(sum(len(x.A) for x in task.plants), bool)
    models = with_models(task.plants, JUDGED)

    def meets(nudge: Nudge, share: float) -> Array:
        plants = tuple(
            unchecked_system(jax.vmap(nudge)(x.A), x.B, x.C, x.D, x.dt) for x in models
        )
        goal: Any = task.goal
        goal = replace(goal, rtol=share * goal.rtol)
        near = replace(task, plants=plants, goal=goal, objective=None, limits=())
        return _examined(near, nudge(K), None, norm)[1][0].met

    return _is_firm(meets, K)


def can_wait(task: Task, K: Float[Array, "m p"]) -> bool:
    """Whether `survives_rounding` is needed only for the few gains that miss by much.

    Rounding that can fake a success hardly ever leaves a tiny pole error. A region's
    margin shows no such thing, and single precision has no room for so tiny an error.
    """
    return isinstance(task.goal, PoleGoal) and K.dtype == jnp.float64


def needs_confirming(task: Task, K: Array, violation: Array, status: Array) -> Any:
    rough = violation.max() > beyond_double_pole(violation)
    return can_wait(task, K) and rough & (status == Status.SUCCESS)


@compiled()
def confirmed(status: Array, design: tuple[Task, Array]) -> Array:
    task, K = design
    firm = survives_rounding(task, K, task.problem().norm)
    return jnp.where(firm.all(), status, Status.INACCURATE)


def judge_in_lanes(
    poles_near: Callable[[Array, Array, Array], tuple[Parts, Array]],
    A: Float[Array, "n n L"],
    K: Float[Array, "m n L"],
    targets: Parts,
    rtol: Float[Array, " L"],
    discrete: bool,
) -> tuple[Parts, Array, Bool[Array, " L"]]:
    """The poles, their error, and whether they meet the targets with nothing to confirm.

    `poles_near(A, K, reach)` gives a pole for each target, and whether it proved each
    within its reach. Clusters and floors on sizes could only lower the error.
    """
    sizes, rtol = (
        magnitudes(targets, discrete),
        jnp.minimum(beyond_double_pole(K), rtol),
    )

    def check(A: Array, K: Array, rtol: Array) -> tuple[Parts, Array]:
        poles, proved = poles_near(A, K, rtol * sizes)
        bound = jnp.where(proved, rtol, jnp.inf)
        return poles, judge_paired(targets, sizes, poles, bound, rtol, discrete).met

    def meets(nudge: Nudge, share: float) -> Array:
        return check(nudge(A), nudge(K), share * rtol)[1]

    poles, met = check(A, K, rtol)
    if K.dtype == jnp.float32:
        met &= _is_firm(meets, K)
    return poles, jnp.max(abs(poles - targets) / sizes, axis=0), met
