"""Quasi-Newton descent on a function whose minimum may lie on a kink."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...linalg.basics import or_one, select
from ...linalg.tolerances import rounding_noise

# The weak Wolfe conditions: the least share of the promised fall, and the greatest
# share of the slope that may be left.
_FALL, _SLOPE = 1e-4, 0.5
_MAX_TRIALS = 20
# The most by which one step may lengthen the next.
_GROWTH = 2.0

# Gives its value, which is infinite outside its domain, and any further details.
Function = Callable[[Float[Array, " q"]], tuple[Float[Array, ""], Any]]


class Trial(NamedTuple):
    x: Float[Array, " q"]
    value: Float[Array, ""]
    gradient: Float[Array, " q"]
    details: Any

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient @ self.gradient)


def trial(function: Function, x: Float[Array, " q"]) -> Trial:
    (value, details), gradient = jax.value_and_grad(function, has_aux=True)(x)
    return Trial(x, value, gradient, details)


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


class _Search(NamedTuple):
    here: Trial
    inverse: Array
    direction: Array
    bracket: Array
    length: Array
    trials: Array
    steps: Array
    evaluations: Array
    pace: Array


def descend_kinks(
    function: Function,
    x: Float[Array, " q"],
    inverse: Float[Array, "q q"],
    steps: Any,
    tolerance: Any,
    reach: Any,
) -> tuple[Trial, Float[Array, "q q"], Int[Array, ""]]:
    """Take up to `steps`, while they gain `tolerance` and x is shorter than `reach`.

    BFGS with a weak Wolfe line search (Lewis and Overton 2013). Each step must cross
    the kink that stops it, so the matrix learns the kink as a huge curvature. The line
    search shares the main loop, so the function is compiled once. Returns the last
    point, an inverse Hessian for a similar function, and the number of evaluations.
    """
    evaluate = jax.jit(lambda x: trial(function, x))
    # Progress along a kink comes in bursts, about a step for each variable apart.
    span = 4 + len(x) / 2

    def advance(state: _Search) -> _Search:
        old, first = state.here, state.evaluations == 0
        move = state.length * state.direction
        new = evaluate(old.x + move)
        slope, rise = old.gradient @ move, new.value - old.value
        # Once the value is flat to rounding error, the slope judges the step.
        flat = jnp.abs(rise) <= rounding_noise(x)
        descended = new.gradient @ move < -_SLOPE * slope
        lower = new.is_finite & jnp.where(flat, descended, rise <= _FALL * slope)
        enough = (new.gradient @ move >= _SLOPE * slope) | (
            move @ move > 1 + old.x @ old.x
        )
        state = state._replace(evaluations=state.evaluations + 1)

        H = _updated(state.inverse, move, new.gradient - old.gradient)
        step = -H @ new.gradient
        step *= jnp.minimum(1, jnp.sqrt((1 + new.x @ new.x) / or_one(step @ step)))
        pace = state.pace + jnp.where(first, 0, jnp.abs(rise) - state.pace) / span
        advanced = start._replace(
            here=new,
            inverse=H,
            direction=step,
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
        promise = -state.length * (state.here.gradient @ state.direction)
        return ~(promise > rounding_noise(x) ** 2) | (state.trials >= _MAX_TRIALS)

    def unfinished(state: _Search) -> Array:
        going = (state.steps <= steps) & (state.pace >= tolerance) & ~is_stuck(state)
        going &= state.here.is_finite & (state.here.x @ state.here.x < reach**2)
        return going | (state.evaluations == 0)

    count, one = jnp.zeros((), int), jnp.ones((), x.dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, x))._replace(x=x)
    bracket, pace = jnp.array([0, jnp.inf], x.dtype), 8 * tolerance * one
    start = _Search(blank, inverse, 0 * x, bracket, one, count, count, count, pace)
    end = jax.lax.while_loop(unfinished, advance, start)
    inverse = jnp.where(is_stuck(end), first_inverse(end.here.x), end.inverse)
    return end.here, inverse, end.evaluations
