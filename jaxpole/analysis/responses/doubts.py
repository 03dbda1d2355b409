"""Why a figure is not finite, where that may surprise: a warning on concrete input."""

from typing import Any

import jax
import numpy as np

from ...model.arrays import is_traced
from ...model.notices import warn
from ...model.plants.measured import Measured
from ...model.plants.nonrational import NonRational
from ...model.plants.stacks import unstack
from ..text import format_modes
from .cancelled import cancelled_modes


def _numbers(figures: Any) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(figures)])


def warn_if_unknown(
    subject: str, figures: Any, plants: Any = (), doubt: str = ""
) -> None:
    """Without a `doubt`, the cause is that of the plants' kind, or else rounding."""
    if is_traced(figures) or not np.isnan(numbers := _numbers(figures)).any():
        return
    if doubts := [x.doubt for x in unstack(plants) if isinstance(x, NonRational)]:
        return warn(f"NaN is given for {subject}, since {doubt or doubts[0]}")
    remedy = "use float64, or " if numbers.dtype == np.float32 else ""
    warn(
        f"{numbers.dtype} cannot tell {subject}, so NaN is given: rounding could change "
        f"the result by over 1%, or make the system unstable; {remedy}give the system "
        "in coordinates that keep its slow and its fast states apart"
    )


def warn_if_cancelled(system: Any, figures: Any) -> None:
    """For infinite figures, if only modes that the response hides are to blame."""
    if is_traced(figures) or not np.isinf(_numbers(figures)).any():
        return
    if isinstance(system, Measured) or not len(modes := cancelled_modes(system)):
        return
    whole = "discretize(system, dt)" if isinstance(system, NonRational) else "system"
    warn(
        f"the figures are infinite only because of a cancelled pole, at "
        f"{format_modes(modes)}, which no input moves or no output sees. If a loop "
        "was written as L / (1 + L), close it with feedback instead; "
        f"jaxpole.minimal({whole}) drops such poles"
    )
