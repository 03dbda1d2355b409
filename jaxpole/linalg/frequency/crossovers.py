"""The crossovers of one loop, from its closed-loop response."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ..basics import or_one, places_of, traced_once
from ..realisation import Realisation, balanced
from ..tolerances import rounding_noise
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
    first = places_of(changes, 2 * len(T.A))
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


class Crossovers(NamedTuple):
    """Where a loop is a change of gain or of phase away from a pole on the boundary."""

    factors: Float[Array, " k"]
    """The factors on its gain that put one there, padded with infinity."""
    lags: Float[Array, " j"]
    """The lags that do, in radians below 2 pi, padded with NaN."""
    delay: Float[Array, ""]
    """The least delay that does."""
    first_fall: Float[Array, ""]
    """Where its gain first falls to 1: 0 if it is never above, and else infinite."""


@traced_once()
@singledispatch
def crossovers(T: Realisation, dt: Array | None) -> Crossovers:
    """Of the loop L, stable or not, where T = L / (1 + L) has one input and one output.

    Unlike L, T has no pole on the axis. |L| is 1 where Re T is 1/2, and where T is real
    the gain 1 - 1 / T puts a pole on the axis. Both sets of frequencies are zeros of a
    system of order 2n. Cost: O(n^4). A factor beyond eps^-0.75 counts as infinite.
    """
    T, poles, _ = on_axis(balanced(T, dt is not None), dt is not None)
    sizes, noise = jnp.abs(poles), rounding_noise(poles)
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
    factors = jnp.where(jnp.abs(factors) > noise, factors, 0)
    factors = jnp.where(used, factors, jnp.inf)

    omega, used = _roots(lambda x: x.real - 0.5, T, guesses(1, 1))
    lags = 2 * jnp.arctan2(1, -2 * response(omega).imag)
    rate = omega if dt is None else 2 * jnp.arctan(omega) / dt
    delay = jnp.min(jnp.where(used, lags / rate, jnp.inf))
    # With |L| at least 1 at the highest frequency, any delay, or one sample, is too much.
    least = jnp.minimum(delay, 0 if dt is None else dt)
    delay = jnp.where(T.D[0, 0] >= 0.5, least, delay)
    starts_above = constant(T).at(low)[0, 0].real > 0.5
    fall, none = (
        jnp.where(starts_above, 0, 1),
        jnp.where(starts_above | used[0], jnp.inf, 0),
    )
    first_fall = jnp.where(used[fall], rate[fall], none)
    return Crossovers(factors, jnp.where(used, lags, jnp.nan), delay, first_fall)


@singledispatch
def checked_crossovers(T: Any, dt: Array | None) -> Crossovers:
    """`crossovers` for a verdict. A kind that finds them on a grid takes a finer one."""
    return crossovers(T, dt)
