"""The one rule for systems' sampling times, and how a time domain is named."""

from typing import Any

import numpy as np

from ..arrays import AnyArray, as_scalar, is_traced

# A sampling time that has passed through single precision is still the same.
_RTOL = 1e-6


class _Unspecified(float):
    def __reduce__(self) -> str:
        return "UNSPECIFIED"


# What `dt=True` becomes. It counts as 1, but gives way to any other sampling time.
UNSPECIFIED = _Unspecified(1)


def as_dt(dt: Any) -> AnyArray | None:
    if dt is None:
        return None
    if dt is UNSPECIFIED or dt is True or dt is np.True_:
        return UNSPECIFIED
    dt = as_scalar("dt", dt)
    if not is_traced(dt) and dt <= 0:
        raise ValueError(
            f"dt must be positive, or None for continuous time, but it is {dt}"
        )
    return dt


def time_domain(dt: Any) -> str:
    if dt is None:
        return "continuous time"
    if is_traced(dt) or np.ptp(np.asarray(dt)):
        return "discrete time"
    return f"discrete time, dt = {np.asarray(dt).flat[0]:.7g}"


def s_plane_advice(poles: Any, dt: Any) -> str:
    """Text for targets that would leave a discrete loop unstable, and else none."""
    if (
        dt is None
        or is_traced(poles)
        or not np.any(np.abs(np.asarray(poles)) > 1 + _RTOL)
    ):
        return ""
    return (
        "the plant is discrete, and targets lie outside the unit circle: if they are "
        "s-plane poles, map them to exp(s dt) with discretize_poles"
    )


def common_dt(dt: Any, other: Any, names: str, free: bool = False) -> Any:
    """The one sampling time at which two systems work together, or an error.

    If `free`, the other runs at any, as a gain does. Traced times cannot be compared.
    """
    if (dt is None) != (other is None):
        rule = "both be continuous, or share one dt, the plant's sampling time"
    elif dt is UNSPECIFIED:
        return other
    elif (
        dt is None
        or other is UNSPECIFIED
        or free
        or is_traced(dt, other)
        or np.allclose(dt, other, rtol=_RTOL, atol=0)
    ):
        return dt
    else:
        rule = "share one dt, the plant's sampling time"
    raise ValueError(
        f"{names} differ in dt ({time_domain(dt)}; {time_domain(other)}): they must {rule}"
    )
