"""Anti-windup: how a controller's states learn of the output that was really applied.

The modes that die out faster than the law's first zero, such as a derivative's filter or a
notch, cannot wind up, and are left alone. The others are corrected as if the reference had
been one that the actuator could follow, which is known as conditioning. A Kalman filter of
the controller itself gives that correction, if the reference is its noise. Unlike an
inverse of the controller, the filter is stable whatever the controller's zeros, and needs
no feedthrough.

Every choice is read from the law's response. So the correction is the same in any
coordinates, with any hidden stable modes, and in any units of the signals.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..linalg.basics import or_one, squared
from ..linalg.integrators import at_rest, in_own_units
from ..linalg.realisation import Realisation
from ..linalg.tolerances import beyond_double_pole, epsilon, half_digits, rounding_noise
from ..runtime.compiling import compiled

# A PI's integrator tracks the applied output in its integral time over this.
_HASTE = 10.0
# Noise on the measurements and on u, beside that on the reference. It keeps the filter's
# poles off the unit circle, where a notch or Tustin's rule puts zeros.
_FAINT = 0.03
# Each doubles a horizon, here to 1e9 samples.
_DOUBLINGS = 30
# Slopes of the gain, in which a pole counts -1. A zero shows as a rise by the first.
_RISE, _STEEP = 0.1, -1.5
# The response is read at these frequencies, in radians a sample.
_OMEGA = 2.0 ** np.arange(-21, 1)
# Steps of the iterations for a Schur form, for a matrix's sign, and for the signals' units.
_QR_STEPS, _SIGN_STEPS, _SWEEPS = 16, 40, 8


@compiled(static_argnums=(2,))
def windup_gain(
    law: Realisation, observer: Float[Array, "q m"] | None, references: int
) -> Float[Array, "q m"]:
    """The M of a law whose first matrix is A - I, and whose first inputs are references.

    `observer` is how u drives the states of one, which needs no other correction.
    O(q^3) for each of some 130 steps.
    """
    (F, B, C, D), T, inverse = _graded(law)
    known = 0 * C.T if observer is None else inverse @ observer
    F, B = F - known @ C, B - known @ D
    fixed = jax.lax.stop_gradient(Realisation(F, B, C, D))
    # Rounding can make a double integrator seem to decay this fast.
    blur = 4 * half_digits(F) * jnp.sqrt(jnp.max(jnp.abs(fixed.A)) + 100 * epsilon(F))
    corner = _first_zero(fixed) if observer is None else float(_OMEGA[0])
    corner = jnp.maximum(corner, blur)

    # The fast modes count as their static gain, and as a derivative.
    slow = _slower_than(corner, F)
    rest = at_rest(F, B, slow)
    B, D, kd = slow @ B, D + C @ rest, C @ at_rest(F, rest, slow)
    noise, level = _units(Realisation(F, B, C, D), references)
    B, C, D, kd = B * noise, C / level, D * noise / level, kd * noise / level
    # Conditioning unwinds an integrator only in its integral time Ti. More noise on it
    # gives about the usual tracking time, the root of Ti Td.
    kp, ki, kd = (jnp.abs(X).sum(axis=0) for X in (D, C @ B, kd))
    hasty = B * kp / jnp.sqrt(or_one(ki * kd + (kp / _HASTE) ** 2))
    M = _kalman_gain(F, B, C, D, hasty @ hasty.T)
    return T @ (known + M / level.T)


def _graded(law: Realisation) -> tuple[Realisation, Array, Array]:
    """In coordinates x = T z that keep the poles apart; with T and its inverse.

    A companion form at fast sampling would cost the Riccati equation all its digits.
    Steps of the QR algorithm bring it near a Schur form, which scaling can then mend.
    """
    law, first = in_own_units(law)
    F = jax.lax.stop_gradient(law.A)
    Q = jax.lax.fori_loop(
        0,
        _QR_STEPS,
        lambda _, Q: jnp.linalg.qr(F @ Q)[0],
        jnp.eye(len(F), dtype=F.dtype),
    )
    law, second = in_own_units(law.project(Q))
    return law, first[:, None] * Q * second, Q.T / first / second[:, None]


def _scan(law: Realisation) -> tuple[np.ndarray, Array, Array, Bool[Array, "k m l"]]:
    """Frequencies, the power at each, the gain's slope up to it, and if they are clear.

    What is not clear may be rounding.
    """
    F, B, C, D = law
    omega = _OMEGA.astype(F.dtype)
    shifted = 1j * omega[:, None, None] * jnp.eye(len(F), dtype=F.dtype) - F
    X = jax.vmap(lambda M: jnp.linalg.solve(M, B.astype(M.dtype)))(shifted)
    power, summed = squared(D + C @ X), jnp.abs(D) + jnp.abs(C) @ jnp.abs(X)
    # The rounding of A moves each integrator, and so a sum in which it should cancel.
    noise = jnp.maximum(half_digits(F), rounding_noise(F) / omega)[:, None, None]
    clear = power > (noise * summed) ** 2
    slopes = jnp.diff(jnp.log2(or_one(power)), axis=0) / 2
    return omega[1:], power[1:], slopes, clear[1:] & clear[:-1]


def _first_zero(law: Realisation) -> Float[Array, ""]:
    """Where the slope of any path first turns up; past all modes, if none does."""
    omega, _, slopes, clear = _scan(law)
    least = jax.lax.cummin(jnp.where(clear, jnp.minimum(slopes, 0), 0))
    turned = jnp.any(clear & (slopes > least + _RISE), axis=(1, 2))
    # Not a round number, at which a typed pole might lie.
    return jnp.min(jnp.where(turned, omega, 1)) * (2 / np.pi)


def _sizes(law: Realisation) -> Float[Array, "m l"]:
    """Each path's power at the highest frequency before it rolls off steeply.

    Measured beyond that, the correction would jerk the states of a chain of lags.
    """
    omega, power, slopes, clear = _scan(law)
    numbers = jnp.arange(len(omega))[:, None, None]
    last = jnp.argmax(
        clear * jnp.where(slopes > _STEEP, len(omega) + numbers, numbers), 0
    )
    return jnp.sum(jnp.where(clear & (numbers == last), power, 0), axis=0)


def _units(law: Realisation, references: int) -> tuple[Array, Array]:
    """The noise on each input, and that on each output, from the power of each path.

    Sinkhorn's scaling gives the inputs equal effects. It starts from a fit of the
    logarithms, so that the signals' units drop out at every sweep.
    """
    power = _sizes(law)
    linked, logs = (power > 0).astype(power.dtype), jnp.log(or_one(power))
    shares = linked / or_one(linked.sum(axis=0))
    graph = jnp.diag(linked.sum(axis=1)) - shares @ linked.T
    # Between loops that share no path the fit is free, and keeps their states of one size.
    guess = jax.lax.stop_gradient(jnp.log(or_one(jnp.sum(law.C**2, axis=1))))
    misfit = logs.sum(axis=1) - shares @ logs.sum(axis=0) - graph @ guess
    rows = jnp.exp(guess + jnp.linalg.pinv(graph, beyond_double_pole(power)) @ misfit)
    wanted = jnp.where(jnp.arange(power.shape[1]) < references, 1, _FAINT**2)
    wanted = wanted.astype(power.dtype)

    def columns(rows: Array) -> Array:
        return wanted / or_one((1 / rows) @ power)

    rows = jax.lax.fori_loop(0, _SWEEPS, lambda _, x: or_one(power @ columns(x)), rows)
    noise = columns(rows)
    return jnp.sqrt(noise), _FAINT * jnp.sqrt(or_one(power @ noise))[:, None]


def _slower_than(rate: Array | float, F: Array) -> Float[Array, "q q"]:
    """The projector on the modes that lose less than this share in a sample.

    By Newton's iteration for the sign of a Cayley transform, which needs no eigenvector.
    """
    identity = jnp.eye(len(F), dtype=F.dtype)
    S = jnp.linalg.solve(F + (2 - rate) * identity, F + rate * identity)
    S = jax.lax.fori_loop(0, _SIGN_STEPS, lambda _, S: (S + jnp.linalg.inv(S)) / 2, S)
    return (identity + S) / 2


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
