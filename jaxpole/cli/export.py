"""`jaxpole export`: a saved design as a C header."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .. import api
from ..io.writing import write_whole
from ..model.notices import warn
from . import messages, parsing
from .destinations import is_header, is_occupied, require_replaceable
from .options import flags


def _limits(flag: str, words: list[str] | None) -> Any:
    """One word is a size, and two are low and high. Each may list all the inputs."""
    if words is None:
        return None
    ends = [np.squeeze(parsing.parse_matrix(flag, word)) for word in words]
    if len(ends) > 2:
        raise ValueError(f"{flag} takes a size, or LOW HIGH; quote a list, as '1 2 3'")
    return tuple(ends) if len(ends) == 2 else (-ends[0], ends[0])


def export(options: Namespace) -> int:
    path, design = Path(options.design), api.load(options.design)
    if not isinstance(design, api.Design):
        raise ValueError(
            f"{path} holds a plant: save a design of it first, with --output"
        )
    target = options.output and Path(options.output)
    if target and target.exists() and target.samefile(path):
        raise ValueError(f"--output would overwrite the design {path}")
    if target:
        require_replaceable(target, is_header, options.overwrite)
    try:
        law = api.DigitalController(
            design,
            options.dt,
            saturation=_limits("--saturation", options.saturation),
            rate=_limits("--rate", options.rate),
            track=options.track and parsing.parse_indices("--track", options.track),
            reference_weights=options.reference_weights,
        )
        name = options.name or re.sub(r"[^A-Za-z0-9]|^(?=\d)", "_", path.stem)
        text = law.to_c(name, options.precision)
    except (ValueError, TypeError) as error:
        raise ValueError(messages.naming_flags(str(error), flags())) from None
    if target and law.lost and is_occupied(target):
        warn(f"{target} is left as it was, since this law has lost part of its design")
    elif target:
        write_whole(target, text.encode("ascii"))
    else:
        print(text, end="")
    return 1 if law.lost else 0
