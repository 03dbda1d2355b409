"""Derivatives of a design, from the conditions that its gain satisfies."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.basics import full_precision, or_one
from ..linalg.least_norm import row_space
from ..linalg.tolerances import beyond_triple_pole, epsilon
from ..model.loop import Loop
from ..model.plants.stacks import joined
from ..objectives import conditioning
from ..objectives.base import has_peaks, terms_of
from ..objectives.measures import has_pole_ties, is_at_tie
from ..request.goals import PoleGoal
from ..request.task import Task
from ..solvers.base import Solver
from ..solvers.descent import descend, plain
from ..solvers.nodes import equations, make_nodes
from ..solvers.null_space import descend_with_poles
from ..solvers.region.barrier import barrier
from ..solvers.tuning.terms import crowding
from ..verdict.judging import Measurement, judge_params
from .search import Candidate

constant = jax.lax.stop_gradient

_SMOOTHING_STEPS = 400
# A limit binds if its value is within this share of its bound.
_BINDING = 0.01
# A minimum counts as smooth if its cost or its place is right to within this share.
_STATIONARY = 1e-3


def _placement(task: Task, near: Array) -> Callable[[Array], Array]:
    """The residual of the exact targets, differentiable in them and in the plants."""
    assert isinstance(task.goal, PoleGoal)
    problem = task.problem()
    targets = task.goal.all_targets(task.plants[0], problem)
    # The nodes may lie anywhere, so they stay where they are while the targets move.
    nodes = [
        x._replace(
            log_target=jnp.sum(jnp.log(x.points[:, None] - targets.values), axis=1)
        )
        for x in constant(make_nodes(problem, constant(targets)))
    ]
    return equations(problem, nodes, constant(near)).residual


def _preference(task: Task, near: Array, optimal: Any) -> Callable[[Array], Array]:
    """What picks the gain among those that meet the goal."""
    problem = task.problem()

    def change(params: Array) -> Array:
        return jnp.sum((problem.gain(params) - constant(problem.gain(near))) ** 2)

    if optimal is None:
        return change
    cost = replace(task, objective=task.objective or conditioning).cost

    def either(params: Array) -> Array:
        # The branch not taken gets no derivative, which may not exist there.
        K, described = problem.gain(params), problem.describe(params)
        value = cost(jnp.where(optimal, K, constant(K) + 1), described)
        return jnp.where(optimal, value, change(params))

    return either


def _merit(task: Task, weight: Array) -> Callable[[Array], Array]:
    """What a gain that was tuned inside a region is a minimum of."""
    problem = task.problem()
    bounds = task.goal.for_solver(task.plants[0], problem).bounds

    def merit(params: Array) -> Array:
        barriers = barrier(problem, params, bounds)
        if task.limits:
            given = problem.gain(params), problem.describe(params)
            values = jnp.stack([task.values(x.objective, *given) for x in task.limits])
            barriers += crowding(task.overshoots(values))
        return problem.cost(params) + weight * barriers

    return merit


def _has_ties(task: Task) -> bool:
    """Whether the minimum is likely to lie where peaks, plants or limits tie."""
    tied = task.limits or task.worst_case or has_peaks(task.objective)
    return task.objective is not None and bool(tied)


def _has_tied_poles(task: Task, measured: Any) -> Array:
    """In the objective, or in a limit that binds.

    Beside a double pole the curvature is so large that `_is_stationary` is deceived.
    """
    asked: list[Any] = [(task.objective, True)]
    if task.limits:
        binding = task.overshoots(measured.limited) > -_BINDING
        asked += zip((x.objective for x in task.limits), binding, strict=True)
    terms = [(x, k) for y, k in asked for x in terms_of(y) if has_pole_ties(x)]
    if not terms:
        return jnp.array(False)

    def of_loop(loop: Loop) -> Array:
        return jnp.stack([is_at_tie(x, loop) for x, _ in terms])

    tied = joined(task.each_loop(of_loop, measured.K, measured.described, True))
    return jnp.stack([x & k for x, (_, k) in zip(tied.T, terms, strict=True)]).any()


def _smooth_minimum(task: Task, params: Array, weight: Array) -> Array:
    """The minimum of a task whose ties are rounded off, near that of the true one.

    At a tie the objective has no gradient, though its least value has. The rounded
    task weighs the tied parts by their Lagrange multipliers, and so finds it.
    """
    task, near, weight = constant((task, params, weight))
    if isinstance(task.goal, PoleGoal):
        problem = task.problem()
        targets = task.goal.all_targets(task.plants[0], problem)
        point, _ = descend_with_poles(problem, targets, near)
    else:
        point = descend(plain(_merit(task, weight)), near, _SMOOTHING_STEPS).best
    return params + (point.x - near)


def _solve_symmetric(H: Array, v: Array) -> Array:
    """H^-1 v, with no step along directions in which H is flat."""
    scale = 1 / jnp.sqrt(or_one(jnp.abs(jnp.diagonal(H))))
    flat = len(H) * epsilon(H)
    inverse = jnp.linalg.pinv(H * scale * scale[:, None], flat, hermitian=True)
    return scale * (inverse @ (scale * v))


def _is_stationary(H: Array, slope: Array, cost: Any, params: Array) -> Array:
    """Whether Newton's step would change nothing. At a kink the slope does not vanish."""
    step = _solve_symmetric(H, slope)
    short = jnp.linalg.norm(step) <= _STATIONARY * (1 + jnp.linalg.norm(params))
    return short | (jnp.abs(slope @ step) <= _STATIONARY * jnp.abs(cost))


