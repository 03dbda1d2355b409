"""A design as text."""

import html
from typing import Any

import numpy as np

from ..analysis.text import format_poles
from ..model.arrays import is_traced
from ..model.plants.delays import DelaySystem
from ..model.plants.measured import Measured
from ..model.plants.sampling import time_domain
from ..model.plants.stacks import is_single, stacks_of
from ..model.plants.system import System
from ..model.status import Ending, Status
from .advice import advice, has_region, more_hardware, one_of
from .controllers import delay_samples, parameter_rows, remarks
from .coverage import coverage_rows, is_scheduled, table_rows
from .data import DesignData
from .fixed_modes import explain_fixed_modes, explain_weak_modes
from .margins import margin_rows
from .nonrational import (
    margin_is_a_bound,
    own_cause,
    plants_of,
    rightmost,
    what_was_checked,
)

_UNEXPLAINED = Status.INACCURATE, Status.STALLED, Status.STEP_LIMIT

_ENDINGS: dict[int, str] = {
    Ending.MODEST: "; stopped at a modest gain, as more buys under 0.1%",
    Ending.CLEAR: "; stopped clear of the region's edge, as nearer buys under 0.1%",
    Ending.UNBOUNDED: "; the cost was still falling fast and may have no minimum, "
    "so add a limit, such as one on gain_norm",
    Ending.TIGHT: "; the cost was not minimised, since a limit is only just met: "
    "loosen it a little",
    Ending.UNDEFINED: "; the cost was not minimised, since the objective or a limit "
    "has no finite value or gradient here",
}
_NOT_CONVERGED = (
    "; the search did not converge, so a lower cost may exist: go on with init=design, "
    "or try more starts"
)


def _measure(design: DesignData) -> str:
    if design.margin is None:
        return f"relative pole error {np.max(np.asarray(design.error)):.3g}"
    bound = " (a lower bound)" * margin_is_a_bound(design)
    return f"margin {np.min(design.margin):.3g}{bound}"


def _dt(design: DesignData) -> Any:
    return getattr(design.controller, "dt", None)


def _is_unstable(design: DesignData) -> bool:
    poles: Any = np.hstack([[], *design.poles])
    discrete = _dt(design) is not None
    return bool(np.any(abs(poles) >= 1 if discrete else poles.real >= 0))


def _is_inside(design: DesignData) -> bool:
    return design.margin is not None and bool(np.min(design.margin) > 0)


def _has_its_poles(design: DesignData) -> bool:
    """Whether the region is met, or the targets are to within the default tolerance."""
    placed = design.error is not None and bool(np.max(design.error) <= 1e-3)
    return placed or _is_inside(design)


def _missed(design: DesignData) -> str:
    return "; ".join(repr(limit) for limit in design.limits if not limit.met)


def _about_cost(design: DesignData) -> str:
    if design.cost is None or not design.success:
        return ""
    ending = design.stats._ending if np.isfinite(design.cost) else Ending.UNDEFINED
    doubtful = design.converged is not None and not design.converged
    if doubtful and ending in (Ending.MINIMUM, Ending.MODEST, Ending.CLEAR):
        return _NOT_CONVERGED
    return _ENDINGS.get(int(ending), "")


def _about_fixed_modes(design: DesignData) -> str:
    modes = np.asarray(design.fixed_modes)
    if is_single(plant := design.plant):
        plant = System(*plant.model()) if isinstance(plant, DelaySystem) else plant
        return explain_fixed_modes(plant, design.structure, modes)
    text = f"no gain of this structure moves the mode at {format_poles(modes)}"
    added = design.controller.n_states
    ends = np.cumsum([x.n_states + added for x in stacks_of(design.plant) for _ in x.A])
    first = np.flatnonzero(~np.isnan(design._obstacles))[0]
    return f"{text}, first in plant {np.searchsorted(ends, first, side='right')}"


def _cause(design: DesignData) -> tuple[str, str]:
    """What went wrong, as exactly as the plant can tell, and what to do next."""
    cause, step = advice(design, design.status)
    zeros = np.asarray(design._obstacles)[~np.isnan(design._obstacles)]
    if design.status == Status.FIXED_MODE:
        cause = _about_fixed_modes(design)
    elif design.status == Status.NOT_ASSIGNABLE and len(zeros):
        cause = (
            f"the target {format_poles(zeros)} is a transmission zero of the plant, "
            "which a pole reaches only under infinite gain"
        )
        step = one_of("move the target off the zero", more_hardware(design))
    elif own := own_cause(design):
        cause, step = own
    elif _missed(design) and _is_inside(design):
        cause = f"no gain was found that meets the limits: {_missed(design)}"
        step = advice(design, Status.STALLED)[1]
    elif _has_its_poles(design) and design.cost == np.inf:
        cause = "the objective is infinite for the best gain, so nothing was tuned"
        step = one_of(
            "check that it can be finite: a norm needs a stable channel, and iae an "
            "error that dies away"
        )
    elif _has_its_poles(design) and design.cost is not None and np.isnan(design.cost):
        cause = "the objective cannot be measured for the best gain"
    elif _has_damping(design) and delay_samples(design) > 1:
        cause = (
            f"{cause}; a region's damping binds every pole, also the fast ones that the "
            f"plant's delay of {delay_samples(design)} samples adds, and feedback spreads "
            "those round a circle"
        )
        step = one_of(
            "to limit the step response, leave the damping out of the region and pass "
            "limits=[overshoot() <= 10], or another percentage"
        )
    elif design.status in _UNEXPLAINED and (weak := explain_weak_modes(design)):
        cause = f"{cause}; {weak}"
        step = one_of("ask less of that mode", more_hardware(design))
    if _is_inside(design) and _is_unmeasured(design):
        wider = "use float64" * (design.K.dtype == np.float32)
        step = one_of(
            wider,
            "give the plant in coordinates that keep its slow and its fast states apart",
        )
    return cause, step


