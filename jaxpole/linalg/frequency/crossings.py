"""The crossovers of one loop that has no finite set of poles, from a grid."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..basics import or_one
from ..sweeps import closer
from ..tolerances import rounding_noise
from .crossovers import Crossovers

constant = jax.lax.stop_gradient
Response = Callable[[Any, Float[Array, ""]], Complex[Array, ""]]

# So many crossovers of each kind are kept, and so many near misses are looked into.
_KEPT, _NEAR_MISSES, _HALVINGS = 6, 3, 14
# T is real where the first part of it is zero, and |L| is 1 where the second is.
_TURNS, _OFFSETS = np.array([-1j, 1]), np.array([0, 0.5])


def _part(T: Array, which: Any) -> Array:
    turn, offset = jnp.asarray(_TURNS, T.dtype), jnp.asarray(_OFFSETS, T.real.dtype)
    return (T * turn[which]).real - offset[which]


def _with_near_misses(
    curve: Callable[[Array], Array], grid: Array
) -> tuple[Array, Array]:
    """The grid and T on it, with the places where a part may touch zero between points."""
    T = curve(grid)

    def places(which: Array) -> Array:
        v = _part(T, which)
        left, here, right = jnp.abs(v[:-2]), jnp.abs(v[1:-1]), jnp.abs(v[2:])
        dips = (here < left) & (here <= right) & (v[:-2] * v[2:] > 0)
        # How far the parabola through the three points falls below the middle one.
        before, after = or_one(jnp.diff(grid)[:-1]), or_one(jnp.diff(grid)[1:])
        falling, rising = (left - here) / before, (right - here) / after
        slope = (rising * before - falling * after) / (before + after)
        drop = slope**2 * (before + after) / or_one(4 * (falling + rising))
        # Of those that may touch, the nearest to the critical point matter.
        nearness = jnp.where(dips & (2 * drop > here), jnp.abs(T[1:-1]), 0)
        index = 1 + jnp.argsort(-nearness)[:_NEAR_MISSES]
        signs = -jnp.sign(v[index - 1])

        def towards(omega: Array) -> Array:
            return jnp.repeat(signs, len(omega) // len(signs)) * _part(
                curve(omega), which
            )

        three = index[:, None] + np.arange(-1, 2)
        return closer(towards, grid[three], signs[:, None] * v[three])

    added = jax.vmap(places)(jnp.arange(2)).ravel()
    order = jnp.argsort(grid := jnp.append(grid, added))
    return grid[order], jnp.append(T, curve(added))[order]


def crossings(response: Response, system: Any, grid: Float[Array, " w"]) -> Crossovers:
    """As `crossovers`, for T = `response(system, omega)`.

    It keeps the gain crossovers with the least phase margin, and the phase crossovers with
    the least factors up and down. The grid must part them, except a pair that nearly meet.
    """
    curve, noise = jax.vmap(partial(response, constant(system))), rounding_noise(grid)
    grid, T = _with_near_misses(curve, grid)
    v = jnp.stack([_part(T, 0), _part(T, 1)])
    changes = (v[:, 1:] > 0) != (v[:, :-1] > 0)
    there = T[:-1] + jnp.diff(T) * v[:, :-1] / or_one(-jnp.diff(v))
    real, order = there[0].real, jnp.arange(len(grid) - 1)
    # Far from 1/2, T is near the critical point.
    nearness = jnp.stack([-real, real - 1, jnp.abs(there[1].imag) + 1])
    wanted = changes[np.array([0, 0, 1])] & (nearness > noise)
    index = jnp.argsort(jnp.where(wanted, -nearness, 1), axis=1)[:, :_KEPT]
    used = jnp.take_along_axis(wanted, index, axis=1).ravel()
    falls = changes[1] & (v[1, :-1] > 0)
    index = jnp.append(index, jnp.min(jnp.where(falls, order, order[-1])))
    which = np.repeat([0, 1], [2 * _KEPT, _KEPT + 1])
    below = v[which, index] > 0

    def halve(_: int, ends: Array) -> Array:
        middle = jnp.mean(ends, axis=0)
        before = (_part(curve(middle), which) > 0) == below
        return jnp.where(jnp.stack([before, ~before]), middle, ends)

    low, high = jax.lax.fori_loop(
        0, _HALVINGS, halve, grid[index + np.arange(2)[:, None]]
    )

    def follow(low: Array, high: Array, which: Any) -> tuple[Array, Array]:
        """One step of Newton's method, which also gives the root its derivative."""
        T, slope = jax.jvp(partial(response, system), (low,), (jnp.ones_like(low),))
        step = -_part(T, which) / or_one(
            constant(_part(slope, which) - _part(0 * T, which))
        )
        step = jnp.where(jnp.abs(step) <= 2 * (high - low), step, 0)
        return low + step, T + constant(slope) * step

    omega, T = jax.vmap(follow)(low, high, which)
    real = jnp.append(T[: 2 * _KEPT].real, response(system, 0 * grid[0]).real)
    counted = jnp.append(used[: 2 * _KEPT], True) & (jnp.abs(real) > noise)
    factors = 1 - 1 / jnp.where(counted, real, 1)
    factors = jnp.where(
        counted, jnp.where(jnp.abs(factors) > noise, factors, 0), jnp.inf
    )
    unit, used = slice(2 * _KEPT, -1), used[2 * _KEPT :]
    lags = 2 * jnp.arctan2(1, -2 * T[unit].imag)
    delay = jnp.min(jnp.where(used, lags / omega[unit], jnp.inf))
    none = jnp.where(v[1, -1] > 0, jnp.inf, 0)
    first_fall = jnp.where(falls.any(), omega[-1], none)
    return Crossovers(factors, jnp.where(used, lags, jnp.nan), delay, first_fall)
