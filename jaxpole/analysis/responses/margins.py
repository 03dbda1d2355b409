"""Gain, phase and delay margins of a closed loop."""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...linalg.frequency.checks import checked_peak_gain
from ...linalg.frequency.crossovers import Crossovers, checked_crossovers
from ...linalg.frequency.encirclements import Encirclements
from ...linalg.realisation import Realisation
from ...model.arrays import AnyArray, is_traced, namespace
from ...model.loop import (
    both_paths,
    close,
    each_port,
    from_block,
    loop_function,
    plane_origin,
)
from ...model.notices import warn
from ...model.plants.improper import with_derivatives
from ...model.plants.measured import Measured
from ...model.plants.nonrational import exact_of, modelled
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
from .gaps import noise_begins, vague_resonances, worst_gap
from .long_delays import LONG, counted, folded, is_shift, swept
from .unstable_loops import (
    describe_unstable,
    has_stable_poles,
    signed_phase,
    stable_gains,
)


class _Figures(NamedTuple):
    gain_down: AnyArray
    gain_up: AnyArray
    phase: AnyArray
    delay: AnyArray
    peak_sensitivity: AnyArray


class LoopMargins(_Figures):
    """What each input's loop can stand, with the other loops closed.

    - `gain_down`, `gain_up`: the loop is stable while its gain is multiplied by a
      factor between these. They are 0 and infinity where no factor is too much.
    - `phase`: the least shift, lag or lead, that makes it unstable, in degrees
    - `delay`: the least delay that makes it unstable, in the plant's unit of time
    - `peak_sensitivity`: the peak of 1 / (1 + L), or one over the distance of the
      loop's Nyquist curve from -1

    Each has an entry for each input; for several plants, a row for each plant. It
    unpacks into those five. For an unstable loop on a concrete, rational plant, it has:

    - `stable_gains`: nested lists, with the ranges of factors that make each loop stable
    - `signed_phase`: the phase margin as a Bode plot shows it, negative past -180 degrees

    For a concrete `Measured`, `notes` says which points were left out as noise, and which
    resonances were taken at their worst.
    """

    stable_gains: list[Any] | None = None
    signed_phase: AnyArray | None = None
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        text = "\n  ".join([super().__repr__(), *self.notes])
        if self.stable_gains is None:
            return text
        lines = [text]
        for index in map(tuple, np.argwhere(np.isinf(self.peak_sensitivity))):
            ranges: Any = self.stable_gains
            for k in index:
                ranges = ranges[k]
            phase = float(np.asarray(self.signed_phase)[index])
            where = ", ".join(
                map("{} {}".format, ("plant", "input")[-len(index) :], index)
            )
            lines.append(f"  unstable; {where}: {describe_unstable(ranges, phase)}")
        return "\n".join(lines)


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
    if _has_long_delays(stacks, controller):
        return _swept_margins(stacks, controller, is_single(plants)), ""
    K, order = as_block(controller, plane_origin(stacks[0])), controller.n_states
    with precision_of((stacks, K)) as precision:
        given = precision.cast((stacks, K))
        found, details = _margins(*given, order, is_single(plants))
        found = precision.deliver(found)
    if is_traced(found):
        return found, ""
    if has_kind(stacks, Measured):
        readings = jax.tree.map(np.asarray, [x[2] for x in details])
        found.notes, doubt = _remarks(unstack(stacks), readings)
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


def _has_long_delays(stacks: Stacks, controller: System) -> bool:
    if stacks[0].dt is None or has_kind(stacks) or is_traced(stacks, controller):
        return False
    plants = [jax.tree.map(np.asarray, x) for x in unstack(stacks)]
    shifts = np.array([is_shift(x.A, x.B).sum() for x in plants])
    others = [x.n_states for x in plants] - shifts
    finite = all(np.isfinite(X).all() for X in controller.matrices)
    return finite and shifts.max() >= max(LONG, others.max())


