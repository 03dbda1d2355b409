"""Things to minimise, or to limit, with the freedom that the poles leave.

An objective is any function from a closed `Loop` to a real number. Those here also
add, scale by numbers and make limits: `gain_norm + 0.1 * sensitivity`, `-param("ki")`,
`hinf("S") <= 2`, `phase_margin() >= 45`.
"""

from ..model.loop import Loop
from .base import Limit, Objective
from .margins import crossover, disk_margin, gain_margin, mu, phase_margin
from .measures import (
    abscissa,
    conditioning,
    gain_norm,
    lq_cost,
    modal_controllability,
    sensitivity,
)
from .norms import h2, hinf
from .params import geometric_mean, param
from .steps import iae, overshoot, settling_time

__all__ = [
    "Limit",
    "Loop",
    "Objective",
    "abscissa",
    "conditioning",
    "crossover",
    "disk_margin",
    "gain_margin",
    "gain_norm",
    "geometric_mean",
    "h2",
    "hinf",
    "iae",
    "lq_cost",
    "modal_controllability",
    "mu",
    "overshoot",
    "param",
    "phase_margin",
    "sensitivity",
    "settling_time",
]
