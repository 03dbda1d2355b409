"""The H-infinity norm: the highest peak of the largest singular value."""

from collections.abc import Callable
from functools import partial, singledispatch
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..basics import adjoint, full_precision, or_one, select, soft_max, squared, when
from ..realisation import Realisation, balanced
from ..stability import Stability
from ..tolerances import epsilon, newton_reach
from .axis import on_axis, where_wanted, zero_frequencies

constant = jax.lax.stop_gradient
Height = Callable[[Realisation, Array], Array]

# The levels converge quadratically, in about four. This only ends a search in noise.
_MAX_LEVELS = 30
# An eigenvalue with less damping than this may be a crossing that rounding has moved.
_NEAR_AXIS = 0.03
# A peak this many times the softness below the highest has no weight in the soft norm.
_DEPTH = 12


@jax.custom_jvp
def _eigh(H: Complex[Array, "k k"]) -> tuple[Array, Array]:
    """As `jnp.linalg.eigh`, with finite derivatives at repeated eigenvalues."""
    values, vectors = jnp.linalg.eigh(H, symmetrize_input=False)
    return values, vectors


@_eigh.defjvp
@full_precision
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]):
    values, V = _eigh(*primals)
    coupling, gaps = adjoint(V) @ tangents[0] @ V, values - values[:, None]
    apart = jnp.abs(gaps) > len(V) * epsilon(V) * jnp.max(jnp.abs(values))
    mixing = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
    return (values, V), (jnp.diagonal(coupling).real, V @ (mixing * coupling))


def singular_values(G: Complex[Array, "p m"]) -> Float[Array, " m"]:
    """Those of a tall matrix, in rising order."""
    size = or_one(constant(jnp.max(jnp.abs(G))))
    G = G / size
    squares = jnp.sum(squared(G))[None] if G.shape[1] == 1 else _eigh(adjoint(G) @ G)[0]
    return jnp.where(
        squares > 0, size * jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0
    )


def _gain(system: Realisation, omega: Array) -> Float[Array, ""]:
    return singular_values(system.at(omega))[-1]


def _crossings(system: Realisation, poles: Array, level: Array) -> Float[Array, " 2n"]:
    """Rising frequencies at which a singular value may be `level`, padded with infinity.

    They are the imaginary zeros of level^2 - G(-s)' G(s). Its Hamiltonian matrix is
    huge for a level near the norm of D, so they come from the pencil.
    """
    A, B, C, D = system
    B, C, D = B / jnp.sqrt(level), C / jnp.sqrt(level), D / level
    passed = D.T @ D - jnp.eye(D.shape[1], dtype=D.dtype)
    mirrored = Realisation(
        jnp.block([[A, jnp.zeros_like(A)], [-C.T @ C, -A.T]]),
        jnp.vstack([B, -C.T @ D]),
        jnp.hstack([D.T @ C, B.T]),
        passed,
    )
    return zero_frequencies(mirrored, poles, _NEAR_AXIS)


def _width(poles: Array, omega: Array) -> Array:
    """The distance to a pole, within a fraction of which a response changes little."""
    return jnp.where(omega < jnp.inf, jnp.min(jnp.abs(1j * omega - poles)), 0)


def _polished(system: Realisation, poles: Array, omega: Array) -> Array:
    """A frequency nearer the top of its peak, by parabolas that need no eigenvalue."""

    def refine(omega: Array, step: Array) -> tuple[Array, None]:
        trials = omega + step * jnp.arange(-1, 2)
        left, here, right = jax.lax.map(partial(_gain, system), trials)
        bend = 2 * here - left - right
        move = jnp.clip((right - left) / (2 * or_one(bend)), -10, 10)
        return jnp.abs(omega + jnp.where(bend > 0, move * step, 0)), None

    steps = _width(poles, omega) * jnp.array([0.03, 0.01, 0.003], omega.dtype)
    better = jax.lax.scan(refine, omega, steps)[0]
    before, after = jax.lax.map(partial(_gain, system), jnp.stack([omega, better]))
    return jnp.where(after > before, better, omega)


