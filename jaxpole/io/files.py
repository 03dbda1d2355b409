"""`load` and `save`."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..model.plants.sampling import UNSPECIFIED
from ..model.plants.system import System, as_plant
from ..results.design import Design
from . import formats
from .designs import from_document, to_document
from .plants import Case, as_case

# NPZ and MAT files hold a design's JSON document, as bytes, in this variable.
_DOCUMENT = "jaxpole_design"


def read_file(
    path: str | os.PathLike[str], dt: Any = None, plant_only: bool = False
) -> Case | Design:
    try:
        fields = formats.read(Path(path))
        if _DOCUMENT in fields:
            fields = formats.parse_json(
                np.asarray(fields[_DOCUMENT], np.uint8).tobytes()
            )
        is_design = (
            isinstance(fields.get("format"), str)
            and fields["format"] == "jaxpole design"
        )
        if is_design and dt is not None:
            raise ValueError("it holds a design, whose dt cannot be changed")
        if is_design:
            return from_document(fields)
        strict = Path(path).suffix.lower() == ".json"
        return as_case(fields, os.fspath(path), dt, strict, plant_only)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def load(path: str | os.PathLike[str], *, dt: Any = None) -> System | Design:
    """The plant, or the saved design, in a .json, .npz, .mat or .m file.

    `dt` takes the place of a plant's sampling time, and 0 means continuous time. Nothing
    is unpickled or run, and a file over 256 MiB, packed or unpacked, is refused.
    """
    content = read_file(path, dt, plant_only=True)
    return content.plant if isinstance(content, Case) else content


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a design or a plant, in the format of the name's ending, atomically.

    A design reloads exactly, with NumPy arrays, except for a `Parametric` structure's
    function. For other programs, NPZ and MAT files also get its K, its poles and its
    controller's Ac, Bc, Cc, Dc and Ts, which `load` does not read.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError("path must come first: save(path, design)")
    if not isinstance(value, Design):
        plant = as_plant(value)
        fields = {name: np.asarray(getattr(plant, name)) for name in "ABCD"}
        if plant.dt is not None:
            fields["dt"] = np.asarray(-1.0 if plant.dt is UNSPECIFIED else plant.dt)
    elif formats.kind_of(Path(path)) == ".json":
        fields = to_document(value)
    else:
        document = json.dumps(to_document(value)).encode()
        poles = np.hstack(value.poles) if isinstance(value.poles, list) else value.poles
        fields = {
            "K": value.K,
            "poles": poles,
            _DOCUMENT: np.frombuffer(document, np.uint8),
        }
        if value.controller is not None:
            fields |= {f"{name}c": getattr(value.controller, name) for name in "ABCD"}
            fields["Ts"] = 0.0 if value.controller.dt is None else value.controller.dt
        fields = {name: np.asarray(x) for name, x in fields.items()}
    formats.write(Path(path), fields)
