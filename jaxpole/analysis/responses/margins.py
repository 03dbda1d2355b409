"""Gain, phase and delay margins of a closed loop."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ...linalg.frequency.checks import checked_peak_gain
from ...linalg.frequency.crossovers import Crossovers, checked_crossovers
from ...linalg.realisation import Realisation
from ...model.arrays import is_traced
from ...model.loop import (
    close,
    each_port,
    loop_function,
    plane_origin,
)
from ...model.notices import warn
from ...model.plants.improper import with_derivatives
from ...model.plants.measured import Measured
from ...model.plants.stacks import (
    Stacks,
    as_plants,
    each_plant,
    has_kind,
    is_single,
    joined,
    stacks_of,
    unstack,
    with_dt,
)
from ...model.plants.system import System, as_controller, in_step
from ...model.plants.transfer.functions import Improper
from ...model.precision import precision_of
from ...model.structures.parametric import as_block
from ...model.types import ControllerLike, HasController, PlantLike
from ...runtime.compiling import compiled
from .cancelled import without_cancelled
from .doubts import warn_if_unknown
from .margin_figures import LoopMargins, read_margins
from .readings import remarks, without_noise
from .swept_margins import has_long_delays, swept_margins
from .unstable_loops import (
    has_stable_poles,
    signed_phase,
    stable_gains,
)


def loop_margins(
    plant: PlantLike | HasController, controller: ControllerLike | None = None
) -> LoopMargins:
    """The margins of a design or a `Loop`, or of a plant under u = -controller(y).

    A gain may stand for the controller, and so may an ideal PID if the loop is proper. A
    list may stand for the plant. A system alone is a loop L under unit feedback. Every
    crossover counts, and an unstable plant has both of its gain margins. A closed loop
    that is unstable has none: factors of 1, no phase, no delay, and an infinite peak.
    Where the precision cannot tell, all are NaN. Works under `jit`, `vmap` and `grad`.
    """
    plants, controller = _as_loop(plant, controller)
    given = unstack(plants) if isinstance(plants, tuple) else [plants]
    if any(leaky := [without_cancelled(x, controller) for x in given]):
        warn(
            "these are the margins of the plant's response, which hides a cancelled pole "
            "at 0: if it is built with that integrator, nothing keeps it from drifting"
        )
        given = tuple(x or y for x, y in zip(leaky, given, strict=True))
        plants = given if isinstance(plants, tuple) else given[0]
    found, doubt = _with_doubt(plants, controller)
    warn_if_unknown("these margins", found, plants, doubt)
    return found


def margins_of(plant: Any, controller: Any) -> LoopMargins:
    """`loop_margins`, without its warning."""
    return _with_doubt(*_as_loop(plant, controller))[0]


def _with_doubt(plants: Any, controller: System) -> tuple[LoopMargins, str]:
    """The margins, and what measured points lack if that leaves them unknown."""
    stacks = stacks_of(plants)
    if has_long_delays(stacks, controller):
        return swept_margins(stacks, controller, is_single(plants)), ""
    K, order = as_block(controller, plane_origin(stacks[0])), controller.n_states
    with precision_of((stacks, K)) as precision:
        given = precision.cast((stacks, K))
        found, details = _margins(*given, order, is_single(plants))
        found = precision.deliver(found)
    if is_traced(found):
        return found, ""
    if has_kind(stacks, Measured):
        readings = jax.tree.map(np.asarray, [x[2] for x in details])
        found.notes, doubt = remarks(unstack(stacks), readings)
        return found, doubt
    if has_kind(stacks) or not np.isinf(np.asarray(found.peak_sensitivity)).any():
        return found, ""
    gains, phases, discrete = [], [], stacks[0].dt is not None
    for crossed, loops, _ in jax.tree.map(np.asarray, details):
        for factors, lags, *T in zip(
            crossed.factors, crossed.lags, *loops, strict=True
        ):
            T = Realisation(*T)
            tests = (
                partial(has_stable_poles, T, k, discrete) for k in range(len(factors))
            )
            gains.append(list(map(stable_gains, tests, factors)))
            phases.append(list(map(signed_phase, lags)))
    row = 0 if is_single(plants) else slice(None)
    found.stable_gains, found.signed_phase = gains[row], np.array(phases[row])
    return found, ""


def _as_loop(plant: Any, controller: Any) -> tuple[Any, System]:
    if controller is None and hasattr(plant, "controller"):
        if plant.controller is None:
            raise TypeError("loop_margins cannot take a design from place_delay")
        plant, controller = plant.plant, plant.controller
    plants = as_plants(plant)
    first = stacks_of(plants)[0]
    m, p = shape = (first.n_inputs, first.n_outputs)
    if controller is None and m != p:
        raise TypeError(
            f"loop_margins needs a plant and a controller here: with {m} input(s) and "
            f"{p} output(s), the plant cannot be a loop under unit feedback"
        )
    try:
        controller = as_controller(
            np.eye(m) if controller is None else controller, shape
        )
    except Improper as ideal:
        if has_kind(stacks_of(plants), Measured):
            raise ValueError(f"{ideal}: give the derivative a filter") from None
        loops, controllers = zip(
            *(with_derivatives(x, ideal) for x in unstack(plants)), strict=True
        )
        return loops[0] if is_single(plants) else loops, controllers[0]
    first, controller = in_step(first, controller, "plant and controller")
    return with_dt(plants, first.dt), controller


@compiled(static_argnums=(2, 3))
def _margins(
    stacks: Stacks, K: Array, order: int, single: bool
) -> tuple[LoopMargins, list[tuple[Crossovers, Realisation, Any]]]:
    """The margins, and for each stack the crossovers and the loops that they came from."""

    def of_plant(plant: System) -> tuple[LoopMargins, Crossovers, Realisation, Any]:
        plant, reading = without_noise(plant, K, order)
        loop = close(plant, K, order, feedthrough=True)
        T = loop_function(loop, "Ti")

        def of_input(T: Any) -> tuple[LoopMargins, Crossovers]:
            peak = checked_peak_gain(T.affine(-1, 1), plant.dt is not None)
            crossed = checked_crossovers(T, plant.dt)
            return read_margins(crossed, peak.value), crossed

        return (
            *jax.lax.map(of_input, each_port(T, np.arange(plant.n_inputs))),
            T,
            reading,
        )

    parts = [each_plant(of_plant, stack) for stack in stacks]
    found = joined([x[0] for x in parts])
    return jax.tree.map(lambda x: x[0], found) if single else found, [
        x[1:] for x in parts
    ]
