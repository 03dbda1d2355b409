"""A first stable loop around a plant that was only measured."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...model.problem import Problem
from ...model.status import Status
from ..base import Attempt, RegionSolver, ScaledRegion, Start
from ..descent import descend, plain
from .barrier import barrier

_TRIALS, _STEPS, _TOLERANCE = 1000, 60, 1e-3
# A trial's size has this spread, in e-folds, and so has each parameter's within it.
_SPREAD = 2.0, 1.0


@dataclass(frozen=True)
class Trials(RegionSolver):
    """Random gains until one is stable by Nyquist's count, and then down the barrier.

    A count has no slope to follow. Every second trial lies around the best so far. Cost: a
    few small solves for each point and trial. Stable plants and integrators need some tens
    of trials, while an unstable plant that few gains can hold may need an `init`.
    """

    default_starts = 4

    def solve(self, problem: Problem, region: ScaledRegion, start: Start, /) -> Attempt:
        counted = problem.counted
        assert counted is not None

        def trial(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            best, margin, count = state
            key = jax.random.fold_in(start.key, count)
            common, own, noise = jax.random.normal(key, (3, len(best)), best.dtype)
            step = noise * jnp.exp(_SPREAD[0] * common[0] + _SPREAD[1] * own)
            params = (count % 2 == 0) * best + (count > 0) * problem.structure.spread(
                step
            )
            found = counted(problem.gain(params))[1]
            # No gain at all is no design, unless the caller gave it.
            better = (found > margin) & (
                (count > 0) | (start.number > 0) | start.may_stay
            )
            return (
                jnp.where(better, params, best),
                jnp.where(better, found, margin),
                count + 1,
            )

        none = jnp.full((), -jnp.inf, start.params.dtype)
        params, margin, trials = jax.lax.while_loop(
            lambda state: ~(state[1] > 0) & (state[2] < _TRIALS),
            trial,
            (start.params, none, jnp.zeros((), int)),
        )
        moving = (margin > 0) & ~(start.may_stay & (trials == 1))
        merit = plain(lambda x: barrier(problem, x, region.bounds))
        end = descend(merit, params, moving * _STEPS, _TOLERANCE)
        status = jnp.where(margin > 0, Status.SUCCESS, Status.STALLED)
        return Attempt(
            jnp.where(moving, end.best.x, params), status, trials + end.evaluations
        )
