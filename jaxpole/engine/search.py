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
from .repairs import Repair

# The sizes of the random starts, in turn. 1 gives the loop a gain of about 1.
_START_SIZES = (1.0, 0.3, 3.0, 0.03, 30.0, 10.0, 0.1, 100.0, 1.0, 0.003)
# Where one start has ended poorly, the next often does too.
_STARTS_A_DECADE = 3
# Costs that differ by less than this share belong to one minimum.
_SAME_COST = 5e-3
# After so many starts have missed the limits alike, the others would too.
_SAME_MISSES = 6


class Candidate(NamedTuple):
    """The best gain so far, as measured on the caller's plants."""

    measured: Measurement
    status: Int[Array, ""]
    rank: Float[Array, ""]
    patience: Float[Array, ""]
    """How many starts after the first success are worth making, to better this one."""
    further: Int[Array, ""]
    """How many have been made."""
    repeats: Int[Array, ""]
    """How many starts have missed the limits by just as much."""
    skipped: Int[Array, ""]
    """How many were left out for that reason."""
    converged: Bool[Array, ""]
    """The solver's own word, which is never taken for success."""
    method: Int[Array, ""]
    steps: Int[Array, ""]
    starts: Int[Array, ""]
    t: Float[Array, ""]
    weight: Float[Array, ""]
    ending: Int[Array, ""]
    stationary: Bool[Array, ""]
    binding: Bool[Array, " limits"]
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


class _Round(NamedTuple):
    best: Candidate
    repair: Repair
    solving: Array
    rival: Array
    """Whether the caller's start is still to be judged."""


# From whether an answer is wanted, and what it is to repair.
Solve = Callable[[Any, Repair | None], Attempt]


