"""State feedback, and its dual."""

from dataclasses import replace
from types import EllipsisType
from typing import Any, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..analysis.text import format_poles
from ..model.arrays import (
    Checked,
    MatrixLike,
    ScalarLike,
    as_gain,
    as_matrix,
    as_tolerance,
    is_traced,
)
from ..model.plants.kinds import as_any_system, as_timed_system, is_nonrational
from ..model.plants.nonrational import AnySystemLike
from ..model.plants.stacks import unstack
from ..model.plants.system import System, SystemLike, as_plant, is_system
from ..model.plants.variations import measuring_state
from ..model.precision import precision_of
from ..model.structures.compensators import AnyStructure, realise
from ..model.structures.parametric import from_block
from ..model.targets.kept_modes import Keep
from ..model.targets.poles import as_poles
from ..model.targets.regions import Disc, Region, as_region
from ..model.types import ControllerLike
from ..objectives import conditioning
from ..objectives.base import ObjectiveLike
from ..request.goals import PoleGoal
from ..request.making import make_task
from ..request.task import Task
from ..results.design import Design, DesignInterrupted, checked
from ..runtime.compiling import compiled
from ..solvers.base import PoleSolver
from ..solvers.state.deflation import Deflation
from ..verdict.fixed_modes import fixed_modes_of
from .delivery import run
from .place_output import is_meant, place_output, require_defined
from .plans import state_plan


def place(
    A: MatrixLike | AnySystemLike,
    B: MatrixLike | None = None,
    poles: MatrixLike | None = None,
    *,
    keep: Region | Disc | None = None,
    objective: ObjectiveLike | EllipsisType | None = ...,
    dt: ScalarLike | None = None,
    plane: Literal["z"] | None = None,
    solver: PoleSolver | None = None,
    init: ControllerLike | None = None,
    starts: int | None = None,
    seed: int | Array = 0,
    rtol: float = 1e-3,
    throw: bool = True,
) -> Design:
    """A state feedback K that gives A - B K these poles.

    By default the freedom of several inputs goes to well-conditioned eigenvectors.
    Another `objective` is minimised instead, and with None the first gain found is
    returned. With fewer poles than states, the least stable of the modes that can move
    do, and the others stay; with `keep`, those outside that region move. `dt` marks a
    discrete plant. A system may stand for the matrices: `place(plant, poles)`.

    A discrete plant's poles lie in the z-plane. Unstable ones on the left look like s-plane
    poles, and are refused unless `plane="z"` says that they are meant.

    For a plant with dead time it is `place_output` on the states: the poles are roots of
    the exact loop, and all its others must be stable.
    """
    if is_nonrational(A):
        if keep is not None or dt is not None or (B is None) == (poles is None):
            raise TypeError(
                "with dead time, give the plant and poles, and no keep or dt"
            )
        design = place_output(
            measuring_state(as_timed_system(A)),
            cast(Any, B if poles is None else poles),
            objective=None if objective is ... else objective,
            plane=plane,
            solver=solver,
            init=init,
            starts=starts,
            seed=seed,
            rtol=rtol,
            throw=False,
        )
        return checked(replace(design, _verb="place"), throw)
    A, B, poles, dt = _unpacked("B", A, B, poles, dt)
    plant = as_plant(System(A, B, dt=dt))
    poles = as_poles(poles, plant.n_states)
    goal = PoleGoal(poles, as_tolerance("rtol", rtol), None, is_meant(plane, plant.dt))
    if isinstance(solver, Deflation) and solver.split is not None:
        _require_real_poles(solver.split, poles)
    robust = objective is ... or (objective is conditioning and solver is None)
    objective = None if robust else objective
    task = make_task(
        plant, goal, objective=objective, init=init, seed=seed, state_feedback=True
    )
    if keep is not None or len(poles) < plant.n_states:
        task = replace(task, goal=replace(goal, keep=_as_keep(keep, plant, goal)))
    require_defined(task)
    plan = state_plan(task, solver, starts, robust and init is None)
    return checked(replace(run(task, plan, plant), _verb="place"), throw)


