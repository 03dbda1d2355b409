"""The rightmost roots of a system with delays, and a bound on all the others."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..basics import (
    full_precision,
    magnitude,
    or_one,
    perron_root,
    select,
    traced_once,
    when,
)
from ..determinant import invert
from ..eigen import eigvals
from ..frequency.scans import pole_grid
from ..realisation import balanced
from ..stability import Spectrum, stability
from ..sweeps import summits
from ..tolerances import half_digits, pole_noise, rounding_noise
from .realisation import JUDGED, SEARCHED, Delayed

constant = jax.lax.stop_gradient

# Up to this |s| times a delay, its model of order `JUDGED` is right to 1e-9. Within the
# second figure of the imaginary axis, rounding leaves the model's roots as good.
_TRUSTED, _DEPTH = 22.0, 8.0
# A root further out counts if Newton's method moves it by less than this over the delay.
_NEAR, _NEWTON_STEPS = 0.3, 5
_MAX_SHIFTS = 30
# A model is taken about a line on which the gain at infinite frequency is this.
_LASTING_GAIN = 0.9


def core_poles(system: Delayed) -> Complex[Array, " n"]:
    """They include a weight's, and those that count where a delay's phase is lost."""
    A = constant(system.core.A)
    return (
        eigvals(jnp.where(jnp.isfinite(A), A, 0)) if len(A) else 1j * A[:, :0].ravel()
    )


def grid_of(
    system: Delayed, points: int, count: int, step: float
) -> tuple[Float[Array, " w"], Float[Array, ""]]:
    """Frequencies around the roots, and `count` more that follow the delays' phases.

    Each of those turns the longest delay that is still followed by `step`, until its phase
    is at the reach, which is returned too. The more unlike the delays, the less that is.
    """
    assert system.spectrum is not None
    A, spans = constant((system.core.A, system.spans))
    roots = constant(system.spectrum.roots)[: len(A) + SEARCHED]
    roots = jnp.where(roots == 0, 1 / jnp.max(spans), roots)
    own = core_poles(system)
    noise = rounding_noise(A) * jnp.max(jnp.abs(own), initial=0)
    own = jnp.where(jnp.abs(own) > noise, own, -1 / jnp.max(spans))
    spans = -jnp.sort(-spans)
    # Each delay leads in one band, where it turns by this share of the reach.
    shares = spans * jnp.diff(1 / spans, prepend=0)
    reach = count * step / jnp.sum(shares)
    places = jnp.arange(1, count + 1, dtype=spans.dtype)[:, None] * step / reach
    even = jnp.clip(places - jnp.cumsum(shares) + shares, 0, shares) @ (reach / spans)
    return jnp.sort(jnp.append(pole_grid(jnp.append(roots, own), points), even)), reach


def blur(system: Delayed, s: Complex[Array, ""], reach: Any) -> Float[Array, " d"]:
    """From 0 to 1, as each delay's phase passes from 0.8 of `reach` to all of it."""
    return jnp.clip(5 * constant(jnp.abs(s) * system.delays) / reach - 4, 0, 1)


def _model_factors(x: Complex[Array, " d"]) -> Complex[Array, " d"]:
    """The model's exp(-x), from the continued fraction of tanh(x / 2)."""
    tanh = jax.lax.fori_loop(
        0, JUDGED, lambda k, rest: x / 2 / (2 * (JUDGED - k) - 1 + x / 2 * rest), 0 * x
    )
    return (1 - tanh) / (1 + tanh)


@traced_once()
def _loop_gain(system: Delayed, shift: Array, omega: Array) -> Float[Array, ""]:
    """Around discs that hold both the delays and their models, at one point of a line."""
    (p, m), s = system.shape, shift + 1j * omega
    exact, lost = system.factors(s), blur(system, s, _TRUSTED / 0.8)
    centres, model = (1 - lost) * exact, _model_factors(constant(s * system.delays))
    radii = jnp.maximum(lost * jnp.abs(exact), constant(jnp.abs(model - centres)))
    loop = magnitude(system.pooled(system.around(s, centres))[p:, m:])
    return perron_root(jnp.where(lost > 0, loop * radii, 0))


class _Line(NamedTuple):
    """A vertical line, and the highest gain along it."""

    shift: Array
    omega: Array
    gain: Array
    slope: Array


