"""A design as a JSON document, exact to the last bit."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..model.arrays import is_traced
from ..model.plants.channels import Channel
from ..model.plants.delays import DelaySystem
from ..model.plants.measured import Measured
from ..model.plants.nonrational import NonRational
from ..model.plants.sampling import UNSPECIFIED
from ..model.plants.system import System
from ..model.status import Status
from ..model.structures.parametric import Parametric
from ..model.structures.pid import PID
from ..model.structures.scheduled import Scheduled
from ..model.structures.static import Affine, Decentralized, Pattern
from ..model.targets.regions import Disc, Region
from ..objectives.base import Function, Magnitude, Power, Sum, terms_of
from ..objectives.margins import DiskMargin, Margin, Mu
from ..objectives.measures import NAMED, LQCost
from ..objectives.norms import Norm
from ..objectives.params import GeometricMean, Param
from ..objectives.steps import StepFigure
from ..results.coverage import Coverage
from ..results.data import Path, Stats
from ..results.design import Design
from ..results.limits import MeasuredLimit, MeasuredLowerLimit


class _Layout(NamedTuple):
    """The entries that a file holds for one type. Their names never change."""

    cls: Any
    entries: str
    attributes: Mapping[str, str] = {}
    """The attribute that an entry fills, where it has another name."""
    optional: Mapping[str, Any] = {}
    """Later entries, each with the plain value that its absence means."""


_OF_LIMITS = {"places": (), "active": False}
# An entry that older readers may ignore is optional. Any other change is a new version.
_LAYOUTS = {
    "Design": _Layout(
        Design,
        "K controller params poles error margin cost success stats plant structure "
        "targets region path status blamed order reason",
        {
            "status": "_status",
            "blamed": "_obstacles",
            "reason": "_reason",
            "verb": "_verb",
            "note": "_note",
            "ignores": "_ignores",
            "at_ends": "_at_ends",
        },
        {
            "verb": "",
            "note": "",
            "limits": (),
            "ignores": False,
            "coverage": None,
            "converged": None,
            "at_ends": (),
            "riccati": None,
            "links": None,
        },
    ),
    "Stats": _Layout(
        Stats,
        "steps starts t method active methods bounds",
        {
            x: f"_{x}"
            for x in (
                "t",
                "method",
                "active",
                "methods",
                "bounds",
                "ending",
                "loosened",
            )
        },
        {"ending": 0, "loosened": False},
    ),
    "Limit": _Layout(MeasuredLimit, "values bound objective name", {}, _OF_LIMITS),
    "LowerLimit": _Layout(
        MeasuredLowerLimit, "values bound objective name", {}, _OF_LIMITS
    ),
    "Coverage": _Layout(Coverage, "ranges points proved bounds knots"),
    "Scheduled": _Layout(Scheduled, "structure knots names"),
    "Magnitude": _Layout(Magnitude, "term"),
    "Power": _Layout(Power, "term exponent"),
    "Param": _Layout(Param, "name index absolute worst"),
    "GeometricMean": _Layout(GeometricMean, "name entries"),
    "Margin": _Layout(Margin, "kind side port"),
    "DiskMargin": _Layout(DiskMargin, ""),
    "Mu": _Layout(Mu, "channel weight kind function states softness blocks"),
    "StepFigure": _Layout(StepFigure, "kind track load band"),
    "Sum": _Layout(Sum, "weights terms"),
    "Norm": _Layout(Norm, "channel weight kind function states", {}, {"softness": 0.0}),
    "LQCost": _Layout(LQCost, "Q R"),
    "Channel": _Layout(Channel, "B C D Du Dy"),
    "Path": _Layout(Path, "t K poles"),
    "System": _Layout(System, "A B C D dt"),
    "DelaySystem": _Layout(DelaySystem, "core delays", {"core": "_core"}),
    "Measured": _Layout(
        Measured,
        "omega response unstable integrators dt guessed",
        {"guessed": "_guessed"},
    ),
    "Region": _Layout(Region, "min_decay max_decay min_damping max_frequency discs"),
    "Disc": _Layout(Disc, "center radius"),
    "Pattern": _Layout(Pattern, "mask fixed free", {"free": "_free"}),
    "Decentralized": _Layout(Decentralized, "stations"),
    "Affine": _Layout(Affine, "offset basis"),
    "PID": _Layout(PID, "loops terms filter_time", {}, {"ranges": {}}),
}
# For each older version, from 1, what turns its "design" into that of the next.
_UPGRADES: list[Callable[[Any], Any]] = []
VERSION = 1 + len(_UPGRADES)


# What a document of each format holds. A rational plant is saved as plain matrices.
KINDS = {"jaxpole design": "design", "jaxpole plant": "plant"}


def to_document(design: Design | NonRational) -> dict[str, Any]:
    if is_traced(design):
        raise TypeError("a traced design cannot be saved: return it from jit first")
    if isinstance(design, NonRational):
        return {"format": "jaxpole plant", "version": VERSION, "plant": _encode(design)}
    if isinstance(getattr(design.structure, "structure", design.structure), Parametric):
        # A function is not data. Its params and its controller are.
        failed = (
            isinstance(design.status, Status) and design.status > Status.APPROXIMATE
        )
        reason = design.message.partition(": ")[2] if failed else ""
        design = dataclasses.replace(
            design, structure=None, _reason=reason, _at_ends=design.at_ends
        )
    design = dataclasses.replace(design, limits=tuple(map(_as_data, design.limits)))
    return {"format": "jaxpole design", "version": VERSION, "design": _encode(design)}


def _is_named(objective: Any) -> bool:
    return isinstance(objective, Function) and any(
        objective.rest is x.rest for x in NAMED.values()
    )


def _as_data(limit: MeasuredLimit) -> MeasuredLimit:
    """Of a limit on the caller's own function, only the name and the numbers."""
    terms = terms_of(limit.objective)
    known = [x.cls for x in _LAYOUTS.values()]
    if all(type(x) in known or _is_named(x) for x in terms):
        return limit
    return dataclasses.replace(limit, objective=None)


