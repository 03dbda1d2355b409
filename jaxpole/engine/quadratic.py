"""What a quadratic cost tells a search: where to start, and how much each entry counts."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg.basics import or_one
from ..linalg.determinant import solve
from ..linalg.eigen import eigvals
from ..linalg.frequency.energy import gramian
from ..linalg.riccati import Regulator, stabilising_solution
from ..linalg.stability import decay_rates
from ..linalg.tolerances import beyond_double_pole, half_digits
from ..model.arrays import is_traced
from ..model.plants.stacks import each, has_kind
from ..model.problem import Problem, Scaled
from ..model.structures.static import Pattern, Unstructured
from ..model.targets.regions import bound_names
from ..objectives.base import Objective, Power, Sum, terms_of
from ..objectives.measures import LQCost
from ..objectives.norms import Norm
from ..request.goals import RegionGoal
from ..request.task import Task
from ..runtime.compiling import compiled

# Up to so many parameters the tuner is quick, and compares more starts. It holds a matrix
# over all pairs of them, which from the second number on is too slow even for a region.
_FEW, _TOO_MANY = 30, 1000
# Above so many states, a drawn start takes far longer to stabilise than to tune.
_MANY_STATES = 30
# The most by which a cost may change the unit of an input or an output.
_MOST_CHANGE = 100


def _is_quadratic(objective: Objective | None) -> bool:
    """Whether it rises with LQ costs and H2 norms alone, which charge for each input."""
    if isinstance(objective, Sum | Power):
        numbers, parts = (
            (objective.weights, objective.terms)
            if isinstance(objective, Sum)
            else ((objective.exponent,), (objective.term,))
        )
        rising = all(is_traced(x) or x > 0 for x in numbers)
        return rising and all(map(_is_quadratic, parts))
    if isinstance(objective, LQCost):
        root = objective.R
    elif (
        isinstance(objective, Norm) and objective.kind == "h2" and not objective.weight
    ):
        root = objective.channel and objective.channel.Du
    else:
        return False
    if root is None or is_traced(root):
        return root is not None
    root = np.atleast_2d(root)
    root = root / np.fmax(
        np.abs(root).max(-2, keepdims=True), np.finfo(root.dtype).tiny
    )
    return bool(np.all(np.linalg.matrix_rank(root) == root.shape[-1]))


def has_quadratic_cost(task: Task) -> bool:
    static = isinstance(task.structure, Pattern | Unstructured) and not task.order
    return static and not has_kind(task.plants) and _is_quadratic(task.objective)


def suits_smooth_descent(task: Task) -> bool:
    """Whether its cost is quadratic, with many parameters and little else to be met."""
    assert isinstance(task.goal, RegionGoal)
    region, size = task.goal.region, task.structure.size
    if size <= _FEW or task.limits or task.worst_case or task.ignored is not None:
        return False
    only_stable = bound_names(region) == ("min_decay",) and (
        not is_traced(region) and region.min_decay == 0
    )
    return bool(only_stable or size > _TOO_MANY) and has_quadratic_cost(task)


def needs_one_start(task: Task) -> bool:
    """With every state measured, the optimal gain is the best start or the cheapest."""
    n, unstructured = task.plants[0].n_states, isinstance(task.structure, Unstructured)
    return task.plants[0].n_outputs >= n and (unstructured or n > _MANY_STATES)


def _weights(task: Task, t: Array) -> tuple[Array, ...]:
    """Q, R, N and the noise's covariance of the first term, for states in units t."""
    assert task.objective is not None and task.units is not None
    term, u, n = terms_of(task.objective)[0], task.units.inputs, len(t)
    if isinstance(term, LQCost):
        Q, R = (
            x if jnp.ndim(x) else x * jnp.eye(k, dtype=t.dtype)
            for x, k in ((term.Q, n), (term.R, len(u)))
        )
        return (
            Q * t * t[:, None],
            R * u * u[:, None],
            jnp.outer(0 * t, u),
            jnp.diag(t**-2),
        )
    assert isinstance(term, Norm) and term.channel is not None
    first = jax.tree.map(lambda x: x[0] if x.ndim == 3 else x, term.channel)
    B, C, D = first.B[:n] / t[:, None], first.C[:, :n] * t, first.Du * u
    return C.T @ C, D.T @ D, C.T @ D, B @ B.T


