"""Pictures of a design's loop: its distance from instability, and its four responses."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis import frequency_response, loop_margins
from ..model.arrays import MatrixLike, as_count, as_numbers
from ..model.plants.foreign import require
from ..model.plants.measured import Measured
from ..model.plants.stacks import unstack
from ..model.plants.system import System
from ..model.plants.variations import feedback
from ..model.servo import Servo
from ..objectives.norms import Norm
from ..results.design import Design
from .shared import FREQUENCY, axes_or_new, frequencies, one_loop, rates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The Nyquist plot shows this far from the origin at least: the unit circle, with room.
_VIEW = 2.5


def _frequencies(design: Design | Servo, reach: float) -> np.ndarray:
    plants = unstack(design.plant)
    if isinstance(plants[0], Measured):
        return np.asarray(plants[0].omega)
    loops = [feedback(plant, design.controller) for plant in plants]
    poles = np.concatenate([rates(system) for system in (*plants, *loops)])
    return frequencies(poles, design.controller.dt, reach)


def _responses(design: Design | Servo, omega: Any) -> tuple[np.ndarray, np.ndarray]:
    """Of each plant, and of the controller."""
    G = [_response(plant, omega) for plant in unstack(design.plant)]
    return np.array(G), np.asarray(frequency_response(design.controller, omega))


def _response(plant: Any, omega: np.ndarray) -> Any:
    """Measured points are joined by straight lines, since sweeps may differ in them."""
    if not isinstance(plant, Measured):
        return frequency_response(plant, omega)
    line = partial(np.interp, omega, plant.omega, left=np.nan, right=np.nan)
    return np.apply_along_axis(line, 0, np.asarray(plant.response))


def _sensitivity(L: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.eye(L.shape[-1]) + L)


def _open_loops(
    design: Design | Servo, input: int
) -> tuple[np.ndarray, dict[str, float]]:
    """L at one input for each plant, and the worst of their margins."""
    inputs = one_loop(design).controller.n_outputs
    if as_count("input", input, least=0) >= inputs:
        raise ValueError(f"input must be below {inputs}, but it is {input}")
    G, K = _responses(design, _frequencies(design, 300))
    S = _sensitivity(K @ G)
    L = (K @ G @ S)[..., input, input] / S[..., input, input]
    found = loop_margins(design)._asdict()
    worst = {
        name: (np.max if name in ("gain_down", "peak_sensitivity") else np.min)(
            np.asarray(values)[..., input]
        )
        for name, values in found.items()
    }
    return L, worst


def _draw_loops(ax: Any, L: np.ndarray, margins: dict[str, float], place: Any) -> None:
    """The curves and their margins. `place` takes points of L's plane to the picture's."""
    for k, curve in enumerate(L):
        label = None if k else "L"
        ax.plot(*place(curve), color="C0", alpha=max(len(L) ** -0.5, 0.2), label=label)
    ax.plot(*place(np.array([-1 + 0j])), "+", color="C3", ms=12)
    peak, phase = margins["peak_sensitivity"], margins["phase"]
    if not np.isfinite(peak):
        ax.set_title("the closed loop is unstable" if peak > 0 else "margins unknown")
        return
    circle = -1 + np.exp(1j * np.linspace(-np.pi, np.pi, 300)) / max(peak, 1 + 1e-9)
    ax.plot(*place(circle), "--", color="C3", label=f"peak sensitivity {peak:.3g}")
    for name in ("gain_down", "gain_up"):
        if 0 < (factor := margins[name]) < np.inf:
            ends = np.array([-1, -1 / factor], complex)
            label = f"{name.replace('_', ' ')} {factor:.3g}"
            ax.plot(*place(ends), "o-", color="C1", markevery=[1], label=label)
    if np.isfinite(phase):
        # The margin is a lag or a lead: mark the side that a curve passes through.
        arcs = -np.exp(1j * np.outer([1, -1], np.radians(np.linspace(0, phase, 50))))
        arc = min(arcs, key=lambda x: np.nanmin(np.abs(L - x[-1])))
        label = f"phase margin {phase:.3g}°"
        ax.plot(*place(arc), "o-", color="C2", markevery=[-1], label=label)


def nyquist(design: Design | Servo, input: int = 0, ax: "Axes | None" = None) -> "Axes":
    """The Nyquist curve of the loop at one input, the others closed, with its margins.

    For several plants each has a curve, and the worst margins are marked.
    """
    (L, margins), ax = _open_loops(design, input), axes_or_new(ax)
    unit = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    ax.plot(np.real(unit), np.imag(unit), ":", color="0.5", lw=0.8)
    ax.plot(np.real(L[0]), -np.imag(L[0]), ":", color="C0", alpha=0.5)
    _draw_loops(ax, L, margins, lambda z: (z.real, z.imag))
    down = margins["gain_down"]
    view = max(_VIEW, 1.2 / down) if down > 0.1 else _VIEW
    ax.set(xlim=(-view, 0.6 * view), ylim=(-0.8 * view, 0.8 * view), aspect="equal")
    return _finish(ax, "Re L", "Im L")


def nichols(design: Design | Servo, input: int = 0, ax: "Axes | None" = None) -> "Axes":
    """As `nyquist`, with the gain in decibels against the phase."""
    (L, margins), ax = _open_loops(design, input), axes_or_new(ax)

    def place(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        phase = np.unwrap(np.angle(-z))
        # Of all the turns, the one that passes the critical point.
        turns = np.round(phase[np.abs(1 + z).argmin()] / (2 * np.pi))
        return np.degrees(phase) - 360 * turns - 180, _decibels(np.abs(z))

    _draw_loops(ax, L, margins, place)
    ax.set(xlim=(-360, 0), ylim=(-40, 40), xticks=range(-360, 1, 45))
    return _finish(ax, "phase of L (degrees)", "gain of L (dB)")


def _finish(ax: Any, xlabel: str, ylabel: str) -> Any:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def _decibels(gain: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.where(gain > 0, gain, np.nan))


def _ceiling(bound: float, weight: System | None, omega: np.ndarray) -> np.ndarray:
    """The gain that no function within the limit can exceed."""
    if weight is None:
        return np.full(len(omega), bound)
    gains = np.linalg.svd(
        np.asarray(frequency_response(weight, omega)), compute_uv=False
    )
    least = gains[:, -1] * (weight.n_outputs >= weight.n_inputs)
    return bound / np.where(least > 0, least, np.nan)


def gang_of_four(
    design: Design | Servo,
    omega: MatrixLike | None = None,
    axes: np.ndarray | None = None,
) -> np.ndarray:
    """The largest gains of S, T, KS and SG, with the design's `hinf` limits on them.

    A limit on "Si" or "Ti" adds that function beside S or T. `axes` is four axes.
    """
    omega = (
        _frequencies(one_loop(design), 30)
        if omega is None
        else np.ravel(as_numbers("omega", omega))
    )
    if axes is None:
        pyplot = require("matplotlib.pyplot", "plot")
        axes = np.asarray(pyplot.subplots(2, 2, sharex=True, layout="constrained")[1])
    if np.size(axes) != 4:
        raise ValueError(f"axes must hold four axes, but it holds {np.size(axes)}")
    G, K = _responses(one_loop(design), omega)
    S, Si = _sensitivity(G @ K), _sensitivity(K @ G)
    panels = (
        {"S": S, "Si": Si},
        {"T": G @ K @ S, "Ti": K @ G @ Si},
        {"KS": K @ S},
        {"SG": S @ G},
    )
    limits = [
        (x.objective, x.bound)
        for x in getattr(design, "limits", ())
        if isinstance(x.objective, Norm) and x.objective.kind == "hinf" and not x.lower
    ]
    for ax, functions in zip(np.ravel(axes), panels, strict=True):
        for k, (name, response) in enumerate(functions.items()):
            own = [(norm, bound) for norm, bound in limits if norm.function == name]
            if k and not own:
                continue
            gains = _decibels(np.linalg.norm(np.nan_to_num(response), 2, axis=(2, 3)))
            faint = max(len(gains) ** -0.5, 0.2)
            ax.plot(omega, gains.T, color=f"C{k}", alpha=faint)[0].set_label(name)
            for norm, bound in own:
                ceiling = _decibels(_ceiling(bound, norm.weight, omega))
                ax.plot(
                    omega, ceiling, "--", color=f"C{3 + k}", label=f"limit on {name}"
                )
        ax.set(xscale="log", title=next(iter(functions)))
        _finish(ax, "", "gain (dB)")
    for ax in np.ravel(axes)[2:]:
        ax.set_xlabel(FREQUENCY)
    return axes
