"""An objective of the caller's, as the code that it runs now."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg.frequency.checks import Estimate
from ..model.loop import Loop
from ..model.plants.system import at_dt
from ..runtime.snapshots import Snapshot, is_own, snapshot
from .base import Function, Objective, map_terms, terms_of


class Frozen(Objective):
    """The caller's objective as it was at one moment, for each size of loop."""

    snapshots: dict[str, dict[str, Snapshot]]
    """Of the call, and of each other method that the objective has its own form of."""
    distinct: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def _run(self, method: str, loop: Loop) -> Any:
        if (code := self.snapshots[_size(loop)].get(method)) is None:
            return getattr(super(), method)(loop)
        return code(loop._replace(order=None))

    def __call__(self, loop: Loop) -> Array:
        return self._run("__call__", loop)

    def stand_in(self, loop: Loop) -> Array:
        return self._run("stand_in", loop)

    def pieces(self, loop: Loop) -> Array:
        return self._run("pieces", loop)

    def estimate(self, loop: Loop) -> Estimate:
        return Estimate(*self._run("estimate", loop))

    @property
    def needs_distinct_poles(self) -> bool:
        return self.distinct

    def __str__(self) -> str:
        return self.name


def _size(loop: Loop) -> str:
    return str([np.shape(x) for x in jax.tree.leaves((loop.K, loop.plant.matrices))])


def frozen(objective: Objective, loops: Callable[[], list[Loop]]) -> Objective:
    """With a snapshot of each term that the caller wrote, for loops like `loops()`."""

    def freeze(term: Objective) -> Objective:
        if is_own(term.rest if isinstance(term, Function) else type(term)):
            return term
        methods = [
            x
            for x in ("__call__", "stand_in", "pieces", "estimate")
            if getattr(type(term), x) is not getattr(Objective, x)
        ]
        snapshots = {
            _size(x): {
                name: snapshot(
                    partial(_called, name, x.order, x.dt), term, x._replace(order=None)
                )
                for name in methods
            }
            for x in loops()
        }
        return Frozen(snapshots, term.needs_distinct_poles, str(term))

    return map_terms(freeze, objective)


def closes_over_tracers(objective: Objective) -> bool:
    terms = [x for x in terms_of(objective) if isinstance(x, Frozen)]
    return any(x["__call__"].tracers for term in terms for x in term.snapshots.values())


def _called(method: str, order: int, dt: Any, objective: Objective, loop: Loop) -> Any:
    if isinstance(dt, np.ndarray) and loop._paths is None:
        # As a constant, the sampling time can set the length of a simulation.
        loop = loop._replace(dt=dt, plant=at_dt(loop.plant, dt))
    return jax.tree.map(
        jnp.asarray, getattr(objective, method)(loop._replace(order=order))
    )
