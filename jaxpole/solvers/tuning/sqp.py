"""Quasi-Newton steps on a cost and limits that are each the greatest of some pieces."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...linalg.basics import or_one, select, when
from ...linalg.tolerances import rounding_noise
from .multipliers import multipliers
from .stationarity import Tangents
from .terms import Terms

# The weak Wolfe conditions: the least share of the promised fall, and the greatest
# share of the slope that may be left.
_FALL, _SLOPE = 1e-4, 0.5
_MAX_TRIALS = 20
# After so many, any fall will do: a peak that the scan only just sees makes a small jump.
_PATIENT_TRIALS, _MOST_JUMPS = 6, 3
# The most by which one step may lengthen the next.
_GROWTH = 2.0
# The most of the cost, in e-folds, that one e-fold of a limit may be worth.
_MOST_PRICE = 1e4
# Limits that are far off have no multiplier yet. Were they free of charge, the first steps
# would land far outside them, and come back to any minimum.
_FIRST_PRICE = 100.0
# A step that promises less than this share of the tolerance ends the descent at once.
_SETTLED = 1e-2
# At this share a step, hundreds of them gain under 0.1%.
_CREEP = 1e-6


class Aim(NamedTuple):
    """One stage's merit: the cost, a price on missing the limits, and the barrier."""

    with_cost: Array
    """Without it, only the worst limit is lowered."""
    floor: Array
    """Below this size the cost counts as it is, and above it by its logarithm."""
    room: Array
    """The share by which to be inside the limits."""
    weight: Array

    def rows(self, terms: Terms) -> tuple[Float[Array, " k"], Float[Array, "k q"]]:
        """The cost's pieces, the limits', and a zero, below which a limit is free."""
        cost, over = terms.cost, terms.overshoot
        size = jnp.hypot(cost.top, self.floor)
        costs = jnp.arcsinh(cost.top / self.floor) + (cost.values - cost.top) / size
        # A limit that is far exceeded counts by its logarithm too.
        beyond = jnp.maximum(over.values, 0)
        limits = jnp.minimum(over.values, 0) + jnp.log1p(beyond) + self.room
        zero = jnp.zeros(1, size.dtype)
        slopes = (
            self.with_cost * cost.slopes / size,
            over.slopes / (1 + beyond[:, None]),
        )
        return (
            jnp.concatenate([jnp.where(self.with_cost, costs, 0), limits, zero]),
            jnp.vstack([*slopes, 0 * terms.barrier_slope]),
        )


class _Step(NamedTuple):
    direction: Array
    """In the coordinates of the root."""
    weights: Array
    """The multipliers of the rows."""
    price: Array
    slope: Array
    """Of the merit along the direction, by the linear model."""


class Seen(NamedTuple):
    """What is kept of the points that were measured."""

    tangents: Tangents
    params: Array
    cost: Array
    """The lowest within the limits, which those parameters have."""

    def with_point(self, new: Terms) -> "Seen":
        lower = new.is_finite & new.allowed & (new.cost.top < self.cost)
        kept = select(lower, (new.params, new.cost.top), (self.params, self.cost))
        return Seen(self.tangents.with_point(new), *kept)


class Descent(NamedTuple):
    """Where a descent is, and what it has learnt on the way."""

    here: Terms
    root: Float[Array, "q q"]
    """Of the inverse Hessian."""
    seen: Seen
    afresh: Array
    """Whether the root is of no more use."""


class _Search(NamedTuple):
    here: Terms
    root: Array
    seen: Seen
    step: _Step
    bracket: Array
    length: Array
    trials: Array
    steps: Array
    evaluations: Array
    pace: Array
    rise: Array
    """Of the merit, at the last trial that was refused."""
    jumps: Array


def first_root(aim: Aim, terms: Terms) -> Float[Array, "q q"]:
    """A root of an inverse Hessian that is too large, for a function of about unit size.

    BFGS soon shrinks one. The usual scaling by the first step's curvature would, at a
    kink, leave every direction far too short. Only along each row's own slope is it
    shortened, to the step that changes that row by 1.
    """

    def shortened(L: Array, slope: Array) -> tuple[Array, None]:
        a = slope @ L
        length = jnp.sqrt(1 + a @ a)
        return L - jnp.outer(L @ a, a) / (length * (1 + length)), None

    x, barrier = terms.params, jnp.sqrt(aim.weight) * terms.barrier_slope
    L = jnp.sqrt(1 + x @ x) * jnp.eye(len(x), dtype=x.dtype)
    return jax.lax.scan(shortened, L, aim.rows(terms)[1].at[-1].set(barrier))[0]