def _covariance(problem: Problem, M: Array, noise: Array) -> Array:
    """Of the state of a scaled closed loop."""
    A = problem.origin * jnp.eye(len(M), dtype=M.dtype) + problem.speed * M
    return gramian(A, noise, discrete=bool(problem.origin))


def curvatures(task: Task, K: Float[Array, "m p"]) -> Float[Array, "m p"]:
    """About how sharply the loop's cost bends in each entry of K, up to a common factor.

    It is the price of the entry's input times the variance of its output, which is a
    quadratic cost's Gauss-Newton term. For any other, the noise is at the inputs.
    """
    problem, quadratic = task.problem(), has_quadratic_cost(task)

    def of_plant(plant: Scaled) -> Array:
        prices, noise = 1, plant.B @ plant.B.T
        if quadratic:
            _, R, _, noise = _weights(task, plant.state_units)
            prices = jnp.diagonal(R)[:, None]
        L = _covariance(problem, plant.closed_loop(K), noise)
        variances = jnp.sum(plant.C @ L * plant.C, axis=1)
        variances = jnp.where(jnp.isfinite(variances).all(), variances, 1)
        return prices * variances / plant.gain_units**2

    return jnp.mean(each(of_plant, problem.stacks[0]), axis=0)


def guided(task: Task) -> Task:
    """In units in which its quadratic cost is round, and started from the optimal gain."""
    with task.precision() as precision:
        ready = precision.cast(task)
        ready = jax.lax.stop_gradient(ready) if precision.traced else ready
        units, K = precision.deliver(_guide(replace(ready, init=None, seed=None)))
    return replace(task, units=units, init=K if task.init is None else task.init)


@compiled()
def _guide(task: Task) -> tuple[object, Float[Array, "m p"]]:
    """The units, and the output feedback nearest to the first plant's regulator."""
    task = task.scaled()
    assert task.units is not None
    problem = task.problem()
    plant, discrete = (
        jax.tree.map(lambda x: x[0], problem.stacks[0]),
        bool(problem.origin),
    )
    Q, R, N, noise = _weights(task, plant.state_units)
    A = problem.origin * jnp.eye(len(Q), dtype=Q.dtype) + problem.speed * plant.A
    regulator, t, u = Regulator(A, problem.speed * plant.B, Q, R, N).balanced(discrete)
    X, _ = stabilising_solution(regulator, discrete)
    F = regulator.gain(X, discrete) * u[:, None] / t

    # The least mean square error of the control (Kosut 1970).
    seen = plant.C @ _covariance(problem, plant.A - plant.B @ F, noise)
    Y = seen @ plant.C.T
    variances = jnp.diagonal(Y)
    K = plant.gain(
        solve(Y + jnp.diag(half_digits(Y) * or_one(variances)), seen @ F.T).T
    )
    # A mode that the cost does not see may be left on the edge of stability.
    poles = eigvals(jnp.nan_to_num(problem.speed * (plant.A - plant.B @ F)))
    clear = decay_rates(poles, discrete) > beyond_double_pole(K) * jnp.max(
        jnp.abs(poles)
    )
    found = jnp.isfinite(K).all() & clear.all()

    def change(squares: Array) -> Array:
        roots = jnp.sqrt(squares / jnp.median(squares))
        return jnp.where(found & (roots > 0), roots, 1).clip(
            1 / _MOST_CHANGE, _MOST_CHANGE
        )

    units = task.units._replace(
        inputs=task.units.inputs / change(jnp.diagonal(R)),
        outputs=task.units.outputs * change(variances),
    )
    return units, jnp.where(found, K, 0)
