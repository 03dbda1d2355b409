"""The command's objective and limits."""

from argparse import Namespace
from typing import Any

import numpy as np

from .. import objectives
from ..model.arrays import as_positive
from . import parsing
from .options import LIMITS


def _goal(name: str, options: Namespace) -> Any:
    """By its name in `objectives`, or as a PID's gain."""
    track = getattr(options, "track", None)
    if name in ("overshoot", "settling_time", "iae"):
        return getattr(objectives, name)(track=track)
    if name in ("kp", "ki", "kd"):
        return objectives.geometric_mean(name)
    goal = getattr(objectives, name)
    return goal if isinstance(goal, objectives.Objective) else goal()


def objective(options: Namespace) -> Any:
    if options.objective == "lq_cost":
        weights = (
            parsing.parse_matrix(f"--{x}", getattr(options, x) or "1") for x in "QR"
        )
        goal = objectives.lq_cost(*(np.squeeze(x) for x in weights))
    elif options.Q or options.R:
        raise ValueError("--Q and --R need --objective lq_cost")
    else:
        goal = options.objective and _goal(options.objective, options)
    if (most := getattr(options, "maximize", None)) is None:
        return goal
    if goal is not None:
        raise ValueError(
            "give --objective, which is minimised, or --maximize, but not both"
        )
    return -_goal(most, options)


def limits(options: Namespace) -> list[objectives.Limit]:
    found = []
    for name in LIMITS:
        if (given := getattr(options, name)) is None:
            continue
        bound = as_positive("--" + name.replace("_", "-"), given)
        side, _, what = name.partition("_")
        goal = objectives.hinf("S") if what == "sensitivity" else _goal(what, options)
        found.append(objectives.Limit(goal, bound, lower=side == "min"))
    return found
