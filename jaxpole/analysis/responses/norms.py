"""The H-infinity and H2 norms of a system."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array

from ...linalg.frequency.checks import (
    Estimate,
    checked_impulse_energy,
    checked_peak_gain,
)
from ...linalg.realisation import Realisation
from ...model.arrays import AnyArray
from ...model.plants.kinds import as_any_system
from ...model.plants.nonrational import AnySystemLike, NonRational
from ...model.precision import precision_of
from ...runtime.compiling import compiled
from .doubts import warn_if_cancelled, warn_if_unknown

Norm = Callable[[Realisation, bool], Estimate]


def hinf_norm(system: AnySystemLike) -> AnyArray:
    """The highest gain over all frequencies; infinite for an unstable system.

    It uses no grid, so it finds a peak however narrow, to about nine digits in double
    precision. Works under `jit`, `vmap` and `grad`. Where two peaks are equally high
    the norm has a kink, and the derivative is that of one of them. Where the
    precision cannot tell the norm to 1%, it is NaN, with a warning on concrete input.

    With dead time it is the peak of a sweep of the exact response that follows its poles
    and its ripple. For a `Measured` it is the highest of the points, or of a resonance
    between them at the least damping that they allow.
    """
    return _measure(checked_peak_gain, system)


def h2_norm(system: AnySystemLike) -> AnyArray:
    """The root of the energy of the impulse responses; infinite for an unstable system.

    It is also the root mean square of the output under unit white noise. In continuous
    time, feedthrough makes it infinite. Works under `jit`, `vmap` and `grad`. Like
    `hinf_norm`, it is NaN where the precision cannot tell.
    """
    return _measure(checked_impulse_energy, system)


def _measure(norm: Norm, system: Any) -> AnyArray:
    system = as_any_system(system, "system")
    if isinstance(system, NonRational):
        with precision_of(system) as precision:
            value = precision.deliver(
                _nonrational_norm(norm, precision.cast(system.completed()))
            )
        warn_if_unknown("this norm", value, system)
        warn_if_cancelled(system, value)
        return value
    if not system.D.size:
        raise ValueError("system has no input or no output, so it has no norm")
    with precision_of(system) as precision:
        matrices = precision.cast(system.matrices)
        value = precision.deliver(_norm(norm, matrices, system.dt is not None))
    warn_if_unknown("this norm", value)
    warn_if_cancelled(system, value)
    return value


@compiled(static_argnums=(0, 2))
def _norm(norm: Norm, system: Realisation, discrete: bool) -> Array:
    return norm(system, discrete).value


@compiled(static_argnums=(0,))
def _nonrational_norm(norm: Norm, system: NonRational) -> Array:
    return norm(system.examined(), system.dt is not None).value
