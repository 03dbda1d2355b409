"""Several plants under one gain, as stacks that map without unrolling."""

from collections.abc import Callable
from itertools import groupby
from operator import itemgetter
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import namespace
from .delays import DelaySystem
from .foreign import is_foreign
from .kinds import as_any_plant, holds_batch, is_nonrational
from .measured import Measured
from .nonrational import AnySystem, NonRational, exact_of, modelled
from .sampling import UNSPECIFIED, common_dt
from .system import System, at_dt, unchecked_system, unless_apart

# Each system has a leading axis over plants of one size, and all share one scalar dt.
Stacks = tuple[System, ...]
Plants = TypeVar("Plants")


def as_plants(value: Any) -> Any:
    """One plant, a system that holds a batch, or the tuple of a list of plants."""
    if holds_batch(value):
        if isinstance(value, System):
            return value if value.A.ndim == 3 else as_any_plant(value)
        value = _members(value)
    systems = isinstance(value, tuple) and all(
        is_foreign(x) or is_nonrational(x) for x in value
    )
    if not (isinstance(value, list) or systems):
        return as_any_plant(value)
    if not value:
        raise ValueError("plant is an empty list")
    listed = enumerate(cast(list[Any], value))
    plants = tuple(as_any_plant(plant, name=f"plant[{k}]") for k, plant in listed)
    first, timed = plants[0], 0
    for k, plant in enumerate(plants):
        if plant.matrices.shape != first.matrices.shape:
            raise ValueError(
                f"plant[{k}] has {plant.n_inputs} inputs and {plant.n_outputs} outputs, "
                f"but plant[0] has {first.n_inputs} and {first.n_outputs}"
            )
        if isinstance(plant, Measured) != isinstance(first, Measured):
            raise ValueError(
                f"of plant[0] and plant[{k}], only one is measured: give a model as "
                "Measured(omega, frequency_response(model, omega))"
            )
        common_dt(plant.dt, plants[timed].dt, f"plant[{k}] and plant[{timed}]")
        timed = k if plants[timed].dt is UNSPECIFIED else timed
    dt = plants[timed].dt
    return with_dt(tuple(unless_apart(x, dt) for x in plants), dt)


def _members(batch: Any) -> list[Any]:
    count = len(jax.tree.leaves(batch)[0])
    return [jax.tree.map(itemgetter(k), batch) for k in range(count)]


def with_dt(plants: Plants, dt: Any) -> Plants:
    """The plants, with this sampling time where theirs is unspecified."""
    if isinstance(plants, tuple):
        return cast(Plants, tuple(with_dt(plant, dt) for plant in plants))
    unspecified = isinstance(plants, System) and plants.dt is UNSPECIFIED
    return cast(Plants, at_dt(plants, dt) if unspecified else plants)


def is_single(plants: Any) -> bool:
    return isinstance(plants, AnySystem) and not holds_batch(plants)


def stacks_of(plants: Any) -> Stacks:
    """A plant that is not rational is there as its model, with itself as `exact`."""
    if isinstance(plants, NonRational):
        plants = (plants,)
    if isinstance(plants, tuple):
        parts = [
            (x.model(), x.completed())
            if isinstance(x, NonRational)
            else (x.matrices, None)
            for x in plants
        ]
        runs = groupby(parts, lambda x: list(map(np.shape, jax.tree.leaves(x))))
        stack = namespace(plants).stack
        return tuple(
            modelled(jax.tree.map(lambda *x: stack(x), *run), plants[0].dt)
            for _, run in runs
        )
    matrices, dt = plants.matrices, plants.dt
    if is_single(plants):
        return (unchecked_system(*(matrix[None] for matrix in matrices), dt),)
    if dt is not None and np.ndim(dt):
        common_dt(dt, dt[0], "the plants of the batch")
        matrices, dt = unless_apart(plants, dt[0]).matrices, dt[0]
    return (modelled((matrices, exact_of(plants)), dt),)


def unstack(plants: Any) -> list[Any]:
    """The caller's own plants, one by one."""
    if isinstance(plants, NonRational):
        return [plants]
    if isinstance(plants, tuple):
        return [x for part in plants for x in unstack(part)]
    if (exact := exact_of(plants)) is not None:
        return _members(exact)
    (stack,) = stacks_of(plants)
    rows = zip(stack.A, stack.B, stack.C, stack.D, strict=True)
    return [unchecked_system(*matrices, stack.dt) for matrices in rows]


def has_kind(stacks: Stacks, kind: type = NonRational) -> bool:
    return any(isinstance(exact_of(stack), kind) for stack in stacks)


def with_models(stacks: Stacks, order: int) -> Stacks:
    """With Pade models of this order for the plants that have dead time."""

    def remodelled(stack: System) -> System:
        if not isinstance(exact := exact_of(stack), DelaySystem):
            return stack
        return modelled((each(lambda x: x.model(order), exact), exact), None)

    return tuple(map(remodelled, stacks))


def each(function: Callable[..., Any], *stacks: Any) -> Any:
    """`jax.vmap`, which for a stack of one would only make the loops heavier."""
    if len(jax.tree.leaves(stacks)[0]) > 1:
        return jax.vmap(function)(*stacks)
    result = function(*jax.tree.map(lambda x: x[0], stacks))
    return jax.tree.map(lambda x: jnp.asarray(x)[None], result)


def each_plant(function: Callable[..., Any], stack: System, *others: Any) -> Any:
    """Map a function of one plant, and of its rows of `others`, over a stack."""
    return each(
        lambda parts, *rest: function(modelled(parts, stack.dt), *rest),
        (stack.matrices, exact_of(stack)),
        *others,
    )


def own_gains(K: Any, *others: Any) -> tuple[Any, ...]:
    """What `each` must map beside a stack: a schedule has a gain for each plant."""
    return (K, *others) if K.ndim == 3 else ()


def joined(parts: Any) -> Any:
    """Concatenate what was computed for each stack along the axis of the plants."""
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)
