"""The one descent, on a function that is infinite outside its domain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..linalg.basics import or_one, select
from ..linalg.tolerances import rounding_noise
from .bfgs import BFGS, Optimizer

_ARMIJO = 1e-4
_MAX_REFUSALS = 12


class Point(NamedTuple):
    """A function's value and gradient. On a manifold, x is the nearest point on it."""

    x: Float[Array, " q"]
    value: Float[Array, ""]
    gradient: Float[Array, " q"]
    normals: Float[Array, "q k"] | None = None
    """Orthonormal directions that leave the manifold."""


def plain(function: Callable[[Array], Array]) -> Callable[[Array], Point]:
    return lambda x: Point(x, *jax.value_and_grad(function)(x))


def _length(x: Array) -> Array:
    """One kernel, where `jnp.linalg.norm` makes three."""
    return jnp.sqrt(x @ x)


class Descent(NamedTuple):
    best: Point
    evaluations: Int[Array, ""]
    memory: Any
    """The optimiser's state."""


class _State(NamedTuple):
    here: Point
    best: Point | None
    move: Array
    memory: Any
    steps: Array
    evaluations: Array
    refusals: Array
    gain: Array


def descend(
    evaluate: Callable[[Array], Point],
    x: Float[Array, " q"],
    steps: Array | int,
    tolerance: Array | float = 0.0,
    optimizer: Optimizer = BFGS,
    memory: Any = None,
) -> Descent:
    """Take up to `steps` of an optax optimiser, until they gain less than `tolerance`.

    A step that leaves the domain, or gains too little of what its slope promises, is
    shortened. That shares the main loop, so the function is compiled once and no member
    of a batch waits inside another's line search. Once the value is flat to rounding
    error the gradient judges the steps, so x converges to full accuracy.
    """
    noise, evaluate = rounding_noise(x), jax.jit(evaluate)

    def advance(state: _State) -> _State:
        old, first = state.here, state.steps == 0
        new = evaluate(old.x + state.move)
        slope, rise = old.gradient @ state.move, new.value - old.value
        finite = jnp.isfinite(new.value) & jnp.isfinite(new.gradient @ new.gradient)
        flat = finite & (jnp.abs(rise) <= noise * jnp.abs(new.value))
        nearer = jnp.abs(new.gradient @ state.move) < 0.9 * jnp.abs(slope)
        lower = jnp.where(flat, nearer, rise <= _ARMIJO * slope)
        best = None
        if state.best is not None:
            # Momentum may carry an optimiser uphill, and it is meant to.
            lower |= slope >= 0
            best = select(new.value < state.best.value, new, state.best)

        extras = {
            "value": new.value,
            "grad": new.gradient,
            "value_fn": lambda x: evaluate(x).value,
        }
        step, memory = optimizer.update(new.gradient, state.memory, new.x, **extras)
        if new.normals is not None:
            step = step - new.normals @ (new.normals.T @ step)
        step = step * jnp.minimum(1, (1 + _length(new.x)) / or_one(_length(step)))
        # A running mean, so that one short step does not end the descent.
        gain = jnp.where(first, 16 * tolerance, (state.gain + jnp.abs(rise)) / 2)
        count = state.evaluations + 1
        advanced = _State(
            new, best, step, memory, state.steps + 1, count, 0 * count, gain
        )

        parabola = jnp.clip(-slope / (2 * (rise - slope)), 0.1, 0.5)
        refusals = jnp.select([first, flat], [_MAX_REFUSALS, _MAX_REFUSALS // 2], 1)
        refused = state._replace(
            move=state.move * jnp.where(finite, parabola, 0.2),
            evaluations=count,
            refusals=state.refusals + refusals,
        )
        return jax.tree.map(
            lambda a, b: a.astype(b.dtype),
            select(finite & lower, advanced, refused),
            state,
        )

    def unfinished(state: _State) -> Array:
        moving = _length(state.move) > noise * _length(state.here.x)
        moving |= (state.steps == 0) | (state.best is not None)
        gaining = (state.refusals < _MAX_REFUSALS) & (state.gain >= tolerance)
        return moving & gaining & (state.steps <= steps)

    count, inf = jnp.zeros((), int), jnp.array(jnp.inf, x.dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, x))
    blank = blank._replace(x=x, value=inf)
    memory = optimizer.init(x) if memory is None else memory
    memory = jax.tree.map(jnp.asarray, memory)
    # BFGS never climbs, so its last point is its best.
    best = None if optimizer is BFGS else blank
    start = _State(blank, best, 0 * x, memory, count, count, count, inf)
    end = jax.lax.while_loop(unfinished, advance, start)
    return Descent(end.best or end.here, end.evaluations, end.memory)