def _beyond(system: Delayed, least: Array) -> tuple[Array, Array]:
    """A line from `least` on with no root right of it, and whether one was found.

    The model has no root right of `least`. If the gain around the discs is below 1 all
    along a line, no root crosses it while the model turns into the delays. Newton's
    method moves the line until that just holds. It can overshoot only from the left of
    one of the core's poles, and halving then brings it back.
    """
    fixed, first = constant((system, least))
    grid, _ = grid_of(fixed, 48, 32 * min(len(system.delays), 4), 1.0)
    flat, room = -jnp.min(fixed.spans) / 10, half_digits(first)

    def line_at(shift: Array) -> _Line:
        peaks = summits(jax.vmap(partial(_loop_gain, fixed, shift)), grid, 4)[0]
        gains, slopes = jax.vmap(
            lambda x: jax.jvp(lambda s: _loop_gain(fixed, s, x), (shift,), (1 + 0 * x,))
        )(peaks)
        top = jnp.argmax(gains)
        return _Line(shift, peaks[top], gains[top], slopes[top])

    def shifted(state: tuple[Any, ...]) -> tuple[Any, ...]:
        shift, blocked, best, count = state
        line = line_at(shift)
        blocked = jnp.where(line.gain < 1, blocked, shift)
        best = select(line.gain < 1, line, best)
        step = -(jnp.log(line.gain) + room) / jnp.fmin(line.slope / line.gain, flat)
        # A line through a pole of the core has no finite gain.
        shift += jnp.where(jnp.isfinite(step), step, room / -flat)
        between = (shift > blocked) & (shift < best.shift)
        shift = jnp.where(between, shift, (blocked + best.shift) / 2)
        return shift, blocked, best, count + 1

    def unfinished(state: tuple[Any, ...]) -> Array:
        shift, _, best, count = state
        tight = (best.shift == first) | (best.gain > 1 - 4 * room)
        return ~tight & (count < _MAX_SHIFTS) & jnp.isfinite(shift)

    zero = jnp.zeros_like(first)
    none = _Line(zero + jnp.inf, zero, zero, zero)
    best = jax.lax.while_loop(unfinished, shifted, (first, first, none, 0))[2]
    clear = jnp.isfinite(best.shift)
    moved = clear & (best.shift > first)
    shift, omega = select(moved, best[:2], (zero, grid[-2]))
    gain = _loop_gain(system, shift, omega)
    bound = shift - (gain - constant(gain)) / or_one(best.slope)
    unmoved = jnp.where(clear, least, jnp.maximum(least, 0))
    return jnp.where(moved, bound, unmoved), clear


def _log_slope(system: Delayed, s: Array, change: tuple[Delayed, Array]) -> Array:
    """How the logarithm of the characteristic function moves with the system and with s."""
    matrix, moved = jax.jvp(
        lambda x, s: x.characteristic(s, x.factors(s)), (system, s), change
    )
    return jnp.sum(invert(matrix).T * moved)


def _slope(system: Delayed, s: Array) -> Array:
    still = jax.tree.map(jnp.zeros_like, system)
    return _log_slope(system, s, (still, jnp.ones_like(s)))


@jax.custom_jvp
def _following(system: Delayed, roots: Array, exact: Array) -> Array:
    """The roots, with the derivatives of the exact equation where they meet it."""
    return roots


@_following.defjvp
@full_precision
def _following_jvp(primals: tuple, tangents: tuple):
    system, roots, exact = primals

    def moved(s: Array) -> Array:
        return -_log_slope(system, s, (tangents[0], 0 * s)) / _slope(system, s)

    safe = jnp.where(exact, roots, roots[jnp.argmax(exact)].imag * 1j + 1)
    return roots, jnp.where(exact, jax.vmap(moved)(safe), 0)


def _is_trusted(system: Delayed, roots: Array) -> Bool[Array, " k"]:
    longest = jnp.max(system.spans)
    return (jnp.abs(roots) * longest <= _TRUSTED) & (roots.real * longest > -_DEPTH)


def near_roots(system: Delayed) -> Complex[Array, " k"]:
    """Those that a model shows rightly, padded with 0."""
    A = system.pade(JUDGED).A
    roots = eigvals(jnp.where(jnp.isfinite(A), A, 0))
    return jnp.where(_is_trusted(system, roots), roots, 0)


