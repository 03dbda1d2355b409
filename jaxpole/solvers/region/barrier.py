"""A smooth barrier that keeps the poles inside bounds, and the gain modest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg.basics import squared, when
from ...linalg.eigen import eig
from ...linalg.realisation import Realisation
from ...model.plants.stacks import each, own_gains
from ...model.problem import Problem, Scaled
from ...model.targets.bounds import Bound, Sampled
from ..descent import Point, plain
from .edges import edge_of
from .energies import energies, modal_energies

# A controller's inner gains count for less than those that the plant feels: a filter
# is fast by design.
_INNER_WEIGHT = 0.15
# The weight of a sampled bound's own term. Its edge does most of the work.
_SAMPLED_WEIGHT = 0.2
# From so many states on, one `eig` is cheaper than the Lyapunov equations.
_MODAL_STATES = 8


class Weighting(NamedTuple):
    """How the barrier weighs a loop. The default defines the central design."""

    states: Any = 0.0
    """The weight of a port on each state, which makes the barrier rounder."""
    price: Any = 1.0
    """The weight of the gain."""
    depth: Any = 4.0
    """The frequency at which the weight falls off, over the middle of the band."""


def barrier(
    problem: Problem,
    params: Float[Array, " q"],
    bounds: tuple[Bound, ...],
    weighting: Weighting = Weighting(),  # noqa: B008
    measure: Callable[..., Array] = energies,
) -> Float[Array, ""]:
    rough = problem.structure.roughness(params)
    K = problem.gain(params)
    return barrier_of_gain(problem, K, bounds, weighting, measure) + rough


def barrier_point(
    problem: Problem,
    bounds: tuple[Bound, ...],
    weighting: Weighting,
    params: Float[Array, " q"],
) -> Point:
    """The barrier with its gradient, in the quickest way that is exact."""

    def by(measure: Callable[..., Array]) -> Callable[[Array], Point]:
        return plain(lambda x: barrier(problem, x, bounds, weighting, measure))

    exact = jax.jit(by(energies))
    if problem.counted or max(x.A.shape[-1] for x in problem.stacks) < _MODAL_STATES:
        return exact(params)

    def by_modes(params: Array) -> Point:
        point = by(modal_energies)(params)
        return when(jnp.isnan(point.value), lambda point: exact(point.x), point)

    # Elsewhere an `eig` costs far more than products do.
    return jax.lax.platform_dependent(params, cpu=by_modes, default=exact)


def barrier_of_gain(
    problem: Problem,
    K: Float[Array, "m p"],
    bounds: tuple[Bound, ...],
    weighting: Weighting = Weighting(),  # noqa: B008
    measure: Callable[..., Array] = energies,
) -> Float[Array, ""]:
    """The sum over the bounds of the log of the loop's energy; infinite outside any.

    The energy is the mean square, along the bound's edge, of the four responses from
    a disturbance at the inputs and noise at the outputs to the inputs and outputs.
    It does not depend on the coordinates of the states, a fast stable mode adds
    nothing to it, and it charges for gain. It comes from a Lyapunov equation, so no
    eigenvalue is differentiated. Only the images of damping and frequency bounds in
    the z-plane, which are no circles, add a term in the eigenvalues. The energies of
    several plants are averaged.
    """
    if problem.counted is not None:
        return problem.counted(K)[0]
    edges = [edge_of(bound) for bound in bounds]
    depth = weighting.depth * jnp.sqrt(problem.band)
    sampled = [bound for bound in bounds if isinstance(bound, Sampled)]

    def of_plant(plant: Scaled, K: Array = K) -> Array:
        loop = _ports(plant, K, problem.order, weighting.price)
        found = measure(loop, edges, depth, weighting.states)
        if plant.D is not None:
            # With feedthrough the responses stay finite while the gain runs away.
            unfelt = K / plant.gain_units - plant.feedback(K)
            found += weighting.price * jnp.sum(unfelt**2)
        if not sampled:
            return found
        poles = eig(loop.A)[0]
        return jnp.append(found, jnp.stack([_crowding(x, poles) for x in sampled]))

    terms = jnp.concatenate([each(of_plant, x, *own_gains(K)) for x in problem.stacks])
    return jnp.sum(jnp.log(jnp.mean(terms, axis=0)))


def _ports(plant: Scaled, K: Array, order: int, price: Any) -> Realisation:
    """The closed loop from the disturbance and the noise to y and u."""
    F = plant.feedback(K)

    def weights(count: int) -> Array:
        inner = jnp.arange(count) >= count - order
        return jnp.sqrt(price) * jnp.where(inner, _INNER_WEIGHT, 1).astype(F.dtype)

    rows, columns = weights(len(F))[:, None], weights(F.shape[1])
    B = jnp.hstack([plant.B, plant.B @ F * columns])
    C = jnp.vstack([plant.C, rows * F @ plant.C])
    D = jnp.pad(-rows * F * columns, [(len(plant.C), 0), (len(F), 0)])
    return Realisation(plant.closed_loop(K), B, C, D)


def _crowding(bound: Sampled, poles: Array) -> Float[Array, ""]:
    """From 1 up, as poles near the part of a sampled bound that its edge leaves out."""
    slack = -bound.unit * bound.excess(poles)
    offsets = squared(bound.origin - 1 + bound.unit * poles)
    fading = jnp.exp(-2 * slack)
    terms = jnp.where(slack > 0, offsets * fading / -jnp.expm1(-2 * slack), jnp.inf)
    return 1 + _SAMPLED_WEIGHT * bound.unit * jnp.sum(terms)
