"""Whether a file's plant is discrete, and at what sampling time."""

from typing import Any

import numpy as np

from ..model.arrays import as_numbers, as_scalar
from ..model.plants.sampling import UNSPECIFIED
from .contents import Script, Unreadable
from .variables import Variables, agreed, is_empty, shape_of, spelling

TIMES = ("dt", "Ts", "T_samp", "T_sample", "T_sampling", "sample_time", "sampling_time")
TIMES += ("sample_period", "sampling_period", "sample_interval", "sampling_interval")
# Each may give a sampling time, and as well a duration, a height or a solver's step.
DOUBTFUL = ("T", "h", "Td", "T_s", "t_s", "delta_t", "period", "step", "time_step")
DOUBTFUL += ("fs", "Fs", "sample_rate", "sampling_rate", "sample_frequency")
DOUBTFUL += ("sampling_frequency",)
ASKING = "pass dt=0 if the plant is continuous, or its sampling time, as in dt=0.01"


def may_be_time(key: str) -> bool:
    """The case of a short name counts, since t is not T."""
    return key in DOUBTFUL or (
        len(key) > 3 and spelling(key) in map(spelling, DOUBTFUL)
    )


def as_sampling_time(value: Any) -> float | None:
    """MATLAB writes 0 for continuous time, and -1 for an unspecified sampling time."""
    if value is True:
        return UNSPECIFIED
    dt = as_scalar("dt", as_numbers("dt", value).squeeze())
    return {0: None, -1: UNSPECIFIED}.get(dt, dt)


def sampling_time(
    plant: Variables, times: dict[str, Any], strict: bool
) -> float | None:
    """A loose Ts, among `times`, may be a settling time or be meant for c2d. So it is the
    plant's only in a `strict` file, or where nothing else was saved with the two."""
    if isinstance(script := plant.structs[0], Script) and script.dt is not None:
        return as_sampling_time(agreed({"dt": script.dt}))
    # In a workspace, ts may be the times of a simulation.
    times = {k: x for k, x in times.items() if strict or not shape_of(x)}
    if times := {k: x for k, x in times.items() if not is_empty(x)}:
        holder = [x for x in plant.structs if x.keys() & times][-1]
        alone = not (isinstance(holder, Script) or plant.strangers(holder))
        if strict or alone or all(np.all(x == 0) for x in times.values()):
            return as_sampling_time(agreed(times))
    for struct in plant.structs:
        times |= {k: x for k, x in struct.items() if may_be_time(k) and _is_time(x)}
    if not times or any(_has_sampled_copy(plant, x) for x in times.values()):
        return None
    name, value = next(iter(times.items()))
    unread = f" ({value})" if isinstance(value, Unreadable) else ""
    raise ValueError(f"{name!r} may or may not give a sampling time{unread}: {ASKING}")


def _is_numbers(value: Any, shape: tuple[int, ...]) -> bool:
    return shape_of(value) == shape and np.asarray(value).dtype.kind in "iuf"


def _is_time(value: Any) -> bool:
    return _is_numbers(value, ()) and bool(np.all(value > 0))


def _has_sampled_copy(plant: Variables, dt: Any) -> bool:
    """Whether another variable is exp(A dt), which proves that A is continuous."""
    from scipy.linalg import expm

    if "A" not in plant.parts or not _is_time(dt):
        return False
    A = np.atleast_2d(np.asarray(plant.dynamics, float))
    keys = [k for k in plant.strangers(plant.inner) if len(A) > 1 or k == "Ad"]
    copies = [x for k in keys if _is_numbers(x := plant.inner[k], shape_of(A))]
    with np.errstate(all="ignore"):
        held = expm(A * np.squeeze(dt)) if copies else A
        # Near enough for Tustin's method too, and for figures typed to four digits.
        slack = 0.02 * abs(held - np.eye(len(A))).max()
        return any(abs(x - held).max() < slack for x in copies)
