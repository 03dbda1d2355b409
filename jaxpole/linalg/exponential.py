"""Where a linear system takes its state, by repeated squaring.

The powers are kept less the identity, so slow modes keep their digits beside fast ones.
Squaring goes on for as long as the times need. JAX's `expm` stops at a fixed count, and
gives NaN for a stiff plant.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .balance import power_of_two
from .basics import full_precision, or_one, traced_once
from .tolerances import epsilon

# So many terms of Taylor's series are exact over this share of the shortest time constant.
_TERMS, FIRST_STEP = 8, 2.0**-5
# Reverse mode needs a fixed count. This serves a mode 1e20 times faster than the last time.
_DIFFERENTIATED_SQUARINGS = 72


class _Motion(NamedTuple):
    x: Float[Array, "*batch n"]
    at_rest: Float[Array, ""]  # a time from which nothing moves any more
    # The largest F_ij F_ji of any power. It ignores the units of the states, and says
    # how much a squaring can cancel, as at repeated poles with very little damping.
    hump: Float[Array, ""]


def _short_change(x: Array, M: Array, t: Array | float) -> Array:
    """(exp(M t) - I) x for each row x, if M t is small."""

    def horner(change: Array, order: Array) -> tuple[Array, None]:
        return (x + change) @ M.T * (t / order), None

    orders = jnp.arange(_TERMS, 0, -1, dtype=x.real.dtype)
    return jax.lax.scan(horner, jnp.zeros_like(x), orders)[0]


def first_power(M: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """exp(M) - I, for M no larger than `FIRST_STEP`."""
    return _short_change(jnp.eye(len(M), dtype=M.dtype), M, 1.0).T


def next_power(F: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """(I + F)^2 - I."""
    return 2 * F + F @ F


def by_fraction(x: Array, M: Array, counts: Array) -> Array:
    """Each row x, moved by what its count of steps exp(M) has beyond a whole number."""
    rest = jnp.where(jnp.isinf(counts), 0, counts - jnp.floor(counts))
    return x + _short_change(x, M, rest)


def by_digit(x: Array, F: Array, counts: Array) -> Array:
    """Each row x, moved by I + F if its count of such steps is odd."""
    return jnp.where(jnp.floor(counts) > 2 * jnp.floor(counts / 2), x + x @ F.T, x)


def _advance(
    M: Array, x: Array, t: Array, unit: Array | None, squarings: int | None = None
) -> _Motion:
    """Each row x after its time t >= 0, where it changes by M x in a unit of time.

    `unit` is the first step, a power of two, or None if t counts samples. A time is
    reached through the powers that its binary digits name, so the times need no order,
    and errors do not pile up along them.
    """
    fixed = jax.lax.stop_gradient(t)
    if unit is None:
        F, unit = M, jnp.ones((), t.dtype)
    else:
        # The fraction carries the derivatives in t.
        F, x = first_power(M * unit), by_fraction(x, M * unit, t / unit)

    def needed(step: Array) -> Array:
        return jnp.any((step <= fixed) & jnp.isfinite(step))

    def double(state: tuple[Array, Array, _Motion]) -> tuple[Array, Array, _Motion]:
        F, step, (x, at_rest, hump) = state
        x = by_digit(x, F, fixed / step)
        # A power that no time needs could overflow, and spoil the derivatives.
        squared = next_power(jnp.where(needed(2 * step), F, 0) if squarings else F)
        at_rest = jnp.where(jnp.any(squared != F), 2 * step, at_rest)
        hump = jnp.fmax(hump, jnp.max(jnp.abs(F * F.T)))
        return squared, 2 * step, _Motion(x, at_rest, hump)

    state = F, unit, _Motion(x, jnp.full((), jnp.inf, t.dtype), jnp.zeros((), t.dtype))
    if squarings:
        return jax.lax.fori_loop(0, squarings, lambda _, s: double(s), state)[2]
    return jax.lax.while_loop(lambda s: needed(s[1]), double, state)[2]


def _unit(M: Float[Array, "n n"], last: Float[Array, ""]) -> Float[Array, ""]:
    """A first step for `_advance`, from a norm of M in well-scaled states.

    The scales come from the power method on the logarithms, where nothing overflows.
    """
    links = jnp.log(jnp.maximum(jnp.abs(M), jnp.eye(len(M), dtype=M.dtype) / last))

    def inflow(scales: Array) -> Array:
        return jnp.max(links + scales, axis=1)

    start = jnp.zeros(len(M), M.dtype)
    scales = jax.lax.fori_loop(0, 32, lambda _, s: (s + inflow(s)) / 2, start)
    unit = FIRST_STEP / len(M) * jnp.exp(jnp.min(scales - inflow(scales)))
    return power_of_two(jnp.maximum(unit, jnp.finfo(M.dtype).tiny))


def _to_rest(M: Array, x: Array, t: Array, discrete: bool) -> _Motion:
    return _advance(M, x, t, None if discrete else _unit(M, or_one(jnp.max(t))))


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _flow(M: Array, x: Array, t: Array, discrete: bool) -> _Motion:
    """`_advance`, with derivatives in both modes."""
    return _to_rest(M, x, t, discrete)


@_flow.defjvp
@full_precision
def _flow_jvp(discrete: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]):
    M, x, t = jax.lax.stop_gradient(primals)
    motion = _to_rest(M, x, t, discrete)
    last = or_one(jnp.minimum(jnp.max(t), 2 * motion.at_rest))
    unit = None if discrete else _unit(M, last)
    reached = last * 0.5**_DIFFERENTIATED_SQUARINGS < (1 if unit is None else unit)

    def counted(M: Array, x: Array, t: Array) -> Array:
        t = jnp.where(t > last, last, t)
        return _advance(M, x, t, unit, _DIFFERENTIATED_SQUARINGS).x

    same, slopes = jax.jvp(counted, primals, tangents)
    slopes *= jnp.where(reached, 1, jnp.nan)
    still = jnp.zeros_like(last)
    motion = motion._replace(x=jnp.where(reached, same, motion.x))
    return motion, _Motion(slopes, still, still)


def _with_inputs(A: Array, B: Array) -> Array:
    """The matrix of the state followed by the inputs, which do not change."""
    return jnp.pad(jnp.hstack([A, B]), ((0, B.shape[1]), (0, 0)))


def hold(
    A: Float[Array, "n n"], B: Float[Array, "n m"], dt: Float[Array, ""]
) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
    """exp(A dt), and its integral times B (Van Loan 1978), in O((n + m)^3) a squaring.

    Digits are lost if a repeated pair of poles rings for over 1e4 cycles within dt.
    """
    # A time with one binary digit takes one power, which is rounded only once.
    n, t = len(A), power_of_two(jax.lax.stop_gradient(dt))
    M = _with_inputs(A, B) * (dt / t)
    moved = _flow(M, jnp.eye(len(M), dtype=M.dtype), t, False).x.T
    return moved[:n, :n], moved[:n, n:]


def jaxpole_hold(A: Array, B: Array, dt: Array) -> tuple[Array, Array]:
    """`hold`. Under `jit`, a proof knows it by this name in a caller's traced code."""
    return hold(A, B, dt)


@traced_once("discrete")
def step_states(
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    t: Float[Array, " k"],
    discrete: bool,
) -> tuple[Float[Array, "k m n"], Bool[Array, ""]]:
    """The state at each time t >= 0 after a unit step of each input, from rest.

    The state changes by A x + B u in a unit of time or, if `discrete`, in a sample; t
    then counts whole samples. The flag is set if squaring may have lost half the digits.
    """
    (n, m), M = B.shape, _with_inputs(A, B)
    x = jnp.broadcast_to(jnp.eye(m, n + m, n, dtype=M.dtype), (len(t), m, n + m))
    x, _, hump = _flow(M, x, t[:, None, None], discrete)
    return x[..., :n], hump > epsilon(M) ** (-1 / 3)
