"""Pictures of designs. Each draws on the given axes, or new ones, and returns them."""

from .families import schedule
from .loops import gang_of_four, nichols, nyquist
from .networks import links
from .plane import cloud, path, poles
from .responses import frequency, step
from .runs import run

__all__ = [
    "cloud",
    "frequency",
    "gang_of_four",
    "links",
    "nichols",
    "nyquist",
    "path",
    "poles",
    "run",
    "schedule",
    "step",
]
