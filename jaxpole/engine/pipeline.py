"""The road that every verb takes, from a `Task` to its best `Candidate`."""

from dataclasses import field, replace
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg.basics import select, when
from ..linalg.batching import if_needed
from ..linalg.tolerances import quarter_digits
from ..model.arrays import STATIC, is_traced, namespace, record
from ..model.plants.measured import Measured
from ..model.plants.nonrational import exact_of
from ..model.plants.stacks import each_plant, has_kind, joined
from ..model.status import Status
from ..model.targets.regions import region_holding
from ..request.goals import PoleGoal, RegionGoal
from ..request.task import Task
from ..runtime.compiling import compiled
from ..runtime.progress import current_work
from ..solvers.base import Solver, StateSolver
from ..verdict.diagnosis import diagnose, is_blocked
from ..verdict.fixed_modes import fixed_modes_of
from ..verdict.judging import confirmed, needs_confirming
from .derivatives import differentiable
from .search import Candidate, after_fallback, search
from .small_plants import solve_small

# The starts of each solver on a traced task that a fixed mode rules out.
_FEW_STARTS = 2


@record
class Plan:
    """Solvers to run in turn until one settles the task, and the starts of each."""

    solvers: tuple[Solver, ...] = field(metadata=STATIC)
    starts: tuple[Any, ...]
    lenient: bool = field(metadata=STATIC, default=False)
    """Whether the nearest gain is an approximate design, and not a failure."""
    stand_in_starts: Any = 0
    """The starts on each stand-in for a concrete task. With 0, none is used."""
    shortcut: str = field(metadata=STATIC, default="")
    """What the first solver leaves out to save minutes. Any success of it is final."""

    def cut(self, where: Array, to: int = 0) -> "Plan":
        starts = tuple(jnp.where(where, jnp.minimum(x, to), x) for x in self.starts)
        return replace(self, starts=starts)


def solve(task: Task, plan: Plan) -> Candidate:
    """On concrete input, each step here is compiled only if it is needed."""
    kernel = plan.solvers[0].small_form(task.plants[0].n_states)
    if kernel is None or task.init is not None or task.objective is not None:
        return _search_in_turn(task, plan)
    quick = solve_small(kernel, task)
    quick = quick._replace(obstacles=_no_obstacles(quick))
    settled = _arrays(quick.status)[0] == Status.SUCCESS
    if not is_traced(settled):
        return quick if settled else _search_in_turn(task, plan)
    # The units cost more than the quick design, so only those who search work them out.
    best = if_needed(
        ~settled,
        lambda _, given: _search_in_turn(given[0].scaled(), given[1]),
        quick,
        (replace(task, units=None), plan),
    )
    # Only derivatives read the parameters, and without those XLA drops this.
    params = task.problem().params(best.measured.K)
    return best._replace(measured=best.measured._replace(params=params))


def _search_in_turn(task: Task, plan: Plan) -> Candidate:
    best, fixed = None, None
    few = isinstance(plan.solvers[0], StateSolver)
    if is_traced(task) and not (few or plan.lenient):
        # A whole batch would wait while its hopeless members spent their starts.
        fixed = fixed_modes_of(task)
        plan = plan.cut(is_blocked(task, fixed), _FEW_STARTS)

    def with_earlier(new: Candidate, method: int) -> Candidate:
        return new if best is None else after_fallback(best, new, method)

    for k, (solver, count) in enumerate(zip(plan.solvers, plan.starts, strict=True)):
        if best is not None:
            met = best.status == Status.SUCCESS
            thorough = task.objective is None and not plan.shortcut
            wanted = ~best.settled if thorough else ~met
            if is_traced(wanted):
                count = jnp.where(wanted, count, 0)
            elif not wanted:
                break

        def seen(new: Candidate, k: int = k) -> None:
            keep_best(task, with_earlier(new, k))

        new = search(solver, task, 0, count, seen, fallback=k > 0)
        best = with_earlier(new, k)
    assert best is not None
    return conclude(task, best, plan.lenient, fixed)


def keep_best(task: Task, best: Candidate) -> None:
    """Tell whoever waits how far the search is, and leave its best for an interrupt."""
    if (work := current_work()) is not None:
        worst = np.max(np.asarray(best.measured.violation))
        exact = isinstance(task.goal, PoleGoal)
        figure = f"error {worst:.2g}" if exact else f"margin {-worst:.3g}"
        if best.measured.cost is not None:
            figure += f" at a cost of {float(best.measured.cost):.4g}"
        work.kept, work.note = (task, best), f"start {best.starts + 1}, best {figure}"
        work.show()


