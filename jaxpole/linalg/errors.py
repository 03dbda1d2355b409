"""A step response's distance from its final value, on a grid of times.

The grid is geometric, and shows some tens of cycles of any one mode. Times count samples
if the system is discrete. All results are infinite unless it is stable.
"""

from functools import singledispatch
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .basics import or_one, places_of, traced_once
from .eigen import eigvals
from .exponential import step_states
from .frequency.checks import Estimate
from .realisation import Realisation, about_origin, balanced
from .stability import decay_rates, graded_poles
from .sweeps import summits
from .tolerances import epsilon, half_digits
from .transient import enclose, free_response

constant = jax.lax.stop_gradient

_POINTS, _JUDGED_POINTS, SWINGS = 512, 8192, 3
# A search follows so many changes of sign, which is about all that its grid can show.
_SIGNS = 96
# An integral that could be too low by more than this share is given as NaN.
_MOST_ERROR = 1e-2
# A later swing counts towards the settling time by this power of its share of the band. So
# that time has no jump when the swing leaves the band, and is never too short.
STEEPNESS = 12


class Transient(NamedTuple):
    changes: Realisation
    """Balanced, and with A - I for a discrete A."""
    offset: Float[Array, "n m"]
    """Minus the final state."""
    discrete: bool

    @property
    def final(self) -> Float[Array, "p m"]:
        return self.changes.D - self.changes.C @ self.offset

    def _states(self, t: Array) -> Array:
        t = jnp.round(t) if self.discrete else t
        return step_states(self.changes.A, self.changes.B, t, self.discrete)[0]

    def errors(self, t: Float[Array, " k"]) -> Float[Array, "k p m"]:
        return ((self._states(t) + self.offset.T) @ self.changes.C.T).mT

    def sums(self, t: Float[Array, " k"]) -> Float[Array, "k p m"]:
        """The integral of the errors up to each time."""
        A, _, C, _ = self.changes
        return (self._states(t) @ jnp.linalg.solve(A.T, C.T)).mT

    def fixed(self) -> "Transient":
        return Transient(*constant(self[:2]), self.discrete)

    def comes_to_zero(self) -> Bool[Array, "p m"]:
        _, _, C, D = self.changes
        terms = jnp.abs(C) @ jnp.abs(self.offset) + jnp.abs(D)
        # A state whose final value is zero holds the rounding of the others.
        terms += jnp.sum(jnp.abs(C), axis=1)[:, None] * jnp.max(
            jnp.abs(self.offset), axis=0
        )
        return jnp.abs(self.final) <= epsilon(C) ** 0.7 * terms


def transient(
    system: Realisation, discrete: bool, points: int = _POINTS
) -> tuple[Transient, Float[Array, " k"], Bool[Array, ""]]:
    """The response, times from 0 until it has died away, and whether it does."""
    A, B, C, D = balanced(system, discrete)
    A = about_origin(A, discrete)
    poles = eigvals(constant(jnp.where(jnp.isfinite(A), A, 0)))
    stable = jnp.all(decay_rates(poles, discrete) > 0) & jnp.isfinite(A).all()
    A, poles = (
        jnp.where(stable, A, -jnp.eye(len(A), dtype=A.dtype)),
        jnp.where(stable, poles, -1),
    )
    # Even steps at first, and then ever longer ones.
    knee = jnp.maximum(1 / jnp.max(jnp.abs(poles)), 16.0 * discrete)
    last = (20 + len(A)) / jnp.min(decay_rates(poles, discrete))
    t = knee * jnp.expm1(jnp.linspace(0, jnp.log1p(last / knee), points, dtype=A.dtype))
    t = jnp.maximum(jnp.round(t), jnp.arange(points)) if discrete else t
    return (
        Transient(Realisation(A, B, C, D), jnp.linalg.solve(A, B), discrete),
        t,
        stable,
    )


def _follows(response: Transient, stable: Array) -> Array:
    return stable & (jnp.abs(response.final[0, 0]) > half_digits(response.offset))


@traced_once("discrete")
@singledispatch
def swings(system: Realisation, discrete: bool) -> Float[Array, " k"]:
    """The highest peaks of one response, as shares beyond its final value, and a zero."""
    response, t, stable = transient(system, discrete)

    def beyond(response: Transient, t: Array) -> Array:
        return response.errors(t)[:, 0, 0] / or_one(response.final[0, 0])

    times, found = summits(lambda t: beyond(response.fixed(), t), t, SWINGS)
    heights = jnp.append(jnp.where(found, beyond(response, times), -jnp.inf), 0)
    return jnp.where(_follows(response, stable), heights, jnp.inf)


