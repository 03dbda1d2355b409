"""The step response of a system with delays, and its figures.

Within each step of time every signal is a polynomial, free to jump between steps
(discontinuous Galerkin, which for the core is Radau's rule of order 9). Where the delays
have a common measure, the steps divide it, so that jumps and kinks fall between steps.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial.legendre import leggauss

from .. import errors
from ..basics import or_one
from ..frequency.checks import Estimate
from ..sweeps import highest_peaks
from ..tolerances import epsilon, half_digits, rounding_noise
from .realisation import Delayed
from .roots import core_poles, near_roots

constant = jax.lax.stop_gradient

_TERMS, _NODES = 5, 17
# Three runs, each longer and coarser than the last. The first lasts so many delays.
_RUNS, _FIRST_RUN = 3, 64
# The steps of a run in a search, and in the two runs that a verdict compares.
SEARCHED_STEPS, CHECKED_STEPS, JUDGED_STEPS = 512, 2048, 4096
_MOST_PARTS = 200
# A search keeps this share inside its own figure, which is the coarser.
_SLACK = 1e-3
# A figure that the two runs do not tell to this share is NaN.
_MOST_ERROR = 1e-2
# Radau's rule damps a mode that turns by more radians than this in a step.
_MOST_TURN = 3


def _legendre(x: Array) -> Float[Array, "*shape terms"]:
    """Orthonormal on [0, 1]."""
    found = [jnp.ones_like(x), 2 * x - 1]
    for k in range(1, _TERMS - 1):
        found.append(((2 * k + 1) * found[1] * found[k] - k * found[k - 1]) / (k + 1))
    return jnp.stack([X * (2 * k + 1) ** 0.5 for k, X in enumerate(found)], axis=-1)


def _shifts(share: Array) -> Float[Array, "2 terms terms"]:
    """How a step and the one before it fill a step that is later by this share."""
    nodes, weights = (x.astype(share.dtype) / 2 for x in leggauss(_TERMS))

    def overlap(start: Array, end: Array, offset: Array) -> Array:
        x = start + (end - start) * (nodes + 0.5)
        return (end - start) * (weights * _legendre(x).T) @ _legendre(x + offset)

    return jnp.stack(
        [overlap(share, 1 + 0 * share, -share), overlap(0 * share, share, 1 - share)]
    )


def _aligned(system: Delayed, least: Array) -> Array:
    """A step from `least` on that divides the delays, as far as one can."""
    delays = system.delays
    unit = delays[jnp.argmin(jnp.where(delays >= least, delays, jnp.inf))]
    ratios, most = constant(
        (jnp.where(delays >= least, delays, 0) / or_one(unit), unit / least)
    )
    parts = jnp.arange(1, _MOST_PARTS + 1, dtype=most.dtype)
    steps = parts[:, None] * ratios
    fits = jnp.all(
        jnp.abs(steps - jnp.round(steps)) <= 8 * epsilon(most) * steps, axis=1
    )
    parts = parts[jnp.argmax(fits & (parts <= most))]
    count = parts * jnp.floor(most / parts)
    return jnp.where(unit >= least, unit / or_one(count), least)


def _run(system: Delayed, count: int, h: Array) -> Float[Array, "count terms p m"]:
    (A, B, C, D), (p, m), d = system.core, system.shape, len(system.delays)
    n, r, eye = len(A), _TERMS, partial(jnp.eye, dtype=A.dtype)
    lags = jnp.floor(constant(system.delays / h) + rounding_noise(h) * count)
    shifts = jax.vmap(_shifts)(system.delays / h - lags)
    lags = jnp.minimum(lags, count).astype(int)
    # Of a delay shorter than a step, part acts within it.
    within = jnp.einsum(
        "dij,de->idje", shifts[:, 0] * (lags == 0)[:, None, None], eye(d)
    )

    # Signals are rows over what a step is given: its first state, the past, and the input.
    first, past, u = jnp.split(eye(n + r * d + m), [n, n + r * d])
    start, end = _legendre(jnp.arange(2, dtype=A.dtype))
    k = np.arange(r)
    slopes = (
        2
        * np.sqrt(np.outer(2 * k + 1, 2 * k + 1))
        * ((k > k[:, None]) & ((k + k[:, None]) % 2 == 1))
    )
    changes = slopes.astype(A.dtype) + jnp.outer(start, start)
    each, within, u = (
        partial(jnp.kron, eye(r)),
        within.reshape(r * d, r * d),
        jnp.kron(eye(r, 1), u),
    )
    links = jnp.block(
        [
            [jnp.kron(changes, eye(n)) - h * each(A), -h * each(B[:, m:])],
            [-within @ each(C[p:]), eye(r * d) - within @ each(D[p:, m:])],
        ]
    )
    sources = [
        jnp.kron(start[:, None], first) + h * each(B[:, :m]) @ u,
        past + within @ each(D[p:, :m]) @ u,
    ]
    x, w = jnp.split(jnp.linalg.solve(links, jnp.vstack(sources)), [r * n])
    out = each(C) @ x + each(D[:, :m]) @ u + each(D[:, m:]) @ w
    step = jnp.vstack([jnp.kron(end[None], eye(n)) @ x, out])

    def advance(
        state: tuple[Array, Array], k: Array
    ) -> tuple[tuple[Array, Array], Array]:
        x, history = state
        # The first row stands for all time before the step, and the present one is empty.
        rows = jnp.maximum(k - lags[:, None] - np.arange(2), 0)
        past = jnp.einsum(
            "dkij,dkjm->idm", shifts, history[rows, np.arange(d)[:, None]]
        )
        x, out = jnp.split(step @ jnp.vstack([x, past.reshape(-1, m), eye(m)]), [n])
        out = out.reshape(r, p + d, m)
        return (x, history.at[k].set(out[:, p:].swapaxes(0, 1))), out[:, :p]

    rest = jnp.zeros((n, m), A.dtype), jnp.zeros((count + 1, d, r, m), A.dtype)
    return jax.lax.scan(advance, rest, 1 + jnp.arange(count))[1]


class Runs(NamedTuple):
    steps: Float[Array, " runs"]
    terms: Float[Array, "runs count terms p m"]

    def run_of(self, t: Float[Array, " k"]) -> Array:
        """The finest that lasts so long."""
        return jnp.sum(t[:, None] >= self.terms.shape[1] * self.steps[:-1], axis=1)

    def at(self, t: Float[Array, " k"]) -> Float[Array, "k p m"]:
        """At a jump, it is the value after it."""
        count, run = self.terms.shape[1], self.run_of(t)
        place = t / self.steps[run]
        index = jnp.clip(
            jnp.floor(constant(place) * (1 + 8 * epsilon(t))), 0, count - 1
        )
        terms = self.terms[run, index.astype(int)]
        y = jnp.einsum("kr,krpm->kpm", _legendre(place - index), terms)
        return jnp.where((t < 0)[:, None, None], 0, y)

    def samples(self) -> tuple[Float[Array, " k"], Float[Array, "k p m"]]:
        """Times that never fall, with both sides of each jump, and the response."""
        count, nodes = (
            self.terms.shape[1],
            jnp.linspace(0, 1, _NODES, dtype=self.steps.dtype),
        )
        t = self.steps[:, None] * (jnp.arange(count)[:, None] + nodes).ravel()
        y = jnp.einsum("nr,lkrpm->lknpm", _legendre(nodes), self.terms)
        y = y.reshape(*t.shape, *y.shape[3:])
        times, values = [t[0]], [y[0]]
        for later, found in zip(t[1:], y[1:], strict=True):
            known = later <= times[-1][-1]
            times.append(jnp.where(known, times[-1][-1], later))
            values.append(jnp.where(known[:, None, None], values[-1][-1], found))
        return jnp.concatenate(times), jnp.concatenate(values)


def runs(system: Delayed, duration: Array, count: int) -> Runs:
    """Of `count` steps each, up to the duration at least. Cost: O((n + 5 d)^2) a step."""
    system, duration = Delayed(*system[:2]), constant(duration)
    first = jnp.minimum(duration, _FIRST_RUN * jnp.min(constant(system.spans)))
    lengths = first * (duration / first) ** jnp.linspace(0, 1, _RUNS, dtype=first.dtype)
    steps = jax.vmap(partial(_aligned, system))(lengths / count)
    return Runs(steps, jax.vmap(partial(_run, system, count))(steps))


def lost_ringing(
    system: Delayed, t: Float[Array, " k"], steps: Float[Array, " k"]
) -> Float[Array, "k p m"]:
    """About how much rings at each time too fast for its step. Two runs lose that alike."""
    system, t, steps = constant((Delayed(*system[:2]), t, steps))
    modes = jnp.append(near_roots(system), core_poles(system))
    rings = modes.imag > jnp.abs(modes.real)
    modes, (p, m) = jnp.where(rings, modes, 1j), system.shape

    def amplitude(mode: Array) -> Array:
        """From the response beside the mode, which is its residue over the distance."""
        aside = 1e-3 * jnp.minimum(mode.imag, 1 / jnp.max(system.spans))
        s = jnp.maximum(mode.real, 0) + aside + 1j * mode.imag
        return 2 * jnp.abs(system.around(s, system.factors(s))[:p, :m] * (1 - s / mode))

    rung = jnp.maximum(t - jnp.sum(system.delays), 0)[:, None]
    lost = rings & (jnp.abs(modes) * steps[:, None] > _MOST_TURN)
    left = jnp.where(lost, jnp.exp(modes.real * rung), 0)
    return jnp.einsum("kn,npm->kpm", left, jax.vmap(amplitude)(modes))


class Settling(NamedTuple):
    """The distance of each response from its final value, until it has died away."""

    t: Float[Array, " k"]
    errors: Float[Array, "k p m"]
    final: Float[Array, "p m"]
    flaw: Float[Array, ""]

    @property
    def peak(self) -> Float[Array, "p m"]:
        return _greatest(jnp.abs(self.errors + self.final), jnp.abs(self.final))

    @property
    def returns(self) -> Array:
        return jnp.abs(self.final) <= half_digits(self.t) * self.peak

    def exit(self, edge: Float[Array, "p m"]) -> Float[Array, "p m"]:
        """When each last leaves a band of this width."""

        def last(e: Array, edge: Array) -> Array:
            outside = jnp.abs(e) > edge
            k = jnp.minimum(
                jnp.max(jnp.where(outside, jnp.arange(len(e)), 0)), len(e) - 2
            )
            share = (jnp.abs(e[k]) - edge) / or_one(jnp.sign(e[k]) * (e[k] - e[k + 1]))
            return jnp.where(
                outside[k], self.t[k] + share * (self.t[k + 1] - self.t[k]), 0
            )

        return jax.vmap(jax.vmap(last, (1, 0)), (1, 0))(self.errors, edge)

    def integrals(self) -> Float[Array, "p m"]:
        total = jnp.trapezoid(jnp.abs(self.errors), self.t, axis=0)
        return jnp.where(self.returns, total, jnp.inf)

    def figures(self, band: Array) -> Float[Array, "4 p m"]:
        """Those of `StepInfo`."""
        size, side = jnp.abs(self.final), jnp.where(self.final < 0, -1, 1)
        overshoot = _greatest(side * self.errors, 0 * size) / or_one(size)
        none = self.returns | (overshoot < half_digits(size))
        edge = band * jnp.where(self.returns, self.peak, size)
        found = (
            self.final,
            self.peak,
            jnp.where(none, 0, 100 * overshoot),
            self.exit(edge),
        )
        return jnp.stack(found)

    def if_stable(self, value: Array) -> Array:
        return jnp.where(self.flaw == 0, value, self.flaw)


def _greatest(values: Array, least: Array) -> Array:
    top = jnp.take_along_axis(values, jnp.argmax(values, axis=0)[None], axis=0)[0]
    return jnp.where(top > least, top, least)


def _settling(system: Delayed, count: int) -> Settling:
    assert system.spectrum is not None
    _, _, abscissa, *_, flaw = constant(system.spectrum)
    decay = jnp.where(flaw == 0, -abscissa, 1 / jnp.max(system.spans))
    found = runs(system, jnp.sum(system.spans) + 24 / decay, count)
    (t, y), final = found.samples(), system.at(0 * decay).real
    if count == JUDGED_STEPS:
        starts = jnp.pad(count * found.steps[:-1], (1, 0))
        lost = lost_ringing(system, starts, found.steps)
        peaks = jnp.max(jnp.abs(y), axis=0)
        known = jnp.all(lost <= _SLACK * peaks + half_digits(y) * jnp.max(peaks))
        flaw = jnp.where((flaw == 0) & ~known, jnp.nan, flaw)
    return Settling(t, y - final, final, flaw)


def step_figures(system: Delayed, band: Array) -> Estimate:
    """Those of `StepInfo`, stacked. Their errors are what half as many steps change."""
    fine, coarse = (
        _settling(system, JUDGED_STEPS),
        _settling(constant(system), CHECKED_STEPS),
    )
    value = fine.figures(band)
    error = jnp.abs(constant(value) - coarse.figures(constant(band)))
    # An overshoot is in percent of the final value.
    sizes = jnp.abs(constant(value)).at[2].add(1)
    value = fine.if_stable(jnp.where(error <= _MOST_ERROR * sizes, value, jnp.nan))
    return Estimate(value, jnp.where(jnp.isfinite(value), error, 0))


def _follows(response: Settling, pieces: Array) -> Array:
    return jnp.where((response.flaw == 0) & ~response.returns[0, 0], pieces, jnp.inf)


@errors.swings.register
def _(system: Delayed, discrete: bool) -> Float[Array, " k"]:
    response = _settling(system, SEARCHED_STEPS)
    beyond = response.errors[:, 0, 0] / or_one(response.final[0, 0])
    index, found = _distinct_peaks(beyond)
    heights = jnp.append(jnp.where(found, beyond[index], -jnp.inf), 0)
    return _follows(response, heights * (1 + _SLACK))


@errors.exits.register
def _(system: Delayed, discrete: bool, band: Array) -> Float[Array, " k"]:
    response = _settling(system, SEARCHED_STEPS)
    edge = band * (1 - _SLACK) * jnp.abs(response.final)
    shares = jnp.abs(response.errors[:, 0, 0]) / or_one(edge[0, 0])
    index, found = _distinct_peaks(
        response.t * jnp.minimum(shares, 1) ** errors.STEEPNESS
    )
    later = response.t[index] * shares[index] ** errors.STEEPNESS
    last = response.exit(edge)[0, 0]
    inside = found & (response.t[jnp.maximum(index - 2, 0)] > last)
    pieces = jnp.append(last, jnp.where(inside, later, -jnp.inf))
    return _follows(response, pieces * (1 + _SLACK))


def _distinct_peaks(values: Array) -> tuple[Array, Array]:
    """The best sample of each step stands for it, so that tiny jumps make no peaks."""
    rows = constant(values).reshape(-1, _NODES)
    steps, found = highest_peaks(jnp.max(rows, axis=1), errors.SWINGS)
    return _NODES * steps + jnp.argmax(rows[steps], axis=1), found


@errors.integrals.register
def _(system: Delayed, discrete: bool) -> Float[Array, "p m"]:
    response = _settling(system, SEARCHED_STEPS)
    return jnp.where(response.flaw == 0, response.integrals(), jnp.inf)


@errors.checked_integrals.register
def _(system: Delayed, discrete: bool) -> Estimate:
    fine = _settling(system, JUDGED_STEPS)
    value = jnp.sum(fine.integrals())
    error = jnp.abs(
        constant(value)
        - jnp.sum(_settling(constant(system), CHECKED_STEPS).integrals())
    )
    value = fine.if_stable(jnp.where(error > _MOST_ERROR * value, jnp.nan, value))
    return Estimate(value, jnp.where(jnp.isfinite(value), error, 0))
