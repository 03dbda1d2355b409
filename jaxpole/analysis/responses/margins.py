"""Gain, phase and delay margins of a closed loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.frequency.crossovers import margins
from ...linalg.frequency.peaks import peak_gain
from ...linalg.realisation import Realisation
from ...model.arrays import AnyArray, as_gain, require_gain_shape
from ...model.loop import close, close_channel, plane_origin, same_dt
from ...model.plants.channels import loop_channel
from ...model.plants.stacks import (
    Stacks,
    as_plants,
    each_plant,
    is_single,
    joined,
    stacks_of,
)
from ...model.plants.system import System, as_system, is_system
from ...model.precision import precision_of
from ...model.structures.parametric import as_block
from ...runtime.compiling import compiled


class LoopMargins(NamedTuple):
    """What each input's loop can stand, with the other loops closed.

    - `gain_down`, `gain_up`: the loop is stable while its gain is multiplied by a
      factor between these. They are 0 and infinity where no factor is too much.
    - `phase`: the least shift, lag or lead, that makes it unstable, in degrees
    - `delay`: the least delay that makes it unstable, in the plant's unit of time
    - `peak_sensitivity`: the peak of 1 / (1 + L), or one over the distance of the
      loop's Nyquist curve from -1

    Each has an entry for each input; for several plants, a row for each plant.
    """

    gain_down: AnyArray
    gain_up: AnyArray
    phase: AnyArray
    delay: AnyArray
    peak_sensitivity: AnyArray


def loop_margins(plant: Any, controller: Any = None) -> LoopMargins:
    """The margins of a design, or of a plant under u = -controller(y).

    A gain may stand for the controller, and a list for the plant. Every crossover
    counts, and an unstable plant has both of its gain margins. A closed loop that is
    unstable has none: factors of 1, no phase, no delay, and an infinite peak.
    Works under `jit`, `vmap` and `grad`.
    """
    if controller is None:
        if getattr(plant, "controller", None) is None:
            raise TypeError(
                "loop_margins takes a design without delays, or a plant and a controller"
            )
        plant, controller = plant.plant, plant.controller
    plants = as_plants(plant)
    stacks = stacks_of(plants)
    K, order = _as_block(controller, stacks[0])
    with precision_of((stacks, K)) as precision:
        found = _margins(*precision.cast((stacks, K)), order, is_single(plants))
        return precision.deliver(found)


def _as_block(controller: Any, plant: System) -> tuple[AnyArray, int]:
    shape = (plant.n_inputs, plant.n_outputs)
    if not (is_system(controller) or isinstance(controller, tuple)):
        return as_gain("controller", controller, shape), 0
    controller = as_system(controller, "controller")
    require_gain_shape("controller", controller.D.shape, shape)
    dt, own = plant.dt, controller.dt
    if controller.n_states and not same_dt(dt, own):
        raise ValueError(f"controller has dt={own}, but the plant has dt={dt}")
    return as_block(controller, plane_origin(plant)), controller.n_states


@compiled(static_argnums=(2, 3))
def _margins(stacks: Stacks, K: Array, order: int, single: bool) -> LoopMargins:
    def of_plant(plant: System) -> LoopMargins:
        loop = close(plant, K, order, feedthrough=True)
        A, B, C, D = close_channel(loop, loop_channel("Ti", plant))

        def of_input(row: tuple[Array, Array, Array]) -> LoopMargins:
            b, c, d = row[0][:, None], row[1][None], row[2][None, None]
            peak = peak_gain(Realisation(A, b, -c, 1 - d), plant.dt is not None)
            return LoopMargins(*margins(Realisation(A, b, c, d), plant.dt), peak)

        return jax.lax.map(of_input, (B.T, C, jnp.diagonal(D)))

    found = joined([each_plant(of_plant, stack) for stack in stacks])
    return jax.tree.map(lambda x: x[0], found) if single else found
