"""A digital controller around a plant, sample by sample."""

import inspect
from collections.abc import Callable
from dataclasses import field
from typing import Any

import numpy as np
from jaxtyping import Array

from ..model.arrays import (
    STATIC,
    AnyArray,
    MatrixLike,
    as_numbers,
    as_positive,
    as_tolerance,
    is_traced,
    namespace,
    record,
)
from ..model.notices import warn
from ..model.plants.delays import DelaySystem
from ..model.plants.discretization import discretize
from ..model.plants.kinds import as_timed_system
from ..model.plants.sampling import common_dt
from ..model.plants.system import (
    System,
    SystemLike,
    as_plant,
    has_feedthrough,
    is_system,
)
from ..model.precision import Precision, precision_of
from ..request.budget import memory_limit
from ..runtime.snapshots import Snapshot
from .controller import DigitalController
from .functions import Method, as_snapshot, over_time, reads_last, shape_of
from .law import State
from .signals import SignalLike, as_vector
from .stepping import Setup, run_loop

_SIGNALS = "reference", "disturbance", "noise"
# `max_step` may cut a sample into so many steps.
_MOST_STEPS = 1_000_000


@record
class Run:
    """A simulation, with a row for each sample from time 0 to the duration.

    It has the times `t`, the references `r`, the plant's states `x` and outputs `y`, free
    of noise, and the controller's outputs `u`. If the run failed or diverged, `success` is
    false, and x, y and u are NaN from there on.
    """

    t: AnyArray
    r: AnyArray
    x: AnyArray
    y: AnyArray
    u: AnyArray
    success: AnyArray
    track: tuple[int, ...] = field(metadata=STATIC)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}: {getattr(self, name).shape}" for name in "trxyu")
        return f"Run({shapes}, success={self.success})"


def simulate(
    plant: SystemLike | DelaySystem | Callable[..., Any],
    law: DigitalController,
    duration: float,
    *,
    reference: SignalLike = None,
    x0: MatrixLike | None = None,
    output: Callable[[Array, Array], Any] | None = None,
    disturbance: SignalLike = None,
    noise: SignalLike = None,
    state: State | None = None,
    rtol: float = 1e-8,
    stiff: bool | None = None,
    max_step: float | None = None,
    **variables: Any,
) -> Run:
    """Run the law around a linear plant, or around dx/dt = f(x, u), y = output(x, u).

    The plant starts at `x0`, which f needs, and the law at `state`, by default at rest.
    The `disturbance` adds to u, or is the third argument of an f(x, u, d), and the `noise`
    adds to the measurements. These and the `reference` are each a number, a vector, an
    array with a row for each sample, or a function of time, which is called at each
    sample. They hold between samples. So do the `variables` of a schedule, by name, which
    may also be functions of (t, y).

    A linear plant is sampled by `discretize`, and its dead time starts empty. f is
    integrated to `rtol`, by an explicit method and, where that stalls, an implicit one;
    `stiff` picks one, and so compiles less. A step may be as long as a sample, unless
    `max_step` is shorter: set it below the length of any pulse inside f. A run that fails
    holds NaN, with a warning on concrete input. Works under `jit`, `vmap` and `grad`, also
    in what the functions close over.
    """
    if not isinstance(law, DigitalController):
        raise TypeError(f"law must be a DigitalController, not a {type(law).__name__}")
    state = law.start() if state is None else law._checked(state)
    if callable(plant) and not is_system(plant):
        if x0 is None:
            raise ValueError("x0 must be given, to say how many states f(x, u) has")
        if disturbance is not None and _takes(plant, 2) and _takes(plant, 3):
            raise ValueError(
                "f's third argument is optional, so it is unclear where the disturbance "
                "goes: pass lambda x, u, d: f(x, u, d) to make it that argument, or "
                "lambda x, u: f(x, u) to add it to u"
            )
        states = as_numbers("x0", x0).size
    else:
        if output is not None:
            raise ValueError(
                "output is for a function f(x, u): a linear plant has its C"
            )
        plant = as_timed_system(plant)
        states, plant = plant.n_states, _sampled(plant, law)
    x0, t = as_vector("x0", x0, states), _times(duration, law, states)
    method = Method(
        law.dt, float(as_tolerance("rtol", rtol)), _step(max_step, law), stiff
    )
    signals = [
        x if x is None or callable(x) else as_numbers(name, x)
        for name, x in zip(
            (*_SIGNALS, *_names(law)),
            (reference, disturbance, noise, *law._named(variables)),
            strict=True,
        )
    ]

    def prepared(precision: Precision) -> Setup:
        return _setup(precision, plant, output, law, state, x0, signals, t)

    with precision_of((plant, law._law, state, x0, signals)) as precision:
        setup = prepared(precision)
        if precision.traced or not is_traced(setup):
            return _finished(precision, setup, t, law.track, method)
    # A function closes over a tracer, and so the call is a traced one after all.
    with precision_of(setup) as precision:
        return _finished(precision, prepared(precision), t, law.track, method)