def _exact(system: Delayed, roots: Array) -> tuple[Array, Bool[Array, " k"]]:
    """The model's roots, and which are the system's own or could be polished to be."""
    longest, trusted = jnp.max(system.spans), _is_trusted(system, roots)

    def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        step = jax.vmap(lambda s: -1 / _slope(system, s))(state[0])
        return state[0] + step, step

    polished, step = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (roots, roots))
    found = (jnp.abs(polished - roots) * longest < _NEAR) & (
        jnp.abs(step) <= rounding_noise(roots) * jnp.abs(roots)
    )
    return jnp.where(found & ~trusted, polished, roots), trusted | found


def _origin(system: Delayed) -> Float[Array, ""]:
    """0, or a line just right of the strong abscissa if that is positive.

    That is where the gain at infinite frequency around the delays falls to 1. Left of it
    a model's far roots run off to the right, and would bound nothing.
    """
    (p, m), spans = system.shape, system.spans
    lasting = jnp.abs(system.core.D[p:, m:])

    def gain(shift: Array) -> Array:
        return perron_root(lasting * jnp.exp(-shift * spans))

    def newton(_: int, shift: Array) -> Array:
        value, slope = jax.jvp(gain, (shift,), (jnp.ones_like(shift),))
        step = -jnp.log(or_one(value) / _LASTING_GAIN) * value / or_one(slope)
        return shift + jnp.maximum(step, 0)

    zero = jnp.zeros((), spans.dtype)
    return when(
        gain(zero) >= 1, partial(jax.lax.fori_loop, 0, _NEWTON_STEPS, newton), zero
    )


def _model_roots(A: Float[Array, "k k"], judged: bool) -> tuple[Array, Array]:
    """The rightmost first, and how far rounding may have moved that one."""
    roots = eigvals(A)
    noise = pole_noise(roots) * jnp.max(jnp.abs(constant(roots)))

    def graded(found: tuple[Array, Array]) -> tuple[Array, Array]:
        """A stiff system's slow roots are lost in the rounding of its fast ones."""
        modes = stability(A + 0 * found[1], False)
        return select(modes.stable, (modes.poles, 0 * found[1]), found)

    if judged:
        doubtful = jnp.abs(jnp.max(roots.real)) <= noise
        roots, noise = when(doubtful, graded, (roots, noise))
    return roots[jnp.argsort(-constant(roots.real))], noise


@traced_once("judged")
def with_roots(system: Delayed, judged: bool = True) -> Delayed:
    """The system in balanced states, with its spectrum.

    The roots are those of a Pade model. If they are `judged`, its order is 24, and a
    small-gain test along a vertical line bounds all the roots that it cannot show. So a
    loop whose gain is 1 or more where a delay turns by over 22 radians is never found
    stable. Cost: `eigvals` of n + 24 d states, and some hundred solves of size n + d.
    """
    system = system._replace(core=balanced(system.core, False))
    origin = _origin(constant(system)) if judged else 0
    moved = system.shifted(origin) if judged else system
    size = len(system.core.A) + SEARCHED * len(system.delays)
    A = (constant(moved).pade(JUDGED) if judged else moved.pade(SEARCHED)).A
    finite = jnp.isfinite(A).all() & jnp.all(system.delays >= 0)
    roots, noise = _model_roots(jnp.where(finite, A, 0), judged)
    exact, bounded, least = jnp.ones(size, bool), finite, roots[0].real
    # A far root of the model shows nothing of the system, unless it can be polished.
    on_axis = -noise * 1e-2 - origin
    lasting = roots.real >= on_axis
    unstable = jnp.any(lasting & (_is_trusted(moved, roots) | (not judged)))
    if judged:
        # A pair is kept whole.
        whole = roots.real[:size] > roots.real[size]
        roots, exact = _exact(constant(moved), roots[:size])
        unstable |= jnp.any(exact & (roots.real >= on_axis))
        roots = _following(moved, roots, exact)
        least = jnp.where(roots[0].real < least, least, roots[0].real)
        exact &= whole
        spectrum = Spectrum(roots, exact, least, noise, bounded, 0 * noise)
        least, bounded = _beyond(moved._replace(spectrum=spectrum), least)
    roots, least, bounded = roots + origin, least + origin, finite & bounded
    stable = bounded & (least < -noise * judged)
    flaw = jnp.select([stable, finite & unstable], [0, jnp.inf], jnp.nan).astype(
        A.dtype
    )
    abscissa = jnp.where(finite, least, jnp.nan)
    spectrum = Spectrum(roots, exact & finite, abscissa, noise, bounded, flaw)
    return system._replace(spectrum=spectrum)