def _swept_margins(stacks: Stacks, controller: System, single: bool) -> LoopMargins:
    """For loops whose states are mostly samples of delay."""
    rows, gains, phases = [], [], []
    for plant in unstack(stacks):
        parts = (Realisation(*map(np.float64, x.matrices)) for x in (plant, controller))
        p, m = plant.D.shape
        loop = folded(both_paths(*parts).select(slice(m), slice(p, None)))
        angles, unstable = counted(loop)
        # A pole on the unit circle leaves no response there.
        angles = angles[1:-1] * (1 - 1e-9) if np.isnan(unstable) else angles
        ports = [swept(loop, k, angles, float(plant.dt)) for k in range(m)]
        peaks = [np.float64(np.inf if unstable else x.peak) for x in ports]
        rows.append(
            np.transpose(
                [_read(x.crossovers, y) for x, y in zip(ports, peaks, strict=True)]
            )
        )
        tests = (partial(x.is_stable_at, unstable) for x in ports)
        gains.append(
            [
                stable_gains(x, y.crossovers.factors)
                for x, y in zip(tests, ports, strict=True)
            ]
            if unstable >= 0
            else None
        )
        phases.append([signed_phase(x.crossovers.lags) for x in ports])
    row = 0 if single else slice(None)
    with precision_of((stacks, controller)) as precision:
        table = precision.cast(np.swapaxes(rows, 0, 1)[:, row])
        found = LoopMargins(*(table if precision.to_numpy else map(jnp.asarray, table)))
    if np.isinf(table[-1]).any() and None not in gains:
        found.stable_gains, found.signed_phase = gains[row], np.array(phases[row])
    return found


class _Reading(NamedTuple):
    """How a measured plant's points were read."""

    count: Encirclements
    whole: Array
    """Whether all the points allow a count. If not, a tail of noise is left out."""


def _without_noise(plant: System, K: Array, order: int) -> tuple[System, Any]:
    if not isinstance(exact := exact_of(plant), Measured):
        return plant, None
    controller = from_block(K, order, plant).matrices
    whole = exact.encirclements(controller).sure
    exact = exact.up_to(jnp.where(whole, len(exact.filled.omega), exact.filled.signal))
    reading = _Reading(exact.encirclements(controller), whole)
    return modelled((plant.matrices, exact), plant.dt), reading


def _remarks(
    plants: list[Measured], stacks: list[_Reading]
) -> tuple[tuple[str, ...], str]:
    """The notes on all the plants, and the first one's doubt."""
    readings = [
        jax.tree.map(itemgetter(k), x) for x in stacks for k in range(len(x.whole))
    ]
    notes, doubts = [], []
    for k, (plant, (count, whole)) in enumerate(zip(plants, readings, strict=True)):
        points = "the measured points" + f" of plant {k}" * (len(plants) > 1)
        last = np.inf if whole else noise_begins(plant)
        if last < np.inf:
            notes.append(f"{points} above {last:.4g} rad/s are noise, and are left out")
        notes += [f"{points} {x.lack}" for x in vague_resonances(plant)]
        if gap := worst_gap(plant, count, last=last):
            doubts.append(f"{points} {gap.lack}: measure {gap.place}")
        elif count.unstable < 0:
            doubts.append(f"{points} do not fit the plant's {plant.assumptions}")
    return tuple(notes), next(iter(doubts), "")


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
        plant, reading = _without_noise(plant, K, order)
        loop = close(plant, K, order, feedthrough=True)
        T = loop_function(loop, "Ti")

        def of_input(T: Any) -> tuple[LoopMargins, Crossovers]:
            peak = checked_peak_gain(T.affine(-1, 1), plant.dt is not None)
            crossed = checked_crossovers(T, plant.dt)
            return _read(crossed, peak.value), crossed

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


def _read(crossed: Crossovers, peak: AnyArray) -> LoopMargins:
    """The nearest crossovers, if the peak of the sensitivity shows a stable loop."""
    xp, (factors, lags, delay, _) = namespace(crossed), crossed
    down = xp.max(xp.where((factors > 0) & (factors < 1), factors, 0))
    up = xp.min(xp.where(factors > 1, factors, xp.inf))
    shifts = xp.where(lags < xp.pi, lags, 2 * xp.pi - lags)
    shifts = xp.where(xp.isnan(lags), xp.inf, shifts)
    pairs = (down, 1), (up, 1), (xp.degrees(xp.min(shifts)), 0), (delay, 0)
    unknown = xp.where(xp.isnan(peak), xp.nan, 0)
    figures = (xp.where(xp.isfinite(peak), x, none + unknown) for x, none in pairs)
    return LoopMargins._make((*figures, peak))
