"""The stability margins of one loop, from the crossovers of its closed-loop response."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ..basics import epsilon, or_one
from ..realisation import Realisation
from .axis import on_axis, where_wanted, zero_frequencies

constant = jax.lax.stop_gradient

# Frequencies that back up the eigenvalues, reaching this factor beyond the poles.
_GRID, _REACH = 64, 1e4


def _mirrored(T: Realisation, sign: int, offset: float) -> Realisation:
    """T(s) + sign T(-s) - offset."""
    A, B, C, D = T
    return Realisation(
        block_diag(A, -A),
        jnp.vstack([B, B]),
        jnp.hstack([C, -sign * C]),
        (1 + sign) * D - offset,
    )


def _roots(
    part: Callable[[Array], Array], T: Realisation, guesses: Array
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """Where `part` of the response changes sign, and which entries are in use.

    The guesses need only part the roots from one another: bisection does the rest.
    """
    fixed, guesses = constant(T), jnp.sort(guesses)
    samples = jnp.sqrt(guesses[1:]) * jnp.sqrt(guesses[:-1])

    def value(system: Realisation, omega: Array) -> Array:
        return part(system.at(omega)[0, 0])

    signs = jax.lax.map(lambda omega: value(fixed, omega) > 0, samples)
    changes = signs[1:] != signs[:-1]
    # Twice the most that there can be, for rounding adds some where the response is flat.
    (first,) = jnp.nonzero(changes, size=2 * len(T.A))
    used = jnp.arange(len(first)) < jnp.sum(changes)

    def bisect(k: Array) -> Array:
        def halve(_: int, ends: Array) -> Array:
            middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
            passed = (value(fixed, middle) > 0) != signs[first[k]]
            return ends.at[passed.astype(int)].set(middle)

        ends = samples[first[k] + jnp.arange(2)]
        return jax.lax.fori_loop(0, jnp.finfo(ends.dtype).nmant, halve, ends)[0]

    def follow(omega: Array) -> Array:
        """The root, with the derivative of the implicit function."""
        residual, slope = jax.jvp(lambda x: value(T, x), (omega,), (omega,))
        return omega * (1 - (residual - constant(residual)) / or_one(constant(slope)))

    omega = where_wanted(bisect, used, jnp.ones(len(used), samples.dtype))
    return jax.lax.map(follow, omega), used


def margins(T: Realisation, dt: Array | None) -> tuple[Array, Array, Array, Array]:
    """The gain margins down and up, the phase margin in degrees, and the delay margin.

    T = L / (1 + L) has one input and one output. Unlike L it has no pole on the axis.
    |L| is 1 where Re T is 1/2, and where T is real the gain 1 - 1 / T puts a pole on
    the axis. Both sets of frequencies are zeros of a system of order 2n. Cost: O(n^4).
    A factor beyond eps^-0.75 counts as infinite. An unstable loop has no margin.
    """
    T, poles, stable = on_axis(T, dt is not None)
    sizes, noise = jnp.abs(poles), epsilon(poles) ** 0.75
    low, high = jnp.min(sizes) / _REACH, jnp.max(sizes) * _REACH

    def guesses(sign: int, offset: float) -> Array:
        zeros = zero_frequencies(_mirrored(constant(T), sign, offset), poles, damping=1)
        grid = jnp.geomspace(low, high, _GRID, dtype=sizes.dtype)
        flanks = jnp.abs(poles.imag + poles.real), jnp.abs(poles.imag - poles.real)
        return jnp.clip(jnp.concatenate([zeros, *flanks, grid]), low, high)

    def response(omega: Array) -> Array:
        return jax.lax.map(T.at, omega)[:, 0, 0]

    omega, used = _roots(jnp.imag, T, guesses(-1, 0))
    ends = jnp.array([0, jnp.inf], omega.dtype)
    real = response(jnp.append(omega, ends)).real
    used = jnp.append(used, ends >= 0) & (jnp.abs(real) > noise)
    factors = 1 - 1 / jnp.where(used, real, 1)
    down = jnp.max(jnp.where((factors > noise) & (factors < 1), factors, 0))
    up = jnp.min(jnp.where(factors > 1, factors, jnp.inf))

    omega, used = _roots(lambda x: x.real - 0.5, T, guesses(1, 1))
    lag = 2 * jnp.arctan2(1, -2 * response(omega).imag)
    phase = jnp.min(jnp.where(used, jnp.minimum(lag, 2 * jnp.pi - lag), jnp.inf))
    rate = omega if dt is None else 2 * jnp.arctan(omega) / dt
    delay = jnp.min(jnp.where(used, lag / rate, jnp.inf))
    if dt is None:
        # With |L| at least 1 at infinite frequency, any delay is too much.
        delay = jnp.where(T.D[0, 0] >= 0.5, 0, delay)
    found = (down, up, jnp.degrees(phase), delay)
    down, up, phase, delay = (
        jnp.where(stable, x, y) for x, y in zip(found, (1, 1, 0, 0), strict=True)
    )
    return down, up, phase, delay
