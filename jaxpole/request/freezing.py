"""A task ready to compile: in one precision, with the caller's functions as of now."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..model.arrays import is_traced
from ..model.loop import Loop
from ..model.precision import Precision
from ..model.structures.parametric import ParametricMap
from ..objectives.base import Limit
from ..objectives.frozen import closes_over_tracers, frozen
from .task import Task


@contextlib.contextmanager
def prepared(task: Task, params: Any = None) -> Iterator[tuple[Precision, Task]]:
    """The task's precision, and the task for it. `params` overrides its structure's."""
    with task.precision() as precision:
        ready = _frozen(*precision.cast((task, params)))
        if precision.traced or not is_traced(ready):
            yield precision, ready
            return
    # A function closes over a tracer, and so the call is a traced one after all.
    with ready.precision() as precision:
        yield precision, precision.cast(_frozen(*precision.cast((task, params))))


def recorded(given: tuple[Limit, ...], ready: Task) -> tuple[Limit, ...]:
    """The limits for a result to hold: the caller's, unless a tracer would leak in one."""
    pairs = zip(given, ready.limits, strict=True)
    return tuple(y if closes_over_tracers(y.objective) else x for x, y in pairs)


def _first_loops(task: Task, params: Any) -> list[Loop]:
    """No closure, so that JAX remembers its trace, which takes longer than a design."""
    zero = jnp.zeros(task.structure.size, task.plants[0].A.dtype)
    described = task.structure.describe(zero) if params is None else params
    K = task.structure.gain(zero)
    # The order is no array.
    loops = task.each_loop(lambda loop: loop._replace(order=None), K, described)
    return jax.tree.map(lambda x: x[0], loops)


def _frozen(task: Task, params: Any) -> Task:
    if isinstance(task.structure, ParametricMap):
        task = replace(task, structure=task.structure.frozen())
    if task.objective is None and not task.limits:
        return task

    def loops() -> list[Loop]:
        """The shapes of a loop for each stack."""
        bare = replace(task, objective=None, limits=(), seed=None)
        found = jax.eval_shape(_first_loops, bare, params)
        dt = task.plants[0].dt
        known = {} if dt is None or is_traced(dt) else {"dt": np.asarray(dt)}
        return [loop._replace(order=task.order, **known) for loop in found]

    return replace(
        task,
        objective=task.objective and frozen(task.objective, loops),
        limits=tuple(x.with_objective(frozen(x.objective, loops)) for x in task.limits),
    )
