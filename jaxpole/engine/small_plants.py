"""A solver's `small_form`: scaled, solved and measured in lanes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..linalg.balance import balance_lanes, power_of_two
from ..linalg.lanes import Parts, in_lanes, total
from ..linalg.near_eigenvalues import eigenvalues_near
from ..model.loop import plane_origin
from ..model.requirement import Finding
from ..model.status import Status
from ..model.targets.poles import is_real
from ..request.goals import PoleGoal
from ..request.task import Task
from ..runtime.compiling import compiled
from ..solvers.base import Attempt
from ..verdict.judging import Measurement, Verdict, judge_in_lanes
from .search import Candidate, as_candidate

# The entries of A that a CPU works on at a time.
_IN_CACHE = 4096


@compiled(static_argnums=(0,))
def solve_small(kernel: Callable[..., Any], task: Task) -> Candidate:
    """A success or, if not, nothing to go by: a search must then run."""
    assert isinstance(task.goal, PoleGoal)
    (plant,), targets = task.plants, task.goal.poles
    design = partial(_design, kernel, origin=plane_origin(plant))
    width = 1 << (_IN_CACHE // plant.A.size).bit_length()
    K, poles, error, met = in_lanes(design, width)(
        plant.A[0], plant.B[0], targets.real, targets.imag, task.goal.rtol
    )
    # The true parameters would need the task's units.
    params = jnp.zeros(K.size, K.dtype)
    measured = Measurement(params, K, (jax.lax.complex(*poles)[None],), error[None])
    status = Verdict([Finding(error, met, met)]).status(Status.STALLED)
    return as_candidate(Attempt(params), measured, status, error, jnp.zeros_like(error))


def _design(
    kernel: Callable[..., Any],
    A: Float[Array, "n n L"],
    B: Float[Array, "n m L"],
    real: Float[Array, "n L"],
    imag: Float[Array, "n L"],
    rtol: Float[Array, " L"],
    origin: float,
) -> tuple[Array, Parts, Array, Bool[Array, " L"]]:
    """K, its poles, their error, and whether the verdict is a success."""
    n, targets = len(A), Parts(real, imag)
    shift = origin * jnp.eye(n, dtype=A.dtype)[..., None]
    unit = power_of_two(jnp.sqrt(total((real - origin) ** 2 + imag**2) / n))
    t = balance_lanes((A - shift) / unit, B)
    inputs = power_of_two(jnp.sqrt(total((B / t[:, None]) ** 2)))
    wanted = Parts((real - origin) / unit, imag / unit)

    def scaled(M: Array) -> Array:
        return (M - shift) * (t / unit) / t[:, None]

    def poles_near(A: Array, K: Array, reach: Array) -> tuple[Parts, Array]:
        closed = scaled(A - total(B[:, :, None] * K, 1))
        # No reach for a target at z = 0: a deadbeat design is left to the search.
        reach = jnp.where(abs(targets) > 0, reach, 0) if origin else reach
        (x, y), proved = eigenvalues_near(closed, wanted, reach / unit)
        # A pole alone near the real axis is on it.
        return Parts(
            origin + unit * x, jnp.where(is_real(targets), 0, unit * y)
        ), proved

    K, sound = kernel(scaled(A), B / t[:, None] / inputs, wanted)
    K = K * (unit / inputs)[:, None] / t
    poles, error, met = judge_in_lanes(poles_near, A, K, targets, rtol, bool(origin))
    return K, poles, error, sound & met
