"""The units of time, states, inputs and outputs in which a design is searched."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..linalg.balance import balance, power_of_two
from ..linalg.basics import or_one
from ..linalg.determinant import invert, solve
from ..linalg.eigen import eigvals
from ..linalg.tolerances import epsilon, half_digits
from .loop import augment, plane_origin
from .plants.stacks import Stacks, each_plant
from .plants.system import System
from .structures.static import GainMap

# From the open loop's modes, as offsets from the plane's origin, to the lowest and the
# highest frequency at which a request makes the loop act.
Frequencies = Callable[[Complex[Array, " all"]], tuple[Array, Array]]

# Responses are read off the axis, clear of resonances, and in three directions, so
# that their median is clear of any one pole or zero.
_DIRECTIONS = np.exp(1j * np.array([0.6, 1.0, 1.4]))
# So many roundings of the entries could have made a mode or a response out of zero.
_BLUR = 100


class Units(NamedTuple):
    """Units of the plants with the controller's states added. None has a derivative."""

    speed: Float[Array, ""]
    """The unit of frequency."""
    band: Float[Array, ""]
    """The highest frequency that matters to the request, in that unit."""
    states: tuple[Float[Array, "N n"], ...]
    inputs: Float[Array, " m"]
    outputs: Float[Array, " p"]


def dynamics(plant: System, K: Float[Array, "m p"] | None = None) -> Array:
    """A, about the plane's origin, under a gain whose feedthrough is left out."""
    A = plant.A - plane_origin(plant) * jnp.eye(plant.n_states, dtype=plant.A.dtype)
    return A if K is None else A - plant.B @ K @ plant.C


def matrix_units(stack: System, wanted: Float[Array, ""]) -> Units:
    """Powers of two that bring A, B and C of one plant near unit norm.

    State feedback sets every mode by orthogonal reductions, whose rank decisions
    need this. `wanted` is the size of the poles asked for.
    """

    def measure(plant: System) -> tuple[Array, Array, Array, Array]:
        A = dynamics(plant)
        t = balance(A, plant.B, plant.C, wanted)
        size = jnp.linalg.norm(A * t / t[:, None]) / len(A) ** 0.5
        drive = jnp.linalg.norm(plant.B / t[:, None], axis=0)
        reach = jnp.linalg.norm(plant.C * t, axis=1)
        return t, jnp.maximum(size, wanted), drive, reach

    states, *sizes = each_plant(measure, stack)
    speed, drive, reach = (power_of_two(x[0]) for x in sizes)
    return Units(speed, jnp.ones_like(speed), (states,), speed / drive, reach)


def loop_units(
    plants: Stacks, structure: GainMap, order: int, frequencies: Frequencies
) -> Units:
    """Units in which the loop's response is near 1 where the request needs it to act.

    A mode that is fast and may stay where it is has no say in them, and neither have
    the caller's units. Cost: two `eigvals` and six inverses for each plant.
    """
    m, p = plants[0].n_inputs, plants[0].n_outputs
    dtype = plants[0].A.dtype
    fixed = structure.fixed_part(dtype)[:m, :p]
    modes = [each_plant(lambda x: _modes(dynamics(x, fixed)), x) for x in plants]
    low, high = frequencies(jnp.concatenate([x.ravel() for x in modes]))

    def response(plant: System) -> Array:
        A, radii = dynamics(plant, fixed), jnp.stack([low, high])
        return jnp.max(_magnitudes(A, plant.B, plant.C, radii), 0) + jnp.abs(plant.D)

    responses = jnp.concatenate([each_plant(response, stack) for stack in plants])
    inputs, outputs = _port_units(jnp.max(responses, axis=0))
    K = structure.tuned_to(low, inputs, outputs).gain(jnp.zeros(structure.size, dtype))
    K = K[0] if K.ndim == 3 else K  # of a schedule
    if order:
        own = _controller_units(K, inputs, outputs, low)
        inputs, outputs = jnp.append(inputs, low * own), jnp.append(outputs, own)

    def state_units(plant: System) -> Array:
        B, C = plant.B * inputs / low, plant.C / outputs[:, None]
        return _state_units(dynamics(plant, K) / low, B, C)

    states = tuple(each_plant(state_units, augment(x, order)) for x in plants)
    return Units(low, high / low, states, inputs, outputs)


