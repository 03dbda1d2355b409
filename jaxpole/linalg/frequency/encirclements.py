"""Nyquist's count of a loop's unstable poles, from a plant's measured points."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..basics import magnitude, or_one, perron_root, select, soft_max, squared
from ..determinant import det, invert, solve_with_logdet
from ..eigen import eigvals
from ..realisation import Realisation
from ..stability import Spectrum
from .resonances import WIDEST_GAP, Filled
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
# Where the loop's gain is over this at the first point and below it, the controller's own
# turn is followed down over so many decades.
_HIGH_GAIN, _DECADES_BELOW = 2.0, 6
# A pole of the controller below this multiple of the first point may leave a root below it.
_NEAR_FIRST = 3.0


class Encirclements(NamedTuple):
    unstable: Float[Array, ""]
    """How many poles are. It means nothing unless each doubt is below 1."""
    doubts: Float[Array, " 3"]
    """That the points begin too late, lie too far apart, and end too soon."""
    widest: Float[Array, ""]
    """The frequency at which a step is most in doubt."""
    distance: Float[Array, ""]
    """The least |det(I + L)|."""
    slowness: Float[Array, ""] | float = 0.0
    """It grows without bound as a root below the points nears zero."""

    @property
    def sure(self) -> Array:
        return jnp.all(self.doubts < 1)

    def barrier(
        self, paths: Samples, speed: Array, inputs: Array, outputs: Array
    ) -> Array:
        """As a region's, from the loop's `both_paths`; it also keeps each doubt below 1."""
        scales = jnp.append(inputs, outputs) / jnp.append(outputs, inputs)[:, None]
        weights = jnp.gradient(paths.omega) / (1 + (paths.omega / (4 * speed)) ** 2)
        energy = weights @ jnp.sum(squared(scales * paths.response), axis=(1, 2))
        room = jnp.where(self.doubts < 1, 1 - self.doubts**4, 1)
        value = (
            jnp.log(energy / jnp.sum(weights)) + self.slowness - jnp.sum(jnp.log(room))
        )
        return jnp.where(self.spectrum().flaw == 0, value, jnp.inf)

    def spectrum(self) -> Spectrum:
        """No root is known, so the distance from the critical point stands for a margin."""
        sure, excess = self.sure, jnp.sum(jnp.log(jnp.maximum(self.doubts, 1)))
        # A loop that may be stable ranks before one that is surely not.
        excess /= 1 + excess
        stable = sure & (self.unstable == 0)
        abscissa = jnp.where(stable, -self.distance, jnp.abs(self.unstable) + excess)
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


def _loop(G: Array, K: Array) -> Array:
    """The smaller of the two products."""
    return G @ K if G.shape[-2] <= G.shape[-1] else K @ G


def _unit(z: Array) -> Array:
    return z / or_one(magnitude(z))


def _own_phases(plant: Samples, A: Array, omega: Array) -> Any:
    """Those of the controller's characteristic polynomial."""
    if not len(A):
        return 1
    s = plant.points(omega)
    own = jax.vmap(det)(jnp.eye(len(A), dtype=A.dtype) - A / s[:, None, None])
    turn = 1j if plant.dt is None else jnp.exp(0.5j * omega * plant.dt)
    return _unit(own) * turn ** len(A)


class _Below(NamedTuple):
    """The controller's own doing below the first point, where the plant is held as at it.

    While the gain is high, det(I + L) is nearly det L, in which the two parts add up.
    """

    lead: Array
    """Its part in the loop's lead at the first point."""
    known: Array
    weakness: Array
    """It reaches 1 where the gain is too low for that."""
    slowness: Array
    """The log of how far below the first point its zeros put the loop's roots."""


def _below(plant: Samples, controller: Realisation, integrators: Array) -> _Below:
    first, G, size = plant.omega[0], plant.response[0], min(plant.shape)
    identity = jnp.eye(size, dtype=first.dtype)
    most = min(1 / _HIGH_GAIN, np.sin(np.pi / max(size, 2)))

    def log_numerator(controller: Realisation, omega: Array) -> Array:
        """Of det L, with the turn that `_own_phases` gives it."""
        A, B, C, D = controller
        B, C = (B, G @ C) if G.shape[0] == size else (B @ G, C)
        shifted = plant.points(omega) * jnp.eye(len(A), dtype=A.dtype) - A
        matrix = jnp.block([[shifted, -B], [C, _loop(G, D)]])
        turn = 0 if plant.dt is None else 0.5j * omega * plant.dt * len(A)
        return solve_with_logdet(matrix, matrix[:, :1])[1] - turn

    def inverses(controller: Realisation, omega: Array) -> tuple[Array, Array]:
        inverse = invert(_loop(G, plant.of(controller, omega[None])[0]))
        # With several loops, it is not known which of them have the plant's integrators.
        rise = (omega / first) ** integrators if size == 1 else 1
        return inverse, rise * perron_root(magnitude(inverse)) / most

    grid = first * jnp.logspace(
        -_DECADES_BELOW, 0, 8 * _DECADES_BELOW, dtype=first.dtype
    )
    fixed = constant(controller)
    turns = jnp.diff(jax.vmap(partial(log_numerator, fixed))(grid).imag)
    steps = jnp.angle(jnp.exp(1j * turns))
    inverse, weakness = constant(jax.vmap(partial(inverses, fixed))(grid))
    known = jnp.all(weakness < 1) & jnp.all(jnp.abs(steps) < jnp.pi / 2)
    lead = constant(jnp.sum(steps)) + jnp.angle(det(identity + inverse[-1]))

    # A plain gain stands in where there is no derivative to be had.
    A, B, C, D = controller
    plain = Realisation(
        -0.5 * jnp.eye(len(A), dtype=A.dtype),
        0 * B,
        0 * C,
        jnp.eye(*D.shape, dtype=D.dtype),
    )
    safe = select(known, controller, constant(plain))
    worst = inverses(safe, grid[jnp.argmax(weakness)])[1]
    sound = select(known | ((size == 1) & (weakness[-1] < 1e6)), controller, safe)
    low, high = (log_numerator(sound, omega).real for omega in (grid[0], first))
    slowness = jnp.where(known | (size == 1), jnp.maximum(high - low, 0), 0)
    return _Below(jnp.where(known, lead, 0), known, worst, slowness)


