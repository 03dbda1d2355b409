"""An objective, minimised while the poles stay in their region and the limits hold."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.basics import or_one, select, soft_max, when
from ...linalg.tolerances import epsilon, rounding_noise
from ...model.plants.stacks import joined
from ...model.problem import Problem
from ...model.status import Ending, Status
from ...model.targets.bounds import Bound, excesses
from ..base import Attempt, ScaledRegion, Start, Wrapper
from ..descent import descend, plain
from ..region.barrier import barrier
from .sqp import Aim, Descent, Seen, descend_pieces
from .stationarity import Stationarity, Tangents, stationarity
from .terms import Terms, crowding, terms_at

# The least and the most evaluations that a stage is allowed.
_A_STAGE, _OPTAX_STEPS = (30, 800), 150
_FIRST_WEIGHT, _FALL = 0.03, 10
# The inner solver ends most starts at one central gain. Later starts of a modest search
# leave it by these multiples of its size, in turn, and begin at a weight too light to
# draw them back.
_DETOURS, _LIGHT_WEIGHT = (1.0, 1.0, 3.0, 10.0), 0.003
# A modest stage ends when its steps gain less than this share of the weight.
_TOLERANCE = 1e-2
# The share of the cost that is not worth several times the gain.
_NEGLIGIBLE = 1e-3
# The share by which to be inside limits that are all that is asked. With a cost, it is this
# share of the barrier's weight.
_ROOM, _ROOM_BESIDE_COST = 0.1, 0.01
_RETRIES = 4


class _Manner(NamedTuple):
    """How one start goes about it."""

    central: Array
    """Whether it has taken no detour."""
    heavy: Array
    """Whether the barrier begins at its full weight."""
    room: Array


class _Result(NamedTuple):
    params: Array
    cost: Array
    allowed: Array
    value: Array
    """What is being lowered: the cost or, until the limits are met, the worst limit."""
    weight: Array
    """In the objective's units."""
    slack: Array


class _Stage(NamedTuple):
    descent: Descent
    last: Terms
    """Where the last finished stage ended."""
    best: _Result
    found: Stationarity
    aim: Aim
    """Its weight is zero for the first stage, which only measures the start."""
    weight: Array
    """The aim's, except during a step back into the limits."""
    steps: Array
    retrying: Array
    retries: Array
    ending: Array
    going: Array


def _margins(
    problem: Problem, bounds: tuple[Bound, ...], params: Array
) -> tuple[Array, Array]:
    """The poles' margin, and the least that is safe from rounding."""
    if problem.counted is not None:
        return problem.counted(problem.gain(params))[1], jnp.zeros((), params.dtype)
    poles = problem.poles(params)
    safe = epsilon(params) ** 0.65 + rounding_noise(params) * jnp.max(jnp.abs(poles))
    return -jnp.max(excesses(bounds, poles)), safe


