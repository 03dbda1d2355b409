"""Several plants under one gain, as stacks that map without unrolling."""

from collections.abc import Callable
from itertools import groupby
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import namespace
from .foreign import is_foreign
from .sampling import UNSPECIFIED, common_dt
from .system import System, as_plant, at_dt, unchecked_system

# Each system has a leading axis over plants of one size, and all share one scalar dt.
Stacks = tuple[System, ...]
Plants = TypeVar("Plants", bound=System | tuple[System, ...])


def as_plants(value: Any) -> System | tuple[System, ...]:
    """One plant, a system that holds a batch, or the tuple of a list of plants."""
    if isinstance(value, System) and value.A.ndim == 3:
        return value
    systems = isinstance(value, tuple) and all(map(is_foreign, value))
    if not (isinstance(value, list) or systems):
        return as_plant(value)
    if not value:
        raise ValueError("plant is an empty list")
    listed = enumerate(cast(list[Any], value))
    plants = tuple(as_plant(plant, name=f"plant[{k}]") for k, plant in listed)
    first, timed = plants[0], 0
    for k, plant in enumerate(plants):
        if plant.D.shape != first.D.shape:
            raise ValueError(
                f"plant[{k}] has {plant.n_inputs} inputs and {plant.n_outputs} outputs, "
                f"but plant[0] has {first.n_inputs} and {first.n_outputs}"
            )
        common_dt(plant.dt, plants[timed].dt, f"plant[{k}] and plant[{timed}]")
        timed = k if plants[timed].dt is UNSPECIFIED else timed
    return with_dt(plants, plants[timed].dt)


def with_dt(plants: Plants, dt: Any) -> Plants:
    """The plants, with this sampling time where theirs is unspecified."""
    if isinstance(plants, System):
        return cast(Plants, at_dt(plants, dt) if plants.dt is UNSPECIFIED else plants)
    return cast(Plants, tuple(with_dt(plant, dt) for plant in plants))


def is_single(plants: System | tuple[System, ...]) -> bool:
    return isinstance(plants, System) and plants.A.ndim == 2


def stacks_of(plants: System | tuple[System, ...]) -> Stacks:
    if isinstance(plants, tuple):
        runs = [list(run) for _, run in groupby(plants, lambda plant: plant.n_states)]
        stack = namespace(plants).stack
        return tuple(
            unchecked_system(
                *(stack([getattr(plant, name) for plant in run]) for name in "ABCD"),
                plants[0].dt,
            )
            for run in runs
        )
    matrices, dt = plants.matrices, plants.dt
    if is_single(plants):
        return (unchecked_system(*(matrix[None] for matrix in matrices), dt),)
    if dt is not None and np.ndim(dt):
        common_dt(dt, dt[0], "the plants of the batch")
        dt = dt[0]
    return (unchecked_system(*matrices, dt),)


def unstack(plants: System | tuple[System, ...]) -> list[System]:
    return [
        unchecked_system(*matrices, stack.dt)
        for stack in stacks_of(plants)
        for matrices in zip(stack.A, stack.B, stack.C, stack.D, strict=True)
    ]


def each(function: Callable[..., Any], *stacks: Any) -> Any:
    """`jax.vmap`, which for a stack of one would only make the loops heavier."""
    if len(jax.tree.leaves(stacks)[0]) > 1:
        return jax.vmap(function)(*stacks)
    result = function(*jax.tree.map(lambda x: x[0], stacks))
    return jax.tree.map(lambda x: jnp.asarray(x)[None], result)


def each_plant(function: Callable[..., Any], stack: System, *others: Any) -> Any:
    """Map a function of one plant, and of its rows of `others`, over a stack."""
    return each(
        lambda matrices, *rest: function(unchecked_system(*matrices, stack.dt), *rest),
        stack.matrices,
        *others,
    )


def own_gains(K: Any, *others: Any) -> tuple[Any, ...]:
    """What `each` must map beside a stack: a schedule has a gain for each plant."""
    return (K, *others) if K.ndim == 3 else ()


def joined(parts: Any) -> Any:
    """Concatenate what was computed for each stack along the axis of the plants."""
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)
