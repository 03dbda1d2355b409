"""A loop in which the members of a batch do not wait for one another."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .basics import full_precision, places_of

State = TypeVar("State")

# The members that take a step together, on a CPU and elsewhere.
_CPU_LANES, _LANES = 16, 1024


def while_each(
    unfinished: Callable[[State, Any], Array],
    step: Callable[[State, Any, Array], State],
    state: State,
    context: Any,
) -> State:
    """`lax.while_loop`, which under `vmap` steps the unfinished members only.

    A plain batched loop runs every member until the last is done. This one gathers
    the unfinished ones before each round, and steps them some at a time. The last
    argument of `step` is false in a spare lane, whose result is dropped. Traced values
    must come through `context`.
    """

    @custom_vmap
    def loop(state: State, context: Any) -> State:
        return jax.lax.while_loop(
            lambda x: unfinished(x, context),
            lambda x: step(x, context, jnp.array(True)),
            state,
        )

    @loop.def_vmap
    @full_precision
    def batched(
        size: int, mapped: Any, state: State, context: Any
    ) -> tuple[State, Any]:
        def spread(x: Array, is_mapped: bool) -> Array:
            return x if is_mapped else jnp.broadcast_to(x, (size, *jnp.shape(x)))

        state = jax.tree.map(spread, state, mapped[0])
        axes = (0, jax.tree.map(lambda is_mapped: 0 if is_mapped else None, mapped[1]))
        width = min(size, _CPU_LANES if jax.default_backend() == "cpu" else _LANES)

        def pending(state: State) -> Array:
            return jax.vmap(unfinished, axes)(state, context)

        def one_round(before: State) -> State:
            waiting = pending(before)
            queue, count = places_of(waiting, size), jnp.sum(waiting)

            def one_chunk(k: Array, state: State) -> State:
                places = k * width + jnp.arange(width)
                # Spare lanes repeat the last member, and so add no waiting.
                rows, wanted = queue[jnp.minimum(places, count - 1)], places < count
                own = jax.tree.map(
                    lambda x, on: x[rows] if on else x, context, mapped[1]
                )
                old = jax.tree.map(lambda x: x[rows], state)
                new = jax.vmap(step, (*axes, 0))(old, own, wanted)
                rows = jnp.where(wanted, rows, size)
                return jax.tree.map(
                    lambda x, y: x.at[rows].set(y, mode="drop"), state, new
                )

            return jax.lax.fori_loop(0, -(-count // width), one_chunk, before)

        if size:
            state = jax.lax.while_loop(lambda x: jnp.any(pending(x)), one_round, state)
        return state, jax.tree.map(lambda _: True, state)

    return loop(state, context)


def if_needed(
    needed: Any, update: Callable[[State, Any], State], value: State, context: Any
) -> State:
    """`update(value, context)`, run for the members that need it and for no others."""
    if not isinstance(needed, jax.core.Tracer):
        return update(value, context) if needed else value
    return while_each(
        lambda state, _: state[0],
        lambda state, context, _: (jnp.array(False), update(state[1], context)),
        (needed, value),
        context,
    )[1]
