"""A request for a design, checked and ready to compile."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..model.arrays import as_count, is_traced
from ..model.plants.stacks import stacks_of
from ..model.plants.system import System, as_system, has_feedthrough, is_system
from ..model.structures.compensators import realise
from ..model.structures.parametric import Parametric, outline_of
from .budget import require_room
from .criteria import (
    as_criterion,
    as_limits,
    in_step_with_weights,
    stacks_in_step,
    without_feedthrough,
)
from .goals import Goal, PoleGoal, RegionGoal
from .starts import started
from .task import Task


def make_task(
    plants: System | tuple[System, ...],
    goal: Goal,
    *,
    structure: Any = None,
    order: Any = 0,
    objective: Any = None,
    limits: Any = (),
    aggregate: str = "mean",
    init: Any = None,
    seed: Any = 0,
    state_feedback: bool = False,
) -> Task:
    if aggregate not in ("mean", "worst"):
        raise ValueError(f"aggregate must be 'mean' or 'worst', not {aggregate!r}")
    stacks = stacks_of(plants)
    goal.require_fit(stacks)
    known = isinstance(goal, PoleGoal) and not is_traced(goal.poles)
    if known and goal.is_mistaken(stacks[0]):  # pyright: ignore
        raise ValueError(
            "the plant is discrete, and poles has targets on the left that would make the "
            "loop unstable, so they look like s-plane poles: map them to exp(s dt) with "
            "discretize_poles or, if they are meant, pass plane='z'"
        )
    objective = None if objective is None else as_criterion(objective, stacks)
    limits = as_limits(limits, stacks)
    criteria = [objective, *(x.objective for x in limits)]
    stacks = in_step_with_weights(stacks, criteria)
    if is_system(init) and not hasattr(init, "controller"):
        init = as_system(init, "init")
        stacks = stacks_in_step(stacks, init, "the plant and init")
    if isinstance(structure, Parametric) and stacks[0].dt is not None:
        outline = outline_of(structure)
        if outline.dt is not None:
            stacks = stacks_in_step(stacks, outline, "the plant and fn's controller")
    gain_map, states = realise(
        structure, stacks[0], order, isinstance(goal, RegionGoal)
    )
    gain_map = without_feedthrough(gain_map, criteria, stacks, states)
    gain_map, init = started(gain_map, init, stacks[0], states)
    task = Task(
        stacks,
        gain_map,
        goal,
        objective,
        init,
        _as_seed(seed),
        states,
        any(map(has_feedthrough, stacks)),
        aggregate == "worst",
        state_feedback,
        limits=limits,
    )
    require_room(task)
    return task


def _as_seed(seed: Any) -> Any:
    if not isinstance(seed, jax.Array):
        return np.uint32(as_count("seed", seed, least=0) % 2**32)
    typed = jnp.issubdtype(seed.dtype, jax.dtypes.prng_key)
    raw = seed.dtype == np.uint32 and seed.shape == (2,)
    if raw or (seed.ndim == 0 and (typed or jnp.issubdtype(seed.dtype, jnp.integer))):
        return seed
    raise TypeError(f"seed must be one integer or one JAX key, but it is {seed!r:.60}")
