"""An objective, minimised while the poles stay in their region and the limits hold."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.basics import or_one, select
from ...linalg.tolerances import epsilon, rounding_noise
from ...model.problem import Problem
from ...model.status import Ending, Status
from ...model.targets.bounds import Bound, excesses
from ..base import Attempt, ScaledRegion, Start, Wrapper
from ..descent import descend, plain
from .kinks import Function, Trial, descend_kinks, first_inverse, trial
from .merit import Terms, terms

_STEPS, _OPTAX_STEPS = 400, 150
_FIRST_WEIGHT, _FALL = 0.03, 10
# The inner solver ends most starts at one central gain. Later starts of a modest search
# leave it by these multiples of its size, in turn, and begin at a weight too light to
# draw them back.
_DETOURS, _LIGHT_WEIGHT = (1.0, 1.0, 3.0, 10.0), 0.003
# A modest stage ends when its steps gain less than this share of the weight.
_TOLERANCE = 1e-2
# The share of the cost that is not worth several times the gain.
_NEGLIGIBLE = 1e-3
# The search for a gain within the limits aims no further inside them than this.
_ROOM = 0.1


class _Result(NamedTuple):
    params: Array
    terms: Terms
    weight: Array
    """In the objective's units."""

    @property
    def allowed(self) -> Array:
        return self.terms.overshoot < 0

    @property
    def value(self) -> Array:
        """What is being lowered: the cost within the limits, and else the worst limit."""
        return jnp.where(self.allowed, self.terms.cost, 1 + self.terms.overshoot)


class _Stage(NamedTuple):
    last: _Result
    best: _Result
    inverse: Array
    floor: Array
    """Below this size the value counts as it is, and above it by its logarithm."""
    weight: Array
    """Zero for the first stage, which only measures the start."""
    steps: Array
    ending: Array
    going: Array


def _margins(
    problem: Problem, bounds: tuple[Bound, ...], params: Array
) -> tuple[Array, Array]:
    """The poles' margin, and the least that is safe from rounding."""
    poles = problem.poles(params)
    safe = epsilon(params) ** 0.65 + rounding_noise(params) * jnp.max(jnp.abs(poles))
    return -jnp.max(excesses(bounds, poles)), safe


def _aside(
    problem: Problem, bounds: tuple[Bound, ...], params: Array, start: Start
) -> Array:
    """Random parameters around these, which keep a tenth of their margin."""
    size = jnp.array(_DETOURS, params.dtype)[start.number % len(_DETOURS)]
    size *= (1 + jnp.linalg.norm(params)) / len(params) ** 0.5
    step = size * jax.random.normal(start.key, params.shape, params.dtype)
    margin, _ = _margins(problem, bounds, params)

    def too_far(share: Array) -> Array:
        kept, _ = _margins(problem, bounds, params + share * step)
        return ~(kept > margin / 10) & (jnp.abs(share) > 1e-6)

    share = jax.lax.while_loop(too_far, lambda x: -0.6 * x, jnp.ones((), params.dtype))
    return params + share * step


def _stage_merit(
    problem: Problem, bounds: tuple[Bound, ...], stage: _Stage
) -> Function:
    allowed = stage.last.allowed

    def merit(params: Array) -> tuple[Array, Terms]:
        found = terms(problem, params, bounds)
        value = jnp.where(allowed, found.cost, 1 + jnp.maximum(found.overshoot, -_ROOM))
        barriers = found.barrier + jnp.where(allowed, found.crowding, 0)
        return jnp.arcsinh(value / stage.floor) + stage.weight * barriers, found

    return merit


def _exhausted(stage: _Stage, new: _Result, gained: Array) -> tuple[Array, Array]:
    """Whether a stage paid much gain for next to nothing, and whether it got nothing."""
    size, paid = jnp.abs(new.value), new.terms.barrier - stage.last.terms.barrier
    # However little it is, it may be what a limit lacks.
    slight = (gained < _NEGLIGIBLE * size) & (
        new.allowed | (new.terms.overshoot > gained)
    )
    flat = (stage.weight < _NEGLIGIBLE / 10) & (gained < _NEGLIGIBLE / 100 * size)
    return slight & (gained > 0) & (paid > 1), slight & flat


