"""Run a solver from several starts, and keep the gain that measures best."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..linalg.basics import select, when
from ..linalg.batching import while_each
from ..linalg.tolerances import half_digits
from ..model.arrays import is_traced
from ..model.problem import Problem
from ..model.status import Status
from ..model.structures.parametric import ParametricMap
from ..model.targets.regions import Region
from ..request.goals import RegionGoal
from ..request.task import Task
from ..results.data import Path
from ..runtime.compiling import compiled
from ..runtime.devices import Schedule
from ..runtime.members import each_member
from ..solvers.base import Attempt, Solver, Start
from ..verdict.judging import Measurement, can_wait, judge_params

# The sizes of the random starts, in turn. 1 gives the loop a gain of about 1.
_START_SIZES = (1.0, 0.3, 3.0, 0.03, 30.0, 10.0, 0.1, 100.0, 1.0, 0.003)
# Where one start has ended poorly, the next often does too.
_STARTS_A_DECADE = 3


class Candidate(NamedTuple):
    """The best gain so far, as measured on the caller's plants."""

    measured: Measurement
    status: Int[Array, ""]
    rank: Float[Array, ""]
    patience: Float[Array, ""]
    """How many starts after the first success are worth making, to better this one."""
    further: Int[Array, ""]
    """How many have been made."""
    converged: Bool[Array, ""]
    """The solver's own word, which is never taken for success."""
    method: Int[Array, ""]
    steps: Int[Array, ""]
    starts: Int[Array, ""]
    t: Float[Array, ""]
    weight: Float[Array, ""]
    ending: Int[Array, ""]
    active: Bool[Array, " bounds"] | None = None
    path: Path | None = None
    obstacles: Complex[Array, " all"] | None = None
    """Once the search is over, the fixed modes or zeros in the way, padded with NaN."""
    region: Region | None = None
    """Once the search is over, the region asked for, or the wider one that was met."""
    loosened: Bool[Array, ""] | None = None
    """For a structure with a usual form, whether the start was free to leave it."""

    @property
    def settled(self) -> Bool[Array, ""]:
        return self.further >= self.patience


def as_candidate(
    answer: Attempt, measured: Measurement, status: Any, rank: Array, patience: Array
) -> Candidate:
    return Candidate(
        measured,
        jnp.asarray(status, int),
        rank,
        patience.astype(rank.dtype),
        further=jnp.zeros((), int),
        converged=jnp.asarray(answer.status == Status.SUCCESS),
        method=jnp.zeros((), int),
        steps=jnp.asarray(answer.steps, int),
        starts=jnp.ones((), int),
        t=jnp.asarray(jnp.nan if answer.t is None else answer.t, rank.dtype),
        weight=jnp.asarray(0 if answer.weight is None else answer.weight, rank.dtype),
        ending=jnp.asarray(answer.ending, int),
    )


def _key(seed: Array, index: Array) -> Array:
    """The key of one start. Splitting keys would compile a loop for each split."""
    if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    bits = jnp.pad(seed.astype(jnp.uint32).ravel(), (2, 0))[-2:]
    step = jnp.array([0x9E3779B9, 0], jnp.uint32) * index.astype(jnp.uint32)
    return jax.random.wrap_key_data(bits + step, impl="threefry2x32")


def make_start(task: Task, problem: Problem, index: Array) -> Start:
    sizes = jnp.array(_START_SIZES, problem.speed.dtype)
    random = problem.random_params(_key(task.seed, index))
    first = jnp.zeros_like(random) if task.init is None else problem.params(task.init)
    may_rest = problem.structure.may_rest or task.init is not None
    unscheduled = getattr(task.structure, "maps", task.structure)
    if task.order and not isinstance(unscheduled, ParametricMap):
        # A compensator with no connections is a saddle, which no method leaves.
        K = problem.gain(first)
        idle = ~jnp.any(K[..., -task.order :, :]) & ~jnp.any(K[..., -task.order :])
        first = first + jnp.where(idle, 0.3 if task.init is None else 0.01, 0) * random
        may_rest = task.init is not None
    drawn = task.structure.spread(sizes[(index - 1) % len(sizes)] * random)
    params = jnp.where(index == 0, first, drawn)
    given = index == 0 if task.has_start else np.False_
    return Start(index, params, _key(task.seed, ~index), given, (index == 0) & may_rest)


