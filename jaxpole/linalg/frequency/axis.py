"""A system's response along the imaginary axis, onto which the unit circle is mapped."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..basics import or_one, select
from ..determinant import invert, solve
from ..eigen import eigvals
from ..realisation import Realisation
from ..stability import Stability, stability
from ..tolerances import epsilon


def on_axis(
    system: Realisation, discrete: bool
) -> tuple[Realisation, Complex[Array, " n"], Stability]:
    """For a balanced system, a continuous one with its response, and that one's poles.

    A discrete system goes through s = (z - 1) / (z + 1). Unless it is stable the result
    has no derivative, so that no NaN reaches a slope.
    """
    modes = stability(system.A, discrete)
    finite = jnp.all(jnp.stack([jnp.isfinite(X).all() for X in system]))
    modes = Stability(modes.poles, modes.stable & finite, modes.unstable | ~finite)
    A, B, C, D = select(modes.stable, system, jax.lax.stop_gradient(system))
    poles = modes.poles
    if discrete:
        identity = jnp.eye(len(A), dtype=A.dtype)
        R, poles = invert(A + identity), poles / or_one(poles + 2)
        A, B, C, D = R @ (A - identity), R @ B, 2 * C @ R, D - C @ R @ B
    return Realisation(A, B, C, D), or_one(poles), modes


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
