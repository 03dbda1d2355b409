"""Norms that know their error: a second route to each, and a bound on its rounding."""

from functools import singledispatch
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from ..basics import or_one, traced_once
from ..realisation import Realisation, about_origin, balanced
from ..stability import Stability, stability
from ..tolerances import epsilon
from .energy import gramian, impulse_energy
from .peaks import highest_peak, singular_values, tall

constant = jax.lax.stop_gradient

# A norm that rounding could change by more than this share is given as NaN.
_MOST_ERROR = 1e-2
# Unless the error is this share of the terms that cancel in the response. The norm of
# the difference of two equal systems is then as near to zero as it can be.
_NEGLIGIBLE = 1e-9
# The second route looks at so many of the poles' frequencies, at as many between and
# around them, and then closes in on the highest with so many more.
_POINTS, _CLOSER = 24, 16


class Estimate(NamedTuple):
    """A value, and about how far the true one may lie from it. It is NaN if unknown."""

    value: Float[Array, ""]
    error: Float[Array, ""]


def _estimate(
    value: Array, error: Array, negligible: Array, modes: Stability
) -> Estimate:
    sound = (
        modes.stable
        & jnp.isfinite(value)
        & (negligible | (error <= _MOST_ERROR * value))
    )
    otherwise = jnp.where(modes.unstable, jnp.inf, jnp.nan)
    return Estimate(
        jnp.where(sound, value, otherwise), constant(jnp.where(sound, error, 0))
    )


def _gain_and_error(
    system: Realisation, discrete: bool, omega: Array
) -> tuple[Array, Array, Array]:
    """The gain where `on_axis` puts omega, its error, and the size of its terms.

    It comes from the system as it is given. The error is that of the solve, by its
    residual, and of one rounding of each entry. Neither depends on the states' scales.
    """
    A, B, C, D = system
    # The unit circle's point less 1, with all of its digits.
    s = jnp.expm1(2j * jnp.arctan(omega)) if discrete else 1j * omega
    shifted = s * jnp.eye(len(A), dtype=s.dtype) - about_origin(A, discrete)
    factors = lu_factor(shifted)
    driven = lu_solve(factors, B.astype(s.dtype))
    seen = lu_solve(factors, C.T.astype(s.dtype), trans=1).T
    sizes = jnp.abs(driven)
    inner = jnp.abs(seen) @ (jnp.abs(A) @ sizes + jnp.abs(s) * sizes)
    terms = jnp.abs(C) @ sizes + jnp.abs(D)
    error = epsilon(A) * (inner + terms) + jnp.abs(seen @ (shifted @ driven - B))
    return singular_values(C @ driven + D)[-1], jnp.sum(error), jnp.max(terms)


def _swept(
    system: Realisation, discrete: bool, poles: Array, top: Array
) -> tuple[Array, Array, Array]:
    """`_gain_and_error` at zero, at `top`, at the poles' own frequencies and on a grid."""
    sizes = jnp.abs(poles)
    own = jnp.where(jnp.abs(poles.imag) > -poles.real, jnp.abs(poles.imag), sizes)
    own = own[:: -(-len(own) // _POINTS)]
    low, high = jnp.min(sizes) / 10, jnp.max(sizes) * 10
    grid = jnp.geomspace(low, high, _POINTS, dtype=sizes.dtype)
    given = jnp.concatenate(
        [jnp.stack([0 * low, jnp.minimum(top, high**2 / low)]), own, grid]
    )

    def look(state: tuple[Array, Array], k: Array):
        best, height = state
        turn = k - len(given)
        step = 0.5 ** (turn // 2).astype(low.dtype) * jnp.where(turn % 2, 0.25, -0.25)
        omega = jnp.where(turn < 0, given[k], best * jnp.exp(step))
        gain, error, terms = _gain_and_error(system, discrete, omega)
        # It climbs a slope of its own, and not the peak that it is to check.
        higher = (gain > height) & (k != 1)
        state = jnp.where(higher, omega, best), jnp.where(higher, gain, height)
        return state, (gain, error, terms)

    return jax.lax.scan(look, (low, 0 * low), jnp.arange(len(given) + _CLOSER))[1]


@traced_once("discrete")
@singledispatch
def checked_peak_gain(system: Realisation, discrete: bool) -> Estimate:
    """`peak_gain`, held against a sweep that takes no eigenvalue of a level's pencil.

    The sweep must reach the peak at its frequency, and pass it nowhere. It is a check
    on at most 66 frequencies, and no proof. Cost: a solve of size n at each.
    """
    system = balanced(tall(system, discrete), discrete)
    value, omega, poles, modes = highest_peak(system, discrete)
    gains, errors, terms = _swept(constant(system), discrete, poles, omega)
    peak = constant(value)
    missed = jnp.max(gains + errors) - peak
    unreached = jnp.where(omega < jnp.inf, peak - gains[1] + errors[1], 0)
    error = jnp.maximum(jnp.maximum(missed, unreached), 0)
    return _estimate(value, error, error <= _NEGLIGIBLE * jnp.max(terms), modes)


@singledispatch
def checked_impulse_energy(system: Realisation, discrete: bool) -> Estimate:
    """`impulse_energy`, with the error that the dual Gramian finds in its equation."""
    value = impulse_energy(system, discrete)
    if not len(system.A):
        return Estimate(value, jnp.zeros_like(value))
    A, B, C, D = constant(balanced(system, discrete))
    P, Q = jax.vmap(lambda A, B: gramian(A, B, discrete))(
        jnp.stack([A, A.T]), jnp.stack([B @ B.T, C.T @ C])
    )
    M, size = about_origin(A, discrete), jnp.abs(A) @ jnp.abs(P)
    residual = M @ P + P @ M.T + B @ B.T + (M @ P @ M.T if discrete else 0)
    inner = 2 * jnp.sum(jnp.abs(Q) * (size @ jnp.abs(A.T) if discrete else size))
    terms = jnp.sum(jnp.abs(C) @ jnp.abs(P) * jnp.abs(C))
    spread = jnp.abs(jnp.sum(Q * residual)) + epsilon(A) * (inner + terms)
    norm = constant(value)
    error = spread / or_one(norm + jnp.sqrt(norm**2 + spread))
    modes = stability(A, discrete)
    endless = modes.unstable | (jnp.any(D != 0) & (not discrete))
    modes = modes._replace(unstable=endless)
    return _estimate(value, error, spread <= _NEGLIGIBLE * terms, modes)