def _judged(solver: Solver, task: Task, problem: Problem, answer: Attempt) -> Candidate:
    confirm = not can_wait(task, answer.params)
    measured, verdict = judge_params(task, problem, answer.params, confirm)
    status, (goal, *_) = verdict.status(answer.status), verdict.findings
    met = status == Status.SUCCESS
    rank = jnp.max(measured.violation) if answer.cost is None else answer.cost
    if measured.limited is not None:
        # Of the failures, those inside the region come first, by their worst limit.
        worst = jnp.max(task.overshoots(measured.limited), initial=0)
        rank = jnp.where(rank < 0, -1 / (1 + jnp.nan_to_num(worst, nan=jnp.inf)), rank)
    # How many times its ideal the pole error is, or else the effort.
    excess = jnp.ones_like(rank) if answer.effort is None else answer.effort
    if goal.shortfall is not None:
        excess = jnp.max(goal.shortfall) / half_digits(rank)
    patience = _STARTS_A_DECADE * jnp.ceil(jnp.log10(jnp.fmax(excess, 1)))
    if answer.value is not None:
        value = answer.value if measured.cost is None else measured.cost
        rank, patience = jnp.where(met, value, rank), solver.compared - 1
    elif answer.effort is not None:
        rank = jnp.where(met, answer.effort, rank)
    # No other start would meet an rtol that poles as good as can be have missed.
    exact = goal.shortfall is not None and (excess <= 1) & jnp.all(verdict.firm)
    patience = jnp.where(met | exact, patience, jnp.inf)
    active = None if goal.active is None else jnp.any(goal.active, axis=0)
    if active is not None and answer.active is not None:
        active = jnp.where(jnp.any(answer.active), answer.active, active)
    rank = jnp.where(jnp.isnan(rank), jnp.inf, rank)
    candidate = as_candidate(answer, measured, status, rank, patience)
    loosened = task.structure.is_loosened
    return candidate._replace(active=active, path=answer.path, loosened=loosened)


def _no_worse_than_start(
    solver: Solver, task: Task, problem: Problem, answer: Attempt
) -> Candidate:
    """The answer as judged or, if that is better by the verdict, the caller's own start.

    A tuner descends on stand-ins, which need not rank the two as the verdict does.
    """
    if not (task.has_start and task.objective and isinstance(task.goal, RegionGoal)):
        return _judged(solver, task, problem, answer)
    start = make_start(task, problem, jnp.zeros((), int)).params
    both = jax.lax.map(
        lambda params: _judged(solver, task, problem, answer._replace(params=params)),
        jnp.stack([answer.params, start]),
    )
    (found, met), (new, old) = (
        both.status == Status.SUCCESS,
        jnp.asarray(both.measured.cost),
    )
    kept = met & ~(found & (new <= old))
    return jax.tree.map(lambda x: jnp.where(kept, x[1], x[0]), both)


def _answer(solver: Solver, task: Task, problem: Problem, index: Any) -> Attempt:
    target = task.goal.for_solver(task.plants[0], problem)
    return solver.solve(problem, target, make_start(task, problem, index))


@compiled(static_argnums=(0,))
def _attempt(solver: Solver, task: Task, index: Any) -> Candidate:
    task = task.scaled()
    problem = task.problem()
    answer = _answer(solver, task, problem, index)
    return _no_worse_than_start(solver, task, problem, answer)


