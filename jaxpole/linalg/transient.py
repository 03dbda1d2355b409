"""The free response of a stable system, in a form that can be bounded between times.

The response is expanded in the orthonormal functions of its own poles (Takenaka and
Malmquist). They are the states of a cascade of all-pass sections, whatever the given
coordinates, and they stay independent at repeated poles. The cascade is then split into
uncoupled clusters of nearby poles. No leading part of a cluster's state ever grows in
length, so each is a Lyapunov function, for the state and for its derivatives.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Complex, Float

from .balance import power_of_two
from .basics import squared
from .exponential import FIRST_STEP, by_digit, by_fraction, first_power, next_power
from .stability import decay_rates
from .tolerances import epsilon

# Poles share a cluster if their modes, as unit vectors, have more than this in common.
_OVERLAP = 0.5
# Enough for an unbroken chain of nearby poles that spans a factor of 1e19.
_MAX_POWERS = 80


class Modes(NamedTuple):
    """Uncoupled clusters. A response is the real part of its weights times their state."""

    change: Complex[Array, "n n"]  # of the state, in a unit of time or in a sample
    drift: Complex[Array, "n n"]  # the same, seen while turning at the frequency
    start: Complex[Array, " n"]
    frequency: Float[Array, " n"]  # of the cluster's slowest pole
    lifetime: Float[Array, " n"]  # after which the cluster is far below rounding
    together: Bool[Array, "n n"]
    unit: Float[Array, " n"]  # of time: the cluster's first step, or a sample
    powers: Complex[Array, "k n n"]  # the drift over 1, 2, 4, ... units


def _slowest_in_cluster(s: Array, decay: Array) -> Array:
    """For each pole of the left half plane, the index of the one that leads its cluster."""
    root = jnp.sqrt(-2 * s.real)
    near = root * root[:, None] > _OVERLAP * jnp.abs(s + s.conj()[:, None])

    def spread(_: int, near: Array) -> Array:
        return jnp.minimum(near @ near, 1)

    near = jax.lax.fori_loop(0, len(s).bit_length(), spread, near.astype(decay.dtype))
    return jnp.argmin(jnp.where(near > 0, decay, jnp.inf), axis=1)


def _expand(A: Array, E: Array, x: Array, C: Array, s: Array) -> tuple[Array, Array]:
    """The weights of the orthonormal functions, and the size of what they leave out.

    This is the ADI iteration with the poles as shifts. Exact poles would end it after n
    steps, so n more steps measure the error.
    """

    def section(x: Array, pole: Array) -> tuple[Array, Array]:
        root = jnp.sqrt(-2 * pole.real)
        taken = -root * jnp.linalg.solve(A + pole.conj() * E, E @ x)
        return x - root * taken, C @ taken

    x, weights = jax.lax.scan(section, x.astype(s.dtype), jnp.tile(s, 2))
    weights, missed = jnp.split(jnp.moveaxis(weights, 0, -1), 2, axis=-1)
    return weights, jnp.abs(missed) @ jnp.sqrt(-2 * s.real) + jnp.abs(C @ x)


def _uncoupling(T: Array, together: Array) -> Array:
    """Y with T Y = Y S, where S has only the diagonal blocks of the lower triangular T."""
    S, identity = jnp.where(together, T, 0), jnp.eye(len(T), dtype=T.dtype)

    def row(i: Array, Y: Array) -> Array:
        earlier = ~together[i] & (jnp.arange(len(T)) < i)
        shifted = jnp.where(earlier[:, None], S - T[i, i] * identity, identity)
        y = solve_triangular(shifted.T, jnp.where(earlier, T[i] @ Y, 0))
        return Y.at[i].set(y + identity[i])

    return jax.lax.fori_loop(0, len(T), row, identity)


def _powers(first: Array, count: Array) -> Array:
    def append(k: Array, powers: Array) -> Array:
        return powers.at[k].set(next_power(powers[k - 1]))

    # If they are too few, NaN says so.
    first = jnp.where(count > _MAX_POWERS, jnp.nan, first)
    powers = jnp.broadcast_to(first, (_MAX_POWERS, *first.shape))
    return jax.lax.fori_loop(1, jnp.minimum(count, _MAX_POWERS), append, powers)


def free_response(
    A: Float[Array, "n n"],
    x: Float[Array, "n m"],
    C: Float[Array, "p n"],
    poles: Complex[Array, " n"],
    discrete: bool,
) -> tuple[Modes, Complex[Array, "p m n"], Float[Array, "p m"]]:
    """The modes, the weights of each output from each x, and an estimate of their error.

    The state changes by A x in a unit of time or in a sample, and `poles` are the
    eigenvalues of A. The cost is 2 n linear solves.
    """
    n, identity = len(A), jnp.eye(len(A), dtype=A.dtype)
    # Tustin's map lets one cascade serve both kinds of time.
    s = poles / (1 + poles / 2) if discrete else poles
    decay = decay_rates(poles, discrete)
    leader = _slowest_in_cluster(s, decay)
    # With slow poles last, those that an output does not see get no weight.
    order = jnp.lexsort((-decay, leader, -decay[leader]))
    s, leader = s[order], leader[order]
    together = leader == leader[:, None]
    E = identity + A / 2 if discrete else identity
    weights, error = _expand(A, E, x, C, s)

    root = jnp.sqrt(-2 * s.real)
    T = jnp.diag(s) - jnp.tril(root * root[:, None], -1)
    Y, change = _uncoupling(T, together), jnp.where(together, T, 0)
    start = solve_triangular(Y, root.astype(Y.dtype), lower=True)
    size = jnp.max(jnp.where(together, root, 0), axis=1)
    if discrete:
        change = solve_triangular(identity - change / 2, change, lower=True)
        frequency = jnp.angle(1 + poles[leader])
        turn = jnp.expm1(-1j * frequency)
        drift = change * (1 + turn) + jnp.diag(turn)
        unit, first = jnp.ones_like(decay), drift
    else:
        frequency = poles[leader].imag
        drift = change - jnp.diag(1j * frequency)
        rates = jnp.where(together, jnp.sum(jnp.abs(drift), axis=1), 0)
        unit = power_of_two(FIRST_STEP / jnp.max(rates, axis=1))
        first = first_power(drift * unit)
    # Each section delays the response by up to two time constants.
    lifetime = (4 * n - 3 * math.log(epsilon(A))) / decay[leader]
    count = jnp.clip(jnp.log2(jnp.max(lifetime / unit)) + 1, 0, _MAX_POWERS + 1)
    start, powers = start / size, _powers(first, count.astype(int))
    modes = Modes(change, drift, start, frequency, lifetime, together, unit, powers)
    return modes, weights @ Y * size, error


def states(
    modes: Modes, t: Float[Array, " k"], discrete: bool
) -> Complex[Array, "k n"]:
    """The state at each time. Its turning is exact, however many cycles have passed."""
    alive = t[:, None] < modes.lifetime
    t = jnp.where(alive, t[:, None], 0)
    x, counts = jnp.where(alive, modes.start, 0), t / modes.unit
    if not discrete:
        x = by_fraction(x, modes.drift * modes.unit, counts)

    def apply_digit(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        x, counts, k = state
        return by_digit(x, modes.powers[k], counts), counts / 2, k + 1

    x, _, _ = jax.lax.while_loop(
        lambda state: jnp.any(state[1] >= 1) & (state[2] < _MAX_POWERS),
        apply_digit,
        (x, counts, 0),
    )
    return x * jnp.exp(1j * modes.frequency * t)


def enclose(
    modes: Modes, weights: Complex[Array, " n"], t: Float[Array, " k"], discrete: bool
) -> tuple[Float[Array, " k"], Float[Array, "2 k-1"]]:
    """A response at rising times, and bounds on it and on its negative between them.

    Each cluster lies under the lowest of three lines: the chord of its response, the
    chord of its envelope, each raised by h^2 / 8 times a bound on the curvature, and the
    level that it can never pass again. The lines add up to one, which peaks at an end.
    """
    x, h = states(modes, t, discrete), jnp.diff(t)[:, None]
    leading = jnp.tril(modes.together).astype(t.dtype)
    # Sums over a cluster stand at its last state.
    members = (leading * (jnp.sum(leading, axis=0) == 1)[:, None]).T
    rates = jnp.stack([modes.change.T, modes.drift.T])
    bends = (x[:-1] @ rates * h) @ rates * h / 8
    sizes = squared(jnp.concatenate([x[None, :-1], bends, bends @ rates * h]))
    # An overflow must not spread to other clusters.
    sizes = jnp.fmin(sizes, jnp.finfo(t.dtype).max / (2 * len(weights)))
    most = jnp.sqrt(sizes @ leading.T)
    # A slow state grows no faster than the earlier ones can feed it.
    fed = most @ jnp.abs(jnp.tril(modes.change, -1)).T * h
    most = jnp.fmin(most, jnp.sqrt(sizes) + fed) * jnp.abs(weights) @ members
    # Over a short time, the curvature stays near the one that it starts with.
    near = jnp.abs(bends * weights @ members) + most[3:]
    reach, (sag, sway) = most[0], jnp.fmin(most[1:3], near)

    parts = x * weights @ members
    ends = jnp.stack([parts[:-1], parts[1:]])
    line = jnp.stack([ends.real, -ends.real], axis=1) + sag
    for other in (jnp.abs(ends)[:, None] + sway, jnp.stack([reach, reach])[:, None]):
        line = jnp.where(other[0] + other[1] < line[0] + line[1], other, line)
    return jnp.sum(parts.real, axis=1), jnp.max(jnp.sum(line, axis=-1), axis=0)
