"""Whether a file's plant is discrete, and at what sampling time."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..model.arrays import as_numbers, as_scalar
from ..model.plants.sampling import UNSPECIFIED
from .contents import Unreadable
from .variables import SAMPLING_TIMES, Variables

_RATES = (
    "fs",
    "sample_rate",
    "sampling_rate",
    "sample_frequency",
    "sampling_frequency",
)
# Each may be a sampling time, and as well a duration, a temperature or a solver's step.
_DOUBTFUL = ("T", "h", "Td", "T_s", "t_s", "delta_t", "period", "step")
_SAMPLED_MATRICES = ("Ad", "Phi")


def as_sampling_time(value: Any) -> float | None:
    """MATLAB writes 0 for continuous time, and -1 for an unspecified sampling time."""
    if value is True:
        return UNSPECIFIED
    dt = as_scalar("dt", as_numbers("dt", value).squeeze())
    return {0: None, -1: UNSPECIFIED}.get(dt, dt)


def _agreed_time(times: list[float | Unreadable]) -> float | None:
    """What a script's own models of the plant say, which no variable can gainsay."""
    if unread := [x for x in times if isinstance(x, Unreadable)]:
        raise ValueError(
            f"the sampling time depends on {unread[0]}: pass dt= to give it"
        )
    if len(times) > 1:
        raise ValueError(
            f"its models give the plant the sampling times {times[0]:g} and {times[1]:g}"
            ": pass dt=0 for continuous time, or the one that you mean"
        )
    return as_sampling_time(times[0])


def _looks_continuous(poles: np.ndarray) -> bool:
    """Sampling puts no pole outside the unit circle on its left."""
    return bool(np.any((abs(poles) > 1 + 1e-6) & (np.real(poles) <= 1e-6 * abs(poles))))


def _looks_sampled(poles: np.ndarray) -> bool:
    """In continuous time no pole would be stable, and some would be near 1."""
    return bool(np.all(np.real(poles) > -1e-6) and np.any(abs(poles - 1) < 0.5))


def _unlike_sampled(poles: np.ndarray) -> bool:
    """exp(A dt) has its poles on the right and near 1. A delay adds some at 0."""
    left = np.any(np.real(poles) <= 1e-6) and not _looks_sampled(poles)
    return bool(left or np.any(abs(poles) > 3))


def sampling_time(
    variables: Variables,
    dynamics: np.ndarray,
    poles: Callable[[], np.ndarray],
    strict: bool,
) -> float | None:
    """Of the plant with this A, or this flat denominator. A guess is remarked on."""
    if times := variables.timings.of(dynamics):
        dt = _agreed_time(times)
    else:
        A = dynamics if dynamics.ndim == 2 else None
        dt = _named_time(variables, cache(poles), A, strict)
    if dt is None and variables.timings.any_discrete and _looks_sampled(poles()):
        variables.remarks.append(
            "the plant is taken as continuous, though the script works in discrete time "
            "and the poles look sampled: if they are, pass dt= with the sampling time"
        )
    return dt


def _named_time(
    variables: Variables,
    poles: Callable[[], np.ndarray],
    A: np.ndarray | None,
    strict: bool,
) -> float | None:
    """By the first name that the file has."""
    for names in (("dt", "Ts"), SAMPLING_TIMES):
        # In a workspace, ts may be the times of a simulation.
        keys = [
            x
            for x in variables.keys(*names)
            if strict or not _is_series(variables.values[x])
        ]
        if (value := variables.take_keys(keys)) is None:
            continue
        dt = as_sampling_time(value)
        if dt is None or dt < 0:
            return dt
        return _stated_time(variables, keys[0], poles, A, dt, strict)
    rates = variables.keys(*_RATES)
    doubtful = [x for x in _DOUBTFUL if x in variables.values]
    for key in (*doubtful, *variables.keys("time_step"), *rates):
        value = variables.values[key]
        if isinstance(value, Unreadable) and _looks_sampled(poles()):
            variables.remarks.append(f"{key!r} may give the sampling time, but {value}")
        if not _is_positive_number(value):
            continue
        dt, found = float(np.squeeze(value)) ** (-1 if key in rates else 1), poles()
        if _looks_continuous(found) or (
            A is not None and _sampled_copy(variables, A, dt)
        ):
            if strict:
                variables.read(key)
                variables.remarks.append(_guess(key, dt, False))
            continue
        variables.read(key)
        discrete = strict or _looks_sampled(found)
        if not (strict and _looks_sampled(found)):
            variables.remarks.append(_guess(key, dt, discrete))
        if discrete:
            return dt
    return None


def _guess(key: str, dt: float, discrete: bool) -> str:
    if discrete:
        return (
            f"{key!r} is taken to give the sampling time, {dt:g}, of a discrete plant: "
            "name it 'Ts' to say so, or pass dt=0 for continuous time"
        )
    return (
        f"{key!r} is ignored, and the plant taken as continuous: if that gives the "
        f"sampling time, name it 'Ts', or pass dt={dt:g}"
    )


def _is_series(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size > 2


def _is_positive_number(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    number = isinstance(value, int | float) and not isinstance(value, bool)
    return number and bool(1e-300 < value < 1e300)


def _stated_time(
    variables: Variables,
    key: str,
    poles: Callable[[], np.ndarray],
    A: np.ndarray | None,
    dt: float,
    strict: bool,
) -> float | None:
    """After c2d, a workspace holds both plants, and Ts belongs to the other."""
    if A is not None and _sampled_copy(variables, A, dt):
        return None
    keys = variables.keys(*_SAMPLED_MATRICES)
    if A is None or not any(np.size(variables.values[x]) == A.size for x in keys):
        # This is how jaxpole itself writes a discrete plant.
        meant = key == "dt" and (strict or variables.values.keys() == {*"ABCD", "dt"})
        if _looks_continuous(poles()) or (not meant and _unlike_sampled(poles())):
            variables.remarks.append(
                f"{key!r} makes the plant discrete, with a sampling time of {dt:g}, though "
                f"its poles look continuous: if they are, pass dt=0, and if not, dt={dt:g}"
            )
        return dt
    discrete = _looks_sampled(poles())
    taken = f"discrete, with dt = {dt:g}" if discrete else "continuous"
    variables.remarks.append(
        f"the sampling time may belong to A or to {keys[0]}; A is taken as {taken}: "
        f"pass dt={0 if discrete else dt:g} if it is not"
    )
    return dt if discrete else None


def _sampled_copy(variables: Variables, A: np.ndarray, dt: float) -> bool:
    """Whether another variable is exp(A dt), which proves that A is continuous."""
    from scipy.linalg import expm

    others = [
        np.reshape(x, A.shape) - np.eye(len(A))
        for key, x in variables.values.items()
        if key not in variables.used and _is_numeric(x, A.size)
    ]
    if not (others and A.any()) or (len(A) == 1 and not variables.keys("Ad")):
        return False
    with np.errstate(all="ignore"):
        change = expm(A * dt) - np.eye(len(A))
        # Near enough for Tustin's method too, and for figures typed to four digits.
        return any(abs(x - change).max() < 0.02 * abs(change).max() for x in others)


def _is_numeric(value: Any, size: int) -> bool:
    try:
        return np.size(value) == size and np.asarray(value).dtype.kind in "iuf"
    except ValueError:
        return False