def _setup(
    precision: Precision,
    plant: Any,
    output: Any,
    law: DigitalController,
    state: State,
    x0: AnyArray,
    signals: list[Any],
    t: np.ndarray,
) -> Any:
    """A `Setup`; in a concrete call whose signals hold tracers, those signals."""
    (m, total), k = law._law.D.shape, len(law.track)
    x0, t, u = precision.cast((x0, t, np.zeros(m)))
    linear = isinstance(plant, System)
    separate = not linear and not _takes(plant, 2)
    sizes = k, None if separate else m, total - k, *[1] * len(_names(law))

    def rows_of(name: str, signal: Any, size: int | None) -> Any:
        if name not in _SIGNALS and callable(signal) and not _takes(signal, 1):
            return as_snapshot(name, signal, t[0], np.zeros(total - k, t.dtype))
        return over_time(name, signal, size, t, precision)

    rows = list(map(rows_of, (*_SIGNALS, *_names(law)), signals, sizes))
    if not precision.traced and is_traced(rows):
        return rows
    if linear:
        outputs, feedthrough = plant.n_outputs, has_feedthrough(plant)
    else:
        held = (u, np.zeros(rows[1].shape[1], u.dtype)) if separate else (u,)
        plant = as_snapshot("f", plant, x0, *held)
        if (shape := shape_of(plant)) != x0.shape:
            raise ValueError(f"f must return x's shape {x0.shape}, not {shape}")
        output = as_snapshot("output", output or (lambda x, u: x), x0, u)
        (outputs,), feedthrough = shape_of(output), reads_last(output)
    reads_state = law._unheld._reads_state
    if (found := len(x0) if reads_state else outputs) != total - k:
        raise ValueError(
            f"the law reads {total - k} {'state' if reads_state else 'output'}(s), but the "
            f"plant has {found}"
            + ": say which are measured with output="
            * (not linear)
        )
    feedthrough &= not reads_state
    (r, d, noise, *variables), states = rows, len(x0)
    if linear:
        x0 = namespace(x0).pad(x0, (0, plant.n_states - states))
    return Setup(
        plant,
        output,
        law._law,
        state,
        x0,
        r,
        d,
        noise,
        law._table,
        variables,
        states,
        reads_state,
        feedthrough,
        separate,
    )


def _names(law: DigitalController) -> tuple[str, ...]:
    return () if law._table is None else law._table.names


def _takes(f: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(f).bind(*[0] * arguments)
    except TypeError:
        return False
    return True


def _step(max_step: float | None, law: DigitalController) -> float:
    if max_step is None:
        return law.dt
    if is_traced(step := as_positive("max_step", max_step)):
        raise TypeError("max_step must be a plain number: it cannot be traced")
    if step * _MOST_STEPS < law.dt:
        raise ValueError(
            f"max_step is {step}, which cuts a sample of dt={law.dt:.6g} into more than "
            f"{_MOST_STEPS:,} steps"
        )
    return float(step)


def _sampled(plant: System | DelaySystem, law: DigitalController) -> System:
    if plant.n_inputs != len(law._law.D):
        raise ValueError(
            f"plant has {plant.n_inputs} input(s), but the law drives {len(law._law.D)}"
        )
    if plant.dt is not None:
        common_dt(plant.dt, law.dt, "plant and law")
    return as_plant(discretize(plant, law.dt) if plant.dt is None else plant)


def _times(duration: Any, law: DigitalController, states: int) -> np.ndarray:
    if is_traced(duration := as_positive("duration", duration)):
        raise TypeError(
            "duration decides how many samples a run has: it cannot be traced"
        )
    # A duration that is meant to end on a sample may be rounded to just before it.
    samples = float(duration) / law.dt
    count = np.floor(samples + min(1e-6 * samples, 0.25)) + 1
    # Every row is held by the compiled code, by its mask and by the result.
    needed = 3 * 8 * count * (1 + states + sum(law._law.D.shape))
    if needed > memory_limit():
        raise ValueError(
            f"duration is too long: {count:.3g} samples of dt={law.dt:.6g} need about "
            f"{needed / 1e9:.3g} GB of memory. Is it in the plant's unit of time?"
        )
    if count < 2:
        raise ValueError(
            f"duration is {duration}, less than one sample of dt={law.dt:.6g}"
        )
    return law.dt * np.arange(int(count))


def _finished(
    precision: Precision, setup: Setup, t: np.ndarray, track: Any, method: Method
) -> Run:
    setup, t = precision.cast((setup, t))
    x, y, u, sound = precision.deliver(run_loop(setup, len(t), method))
    xp = namespace(x)
    r = xp.array(xp.broadcast_to(setup.reference, (len(t), len(track))))
    if not (precision.traced or sound[-1]):
        warn(_why(setup, t, np.asarray(x), int(np.argmin(sound))))
    success = bool(sound[-1]) if xp is np else sound[-1]
    return Run(xp.asarray(t), r, x, y, u, success, track)


def _why(setup: Setup, t: np.ndarray, x: np.ndarray, k: int) -> str:
    if not k:
        causes = ["the output is not finite at x0"]
    elif isinstance(setup.plant, Snapshot):
        causes = [
            "the state diverges",
            "f or the output is not finite",
            "f is too rough or too fast for rtol, as sign(x) is",
        ]
    else:
        causes = ["the loop diverges"]
    causes += ["the algebraic loop through y has no solution"] * setup.feedthrough
    last = f", where the largest state had been {np.abs(x[k - 1]).max():.3g}" * (k > 0)
    return (
        f"the simulation failed at t={t[k]:.6g}{last}, and is NaN from there: "
        + ", or ".join(causes)
    )
