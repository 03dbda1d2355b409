"""Set aside the fixed modes that lie outside a region."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg.eigen import invariant_projector, with_modes_at
from ..linalg.tolerances import rounding_noise
from ..model.plants.stacks import each, each_plant
from ..model.plants.system import System
from ..model.problem import Problem, Scaled
from ..model.targets.ignored_modes import Ignored, hidden_below
from ..model.targets.regions import Region, excess_of
from ..objectives import abscissa
from ..request.freezing import prepared
from ..request.task import Task
from ..runtime.compiling import compiled
from ..verdict.fixed_modes import fixed_modes_of, generic_gains

# How far inside the region the modes are shifted, at most, in the problem's scale; and
# how far where they would otherwise stop a search for the least abscissa.
_DEPTH, _DEEP = 3.0, 300.0


def ignoring_fixed_modes(task: Task) -> Task:
    """The task whose region does not bind the modes that are proved fixed."""
    with prepared(replace(task, objective=None, limits=())) as (precision, cast):
        if precision.traced:
            raise TypeError(
                "ignore_fixed needs concrete input, because the number of fixed modes "
                "decides a shape: call it outside jit, vmap and grad"
            )
        fixed = fixed_modes_of(cast)
        if all(np.isnan(modes).all() for modes in fixed):
            return task
        ignored = jax.tree.map(
            np.asarray, _shifted(cast, fixed, task.objective is abscissa)
        )
    if all(np.isnan(x.modes).all() for x in ignored):
        return task
    return replace(task, ignored=tuple(map(_trimmed, ignored)))


def _trimmed(ignored: Any) -> Ignored:
    """Each column of these lists costs the search an SVD for each evaluation."""

    def packed(modes: np.ndarray) -> np.ndarray | None:
        count = np.sum(~np.isnan(modes), axis=1).max()
        return np.sort(modes)[:, :count] if count else None

    listed = packed(ignored.modes)
    return ignored._replace(
        turning=packed(ignored.turning),
        listed=ignored.modes[:, :0] if listed is None else listed,
    )


@compiled()
def ignored_alike(
    task: Task, fixed: tuple[Any, ...], ignored: Any
) -> tuple[Ignored, ...]:
    """Of the plants' fixed modes, those that stand for the ones that a design ignored.

    Each of those excuses the nearest, unless that one lasts or grows where it did not.
    """
    problem = task.problem()

    def fate(modes: Array, dt: Any) -> Array:
        """-1 for a mode that dies away, 0 for one that stays, and 1 for one that grows."""
        excess = excess_of(Region(), dt, modes)
        near = rounding_noise(excess) * problem.norm
        return jnp.where(jnp.abs(excess) <= near, 0, jnp.sign(excess))

    def of_plant(plant: System, modes: Array) -> Ignored:
        def excuse(taken: Array, mode: Array) -> tuple[Array, None]:
            worse = fate(modes, plant.dt) > fate(mode[None], plant.dt)
            gaps = jnp.where(taken | worse, jnp.nan, jnp.abs(modes - mode))
            nearest = jnp.arange(len(modes)) == jnp.nanargmin(gaps)
            return taken | nearest, None

        taken, _ = jax.lax.scan(excuse, jnp.zeros(len(modes), bool), ignored)
        place = problem.unscale(_place(task, problem, False))
        return Ignored(jnp.where(taken, modes, jnp.nan), place, problem.norm)

    return tuple(each_plant(of_plant, *x) for x in zip(task.plants, fixed, strict=True))


def _place(task: Task, problem: Problem, deep: bool) -> Array:
    """Where the search sees the ignored modes, in the problem's scale."""
    left, right = task.goal.for_solver(task.plants[0], problem).interval
    depth, share = (_DEEP, 0.99) if deep else (_DEPTH, 0.5)
    return right - jnp.minimum(depth, share * (right - left))


@compiled(static_argnums=(2,))
def _shifted(task: Task, fixed: tuple[Any, ...], deep: bool) -> tuple[Ignored, ...]:
    norm = task.problem().norm

    def outside(plant: Any, modes: Array) -> Array:
        return jnp.where(task.goal.blocking(plant, modes, norm), modes, jnp.nan)

    modes = [each_plant(outside, *x) for x in zip(task.plants, fixed, strict=True)]
    unshifted = tuple(Ignored(x, *jnp.zeros((2, len(x)), norm.dtype)) for x in modes)
    problem = replace(task, ignored=unshifted).problem()
    place = _place(task, problem, deep)
    gains, tolerance = generic_gains(problem), hidden_below(norm)

    def shift_modes(plant: Scaled, modes: Array) -> Ignored:
        first, other = jax.vmap(plant.closed_loop)(gains)
        M, change = first, first - other
        rest = (modes - problem.origin) / problem.speed
        for _ in ("right vectors", "left vectors"):
            projector, taken = invariant_projector(M, change, rest, tolerance)
            M, change = with_modes_at(place, M, projector).T, change.T
            rest = jnp.where(taken, jnp.nan, rest)
        t = plant.state_units
        shift = problem.speed * (M - first) * t[:, None] / t
        turning = jnp.where(jnp.isnan(rest), jnp.nan, modes)
        return Ignored(modes, problem.unscale(place), problem.norm, shift, turning)

    return tuple(each(shift_modes, *x) for x in zip(problem.stacks, modes, strict=True))
