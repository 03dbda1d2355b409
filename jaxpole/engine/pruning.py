"""The search over which links to keep: drop the least useful, polish, and exchange."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg.basics import or_one
from ..model.status import Status
from ..request.task import Task
from ..runtime.compiling import compiled
from ..solvers.base import Solver
from ..solvers.region.barrier import barrier_of_gain
from .quadratic import curvatures
from .search import make_start

# Up to so many links go one at a time, and this many are tried for each place.
_FEW, _TRIED = 16, 4
# Beyond that, these shares of them are dropped at once, and added in turn for exchanges.
_DROPPED, _ADDED = 0.25, (0.2, 0.05)
# An exchange that gains less than this share of the cost is the last of its size.
_WORTH = 1e-4

Links = frozenset[int]


class Trial(NamedTuple):
    """A set of links, with the gain that was found for it."""

    links: Links
    K: Any
    met: bool
    value: float
    """The cost, if there is one; or, for a failure, minus the margin."""
    worth: Float[np.ndarray, " links"]
    """About what it would cost to drop each link, or save to add one that is absent."""
    design: Any = None
    """None for a sketch, which the verdict has not seen."""

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.met, np.nan_to_num(self.value, nan=np.inf)


@compiled(static_argnums=(0,))
def sketch(solver: Solver, task: Task) -> tuple[Array, Array]:
    """The gain from the task's own start, and its cost if the solver claims success."""
    problem = task.problem()
    region = task.goal.for_solver(task.plants[0], problem)
    found = solver.solve(problem, region, make_start(task, problem, jnp.zeros((), int)))
    cost = jnp.where(found.status == Status.SUCCESS, cast(Array, found.value), jnp.nan)
    return problem.gain(found.params), cost


@compiled()
def worth_of_entries(task: Task, K: Float[Array, "m p"]) -> Float[Array, "m p"]:
    """By a quadratic model: the loss if a free entry went, or the gain if another came."""
    problem = task.problem()
    bounds = task.goal.for_solver(task.plants[0], problem).bounds

    def merit(K: Array) -> Array:
        if task.objective is None:
            return barrier_of_gain(problem, K, bounds)
        return task.cost(K, None)

    slope, curvature = jnp.nan_to_num(jax.grad(merit)(K)), curvatures(task, K)
    free: Any = getattr(task.structure, "mask", True)
    return jnp.where(free, K**2 * curvature, slope**2 / or_one(curvature))


class Pruning:
    """Backward selection with exchanges, which keeps the best trial of each count.

    `attempt(links, start)` designs for some links, from the gain of another trial.
    """

    def __init__(self, attempt: Callable[[Links, Trial], Trial], whole: Trial):
        self._has_cost = whole.design.cost is not None
        self._attempt, self._all = attempt, whole.links
        self._tried = {whole.links: whole}
        self.best = {len(whole.links): whole}

    def _trial(self, links: Links, start: Trial) -> Trial:
        if (trial := self._tried.get(links)) is None:
            trial = self._attempt(links, start)
            if len(links) <= _FEW + 1:  # Larger sets do not come up twice.
                self._tried[links] = trial
        if len(links) not in self.best or trial.rank < self.best[len(links)].rank:
            self.best[len(links)] = trial
        return trial

    def _less_one(self, trial: Trial, spared: Links, tried: int) -> Trial:
        """The best without one of the least useful links, looking on while all fail."""
        found: list[Trial] = []
        for link in _by_worth(trial, trial.links - spared)[:tried]:
            found.append(self._trial(trial.links - {link}, trial))
            met = any(x.met for x in found)
            compared = len(trial.links) <= _FEW + 1 and self._has_cost
            if met and (not compared or len(found) >= _TRIED):
                break
        return min(found, key=lambda x: x.rank)

    def _dropped(self, trial: Trial, count: int) -> Trial:
        """The last success on the way down to so many links."""
        most = len(trial.links)
        while (size := len(trial.links)) > count:
            many = min(size - count, int(_DROPPED * size), size - _FEW, most)
            if many > 1:
                gone = _by_worth(trial, trial.links)[:many]
                less = self._trial(trial.links.difference(gone), trial)
            else:
                less = self._less_one(trial, Links(), _FEW)
            if less.met:
                trial = less
            elif (most := many // 2) < 1:
                break
        return trial

    def _exchange(self, count: int) -> None:
        """Add the most promising links and drop as many, for as long as that pays."""
        shares = list(_ADDED if count > _FEW else [0])
        while shares and 0 < count < len(self._all):
            old = self.best[count]
            absent = _by_worth(old, self._all - old.links)[::-1]
            added = absent[: math.ceil(shares[0] * count)]
            if added and (more := self._trial(old.links.union(added), old)).met:
                self._dropped(more, count)
            for link in absent[:_TRIED] if count <= _FEW else ():
                if (more := self._trial(old.links | {link}, old)).met:
                    self._less_one(more, Links([link]), _TRIED)
            (failed, before), (fails, after) = old.rank, self.best[count].rank
            if failed == fails and not before - after > _WORTH * abs(before):
                shares.pop(0)

    def _above(self, count: int) -> Trial:
        """The success with the fewest links, but no fewer than so many."""
        met = (k for k, x in self.best.items() if k >= count and x.met)
        return self.best[min(met, default=len(self._all))]

    def descend_to(self, count: int) -> int:
        """Find a good design with so many links. Gives the fewest that met the request."""
        while (size := len(self._dropped(self._above(count), count).links)) > count:
            # No link can go. Yet another set of this size may have one to spare.
            self._exchange(size - 1)
            if not self.best[size - 1].met:
                return size
        if self._has_cost:
            self._exchange(count)
        return count

    def nearest(self, count: int) -> Trial:
        """The best with so many links, be it a failure."""
        if count not in self.best:
            trial = self._above(count)
            kept = _by_worth(trial, trial.links)[len(trial.links) - count :]
            self._trial(Links(kept), trial)
        return self.best[count]


def _by_worth(trial: Trial, links: Iterable[int]) -> list[int]:
    listed = np.array(sorted(links), int)
    return listed[np.argsort(trial.worth[listed], kind="stable")].tolist()