@traced_once("discrete")
@singledispatch
def exits(system: Realisation, discrete: bool, band: Array) -> Float[Array, " k"]:
    """When one response last leaves the band, and what its later swings count for."""
    response, t, stable = transient(system, discrete)

    def shares(response: Transient, t: Array) -> Array:
        return response.errors(t)[:, 0, 0] / or_one(band * response.final[0, 0])

    def counted(response: Transient, t: Array) -> Array:
        t = jnp.round(t) if discrete else t
        return t * jnp.minimum(jnp.abs(shares(response, t)), 1) ** STEEPNESS

    fixed, band = response.fixed(), constant(band)
    # Outside the band that count is the time itself, so the exit is one of its peaks.
    times, found = summits(lambda t: counted(fixed, t), t, SWINGS)

    def narrow(_: int, ends: Array) -> Array:
        t = jnp.linspace(ends[0], ends[1], 33, dtype=ends.dtype)
        t = jnp.round(t) if discrete else t
        last = jnp.max(jnp.where(jnp.abs(shares(fixed, t)) > 1, jnp.arange(33), 0))
        return t[jnp.minimum(last, 31) + jnp.arange(2)]

    every = jnp.append(t, times)
    start = jnp.max(jnp.where(jnp.abs(shares(fixed, every)) > 1, every, 0))
    end = jnp.min(jnp.where(t > start + discrete / 2, t, t[-1]))
    ends = jax.lax.fori_loop(0, 3, narrow, jnp.stack([start, end]))
    found_shares = shares(response, jnp.append(ends, times))
    (before, after), later = found_shares[:2], jnp.abs(found_shares[2:])
    share = (jnp.abs(before) - 1) / or_one(jnp.sign(before) * (before - after))
    exit_time = jnp.where(jnp.abs(before) > 1, ends[0] + share * (ends[1] - ends[0]), 0)
    times = jnp.round(times) if discrete else times
    swung = found & (times > 1.001 * ends[1])
    later = jnp.where(swung, times * jnp.minimum(later, 1) ** STEEPNESS, -jnp.inf)
    return jnp.where(_follows(response, stable), jnp.append(later, exit_time), jnp.inf)


def at_crossings(response: Transient, t: Array, e: Float[Array, " k"]) -> Array:
    """The times, with each that follows a change of the sign of e moved back onto it."""
    crosses = e[:-1] * e[1:] < 0
    zero = t[:-1] + jnp.diff(t) * e[:-1] / jnp.where(crosses, e[:-1] - e[1:], 1)
    zero = jnp.ceil(zero) if response.discrete else zero
    return jnp.append(t[0], jnp.where(crosses, zero, t[1:]))


@traced_once("discrete", "points")
@singledispatch
def integrals(
    system: Realisation, discrete: bool, points: int = _POINTS
) -> Float[Array, "p m"]:
    """The integral of each response's magnitude; infinite unless it ends at zero.

    It adds the exact integrals between the changes of sign, so it is never too high.
    """
    response, t, stable = transient(system, discrete, points)
    e = response.fixed().errors(t)
    count = _SIGNS if points == _POINTS else points + 1

    def between_signs(e: Array) -> Array:
        """The first time, the first changes of sign, and then the last time."""
        changes = jnp.append(True, e[:-1] * e[1:] < 0)
        used = jnp.arange(count) < jnp.minimum(jnp.sum(changes), count - 1)
        return jnp.where(
            used, at_crossings(response, t, e)[places_of(changes, count)], t[-1]
        )

    times = jax.vmap(between_signs)(e.reshape(len(t), -1).T)
    sums = response.sums(times.ravel()).reshape(*times.shape, -1)
    total = jnp.sum(jnp.abs(jnp.diff(jnp.einsum("iki->ik", sums))), axis=1)
    return jnp.where(
        stable & response.comes_to_zero(), total.reshape(e.shape[1:]), jnp.inf
    )


@traced_once("discrete")
@singledispatch
def checked_integrals(system: Realisation, discrete: bool) -> Estimate:
    """`integrals` on a finer grid, with a bound on what missed changes of sign add."""
    value = integrals(system, discrete, _JUDGED_POINTS)
    response, t, _ = transient(constant(system), discrete, _JUDGED_POINTS)
    A, _, C, _ = response.changes
    modes, weights, _ = free_response(
        A, response.offset, C, graded_poles(A)[0], discrete
    )

    def missed(given: tuple[Array, Array]) -> Array:
        times = at_crossings(response, t, given[1])
        bounds, h = enclose(modes, given[0], times, discrete)[1], jnp.diff(times)
        return 2 * jnp.sum((h - discrete) * jnp.maximum(jnp.min(bounds, axis=0), 0))

    rows = weights.reshape(-1, len(A)), response.errors(t).reshape(len(t), -1).T
    error = jnp.where(
        jnp.isfinite(value), jax.lax.map(missed, rows).reshape(value.shape), 0
    )
    value, error = jnp.sum(value), jnp.sum(error)
    return Estimate(jnp.where(error <= _MOST_ERROR * value, value, jnp.nan), error)
