"""The one rule for systems' sampling times, and how a time domain is named."""

from typing import Any

import jax.numpy as jnp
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


def looks_like_s_plane(targets: AnyArray) -> AnyArray:
    """Whether a discrete plant's target is stable in the s-plane, but not in its own."""
    return ((targets.real < 0) & (abs(targets) > 1 - _RTOL)).any()


def agreement(dt: Any, other: Any) -> AnyArray | None:
    """For traced sampling times, which cannot raise: 1 if they agree, and else NaN."""
    unknown = any(x is None or x is UNSPECIFIED for x in (dt, other))
    if unknown or dt is other or not is_traced(dt, other):
        return None
    return jnp.where(jnp.allclose(dt, other, rtol=_RTOL, atol=0), 1.0, np.nan)


def common_dt(dt: Any, other: Any, names: str, free: bool = False) -> Any:
    """The one sampling time at which two systems work together, or an error.

    If `free`, the other runs at any, as a gain does. Traced times are left to `agreement`.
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