def place_observer(
    A: MatrixLike | SystemLike,
    C: MatrixLike | None = None,
    poles: MatrixLike | None = None,
    *,
    structure: AnyStructure | None = None,
    dt: ScalarLike | None = None,
    init: ControllerLike | None = None,
    throw: bool = True,
    **options: Any,
) -> Design:
    """An observer gain, `.K`, that gives A - K C these poles.

    It takes the keywords of `place`, whose dual it is: an objective sees the
    transposed loop. With a static `structure` for the gain, which is states by
    outputs, it is `place_output` on the plant (A, I, C), and takes that verb's keywords.
    """
    A, C, poles, dt = _unpacked("C", A, C, poles, dt)
    n = len(as_matrix("A", A))
    plant = as_plant(System(A, np.eye(n), C, dt=dt))
    if structure is not None:
        if "order" in options or realise(structure, plant, 0)[1]:
            raise ValueError(
                "an observer's gain is static: it takes no order or states"
            )
        design = place_output(
            plant, poles, structure=structure, init=init, throw=False, **options
        )
        return checked(replace(design, _verb="place_observer"), throw)
    if init is not None:
        init = as_gain("init", init, (n, plant.n_outputs)).T

    def transposed(dual: Design) -> Design:
        L, path = dual.K.T, dual.path and dual.path._replace(K=dual.path.K.mT)
        parts = {"K": L, "controller": from_block(L, 0, plant), "path": path}
        return replace(dual, plant=plant, _verb="place_observer", **parts)

    try:
        dual = place(
            plant.A.T, plant.C.T, poles, dt=dt, init=init, throw=False, **options
        )
    except DesignInterrupted as stop:
        raise DesignInterrupted(stop.design and transposed(stop.design)) from None
    return checked(transposed(dual), throw)


def _unpacked(
    name: str, A: Any, ports: Any, poles: Any, dt: Any
) -> tuple[Checked, ...]:
    """A, the matrix `name`, the poles and dt, from those or from a system and poles."""
    if is_nonrational(A):
        as_plant(as_any_system(A))  # It raises, with the reason.
    given = (ports is not None) + (poles is not None)
    if given == 2 and not is_system(A):
        return A, ports, poles, dt
    if given != 1 or not (is_system(A) or isinstance(A, tuple)):
        raise TypeError(f"give A, {name} and poles, or a system and poles")
    if dt is not None:
        raise TypeError("dt does not go with a system, which has its own")
    plant = as_plant(A, own_states=True)
    poles, dt = ports if poles is None else poles, cast(Any, plant.dt)
    return plant.A, getattr(plant, name), poles, dt


def _require_real_poles(split: Any, poles: Any) -> None:
    odd = sum(count % 2 for count in split)
    if (
        not is_traced(poles)
        and (real := np.sum(np.isreal(np.real_if_close(poles)))) < odd
    ):
        raise ValueError(
            f"split has {odd} odd shares, each of which needs a real pole, but poles "
            f"has only {real}"
        )


@compiled(static_argnums=(2,))
def _survey(keep: Keep, plant: System, count: int) -> tuple[Any, Any, Any]:
    modes = keep.ranked(plant)
    return keep.fits(plant, count), modes, keep.outside(modes, plant.dt)


@compiled()
def _sparing(task: Task, fixed: tuple[Any, ...]) -> Keep:
    assert isinstance(task.goal, PoleGoal)
    (plant,), modes = unstack(task.plants[0]), fixed[0][0]
    # A fixed mode among the targets is meant to answer for that target.
    unwanted = task.goal.unwanted(plant, modes, task.goal.speed(plant))
    modes = jnp.where(unwanted, modes, jnp.nan)
    return Keep(None).sparing(plant, modes, len(task.goal.poles))


def _keep_most_stable(plant: System, goal: PoleGoal) -> Keep:
    """The most stable modes stay, and so do uncontrollable ones where there is a choice."""
    task = make_task(plant, goal, state_feedback=True)
    with task.precision() as precision:
        task = precision.cast(task)
        if precision.traced:
            task = jax.tree.map(jnp.nan_to_num, jax.lax.stop_gradient(task))
        fixed = fixed_modes_of(task)
        if not precision.traced and np.isnan(fixed).all():
            return Keep(None)
        return precision.deliver(_sparing(task, fixed))


def _as_keep(region: Any, plant: System, goal: PoleGoal) -> Keep:
    if region is not None and not isinstance(region, Region | Disc):
        raise TypeError(f"keep must be a Region or a Disc, but it is {region!r:.60}")
    count = len(goal.poles)
    keep = _keep_most_stable(plant, goal) if region is None else Keep(as_region(region))
    if is_traced(keep, plant.A, plant.dt):
        return keep
    open_loop = System(plant.A, np.zeros(plant.B.shape), dt=plant.dt)
    with precision_of((keep, open_loop)) as precision:
        fits, modes, outside = map(
            np.asarray, _survey(*precision.cast((keep, open_loop)), count)
        )
    if fits:
        return keep
    if region is not None:
        raise ValueError(
            f"poles must have one value for each of the {outside.sum()} modes outside "
            f"keep ({format_poles(modes[outside]) or 'none'}), but it has {count}"
        )
    pair = complex(modes[count - 1].real, abs(modes[count - 1].imag))
    raise ValueError(
        f"poles has {count} values, which would move only half of the open-loop pair "
        f"{format_poles([pair])}: give one more or one fewer, or pass keep"
    )
