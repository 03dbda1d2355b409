"""Pictures of a system's response, in frequency and in time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis import frequency_response, zeros
from ..analysis.responses.step import StepInfo, step_info, step_response
from ..model.arrays import MatrixLike, as_positive
from ..model.plants.kinds import as_any_plant
from ..model.plants.measured import Measured
from ..model.plants.nonrational import AnySystem, AnySystemLike
from ..model.plants.stacks import is_single
from ..model.plants.system import System
from ..model.plants.variations import feedback
from ..model.servo import Servo
from ..results.design import Design
from .families import sampled_loops, worst_label, worst_member
from .shared import FREQUENCY, NOISE, axes_or_new, frequencies, one_design, rates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMES, _SAMPLES = 1001, 30
# More curves than this get no legend.
_LISTED = 9
_BAND = 0.02


def _system(value: Any) -> Any:
    if isinstance(value, Servo):
        return value.loop
    if not isinstance(value, Design):
        return as_any_plant(value)
    if not is_single(one_design(value).plant):
        raise ValueError(
            "design has several plants: plot jp.feedback(plant, design.controller)"
        )
    return feedback(value.plant, value.controller)


def _labels(value: Any, system: System, names: Sequence[str] | None) -> np.ndarray:
    """A label for each output and input."""
    p, m = system.matrices.shape
    names = [f"output {i}" for i in range(p)] if names is None else names
    if isinstance(names, str) or len(names) != p:
        raise ValueError(f"names must list the {p} output(s), but it is {names!r}")
    source = "reference" if isinstance(value, Servo) else "input"
    sources = [f", from {source} {j}" if m > 1 else "" for j in range(m)]
    return np.array([[f"{name}{x}" for x in sources] for name in names], object)


def _draw(ax: Any, x: Any, values: Any, labels: np.ndarray, **options: Any) -> Any:
    for i, j in np.ndindex(labels.shape):
        ax.plot(x, values[:, i, j], label=labels[i, j], **options)
    ax.grid(alpha=0.3)
    ax.margins(x=0)


def _legend(ax: Any, labels: np.ndarray) -> None:
    if labels.size <= _LISTED and labels.tolist() != [["output 0"]]:
        ax.legend(fontsize="small")


def _corners(system: AnySystem) -> np.ndarray:
    """The poles, and the zeros that bend a curve near them, in the s-plane."""
    if not isinstance(system, System):
        return rates(system)
    poles, bends = rates(system), rates(system, zeros(system))
    sizes = np.abs(poles if len(poles) else bends)
    low, high = sizes.min(initial=np.inf) / 1e4, sizes.max(initial=0) * 1e4
    return np.append(poles, bends[(np.abs(bends) > low) & (np.abs(bends) < high)])


def frequency(
    system: AnySystemLike | Servo | Design,
    omega: MatrixLike | None = None,
    ax: "Axes | None" = None,
    *,
    phase: bool = False,
    names: Sequence[str] | None = None,
) -> "Axes":
    """The magnitude or `phase` from each input to each output. It takes what `step` does.

    By default the frequencies reach a little beyond the poles and the zeros.
    """
    loop = _system(system)
    labels, ax = _labels(system, loop, names), axes_or_new(ax)
    if omega is None and isinstance(loop, Measured):
        omega = np.asarray(loop.omega)
    omega = frequencies(_corners(loop), loop.dt, 30) if omega is None else omega
    G = np.asarray(frequency_response(loop, omega))
    if phase:
        values, label = np.degrees(np.unwrap(np.angle(G), axis=0)), "phase (degrees)"
    else:
        values, label = 20 * np.log10(np.where(G, np.abs(G), np.nan)), "magnitude (dB)"
    # What is this far below another curve of its output or its input is rounding error.
    beside = np.minimum(*(np.abs(G).max(axis, keepdims=True) for axis in (1, 2)))
    _draw(ax, omega, np.where(np.abs(G) > NOISE * beside, values, np.nan), labels)
    _legend(ax, labels)
    ax.set(xscale="log", xlabel=FREQUENCY, ylabel=label)
    return ax


def _duration(system: System, settling_times: np.ndarray) -> float:
    """Until all has settled or, if it never does, until that is plain."""
    longest = float(np.max(settling_times))
    if 0 < longest < np.inf:
        return 1.6 * longest
    s = rates(system)
    if not len(s):
        return 10 * float(system.dt or 1)
    return 6 / float(np.maximum(np.abs(s.real), 0.1 * np.abs(s))[s.real.argmax()])


def _figures(info: StepInfo, i: int, j: int) -> str:
    final, _, overshoot, settling_time = (float(x[i, j]) for x in info)
    if np.isinf(final):
        return ": never settles"
    offset = f", at {final:.3g}" if abs(final - 1) > 1e-3 else ""
    return f": overshoot {overshoot:.1f}%, settles in {settling_time:.3g}{offset}"


def _mark_reference(ax: Any) -> None:
    """Once, however many servos share the axes."""
    if all(line.get_gid() != "reference" for line in ax.lines):
        ax.axhline(1, color="0.3", lw=0.8, ls="--", gid="reference")
        ax.axhspan(1 - _BAND, 1 + _BAND, color="0.5", alpha=0.15, lw=0)


def step(
    system: AnySystemLike | Servo | Design,
    duration: float | None = None,
    ax: "Axes | None" = None,
    *,
    names: Sequence[str] | None = None,
) -> "Axes":
    """The outputs after a unit step of each input. `names` labels the outputs.

    For a `Servo` the step is in the reference, and the legend has the overshoot and the
    2% settling time of each tracked output. For a `Design` it is a disturbance at the
    plant's input. For a `Family`, samples lie behind the member that is worst for the first
    limit or, without any, for the region.
    """
    others, title = [], "after a unit step disturbance at the input"
    if isinstance(system, Design) and system.coverage is not None:
        others, worst = sampled_loops(system, _SAMPLES), worst_member(system)
        subject = system.limits[0].name if system.limits else "the region"
        title += f"\n{worst_label(system, worst)}, for {subject}"
        loop = others.pop(worst)
    else:
        loop = _system(system)
    labels, info = _labels(system, loop, names), step_info(loop, _BAND)
    if duration is None:
        duration = _duration(loop, np.asarray(info.settling_time))
    t = np.linspace(0, as_positive("duration", duration), _TIMES)
    if loop.dt is not None:
        dt = float(loop.dt)
        t = dt * np.round(np.linspace(0, max(t[-1] / dt, 3), _TIMES))
    tracked = system.track if isinstance(system, Servo) else ()
    for j, i in enumerate(tracked):
        labels[i, j] += _figures(info, i, j)
    ax, style = axes_or_new(ax), "default" if loop.dt is None else "steps-post"
    for other in others:
        y = np.reshape(step_response(other, t), (len(t), -1))
        ax.plot(t, y, color="0.75", lw=0.6, drawstyle=style)
    _draw(ax, t, np.asarray(step_response(loop, t)), labels, drawstyle=style)
    if tracked:
        _mark_reference(ax)
    elif isinstance(system, Design):
        ax.set_title(title, fontsize="medium")
    _legend(ax, labels)
    ax.set(xlabel="time", ylabel="output")
    return ax