def _has_damping(design: DesignData) -> bool:
    damped = design.region is not None and bool(design.region.min_damping)
    return damped and design.status in _UNEXPLAINED and not _is_inside(design)


def _is_unmeasured(design: DesignData) -> bool:
    values = [design.cost or 0, *(limit.value for limit in design.limits)]
    return bool(np.isnan(values).any())


def _facts(design: DesignData) -> list[str]:
    stats = design.stats
    facts = [f"best {_measure(design)} from {stats.starts} start(s) of {stats.method}"]
    if stats.t < 1:
        facts.append(f"the flow reached t = {stats.t:.3g}")
    if stats.active_bounds and has_region(design):
        facts.append(f"active bounds: {', '.join(stats.active_bounds)}")
    if design._note:
        facts.append(design._note)
    return [*facts, time_domain(_dt(design))]


def message(design: DesignData) -> str:
    status = design.status
    if not isinstance(status, Status):
        return summary(design)
    if status in (Status.SUCCESS, Status.APPROXIMATE):
        text = f"{status}: {_measure(design)}{_about_cost(design)}"
        if design._note:
            text += f"; {design._note}"
        text = text if is_scheduled(design) else "; ".join([text, *remarks(design)])
        text = "; ".join([text, *what_was_checked(design)])
        if len(design.fixed_modes):
            text += f"; fixed modes ignored: {format_poles(design.fixed_modes)}"
        if missed := _missed(design):
            text += f"; {missed}"
        relaxed = status == Status.APPROXIMATE and design.region is not None
        if relaxed and not (missed and _is_inside(design)):
            text += f"; the region asked for was missed, and {design.region} was met"
        # Unless every pole was asked for, and met, instability may come as a surprise.
        asked = design.targets is not None and len(
            np.hstack([[], *design.poles])
        ) == len(design.targets)
        meant = asked and status == Status.SUCCESS and _dt(design) is None
        surprise = _is_unstable(design) and not meant
        return text + ("; the closed loop is unstable" if surprise else "")
    if design._reason:
        return f"{status}: {design._reason}"
    cause, step = _cause(design)
    if status in (Status.NON_FINITE_INPUT, Status.INVALID_INPUT):
        return f"{status}: {cause}. {step}"
    return f"{status}: {cause} ({'; '.join(_facts(design))}). {step}"


def summary(design: DesignData) -> str:
    if is_traced(design):
        return f"Design(traced, K of shape {design.K.shape})"
    if not isinstance(design.status, Status):
        codes, counts = np.unique(design.status, return_counts=True)
        tally = ", ".join(
            f"{n} {Status(k)}" for k, n in zip(codes, counts, strict=True)
        )
        time = time_domain(_dt(design))
        return f"Design, a batch of shape {design.status.shape}: {tally}; {time}"
    return "\n".join(
        [f"Design: {message(design)}", *(f"  {k:8}{text}" for k, text in rows(design))]
    )


def rows(design: DesignData) -> list[tuple[str, str]]:
    """The labelled lines of one concrete design's report."""
    gain = np.array2string(
        np.asarray(design.K),
        prefix=" " * 10,
        max_line_width=120,
        formatter={"float_kind": "{: .6g}".format},
    )
    lines, stats = [("K", gain)], design.stats
    if np.any(design.order):
        lines.append(("order", f"{design.order}; K is the controller's D"))
    lines = (
        table_rows(design) if is_scheduled(design) else lines + parameter_rows(design)
    )
    measured, shown = plants_of(design, Measured), format_poles
    shown = rightmost if plants_of(design, DelaySystem) else shown
    if design.plant is None or is_single(design.plant):
        lines += [("poles", shown(design.poles))] * (not measured)
    elif len(design.poles) <= 5 and not measured:
        lines += [(f"poles {k}", shown(x)) for k, x in enumerate(design.poles)]
    if design.region is not None and not measured:
        lines.append(("region", repr(design.region)))
    if design.status != Status.FIXED_MODE and len(design.fixed_modes):
        lines.append(("ignored", f"{format_poles(design.fixed_modes)} (fixed modes)"))
    if design.cost is not None:
        lines.append(("cost", f"{design.cost:.7g}"))
    lines += [("limit", repr(limit)) for limit in design.limits]
    if active := [limit.name for limit in design.limits if limit.active]:
        lines.append(("active", ", ".join(active)))
    if design.at_ends:
        lines.append(("at ends", ", ".join(design.at_ends)))
    lines += coverage_rows(design)
    if design.plant is not None and design.K.ndim == 2 and np.isfinite(design.K).all():
        lines += margin_rows(design)
    return [
        *lines,
        ("time", time_domain(_dt(design))),
        ("method", f"{stats.method}, {stats.steps} steps, {stats.starts} start(s)"),
    ]


def table(design: DesignData) -> str | None:
    """The report as HTML, for notebooks. A batch has only its one line of text."""
    if is_traced(design) or not isinstance(design.status, Status):
        return None
    value = '<td style="text-align:left"><pre style="margin:0">{}</pre></td>'
    cell = f"<tr><th>{{}}</th>{value}</tr>"
    lines = [("Design", message(design)), *rows(design)]
    cells = (
        cell.format(k, html.escape(text.replace("\n" + " " * 10, "\n")))
        for k, text in lines
    )
    return f"<table>{''.join(cells)}</table>"
