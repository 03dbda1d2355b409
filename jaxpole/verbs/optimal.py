"""The optimal gains without a structure: the regulator, and the Kalman filter."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..analysis.fixed_modes import fixed_modes
from ..analysis.text import format_poles
from ..linalg.basics import select
from ..linalg.batching import if_needed
from ..linalg.realisation import about_origin
from ..linalg.riccati import Regulator, stabilising_solution, with_derivatives
from ..linalg.tolerances import half_digits, rounding_noise
from ..model.arrays import (
    Checked,
    MatrixLike,
    ScalarLike,
    as_matrix,
    as_numbers,
    is_traced,
    namespace,
)
from ..model.loop import from_block, plane_origin
from ..model.plants.kinds import as_any_system, is_nonrational
from ..model.plants.stacks import stacks_of
from ..model.plants.system import System, SystemLike, as_plant, is_system
from ..model.precision import precision_of
from ..model.status import Status
from ..model.structures.static import Unstructured
from ..model.targets.regions import as_region
from ..request.goals import RegionGoal
from ..request.task import Task
from ..results.data import Stats
from ..results.design import Design, checked
from ..runtime.compiling import compiled
from ..runtime.devices import Schedule
from ..runtime.members import each_member
from ..solvers.base import Solver
from ..verdict.diagnosis import diagnose
from ..verdict.judging import Verdict, judge
from ..verdict.optimality import judge_optimality


def lqr(
    plant: SystemLike | MatrixLike,
    *matrices: MatrixLike,
    Q: MatrixLike | None = None,
    R: MatrixLike | None = None,
    N: MatrixLike | None = None,
    dt: ScalarLike | None = None,
    throw: bool = True,
) -> Design:
    """The stabilising u = -K x with the least integral, or sum, of x'Qx + u'Ru + 2x'Nu.

    Call `lqr(plant, Q, R, N=None)` or `lqr(A, B, Q, R, N=None, dt=None)`. It is state
    feedback, whatever C the plant has. A number stands for that multiple of the identity.
    `Design.riccati` is the equation's solution X, and `cost` its trace, which is the
    gain's `lq_cost`. Works under `jit`, `vmap` and `grad`, to any order.
    """
    A, B, dt, given = _unpacked("B", plant, matrices, dt, {"Q": Q, "R": R, "N": N})
    plant = as_plant(System(A, B, dt=dt))
    return checked(_optimal(plant, given, "lqr"), throw)


def kalman(
    plant: SystemLike | MatrixLike,
    *matrices: MatrixLike,
    W: MatrixLike | None = None,
    V: MatrixLike | None = None,
    dt: ScalarLike | None = None,
    throw: bool = True,
) -> Design:
    """The observer gain, `.K`, with the least error under white noise.

    Call `kalman(plant, W, V)` or `kalman(A, C, W, V, dt=None)`. W and V are the
    covariances of the noise on the states and on the outputs. `Design.riccati` is the
    covariance of the error. A discrete gain is the predictor's, as `state_servo` takes
    it: the estimate of x[k] uses the outputs up to y[k - 1]. It is the dual of `lqr`.
    """
    A, C, dt, given = _unpacked("C", plant, matrices, dt, {"W": W, "V": V})
    plant = as_plant(System(A, np.eye(len(as_matrix("A", A))), C, dt=dt))
    dual = _optimal(as_plant(System(plant.A.T, plant.C.T, dt=dt)), given, "kalman")
    L = dual.K.T
    design = replace(dual, K=L, controller=from_block(L, 0, plant), plant=plant)
    return checked(design, throw)


def _unpacked(
    port: str, plant: Any, matrices: tuple[Any, ...], dt: Any, named: dict[str, Any]
) -> tuple[Any, ...]:
    """A, the matrix `port`, dt and the weights by name, from either form of the call."""
    if is_nonrational(plant):
        as_plant(as_any_system(plant))  # It raises, with the reason.
    if is_system(plant) or isinstance(plant, tuple):
        if dt is not None:
            raise TypeError("dt does not go with a system, which has its own")
        plant = as_plant(plant, own_states=True)
        plant, matrices, dt = plant.A, (getattr(plant, port), *matrices), plant.dt
    weights, (first, second, *_) = dict(zip(named, matrices[1:], strict=False)), named
    keywords = {name: x for name, x in named.items() if x is not None}
    twice, weights = weights.keys() & keywords, named | weights | keywords
    missing = not matrices or weights[first] is None or weights[second] is None
    if missing or twice or len(matrices) > 1 + len(named):
        both = f"{first} and {second}"
        raise TypeError(f"give a system, {both}; or A, {port}, {both}; each once")
    return plant, matrices[0], dt, weights


def _least_eigenvalue(W: Any) -> Any:
    """Of a symmetric matrix, in the units that give it a diagonal of ones."""
    xp = namespace(W)
    roots = xp.sqrt(xp.abs(xp.diagonal(W)))
    roots = xp.where(roots > 0, roots, 1)
    return xp.linalg.eigvalsh(W / roots / roots[:, None])[0]


def _flaws(Q: Any, R: Any, N: Any) -> dict[str, Any]:
    """Each rule for the weights, and whether they break it."""
    xp = namespace(Q, R, N)

    def is_skew(W: Any) -> Any:
        roots = xp.sqrt(xp.abs(xp.diagonal(W)))
        return xp.any(xp.abs(W - W.T) > half_digits(W) * roots * roots[:, None])

    return {
        "{0} must be symmetric": is_skew(Q),
        "{1} must be symmetric": is_skew(R),
        "{1} must be positive definite": _least_eigenvalue(R) < rounding_noise(R),
        "{0} must be positive semidefinite": _least_eigenvalue(Q) < -half_digits(Q),
        "N is too large for Q and R: [[Q, N], [N', R]] must be positive semidefinite": (
            N is not None
            and _least_eigenvalue(xp.block([[Q, N], [N.T, R]])) < -half_digits(Q)
        ),
    }


def _as_weight(name: str, value: Any, size: int) -> Checked:
    W = as_numbers(name, value)
    if W.shape in ((), (1,)):
        return W * namespace(W).eye(size, dtype=W.dtype)
    if W.shape != (size, size):
        raise ValueError(
            f"{name} must be a number or {size} by {size}, but has shape {W.shape}"
        )
    return W


def _optimal(plant: System, given: dict[str, Any], verb: str) -> Design:
    n, m = plant.n_states, plant.n_inputs
    names, N = list(given), given.get("N")
    Q, R = (_as_weight(x, given[x], k) for x, k in zip(names, (n, m), strict=False))
    if N is not None and (N := as_matrix("N", N, (-1, 1))).shape != (n, m):
        raise ValueError(f"N must be {n} by {m}, like B, but has shape {N.shape}")
    known = not is_traced(Q, R, N)
    if known:
        for rule, broken in _flaws(*jax.tree.map(np.asarray, (Q, R, N))).items():
            if broken:
                raise ValueError(rule.format(*names))

    goal = RegionGoal(as_region(None), np.False_, 0.0)
    task = Task(
        stacks_of(plant),
        Unstructured(m, n),
        goal,
        feedthrough=False,
        state_feedback=True,
    )
    with precision_of((plant, Q, R, N)) as precision:
        task, Q, R, N = precision.cast((task, Q, R, N))
        found = _solved(task, Q, R, N, known, precision.traced)
        K, X, poles, margin, steps, status, obstacles = precision.deliver(found)
        reason = ""
        if not precision.traced and np.asarray(status) != Status.SUCCESS:
            status, obstacles = precision.deliver(diagnose(task, status))
            if np.asarray(status) != Status.FIXED_MODE:
                reason = _unseen(plant, Q, R, N, names[0])
                status = Status.NOT_ASSIGNABLE.value if reason else status
    return Design(
        K=K,
        controller=from_block(K, 0, plant),
        poles=poles,
        margin=margin,
        cost=X.trace(),
        riccati=X,
        converged=status == Status.SUCCESS,
        success=status == Status.SUCCESS,
        stats=Stats(steps, 1, np.inf, 0, None, ("Riccati",), ()),
        plant=plant,
        region=goal.region,
        _status=status,
        _obstacles=obstacles,
        _reason=reason,
        _verb=verb,
    )


@compiled(static_argnums=(4, 5))
def _solved(
    task: Task, Q: Array, R: Array, N: Array | None, known: bool, traced: bool
) -> tuple[Array, ...]:
    """Solve and judge. Only if the weights are `known` have they been checked."""
    (stack,), discrete = task.plants, task.plants[0].dt is not None
    A, B = stack.A[0], stack.B[0]
    asked = Regulator(A, B, (Q + Q.T) / 2, (R + R.T) / 2, 0 * B if N is None else N)
    finite = jnp.all(jnp.stack([jnp.isfinite(x).all() for x in asked]))
    broken = [] if known else _flaws(*jax.lax.stop_gradient((Q, R, N))).values()
    flaw = jnp.where(jnp.any(jnp.array([*broken])), Status.INVALID_INPUT, 0)
    flaw = jnp.where(finite, flaw, Status.NON_FINITE_INPUT)
    # Malformed numbers could hang a batch, or spoil the derivatives of what it shares.
    harmless = Regulator(*(jnp.eye(*x.shape, dtype=A.dtype) for x in asked))
    problem, t, u = select(flaw, harmless, asked).balanced(discrete)

    fixed, still = jax.lax.stop_gradient((problem, task))
    solve: Any = partial(stabilising_solution, discrete=discrete)
    if traced:
        # Members take different numbers of steps, so a CPU is quickest with one at a time.
        solve = partial(each_member, solve, schedule=Schedule(Solver.kernel_size, True))
    X, steps = solve(fixed)
    norm = jnp.linalg.norm(about_origin(fixed.A, discrete)) / len(A) ** 0.5

    def measure(task: Task, problem: Regulator, X: Array) -> Any:
        K = problem.gain(X, discrete) * u[:, None] / t
        return judge(task, K, None, norm, confirm=False)

    measured, (findings, _) = measure(still, fixed, X)
    optimal = judge_optimality(fixed, X, -measured.violation[0], discrete)
    findings = [*findings, jax.tree.map(lambda x: x[None], optimal)]
    status = jnp.where(flaw, flaw, Verdict(findings).status(Status.INACCURATE))
    poles, obstacles = measured.poles[0][0], jnp.full(len(A), jnp.inf + 0j * norm)
    if traced:
        found = status == Status.SUCCESS
        X = with_derivatives(discrete, problem, X, found)
        task, problem = select(found, (task, problem), (still, fixed))
        # XLA shares this with the verdict's, which has no derivatives.
        measured, _ = measure(task, problem, X)
        poles = measured.poles[0][0]
        status, obstacles = if_needed(
            ~found & (flaw == 0),
            lambda state, task: diagnose(task, state[0]),
            (status, obstacles),
            still,
        )
    X = X / t / t[:, None]
    return measured.K, X, poles, -measured.violation[0], steps, status, obstacles


def _unseen(plant: System, Q: Any, R: Any, N: Any, name: str) -> str:
    """Why there is no optimum, if the cost misses a mode on the edge of stability."""
    A, B, Q, R = map(partial(np.asarray, dtype=float), (plant.A, plant.B, Q, R))
    if N is not None:
        cross = np.linalg.solve(R, np.asarray(N).T)
        left = Q - np.asarray(N) @ cross
        A, Q = A - B @ cross, left * (np.abs(left) > rounding_noise(Q) * np.abs(Q))
    modes = fixed_modes(System(A, np.eye(len(A)), Q, dt=plant.dt), None).modes
    decay = -modes.real if plant.dt is None else 1 - np.abs(modes)
    size = np.max(np.abs(np.linalg.eigvals(A) - plane_origin(plant)))
    if not len(modes := modes[np.abs(decay) <= half_digits(A) * size]):
        return ""
    return (
        f"the mode at {format_poles(modes)} lies on the edge of stability, and {name} "
        f"leaves it out, so no stabilising gain is optimal. Add to {name} on that "
        "mode's states."
    )
