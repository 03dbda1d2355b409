"""A request: the caller's plants, a structure on them, and the requirements."""

from collections.abc import Callable
from dataclasses import field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg.basics import soft_max, traced_once
from ..model.arrays import STATIC, record
from ..model.loop import Loop, augment, close, plane_origin
from ..model.plants.delays import DelaySystem
from ..model.plants.measured import Measured
from ..model.plants.nonrational import exact_of
from ..model.plants.stacks import Stacks, each, each_plant, has_kind, joined, own_gains
from ..model.plants.system import System
from ..model.precision import precision_of
from ..model.problem import Criterion, Problem, make_problem
from ..model.requirement import Requirement
from ..model.servo import Servo
from ..model.structures.static import GainMap
from ..model.targets.ignored_modes import Ignored, shifted, without
from ..model.units import Units, loop_units, matrix_units
from ..objectives.base import (
    Cost,
    Limit,
    Objective,
    pieces_of_sum,
    rising_pieces,
)
from ..objectives.norms import softened
from ..objectives.together import is_shared, measured_together
from ..results.limits import overshoot
from .goals import Goal

# Two computations of one mode agree this well, for its size, even if it is triple.
_SAME_MODE = 1e-3


@record
class Task:
    """The caller's plants, and a static structure on them with `order` states added."""

    plants: Stacks
    structure: GainMap
    goal: Goal
    objective: Objective | None = None
    init: Any = None
    seed: Any = None
    order: int = field(metadata=STATIC, default=0)
    feedthrough: bool = field(metadata=STATIC, default=True)
    worst_case: bool = field(metadata=STATIC, default=False)
    state_feedback: bool = field(metadata=STATIC, default=False)
    units: Units | None = None
    ignored: tuple[Ignored, ...] | None = None
    limits: tuple[Limit, ...] = ()
    softness: float = field(metadata=STATIC, default=0.0)
    """The relative width to which ties between peaks, or plants, are rounded off."""
    servo: Servo | None = None
    """If the caller's controller is one, which has its own path from the reference."""

    def requirements(self, loop: Loop | None = None) -> tuple[Requirement, ...]:
        """The goal, the limits and the cost. For one loop, they share their work."""
        asked = [*(x.objective for x in self.limits), self.objective]
        ready = [self._soft(x) for x in asked if x is not None]
        ready = ready if loop is None else measured_together(ready, loop, exact=True)
        limits = map(Limit.with_objective, self.limits, ready)
        return self.goal, *limits, *map(Cost, ready[len(self.limits) :])

    @property
    def has_start(self) -> bool:
        """Whether the first start is the caller's."""
        return self.init is not None or self.structure.is_guess

    def _soft(self, objective: Objective) -> Objective:
        return softened(objective, self.softness) if self.softness else objective

    def precision(self) -> Any:
        numbers = (self.plants, self.structure, self.goal, self.objective, self.init)
        return precision_of((numbers, self.limits, self.servo), self.seed)

    def scaled(self) -> "Task":
        """The task with its units. They are dear, so do this once, before any loop."""
        if self.units is not None:
            return self
        bare = replace(self, objective=None, limits=(), init=None, seed=None)
        units = _units(jax.lax.stop_gradient(bare))
        structure = self.structure.tuned_to(units.speed, units.inputs, units.outputs)
        return replace(self, structure=structure, units=units)

    def problem(self) -> Problem:
        task = self.scaled()
        assert task.units is not None
        problem = make_problem(
            tuple(augment(stack, task.order) for stack in task.plants),
            task.structure,
            task.units,
            task.order,
            task.feedthrough,
            None if task.objective is None else task.cost,
        )
        counted = task._counted if has_kind(task.plants, Measured) else None
        problem = replace(problem, pieces=task._in_pieces(), counted=counted)
        return problem if task.ignored is None else shifted(problem, task.ignored)

    def _counted(self, K: Float[Array, "m p"]) -> tuple[Array, Array]:
        """As `Problem.counted`."""
        assert self.units is not None
        speed, _, _, inputs, outputs = self.units
        first = self.plants[0]
        units = inputs[: first.n_inputs], outputs[: first.n_outputs]
        speed = speed if first.dt is None else speed / first.dt

        def of_loop(loop: Loop) -> tuple[Array, Array]:
            count = loop.plant.encirclements(loop.controller.matrices)
            return count.barrier(loop._paths, speed, *units), count.spectrum().abscissa

        barriers, abscissas = joined(self.each_loop(of_loop, K, None))
        return jnp.mean(barriers), -jnp.max(abscissas)

    def bound_poles(self, poles: tuple[Array, ...]) -> tuple[Array, ...]:
        """The poles that the goal binds: all but the ignored modes."""
        if self.ignored is None:
            return poles
        return tuple(each(without, *x) for x in zip(self.ignored, poles, strict=True))

    def each_loop(
        self,
        function: Callable[[Loop], Any],
        K: Float[Array, "m p"],
        described: Any,
        judged: bool = False,
    ) -> list[Any]:
        """For each stack, a function of each loop. `described` is as `Design.params`."""

        def of_plant(
            plant: System,
            number: Array,
            ignored: Ignored | None,
            K: Array = K,
            described: Any = described,
        ) -> Any:
            loop = close(plant, K, self.order, self.feedthrough, judged)
            loop = loop._replace(params=described, number=number)
            return function(loop._replace(_ignored=ignored, _servo=self.servo))

        ends = np.cumsum([len(stack.A) for stack in self.plants], dtype=np.int32)
        numbers = np.split(np.arange(ends[-1], dtype=np.int32), ends[:-1])
        ignored = [x.of_loop() for x in self.ignored or ()] or [None] * len(ends)
        rows = zip(self.plants, numbers, ignored, strict=True)
        return [each_plant(of_plant, *row, *own_gains(K, described)) for row in rows]

    def values(
        self, objective: Objective, K: Float[Array, "m p"], described: Any
    ) -> Float[Array, " plants"]:
        """An objective on each plant, as a search sees it."""
        return joined(
            self.each_loop(self._soft(objective).stand_in, K, described)
        ).astype(K.dtype)

    def total(self, costs: Float[Array, " plants"]) -> Float[Array, ""]:
        return soft_max(costs, self.softness) if self.worst_case else jnp.mean(costs)

    def cost(self, K: Float[Array, "m p"], described: Any) -> Float[Array, ""]:
        assert self.objective is not None
        return self.total(self.values(self.objective, K, described))

    def overshoots(self, values: Float[Array, "limits plants"]) -> Array:
        """The shares by which these values of the limits' objectives miss them."""
        pairs = zip(self.limits, values, strict=True)
        return jnp.stack([overshoot(row, x.bound, x.lower) for x, row in pairs])

    def _in_pieces(self) -> tuple[Criterion, ...]:
        """One function for all the norms and margins, and one for each of the rest.

        A function's derivative is taken once for each of its pieces, and a caller's own
        may be dear.
        """
        cost = [] if self.objective is None else [Cost(self.objective)]
        every: list[Any] = [*cost, *self.limits]
        shared = [x for x in every if is_shared(x.objective)]
        others = [[x] for x in every if not is_shared(x.objective)]
        return tuple(partial(self._pieces, x) for x in (shared, *others) if x)

    def _pieces(
        self, wanted: list[Cost | Limit], K: Float[Array, "m p"], described: Any
    ) -> tuple[Array, list[Array]]:
        signs = [-1 if isinstance(x, Limit) and x.lower else 1 for x in wanted]

        def of_loop(loop: Loop) -> list[Array]:
            ready = measured_together([x.objective for x in wanted], loop, exact=False)
            pairs = zip(ready, signs, strict=True)
            return [rising_pieces(*x, loop).astype(K.dtype) for x in pairs]

        cost, over = K.ravel()[:0], [K.ravel()[:0]] * len(self.limits)
        each = self.each_loop(of_loop, K, described)
        for asked, sign, *stacks in zip(wanted, signs, *each, strict=True):
            flat = jnp.concatenate([x.ravel() for x in stacks])
            if isinstance(asked, Limit):
                number = [x is asked for x in self.limits].index(True)
                over[number] = overshoot(flat, sign * asked.bound)
            else:
                mean = pieces_of_sum(stacks) / sum(map(len, stacks))
                cost = (
                    flat
                    if self.worst_case or len(stacks) == len(stacks[0]) == 1
                    else mean
                )
        return cost, over

    def loosened(self, where: Any) -> "Task":
        """As `GainMap.loosened`."""
        return replace(self, structure=self.structure.loosened(where))


@traced_once()
def _units(task: Task) -> Units:
    plants, goal = task.plants, task.goal
    if task.state_feedback:
        return matrix_units(plants[0], goal.speed(plants[0]))

    def frequencies(modes: Array) -> tuple[Array, Array]:
        if task.ignored is not None:
            # As integrators they have no say in the units.
            fixed = jnp.concatenate([x.modes.ravel() for x in task.ignored])
            gaps = jnp.abs(modes[:, None] + plane_origin(plants[0]) - fixed)
            same = gaps <= _SAME_MODE * jnp.abs(modes)[:, None]
            modes = jnp.where(jnp.any(same, axis=1), 0, modes)
        for stack in plants:
            if isinstance(exact := exact_of(stack), DelaySystem):
                # A dead time sets a loop's pace, well below its model's poles.
                spans = each(lambda x: x.matrices.spans, exact)
                modes = jnp.append(modes, -1 / jnp.max(spans))
        return goal.frequencies(plants[0], modes)

    return loop_units(plants, task.structure, task.order, frequencies)
