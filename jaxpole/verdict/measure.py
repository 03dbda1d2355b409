"""The one check: the caller's own plants under a gain, against the goal and the limits."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..linalg.basics import epsilon, nudged
from ..linalg.lanes import Parts
from ..model.plants.stacks import each_plant, joined
from ..model.plants.system import unchecked_system
from ..model.problem import Problem
from ..model.targets.poles import magnitudes
from ..objectives.norms import norms_in
from ..results.limits import overshoot
from .goals import PoleGoal, Verdict, judge_paired
from .task import Task

Nudge = Callable[[Float[Array, "r c *lanes"]], Float[Array, "r c *lanes"]]

_ROUNDINGS = np.array([2, -2, 3, -3, 4, -4, 5, -5], np.float32)


class Measurement(NamedTuple):
    """A gain and what it does. All of it has derivatives."""

    params: Float[Array, " q"]
    K: Float[Array, "m p"]
    poles: tuple[Complex[Array, "N n"], ...]
    violation: Float[Array, " plants"]
    described: Any = None
    cost: Float[Array, ""] | None = None
    limited: Float[Array, "limits plants"] | None = None


def judge(task: Task, poles: tuple[Array, ...], speed: Array) -> Verdict:
    """The verdict on each plant."""
    rule, poles = partial(task.goal.judge, speed=speed), task.bound_poles(poles)
    return joined([each_plant(rule, *x) for x in zip(task.plants, poles, strict=True)])


def judge_limits(
    task: Task, verdict: Verdict, K: Array, described: Any
) -> tuple[Float[Array, "limits plants"] | None, Verdict]:
    """The values under the limits, and the verdict on the poles with them counted."""
    if not task.limits:
        return None, verdict
    found = [task.estimates(x.objective, K, described) for x in task.limits]
    (values, errors), bounds = map(jnp.stack, zip(*found, strict=True)), task.bounds()
    # A limit that the loop meets exactly, as S does 1 at infinity, is allowed its rounding.
    doubtful = values + errors > bounds + epsilon(K) ** 0.5 * jnp.abs(bounds)
    values = jnp.where(doubtful & (values <= bounds), jnp.nan, values)
    within = jnp.all(values <= bounds, axis=0)
    worst = jnp.nan_to_num(jnp.max(overshoot(values, bounds), axis=0), nan=jnp.inf)
    return values, verdict._replace(
        met=verdict.met & within,
        near=verdict.near & (within | ~verdict.met),
        shortfall=jnp.where(within, verdict.shortfall, jnp.inf),
        overshoot=jnp.maximum(worst, 0),
    )


def measure(task: Task, problem: Problem, params: Array) -> tuple[Measurement, Verdict]:
    K = problem.gain(params)
    poles = task.poles(K)
    verdict = judge(task, poles, problem.norm)
    described = problem.describe(params)
    limited, verdict = judge_limits(task, verdict, K, described)
    cost = None
    if task.objective is not None:
        costs = task.estimates(task.objective, K, described).value
        cost = task.total(costs)
        if norms_in(task.objective):
            verdict = verdict._replace(met=verdict.met & ~jnp.isnan(costs))
    found = Measurement(params, K, poles, verdict.violation, described, cost, limited)
    return found, verdict


def trusted_error(like: Any) -> float:
    """Rounding that can fake a success hardly ever leaves a pole error below this."""
    return epsilon(like) ** 0.4


def _is_firm(meets: Callable[[Nudge, float], Array], K: Array) -> Bool[Array, "*lanes"]:
    """Whether the goal is met under several nudges of A and K, with a share of its rtol.

    Measuring sensitive poles can err by more than the tolerance, and so pass a wrong
    gain by luck. A nudge of a small K alone would be lost in A's rounding. Single
    precision meets such loops far more often, and so leaves less to luck.
    """
    share = 0.5 if K.dtype == jnp.float32 else 1.0
    met = jax.vmap(lambda x: meets(partial(nudged, roundings=x), share))(_ROUNDINGS)
    return jnp.all(met, axis=0)


def survives_rounding(task: Task, K: Array, speed: Array) -> Bool[Array, ""]:
    def meets(nudge: Nudge, share: float) -> Array:
        plants = tuple(
            unchecked_system(jax.vmap(nudge)(x.A), x.B, x.C, x.D, x.dt)
            for x in task.plants
        )
        goal: Any = task.goal
        goal = replace(goal, rtol=share * goal.rtol)
        near = replace(task, plants=plants, goal=goal)
        return jnp.all(judge(near, near.poles(nudge(K)), speed).met)

    return _is_firm(meets, K)


def is_confirmed_later(task: Task, K: Float[Array, "m p"]) -> bool:
    """Whether `survives_rounding` can wait for the few gains above `trusted_error`.

    A tiny pole error shows that the poles were measured well. A region's margin does
    not, and single precision leaves no room for so tiny an error.
    """
    return isinstance(task.goal, PoleGoal) and K.dtype == jnp.float64


def measure_in_lanes(
    poles_near: Callable[[Array, Array, Array], tuple[Parts, Array]],
    A: Float[Array, "n n L"],
    K: Float[Array, "m n L"],
    targets: Parts,
    rtol: Float[Array, " L"],
    discrete: bool,
) -> tuple[Parts, Array, Bool[Array, " L"]]:
    """The poles, their error, and whether they are a success with nothing to confirm.

    `poles_near(A, K, reach)` gives a pole for each target, and whether it proved each
    within its reach. Clusters and floors on sizes could only lower the error.
    """
    sizes, rtol = magnitudes(targets, discrete), jnp.minimum(trusted_error(K), rtol)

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