def _highest(system: Realisation, poles: Array) -> tuple[Array, Array]:
    """The frequency of the highest peak, and its height."""
    # Nearer to a peak, rounding would decide whether the level is crossed.
    above = 1 + newton_reach(poles)

    def bands(level: Array) -> tuple[Array, Array]:
        """A frequency in each band that may rise above the level."""
        omega = _crossings(system, poles, level)
        # Rounding can lose the first crossing near zero, or the last far out.
        ends = jnp.stack(
            [omega[0] / 2, 2 * jnp.max(jnp.where(omega < jnp.inf, omega, 0))]
        )
        middles = jnp.sqrt(omega) * jnp.sqrt(jnp.append(omega[1:], jnp.inf))
        trials = jnp.append(middles, ends)
        return trials, (trials > 0) & (trials < jnp.inf)

    def climb(state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, height, trials, wanted, count = state
        heights = where_wanted(
            lambda k: _gain(system, trials[k]), wanted, jnp.zeros_like(trials)
        )
        top = jnp.max(heights)
        best = jnp.where(top > height, trials[jnp.argmax(heights)], best)
        trials, wanted = when(
            top > height * above, lambda _: bands(top * above), (trials, wanted & False)
        )
        return best, jnp.maximum(top, height), trials, wanted, count + 1

    # A narrow peak stands at a pole's frequency, where no rounding can hide it.
    zero, between = jnp.zeros_like(poles.real[0]), 0.7 * jnp.mean(jnp.abs(poles))
    resonances = jnp.where(poles.imag > -poles.real, poles.imag, -1)
    trials = jnp.append(jnp.stack([zero, zero + jnp.inf, between]), resonances)
    size = 2 * len(poles) + 2
    trials = jnp.pad(trials, (0, size - len(trials)), constant_values=-1)
    best, height, trials, *_ = jax.lax.while_loop(
        lambda state: jnp.any(state[3]) & (state[4] < _MAX_LEVELS),
        climb,
        (zero, zero, trials, trials >= 0, jnp.zeros((), int)),
    )
    # Just above a peak the crossings merge, unless they have lost digits.
    seen = jnp.any(jnp.abs(trials - best) < 1e-3 * _width(poles, best))
    blurred = ~seen & (best > 0) & (best < jnp.inf)
    return when(blurred, partial(_polished, system, poles), best), height


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _following(height: Height, system: Realisation, omega: Array) -> Array:
    """`omega`, where `height` has a peak, with the derivative that keeps it there."""
    return omega


@_following.defjvp
@full_precision
def _following_jvp(height: Height, primals: tuple, tangents: tuple):
    system, omega = primals

    def slope(system: Realisation, omega: Array) -> Array:
        return jax.jvp(partial(height, system), (omega,), (jnp.ones_like(omega),))[1]

    curvature = jax.jacfwd(slope, 1)(system, omega)
    tilt = jax.jvp(lambda x: slope(x, omega), (system,), tangents[:1])[1]
    return omega, -tilt / jnp.where(curvature < 0, curvature, jnp.inf)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def summit(height: Height, system: Realisation, omega: Array) -> Array:
    """The height of the peak at `omega`. Only a second derivative sees the peak move."""
    return height(system, omega)


@summit.defjvp
@full_precision
def _summit_jvp(height: Height, primals: tuple, tangents: tuple):
    omega = _following(height, *primals)
    return jax.jvp(lambda x: height(x, omega), primals[:1], tangents[:1])


def _peak_in(gain: Callable[[Array], Array], band: Array, share: Array) -> Array:
    """The peak uphill from this share of a band, by bisection; -1 if it is outside."""
    inner = (band > 0) & (band < jnp.inf)
    unit = or_one(jnp.max(jnp.where(inner, band, 0)))
    # As an angle, an infinite frequency is an end like any other.
    ends = jnp.arctan(band / unit)

    def halve(k: Array, bracket: Array) -> Array:
        angle = bracket[0] + jnp.where(k == 0, share, 0.5) * (bracket[1] - bracket[0])
        rising = jax.grad(gain)(unit * jnp.tan(angle)) > 0
        return jnp.where(jnp.stack([rising, ~rising]), angle, bracket)

    bracket = jax.lax.fori_loop(0, jnp.finfo(band.dtype).nmant // 2, halve, ends)
    at_ends = jnp.where(inner, -1, band)
    return jnp.select(list(bracket == ends), list(at_ends), unit * jnp.tan(bracket[0]))


def _soft_norm(system: Realisation, poles: Array, top: Array, softness: float) -> Array:
    """The soft maximum of the singular values at the highest peaks."""
    fixed, level = constant(system), top * (1 - _DEPTH * softness)

    def height(system: Realisation, omega: Array) -> Array:
        return soft_max(singular_values(system.at(omega)), softness)

    # A band above the level may hold two peaks, so it is climbed from both sides.
    omega = _crossings(fixed, poles, level)
    low, high = jnp.append(0, omega), jnp.append(omega, jnp.inf)
    middle = jnp.where(low == 0, 0, jnp.sqrt(low * high))
    above = (low < jnp.inf) & (jax.vmap(partial(_gain, fixed))(middle) > level)

    def climb(k: Array) -> Array:
        band, share = jnp.stack([low[k // 2], high[k // 2]]), 0.1 + 0.8 * (k % 2)
        return _peak_in(partial(height, fixed), band, share.astype(band.dtype))

    wanted = jnp.repeat(above, 2)
    omega = where_wanted(climb, wanted, jnp.full(len(wanted), -1, top.dtype))
    peaks = jax.vmap(partial(summit, height, system))(omega)
    return soft_max(jnp.where(omega >= 0, peaks, 0), softness)


@singledispatch
def tall(system: Realisation, discrete: bool) -> Any:
    """A system with the same gains, at least one state, and no more inputs than outputs."""
    A, _, _, D = system = system.dual() if len(system.C) < system.B.shape[1] else system
    if len(A):
        return system
    # A state that nothing reaches spares every step a special case.
    idle = jnp.full((1, 1), 0 if discrete else -1, D.dtype)
    return Realisation(idle, 0 * D[:1], 0 * D[:, :1], D)


def highest_peak(
    system: Realisation, discrete: bool, softness: float = 0.0
) -> tuple[Float[Array, ""], Float[Array, ""], Complex[Array, " n"], Stability]:
    """For a tall, balanced system: the height, and on the axis its frequency and the poles.

    They mean nothing unless the system is stable.
    """
    system, poles, modes = on_axis(system, discrete)
    # A system with no response ends the search at once.
    silent = Realisation(
        -jnp.eye(len(poles), dtype=system.A.dtype), *map(jnp.zeros_like, system[1:])
    )
    system, poles = select(
        modes.stable, (system, poles), (silent, -jnp.ones_like(poles))
    )
    omega, top = _highest(constant(system), poles)
    if softness:
        return _soft_norm(system, poles, or_one(top), softness), omega, poles, modes
    return summit(_gain, system, omega), omega, poles, modes


@singledispatch
def peak_gain(
    system: Realisation, discrete: bool, softness: float = 0.0
) -> Float[Array, ""]:
    """The H-infinity norm, infinite unless the system is surely stable.

    The level-set method of Bruinsma and Steinbuch (1990): the gain between the
    frequencies that cross one level gives the next level. Cost: about four eigenvalue
    problems of size 2n, and a solve of size n for each resonance and each band. The
    result is a gain that the system has, within eps^0.6 of the highest. Where two
    peaks tie, the derivative is that of one of them.
    """
    system = balanced(tall(system, discrete), discrete)
    height, *_, modes = highest_peak(system, discrete, softness)
    return jnp.where(modes.stable, height, jnp.inf)
