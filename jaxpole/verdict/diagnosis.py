"""Look for a cause of failure in the plant itself."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Int

from ..linalg.determinant import solve
from ..linalg.tolerances import epsilon, newton_reach, quarter_digits
from ..model.plants.stacks import each_plant
from ..model.plants.system import System
from ..model.problem import Problem, Scaled
from ..model.status import Status
from ..request.goals import PoleGoal
from ..request.task import Task
from ..runtime.compiling import compiled
from .fixed_modes import fixed_modes_of


def _on_zeros(problem: Problem, plant: Scaled, poles: Array) -> Complex[Array, " k"]:
    """The targets at which the whole transfer function vanishes; NaN for the others.

    No finite gain puts a pole there, though a huge one comes near.
    """

    def vanishes(s: Array) -> Array:
        shifted = s * jnp.eye(len(plant.A), dtype=s.dtype) - plant.A
        states = solve(shifted, plant.B.astype(s.dtype))
        G = plant.C @ states + (0 if plant.D is None else plant.D)
        # Against the slope, so that a response that is merely small does not count.
        slope = plant.C @ solve(shifted, states)
        reach = newton_reach(s) * jnp.maximum(jnp.abs(s), quarter_digits(s))
        small = jnp.linalg.norm(G) <= reach * jnp.linalg.norm(slope)
        small |= jnp.all(
            jnp.abs(G) <= 8 * epsilon(s) * jnp.abs(plant.C) @ jnp.abs(states)
        )
        return small & (jnp.linalg.norm(states) * reach < 1e-2)

    scaled = (poles - problem.origin) / problem.speed
    return jnp.where(jax.lax.map(vanishes, scaled), poles, jnp.nan)


def diagnose(
    task: Task, status: Int[Array, ""], fixed_modes: Any = None
) -> tuple[Array, Complex[Array, " all"]]:
    """A more telling status, and the obstacles, padded with NaN.

    They are the fixed modes in the way or, failing those, the targets on zeros.
    `fixed_modes` is what `fixed_modes_of` gives, if that is at hand.
    """
    return _cause(task, status, fixed_modes or fixed_modes_of(task))


def is_blocked(task: Task, fixed_modes: tuple[Complex[Array, "N n"], ...]) -> Array:
    """Whether one of these modes rules the goal out."""
    rule = partial(task.goal.blocking, speed=task.problem().norm)
    pairs = zip(task.plants, fixed_modes, strict=True)
    return jnp.stack([each_plant(rule, *pair).any() for pair in pairs]).any()


@compiled()
def _cause(
    task: Task, status: Int[Array, ""], fixed_modes: tuple[Complex[Array, "N n"], ...]
) -> tuple[Array, Array]:
    problem, goal = task.problem(), task.goal

    def examine(plant: System, scaled: Scaled, modes: Array) -> tuple[Array, Array]:
        modes = jnp.where(goal.blocking(plant, modes, problem.norm), modes, jnp.nan)
        zeros = jnp.full_like(modes, jnp.nan)
        if isinstance(goal, PoleGoal):
            zeros = zeros.at[: len(goal.poles)].set(
                _on_zeros(problem, scaled, goal.poles)
            )
        return modes, zeros

    pairs = zip(task.plants, problem.stacks, fixed_modes, strict=True)
    findings = [each_plant(examine, *stacks) for stacks in pairs]
    modes, zeros = (jnp.concatenate([x[k].ravel() for x in findings]) for k in (0, 1))
    missed = status != Status.SUCCESS
    fixed, unassignable = (
        missed & ~jnp.all(jnp.isnan(modes)),
        ~jnp.all(jnp.isnan(zeros)),
    )
    if isinstance(goal, PoleGoal):
        equations = len(goal.poles) * sum(len(stack.A) for stack in task.plants)
        unassignable |= missed & (task.structure.size < equations)
    status = jnp.where(unassignable, Status.NOT_ASSIGNABLE, status)
    return jnp.where(fixed, Status.FIXED_MODE, status), jnp.where(fixed, modes, zeros)
