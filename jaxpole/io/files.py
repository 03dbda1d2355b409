"""`load` and `save`."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..model.plants.kinds import as_any_plant
from ..model.plants.nonrational import AnySystemLike, NonRational
from ..model.plants.sampling import UNSPECIFIED
from ..model.plants.system import System
from ..results.design import Design
from . import formats
from .designs import KINDS, from_document, to_document
from .plants import Case, as_case
from .responses import parse_responses
from .text import decode, plain

# NPZ and MAT files hold a design's JSON document, as bytes, in this variable.
_DOCUMENT = "jaxpole_design"
_EXTRAS = ("K", "poles", "Ac", "Bc", "Cc", "Dc", "Ts")


def read_file(
    path: str | os.PathLike[str],
    dt: Any = None,
    variable: str | None = None,
    plant_only: bool = False,
    **stated: Any,
) -> list[Case] | Design:
    """`stated` is what `load` takes for a measured response. Only that has several runs."""
    stated = {name: x for name, x in stated.items() if x is not None}
    file, suffix = Path(path), Path(path).suffix.lower()
    try:
        if formats.is_table(file) and variable is None:
            text = plain(decode(formats.content_of(file)))
            plants = parse_responses(text, suffix, dt=dt or None, **stated)
            return list(map(Case, plants))
        if stated:
            raise ValueError(
                f"{min(stated)} is for a measured response, in CSV or text"
            )
        fields = formats.read(file, variable)
        if (saved := _saved(fields)) is None:
            return [as_case(fields, dt, variable, suffix == ".json", plant_only)]
        if dt is not None:
            raise ValueError("jaxpole saved it whole, so its dt cannot be changed")
        return saved if isinstance(saved, Design) else [Case(saved)]
    except (ValueError, TypeError) as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def lone_design(path: Path) -> Design | None:
    """The design in a file that holds nothing else, as `save` wrote it."""
    try:
        fields = formats.read(path)
        if _DOCUMENT in fields and fields.keys() - {_DOCUMENT, *_EXTRAS}:
            return None
        saved = _saved(fields)
    except (ValueError, TypeError, ImportError):
        return None
    return saved if isinstance(saved, Design) else None


def _saved(fields: dict[str, Any]) -> Design | NonRational | None:
    """What the file holds, if that is a document of `save`."""
    if _DOCUMENT in fields:
        fields = formats.parse_json(np.asarray(fields[_DOCUMENT], np.uint8).tobytes())
    return from_document(fields) if str(fields.get("format")) in KINDS else None


def load(
    path: str | os.PathLike[str],
    *,
    dt: float | None = None,
    variable: str | None = None,
    units: str | None = None,
    columns: str | None = None,
    decimal: str | None = None,
    unstable: int | None = None,
    integrators: int | None = None,
) -> Any:
    """The plant, or the saved design, in a .json, .npz, .mat or .m file.

    `dt` takes the place of a plant's sampling time, and 0 means continuous time.
    `variable` names one of several plants. Nothing is unpickled or run, and a file over
    256 MiB, packed or unpacked, is refused.

    A table or a Touchstone file gives a `Measured`, or a list with one for each run.
    `units`, such as "Hz dB deg", gives those that its header lacks, and `columns`, such as
    "Hz skip dB -deg", takes the header's place. `decimal` is "point" or "comma".
    `unstable` and `integrators` are as in `Measured`.
    """
    layout = {"units": units, "columns": columns, "decimal": decimal}
    content = read_file(
        path, dt, variable, True, unstable=unstable, integrators=integrators, **layout
    )
    if isinstance(content, Design):
        return content
    return [x.plant for x in content] if len(content) > 1 else content[0].plant


def save(path: str | os.PathLike[str], value: Design | AnySystemLike) -> None:
    """Write a design or a plant, in the format of the name's ending, atomically.

    A design reloads exactly, with NumPy arrays, except for a `Parametric` structure's
    function. For other programs, NPZ and MAT files also get its K, its poles and its
    controller's Ac, Bc, Cc, Dc and Ts, which `load` does not read.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError("path must come first: save(path, design)")
    value = value if isinstance(value, Design) else as_any_plant(value)
    if isinstance(plant := value, System):
        fields = {name: np.asarray(getattr(plant, name)) for name in "ABCD"}
        if plant.dt is not None:
            fields["dt"] = np.asarray(-1.0 if plant.dt is UNSPECIFIED else plant.dt)
    elif formats.kind_of(Path(path)) == ".json":
        fields = to_document(value)
    else:
        document = json.dumps(to_document(value)).encode()
        fields = {_DOCUMENT: np.frombuffer(document, np.uint8)}
        fields |= _for_other_programs(value) if isinstance(value, Design) else {}
    formats.write(Path(path), fields)


def _for_other_programs(design: Design) -> dict[str, np.ndarray]:
    poles = np.hstack(design.poles) if isinstance(design.poles, list) else design.poles
    fields = {"K": design.K, "poles": poles}
    if design.controller is not None:
        fields |= {f"{name}c": getattr(design.controller, name) for name in "ABCD"}
        fields["Ts"] = 0.0 if design.controller.dt is None else design.controller.dt
    return {name: np.asarray(x) for name, x in fields.items()}
