"""Peaks, energy and crossovers of a system with delays, from its exact response.

A delay's phase is followed up to some reach, and around the sharpest resonances beyond it.
Elsewhere the response ripples too fast to follow, and every phase counts. For one delay in
a loop that changes nothing, since the ripple passes through them all. For several it errs
high, by the size of the ripple.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..basics import magnitude, soft_max, squared, traced_once
from ..determinant import solve
from ..frequency.checks import Estimate, checked_impulse_energy, checked_peak_gain
from ..frequency.crossings import crossings
from ..frequency.crossovers import Crossovers, checked_crossovers, crossovers
from ..frequency.energy import impulse_energy
from ..frequency.peaks import peak_gain, singular_values, summit, tall
from ..frequency.scans import Gains, peak_gains
from ..stability import if_stable
from ..sweeps import summits
from ..tolerances import rounding_noise
from .realisation import JUDGED, Delayed, Reach, Sweep
from .roots import blur, core_poles, grid_of

constant = jax.lax.stop_gradient


class _Density(NamedTuple):
    """The points that follow the phases."""

    one: int
    several: int
    """Up to the reach, for one delay and for more."""
    step: float
    """By how much the longest delay turns between two."""
    resonances: int
    each: int
    """Around each of those."""


_SEARCHED, _JUDGED = _Density(48, 352, 0.8, 2, 16), _Density(1024, 3072, 0.4, 4, 128)
_PEAKS, _JUDGED_PEAKS = 6, 64
# A caller who asks for more points around the roots than this is a verdict.
_FEW_POINTS, _MANY_POINTS = 24, 200
# Two models whose energies differ by more than this share leave it unknown.
_MOST_ERROR = 1e-2


@traced_once()
def _enclosed(
    system: Delayed, reach: Reach, omega: Array
) -> tuple[Complex[Array, "p m"], Float[Array, "p m"]]:
    """The response, and the most that the phases beyond the reach can add to each entry."""
    away = jnp.min(jnp.abs(constant(omega) - reach.centres), initial=jnp.inf)
    outside = jnp.clip(2.5 * away / reach.radius - 1.5, 0, 1)
    (p, m), lost = system.shape, outside * blur(system, omega, reach.phase)
    G = system.around(1j * omega, (1 - lost) * system.factors(1j * omega))
    sizes = magnitude(system.pooled(G))
    loop = jnp.eye(len(lost), dtype=lost.dtype) - sizes[p:, m:] * lost
    passed = solve(loop, jnp.hstack([sizes[p:, :m], jnp.ones_like(loop[:, :1])]))
    # The geometric series converges if and only if its sum is positive.
    ripple = sizes[:p, m:] * lost @ passed[:, :-1]
    return G[:p, :m], jnp.where(jnp.all(passed[:, -1] > 0), ripple, jnp.inf)


def _grid(system: Delayed, points: int, density: _Density) -> tuple[Array, Reach]:
    count = density.several if len(system.delays) > 1 else density.one
    grid, phase = grid_of(system, points, count, density.step)
    poles, longest = core_poles(system), jnp.max(constant(system.spans))
    radius = density.each / 2 * density.step / longest
    far = poles.imag > jnp.maximum(0.8 * phase / longest - radius, radius)
    sharpest = jnp.argsort(jnp.where(far, jnp.abs(poles.real), jnp.inf))
    sharpest = sharpest[: min(density.resonances, len(poles) // 2)]
    # Equal poles, and the places that stand for none, must not give equal points.
    spread = (0.618 * np.arange(1, len(sharpest) + 1) % 1).astype(grid.dtype)
    centres = jnp.where(far[sharpest], poles.imag[sharpest], radius)
    centres += spread * density.step / longest
    shares = np.linspace(-1, 1, density.each + 1, dtype=grid.dtype)
    near = centres[:, None] + radius * shares
    return jnp.sort(jnp.append(grid, near)), Reach(phase, centres, radius)


@traced_once("points")
def swept(system: Delayed, points: int = _FEW_POINTS) -> Delayed:
    """With the sweep from which its peaks are sought."""
    grid, reach = _grid(system, points, _JUDGED if points > _FEW_POINTS else _SEARCHED)
    found = jax.vmap(partial(_enclosed, constant(system), reach))(grid)
    return system._replace(sweep=Sweep(grid, reach, *found))


def _bounded(gains: Gains, G: Array, ripple: Array) -> Array:
    finite = jnp.isfinite(ripple).all()
    added = gains(jnp.where(finite, ripple, 0).astype(G.dtype))[-1]
    return jnp.where(finite, gains(G)[-2:] + added, jnp.inf)


def _gains(gains: Gains, reach: Reach, system: Delayed, omega: Array) -> Array:
    return _bounded(gains, *_enclosed(Delayed(*system[:2]), reach, omega))


def _greatest(G: Array) -> Array:
    """The largest singular value. For two columns a formula is far faster than LAPACK."""
    if G.shape[1] != 2:
        return singular_values(G)
    a, b = jnp.sum(squared(G), axis=0)
    gap = jnp.hypot(a - b, 2 * jnp.abs(jnp.vdot(G[:, 0], G[:, 1])))
    return jnp.sqrt((a + b + gap) / 2)[None]


def _summits(system: Delayed, gains: Gains, points: int) -> tuple[Array, Array, Reach]:
    """Where the peaks are, which of them exist, and the reach that was followed."""
    judged, gains = (
        points > _FEW_POINTS,
        _greatest if gains is singular_values else gains,
    )
    system = constant(
        swept(system, points) if judged or system.sweep is None else system
    )
    grid, reach, *known = cast(Sweep, system.sweep)
    heights = jax.vmap(partial(_bounded, gains))(*known)[:, -1]
    curve = jax.vmap(lambda omega: _gains(gains, reach, system, omega)[-1])
    return *summits(curve, grid, _JUDGED_PEAKS if judged else _PEAKS, heights), reach


@tall.register
def _(system: Delayed, discrete: bool) -> Delayed:
    p, m = system.shape
    return system.dual() if p < m else system


@peak_gains.register
def _peak_gains(
    system: Delayed,
    discrete: bool,
    gains: Gains = singular_values,
    points: int = _FEW_POINTS,
) -> Float[Array, " k"]:
    omega, found, reach = _summits(system, gains, points)
    heights = jax.vmap(partial(_gains, gains, reach, system))(omega)
    pieces = if_stable(system, jnp.where(found[:, None], heights, -jnp.inf).ravel())
    return jnp.where(jnp.isnan(pieces), jnp.inf, pieces)


@peak_gain.register
def _(system: Delayed, discrete: bool, softness: float = 0.0) -> Array:
    system = tall(system, discrete)
    omega, found, reach = _summits(system, singular_values, _FEW_POINTS)

    def height(given: tuple[Delayed, Reach], omega: Array) -> Array:
        return soft_max(_gains(singular_values, given[1], given[0], omega), softness)

    given: Any = Delayed(*system[:2]), reach
    heights = jnp.where(found, jax.vmap(partial(summit, height, given))(omega), 0)
    return if_stable(system, soft_max(heights, softness))


@checked_peak_gain.register
def _(system: Delayed, discrete: bool) -> Estimate:
    """Each ripple within the reach is looked at closely. It is a sweep, and no proof."""
    system = tall(system, discrete)
    omega, found, reach = _summits(system, singular_values, _MANY_POINTS)
    height = partial(_gains, singular_values, reach)
    heights = jax.vmap(partial(height, constant(system)))(omega)[:, -1]
    value = height(system, omega[jnp.argmax(jnp.where(found, heights, 0))])[-1]
    # In a stable loop, only a ripple that could not be bounded is infinite.
    value = if_stable(system, jnp.where(jnp.isinf(value), jnp.nan, value))
    error = jnp.where(jnp.isfinite(value), rounding_noise(value) * value, 0)
    return Estimate(value, constant(error))


def between_models(system: Delayed, values: list[Array]) -> Array:
    """An energy, from its values on the `models`: the greater, or NaN if they differ."""
    both = jnp.stack(values)
    high, low = soft_max(both), jnp.min(both)
    return if_stable(system, jnp.where(high > low * (1 + _MOST_ERROR), jnp.nan, high))


# Their energies converge faster than any power of the order, for one delay (Provoost and
# Michiels 2024). Far out one model tends to 1 and the other to -1, so they err both ways.
MODELS = JUDGED - 1, JUDGED


@impulse_energy.register
def _energy(system: Delayed, discrete: bool) -> Array:
    return between_models(
        system, [impulse_energy(system.pade(x), False) for x in MODELS]
    )


@checked_impulse_energy.register
def _(system: Delayed, discrete: bool) -> Estimate:
    value = _energy(system, discrete)
    return Estimate(value, jnp.zeros_like(value))


@crossovers.register
def _(T: Delayed, dt: None) -> Crossovers:
    return _crossovers(T, *_grid(T, 96, _SEARCHED))


@checked_crossovers.register
def _(T: Delayed, dt: None) -> Crossovers:
    return _crossovers(T, *_grid(T, 4 * _MANY_POINTS, _JUDGED))


def _crossovers(T: Delayed, grid: Array, reach: Reach) -> Crossovers:
    found = crossings(lambda x, omega: x.at(omega)[0, 0], Delayed(*T[:2]), grid)

    def leftmost(T: Delayed, omega: Array) -> Array:
        """Minus the lowest real value that the ripple reaches."""
        centre, radius = (x[0, 0] for x in _enclosed(T, reach, omega))
        room = radius**2 - centre.imag**2
        return jnp.where(
            room > 0, jnp.sqrt(jnp.where(room > 0, room, 1)) - centre.real, 0
        )

    fixed = constant(T)
    omega = summits(jax.vmap(partial(leftmost, fixed)), grid, 1)[0][0]
    far = leftmost(T, omega)
    real = far > rounding_noise(far)
    factor = jnp.where(real, 1 + 1 / jnp.where(real, far, 1), jnp.inf)
    return found._replace(factors=jnp.append(found.factors, factor))
