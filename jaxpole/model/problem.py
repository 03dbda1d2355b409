"""What solvers see: a map from parameters to closed loops, all near unit scale."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from ..linalg.basics import or_one, traced_once
from ..linalg.eigen import eigvals, invariant_projector, with_modes_at
from .loop import plane_origin, through
from .plants.stacks import Stacks, each, each_plant, own_gains
from .plants.system import System
from .structures.static import GainMap
from .units import Units, dynamics

# A function of the gain, and of the parameters as `Design.params` shows them.
Criterion = Callable[[Array, Any], Any]


class Scaled(NamedTuple):
    """A plant without its units."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "p n"]
    D: Float[Array, "p m"] | None
    state_units: Float[Array, " n"]
    gain_units: Float[Array, "m p"]
    ignored: tuple[Complex[Array, " k"], Float[Array, ""]] | None = None
    """Fixed modes, and the place at which each closed loop shows them instead."""

    def feedback(self, K: Float[Array, "m p"]) -> Float[Array, "m p"]:
        """What a gain in the caller's units does to C x."""
        K = K / self.gain_units
        return K if self.D is None else through(K, self.D)

    def gain(self, feedback: Float[Array, "m p"]) -> Float[Array, "m p"]:
        """The inverse of `feedback`."""
        K = feedback if self.D is None else through(feedback, -self.D)
        return K * self.gain_units

    def closed_loop(self, K: Float[Array, "m p"]) -> Float[Array, "n n"]:
        M = self.A - self.B @ self.feedback(K) @ self.C
        if self.ignored is None:
            return M
        modes, place = self.ignored
        return with_modes_at(place, M, invariant_projector(M, M[:0], modes)[0])


class Problem(eqx.Module):
    """Stacks of scaled plants under one structured gain.

    A scaled pole is (pole - origin) / speed.
    """

    stacks: tuple[Scaled, ...]
    structure: GainMap
    param_units: Float[Array, " q"]
    speed: Float[Array, ""]
    band: Float[Array, ""]
    """The highest frequency that matters to the request, over `speed`."""
    norm: Float[Array, ""]
    """The size of the balanced A in the caller's units, which sets its rounding error."""
    origin: float = eqx.field(static=True)
    order: int = eqx.field(static=True)
    """The last so many states, inputs and outputs are the controller's own."""
    objective: Criterion | None = None
    pieces: tuple[Criterion, ...] = ()
    """Each gives an array of smooth functions for the objective, and a list with one for
    each limit's overshoot. Any may be empty, and the greatest of them all counts."""
    counted: Callable[[Array], tuple[Array, Array]] | None = None
    """For measured plants, whose stacks only hold their units: a gain's barrier, and its
    margin by the count of encirclements."""

    @property
    def plants(self) -> list[Scaled]:
        """One by one, for solvers whose cost rules out many."""
        return [
            jax.tree.map(lambda x, k=k: x[k], stack)
            for stack in self.stacks
            for k in range(len(stack.A))
        ]

    @property
    def plant(self) -> Scaled:
        (only,) = self.plants
        return only

    def gain(self, params: Float[Array, " q"]) -> Float[Array, "m p"]:
        """The gain in the caller's units."""
        return _gain(self.structure, params * self.param_units)

    def params(self, K: Float[Array, "m p"]) -> Float[Array, " q"]:
        return self.structure.params(K) / self.param_units

    def describe(self, params: Float[Array, " q"]) -> Any:
        return _described(self.structure, params * self.param_units)

    def cost(self, params: Float[Array, " q"]) -> Float[Array, ""]:
        assert self.objective is not None
        return self.objective(self.gain(params), self.describe(params))

    def size(self, K: Float[Array, "m p"]) -> Float[Array, ""]:
        """The norm of a gain, without its units."""
        return jnp.linalg.norm(K / self.stacks[0].gain_units[0])

    def closed_loops(self, params: Float[Array, " q"]) -> list[Float[Array, "N n n"]]:
        K = self.gain(params)
        return [
            each(lambda plant, K=K: plant.closed_loop(K), stack, *own_gains(K))
            for stack in self.stacks
        ]

    def poles(self, params: Float[Array, " q"]) -> Complex[Array, " all"]:
        return _poles(self.without_criteria(), params)

    def without_criteria(self) -> "Problem":
        """What all requests for these plants and this structure have in common."""
        return replace(self, objective=None, pieces=(), counted=None)

    def side_by_side(self) -> tuple[Array, Array, Callable[[Array], Array]]:
        """All plants as one: A, B, and the state feedback that the parameters give."""
        plants = self.plants

        def state_feedback(params: Array) -> Array:
            K = self.gain(params)
            return block_diag(*(plant.feedback(K) @ plant.C for plant in plants))

        A, B = block_diag(*(x.A for x in plants)), block_diag(*(x.B for x in plants))
        return A, B, state_feedback

    def unscale(self, poles: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        return self.origin + self.speed * poles

    def random_params(self, key: PRNGKeyArray) -> Float[Array, " q"]:
        """Parameters that give the loop a gain of about 1."""
        ports, q = max(self.structure.shape), self.structure.size
        return jax.random.normal(key, (q,), self.speed.dtype) * (ports / q) ** 0.5


@traced_once()
def _gain(structure: GainMap, params: Float[Array, " q"]) -> Float[Array, "m p"]:
    return structure.gain(params)


@traced_once()
def _described(structure: GainMap, params: Float[Array, " q"]) -> Any:
    return structure.describe(params)


@traced_once()
def _poles(problem: Problem, params: Float[Array, " q"]) -> Complex[Array, " all"]:
    return jnp.concatenate([eigvals(M).ravel() for M in problem.closed_loops(params)])


def make_problem(
    plants: Stacks,
    structure: GainMap,
    units: Units,
    order: int,
    feedthrough: bool,
    objective: Criterion | None = None,
) -> Problem:
    """Scale the plants, to which the controller's `order` states have been added."""
    speed, band, states, inputs, outputs = jax.lax.stop_gradient(units)
    gain_units = inputs[:, None] / outputs

    def scale(plant: System, t: Array) -> Scaled:
        return Scaled(
            dynamics(plant) * t / t[:, None] / speed,
            plant.B * inputs / t[:, None] / speed,
            plant.C * t / outputs[:, None],
            plant.D * gain_units.T if feedthrough else None,
            t,
            gain_units,
        )

    stacks = tuple(each_plant(scale, *x) for x in zip(plants, states, strict=True))
    sizes = [jnp.linalg.norm(x.A, axis=(1, 2)) / x.A.shape[1] ** 0.5 for x in stacks]
    norm = speed * jnp.maximum(jnp.max(jnp.concatenate(sizes)), 1)
    effects = or_one(structure.effects(1 / gain_units))
    param_units, norm = jax.lax.stop_gradient((1 / effects, norm))
    origin = plane_origin(plants[0])
    return Problem(
        stacks, structure, param_units, speed, band, norm, origin, order, objective
    )
