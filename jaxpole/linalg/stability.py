"""The poles of a stiff system, and whether it is stable as far as a precision can tell."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .basics import nudged, or_one, squared, traced_once
from .eigen import eigvals
from .realisation import about_origin
from .tolerances import epsilon

# A pole this near the boundary, for the size of the fastest, is taken to be on it: that
# is where double precision leaves an integrator after a change of basis. In single
# precision an ordinary slow pole may be as near, so there it must be on it exactly.
_ON_BOUNDARY = {64: 100 * float(np.finfo(np.float64).eps), 32: 0.0}


def decay_rates(poles: Complex[Array, "*n"], discrete: bool) -> Float[Array, "*n"]:
    """The distance to the edge of stability. Discrete poles are offsets from 1."""
    if not discrete:
        return -poles.real
    return -(2 * poles.real + squared(poles)) / (1 + jnp.abs(1 + poles))


def graded_poles(
    A: Float[Array, "n n"],
) -> tuple[Complex[Array, " n"], Float[Array, " n"]]:
    """The eigenvalues, slowest first, and the size of which each one's error is a share.

    They err by a share of the largest, so the slow ones come from the inverse, and they
    may span a factor of eps^-2. Rounding scatters a repeated pole, whose copies are
    right only as a set, so the two sources meet at the gap that leaves the least error.
    """
    inverse = jnp.linalg.inv(A)
    # One step of refinement makes the small entries as accurate as the large (Skeel 1980).
    inverse += inverse @ (jnp.eye(len(A), dtype=A.dtype) - A @ inverse)
    inverse = jnp.where(jnp.isfinite(inverse).all(), inverse, 0)
    direct, inverted = eigvals(jnp.stack([A, inverse]))
    both = jnp.stack([direct, jnp.where(inverted == 0, jnp.inf, 1 / or_one(inverted))])
    fast, slow = jnp.take_along_axis(both, jnp.argsort(jnp.abs(both)), axis=1)
    below, above = jnp.abs(slow), jnp.abs(fast)
    loss = jnp.maximum(below[:-1] / below[0], above[-1] / above[1:])
    loss = jnp.where(above[1:] > 1.2 * below[:-1], loss, jnp.inf)
    taken = jnp.arange(len(A)) < jnp.argmin(jnp.append(above[-1] / below[0], loss))
    return jnp.where(taken, slow, fast), jnp.where(
        taken, below / below[0] * below, above[-1]
    )


class Stability(NamedTuple):
    """Where the precision cannot tell, neither `stable` nor `unstable` is true."""

    poles: Complex[Array, " n"]
    """As offsets from 0 or, if discrete, from 1; the slowest first."""
    stable: Bool[Array, ""]
    unstable: Bool[Array, ""]
    """A pole is on the boundary or beyond it, or A is not finite."""


@traced_once("discrete")
def stability(A: Float[Array, "n n"], discrete: bool) -> Stability:
    """Whether every mode of a balanced A dies away, also after a few roundings of A.

    Cost: four `eigvals` and two inverses.
    """
    finite = jnp.isfinite(A).all()
    A = jnp.where(finite, about_origin(jax.lax.stop_gradient(A), discrete), 0)
    # Opposite nudges take a pole that rounding has placed to both sides of the boundary.
    # The transpose rounds in other ways.
    copies = jnp.stack([nudged(A, 4), nudged(A, -4).T])
    poles, scales = jax.vmap(graded_poles)(copies)
    sizes, decay = jnp.abs(poles), decay_rates(poles, discrete)
    noise = 4 * epsilon(A) * (scales + discrete)
    near = _ON_BOUNDARY[jnp.finfo(A.dtype).bits] * (jnp.max(sizes) + discrete)
    # Between far slower and far faster poles, one may be lost in rounding altogether.
    lost = (sizes < 400 * epsilon(A) * scales) & (scales[:, :1] < scales)
    on_boundary = (jnp.abs(decay) <= near) & jnp.any(decay <= noise, axis=0) & ~lost
    # In single precision the roundings can scatter a stable cluster across the boundary.
    moved = jnp.min(jnp.abs(poles[..., None] - poles[::-1, None]), axis=2)
    beyond = decay < -noise - (2 * moved if A.dtype == jnp.float32 else 0)
    unstable = jnp.all(jnp.any(on_boundary | beyond, axis=1))
    agreed = jnp.all(sizes <= 2 * sizes[::-1])
    return Stability(poles[0], finite & agreed & jnp.all(decay > noise), unstable)


class Spectrum(NamedTuple):
    """What is known of the roots of a system that is not rational."""

    roots: Complex[Array, " k"]
    """Those of a model, the rightmost first."""
    exact: Bool[Array, " k"]
    """Which of them are the system's own."""
    abscissa: Float[Array, ""]
    noise: Float[Array, ""]
    """How far rounding may have moved it."""
    bounded: Bool[Array, ""]
    """Whether all roots are known to lie left of it."""
    flaw: Float[Array, ""]
    """What stands for a norm: 0 if it is stable, infinity if not, and NaN if unknown."""

    def listed(self) -> Complex[Array, " k"]:
        """The exact roots, padded with minus infinity."""
        roots = jnp.where(self.exact, self.roots, -jnp.inf)
        return roots[jnp.argsort(-roots.real)]


def if_stable(system: Any, value: Array) -> Array:
    """A figure of a system that has its `spectrum`, or else what stands for one."""
    return jnp.where(system.spectrum.flaw == 0, value, system.spectrum.flaw)
