"""A system's response along the imaginary axis, onto which the unit circle is mapped."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..basics import epsilon, or_one
from ..determinant import invert, solve
from ..eigen import eigvals
from ..realisation import Realisation


def on_axis(
    system: Realisation, discrete: bool
) -> tuple[Realisation, Complex[Array, " n"], Bool[Array, ""]]:
    """A stable continuous system with this response, its poles, and whether it is one.

    A discrete system goes through s = (z - 1) / (z + 1). One that is unstable, to
    rounding error, or not finite is replaced, so that no NaN reaches a loop or a slope.
    """
    identity = jnp.eye(len(system.A), dtype=system.A.dtype)
    finite = jnp.all(jnp.stack([jnp.isfinite(X).all() for X in system]))
    # Less the identity, the slow poles of a fast-sampled system keep their digits.
    shifted = jax.lax.stop_gradient(system.A) - discrete * identity
    poles = eigvals(jnp.where(finite, shifted, 0))
    if discrete:
        decay, scale = 1 - jnp.abs(1 + poles), 1
        poles = poles / (poles + 2)
    else:
        decay, scale = -poles.real, jnp.max(jnp.abs(poles))
    stable = finite & jnp.all(decay > 4 * epsilon(poles) * scale)

    A = jnp.where(stable, system.A, 0 if discrete else -identity)
    B, C, D = (jnp.where(stable, X, 0) for X in system[1:])
    if discrete:
        R = invert(A + identity)
        A, B, C, D = R @ (A - identity), R @ B, 2 * C @ R, D - C @ R @ B
    return Realisation(A, B, C, D), jnp.where(stable, poles, -1), stable


def zero_frequencies(
    system: Realisation, poles: Complex[Array, " k"], damping: float
) -> Float[Array, " n"]:
    """The rising frequencies of a square system's zeros of less than this damping.

    Infinity pads them. JAX has no QZ algorithm, so the pencil is shifted and inverted,
    which is accurate for some decades around the shift. Where the poles span more than
    that, there are two shifts, and a zero may be listed twice.

    The zeros must be symmetric about the axis. One without its mirror image is listed
    too, since rounding has moved it, by much where the response is nearly flat.
    """
    A, B, C, D = system
    n, sizes = len(A), jnp.log(jnp.abs(poles))
    low, span = jnp.min(sizes), jnp.ptp(sizes)
    shifts = jnp.where(span > -0.3 * jnp.log(epsilon(A)), 2, 1)
    pencil = jnp.block([[A, B], [C, D]])
    states = jnp.diag((jnp.arange(len(pencil)) < n).astype(A.dtype))

    def add(k: Array, omega: Array) -> Array:
        # Off every simple ratio to the poles, so as to miss the real zeros.
        shift = 0.7391 * jnp.exp(low + span * (k + 0.5).astype(A.dtype) / shifts)
        inverse = solve(pencil - shift * states, states[:, :n])[:n]
        roots = eigvals(jnp.where(jnp.isfinite(inverse), inverse, 0))
        zeros = shift + 1 / or_one(roots)
        mirrored = jnp.min(jnp.abs(zeros + zeros.conj()[:, None]), axis=1)
        alone = (mirrored > 0.1 * jnp.abs(zeros.real)) & (zeros.imag > 0)
        near = alone | (jnp.abs(zeros.real) < damping * zeros.imag)
        return jnp.sort(jnp.append(omega, jnp.where(near, zeros.imag, jnp.inf)))[:n]

    return jax.lax.fori_loop(0, shifts, add, jnp.full(n, jnp.inf, A.dtype))


def where_wanted(
    function: Callable[[Array], Array], wanted: Bool[Array, " k"], others: Array
) -> Float[Array, " k"]:
    """`function(index)` in place of the wanted entries. The others cost nothing."""

    def visit(state: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, values = state
        index = jnp.argmax(waiting)
        here = jnp.arange(len(waiting)) == index
        return waiting & ~here, jnp.where(here, function(index), values)

    return jax.lax.while_loop(lambda x: jnp.any(x[0]), visit, (wanted, others))[1]