def _updated(L: Array, z: Array, y: Array) -> Array:
    """The BFGS update after the step L z, with the self-scaling of Al-Baali (1998).

    The inverse Hessian L L' is kept as its root (Brodlie, Gourlay and Greenstadt 1973). A
    slow mode makes some directions 1e8 times stiffer than others, and their squares
    would leave no digit.
    """
    s, seen = L @ z, y @ L
    curvature = z @ seen
    growth = jnp.sqrt(jnp.clip(curvature / or_one(seen @ seen), 1, _GROWTH))
    assumed = z * jnp.sqrt(jnp.abs(curvature) / or_one(z @ z))
    change = jnp.outer(s, assumed - growth * seen) / or_one(curvature)
    return jnp.where(curvature > 0, growth * L + change, L)


def _groups(terms: Terms) -> np.ndarray:
    """Which rows are the cost's, and which the limits'."""
    counts = len(terms.cost.values), len(terms.overshoot.values) + 1
    return np.repeat(np.eye(2, dtype=bool), counts, axis=1)


def _tops(groups: np.ndarray, values: Array) -> Array:
    return jnp.max(jnp.where(groups, values, -jnp.inf), axis=1)


def _highest_rows(groups: np.ndarray, values: Array) -> Array:
    index = jnp.argmax(jnp.where(groups, values, -jnp.inf), axis=1)
    return (jnp.arange(len(values)) == index[:, None]).astype(values.dtype)


def _step(aim: Aim, terms: Terms, L: Array, price: Array) -> _Step:
    """The least of the merit's model: its rows made linear, plus z'z / 2 for a step L z."""
    (values, J), groups = aim.rows(terms), _groups(terms)
    smooth, J = aim.weight * terms.barrier_slope @ L, J @ L
    most = jnp.where(aim.with_cost, _MOST_PRICE, 1).astype(values.dtype)
    first = _highest_rows(groups, values)[0].at[-1].set(most)
    tops = _tops(groups, values)
    below = values - jnp.where(groups[0], tops[0], 0)
    weights = multipliers(J @ J.T, below - J @ smooth, groups, first)
    z = -(smooth + weights @ J)
    d = L @ z
    z *= jnp.minimum(1, jnp.sqrt((1 + terms.params @ terms.params) / or_one(d @ d)))
    # Powell's rule: above the multipliers, so that the step lowers the merit.
    needed = 1.5 * jnp.sum(weights[:-1] * groups[1, :-1])
    price = jnp.minimum(jnp.maximum(needed, (price + needed) / 2), most)
    price = jnp.where(aim.with_cost, price, most)
    change = _tops(groups, values + J @ z) - tops
    return _Step(z, weights, price, change[0] + price * change[1] + smooth @ z)


def _followed(aim: Aim, old: Terms, new: Terms) -> Float[Array, "k q"]:
    """The new slope of each old row: that of the new row which continues it best."""
    (values, J), (later, K), groups = aim.rows(old), aim.rows(new), _groups(old)
    move = new.params - old.params
    missed = later - values[:, None] - (J @ move)[:, None]
    gaps = missed**2 + (move @ move) * jnp.sum((K - J[:, None]) ** 2, axis=2)
    alike = (groups.T @ groups) & (np.arange(len(J)) < len(J) - 1)
    nearest = jnp.argmin(jnp.where(alike & jnp.isfinite(gaps), gaps, jnp.inf), axis=1)
    return K[nearest].at[-1].set(0)