def _aside(
    problem: Problem,
    bounds: tuple[Bound, ...],
    params: Array,
    start: Start,
    stay: Array,
) -> tuple[Array, Array]:
    """Parameters around these, which keep a tenth of their margin; and that margin."""
    size = jnp.array(_DETOURS, params.dtype)[start.number % len(_DETOURS)]
    size *= (1 + jnp.linalg.norm(params)) / len(params) ** 0.5
    step = size * jax.random.normal(start.key, params.shape, params.dtype)
    step = problem.structure.detour(step, start.number).astype(params.dtype)

    def shorten(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """The first round measures the centre."""
        share, central, *_ = state
        margin, _ = _margins(problem, bounds, params + share * step)
        central = jnp.where(share == 0, margin, central)
        too_far = ~(margin > central / 10) & (jnp.abs(share) > 1e-6)
        going = ~stay & ((share == 0) | too_far)
        share = jnp.select([~going, share == 0], [share, 1], -0.6 * share)
        return share, central, margin, going

    zero = jnp.zeros((), params.dtype)
    share, _, margin, _ = jax.lax.while_loop(
        lambda state: state[3], shorten, (zero, zero, zero, jnp.array(True))
    )
    return params + share * step, margin


def _value(terms: Terms, with_cost: Array) -> Array:
    return jnp.where(with_cost, terms.cost.top, 1 + terms.overshoot.top)


def _smooth_merit(
    problem: Problem,
    bounds: tuple[Bound, ...],
    aim: Aim,
    within: Array,
    room: Array,
    params: Array,
) -> Array:
    """A stage's merit for an optax optimiser, with a barrier once `within` the limits."""
    given = problem.gain(params), problem.describe(params)
    costs, limits = joined([pieces(*given) for pieces in problem.pieces])
    over = jnp.concatenate([costs[:0], *limits]) + room
    worst = soft_max(over) if len(over) else -jnp.ones_like(aim.weight)
    value = jnp.arcsinh(soft_max(costs) / aim.floor) if len(costs) else 0
    value = jnp.where(within, value, jnp.log1p(jnp.maximum(worst, -_ROOM)))
    crowded = jnp.where(within, crowding(jnp.maximum(over, -1)[:, None]), 0)
    return value + aim.weight * (barrier(problem, params, bounds) + crowded)


def _exhausted(
    old: Terms, new: Terms, with_cost: Array, weight: Array, gained: Array
) -> tuple[Array, Array]:
    """Whether a stage paid much gain for next to nothing, and whether it got nothing."""
    paid, size = new.barrier - old.barrier, jnp.abs(_value(new, with_cost))
    # However little it is, it may be what a limit lacks.
    hopeless = ~with_cost & (new.overshoot.top > gained)
    slight = (gained < _NEGLIGIBLE * size) & (new.allowed | hopeless)
    flat = (weight < _NEGLIGIBLE / 10) & (gained < _NEGLIGIBLE / 100 * size)
    return slight & (gained > 0) & (paid > 1), slight & flat


@dataclass(frozen=True)
class Tuner(Wrapper):
    """Minimise the objective's logarithm under the limits, behind the region's barrier.

    It starts from the inner solver's gain, or from the caller's if that meets the region.
    Until the limits are met, the worst of them takes the objective's place. The barrier's
    weight falls in stages to about eps^0.42 (Fiacco and McCormick 1968), and each stage is
    one `descend_pieces`, or a descent of the `optimizer`. The barrier charges for gain, so
    an optimum at infinite gain is neared a decade at a time, and a `modest` search goes
    back from the first decade that buys next to nothing. A stage that ends outside the
    limits steps back into them, and a last one that fails `stationarity` is tried again.

    Cost: the pieces of the objective and the limits, and some tens of n x n products, for
    each plant and each of some tens of steps; hundreds for many parameters, or at a kink
    that is no tie between pieces. The minimum is local.
    """

    optimizer: Any = None
    modest: bool = False
    enough: int | None = None
    """How many starts to compare, if the plan has more in case all these fail."""
    evaluations: int = 2400
    """About the most that one start makes."""
    minimises = "objective"
    # Its steps are ten times faster in one kernel, which is worth a longer compilation.
    kernel_size = 10_000

    @property
    def compared(self) -> float:
        return self.enough or super().compared

    def solve(self, problem: Problem, region: ScaledRegion, start: Start, /) -> Attempt:
        attempt, bounds = self.inner.solve(problem, region, start), region.bounds
        central = (start.number == 0) | (not self.modest)
        kept = when(
            start.given,
            lambda _: jnp.greater(*_margins(problem, bounds, start.params)),
            jnp.array(False),
        )
        params = jnp.where(kept, start.params, attempt.params)
        params, margin = _aside(problem, bounds, params, start, central)
        manner = _Manner(central, central & ~kept, start.room)
        end = self._tune(problem, bounds, params, margin, manner)
        best = end.best
        inside = kept | (attempt.status == Status.SUCCESS)
        status = jnp.where(best.allowed, Status.SUCCESS, Status.STALLED)
        return Attempt(
            best.params,
            jnp.where(inside, status, attempt.status),
            attempt.steps + end.steps,
            attempt.t,
            attempt.active,
            value=None if problem.objective is None else best.cost,
            weight=best.weight,
            path=attempt.path,
            ending=jnp.where(best.allowed, end.ending, Ending.TIGHT),
            stationary=end.found.holds,
            binding=end.found.active,
            slack=best.slack,
        )

    def _tune(
        self,
        problem: Problem,
        bounds: tuple[Bound, ...],
        params: Array,
        first_margin: Array,
        manner: _Manner,
    ) -> _Stage:
        eps, has_cost = epsilon(params), problem.objective is not None
        # The poles end about this far inside, which rounding must not undo at a double one.
        least = eps**0.42
        # Beyond this gain the loop has lost half of its digits.
        reach = eps**-0.45 * (1 + problem.size(problem.gain(params)))

        @jax.jit
        def evaluate(params: Array) -> Terms:
            return terms_at(problem, bounds, params).tightened(manner.room)

        def descend_stage(stage: _Stage) -> tuple[Descent, Array]:
            aim, old, moving = stage.aim, stage.descent.here, stage.aim.weight > 0
            if self.optimizer is not None:
                merit = plain(
                    partial(
                        _smooth_merit, problem, bounds, aim, old.allowed, manner.room
                    )
                )
                end = descend(
                    merit, old.params, moving * _OPTAX_STEPS, 0.0, self.optimizer
                )
                return stage.descent._replace(
                    here=evaluate(end.best.x)
                ), end.evaluations

            def is_far_enough(terms: Terms) -> Array:
                return (terms.size >= reach) | (
                    has_cost & ~aim.with_cost & terms.allowed
                )

            # Half of what is left, so that the lighter weights get their turn.
            most = moving * jnp.clip((self.evaluations - stage.steps) // 2, *_A_STAGE)
            tolerance = self.modest * _TOLERANCE * aim.weight
            tolerance = jnp.where(stage.retrying, tolerance / 100, tolerance)
            return descend_pieces(
                evaluate, aim, stage.descent, most, tolerance, is_far_enough
            )

        def room_at(weight: Array | float) -> Array:
            return jnp.maximum(_ROOM_BESIDE_COST * weight, eps**0.48)

        def advance(stage: _Stage) -> _Stage:
            old, aim, best = stage.last, stage.aim, stage.best
            first, mending = aim.weight == 0, has_cost & best.allowed & ~aim.with_cost
            descent, steps = descend_stage(stage)
            new = descent.here
            # The value is another one from here on, so the stages start again.
            entered = first | (new.allowed & ~best.allowed)
            with_cost = has_cost & (new.allowed | best.allowed)
            before, value = _value(old, with_cost), _value(new, with_cost)
            gained = jnp.where(entered, 0, before - value)

            margin, safe = _margins(problem, bounds, new.params)
            sound = new.is_finite & (margin > jnp.fmin(safe, first_margin / 2))
            needless, flat = _exhausted(old, new, with_cost, stage.weight, gained)
            needless &= self.modest & ~entered
            runaway = ~sound | (new.size >= reach)
            falling = runaway & (gained > 10 * _NEGLIGIBLE * jnp.abs(before))
            grown = new.size**2 > 2 * old.size**2
            ending = jnp.select(
                [~new.is_finite, needless & grown, needless, falling],
                [Ending.UNDEFINED, Ending.MODEST, Ending.CLEAR, Ending.UNBOUNDED],
                Ending.MINIMUM,
            )
            done = ~entered & ((self.modest & flat) | (stage.weight <= least))
            if not has_cost:
                # One stage within the limits centres the gain, if that is needed.
                done |= best.allowed | (first & new.allowed & manner.central)
            # A stage that ends outside the limits is finished by a step back into them.
            strayed = aim.with_cost & ~new.allowed & ~runaway
            last = (done | needless | runaway) & ~strayed | (mending & ~new.allowed)

            size = jnp.hypot(new.cost.top, ~first * aim.floor)
            weight = size * jnp.fmax(stage.weight, least)
            result = _Result(
                new.params, new.cost.top, new.allowed, value, weight, -new.overshoot.top
            )
            lower = (value <= best.value) & (new.allowed | ~best.allowed)
            best = select(first | (sound & ~needless & (entered | lower)), result, best)
            # Should the step back fail, some trial on the way out was still inside.
            _, inside, cost = descent.seen
            trial = result._replace(
                params=inside,
                cost=cost,
                allowed=best.allowed,
                value=cost,
                slack=0 * cost,
            )
            best = select(mending & ~new.allowed & (cost < best.cost), trial, best)

            found, retrying = stage.found, jnp.array(False)
            if has_cost:
                found = when(
                    last & with_cost,
                    lambda _: stationarity(new, descent.seen.tangents, size, aim.room),
                    found,
                )
                # Steps that stall are taken up again, with no memory of the curvature.
                since = _value(stage.descent.here, with_cost) - value
                useful = (stage.retries == 0) | (since > _NEGLIGIBLE / 10 * size)
                retrying = last & new.allowed & ~(found.holds | runaway | mending)
                retrying &= (
                    useful
                    & (stage.retries < _RETRIES)
                    & (stage.steps < self.evaluations)
                    & (self.optimizer is None)
                )
                alike = jnp.abs(best.cost - new.cost.top) <= 2 * _NEGLIGIBLE * size
                found = found._replace(holds=found.holds & alike & ~falling)

            unfinished = strayed | retrying
            weight = jnp.select(
                [entered & manner.heavy, entered, unfinished],
                [_FIRST_WEIGHT, _LIGHT_WEIGHT, stage.weight],
                jnp.maximum(stage.weight / _FALL, least),
            )
            room = jnp.select(
                [strayed, ~with_cost],
                [
                    aim.room + jnp.minimum(jnp.abs(new.overshoot.top), 0.01),
                    room_at(1),
                ],
                room_at(weight),
            )
            # An objective that passes through zero keeps some of its size.
            floor = 1e-2 * or_one(jnp.maximum(jnp.abs(value), 0.1 * jnp.abs(gained)))
            afresh = entered | unfinished | mending
            return _Stage(
                descent._replace(afresh=descent.afresh | afresh),
                select(unfinished, old, new),
                best,
                found,
                Aim(
                    with_cost & ~strayed,
                    floor,
                    room if has_cost else aim.room,
                    jnp.where(strayed, least, weight),
                ),
                weight,
                stage.steps + steps,
                retrying,
                stage.retries + retrying,
                ending,
                ~last | retrying,
            )

        zero, count, no = (
            jnp.zeros((), params.dtype),
            jnp.zeros((), int),
            jnp.array(False),
        )
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, params))
        blank = blank._replace(params=params)
        seen = Seen(Tangents.none(blank), params, zero + jnp.inf)
        first = _Stage(
            Descent(blank, jnp.outer(0 * params, params), seen, no),
            blank,
            _Result(params, zero + jnp.inf, no, zero + jnp.inf, zero, zero),
            Stationarity(no, blank.owners[0]),
            Aim(no, zero + 1, zero + _ROOM, zero),
            zero,
            count,
            no,
            count,
            count,
            first_margin > 0,
        )
        return jax.lax.while_loop(lambda stage: stage.going, advance, first)
