"""Nyquist's count of a loop's unstable poles, from a plant's measured points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..basics import magnitude, or_one, perron_root, soft_max, squared
from ..determinant import det
from ..eigen import eigvals
from ..realisation import Realisation
from ..stability import Spectrum
from .samples import Samples

constant = jax.lax.stop_gradient

# The loop's gain must be under this at the last point, and under the second figure where
# the plant turns by over a right angle between two points, as around a missed resonance.
LAST_GAIN, _UNRESOLVED_GAIN = 0.5, 0.3
# At the first point the phase may lead or lag its value at rest by these shares of pi. A
# root below the points leads by 1/2, whether it is stable or not.
_LEAD, _LAG = 1 / 6, 1 / 3
# Beyond the last point the controller is looked at over so many decades.
_DECADES = 4


class Encirclements(NamedTuple):
    unstable: Float[Array, ""]
    """How many poles are. It means nothing unless each doubt is below 1."""
    doubts: Float[Array, " 3"]
    """That the points begin too late, lie too far apart, and end too soon."""
    widest: Array
    """The point after which the step is most in doubt."""
    distance: Float[Array, ""]
    """The least |det(I + L)|."""

    def barrier(
        self, paths: Samples, speed: Array, inputs: Array, outputs: Array
    ) -> Array:
        """As a region's, from the loop's `both_paths`; it also keeps each doubt below 1."""
        scales = jnp.append(inputs, outputs) / jnp.append(outputs, inputs)[:, None]
        weights = jnp.gradient(paths.omega) / (1 + (paths.omega / (4 * speed)) ** 2)
        energy = weights @ jnp.sum(squared(scales * paths.response), axis=(1, 2))
        room = jnp.where(self.doubts < 1, 1 - self.doubts**4, 1)
        value = jnp.log(energy / jnp.sum(weights)) - jnp.sum(jnp.log(room))
        return jnp.where(self.spectrum().flaw == 0, value, jnp.inf)

    def spectrum(self) -> Spectrum:
        """No root is known, so the distance from the critical point stands for a margin."""
        sure, excess = jnp.all(self.doubts < 1), jnp.log(jnp.maximum(self.doubts, 1))
        stable = sure & (self.unstable == 0)
        abscissa = jnp.where(
            stable, -self.distance, jnp.abs(self.unstable) + excess.sum()
        )
        flaw = jnp.where(
            stable, 0, jnp.where(sure & (self.unstable > 0), jnp.inf, jnp.nan)
        )
        none = jnp.zeros(0, jnp.result_type(abscissa, 1j))
        return Spectrum(
            none,
            none != 0,
            abscissa,
            0 * constant(abscissa),
            sure,
            flaw.astype(abscissa.dtype),
        )


def encirclements(
    plant: Samples, controller: Realisation, unstable: Array, integrators: Array
) -> Encirclements:
    """From the turn of det(I + G K) times the controller's characteristic polynomial.

    That product has the loop's poles as its zeros, and the plant's alone as its poles. The
    plant is taken to have no others below the first point than those that are counted, and
    no more gain beyond the last point than at it. The unit circle is mapped to the axis.
    """
    G, K, A, omega = plant.response, plant.of(controller), controller.A, plant.omega
    small = G.shape[1] <= G.shape[2]
    L = G @ K if small else K @ G
    difference = jax.vmap(det)(jnp.eye(L.shape[1], dtype=A.dtype) + L)
    poles = (
        eigvals(constant(jnp.where(jnp.isfinite(A), A, 0))) if len(A) else L[:0, 0, 0]
    )
    s, whole, axis = plant.points(omega), jnp.array(False), omega
    phases = difference / or_one(magnitude(difference))
    if len(A):
        own = jax.vmap(det)(jnp.eye(len(A), dtype=A.dtype) - A / s[:, None, None])
        turn = 1j if plant.dt is None else jnp.exp(0.5j * omega * plant.dt)
        phases *= own / or_one(magnitude(own)) * turn ** len(A)
    far = omega[-1] * jnp.logspace(0, _DECADES, 8 * _DECADES, dtype=omega.dtype)
    resonances = jnp.abs(poles.imag)
    if plant.dt is not None:
        whole, top = omega[-1] * plant.dt > 0.999 * jnp.pi, jnp.pi / plant.dt
        axis = jnp.tan(jnp.minimum(omega * plant.dt, 0.9999 * jnp.pi) / 2)
        far, resonances = jnp.minimum(far, top), jnp.abs(jnp.angle(poles)) / plant.dt
        poles = (poles - 1) / or_one(poles + 1)

    steps = jnp.angle(phases[1:] / or_one(phases[:-1]))
    last = jnp.angle(difference[-1] ** (1 + whole)) / (1 + whole)
    total = jnp.sum(steps) + jnp.sum(jnp.angle(1j / (1j * axis[-1] - poles))) - last
    count = constant(unstable + (integrators + len(A)) / 2 - total / jnp.pi).astype(
        A.dtype
    )
    rounded, first = jnp.floor(count + (1 - _LEAD + _LAG) / 2), jnp.angle(phases[0])
    lead = count - rounded + (first - constant(first)) / jnp.pi
    early = jnp.where(lead > 0, lead / _LEAD, -lead / _LAG)

    gains = jax.vmap(perron_root)(magnitude(L))
    flips = jnp.sum((G[1:] * G[:-1].conj()).real, axis=(1, 2)) < 0
    unresolved = flips * jnp.maximum(gains[1:], gains[:-1]) / _UNRESOLVED_GAIN
    coarse = jnp.maximum(jnp.abs(steps) / (jnp.pi / 2), unresolved)

    far = constant(jnp.append(far, jnp.maximum(resonances, omega[-1])))
    beyond = jax.vmap(perron_root)(
        magnitude(G[-1]) @ magnitude(plant.of(controller, far))
    )
    # The phase of the determinant must be the sum of its factors' phases.
    most = min(LAST_GAIN, np.sin(np.pi / max(L.shape[1], 2)))
    late = jnp.where(whole, 0, soft_max(jnp.append(gains[-1] / most, beyond)))
    doubts = jnp.stack([early, soft_max(coarse), late])
    distance = -soft_max(-magnitude(difference))
    return Encirclements(rounded, doubts, jnp.argmax(coarse), distance)
