"""The modes that no gain of a task's structure moves, by the test of `analysis`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..analysis.fixed_modes import fixed_modes
from ..analysis.ranks.criteria import default_rtol, keeps_rank, loop_strength
from ..analysis.ranks.structure import generic_values
from ..linalg.basics import or_one
from ..linalg.batching import if_needed
from ..linalg.eigen import eig, eigvals
from ..linalg.realisation import Realisation
from ..linalg.tolerances import beyond_double_pole, epsilon
from ..model.arrays import AnyArray, is_traced
from ..model.loop import augment
from ..model.plants.stacks import each, unstack
from ..model.problem import Problem, Scaled
from ..model.structures.static import Affine, GainMap, Pattern, Unstructured
from ..model.targets.poles import pair
from ..request.task import Task
from ..runtime.compiling import compiled

# The sizes of the parameters at which a structure shows which entries it can change.
_PROBES = np.geomspace(1e-9, 1e9, 19).repeat(4)[:, None]


def fixed_modes_of(task: Task) -> tuple[Complex[AnyArray, "N n"], ...]:
    """For each stack, the modes of each plant that are proved fixed, padded with NaN."""
    if is_traced(task):
        return _traced(task)
    structure, found = _enclosing(task.structure, task.plants[0].A.dtype), []
    for stack in task.plants:
        shape = len(stack.A), stack.n_states + task.order
        found.append(np.full(shape, np.nan, np.result_type(stack.A.dtype, 1j)))
        for row, plant in zip(
            found[-1], unstack(augment(stack, task.order)), strict=True
        ):
            modes = _proved(plant, structure)
            row[: len(modes)] = modes[: len(row)]
    return tuple(found)


def _proved(plant: Any, structure: Any) -> np.ndarray:
    try:
        return fixed_modes(plant, structure).modes
    except (ValueError, np.linalg.LinAlgError):
        # The fixed entries alone may close a loop with no solution. That proves nothing.
        return np.zeros(0)


@compiled()
def _gains(structure: GainMap, params: Any) -> Float[Array, "k m p"]:
    return jax.vmap(structure.gain)(params)


def _enclosing(structure: GainMap, dtype: Any) -> Pattern | Affine | None:
    """A structure that the analysis takes, with at least the gains of this one."""
    if isinstance(structure, Pattern | Affine | Unstructured):
        return None if isinstance(structure, Unstructured) else structure
    shape = len(_PROBES), structure.size
    params = _PROBES * generic_values(np.random.default_rng(0), shape)
    gains = np.asarray(_gains(structure, params.astype(dtype)))
    gains = gains[np.isfinite(gains).all(axis=(1, 2))]
    free = np.any(gains != gains[:1], axis=0)
    return Pattern(free, gains[0]) if free.any() else None


def generic_gains(problem: Problem) -> Float[Array, "2 m p"]:
    keys = jax.random.split(jax.random.key(0))
    sizes = jnp.array([1, 0.3], problem.speed.dtype)[:, None]
    return jax.vmap(problem.gain)(sizes * jax.vmap(problem.random_params)(keys))


@compiled()
def _traced(task: Task) -> tuple[Complex[Array, "N n"], ...]:
    """The same criteria, without the analysis' search over splits and multiple modes.

    A mode is suspect if two random gains leave it in one place, and fixed if no loop
    through it is strong and its split loses rank. It may miss a defective mode.
    """
    problem = task.problem()
    K, other = generic_gains(problem)

    def of_plant(plant: Scaled) -> Array:
        modes, moved = eigvals(jax.vmap(plant.closed_loop)(jnp.stack([K, other])))
        shifts = jnp.abs(moved[pair(jnp.abs(moved - modes[:, None]))] - modes)
        stays = shifts < beyond_double_pole(modes) * jnp.maximum(jnp.abs(modes), 1)
        fixed = if_needed(
            jnp.any(stays),
            lambda stays, given: stays & _loses_rank(*given),
            stays,
            (plant, K, other != K, modes),
        )
        return jnp.where(fixed, problem.unscale(modes), jnp.nan)

    return tuple(each(of_plant, stack) for stack in problem.stacks)


def _loses_rank(
    plant: Scaled, K: Array, mask: Bool[Array, "m p"], modes: Complex[Array, " n"]
) -> Bool[Array, " n"]:
    """Anderson and Clements' test, for each mode of the loop under a generic gain."""
    D = jnp.zeros_like(K.T) if plant.D is None else plant.D
    A, B, C, D = Realisation(plant.A, plant.B, plant.C, D).closed(
        K / plant.gain_units, plant.D is not None
    )
    n, rtol, system = len(A), default_rtol(A.dtype), jnp.block([[A, B], [C, D]])
    values, vectors = jax.vmap(eig)(jnp.stack([A.T, A]))
    diagonal = jnp.pad(jnp.eye(n, dtype=A.dtype), [(0, x - n) for x in system.shape])
    doubt = rtol * jnp.abs(system) + 200 * epsilon(A) * jnp.max(jnp.abs(A)) * diagonal

    def test(mode: Array) -> Array:
        left, right = (
            V[:, jnp.argmin(jnp.abs(x - mode))]
            for x, V in zip(values, vectors, strict=True)
        )
        drive = jnp.abs(left @ B) / or_one(jnp.linalg.norm(B, axis=0))
        observed = jnp.abs(C @ right) / or_one(jnp.linalg.norm(C, axis=1))
        live = drive > rtol
        rows, columns = (
            jnp.append(jnp.ones(n, bool), x)
            for x in (live @ mask, ~live & mask.any(axis=1))
        )
        pencil = jnp.outer(rows, columns) * (system - mode * diagonal)
        return (loop_strength(mask, drive, observed) <= rtol) & ~keeps_rank(
            pencil, doubt, n
        )

    return jax.lax.map(test, modes)
