"""The limit on memory, past which a request is refused before any work is done."""

import os

from ..model.targets.regions import bound_names
from ..solvers.base import Sizes, Solver
from .goals import PoleGoal, RegionGoal
from .task import Task

_LIMIT = 16e9
# The n x n matrices that any search holds for each plant, as XLA counts them: for state
# feedback, for output feedback, and for each further bound of a region.
_STATE, _OUTPUT, _BOUND = 25, 78, 18


def estimated_memory(task: Task, solvers: tuple[Solver, ...] = ()) -> int:
    """The bytes that one design takes, with the hungriest of these solvers."""
    plants = [(len(stack.A), stack.n_states + task.order) for stack in task.plants]
    goal, states = task.goal, sum(count * n for count, n in plants)
    sizes = Sizes(
        states,
        sum(count * n**2 for count, n in plants),
        task.structure.shape[0],
        task.structure.size,
        len(goal.poles) if isinstance(goal, PoleGoal) else states,
    )
    held = _STATE if task.state_feedback else _OUTPUT
    if isinstance(goal, RegionGoal):
        held += _BOUND * (len(bound_names(goal.region)) - 1)
    own = max((solver.memory(sizes) for solver in solvers), default=0)
    return task.plants[0].A.dtype.itemsize * (held * sizes.entries + own)


def _machine_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 0


def memory_limit() -> float:
    return max(_LIMIT, _machine_memory())


def require_room(task: Task, solvers: tuple[Solver, ...] = ()) -> None:
    """Refuse what needs more than the limit, and more than this machine has."""
    needed = estimated_memory(task, solvers)
    if needed <= (limit := memory_limit()):
        return
    count = sum(len(stack.A) for stack in task.plants)
    states = max(stack.n_states for stack in task.plants) + task.order
    if estimated_memory(task) <= limit:
        step = (
            "Give poles only for the modes that must move, or pass objective=None "
            "with the default solver"
            if task.state_feedback
            else "Free fewer gains, or ask place_region's default solver for a region"
        )
    elif count > 1:
        step = "Design for fewer plants, and check the others with robustness"
    else:
        step = "Design for a model of fewer states, such as a balanced truncation"
    raise ValueError(
        f"plant is too large for this request: {count} plant(s) of {states} states and "
        f"{task.structure.size} free gains need about {needed / 1e9:,.0f} GB of memory, "
        f"and the limit is {limit / 1e9:.0f} GB. {step}."
    )
