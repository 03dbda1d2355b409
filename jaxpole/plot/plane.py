"""Pictures of poles in the complex plane."""

from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from ..model.plants.stacks import as_plants, unstack
from ..model.plants.variations import feedback
from ..model.precision import precision_of
from ..model.servo import Servo
from ..model.targets.regions import Disc, Region, as_region, bounds_of
from ..model.types import PlantLike
from ..results.design import Design
from ..runtime.compiling import compiled
from .families import sampled_loops, worst_label
from .shared import axes_or_new, one_design, one_loop, poles_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Half of a loop's poles this near z = 1 would be one blob in the unit circle.
_CROWDED = 0.25
# Poles this many times faster than the next would squeeze the others into one.
_GAP = 30
_SAMPLES = 200


class _Plane(NamedTuple):
    """Where poles are drawn. `mapped` shows a discrete loop's as s = log(z) / dt."""

    dt: Any
    mapped: bool
    reach: float

    def place(self, poles: Any) -> Any:
        poles = np.asarray(poles, complex).ravel()
        if not self.mapped:
            return poles
        return np.log(np.where(poles == 0, np.finfo(float).tiny, poles)) / self.dt


def _plane(poles: Any, dt: Any, name: str | None) -> _Plane:
    """The plane in which these closed-loop poles can be told apart."""
    if name not in (None, "s", "z") or (name == "z" and dt is None):
        raise ValueError(f"plane must be 's', or 'z' for a discrete loop, not {name!r}")
    poles, dt = np.hstack(list(poles)), None if dt is None else float(dt)
    poles = poles[~np.isinf(poles)]
    crowded = np.quantile(np.abs(poles - 1), 0.5, method="lower") < _CROWDED
    if dt is not None and (name == "z" or (name is None and not crowded)):
        return _Plane(dt, False, np.inf)
    plane = _Plane(dt, dt is not None, np.inf)
    sizes = np.sort(np.abs(plane.place(poles)))[(len(poles) - 1) // 2 :]
    ends = sizes[:-1][(sizes[1:] > _GAP * sizes[:-1]) & (sizes[:-1] > 0)]
    return plane._replace(reach=_GAP * (ends[0] if len(ends) else sizes[-1]) or np.inf)


def _mark(
    ax: Any, plane: _Plane, poles: Any, style: str, label: str, **options: Any
) -> None:
    points = plane.place(np.hstack(list(poles)))
    far = np.abs(points) > plane.reach
    if far.any():
        label += f" ({far.sum()} beyond the picture)"
    ax.plot(points.real[~far], points.imag[~far], style, label=label, **options)


@compiled()
def _excess(region: Region, dt: Any, points: Any) -> Any:
    return [bound.excess(points) for bound in bounds_of(region, dt)]


def _shade(ax: Any, plane: _Plane, region: Region) -> None:
    limits = ax.get_xlim(), ax.get_ylim()
    x, y = np.meshgrid(*(np.linspace(low, high, 400) for low, high in limits))
    points = np.exp((x + 1j * y) * plane.dt) if plane.mapped else x + 1j * y
    with precision_of(()) as precision:
        excess = np.max(_excess(*precision.cast((region, plane.dt, points))), axis=0)
    if excess.min() < 0:
        ax.contourf(x, y, excess, [excess.min(), 0], colors="C2", alpha=0.15)
    ax.fill([], [], color="C2", alpha=0.15, label="region")
    ax.set(xlim=limits[0], ylim=limits[1])


def _finish(ax: Any, plane: _Plane, targets: Any, region: Region | None) -> Any:
    """Add the targets, the region and the stability boundary to a picture of poles."""
    if targets is not None:
        _mark(ax, plane, targets, "o", "targets", color="C2", mfc="none", ms=11)
    name = "s" if plane.dt is None or plane.mapped else "z"
    if name == "s":
        # Real poles alone would leave the picture no height but their rounding error.
        height = 0.1 * max(-ax.dataLim.x0, ax.dataLim.x1, 0)
        ax.update_datalim([(0, -height), (0, height)])
        ax.axvline(0, color="0.3", lw=0.8)
    else:
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
        ax.plot(np.real(circle), np.imag(circle), color="0.3", lw=0.8)
        ax.set_aspect("equal")
    ax.margins(0.08)
    ax.autoscale_view()
    if region is not None:
        _shade(ax, plane, region)
    mapping = f", for z = exp({plane.dt:g} s)" if plane.mapped else ""
    ax.set(xlabel=f"Re {name}{mapping}", ylabel=f"Im {name}")
    ax.grid(alpha=0.3)
    # The best place is chosen with no regard to the shading.
    ax.legend(fontsize="small", loc="best" if name == "s" else "upper left")
    return ax


def _closed_poles(plants: Any, controller: Any) -> list[np.ndarray]:
    return [poles_of(feedback(x, controller)) for x in unstack(plants)]


def poles(
    design: Design | Servo, ax: "Axes | None" = None, *, plane: str | None = None
) -> "Axes":
    """The open-loop and closed-loop poles, against the targets or the shaded region.

    The poles of a loop that is sampled fast crowd at z = 1, so they are drawn where they
    would lie in the s-plane. `plane="z"` or `"s"` overrides that choice. The legend
    counts any poles that are left out for being far faster than the rest.
    """
    if getattr(design, "coverage", None) is not None:
        return cloud(cast(Design, design), ax=ax, plane=plane)
    plants, controller = one_loop(design).plant, design.controller
    closed = (
        design.poles
        if isinstance(design, Design)
        else _closed_poles(plants, controller)
    )
    modes = [poles_of(x) for x in unstack(plants)]
    view, ax = _plane(closed, controller.dt, plane), axes_or_new(ax)
    _mark(ax, view, modes, "x", "open loop", color="C3")
    _mark(ax, view, closed, "o", "closed loop", color="C0", ms=5)
    request = (getattr(design, name, None) for name in ("targets", "region"))
    return _finish(ax, view, *request)


def path(
    design: Design, ax: "Axes | None" = None, *, plane: str | None = None
) -> "Axes":
    """The poles along a flow that ran with `save_path=True`, coloured by t."""
    steps = one_design(design).path
    if steps is None:
        raise ValueError(
            "design has no path: pass a flow with save_path=True as solver"
        )
    view, ax = _plane(design.poles, design.controller.dt, plane), axes_or_new(ax)
    points, t = view.place(steps.poles), np.repeat(steps.t, steps.poles.shape[1])
    points, t = (x[np.abs(points) <= view.reach] for x in (points, t))
    dots = ax.scatter(np.real(points), np.imag(points), c=t, s=12, vmin=0, vmax=1)
    ax.figure.colorbar(dots, ax=ax, label="t")
    _mark(ax, view, steps.poles[:1], "x", "start", color="C3")
    _mark(ax, view, design.poles, "+", "closed loop", color="k", ms=9)
    return _finish(ax, view, design.targets, design.region)


def cloud(
    design: Design,
    plants: PlantLike | None = None,
    region: Region | Disc | None = None,
    ax: "Axes | None" = None,
    *,
    plane: str | None = None,
) -> "Axes":
    """The poles of many plants, by default the design's own, under its controller.

    For a `Family` they are those of samples, with a mark on the least margin.
    """
    controller, worst = one_design(design).controller, None
    if design.coverage is not None and plants is None:
        loops, worst = (
            sampled_loops(design, _SAMPLES),
            int(np.argmin(np.asarray(design.margin))),
        )
        found = [poles_of(x) for x in loops]
    else:
        found = _closed_poles(
            design.plant if plants is None else as_plants(plants), controller
        )
    view, ax = _plane(found, controller.dt, plane), axes_or_new(ax)
    _mark(ax, view, found, ".", f"{len(found)} plants", color="C0", ms=3, alpha=0.5)
    if worst is not None:
        _mark(ax, view, [found[worst]], "x", worst_label(design, worst), color="C3")
    region = design.region if region is None else as_region(region)
    return _finish(ax, view, design.targets, region)
