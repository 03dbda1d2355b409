"""What the command prints, as text or as JSON."""

import json
import sys
from typing import Any

import numpy as np

from ..analysis import loop_margins
from ..model.plants.system import System
from ..results.design import Design
from ..results.report import format_poles
from .messages import headline, naming_flags, row, sentence, with_flags
from .options import flags


def time_of(system: System) -> str:
    return "continuous" if system.dt is None else "discrete"


def _worded(doubts: list[str]) -> list[str]:
    return [sentence(with_flags(doubt, flags())) for doubt in doubts]


def _warnings(doubts: list[str]) -> list[str]:
    return [headline(f"warning: {doubt}") for doubt in _worded(doubts)]


@np.printoptions(threshold=sys.maxsize)
def design_as_text(design: Design, doubts: list[str]) -> str:
    """A compensator is more than its K, so its other matrices follow."""
    first, *rest = repr(design).split("\n")
    lines = [headline(naming_flags(first, flags())), *map(row, rest)]
    for name in "ABC" if design.controller.n_states else "":
        matrix = np.array2string(
            getattr(design.controller, name), 120, 6, prefix=" " * 10
        )
        lines.append(f"  {name + 'c':8}{matrix}")
    return "\n".join(lines + _warnings(doubts))


def design_as_json(design: Design, doubts: list[str]) -> str:
    names = (
        "success",
        "K",
        "order",
        "params",
        "poles",
        "error",
        "margin",
        "fixed_modes",
        "cost",
    )
    facts = {
        "status": str(design.status),
        "message": naming_flags(design.message, flags()),
        "time": time_of(design.controller),
        **{name: getattr(design, name) for name in names},
        "limits": [
            {"name": x.name, "value": x.value, "bound": x.bound}
            | ({"lower": True} if x.lower else {})
            for x in design.limits
        ],
        "margins": loop_margins(design)._asdict(),
        "controller": {x: getattr(design.controller, x) for x in (*"ABCD", "dt")},
        "method": design.stats.method,
        "warnings": _worded(doubts),
    }
    return _as_json(facts)


def facts_as_text(
    facts: dict[str, Any], spectra: dict[str, Any], doubts: list[str]
) -> str:
    facts = {k: x for k, x in facts.items() if k != "dt" or x is not None}
    shown = facts | {name: format_poles(x) for name, x in spectra.items()}
    lines = [
        row(f"{name.replace('_', ' '):26}{'none' if value in ('', None) else value}")
        for name, value in shown.items()
    ]
    return "\n".join(lines + _warnings(doubts))


def facts_as_json(
    facts: dict[str, Any], spectra: dict[str, Any], doubts: list[str]
) -> str:
    spectra = {name: np.asarray(x, complex) for name, x in spectra.items()}
    return _as_json(facts | spectra | {"warnings": _worded(doubts)})


def _as_json(value: Any) -> str:
    def plain(x: Any) -> Any:
        x = x.tolist() if isinstance(x, np.ndarray | np.generic) else x
        if isinstance(x, dict):
            return {key: plain(item) for key, item in x.items()}
        if isinstance(x, list | tuple):
            return [plain(item) for item in x]
        if isinstance(x, complex):
            return plain([x.real, x.imag])
        return None if isinstance(x, float) and not np.isfinite(x) else x

    return json.dumps(plain(value))
