"""Anti-windup: how a controller's states learn of the output that was really applied.

They are corrected as if the reference had been one that the actuator could follow, which
is known as conditioning. A Kalman filter of the controller itself gives that correction,
if the reference is its noise. Unlike an inverse of the controller, the filter is stable
whatever the controller's zeros, and needs no feedthrough.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.basics import or_one, squared
from ..runtime.compiling import compiled
from .law import Law, in_units, scales

# A PI's integrator tracks the applied output in its integral time over this.
_HASTE = 10.0
# Noise on the measurements and on u, beside that on the reference. It keeps the filter's
# poles off the unit circle, where a notch or Tustin's rule puts zeros.
_FAINT = 0.03
# Each doubles the filter's horizon, here to 1e9 samples.
_DOUBLINGS = 30


@compiled(static_argnums=(3,))
def windup_gain(
    law: Law, loop: Float[Array, "n n"], known: Float[Array, "q m"], references: int
) -> Float[Array, "q m"]:
    """The law's M. `loop` is the closed loop's A, and `known` how u drives an observer."""
    t = scales(law)
    F, B, C, D, known, *_ = in_units(law._replace(M=known), t)
    # Each signal is measured by the controller's gain at the loop's mean frequency.
    log_size = jnp.linalg.slogdet(loop - jnp.eye(len(loop), dtype=F.dtype))[1]
    pace = jnp.exp(jnp.clip(log_size / len(loop), -_DOUBLINGS / 2, 0))
    shifted = 1j * pace * jnp.eye(len(F), dtype=F.dtype) - F
    power = squared(D + C @ jnp.linalg.solve(shifted, B.astype(shifted.dtype)))
    is_reference = jnp.arange(B.shape[1]) < references
    noise = jnp.where(is_reference, 1, _FAINT) / jnp.sqrt(or_one(power.sum(axis=0)))
    level = _FAINT * jnp.sqrt(or_one(power @ noise**2))[:, None]

    B, D, hasty = _as_for_a_pid(F, B, C, D)
    F, B, hasty = F - known @ C, (B - known @ D) * noise, hasty * noise
    M = _kalman_gain(F, B, C / level, D * noise / level, hasty @ hasty.T)
    return t[:, None] * (known + M / level.T)


def _as_for_a_pid(F: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array]:
    """B and D without derivative terms, and further noise for the integrators.

    Conditioning would take a derivative's lead away just when the loop must brake, and
    would unwind an integrator only in its integral time Ti. This gives about the usual
    tracking time, the root of Ti Td.
    """
    poles = jnp.diagonal(F)[:, None]
    alone = jnp.all(jnp.diag(poles[:, 0]) == F, axis=1, keepdims=True)
    rest = -B / or_one(poles)
    opposes = jnp.sum(rest * (C.T @ D), axis=1, keepdims=True) < 0
    leads = alone & opposes & (jnp.abs(1 + poles) < 1)
    rest, integrals = jnp.where(leads, rest, 0), jnp.where(alone & (poles == 0), B, 0)
    D += C @ rest
    kp, ki, kd = (
        jnp.abs(X).sum(axis=0) for X in (D, C @ integrals, C @ (rest / or_one(poles)))
    )
    haste = kp / jnp.sqrt(or_one(ki * kd + (kp / _HASTE) ** 2))
    return jnp.where(leads, 0, B), D, haste * integrals


def _kalman_gain(F: Array, B: Array, C: Array, D: Array, Q: Array) -> Array:
    """For z += F z + B w + d and v = C z + D w + e: w and e are unit noise, d has Q.

    The Riccati equation is solved by doubling, with each power kept less the identity.
    """
    identity = jnp.eye(len(F), dtype=F.dtype)
    R = D @ D.T + jnp.eye(len(D), dtype=F.dtype)
    direct = jnp.linalg.solve(R, D @ B.T).T
    F, B = F - direct @ C, B - direct @ D

    def double(parts: tuple[Array, Array, Array], _: None):
        F, G, P = parts
        A, seen = identity + F, jnp.linalg.solve(identity + G @ P, G)
        learnt = P @ seen
        return (
            2 * F + F @ F - A @ learnt @ A,
            G + A.T @ seen @ A,
            P + A @ (P - learnt @ P) @ A.T,
        ), None

    first = F, C.T @ jnp.linalg.solve(R, C), Q + B @ B.T + direct @ direct.T
    P = jax.lax.scan(double, first, length=_DOUBLINGS)[0][2]
    return direct + (identity + F) @ jnp.linalg.solve(C @ P @ C.T + R, C @ P).T
