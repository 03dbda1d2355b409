"""State feedback for plants with commensurate delays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..analysis.text import format_poles
from ..model.arrays import MatrixLike, as_count, as_numbers, as_tolerance, is_traced
from ..model.plants.system import System, as_plant, static_gain
from ..model.precision import precision_of
from ..model.requirement import Finding
from ..model.status import Status
from ..model.targets.poles import as_poles
from ..request.goals import PoleGoal
from ..results.data import Stats
from ..results.design import Design, checked
from ..runtime.compiling import compiled
from ..solvers.state import delay
from ..solvers.state.delay import DelayProblem
from ..verdict.judging import Verdict


def place_delay(
    A: MatrixLike,
    B: MatrixLike,
    poles: MatrixLike | None = None,
    *,
    coefficients: MatrixLike | None = None,
    starts: int = 8,
    seed: int = 0,
    rtol: float = 1e-3,
    throw: bool = True,
) -> Design:
    """A feedback u = -K(z) x for dx/dt = A(z) x + B(z) u, where z is one delay.

    A, B and `.K` are stacks of matrices in ascending powers of z. The closed loop gets
    these `poles` whatever the delay, or the characteristic polynomial in which
    `coefficients[i][j]` multiplies s^i z^j. `.poles` are those at zero delay.

    The degree rises until a gain is found (Lee and Lu 1984). For one input the
    equations are linear and the degree is bounded, so a refusal is a proof, by their
    Theorem 2.2. For several, the construction of their Theorem 4.1 is tried beside a
    least-squares search from `starts` starts at each degree up to 6, and a failure
    means only "not found". It works on coefficients, which limits it to about eight
    states, and it needs concrete input.
    """
    if is_traced(A, B, poles, coefficients):
        raise TypeError("place_delay decides a degree, so it needs concrete input")
    A, B = _as_stack("A", A), _as_stack("B", B)
    n, m = as_plant(System(A[0], B[0])).B.shape
    B = B.reshape(-1, n, m)
    if (poles is None) == (coefficients is None):
        raise ValueError("give either poles or coefficients")
    if poles is not None:
        poles = np.asarray(as_poles(poles, n), complex)
        if len(poles) < n:
            raise ValueError(f"poles must have all {n} values, but it has {len(poles)}")
        coefficients = np.poly(poles).real[::-1, None]
    rtol = as_tolerance("rtol", rtol)
    problem, speed, gain_units = _scaled(A, B, _as_target(coefficients, n))

    rng = np.random.default_rng(as_count("seed", seed, least=0))
    tried = []
    for K in delay.candidates(problem, as_count("starts", starts), rng):
        tried.append((problem.error(K), K))
        if tried[-1][0] <= delay.EXACT:
            break
    error, K = min(tried, key=lambda attempt: attempt[0])
    exact, K = error <= delay.EXACT, K * gain_units
    count = problem.points(len(K) - 1)
    at_A, at_B, at_K = (delay.on_circle(x, count) for x in (A, B, K))
    found = np.linalg.eigvals(at_A - at_B @ at_K) + 0j
    with precision_of(()) as precision:
        goal = None if poles is None else PoleGoal(poles, rtol)
        error, status = precision.deliver(_judge(goal, found, speed, error, rtol))
    status, reason = (Status(status), "") if exact else _refusal(problem)
    design = Design(
        K=K,
        poles=np.linalg.eigvals((at_A - at_B @ at_K)[0].real) + 0j,
        error=error,
        success=status == Status.SUCCESS,
        stats=Stats(len(tried), len(tried), np.nan, 0, None, ("LeeLu",), ()),
        targets=poles,
        _status=int(status),
        _obstacles=np.zeros(0, complex),
        _reason=reason,
    )
    return checked(design, throw)


def _as_stack(name: str, value: Any) -> np.ndarray:
    stack = np.asarray(as_numbers(name, value), float)
    if stack.ndim > 3 or stack.size == 0:
        raise ValueError(
            f"{name} must be a stack of matrices, but has shape {stack.shape}"
        )
    return stack if stack.ndim == 3 else stack[None]


def _as_target(coefficients: Any, n: int) -> np.ndarray:
    """The coefficients below s^n, as a stack in z. The rows may differ in length."""
    if not np.iterable(coefficients):
        raise TypeError("coefficients must be a list with a row for each power of s")
    rows = [np.atleast_1d(as_numbers("coefficients", row)) for row in coefficients]
    if len(rows) != n + 1 or any(row.ndim > 1 for row in rows):
        raise ValueError(
            f"coefficients must have {n + 1} rows of numbers, for s^0 to s^{n}"
        )
    width = max(map(len, rows))
    table = np.array([np.pad(row, (0, width - len(row))) for row in rows], float)
    if not np.array_equal(table[n], np.eye(1, width)[0]):
        raise ValueError(
            f"coefficients must be monic: its last row, for s^{n}, must be [1]"
        )
    return table[:n].T


def _scaled(
    A: np.ndarray, B: np.ndarray, target: np.ndarray
) -> tuple[DelayProblem, float, np.ndarray]:
    from scipy.linalg import matrix_balance

    orders = np.arange(A.shape[1], 0, -1)
    t = matrix_balance(np.abs(A).sum(axis=0), permute=False, separate=True)[1][0]
    A, B = A * t / t[:, None], B / t[:, None]
    speed = np.max(np.abs(target).max(axis=0) ** (1 / orders)) or np.abs(A).max() or 1.0
    inputs = np.linalg.norm(B, axis=(0, 1))
    inputs[inputs == 0] = 1
    problem = DelayProblem(A / speed, B / inputs, target / speed**orders)
    return problem, float(speed), speed / np.outer(inputs, t)


@compiled()
def _judge(
    goal: PoleGoal | None, poles: Any, speed: Any, error: Any, rtol: Any
) -> tuple[Array, Array]:
    """The worst error of the coefficients and of the poles at each z, and the status."""
    error = jnp.full(len(poles), error)
    findings = [Finding(error, error <= rtol, error <= rtol)]
    if goal is not None:
        plant = static_gain(np.zeros((0, 0)))
        findings.append(jax.vmap(lambda x: goal.finding(plant, x, speed))(poles))
    worst = jnp.max(jnp.stack([x.value for x in findings]))
    return worst, Verdict(findings).status(Status.SUCCESS)


def _refusal(problem: DelayProblem) -> tuple[Status, str]:
    if problem.B.shape[2] > 1:
        return Status.STALLED, (
            "a polynomial gain was not found, though one may exist. "
            "Try more starts or another target."
        )
    points = delay.uncontrollable_points(problem)
    if points is not None and len(points) == 0:
        return Status.INACCURATE, (
            "a polynomial gain exists, but its equations are too ill-conditioned. "
            "Ask for poles nearer the plant's own."
        )
    where = "every z" if points is None else f"z = {format_poles(points)}"
    return Status.NOT_ASSIGNABLE, (
        f"the plant is uncontrollable at {where}, and the target does not keep its "
        "modes there, with their multiplicity in z, so no polynomial gain gives it "
        "(Lee and Lu 1984, Theorem 2.2). Let the target keep them, or add an input."
    )