def from_document(document: dict[str, Any]) -> Design | NonRational:
    kind = KINDS[document["format"]]
    if (version := document.get("version")) not in range(1, VERSION + 1):
        raise ValueError(
            f"the {kind} has format version {version}, and this jaxpole reads version "
            f"{VERSION}: upgrade jaxpole"
        )
    try:
        saved = document[kind]
        for upgrade in _UPGRADES[int(document["version"]) - 1 :]:
            saved = upgrade(saved)
        design = _decode(saved)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise ValueError(f"the saved {kind} is damaged: {error!r}") from None
    if not isinstance(design, Design if kind == "design" else NonRational):
        raise ValueError(f"the saved {kind} is damaged: it holds no {kind}")
    return design


def _numbers(array: np.ndarray) -> list[Any]:
    """Strict JSON has no NaN or infinity, so those are written as text."""
    return [x if np.isfinite(x) else str(x) for x in array.ravel().tolist()]


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        parts = {"real": _numbers(np.real(array))}
        if array.dtype.kind == "c":
            parts["imag"] = _numbers(np.imag(array))
        return {
            "type": "array",
            "dtype": array.dtype.name,
            "shape": array.shape,
            **parts,
        }
    if value is UNSPECIFIED:
        return True
    if isinstance(value, float) and not np.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if _is_named(value):
        return {"type": "objective", "name": str(value)}
    for kind, (cls, entries, attributes, optional) in _LAYOUTS.items():
        if type(value) is cls:
            names = [*entries.split(), *optional]
            saved = {x: _encode(getattr(value, attributes.get(x, x))) for x in names}
            absent = [x for x in optional if saved[x] == _encode(optional[x])]
            return {"type": kind} | {x: saved[x] for x in names if x not in absent}
    kind = type(value).__name__
    if type(value) in (list, tuple, dict):
        items = value.items() if isinstance(value, dict) else value
        return {"type": kind, "items": [_encode(item) for item in items]}
    raise TypeError(f"a {kind} cannot be saved: keep params in dicts, lists and tuples")


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    kind = value["type"]
    if kind == "float":
        return float(value["value"])
    if kind == "objective":
        return NAMED[value["name"]]
    if kind == "array":
        dtype = np.dtype(value["dtype"])
        if dtype.kind not in "biufc":
            raise TypeError(f"an array of {dtype}")
        wide = float if dtype.kind in "fc" else dtype
        array = np.array(value["real"], wide).astype(dtype)
        if dtype.kind == "c":
            array.imag = np.array(value["imag"], float)
        return array.reshape(value["shape"])[()]
    if kind in ("list", "tuple", "dict"):
        container: Any = {"list": list, "tuple": tuple, "dict": dict}[kind]
        return container(map(_decode, value["items"]))
    cls, entries, attributes, optional = _LAYOUTS[kind]
    held = {x: _decode(value[x]) for x in entries.split()}
    held |= {x: _decode(value[x]) if x in value else optional[x] for x in optional}
    fields = {attributes.get(x, x): held[x] for x in held}
    if cls is System and fields["dt"] is True:
        fields["dt"] = UNSPECIFIED
    if cls is Path:
        return Path(**fields)
    # The constructors would refuse what a failed design holds, such as NaN.
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance
