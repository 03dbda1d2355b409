"""The plants that the command is given: files, examples, or a matrix at a time."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .. import examples
from ..analysis.dead_times import delayed
from ..io.files import read_file
from ..io.matrices import read_matrices
from ..io.plants import Case, as_case
from ..io.sampling import as_sampling_time
from ..model.plants.system import System
from . import parsing
from .options import PARTS

_STATED = "variable", "units", "columns", "unstable", "integrators"


def read_cases(options: Namespace) -> list[Case]:
    def changed(plant: Any) -> Any:
        plant = -plant if options.negate else plant
        if options.delay is None:
            return plant
        delays = parsing.parse_matrix("--delay", options.delay)
        return delayed(plant, np.squeeze(delays) if len(delays) == 1 else delays)

    return [dataclasses.replace(x, plant=changed(x.plant)) for x in _as_given(options)]


def _as_given(options: Namespace) -> list[Case]:
    stated = {
        x: getattr(options, x) for x in _STATED if getattr(options, x) is not None
    }
    if stated and not any(map(_is_file, options.plants)):
        raise ValueError(f"--{min(stated)} is for a plant's file")
    parts = {x: getattr(options, x) for x in PARTS if getattr(options, x) is not None}
    if parts and options.plants:
        raise ValueError(f"give either {options.plants[0]} or --{min(parts)}, not both")
    if options.plants:
        stated["decimal"] = options.decimal
        return [x for name in options.plants for x in _named(name, options.dt, stated)]
    keys = set(parts)
    if not ({"A", "B"} <= keys <= set("ABCD") or keys == {"num", "den"}):
        raise ValueError(
            "give a PLANT, or --A and --B with --C and --D as needed, or --num and --den"
        )
    return [as_case(_matrices(parts, options.decimal), dt=options.dt)]


def files_read(options: Namespace) -> list[Path]:
    names = [*options.plants, *filter(None, (getattr(options, x) for x in PARTS))]
    return [Path(name.strip()) for name in names if _is_file(name)]


def _is_file(name: str) -> bool:
    try:
        return Path(name.strip()).exists()
    except OSError:  # A matrix typed out may be too long for a name.
        return False


def _named(name: str, dt: float | None, stated: dict[str, Any]) -> list[Case]:
    path = Path(name)
    if not path.is_file() and path.name == name and not path.suffix:
        case = examples.load(name)
        if dt is None:
            return [case]
        A, B, C, D = (getattr(case.plant, x) for x in "ABCD")
        return [
            dataclasses.replace(case, plant=System(A, B, C, D, as_sampling_time(dt)))
        ]
    cases = read_file(path, dt, **stated)
    if not isinstance(cases, list):
        raise ValueError(f"{name} holds a design, not a plant")
    return cases


def _matrices(parts: dict[str, str], decimal: str | None) -> dict[str, Any]:
    """Each is a file, or is typed out as rows."""
    typed = {
        name: parsing.parse_matrix(f"--{name}", text)
        for name, text in parts.items()
        if not _is_file(text) and parsing.is_rows(text)
    }
    paths = {
        name: Path(text.strip()) for name, text in parts.items() if name not in typed
    }
    return typed | read_matrices(paths, decimal, len(typed.get("A", ())))