@partial(jax.jit, static_argnums=(0, 1))
def _traced_attempt(
    solver: Solver, fused: bool, wanted: Array, task: Task, index: Any
) -> Candidate:
    solve = jax.jit(lambda task, index: _answer(solver, task, task.problem(), index))

    def if_wanted(wanted: Array, *given: Any) -> Attempt:
        return when(wanted, lambda _: solve(*given), _blank(solve, *given))

    schedule = Schedule(fused * solver.kernel_size, solver.in_turn)
    answer = each_member(if_wanted, wanted, task, index, schedule=schedule)
    return _no_worse_than_start(solver, task, task.problem(), answer)


def _blank(function: Callable[..., Any], *arguments: Any) -> Any:
    """Something like the function's result, of NaN and zeros."""
    return jax.tree.map(
        lambda x: jnp.full(x.shape, jnp.nan if x.dtype.kind in "fc" else 0, x.dtype),
        jax.eval_shape(function, *arguments),
    )


def search(
    solver: Solver,
    task: Task,
    first: Any,
    starts: Any,
    seen: Callable[[Candidate], None] = lambda _: None,
    fallback: bool = False,
) -> Candidate:
    """Try up to `starts` starts, numbered from `first`.

    The search goes on until a start succeeds. It then makes three more for each decade
    by which its best has more pole error or more effort than is ordinary or, with an
    objective, compares as many as the solver says. If all fail inside the structure's
    usual form, as many are tried without it.

    On concrete input the loop is Python, and `seen` gets the best after each start.
    Traced, with no start at all, the candidate holds NaN. A `fallback` seldom runs, so
    it is compiled in the cheaper way.
    """
    has_form = task.structure.is_loosened is not None

    def unfinished(best: Candidate, starts: Any) -> Array:
        again = has_form and (best.status != Status.SUCCESS) | cast(
            Array, best.loosened
        )
        return ~best.settled & (best.starts < starts * (1 + again))

    def next_start(
        best: Candidate, task: Task, first: Any, starts: Any
    ) -> tuple[Task, Any]:
        if not has_form:
            return task, first + best.starts
        again = best.starts >= starts
        return task.loosened(again), first + best.starts - again * starts

    if not is_traced(task, starts):
        seen(best := _on_host(_attempt(solver, task, first)))
        while unfinished(best, starts):
            asked, index = next_start(best, task, first, starts)
            seen(best := _better(best, _on_host(_attempt(solver, asked, int(index)))))
        return best

    task, attempt = task.scaled(), partial(_traced_attempt, solver, not fallback)
    first = jnp.asarray(first, int)
    none = _blank(attempt, jnp.array(True), task, first)
    return while_each(
        lambda best, context: unfinished(best, context[2]),
        lambda best, context, wanted: _better(
            best, attempt(wanted, *next_start(best, *context))
        ),
        none._replace(status=none.status + Status.STALLED),
        (task, first, starts),
    )


def _on_host(new: Candidate) -> Candidate:
    """What ranks a candidate, as NumPy: eager JAX would compile each small operation."""
    names = "status", "rank", "patience", "further", "method", "steps", "starts"
    found = {x: getattr(new, x) for x in (*names, "loosened")}
    return new._replace(**jax.tree.map(lambda x: np.asarray(x)[()], found))


def _better(old: Candidate, new: Candidate) -> Candidate:
    """The better of two candidates, with the work of both."""
    old_met, new_met = (x.status == Status.SUCCESS for x in (old, new))
    lower = (old_met == new_met) & ~(new.rank >= old.rank)
    wins = (new.starts > 0) & (lower | ~old_met & (new_met | new.settled))
    best = select(wins, new, old)
    # A start that ends in much the same minimum calls off none of the others.
    alike = old_met & (new.rank > old.rank / 2)
    return best._replace(
        patience=select(alike, old.patience, best.patience),
        further=old.further + old_met * new.starts,
        steps=old.steps + new.steps,
        starts=old.starts + new.starts,
    )


def after_fallback(old: Candidate, new: Candidate, method: int) -> Candidate:
    return _better(old, new._replace(method=new.method + method))
