"""The picture of a simulation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..hardware.simulation import Run
from ..model.plants.foreign import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def run(
    run: Run,
    axes: "Sequence[Axes] | None" = None,
    *,
    names: Sequence[str] | None = None,
) -> "Sequence[Axes]":
    """The outputs with their references, and below them u, on a pair of axes.

    `names` labels the outputs. A run that failed ends at a red line.
    """
    if not isinstance(run, Run) or np.ndim(run.y) != 2:
        raise TypeError("run must be one result of simulate, not a batch")
    t, r, y, u = map(np.asarray, (run.t, run.r, run.y, run.u))
    names = [f"output {i}" for i in range(len(y.T))] if names is None else names
    if isinstance(names, str) or len(names) != len(y.T):
        raise ValueError(
            f"names must list the {len(y.T)} output(s), but it is {names!r}"
        )
    if axes is None:
        pyplot = require("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(2, sharex=True, layout="constrained")[1]
    if axes is None or np.shape(np.array(axes, object)) != (2,):
        raise ValueError("axes must be a pair: one for the outputs, and one for u")
    above, below = axes
    for values, name in zip(y.T, names, strict=True):
        above.plot(t, values, label=name)
    above.plot(t, r, color="0.3", lw=0.8, ls="--", drawstyle="steps-post")
    for j, values in enumerate(u.T):
        below.plot(t, values, drawstyle="steps-post", label=f"input {j}")
    for ax in axes:
        if not run.success:
            ax.axvline(t[np.isnan(u[:, 0]).argmax()], color="red", label="failed")
        if set(ax.get_legend_handles_labels()[1]) - {"output 0", "input 0"}:
            ax.legend(fontsize="small")
        ax.grid(alpha=0.3)
        ax.margins(x=0)
    above.set(ylabel="output")
    below.set(xlabel="time", ylabel="u")
    return axes
