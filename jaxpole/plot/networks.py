"""What each link is worth."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..model.plants.foreign import require
from ..results.design import Design

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PATTERNS = 6


def _count(design: Design) -> int:
    kept = np.asarray(design.links)
    return int(kept.sum()) if kept.ndim == 2 else len(kept)


def links(designs: Sequence[Design]) -> "list[Axes]":
    """The cost of `find_sparse`'s designs against their links, beside some of the patterns.

    Without an objective it shows the poles' margin. A dotted line marks a count that
    failed. It draws a new figure, and returns the curve's axes and then the patterns'.
    """
    listed = designs if isinstance(designs, list | tuple) else [None]
    if not listed or any(getattr(x, "links", None) is None for x in listed):
        raise TypeError("designs must be a list from find_sparse")
    met = sorted((x for x in designs if x.success), key=_count, reverse=True)
    places = np.linspace(0, len(met) - 1, min(len(met), _MOST_PATTERNS)).round()
    figure = require("matplotlib.pyplot", "plot").figure(
        figsize=(9, 4), layout="constrained"
    )
    left, right = figure.add_gridspec(1, 2)

    curve, has_cost = figure.add_subplot(left), designs[0].cost is not None
    values = [x.cost if has_cost else np.min(np.asarray(x.margin)) for x in met]
    curve.plot([_count(x) for x in met], values, "o-")
    for count in (_count(x) for x in designs if not x.success):
        curve.axvline(count, color="tab:red", linestyle=":")
    curve.set(xlabel="links", ylabel="cost" if has_cost else "margin")
    if max(map(_count, designs)) > 30:
        curve.set_xscale("symlog", linthresh=1)
    else:
        curve.locator_params("x", integer=True)

    axes, grid = [curve], right.subgridspec(2, _MOST_PATTERNS // 2)
    for cell, place in zip(grid, places, strict=False):
        design, ax = met[int(place)], figure.add_subplot(cell)
        ax.imshow(design.structure.mask, cmap="Greys", vmin=0, vmax=1)
        ax.set(title=f"{_count(design)} kept", xticks=[], yticks=[])
        ax.set(xlabel="outputs", ylabel="inputs")
        axes.append(ax)
    return axes
