"""What an engineer would check in a tuned controller, in words."""

from typing import Any

import numpy as np

from ..analysis.text import format_poles
from ..linalg.tolerances import rounding_noise
from ..model.plants.stacks import is_single, unstack
from ..model.structures.pid import GAINS, PID
from ..model.structures.pid_form import LEAST_FILTER, MOST_N, main_loops
from .data import DesignData

# An integral whose own pole is this many times slower than the next does next to nothing.
_IDLE = 1e3


def _listed(values: dict[str, Any]) -> str:
    shown: Any = {"float_kind": "{:.4g}".format}
    return ", ".join(
        f"{name} {np.array2string(np.asarray(x), formatter=shown)}"
        for name, x in values.items()
    )


@np.errstate(all="ignore")
def _times(params: dict[str, Any]) -> dict[str, np.ndarray]:
    """Ti, Td and N of kp (1 + 1 / (Ti s) + Td s / (Td s / N + 1))."""
    given, found = {name: np.asarray(x) for name, x in params.items()}, {}
    if "kp" in given and "ki" in given:
        found["Ti"] = given["kp"] / given["ki"]
    if "kp" in given and "kd" in given:
        found["Td"] = given["kd"] / given["kp"]
        found["N"] = found["Td"] / given["filter_time"]
    return found


def parameter_rows(design: DesignData) -> list[tuple[str, str]]:
    params = design.params
    if isinstance(design.structure, PID):
        lines = {x: params[x] for x in design.structure.names}, _times(params)
        return [
            (k, _listed(x)) for k, x in zip(("params", ""), lines, strict=True) if x
        ]
    small = isinstance(params, dict) and all(np.ndim(x) < 2 for x in params.values())
    flat = small and not any(
        isinstance(x, dict | list | tuple) for x in params.values()
    )
    return [("params", _listed(params))] if flat else []


def _outside_form(design: DesignData) -> str:
    params, dt = design.params, design.controller.dt
    owners = main_loops(design.structure.pairs(design.K.shape[0]))
    main = owners == np.arange(len(owners))
    gains = np.array([params[x] for x in GAINS if x in params])[:, main]
    faults = ["gains of both signs"] * bool(np.any(gains.min(0) * gains.max(0) < 0))
    if design.structure.filter_time is None and "N" in (times := _times(params)):
        N = np.abs(times["N"])[main]
        fast = dt is not None and np.any(params["filter_time"] < LEAST_FILTER * dt)
        faults += [f"an N outside 1 to {MOST_N}"] * bool(np.any((N < 1) | (N > MOST_N)))
        faults += ["a filter faster than the sampling"] * bool(fast)
    if not faults:
        return ""
    return f"no PID of the usual form was found, so this one has {' and '.join(faults)}"


def _rates(poles: Any, dt: Any) -> np.ndarray:
    poles = np.asarray(poles, complex)
    return poles if dt is None else np.log(poles[poles != 0]) / dt


def _idle_integral(design: DesignData) -> str:
    if "Ti" not in (times := _times(design.params)):
        return ""
    poles = design.poles if is_single(design.plant) else design.poles[0]
    poles = np.ravel(poles)[np.isfinite(np.ravel(poles))]
    # An ignored mode has no part in the loop's pace.
    for mode in np.asarray(design.fixed_modes) if design._ignores else ():
        poles = poles[
            np.abs(poles - mode) > rounding_noise(poles) * np.abs(poles).max(initial=0)
        ]
    rates = np.sort(np.abs(_rates(poles, design.controller.dt)))
    main = np.unique(main_loops(design.structure.pairs(design.K.shape[0])))
    # The slowest poles may be the integrals' own.
    Ti, others = np.max(np.abs(times["Ti"][main])), rates[len(main) :]
    if not (len(others) and others[0] * min(Ti, 1 / rates[0]) > _IDLE):
        return ""
    return (
        f"the integral action is next to nothing, with Ti = {Ti:.3g} beside a loop that "
        f"takes {1 / others[0]:.3g}: limit param('ki') or iae() if it matters"
    )


def remarks(design: DesignData) -> list[str]:
    """About a design that met its request."""
    found, controller = [], design.controller
    if isinstance(design.structure, PID):
        found += [_outside_form(design)] if design.stats._loosened else []
        found += [_idle_integral(design)]
    if controller is not None and controller.n_states:
        poles = np.linalg.eigvals(np.asarray(controller.A))
        excess = poles.real if controller.dt is None else np.abs(poles) - 1
        noise = np.finfo(controller.A.dtype).eps ** 0.5 * np.abs(poles).max()
        if np.any(excess > noise):
            where = format_poles(poles[excess > noise])
            found.append(f"the controller is itself unstable, with poles at {where}")
    return [x for x in found if x]


def delay_samples(design: DesignData) -> int:
    """For how many samples, beyond the usual one, no input reaches an output."""
    if design.plant is None or (plant := unstack(design.plant)[0]).dt is None:
        return 0
    A, B, C, D = map(np.asarray, plant.matrices)
    reached, sizes = B, np.abs(B)
    for count in range(len(A) * (not D.any())):
        if np.any(
            np.abs(C @ reached) > 100 * np.finfo(A.dtype).eps * np.abs(C) @ sizes
        ):
            return count
        reached, sizes = A @ reached, np.abs(A) @ sizes
    return 0
