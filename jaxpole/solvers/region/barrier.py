"""A smooth barrier that keeps the poles inside bounds, and the gain modest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg.basics import adjoint, squared
from ...linalg.determinant import invert
from ...linalg.eigen import eig
from ...linalg.lyapunov import stein
from ...model.plants.stacks import each, own_gains
from ...model.problem import Problem, Scaled
from ...model.targets.bounds import Bound, Sampled
from .edges import Edge, edge_of

# A controller's inner gains count for less than those that the plant feels: a filter
# is fast by design.
_INNER_WEIGHT = 0.15
# This little energy in each state keeps in the modes that the ports miss.
_HIDDEN_WEIGHT = 1e-5
# The weight of a sampled bound's own term. Its edge does most of the work.
_SAMPLED_WEIGHT = 0.2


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
) -> Float[Array, ""]:
    rough = problem.structure.roughness(params)
    return barrier_of_gain(problem, problem.gain(params), bounds, weighting) + rough


def barrier_of_gain(
    problem: Problem,
    K: Float[Array, "m p"],
    bounds: tuple[Bound, ...],
    weighting: Weighting = Weighting(),  # noqa: B008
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
    # Only a cone needs complex arithmetic, which costs four times the real.
    groups = [
        [x for x in edges if jnp.iscomplexobj(x.turn) == y] for y in (False, True)
    ]
    weighting = weighting._replace(depth=weighting.depth * jnp.sqrt(problem.band))
    sampled = [bound for bound in bounds if isinstance(bound, Sampled)]

    def of_plant(plant: Scaled, K: Array = K) -> Array:
        M, B, C, D = _ports(plant, K, problem.order, weighting.price)
        energies = jnp.concatenate(
            [_energies(M, B, C, D, x, weighting) for x in groups if x]
        )
        if plant.D is not None:
            # With feedthrough the responses stay finite while the gain runs away.
            unfelt = K / plant.gain_units - plant.feedback(K)
            energies += weighting.price * jnp.sum(unfelt**2)
        if not sampled:
            return energies
        poles = eig(M)[0]
        return jnp.append(energies, jnp.stack([_crowding(x, poles) for x in sampled]))

    terms = jnp.concatenate([each(of_plant, x, *own_gains(K)) for x in problem.stacks])
    return jnp.sum(jnp.log(jnp.mean(terms, axis=0)))


def _ports(plant: Scaled, K: Array, order: int, price: Any) -> tuple[Array, ...]:
    """The closed loop from the disturbance and the noise to y and u."""
    F = plant.feedback(K)

    def weights(count: int) -> Array:
        inner = jnp.arange(count) >= count - order
        return jnp.sqrt(price) * jnp.where(inner, _INNER_WEIGHT, 1).astype(F.dtype)

    rows, columns = weights(len(F))[:, None], weights(F.shape[1])
    B = jnp.hstack([plant.B, plant.B @ F * columns])
    C = jnp.vstack([plant.C, rows * F @ plant.C])
    D = jnp.pad(-rows * F * columns, [(len(plant.C), 0), (len(F), 0)])
    return plant.closed_loop(K), B, C, D


def _energies(
    M: Array, B: Array, C: Array, D: Array, edges: list[Edge], weighting: Weighting
) -> Float[Array, " edges"]:
    """The mean of |C (sI - M)^-1 B + D|^2 along each edge.

    The map z = (c + (h + 1) v) / (c + (h - 1) v) takes the edge to the unit circle,
    on which the mean is an H2 norm, and a point at the weighting's depth to its centre.
    """
    point, turn, curvature = (
        x.astype(jnp.result_type(M, 1j if jnp.iscomplexobj(x) else 1))[:, None, None]
        for x in map(jnp.array, zip(*edges, strict=True))
    )
    depth = jnp.maximum(weighting.depth, jnp.abs(point))
    c = 2 * depth / (2 + jnp.abs(curvature) * depth)
    h = curvature * c / 2
    identity = jnp.eye(len(M), dtype=turn.dtype)
    N = jax.vmap(invert)(c * identity + (h - 1) * turn * (M - point * identity))
    Z = ((h + 1) * identity - 2 * c * N) / (h - 1)
    drive, reach = (X @ X.T + weighting.states * identity for X in (B, C.T))
    hidden = _HIDDEN_WEIGHT / c**2 * identity
    P = stein(Z, N @ drive @ adjoint(N) + hidden)
    W = adjoint(N) @ reach @ N + hidden
    direct = squared(D - (h - 1) * turn * (C @ N @ B))
    return jnp.sum(direct, (1, 2)) + jnp.sum(4 * c**2 * (P * W.mT).real, (1, 2))


def _crowding(bound: Sampled, poles: Array) -> Float[Array, ""]:
    """From 1 up, as poles near the part of a sampled bound that its edge leaves out."""
    slack = -bound.unit * bound.excess(poles)
    offsets = squared(bound.origin - 1 + bound.unit * poles)
    fading = jnp.exp(-2 * slack)
    terms = jnp.where(slack > 0, offsets * fading / -jnp.expm1(-2 * slack), jnp.inf)
    return 1 + _SAMPLED_WEIGHT * bound.unit * jnp.sum(terms)