def _modes(A: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """The eigenvalues, with exact zeros for those that rounding may have split from 0.

    A triple integrator in a dense basis shows modes at eps^(1/3). They are known by
    how far they move when the entries are rounded anew.
    """
    eps = epsilon(A)
    # Equal nudges of a spring's two entries would leave a free body's modes at zero.
    waves = np.cos(np.arange(A.size) ** 2).reshape(A.shape)
    shares = ((np.sign(waves) + waves) / 2).astype(A.dtype)
    modes, nudged = eigvals(jnp.stack([A, A * (1 + _BLUR * eps * shares)]))
    moved = jnp.min(jnp.abs(modes[:, None] - nudged), axis=1)
    blur = jnp.maximum(4 * moved, 10 * eps * jnp.max(jnp.abs(modes)))
    return jnp.where(jnp.abs(modes) > blur, modes, 0)


def _magnitudes(
    A: Array, B: Array, C: Array, radii: Float[Array, " r"]
) -> Float[Array, "r p m"]:
    """|C (sI - A)^-1 B| at each distance from the origin; 0 where it is only rounding."""

    def at(s: Array) -> Array:
        shifted = s * jnp.eye(len(A), dtype=s.dtype) - A
        resolvent = invert(shifted)
        seen, driven = C @ resolvent, resolvent @ B
        size = jnp.abs(C @ driven)
        terms = jnp.abs(seen) @ jnp.abs(shifted) @ jnp.abs(driven)
        missed = jnp.abs(seen) @ jnp.abs(shifted @ driven - B)
        return jnp.where(size > _BLUR * (epsilon(A) * terms + missed), size, 0)

    points = radii[:, None] * _DIRECTIONS.astype(jnp.result_type(A, 1j))
    a, b, c = jax.vmap(jax.vmap(at))(points).swapaxes(0, 1)
    return jnp.clip(a, jnp.minimum(b, c), jnp.maximum(b, c))


def _port_units(G: Float[Array, "p m"]) -> tuple[Array, Array]:
    """Units of the inputs and the outputs that give G's rows and columns equal norms."""
    p, m = G.shape
    links, logs = (G > 0).astype(G.dtype), jnp.log(or_one(G))
    # A fit of the logarithms takes the caller's units out at once. The ridge settles
    # what G leaves open, the units of uncoupled loops against each other, near them.
    ridge = half_digits(G)
    normal = jnp.block(
        [
            [jnp.diag(links.sum(1) + ridge), links],
            [links.T, jnp.diag(links.sum(0) + ridge)],
        ]
    )
    sums = jnp.append(logs.sum(1), logs.sum(0))
    rows, columns = jnp.split(jnp.exp(-solve(normal, sums[:, None])[:, 0]), [p])

    def sweep(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        # Half of Sinkhorn's step on each side. Few, as a triangular G has no limit.
        rows, columns = scales
        energy = (rows[:, None] * G * columns) ** 2 / (0.5 * min(m, p))
        rows = rows * or_one(p * energy.sum(1)) ** -0.25
        return rows, columns * or_one(m * energy.sum(0)) ** -0.25

    rows, columns = jax.lax.fori_loop(0, 8, sweep, (rows, columns))
    return columns, 1 / rows


def _controller_units(
    K: Array, inputs: Array, outputs: Array, speed: Array
) -> Float[Array, " order"]:
    """How far the outputs move each state of the controller K, as it starts.

    Failing that, how far it must move to move the inputs. A state with no connection
    yet gets the unit that makes its gains in and out alike.
    """
    m, p = len(inputs), len(outputs)
    shifted = _DIRECTIONS[1].item() * speed * jnp.eye(len(K) - m, dtype=K.dtype)
    resolvent = invert(shifted - K[m:, p:])
    fed = jnp.linalg.norm(resolvent @ K[m:, :p] * outputs, axis=1)
    seen = speed * jnp.linalg.norm(K[:m, p:] / inputs[:, None] @ resolvent, axis=0)
    alike = jnp.sqrt(jnp.max(inputs) * jnp.min(outputs) / speed)
    return jnp.where(fed > 0, fed, jnp.where(seen > 0, 1 / or_one(seen), alike))


def link_weights(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """How much each entry of a scaled A matters: less, the faster its two states are.

    Without them the entries of a fast lag would outweigh all others.
    """
    pace = jnp.sqrt(1 + jnp.sqrt(jnp.sum(jnp.abs(A * A.T), axis=1)))
    return 1 / jnp.outer(pace, pace)


def _state_units(A: Array, B: Array, C: Array) -> Float[Array, " n"]:
    """Balance the states against each other and against ports of fixed units."""
    drive, reach = jnp.linalg.norm(B, axis=1), jnp.linalg.norm(C, axis=0)
    ring = jnp.block([[A, drive[:, None]], [reach, jnp.zeros(1, A.dtype)]])
    none = jnp.zeros_like(ring[:1])
    t = balance(
        ring * link_weights(jnp.pad(A, (0, 1))), none.T, none, jnp.ones((), A.dtype)
    )
    return t[:-1] / t[-1]
