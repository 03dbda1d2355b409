"""The step response, and the figures that are read from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ...linalg.balance import power_of_two
from ...linalg.basics import or_one, when
from ...linalg.branch_and_bound import Maximum, maximise
from ...linalg.delays.steps import step_figures
from ...linalg.exponential import step_states
from ...linalg.realisation import Realisation, about_origin, balanced
from ...linalg.stability import decay_rates, graded_poles, stability
from ...linalg.tolerances import epsilon, rounding_noise
from ...linalg.transient import (
    Modes,
    enclose,
    free_response,
    states,
)
from ...model.arrays import (
    AnyArray,
    MatrixLike,
    ScalarLike,
    as_numbers,
    as_positive,
    is_traced,
)
from ...model.plants.delays import DelaySystem
from ...model.plants.kinds import as_timed_system
from ...model.plants.nonrational import AnySystemLike
from ...model.plants.system import System
from ...model.precision import precision_of
from ...model.servo import Servo
from ...runtime.compiling import compiled
from .delayed_step import delayed_response
from .doubts import warn_if_cancelled, warn_if_unknown

# Single precision gives no figure whose error may be more than this share of it.
_DOUBT = 0.005
# A final value below this share of the peak counts as zero.
_NEGLIGIBLE = 2.0**-26


def _as_subject(system: Any) -> System | DelaySystem:
    return as_timed_system(
        system.loop if isinstance(system, Servo) else system, "system"
    )


@jax.custom_jvp
def _moving_as(value: Array, model: Array) -> Array:
    """The value, with the derivatives of the model, which is otherwise not computed."""
    return value


_moving_as.defjvp(lambda primals, tangents: (_moving_as(*primals), tangents[1]))


class _Step(NamedTuple):
    """A step response, as its final value and the modes that die away about it."""

    changes: Realisation  # balanced, and with A - I for a discrete A
    final: Float[Array, "p m"]
    modes: Modes
    weights: Complex[Array, "p m n"]
    error: Float[Array, "p m"]
    stable: Bool[Array, ""]  # as far as the precision can tell
    unstable: Bool[Array, ""]


def _in_modes(system: System) -> _Step:
    fixed, discrete = jax.lax.stop_gradient, system.dt is not None
    A, B, C, D = balanced(system.matrices, discrete)
    _, stable, unstable = stability(A, discrete)
    # A stable stand-in keeps NaN out of the derivatives.
    A = jnp.where(stable, about_origin(A, discrete), -jnp.eye(len(A), dtype=A.dtype))
    offset, poles = jnp.linalg.solve(A, B), graded_poles(fixed(A))[0]
    modes, weights, error = free_response(*fixed((A, offset, C)), poles, discrete)
    error += epsilon(A) * fixed(jnp.abs(C) @ jnp.abs(offset) + jnp.abs(D))
    least = epsilon(A) * jnp.abs(poles) * 5 / _DOUBT if _is_single(A) else 0
    stable &= jnp.all(decay_rates(poles, discrete) > least)
    changes = Realisation(A, B, C, D)
    return _Step(changes, D - C @ offset, modes, weights, error, stable, unstable)


def _is_single(x: Array) -> bool:
    return x.dtype == jnp.float32


def step_response(system: AnySystemLike | Servo, t: MatrixLike) -> AnyArray:
    """The outputs after a unit step of each input: `(len(t), outputs, inputs)`.

    The system is at rest until time 0. The times are in its own unit, also if it is
    discrete; it then holds its output between samples. They need no order or even
    spacing, and the response is exact at each, however stiff the system or late the
    time. The cost is O(n^3 + len(t) n^2 m) for each doubling from the shortest time
    constant to the last time. A `Servo` stands for its `loop`.

    Works under `jit`, `vmap` and `grad`. Derivatives are NaN if the response still
    moves after 1e20 of the shortest time constants, and lose their digits once a
    repeated pair of poles has rung for 1e4 cycles.

    With dead time it is computed in steps of time, which are refined until it holds to
    1e-7 of its peak, as far as they can be. It is NaN where it may be off by 0.1% of
    that peak.
    """
    system, t = _as_subject(system), as_numbers("t", t)
    if t.ndim != 1 or not len(t):
        raise ValueError(
            "t must be a list of times, such as np.linspace(0, 10, 200), "
            f"but has shape {t.shape}"
        )
    with precision_of((system, t)) as precision:
        system, t = precision.cast((system, t))
        if isinstance(system, DelaySystem):
            return precision.deliver(delayed_response(system, t))
        y, elapsed, doubtful = _by_squaring(system, t)
        if precision.traced:
            system, elapsed, kept = jax.lax.stop_gradient((system, elapsed, y))
            kept = when(doubtful, lambda y: _by_modes(system, elapsed, y), kept)
            y = _moving_as(kept, y)
        elif doubtful:
            y = _by_modes(system, elapsed, y)
        return precision.deliver(y)


@compiled()
def _by_squaring(system: System, t: Float[Array, " k"]) -> tuple[Array, Array, Array]:
    """The response, the times in samples if it is discrete, and whether it is in doubt."""
    discrete = system.dt is not None
    if system.dt is not None:
        # A time that is meant to be a sample's may be rounded to just before it.
        samples = jnp.minimum(t / system.dt, jnp.finfo(t.dtype).max)
        t = jnp.floor(samples + jnp.minimum(rounding_noise(t) * samples, 0.25))
    A = about_origin(system.A, discrete)
    x, doubtful = step_states(A, system.B, jnp.where(t < 0, 0, t), discrete)
    y = jnp.where((t < 0)[:, None, None], 0, (x @ system.C.T).mT + system.D)
    return y, t, doubtful


@compiled()
def _by_modes(system: System, t: Array, otherwise: Array) -> Float[Array, "k p m"]:
    """The response of a stable system, by a route that repeated poles do not upset."""
    step = _in_modes(system)
    x = states(step.modes, jnp.maximum(t, 0), system.dt is not None)
    y = step.final + jnp.einsum("ijn,kn->kij", step.weights, x).real
    if _is_single(y):
        y = jnp.where(step.error <= _DOUBT * jnp.max(jnp.abs(y), axis=0), y, jnp.nan)
        y = jnp.where(step.stable, y, jnp.nan)
    taken = ~step.unstable if _is_single(y) else step.stable
    return jnp.where(taken & (t > 0)[:, None, None], y, otherwise)


class StepInfo(NamedTuple):
    """The figures of a step response. Each has the shape `(outputs, inputs)`.

    - `final`: the value at which it comes to rest, which is the DC gain
    - `peak`: its greatest magnitude
    - `overshoot`: how far it goes past the final value, in percent of that value
    - `settling_time`: from when it stays within the band about the final value

    A response that returns to zero has no overshoot, and a band relative to its peak.
    """

    final: AnyArray
    peak: AnyArray
    overshoot: AnyArray
    settling_time: AnyArray


def step_info(system: AnySystemLike | Servo, band: ScalarLike = 0.02) -> StepInfo:
    """The final value, peak, overshoot and settling time of each step response.

    `band` is the share of the final value within which a response counts as settled.
    All four figures of a system that is not stable are infinite. A discrete response is
    joined by straight lines, so that its settling time has a derivative. A `Servo`
    stands for its `loop`.

    The response is bounded between the times at which it is computed, by branch and
    bound, so no swing is missed. That takes 2 n linear solves, and for each figure tens
    of rounds of O(n^2). After 512 rounds, as when several modes ring for thousands of
    cycles and never peak together, the figure is an upper bound: too high, never too
    low. A settling time that is only a bound has the derivative 0. The figures are NaN
    where the precision cannot tell whether the system is stable and, in single
    precision, where rounding could change them by about 1%.

    Works under `jit`, `vmap` and `grad`. The settling time jumps when a swing leaves
    the band, which no derivative foresees. With dead time the figures are read from steps
    of time, and are NaN if twice as many would change them by 1%.
    """
    system, band = _as_subject(system), as_positive("band", band)
    if not is_traced(band) and band >= 1:
        raise ValueError(f"band must be below 1, as 0.02 is for 2%, but it is {band}")
    if isinstance(system, DelaySystem):
        with precision_of((system, band)) as precision:
            info = precision.deliver(_delayed_info(*precision.cast((system, band))))
        warn_if_unknown("these figures", info, system)
        warn_if_cancelled(system, info)
        return info
    if not system.n_states:
        raise ValueError("system has no states: its step response is the constant D")
    with precision_of((system, band)) as precision:
        info = precision.deliver(_info(*precision.cast((system, band))))
    warn_if_unknown("these figures", info)
    warn_if_cancelled(system, info)
    return info


@compiled()
def _delayed_info(system: DelaySystem, band: Array) -> StepInfo:
    return StepInfo(*step_figures(system.examined(), band).value)


def _returns(final: Array, peak: Array) -> Array:
    return jnp.abs(final) <= max(_NEGLIGIBLE, 4 * epsilon(final)) * peak


def _search(
    modes: Modes,
    weights: Complex[Array, " n"],
    final: Array,
    error: Array,
    band: Array,
    discrete: bool,
) -> tuple[Maximum, Array]:
    """Three maxima of one response, and its slope at the time of the third.

    They are how far it passes its final value, its peak on either side of zero, and the
    last time that it is out of the band. Each is raised by what `error` could add.
    """
    side, size = jnp.where(final < 0, -1, 1), jnp.abs(final)
    weights, span = side * weights, power_of_two(2 * jnp.max(modes.lifetime))
    noise = 4 * epsilon(final) * jnp.sum(jnp.abs(weights * modes.start))

    def next_figure(peak: Array, goal: Array) -> tuple[Array, Maximum]:
        edge = band * jnp.where(_returns(final, peak), peak, size)
        # An error in the poles dies away with the response, though not quite as fast.
        edge /= 1 + error / or_one(jnp.maximum(edge, peak / 100))

        def assess(t: Array) -> tuple[Array, Array]:
            e, (above, below) = enclose(modes, weights, t, discrete)
            now, after = e[:-1], e[1:]
            # Between samples, the response is a straight line.
            share = (jnp.abs(now) - edge) / or_one(jnp.sign(now) * (now - after))
            crosses = discrete & (jnp.diff(t) == 1) & (jnp.abs(after) <= edge)
            left = t[:-1] + jnp.where(crosses, share, 0)
            values = now, -now - size, jnp.where(jnp.abs(now) > edge, left, 0)
            inside = jnp.maximum(above, below) <= edge
            bounds = above, below - size, jnp.where(inside, 0, t[1:])
            return jnp.stack(values)[goal], jnp.stack(bounds)[goal]

        floor = jnp.where(goal == 1, peak, 0)
        tolerance = jnp.where(goal == 2, 0, noise + rounding_noise(final) * size)
        best = maximise(assess, span, floor, tolerance, discrete)
        return jnp.maximum(peak, best.value + size * (goal == 0)), best

    best = jax.lax.scan(next_figure, size, jnp.arange(3))[1]
    best = best._replace(value=best.value + error * (jnp.arange(3) < 2))
    last = states(modes, best.time[2:], discrete)[0]
    return best, side * (weights @ (modes.change @ last)).real


@compiled()
def _info(system: System, band: Array) -> StepInfo:
    fixed, discrete = jax.lax.stop_gradient, system.dt is not None
    (A, B, C, D), final, modes, weights, error, stable, unstable = _in_modes(system)

    def search(channel: tuple[Array, Array, Array]) -> tuple[Maximum, Array]:
        return _search(modes, *channel, fixed(band), discrete)

    channels = weights.reshape(-1, len(A)), fixed(final).ravel(), error.ravel()
    best, slope = jax.tree.map(
        lambda x: x.T.reshape(*x.shape[1:], *final.shape), jax.lax.map(search, channels)
    )
    beyond, reverse, settles = best.value

    # The search has found the moments that matter. Only those are differentiated.
    times = best.time
    x = step_states(A, B, times.ravel(), discrete)[0].reshape(*times.shape, *B.T.shape)
    x = jnp.einsum("kijjn->kijn", x)
    farthest, lowest, last = jnp.sum(x * C[:, None], axis=-1) + D - final
    if discrete:
        last += (settles - times[2]) * (jnp.sum(x[2] * (C @ A)[:, None], -1) + C @ B)
    side = jnp.where(final < 0, -1, 1)
    size = side * final
    beyond = _moving_as(beyond, jnp.where(beyond > error, side * farthest, 0))
    reverse = _moving_as(reverse, -side * (lowest + final))
    # The second search starts from the first one's peak, and must clearly beat it.
    reverses = reverse > (size + beyond) * (1 + 4 * epsilon(A))
    peak = jnp.where(reverses, reverse, size + beyond)
    returns = _returns(final, peak)
    scale = jnp.where(returns, peak, size)
    overshoot = beyond / jnp.where(returns, 1, size)
    overshoot = jnp.where(returns | (overshoot < rounding_noise(A)), 0, 100 * overshoot)
    # The crossing moves as one step of Newton's method would move it.
    step = (jnp.sign(last) * band * scale - last) / or_one(slope)
    settles = _moving_as(settles, jnp.where(best.found[2] & (settles > 0), step, 0))
    figures = final, peak, overshoot, settles * (1 if system.dt is None else system.dt)

    told = [stable] * 4
    if _is_single(A):
        told = [
            stable & (error <= _DOUBT * x) for x in (scale, peak, scale, band * scale)
        ]
    unknown = jnp.where(unstable, jnp.inf, jnp.nan)
    return StepInfo(*(jnp.where(*x, unknown) for x in zip(told, figures, strict=True)))
