"""Questions about a plant: what can be placed, and why not."""

from .assignability import Assignability, assignability
from .controllability import Decomposition, controllability, observability
from .controller_form import ControllerForm, controller_form
from .fixed_modes import FixedModes, Split, fixed_modes
from .groups import station_groups
from .links import ExtraLinks, extra_links
from .minimal import minimal
from .ranks.decisions import Margin
from .responses.frequency import frequency_response
from .responses.margins import LoopMargins, loop_margins
from .responses.norms import h2_norm, hinf_norm
from .transfer import TransferFunction, transfer_function
from .zeros import zeros

__all__ = [
    "Assignability",
    "ControllerForm",
    "Decomposition",
    "ExtraLinks",
    "FixedModes",
    "LoopMargins",
    "Margin",
    "Split",
    "TransferFunction",
    "assignability",
    "controllability",
    "controller_form",
    "extra_links",
    "fixed_modes",
    "frequency_response",
    "h2_norm",
    "hinf_norm",
    "loop_margins",
    "minimal",
    "observability",
    "station_groups",
    "transfer_function",
    "zeros",
]
