"""What each failure means, and the next steps that the call which was made allows."""

import numpy as np

from ..model.arrays import is_traced
from ..model.status import Status
from ..model.structures.parametric import Parametric
from ..model.structures.pid import PID
from ..model.structures.static import Affine
from ..model.targets.regions import bound_names
from .data import DesignData

FAILURES = tuple(status for status in Status if status > Status.APPROXIMATE)
_DOUBT = "and there may be no solution"
_OUTSIDE = "run the same call outside jit and vmap for an error that names it"


def has_region(design: DesignData) -> bool:
    """Whether more was asked of the poles than stability. A traced bound may be."""
    if (region := design.region) is None:
        return False
    if bound_names(region) != ("min_decay",) or is_traced(region):
        return True
    return bool(np.any(np.asarray(region.min_decay) != 0))


def advice(design: DesignData, status: Status) -> tuple[str, str]:
    """The cause and the next step. A traced design may ask too."""
    regional, bounded = design.region is not None, has_region(design)
    wider = ["use float64"] * (design.K.dtype == np.float32)
    again = ["try more starts", _other_start(design), _freer(design), _less(design)]
    weights = {"lqr": ("Q", "R"), "kalman": ("W", "V")}.get(design._verb)
    match status:
        case Status.INACCURATE | Status.NOT_ASSIGNABLE if weights:
            cause = "no stabilising solution of the Riccati equation could be confirmed"
            steps = [
                *wider,
                f"see that {weights[0]} takes in each mode on the edge of stability",
            ]
        case Status.FIXED_MODE if weights:
            hidden = "uncontrollable" if design._verb == "lqr" else "unobservable"
            cause = f"a mode that is not stable is {hidden}"
            steps = ["take that mode out of the model", more_hardware(design)]
        case Status.NON_FINITE_INPUT if weights:
            cause, steps = (
                "an input holds NaN or infinity",
                ["check the plant and the weights"],
            )
        case Status.INVALID_INPUT if weights:
            cause = "{} or {} is not symmetric, or not definite".format(*weights)
            steps = [_OUTSIDE]
        case Status.INACCURATE if regional and not bounded:
            cause = "the best gain is not clearly stable"
            cause += ", or it misses a limit" * bool(design.limits)
            steps = [*wider, *again]
        case Status.INACCURATE if regional:
            cause = "the poles of the best gain are not clear of the region's boundary"
            steps = [*wider, "widen the region a little", "pass relax=True"]
        case Status.INACCURATE:
            cause = (
                "the poles of the best gain miss: they are too sensitive for this "
                "precision"
            )
            steps = [*wider, "ask for poles nearer the plant's own", "raise rtol"]
        case Status.FIXED_MODE:
            cause = (
                "a mode in the way is uncontrollable, unobservable or fixed under this "
                "structure"
            )
            include = (
                "let the region hold it" * bounded
                if regional
                else "list it among the poles"
            )
            can_ignore = regional and not is_traced(design.K)
            steps = [
                include,
                "pass ignore_fixed=True" * can_ignore,
                more_hardware(design),
            ]
        case Status.NOT_ASSIGNABLE:
            cause = "the structure has too little freedom to place these poles"
            steps = [_freer(design), "ask for fewer poles", _less(design)]
        case Status.STALLED if design.limits:
            poles = "meets the region and" if bounded else "is stable and meets"
            cause = f"no gain was found that {poles} the limits, {_DOUBT}"
            steps = ["loosen a limit", *again]
        case Status.STALLED:
            cause = f"no real gain was found: the search stalled, {_DOUBT}"
            steps = again
        case Status.STEP_LIMIT:
            cause = f"no real gain was found within the step limit, {_DOUBT}"
            steps = ["raise the solver's limit", *again]
        case Status.NON_FINITE_INPUT:
            cause = "an input holds NaN or infinity, or traced sampling times differ"
            steps = [
                f"check the plant, the {'region' if regional else 'poles'} and the options"
            ]
        case _:
            example = "a pole without its conjugate, or an s-plane pole beside a dt"
            example = "an empty region" if regional else example
            cause = f"an input is malformed, such as {example}"
            steps = [_OUTSIDE]
    return cause, one_of(*steps)


def one_of(*steps: str) -> str:
    """The steps that are not empty, as a sentence."""
    *others, last = filter(None, steps)
    text = f"{', '.join(others)}, or {last}" if others else last
    return f"{text[0].upper()}{text[1:]}."


def more_hardware(design: DesignData) -> str:
    parts: dict[str, str] = dict.fromkeys(("place", "lqr"), "an actuator")
    parts |= dict.fromkeys(("place_observer", "kalman"), "a sensor")
    return f"add {parts.get(design._verb, 'an actuator or a sensor')}"


def _other_start(design: DesignData) -> str:
    if isinstance(design.structure, Parametric):
        return "start from other params"
    return "give an init"


def _freer(design: DesignData) -> str:
    structure = design.structure
    if isinstance(structure, PID):
        m, p = design.K.shape[-2:]
        unused = {
            "terms": len(set(structure.terms)) < 3,
            "loops": len(set(structure.loops or range(m))) < m * p,
        }
        more = " or ".join(name for name in unused if unused[name])
        return f"add {more}" if more else "give an order in place of the PID"
    if isinstance(structure, Affine | Parametric):
        return "give the structure more parameters"
    steps = ["free more entries"] * (structure is not None)
    steps += ["give a higher order"] * (design._verb == "")
    return " or ".join(steps) or more_hardware(design)


def _less(design: DesignData) -> str:
    if design.region is not None:
        nearest = "region" if has_region(design) and not design.limits else "design"
        return f"pass relax=True for the nearest {nearest}"
    if design._verb and design.structure is None:
        return "ask for poles nearer the plant's own"
    return "pass approximate='poles' for the nearest poles"