def unconcluded(task: Task, best: Candidate) -> Candidate:
    """The best of an interrupted search. A success still to be confirmed is none."""
    doubtful = _needs_confirming(task, best)
    region = task.goal.region if isinstance(task.goal, RegionGoal) else None
    status = np.where(doubtful, Status.INACCURATE, best.status)
    return best._replace(status=status, obstacles=_ignored(task, best), region=region)


def _needs_confirming(task: Task, best: Candidate) -> Any:
    return needs_confirming(
        task, best.measured.K, *_arrays(best.measured.violation, best.status)
    )


def _ignored(task: Task, best: Candidate) -> Any:
    if task.ignored is None:
        return _no_obstacles(best)
    return np.concatenate([x.modes.ravel() for x in task.ignored])


def _arrays(*values: Any) -> list[Any]:
    """NumPy where possible: eager JAX would compile each small operation."""
    return [x if is_traced(x) else np.asarray(x) for x in values]


def _no_obstacles(best: Candidate) -> Any:
    poles = best.measured.poles
    return np.full(sum(x.size for x in poles), np.nan, poles[0].dtype)


def conclude(
    task: Task, best: Candidate, lenient: bool = False, fixed: Any = None
) -> Candidate:
    """Confirm a success that rounding could have faked, or find a failure's cause."""
    measured = best.measured
    status, starts = _arrays(best.status, best.starts)
    violation, params = _arrays(measured.violation, measured.params)
    xp = namespace(status)
    rough = _needs_confirming(task, best)
    (status,) = _arrays(if_needed(rough, confirmed, status, (task, measured.K)))
    if lenient:
        nearest = (status != Status.SUCCESS) & xp.isfinite(violation).all()
        status = xp.where(nearest, Status.APPROXIMATE, status)
    suspect = status > Status.APPROXIMATE
    if isinstance(task.goal, PoleGoal) and not lenient:
        # A gain that costs the loop a quarter of its digits may only be chasing a zero.
        huge = 1 / quarter_digits(params)
        suspect |= xp.abs(params).max() > huge
    if task.ignored is None:
        status, obstacles = if_needed(
            suspect & (starts > 0),
            lambda state, known: diagnose(known[0], state[0], known[1]),
            (status, _no_obstacles(best)),
            (task, fixed),
        )
    else:
        obstacles = _ignored(task, best)

    region = task.goal.region if isinstance(task.goal, RegionGoal) else None
    if region is not None and lenient and not has_kind(task.plants, Measured):
        poles = (
            measured.poles
            if task.ignored is None
            else _bound_poles(task, measured.poles)
        )
        if has_kind(task.plants):
            # The listed roots are not all, and the margin speaks of every one.
            poles = (measured.violation - cast(Array, region.min_decay) + 0j,)
        widen = partial(region_holding, poles, task.plants[0].dt)
        region = when(status == Status.APPROXIMATE, widen, region)
    return best._replace(status=status, obstacles=obstacles, region=region)


@compiled()
def _bound_poles(task: Task, poles: tuple[Array, ...]) -> tuple[Array, ...]:
    return task.bound_poles(poles)


@compiled()
def solve_traced(task: Task, plan: Plan) -> Candidate:
    """As `solve`, with the checks that could not raise, and with derivatives."""
    task, flaw = _screen(task)
    task = task.scaled()
    best: Any = solve(jax.lax.stop_gradient(task), plan.cut(flaw))
    status, obstacles = select(flaw, (flaw, jnp.nan), (best.status, best.obstacles))
    # A success may leave the caller's jit, where any NaN would trip jax_debug_nans.
    obstacles = jnp.where(status > Status.APPROXIMATE, obstacles, jnp.inf)
    t = jnp.where(jnp.isnan(best.t), jnp.inf, best.t)
    best = best._replace(status=status, obstacles=obstacles, t=t)
    return best._replace(measured=differentiable(task, plan.solvers[0], best))


def _screen(task: Task) -> tuple[Task, Array]:
    """Replace non-finite numbers, which could hang a whole batch, and name any flaw."""
    numbers, rest = eqx.partition(task, eqx.is_inexact_array)
    finite = jnp.all(
        jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(numbers)])
    )
    numbers = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), numbers)
    task = eqx.combine(numbers, rest)
    checked = jax.lax.stop_gradient(task)
    checks = [
        each_plant(x.is_valid, y)
        for x in checked.requirements()
        for y in checked.plants
    ]
    valid = jnp.all(joined(checks))
    for stack in checked.plants:
        valid &= jnp.all(jnp.asarray(getattr(exact_of(stack), "delays", 0)) >= 0)
    if task.plants[0].dt is not None:
        valid &= task.plants[0].dt > 0
    flaw = jnp.where(valid, 0, Status.INVALID_INPUT)
    return task, jnp.where(finite, flaw, Status.NON_FINITE_INPUT)