@dataclass(frozen=True)
class BarrierDescent(Wrapper):
    """Minimise the objective's logarithm, plus a falling weight times the barriers.

    The interior-point scheme of Fiacco and McCormick (1968), from the inner solver's
    gain. While a limit is missed, the worst limit takes the objective's place. A step
    out of the region or the limits is refused, whichever `optimizer` took it. The
    weight falls in stages to about eps^0.42. The region's barrier charges for gain, so
    an optimum at infinite gain is neared a decade at a time, and a `modest` search
    goes back from the first decade that buys next to nothing.

    Cost: the objective, the limits and some tens of n x n products, for each plant and
    each of some hundreds of steps. The minimum is local.
    """

    optimizer: Any = None
    modest: bool = False
    enough: int | None = None
    """How many starts to compare, if the plan has more in case all these fail."""
    minimises = "objective"

    @property
    def compared(self) -> float:
        return self.enough or super().compared

    def solve(self, problem: Problem, region: ScaledRegion, start: Start, /) -> Attempt:
        attempt = self.inner.solve(problem, region, start)
        params, central = attempt.params, (start.number == 0) | (not self.modest)
        if self.modest:
            params = jnp.where(
                central, params, _aside(problem, region.bounds, params, start)
            )
        best, ending, steps = self._tune(problem, region.bounds, params, central)
        missed = (attempt.status == Status.SUCCESS) & ~best.allowed
        return Attempt(
            best.params,
            jnp.where(missed, Status.STALLED, attempt.status),
            attempt.steps + steps,
            attempt.t,
            attempt.active,
            value=None if problem.objective is None else best.terms.cost,
            weight=best.weight,
            path=attempt.path,
            ending=jnp.where(best.allowed, ending, Ending.TIGHT),
        )

    def _tune(
        self, problem: Problem, bounds: tuple[Bound, ...], params: Array, central: Array
    ) -> tuple[_Result, Array, Array]:
        eps = epsilon(params)
        # The poles end about this far inside, which rounding must not undo at a double one.
        least = eps**0.42
        # Beyond this gain the loop has lost half of its digits.
        reach = eps**-0.45 * (1 + jnp.linalg.norm(params))

        first_margin, _ = _margins(problem, bounds, params)

        def advance(stage: _Stage) -> _Stage:
            old, first = stage.last, stage.weight == 0
            merit = _stage_merit(problem, bounds, stage)
            point, inverse, steps = self._descend(merit, stage, reach)
            size = jnp.hypot(point.details.cost, ~first * stage.floor)
            new = _Result(point.x, point.details, size * jnp.fmax(stage.weight, least))
            # The value is another one from here on, so the stages start again.
            entered = first | (new.allowed & ~old.allowed)
            gained = jnp.where(entered, 0, old.value - new.value)

            margin, safe = _margins(problem, bounds, new.params)
            sound = point.is_finite & (margin > jnp.fmin(safe, first_margin / 2))
            needless, converged = _exhausted(stage, new, gained)
            needless &= self.modest & ~entered
            runaway = ~sound | (jnp.linalg.norm(new.params) >= reach)
            falling = runaway & (gained > 10 * _NEGLIGIBLE * jnp.abs(old.value))
            grown = new.params @ new.params > 2 * old.params @ old.params
            ending = jnp.select(
                [~point.is_finite, needless & grown, needless, falling],
                [Ending.UNDEFINED, Ending.MODEST, Ending.CLEAR, Ending.UNBOUNDED],
                Ending.MINIMUM,
            )
            done = ~entered & ((self.modest & converged) | (stage.weight <= least))
            if problem.objective is None:
                # One stage within the limits centres the gain, if that is needed.
                done |= old.allowed | (first & new.allowed & central)

            better = sound & ~needless & (entered | (new.value <= stage.best.value))
            lighter = jnp.maximum(stage.weight / _FALL, least)
            return _Stage(
                new,
                select(first | better, new, stage.best),
                jnp.where(entered, first_inverse(new.params), inverse),
                # An objective that passes through zero keeps some of its size.
                1e-2 * or_one(jnp.maximum(jnp.abs(new.value), 0.1 * jnp.abs(gained))),
                jnp.select(
                    [entered & central, entered],
                    [_FIRST_WEIGHT, _LIGHT_WEIGHT],
                    lighter,
                ),
                stage.steps + steps,
                ending,
                ~(done | runaway | needless),
            )

        zero, count = jnp.zeros((), params.dtype), jnp.zeros((), int)
        none = _Result(params, Terms(*[zero + jnp.inf] * 4), zero)
        inverse, inside = first_inverse(params), first_margin > 0
        first = _Stage(none, none, inverse, zero + 1, zero, count, count, inside)
        end = jax.lax.while_loop(lambda stage: stage.going, advance, first)
        return end.best, end.ending, end.steps

    def _descend(
        self, merit: Function, stage: _Stage, reach: Array
    ) -> tuple[Trial, Array, Array]:
        params, moving = stage.last.params, stage.weight > 0
        if self.optimizer is not None:
            evaluate = plain(lambda x: merit(x)[0])
            end = descend(evaluate, params, moving * _OPTAX_STEPS, 0.0, self.optimizer)
            return trial(merit, end.best.x), stage.inverse, end.evaluations
        steps, tolerance = moving * _STEPS, self.modest * _TOLERANCE * stage.weight
        return descend_kinks(merit, params, stage.inverse, steps, tolerance, reach)
