"""From continuous time to discrete time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...linalg.exponential import jaxpole_hold
from ...linalg.realisation import Realisation
from ...runtime.compiling import compiled
from ..arrays import (
    AnyArray,
    MatrixLike,
    ScalarLike,
    as_count,
    as_numbers,
    as_positive,
    is_traced,
    namespace,
)
from ..precision import precision_of
from ..types import PlantLike
from .delays import DelaySystem
from .improper import plus_tustin_of_powers
from .sampled_delays import sampled
from .sampling import UNSPECIFIED
from .system import System, as_system
from .transfer.functions import Improper

# Each delay takes so many states at most in a model.
_MOST_PADE = 100


def discretize(
    system: PlantLike,
    dt: ScalarLike,
    method: str = "zoh",
    *,
    prewarp: ScalarLike | None = None,
    pade: int | None = None,
) -> Any:
    """The discrete `System` that samples a continuous one every `dt`; a list for a list.

    "zoh" holds the input between samples, and is exact at the samples: use it for a
    plant. The states keep their meaning. "tustin" puts (2 / dt) (z - 1) / (z + 1) for s,
    which keeps the shape of a frequency response: use it for a controller or a weight.
    It takes an ideal PID too, and with `prewarp` it is exact at that frequency, in
    radians per unit of time. Works under `jit`, `vmap` and `grad`, in the matrices, dt
    and prewarp.

    Dead times at the inputs and the outputs are sampled exactly, whole samples or not,
    and add a state for each sample. The plant may be traced, but its delays and dt must
    then be plain numbers. A delay inside a loop has no such form, and is refused. With
    `pade`, a Pade model of that order stands for each delay. It is not the plant: a model
    of order 24 is right only up to the frequency 22 / delay.
    """
    if dt is True or dt is UNSPECIFIED:
        raise ValueError("dt=True names no sampling time: give dt as a number")
    dt = as_positive("dt", dt)
    if isinstance(system, list):
        return [discretize(x, dt, method, prewarp=prewarp, pade=pade) for x in system]
    if method not in ("zoh", "tustin"):
        raise ValueError(f"method must be 'zoh' or 'tustin', but it is {method!r}")
    step = dt if prewarp is None else _prewarped(dt, method, prewarp)
    if pade is not None:
        pade = as_count("pade", pade)
        if pade > _MOST_PADE:
            raise ValueError(f"pade must be at most {_MOST_PADE}, but it is {pade}")
    if isinstance(system, DelaySystem) and pade is not None:
        system = System(*system.model(pade))
    elif isinstance(system, DelaySystem):
        if method != "zoh":
            raise ValueError("a plant with dead time is sampled by method='zoh' only")
        return sampled(system, dt)
    try:
        system, powers = as_system(system, "system"), None
    except Improper as error:
        if method != "tustin":
            raise ValueError(f"{error}: only method='tustin' can sample it") from None
        proper, powers = error.split()
        system = System(*proper)
    if system.dt is not None:
        raise ValueError(f"system is discrete already, with dt={system.dt}")
    with precision_of((system, step)) as precision:
        system, step = precision.cast((system, step))
        matrices = precision.deliver(_sampled(system, step, method))
    if not is_traced(matrices) and not all(np.isfinite(X).all() for X in matrices):
        cause = "grows too fast" if method == "zoh" else "has a pole at 2 / dt"
        raise ValueError(f"system {cause}, so it cannot be sampled with dt={dt}")
    if powers is not None:
        matrices = plus_tustin_of_powers(matrices, powers, step)
    return System(*matrices, dt)


def _prewarped(dt: AnyArray, method: str, prewarp: Any) -> AnyArray:
    """What takes dt's place in Tustin's rule, to make it exact at one frequency."""
    if method != "tustin":
        raise ValueError("prewarp applies to method='tustin' only")
    omega = as_positive("prewarp", prewarp)
    if not is_traced(omega, dt) and omega * dt >= np.pi:
        raise ValueError(
            f"prewarp must be below pi / dt = {np.pi / dt:.6g}, but it is {omega}"
        )
    xp = namespace(omega, dt)
    return xp.where(omega * dt < np.pi, 2 * xp.tan(omega * dt / 2) / omega, np.nan)


@compiled(static_argnums=(2,))
def _sampled(system: System, dt: Array, method: str) -> Realisation:
    A, B, C, D = system.matrices
    if method == "zoh":
        A, B = jax.jit(jaxpole_hold)(A, B, dt)
        return Realisation(A, B, C, D)
    identity = jnp.eye(len(A), dtype=A.dtype)
    R = jnp.linalg.inv(identity - dt / 2 * A)
    return Realisation(identity + dt * R @ A, dt * R @ B, C @ R, D + dt / 2 * C @ R @ B)


def discretize_poles(poles: MatrixLike, dt: ScalarLike) -> AnyArray:
    """The z-plane poles exp(s dt), which decay and oscillate as the s-plane `poles` do."""
    s, dt = as_numbers("poles", poles, allow_complex=True), as_positive("dt", dt)
    if not is_traced(s, dt) and np.any(np.abs(s.imag) * dt >= np.pi):
        raise ValueError(
            f"poles oscillate at up to {np.abs(s.imag).max():.6g}, but sampling with "
            f"dt={dt} can only show frequencies below pi / dt = {np.pi / dt:.6g}"
        )
    return namespace(s, dt).exp(s * dt)
