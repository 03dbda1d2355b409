"""Which solvers a verb runs, in which order, and from how many starts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..engine.pipeline import Plan
from ..model.arrays import as_count
from ..model.plants.measured import Measured
from ..model.plants.stacks import has_kind
from ..model.structures.static import Unstructured
from ..objectives import abscissa
from ..objectives.base import has_peaks
from ..request.budget import require_room
from ..request.goals import PoleGoal
from ..request.task import Task
from ..solvers.base import PoleSolver, RegionSolver, Solver, StateSolver
from ..solvers.bfgs import as_optimizer
from ..solvers.null_space import NullSpaceDescent
from ..solvers.output import direct
from ..solvers.output.approximate import Nearest
from ..solvers.output.pseudo_inverse import PseudoInverseFlow
from ..solvers.region.abscissa import SmoothedAbscissa
from ..solvers.region.continuation import RegionContinuation
from ..solvers.region.trials import Trials
from ..solvers.state.deflation import Deflation
from ..solvers.state.partial import Partial
from ..solvers.state.robust import RobustPlacement
from ..solvers.state.sylvester import SylvesterPlacement
from ..solvers.tuning.stages import Tuner

# A problem is large if n^3, summed over its plants, is above this. It gets few starts.
_LARGE = 50_000
# From this many poles on, `RobustPlacement` and `Deflation` take minutes.
_MANY_POLES = 500


def _require(solver: Any, kind: type[Solver], verb: str, choices: str) -> None:
    if solver is not None and not isinstance(solver, kind):
        raise TypeError(
            f"solver for {verb} must be {choices}, but it is {solver!r:.60}"
        )


def _plan(
    task: Task, steps: Sequence[tuple[Solver, int]], starts: Any, lenient: bool = False
) -> Plan:
    """The caller's `starts` takes the place of each solver's own."""
    given = None if starts is None else as_count("starts", starts)
    solvers, counts = zip(*steps, strict=True)
    require_room(task, solvers)
    return Plan(solvers, tuple(given or count for count in counts), lenient)


def _defaults(*solvers: Solver) -> list[tuple[Solver, int]]:
    return [(solver, solver.default_starts) for solver in solvers]


def _optimising(
    task: Task, steps: list[tuple[Solver, int]], first: Solver
) -> list[tuple[Solver, int]]:
    """Descend from every start of `first`. The plain solvers stand behind it."""
    if task.objective is None:
        return steps
    # Local minima are common, but the starts of a large problem are dear.
    return [(NullSpaceDescent(first), 24 if task.structure.size <= 30 else 4), *steps]


# With an objective to follow, the flow need not spend the null space itself.
_LEAST_CHANGE = PseudoInverseFlow(null_space=0)


def state_plan(task: Task, solver: Any, starts: Any, robust: bool) -> Plan:
    _require(solver, PoleSolver, "place", "RobustPlacement(), Deflation() or a flow")
    if solver is not None:
        steps = _defaults(solver)
    elif task.plants[0].n_inputs == 1 or not robust:
        steps = _defaults(Deflation())
    else:
        steps = _defaults(RobustPlacement(), Deflation())
    assert isinstance(task.goal, PoleGoal)
    note = ""
    if task.plants[0].n_inputs > 1:
        steps = _optimising(task, steps, solver or _LEAST_CHANGE)
        many = len(task.goal.poles) >= _MANY_POLES
        if many and solver is None and task.objective is None:
            steps = _defaults(SylvesterPlacement()) + steps
            note = (
                "the eigenvectors were not conditioned, which takes minutes for so "
                "many poles (solver=RobustPlacement() does it)"
            )
    if task.goal.keep is not None:
        steps = [(Partial(inner), count) for inner, count in steps]
    return replace(_plan(task, steps, starts), shortcut=note)


def output_plan(task: Task, solver: Any, starts: Any, approximate: str | None) -> Plan:
    if isinstance(solver, StateSolver):
        raise TypeError(f"solver {solver.name} does state feedback only: use place")
    _require(
        solver, PoleSolver, "place_output", "PseudoInverseFlow() or DirectOutput()"
    )
    assert isinstance(task.goal, PoleGoal)
    steps: list[tuple[Solver, int]] = _defaults(solver or PseudoInverseFlow())
    if approximate is not None:
        inner, count = steps[0]
        steps = [(Nearest(inner, approximate), count)]
    elif (
        solver is None
        and isinstance(task.structure, Unstructured)
        and sum(len(stack.A) for stack in task.plants) == 1
        and direct.applies(task.structure.shape, len(task.goal.poles))
    ):
        # The flow's gains are better conditioned, but stiff plants defeat it.
        steps += _defaults(direct.DirectOutput())
    steps = _optimising(task, steps, solver or _LEAST_CHANGE)
    return _plan(task, steps, starts, lenient=approximate is not None)


def region_plan(
    task: Task, solver: Any, starts: Any, optimizer: Any, relax: bool, near: bool
) -> Plan:
    """`near` says that the start is an earlier design, or its parameters."""
    choices = "RegionContinuation() or GradientProjectionFlow()"
    _require(solver, RegionSolver, "place_region", choices)
    if has_kind(task.plants, Measured):
        if solver is not None:
            raise ValueError(
                f"{solver.name} moves poles, but the plant {Measured.lack}"
            )
        solver = Trials()
    by_models = solver is None and task.ignored is None
    solver, tuned = (
        solver or RegionContinuation(),
        task.objective is not None or task.limits,
    )
    if optimizer is not None:
        optimizer = as_optimizer(optimizer)
        if not (tuned or isinstance(solver, RegionContinuation)):
            raise ValueError(
                f"with {solver.name}, optimizer needs an objective to minimise"
            )
        solver = solver if tuned else replace(solver, _optimizer=optimizer)
    # A large problem's starts are dear, and a hopeless one would pay for them all.
    large = sum(stack.A.size * stack.n_states for stack in task.plants) > _LARGE
    steps: list[tuple[Solver, int]] = [(solver, 4 if large else solver.default_starts)]
    if not tuned:
        stand_in_starts = (starts or solver.default_starts) if by_models else 0
        return replace(
            _plan(task, steps, starts, lenient=relax), stand_in_starts=stand_in_starts
        )
    modest = bool(task.limits or has_peaks(task.objective))
    # A search with norms in it is long, and its starts mostly end alike.
    enough = 2 if large else 3 if modest else 6
    # Two gains that share a sign leave no room for a second minimum.
    if near or (task.structure.is_loosened is not None and task.structure.size <= 2):
        enough = 1
    inner = solver
    if task.objective is abscissa and optimizer is None and not task.limits:
        inner = SmoothedAbscissa(solver)
    tuning = Tuner(inner, optimizer, modest, enough if starts is None else None)
    # Should rounding undo every tuned gain, a plain one still meets the region.
    fallback = [] if task.limits else [(solver, enough)]
    return _plan(
        task, [(tuning, max(steps[0][1], enough)), *fallback], starts, lenient=relax
    )