def _rounded(count: Array, change: Array) -> tuple[Array, Array]:
    """The whole number, and the doubt that the rest casts on the first point."""
    rounded = jnp.floor(count + (1 - _LEAD + _LAG) / 2)
    lead = count - rounded + change
    return rounded, jnp.where(lead > 0, lead / _LEAD, -lead / _LAG)


def encirclements(
    plant: Samples,
    filled: Filled,
    controller: Realisation,
    unstable: Array,
    integrators: Array,
) -> Encirclements:
    """From the turn of det(I + G K) times the controller's characteristic polynomial.

    That product has the loop's poles as its zeros, and the plant's alone as its poles. The
    plant is taken to have no others below the first point than those that are counted, and
    no more gain beyond the last point than at it. Beside a point it may have the hidden
    gain, at any phase. The unit circle is mapped to the axis.
    """
    G, K, A, omega = plant.response, plant.of(controller), controller.A, plant.omega
    L = _loop(G, K)
    difference = jax.vmap(det)(jnp.eye(L.shape[1], dtype=A.dtype) + L)
    poles = (
        eigvals(constant(jnp.where(jnp.isfinite(A), A, 0))) if len(A) else L[:0, 0, 0]
    )
    phases, whole, axis = _unit(difference) * _own_phases(plant, A, omega), False, omega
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
    first = jnp.angle(phases[0])
    rounded, early = _rounded(count, (first - constant(first)) / jnp.pi)
    # Two roots below the points, stable or not, lead as one unstable root above them.
    slow = integrators + jnp.sum(jnp.abs(poles) < _NEAR_FIRST * axis[0])
    early = jnp.where((rounded > 0) & (2 * rounded <= slow), jnp.fmax(early, 2), early)
    below = _below(plant, controller, integrators)
    own_count, own = _rounded(count - below.lead / jnp.pi, 0 * count)
    own = jnp.maximum(own, below.weakness)
    better = below.known & ((own_count != rounded) | (own < early))
    rounded, early = select(better, (own_count, own), (rounded, early))

    gains = jax.vmap(perron_root)(magnitude(L))
    flips = jnp.sum((G[1:] * G[:-1].conj()).real, axis=(1, 2)) < 0
    crosses = jnp.minimum(gains[1:], gains[:-1]) < 1 / _UNRESOLVED_GAIN
    flips |= crosses & (omega[1:] > WIDEST_GAP * omega[:-1])
    unresolved = flips * jnp.maximum(gains[1:], gains[:-1]) / _UNRESOLVED_GAIN
    coarse = jnp.maximum(jnp.abs(steps) / (jnp.pi / 2), unresolved)
    unseen = jax.vmap(perron_root)(_loop(filled.hidden, magnitude(K)))
    coarse = jnp.append(coarse, unseen / or_one(jnp.minimum(magnitude(difference), 1)))
    # A loop that is unstable at a resonance's least damping may be stable at its most.
    modes = filled.resonances
    tallest = constant(gains)[jnp.searchsorted(omega, modes.omega)] * (modes.omega > 0)
    undecided = (tallest > 1) & (tallest * modes.known < 2) & (modes.known < 0.95)
    coarse = jnp.append(coarse, jnp.where(undecided & (rounded > 0), tallest, 0))
    places = jnp.concatenate([(omega[1:] + omega[:-1]) / 2, omega, modes.omega])

    far = constant(jnp.append(far, jnp.maximum(resonances, omega[-1])))
    beyond = jax.vmap(perron_root)(
        magnitude(G[-1]) @ magnitude(plant.of(controller, far))
    )
    # The phase of the determinant must be the sum of its factors' phases.
    most = min(LAST_GAIN, np.sin(np.pi / max(L.shape[1], 2)))
    late = jnp.where(whole, 0, soft_max(jnp.append(gains[-1] / most, beyond)))
    doubts = jnp.stack([early, soft_max(coarse), late])
    distance = -soft_max(-magnitude(difference))
    widest = constant(places)[jnp.argmax(coarse)]
    return Encirclements(rounded, doubts, widest, distance, below.slowness)
