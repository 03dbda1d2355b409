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
from .terms import Terms

# The weak Wolfe conditions: the least share of the promised fall, and the greatest
# share of the slope that may be left.
_FALL, _SLOPE = 1e-4, 0.5
_MAX_TRIALS = 20
# The most by which one step may lengthen the next.
_GROWTH = 2.0
# The most of the cost, in e-folds, that one e-fold of a limit may be worth.
_MOST_PRICE = 1e4
# A step that promises less than this share of the tolerance ends the descent at once.
_SETTLED = 1e-2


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
    weights: Array
    """The multipliers of the rows."""
    price: Array
    slope: Array
    """Of the merit along the direction, by the linear model."""


class _Search(NamedTuple):
    here: Terms
    inverse: Array
    step: _Step
    bracket: Array
    length: Array
    trials: Array
    steps: Array
    evaluations: Array
    pace: Array


def first_inverse(x: Float[Array, " q"]) -> Float[Array, "q q"]:
    """An inverse Hessian that is too large, for a function of about unit size.

    BFGS soon shrinks one. The usual scaling by the first step's curvature would, at a
    kink, leave every direction far too short.
    """
    return (1 + x @ x) * jnp.eye(len(x), dtype=x.dtype)


def _updated(H: Array, s: Array, y: Array) -> Array:
    """The BFGS update, after the self-scaling of Al-Baali (1998), which only enlarges."""
    curvature = s @ y
    rho = jnp.where(curvature > 0, 1 / or_one(curvature), 0)
    H = H * jnp.clip(curvature / or_one(y @ H @ y), 1, _GROWTH)
    v = rho * (H @ y) - (rho + rho**2 * (y @ H @ y)) / 2 * s
    return H - jnp.outer(v, s) - jnp.outer(s, v)


def _groups(terms: Terms) -> np.ndarray:
    """Which rows are the cost's, and which the limits'."""
    counts = len(terms.cost.values), len(terms.overshoot.values) + 1
    return np.repeat(np.eye(2, dtype=bool), counts, axis=1)


def _tops(groups: np.ndarray, values: Array) -> Array:
    return jnp.max(jnp.where(groups, values, -jnp.inf), axis=1)


def _highest_rows(groups: np.ndarray, values: Array) -> Array:
    index = jnp.argmax(jnp.where(groups, values, -jnp.inf), axis=1)
    return (jnp.arange(len(values)) == index[:, None]).astype(values.dtype)


def _step(aim: Aim, terms: Terms, H: Array, price: Array) -> _Step:
    """The least of the merit's model: its rows made linear, plus d' H^-1 d / 2."""
    (values, J), groups = aim.rows(terms), _groups(terms)
    smooth, bent = aim.weight * terms.barrier_slope, J @ H
    most = jnp.where(aim.with_cost, _MOST_PRICE, 1).astype(values.dtype)
    first = _highest_rows(groups, values)[0].at[-1].set(most)
    tops = _tops(groups, values)
    below = values - jnp.where(groups[0], tops[0], 0)
    weights = multipliers(bent @ J.T, below - bent @ smooth, groups, first)
    d = -(H @ smooth + weights @ bent)
    d *= jnp.minimum(1, jnp.sqrt((1 + terms.params @ terms.params) / or_one(d @ d)))
    # Powell's rule: above the multipliers, so that the step lowers the merit.
    needed = 1.5 * jnp.sum(weights[:-1] * groups[1, :-1])
    price = jnp.minimum(jnp.maximum(needed, (price + needed) / 2), most)
    price = jnp.where(aim.with_cost, price, most)
    change = _tops(groups, values + J @ d) - tops
    return _Step(d, weights, price, change[0] + price * change[1] + smooth @ d)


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
    here: Terms,
    inverse: Float[Array, "q q"],
    steps: Any,
    tolerance: Any,
    is_far_enough: Callable[[Terms], Array],
) -> tuple[Terms, Float[Array, "q q"], Int[Array, ""]]:
    """Take up to `steps`, while they gain `tolerance`. With no step, measure `here`.

    Sequential quadratic programming (Han 1977, Powell 1978), with BFGS on the Lagrangian.
    Ties between pieces are met exactly. A kink inside one piece is learnt as a huge
    curvature, since the weak Wolfe line search must cross it (Lewis and Overton 2013).
    That search shares the main loop, so `evaluate` is compiled once. Returns the last
    point, an inverse Hessian for a similar merit, and the number of evaluations.
    """
    x, groups = here.params, _groups(here)
    noise = rounding_noise(x)
    # Progress along a kink comes in bursts, about a step for each variable apart.
    span = 4 + len(x) / 2

    def merit(terms: Terms, price: Array) -> tuple[Array, Array]:
        values, J = aim.rows(terms)
        shares, rows = jnp.stack([1, price]), _highest_rows(groups, values)
        value = shares @ _tops(groups, values) + aim.weight * terms.barrier
        return value, shares @ rows @ J + aim.weight * terms.barrier_slope

    def advance(state: _Search) -> _Search:
        old, (direction, weights, price, slope) = state.here, state.step
        # The first round plans a step from `here`, which only the first stage must measure.
        first = state.steps == 0
        move, slope = state.length * direction, state.length * slope
        wanted = ~first | (steps == 0)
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
            | (move @ move > 1 + old.params @ old.params)
        )
        state = state._replace(evaluations=state.evaluations + wanted)

        pull = weights @ aim.rows(old)[1] + aim.weight * old.barrier_slope
        y = weights @ _followed(aim, old, new) + aim.weight * new.barrier_slope - pull
        # Powell's damping keeps a fifth of the curvature that the step assumed.
        assumed, seen = -pull @ move, y @ move
        share = jnp.where(
            seen < 0.2 * assumed, 0.8 * assumed / or_one(assumed - seen), 1
        )
        H = _updated(state.inverse, move, share * y - (1 - share) * pull)
        pace = state.pace + jnp.where(first, 0, jnp.abs(rise) - state.pace) / span
        advanced = start._replace(
            here=new,
            inverse=H,
            step=_step(aim, new, H, price),
            steps=state.steps + 1,
            evaluations=state.evaluations,
            pace=pace,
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
            bracket=bracket, length=length, trials=state.trials + 1 + 4 * flat
        )
        return select(first | (lower & enough), advanced, refused)

    def is_stuck(state: _Search) -> Array:
        promise = -state.length * state.step.slope
        return ~(promise > noise**2) | (state.trials >= _MAX_TRIALS)

    def unfinished(state: _Search) -> Array:
        gaining = (state.pace >= tolerance) & (
            -state.step.slope >= _SETTLED * tolerance
        )
        gaining |= aim.with_cost & ~state.here.allowed
        going = (state.steps <= steps) & gaining & ~is_stuck(state)
        going &= state.here.is_finite & ~is_far_enough(state.here)
        return going | (state.steps == 0)

    count, one = jnp.zeros((), int), jnp.ones((), x.dtype)
    bracket, pace = jnp.array([0, jnp.inf], x.dtype), 8 * tolerance * one
    none = _Step(0 * x, jnp.zeros(groups.shape[1], x.dtype), 0 * one, 0 * one)
    start = _Search(here, inverse, none, bracket, one, count, count, count, pace)
    end = jax.lax.while_loop(unfinished, advance, start)
    inverse = jnp.where(is_stuck(end), first_inverse(end.here.params), end.inverse)
    return end.here, inverse, end.evaluations
