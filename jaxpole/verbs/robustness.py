"""How a design fares on plants that it was not made for."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..engine.ignoring import ignored_alike
from ..model.arrays import AnyArray, is_traced, namespace, require_gain_shape
from ..model.plants.sampling import common_dt
from ..model.plants.stacks import as_plants, stacks_of, unstack, with_dt
from ..model.servo import Servo
from ..model.status import Status
from ..model.structures.compensators import realise
from ..model.structures.parametric import Parametric
from ..model.structures.pid import PID
from ..model.targets.ignored_modes import Ignored
from ..model.targets.regions import Disc, Region
from ..model.types import PlantLike
from ..objectives import Limit, Objective
from ..objectives.measures import abscissa
from ..request.criteria import listed_limits
from ..request.freezing import prepared, recorded
from ..request.given import given_task
from ..request.task import Task
from ..results.design import Design
from ..results.limits import MeasuredLimit, measured_limits
from ..runtime.compiling import compiled
from ..verdict.fixed_modes import fixed_modes_of
from ..verdict.judging import judge
from .worst_case import on_outputs


class _Verdicts(NamedTuple):
    share: AnyArray
    met: AnyArray
    margins: AnyArray


class Robustness(_Verdicts):
    """The `share` of the plants that meet the request, and for each its verdict.

    It unpacks into share, met and margins. By name it also has the `limits`, each
    with its `values` on these plants.
    """

    limits: tuple[MeasuredLimit, ...] = ()

    def __repr__(self) -> str:
        return f"Robustness(share={self.share}, of {self.met.shape[-1]} plants)"


def _result(verdicts: Iterable[Any], limits: Any) -> Robustness:
    result = Robustness(*verdicts)
    result.limits = limits
    return result


jax.tree_util.register_pytree_node(
    Robustness, lambda x: ((tuple(x), x.limits), None), lambda _, x: _result(*x)
)


def robustness(
    design: Design | Servo,
    plants: PlantLike,
    region: Region | Disc | None = None,
    *,
    limits: Sequence[Limit] | None = None,
) -> Robustness:
    """Close the design's controller around other plants, and judge each loop.

    The region and the limits are the design's own by default. Without any region,
    the loops must be stable. Where the design ignored fixed modes, as many may stay
    outside on each plant, if they are proved fixed there too and none lasts or grows where
    the design's did not. A `Servo` has no request of its own, and its step figures are
    those of its own law.
    """
    if isinstance(design, Servo):
        return _of_servo(design, plants, region, limits)
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a Design or a Servo, not a {type(design).__name__}: for a "
            "controller of your own, pass output_servo(plant, controller)"
        )
    stacks, controller = stacks_of(as_plants(plants)), design.controller
    require_gain_shape(
        "design", controller.D.shape, (stacks[0].n_inputs, stacks[0].n_outputs)
    )
    names, free = "plants and design", not controller.n_states
    stacks = with_dt(stacks, common_dt(stacks[0].dt, controller.dt, names, free))
    limits = _own_limits(design) if limits is None else limits
    task = given_task(stacks, controller, region or design.region, limits)
    return _judged(replace(task, ignored=_ignored(design, task)), design.params)


def _judged(given: Task, params: Any) -> Robustness:
    with prepared(given, params) as (precision, task):
        verdicts, values = precision.deliver(_judge(task, precision.cast(params)))
    return _result(verdicts, measured_limits(recorded(given.limits, task), values))


def _of_servo(
    servo: Servo,
    plants: PlantLike,
    region: Region | Disc | None,
    limits: Sequence[Limit] | None,
) -> Robustness:
    """Limit by limit, since a servo that reads the state shows each another plant."""

    def under(objective: Objective, *asked: Limit) -> Robustness:
        seen, law = plants, servo
        if servo._reads_state:
            objective, seen, law = on_outputs(objective, plants, servo)
        own = [Limit(objective, x.bound, lower=x.lower) for x in asked]
        return _judged(given_task(stacks_of(as_plants(seen)), law, region, own), None)

    found = [under(x.objective, x) for x in listed_limits(limits)] or [under(abscissa)]
    met = reduce(operator.and_, (x.met for x in found))
    measured = tuple(limit for x in found for limit in x.limits)
    return _result((met.mean(), met, found[0].margins), measured)


def _ignored(design: Design, task: Task) -> tuple[Ignored, ...] | None:
    """The modes of the task's plants that are to it what the design's ignored ones were."""
    obstacles, xp = design._obstacles, namespace(design._obstacles)
    # A design from an older file does not say that it ignored any.
    told = (
        design.region is not None
        and not is_traced(obstacles)
        and design.status != Status.FIXED_MODE
    )
    if not (design._ignores or (told and len(design.fixed_modes))):
        return None
    # Of a design for several plants, the one with the most such modes stands for all.
    sizes = [plant.n_states + task.order for plant in unstack(design.plant)]
    rows = xp.split(
        xp.where(xp.isfinite(obstacles), obstacles, np.nan), np.cumsum(sizes)[:-1]
    )
    rows = xp.stack(
        [xp.pad(x, (0, max(sizes) - len(x)), constant_values=np.nan) for x in rows]
    )
    modes = rows[xp.argmax(xp.isfinite(rows).sum(axis=1))]
    order = 0 if isinstance(design.structure, Parametric | PID) else design.order
    structure, _ = realise(design.structure, task.plants[0], order)
    with prepared(replace(task, structure=structure, limits=())) as (precision, ready):
        return precision.deliver(
            ignored_alike(ready, fixed_modes_of(ready), precision.cast(modes))
        )


def _own_limits(design: Design) -> list[Limit]:
    for limit in design.limits:
        if limit.objective is None:
            raise ValueError(
                f"the design's limit on {limit.name} calls a function, which its file "
                "could not hold: pass the limits again, as limits=[...]"
            )
    return [Limit(x.objective, x.bound, lower=x.lower) for x in design.limits]


@compiled()
def _judge(task: Task, params: Any) -> tuple[_Verdicts, Any]:
    measured, verdict = judge(task, task.init, params, task.goal.speed(task.plants[0]))
    share = jnp.mean(verdict.met, dtype=measured.K.dtype)
    return _Verdicts(share, verdict.met, -measured.violation), measured.limited