def as_candidate(
    answer: Attempt, measured: Measurement, status: Any, rank: Array, patience: Array
) -> Candidate:
    return Candidate(
        measured,
        jnp.asarray(status, int),
        rank,
        patience.astype(rank.dtype),
        further=jnp.zeros((), int),
        repeats=jnp.zeros((), int),
        skipped=jnp.zeros((), int),
        converged=jnp.asarray(answer.status == Status.SUCCESS),
        method=jnp.zeros((), int),
        steps=jnp.asarray(answer.steps, int),
        starts=jnp.ones((), int),
        t=jnp.asarray(jnp.nan if answer.t is None else answer.t, rank.dtype),
        weight=jnp.asarray(0 if answer.weight is None else answer.weight, rank.dtype),
        ending=jnp.asarray(answer.ending, int),
        stationary=jnp.asarray(answer.stationary) & (status == Status.SUCCESS),
        binding=jnp.zeros(0, bool) if answer.binding is None else answer.binding,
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
    if answer.binding is None:
        answer = answer._replace(binding=jnp.zeros(len(task.limits), bool))
    candidate = as_candidate(answer, measured, status, rank, patience)
    loosened = task.structure.is_loosened
    return candidate._replace(active=active, path=answer.path, loosened=loosened)


def _answer(
    solver: Solver, task: Task, problem: Problem, index: Any, repair: Repair | None
) -> Attempt:
    start = make_start(task, problem, index)
    if repair is not None:
        start = repair.resumed(start)
    return solver.solve(problem, task.goal.for_solver(task.plants[0], problem), start)


def _verified(
    solve: Solve, solver: Solver, task: Task, problem: Problem, wanted: Any, index: Any
) -> Candidate:
    """One start, which the search and the verdict finish together.

    A tuner descends on stand-ins, which differ a little from what the verdict measures.
    So an answer that misses a limit is repaired, and the caller's own start is judged too.
    """
    has_rival = task.has_start and task.objective and isinstance(task.goal, RegionGoal)
    if not (has_rival or task.limits):
        return _judged(solver, task, problem, solve(wanted, None))
    start = make_start(task, problem, jnp.zeros((), int)).params
    solved = jax.jit(solve)
    judged = jax.jit(lambda answer: _judged(solver, task, problem, answer))

    def advance(state: _Round) -> _Round:
        old, repair, solving, rival = state
        answer = solved(solving, repair)
        answer = select(solving, answer, answer._replace(params=start))
        new = judged(answer)
        first = solving & (repair.judged == 0)
        repair, again = repair.after(task, answer, new.measured, new.status)
        best = select(first, new, _repaired(old, new))
        best = select(solving, best, _no_worse(old, new)) if has_rival else best
        return _Round(best, repair, solving & again, rival & solving)

    repair = Repair.none(start)
    blank = _blank(judged, _blank(solved, jnp.array(True), repair))
    rival = wanted & (index == 0) & bool(has_rival)
    return jax.lax.while_loop(
        lambda state: state.solving | state.rival,
        advance,
        _Round(blank, repair, jnp.asarray(wanted), jnp.asarray(rival)),
    ).best


def _repaired(old: Candidate, new: Candidate) -> Candidate:
    wins = (new.status == Status.SUCCESS) | (new.rank < old.rank)
    return select(wins, new, old)._replace(steps=old.steps + new.steps)


def _no_worse(found: Candidate, start: Candidate) -> Candidate:
    """What the search found or, if that is worse by the verdict, the caller's own start."""
    new, old = (cast(Array, x.measured.cost) for x in (found, start))
    met = found.status == Status.SUCCESS
    kept = (start.status == Status.SUCCESS) & ~(met & (new <= old))
    alike = met & (new - old <= _SAME_COST * jnp.abs(old))
    unmoved = found._replace(
        measured=start.measured,
        status=start.status,
        rank=start.rank,
        patience=start.patience,
        active=start.active,
        stationary=found.stationary & alike,
        binding=found.binding & alike,
    )
    return select(kept, unmoved, found)


@compiled(static_argnums=(0,))
def _attempt(solver: Solver, task: Task, index: Any) -> Candidate:
    task = task.scaled()
    problem = task.problem()
    answer = jax.jit(lambda repair: _answer(solver, task, problem, index, repair))

    def solve(wanted: Any, repair: Repair | None) -> Attempt:
        if wanted is True:
            return _answer(solver, task, problem, index, repair)
        return when(wanted, lambda _: answer(repair), _blank(answer, repair))

    return _verified(solve, solver, task, problem, True, index)


@partial(jax.jit, static_argnums=(0, 1))
def _traced_attempt(
    solver: Solver, fused: bool, wanted: Array, task: Task, index: Any
) -> Candidate:
    answer = jax.jit(lambda task, *rest: _answer(solver, task, task.problem(), *rest))

    def if_wanted(wanted: Array, *given: Any) -> Attempt:
        return when(wanted, lambda _: answer(*given), _blank(answer, *given))

    def solve(wanted: Array, repair: Repair | None) -> Attempt:
        suits = solver.suits_one_kernel(task.plants[0].n_states + task.order)
        schedule = Schedule((fused and suits) * solver.kernel_size, solver.in_turn)
        return each_member(if_wanted, wanted, task, index, repair, schedule=schedule)

    return _verified(solve, solver, task, task.problem(), wanted, index)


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
    objective, compares as many as the solver says, and one more if they differ. If all
    fail inside the structure's usual form, as many are tried without it.

    On concrete input the loop is Python, and `seen` gets the best after each start.
    Traced, with no start at all, the candidate holds NaN. A `fallback` seldom runs, so
    it is compiled in the cheaper way.
    """
    has_form = task.structure.is_loosened is not None

    def unfinished(best: Candidate, starts: Any) -> Array:
        again = has_form and (best.status != Status.SUCCESS) | cast(
            Array, best.loosened
        )
        return ~best.settled & (best.starts + best.skipped < starts * (1 + again))

    def next_start(
        best: Candidate, task: Task, first: Any, starts: Any
    ) -> tuple[Task, Any]:
        passed = best.starts + best.skipped
        if not has_form:
            return task, first + passed
        again = passed >= starts
        return task.loosened(again), first + passed - again * starts

    def with_start(old: Candidate, new: Candidate, starts: Any) -> Candidate:
        best = _better(old, new)
        return _without_hope(old, new, best, starts) if task.limits else best

    if not is_traced(task, starts):
        seen(best := _on_host(_attempt(solver, task, first)))
        while unfinished(best, starts):
            asked, index = next_start(best, task, first, starts)
            new = _on_host(_attempt(solver, asked, int(index)))
            seen(best := with_start(best, new, starts))
        return best

    task, attempt = task.scaled(), partial(_traced_attempt, solver, not fallback)
    first = jnp.asarray(first, int)
    none = _blank(attempt, jnp.array(True), task, first)
    return while_each(
        lambda best, context: unfinished(best, context[2]),
        lambda best, context, wanted: with_start(
            best, attempt(wanted, *next_start(best, *context)), context[2]
        ),
        none._replace(status=none.status + Status.STALLED),
        (task, first, starts),
    )


def _on_host(new: Candidate) -> Candidate:
    """What ranks a candidate, as NumPy: eager JAX would compile each small operation."""
    names = "status", "rank", "patience", "further", "method", "steps", "starts"
    found = {
        x: getattr(new, x)
        for x in (*names, "repeats", "skipped", "stationary", "loosened")
    }
    return new._replace(**jax.tree.map(lambda x: np.asarray(x)[()], found))


def _better(old: Candidate, new: Candidate) -> Candidate:
    """The better of two candidates, with the work of both."""
    old_met, new_met = (x.status == Status.SUCCESS for x in (old, new))
    lower = (old_met == new_met) & ~(new.rank >= old.rank)
    wins = (new.starts > 0) & (lower | ~old_met & (new_met | new.settled))
    best = select(wins, new, old)
    # A start that ends in much the same minimum calls off none of the others.
    alike = old_met & (new.rank > old.rank / 2)
    patience = select(alike, old.patience, best.patience)
    if new.measured.cost is not None:
        # Where two minima have been found, a third is likely.
        apart = abs(old.rank - new.rank) > _SAME_COST * abs(old.rank)
        several = old.stationary & new.stationary & apart
        patience = select(
            several, new.patience + 1, select(old_met, old.patience, patience)
        )
    return best._replace(
        patience=patience,
        further=old.further + old_met * new.starts,
        steps=old.steps + new.steps,
        starts=old.starts + new.starts,
    )


def _without_hope(
    old: Candidate, new: Candidate, best: Candidate, starts: Any
) -> Candidate:
    """`best`, with the other starts skipped if enough have missed the limits alike."""
    # The rank of a failure is negative if its poles are in the region.
    missed = (best.status != Status.SUCCESS) & (new.rank < 0) & (old.rank < 0)
    alike = missed & (abs(new.rank - old.rank) < _SAME_COST / 5 * abs(old.rank))
    repeats = (old.repeats + alike) * (alike | ~(new.rank < old.rank))
    hopeless = repeats + 1 >= _SAME_MISSES
    rest = -(best.starts + old.skipped) % starts
    return best._replace(
        repeats=repeats * ~hopeless, skipped=old.skipped + hopeless * rest
    )


def after_fallback(old: Candidate, new: Candidate, method: int) -> Candidate:
    return _better(old, new._replace(method=new.method + method))