def _tangent(
    build: Callable[[Any], Task],
    data: Any,
    change: Any,
    params: Array,
    weight: Array,
    optimal: Any,
    cost: Array | None,
) -> tuple[Array, Any]:
    """How the parameters change with the task's numbers, and whether that is smooth."""
    task = build(data)

    def moved(function: Callable[[Task], Array]) -> Array:
        return jax.jvp(lambda data: function(build(data)), (data,), (change,))[1]

    if not isinstance(task.goal, PoleGoal):
        if optimal is None:
            return jnp.zeros_like(params), True

        def slope(task: Task, params: Array) -> Array:
            return jax.grad(_merit(task, weight))(params)

        H, here = jax.jacfwd(lambda x: (slope(task, x),) * 2, has_aux=True)(params)
        step = -_solve_symmetric(H, moved(lambda task: slope(task, params)))
        smooth = ~optimal | _is_stationary(H, here, cost, params)
        return jnp.where(optimal, step, 0), smooth

    J = jax.jacrev(_placement(task, params))(params)
    rows = row_space(J)
    step = -rows.solve(moved(lambda task: _placement(task, params)(params)))
    if len(params) <= len(J):
        return step, True

    # Stationarity of the Lagrangian fixes the rest, in the null space of J.
    pull = jax.grad(_preference(task, params, optimal))(params)
    (multipliers,) = jax.linear_transpose(rows.solve, J[:, 0])(pull)

    def lagrangian_slope(task: Task, x: Array) -> Array:
        prefer, residual = _preference(task, params, optimal), _placement(task, params)
        return jax.grad(lambda x: prefer(x) - multipliers @ residual(x))(x)

    H = jax.jacfwd(partial(lagrangian_slope, task))(params)
    normal = rows.basis @ rows.basis.T
    free = jnp.eye(len(params), dtype=params.dtype) - normal
    force = H @ step + moved(lambda task: lagrangian_slope(task, params))
    reduced = free @ H @ free + or_one(jnp.mean(jnp.abs(jnp.diagonal(H)))) * normal
    step -= free @ _solve_symmetric(reduced, free @ force)
    if cost is None:
        return step, True
    return step, _is_stationary(reduced, free @ pull, cost, params)


def _in_order_of(poles: Array, again: Array, slopes: Array) -> Array:
    """The slopes of the poles measured `again`, which may come in another order."""
    nearest = jnp.argmin(jnp.abs(poles[..., None] - again[..., None, :]), axis=-1)
    return jnp.take_along_axis(slopes, nearest, axis=-1)


def differentiable(task: Task, solver: Solver, best: Candidate) -> Measurement:
    """`best.measured`, with its derivatives with respect to the numbers in `task`.

    They cost a few linear solves, whatever the number of steps that found the gain.
    A failed design has none: its derivatives are zero. At a kink they are NaN, and so
    they are if a tuner has not converged. `solver` is the plan's first.
    """
    # Whether the gain is the minimum that the solver declares; None if it has none.
    optimal = (
        None if solver.minimises is None or task.objective is None else best.method == 0
    )
    if solver.minimises == "conditioning" and isinstance(task.goal, PoleGoal):
        optimal = task.goal.is_distinct(task.plants[0]) & (best.method == 0)

    @jax.custom_jvp
    def solution(
        data: Any, rest: Any, measured: Measurement, *context: Any
    ) -> Measurement:
        return measured

    @solution.defjvp
    @full_precision
    def solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]):
        data, rest, _, success, weight, optimal, converged = primals
        measured = solution(*primals)

        # Selecting on both sides keeps a failure's NaN in, in forward and reverse mode.
        def if_successful(tree: Any) -> Any:
            return jax.tree.map(lambda x: jnp.where(success, x, 0), tree)

        def build(data: Any) -> Task:
            return eqx.combine(data, rest)

        def remeasure(data: Any, params: Array) -> Measurement:
            task = build(data)
            return judge_params(task, task.problem(), params, confirm=False)[0]

        change = if_successful(tangents[0])
        params = measured.params
        if rest.softness:
            params = _smooth_minimum(build(data), params, weight)
        step, smooth = _tangent(
            build, data, change, params, weight, optimal, measured.cost
        )
        again, moved = jax.jvp(remeasure, (data, params), (change, step))
        poles = tuple(map(_in_order_of, measured.poles, again.poles, moved.poles))
        moved = moved._replace(poles=poles)
        if rest.objective is not None:
            smooth &= converged & ~_has_tied_poles(build(data), measured)
            unknown = jnp.where(smooth | ~success, 1.0, jnp.nan)
            moved = jax.tree.map(lambda x: unknown * x, moved)
        return measured, if_successful(moved)

    if best.loosened is not None:
        task = task.loosened(best.loosened)
    if _has_ties(task):
        task = replace(task, softness=beyond_triple_pole(best.weight))
    data, rest = eqx.partition(task, eqx.is_inexact_array)
    # A descent among exact poles sees no ties, so its own test fails at each of them.
    converged = best.stationary | isinstance(task.goal, PoleGoal)
    context = best.status == 0, best.weight, optimal, converged
    return solution(data, rest, best.measured, *context)
