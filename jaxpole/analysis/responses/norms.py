"""The H-infinity and H2 norms of a system."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array

from ...linalg.frequency.energy import impulse_energy
from ...linalg.frequency.peaks import peak_gain
from ...linalg.realisation import Realisation
from ...model.arrays import AnyArray
from ...model.plants.system import as_system
from ...model.precision import precision_of
from ...runtime.compiling import compiled


def hinf_norm(system: Any) -> AnyArray:
    """The highest gain over all frequencies; infinite for an unstable system.

    It uses no grid, so it finds a peak however narrow, to about nine digits in double
    precision. Works under `jit`, `vmap` and `grad`. Where two peaks are equally high
    the norm has a kink, and the derivative is that of one of them.
    """
    return _measure(peak_gain, system)


def h2_norm(system: Any) -> AnyArray:
    """The root of the energy of the impulse responses; infinite for an unstable system.

    It is also the root mean square of the output under unit white noise. In continuous
    time, feedthrough makes it infinite. Works under `jit`, `vmap` and `grad`.
    """
    return _measure(impulse_energy, system)


def _measure(norm: Callable[..., Array], system: Any) -> AnyArray:
    system = as_system(system, "system")
    if not system.D.size:
        raise ValueError("system has no input or no output, so it has no norm")
    with precision_of(system) as precision:
        matrices = precision.cast(Realisation(system.A, system.B, system.C, system.D))
        return precision.deliver(_norm(norm, matrices, system.dt is not None))


@compiled(static_argnums=(0, 2))
def _norm(norm: Callable[..., Array], system: Realisation, discrete: bool) -> Array:
    return norm(system, discrete)
