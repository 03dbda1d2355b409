"""A response that is known at some frequencies only, and its peaks and crossovers there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..basics import AnyArray, namespace, or_one, soft_max, squared
from ..realisation import Realisation
from ..stability import Spectrum, if_stable
from ..sweeps import highest_peaks
from .checks import Estimate, checked_impulse_energy, checked_peak_gain
from .crossings import crossings
from .crossovers import Crossovers, crossovers
from .energy import impulse_energy
from .peaks import peak_gain, singular_values, tall
from .scans import Gains, peak_gains

constant = jax.lax.stop_gradient

# Noise splits one peak into many.
_PEAKS = 8
_MOST_LIFT = 2.0


class Samples(NamedTuple):
    """It connects as a `Realisation` does, in NumPy or in JAX."""

    omega: Float[AnyArray, " w"]
    response: Complex[AnyArray, "w p m"]
    dt: Any
    spectrum: Spectrum | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.response.shape[-2:]

    def points(self, omega: AnyArray) -> Complex[AnyArray, " k"]:
        """In the s-plane or, with a sampling time, in the z-plane."""
        xp = namespace(self, omega)
        return 1j * omega if self.dt is None else xp.exp(1j * omega * self.dt)

    def of(self, system: Realisation, omega: Any = None) -> Complex[AnyArray, "k p m"]:
        """A rational system's response, by default at the same frequencies."""
        A, B, C, D = system
        xp, s = (
            namespace(self, system, omega),
            self.points(self.omega if omega is None else omega),
        )
        if not len(A):
            return D + 0 * s[:, None, None]
        shifted = s[:, None, None] * xp.eye(len(A), dtype=A.dtype) - A
        return D + C @ xp.linalg.solve(shifted, B + 0 * shifted[..., :1])

    def select(self, inputs: Any, outputs: Any) -> "Samples":
        return self._replace(response=self.response[:, outputs][:, :, inputs])

    def affine(self, factor: float, offset: float) -> "Samples":
        identity = np.eye(*self.shape, dtype=self.omega.dtype)
        return self._replace(response=factor * self.response + offset * identity)

    def beside(self, other: Realisation) -> "Samples":
        pad, (p, m), (q, k) = namespace(self, other).pad, self.shape, other.shape
        both = pad(self.response, ((0, 0), (0, q), (0, k)))
        return self._replace(
            response=both + pad(self.of(other), ((0, 0), (p, 0), (m, 0)))
        )

    def closed(self, K: Float[AnyArray, "m p"]) -> "Samples":
        G, K = self.response, K.astype(self.omega.dtype)
        difference = np.eye(self.shape[0], dtype=K.dtype) + G @ K
        return self._replace(response=namespace(G).linalg.solve(difference, G))

    def then(self, other: Realisation) -> "Samples":
        return self._replace(response=self.of(other) @ self.response)


@tall.register
def _(system: Samples, discrete: bool) -> Samples:
    p, m = system.shape
    return system._replace(response=system.response.mT) if p < m else system


@peak_gains.register
def _(system: Samples, discrete: bool, gains: Gains = singular_values, points: int = 0):
    """Each peak is lifted to the resonance that passes through its three points.

    The highest point alone rises and falls as a peak moves, and so would trap a search.
    """
    heights = jax.vmap(gains)(constant(system.response))[:, -1]
    index, found = highest_peaks(heights, _PEAKS)
    inner = (index > 0) & (system.omega[index] < system.omega[-1])
    three = index[:, None] + inner[:, None] * np.arange(-1, 2)
    heights = jax.vmap(jax.vmap(gains))(system.response[three])[..., -2:]
    # One over the square of a resonance is a parabola.
    left, _, right = ((heights[:, 1:2, -1] / or_one(heights[..., -1])) ** 2).T
    lowest = 1 - (right - left) ** 2 / or_one(8 * (left + right - 2))
    lifted = heights[:, 1] / jnp.sqrt(jnp.clip(lowest, _MOST_LIFT**-2, 1))[:, None]
    pieces = if_stable(system, jnp.where(found[:, None], lifted, -jnp.inf).ravel())
    return jnp.where(jnp.isnan(pieces), jnp.inf, pieces)


@peak_gain.register
def _peak(system: Samples, discrete: bool, softness: float = 0.0) -> Array:
    gains = jax.vmap(singular_values)(tall(system, discrete).response)
    return if_stable(system, soft_max(gains.ravel(), softness))


@checked_peak_gain.register
def _(system: Samples, discrete: bool) -> Estimate:
    return Estimate(_peak(system, discrete), 0 * system.omega[0])


@impulse_energy.register
def _energy(system: Samples, discrete: bool) -> Array:
    """Within the measured band."""
    power = jnp.trapezoid(jnp.sum(squared(system.response), axis=(1, 2)), system.omega)
    return if_stable(system, jnp.sqrt(power * (system.dt if discrete else 1) / jnp.pi))


@checked_impulse_energy.register
def _(system: Samples, discrete: bool) -> Estimate:
    return Estimate(_energy(system, discrete), 0 * system.omega[0])


def _between(T: Samples, omega: Array) -> Complex[Array, ""]:
    """T where the loop's Bode plot is drawn with straight lines, and 0 below the points."""
    k = jnp.clip(jnp.searchsorted(T.omega, omega), 1, len(T.omega) - 1) + np.arange(
        -1, 1
    )
    (low, high), (before, after) = T.omega[k], T.response[k, 0, 0]
    share = jnp.log(jnp.maximum(omega, low / 2) / low) / jnp.log(high / low)
    ratio = or_one(after * (1 - before)) / or_one(before * (1 - after))
    loop = before * jnp.exp(share * jnp.log(ratio))
    return jnp.where(omega > 0, loop / (loop + 1 - before), 0)


@crossovers.register
def _(T: Samples, dt: Any) -> Crossovers:
    found = crossings(_between, T._replace(spectrum=None), constant(T.omega))
    if dt is None:
        return found
    # At the Nyquist frequency the curve ends on the real axis.
    last = T.response[-1, 0, 0].real
    ends = (T.omega[-1] * dt > 0.999 * jnp.pi) & (last != 0)
    factor = jnp.where(ends, 1 - 1 / or_one(last), jnp.inf)
    return found._replace(factors=jnp.append(found.factors, factor))