def descend_pieces(
    evaluate: Callable[[Array], Terms],
    aim: Aim,
    given: Descent,
    most: Any,
    tolerance: Any,
    is_far_enough: Callable[[Terms], Array],
) -> tuple[Descent, Int[Array, ""]]:
    """Step while that gains `tolerance`, for `most` evaluations. With 0, only measure.

    Sequential quadratic programming (Han 1977, Powell 1978), with BFGS on the Lagrangian.
    Ties between pieces are met exactly. A kink inside one piece is learnt as a huge
    curvature, since the weak Wolfe line search must cross it (Lewis and Overton 2013).
    That search shares the main loop, so `evaluate` is compiled once. Returns where it
    ended, ready for a similar merit, and the number of evaluations.
    """
    x, groups = given.here.params, _groups(given.here)
    noise = rounding_noise(x)
    # Progress along a kink comes in bursts, about a step for each variable apart.
    span = 4 + len(x) / 2
    least_pace = jnp.where(tolerance > 0, jnp.maximum(tolerance, _CREEP), 0)

    def merit(terms: Terms, price: Array) -> tuple[Array, Array]:
        values, J = aim.rows(terms)
        shares, rows = jnp.stack([1, price]), _highest_rows(groups, values)
        value = shares @ _tops(groups, values) + aim.weight * terms.barrier
        return value, shares @ rows @ J + aim.weight * terms.barrier_slope

    def advance(state: _Search) -> _Search:
        old, (direction, weights, price, slope) = state.here, state.step
        # The first round plans a step from `here`, which only the first stage must measure.
        first = state.steps == 0
        z, slope = state.length * direction, state.length * slope
        move = state.root @ z
        wanted = ~first | (most == 0)
        new = when(wanted, lambda terms: evaluate(terms.params + move), old)
        (before, _), (after, gradient) = merit(old, price), merit(new, price)
        rise, left = after - before, gradient @ move
        # Once the value is flat to rounding error, the slope judges the step.
        flat = jnp.abs(rise) <= noise
        lower = new.is_finite & jnp.where(
            flat, left < -_SLOPE * slope, rise <= _FALL * slope
        )
        # A step that ends on a tie needs no longer one.
        tied = (jnp.sum(weights > 0) > 2) & (state.trials == 0)
        enough = (
            (left >= _SLOPE * slope)
            | tied
            | (state.trials >= _PATIENT_TRIALS)
            & jnp.isfinite(state.bracket[1])
            & (state.bracket[0] > 0)
            | (move @ move > 1 + old.params @ old.params)
        )
        state = state._replace(
            seen=select(wanted, state.seen.with_point(new), state.seen),
            evaluations=state.evaluations + wanted,
        )

        pull = weights @ aim.rows(old)[1] + aim.weight * old.barrier_slope
        y = weights @ _followed(aim, old, new) + aim.weight * new.barrier_slope - pull
        # Powell's damping keeps a fifth of the curvature that the step assumed.
        assumed, found = -pull @ move, y @ move
        share = jnp.where(
            found < 0.2 * assumed, 0.8 * assumed / or_one(assumed - found), 1
        )
        L = _updated(state.root, z, share * y - (1 - share) * pull)
        pace = state.pace + jnp.where(first, 0, jnp.abs(rise) - state.pace) / span
        # A rise that stays as the step shrinks is a peak that the scan had missed. The
        # search steps onto it, so that the next step's model knows of it.
        jump = (jnp.abs(rise - state.rise) < 0.1 * rise) & (rise > -10 * slope) & ~flat
        jump &= new.is_finite & (state.bracket[0] == 0) & (state.jumps < _MOST_JUMPS)
        L = jnp.where(jump, state.root, L)
        advanced = start._replace(
            here=new,
            root=L,
            seen=state.seen,
            step=_step(aim, new, L, price),
            steps=state.steps + 1,
            evaluations=state.evaluations,
            pace=pace,
            jumps=state.jumps + jump,
        )

        bracket = jnp.where(jnp.stack([lower, ~lower]), state.length, state.bracket)
        short, long = bracket
        parabola = jnp.clip(-slope / or_one(2 * (rise - slope)), 0.1, 0.5)
        length = jnp.select(
            [jnp.isinf(long), short > 0, new.is_finite],
            [3 * short, (short + long) / 2, parabola * long],
            long / 4,
        )
        refused = state._replace(
            bracket=bracket,
            length=length,
            rise=rise,
            trials=state.trials + 1 + 4 * flat,
        )
        return select(first | jump | (lower & enough), advanced, refused)

    def is_stuck(state: _Search) -> Array:
        promise = -state.length * state.step.slope
        return ~(promise > noise**2) | (state.trials >= _MAX_TRIALS)

    def unfinished(state: _Search) -> Array:
        gaining = (state.pace >= least_pace) & (
            -state.step.slope >= _SETTLED * tolerance
        )
        gaining |= aim.with_cost & ~state.here.allowed
        going = (state.evaluations < most) & gaining & ~is_stuck(state)
        going &= state.here.is_finite & ~is_far_enough(state.here)
        return going | (state.steps == 0)

    count, one = jnp.zeros((), int), jnp.ones((), x.dtype)
    bracket, pace = jnp.array([0, jnp.inf], x.dtype), 8 * least_pace * one
    none = _Step(
        0 * x,
        jnp.zeros(groups.shape[1], x.dtype),
        _FIRST_PRICE * one * given.afresh,
        0 * one,
    )
    root = when(given.afresh, lambda _: first_root(aim, given.here), given.root)
    start = _Search(
        given.here,
        root,
        given.seen,
        none,
        bracket,
        one,
        count,
        count,
        count,
        pace,
        0 * one,
        count,
    )
    end = jax.lax.while_loop(unfinished, advance, start)
    return Descent(end.here, end.root, end.seen, is_stuck(end)), end.evaluations
