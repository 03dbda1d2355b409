"""Sets of target poles: their sizes, their clusters, and their distance from others."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...linalg.basics import or_one, when
from ...linalg.tolerances import epsilon, rounding_noise
from ..arrays import AnyArray, Checked, as_numbers, is_traced

# Targets farther apart than this, relative to their size, are never one cluster.
_CLUSTER_REACH = 1e-2
# A discrete pole this small is gone after one step, so it counts as zero.
_DISCRETE_ZERO = 1e-3


def is_real(poles: AnyArray) -> Bool[Array, "k *lanes"]:
    return abs(poles.imag) <= rounding_noise(poles.real) * abs(poles)


def as_poles(value: Any, n_states: int) -> Checked:
    """A vector of at most `n_states` poles, closed under conjugation."""
    poles = as_numbers("poles", value, allow_complex=True)
    if poles.ndim > 1 and poles.size != max(poles.shape):
        raise ValueError(
            f"poles must be a flat list of numbers, but has shape {poles.shape}; "
            "write a complex pole as -1+2j"
        )
    poles = poles if poles.ndim == 1 else poles.reshape(-1)
    if len(poles) == 0:
        raise ValueError("poles is empty: give at least one pole")
    if len(poles) > n_states:
        raise ValueError(
            f"too many poles: poles has {len(poles)} values, but the closed loop has "
            f"only {n_states} states"
        )
    if poles.dtype.kind == "c" and not is_traced(poles):
        _require_conjugates(np.asarray(poles).tolist(), rounding_noise(poles))
    # One type for real and complex targets, so that both share their compiled code.
    return poles + 0j


def _require_conjugates(poles: list[complex], tolerance: float) -> None:
    unpaired = [z for z in poles if abs(z.imag) > tolerance * abs(z)]
    while unpaired:
        z = unpaired.pop(0)
        partner = mirror = z.conjugate()
        if mirror not in unpaired:
            partner = min(unpaired, key=lambda w: abs(w - mirror), default=z)
        if partner.imag * z.imag > 0 or abs(partner - mirror) > 4 * tolerance * abs(z):
            raise ValueError(
                f"poles holds {z} without its conjugate {mirror}; "
                "a real gain places complex poles in conjugate pairs"
            )
        unpaired.remove(partner)


class Targets(NamedTuple):
    """Target poles. Each complex pair is adjacent, with its upper member first."""

    values: Complex[Array, " k"]
    sizes: Float[Array, " k"]
    """What each pole's error is relative to."""
    clusters: Int[Array, " k"]
    """The index of the first member of each pole's cluster."""

    @property
    def together(self) -> Bool[Array, "k k"]:
        return self.clusters[:, None] == self.clusters

    @property
    def centers(self) -> Complex[Array, " k"]:
        members = jnp.where(self.together, self.values, 0)
        return jnp.sum(members, axis=1) / jnp.sum(self.together, axis=1)

    @property
    def places(self) -> Int[Array, " k"]:
        """Each pole's position within its cluster, from 0."""
        return jnp.sum(jnp.tril(self.together, -1), axis=1)

    def scaled(self, origin: float, unit: Float[Array, ""]) -> "Targets":
        return Targets((self.values - origin) / unit, self.sizes / unit, self.clusters)


def arrange(poles: Complex[Array, " k"]) -> Complex[Array, " k"]:
    """Keep the order, but follow each upper pole with its exact conjugate."""
    real = is_real(poles)
    widths = jnp.where(real, 1, jnp.where(poles.imag > 0, 2, 0))
    ends = jnp.cumsum(widths)
    slots = jnp.arange(len(poles))
    source = jnp.minimum(jnp.sum(ends <= slots[:, None], axis=1), len(poles) - 1)
    values = jnp.where(real, poles.real, poles)[source]
    return jnp.where(slots == ends[source] - 1, jnp.conj(values), values)


def is_self_conjugate(poles: Complex[Array, " k"]) -> Bool[Array, ""]:
    """Whether each value occurs as often as its conjugate."""

    def size(z: Array) -> Array:
        return jnp.abs(z.real) + jnp.abs(z.imag)

    def count(values: Array) -> Array:
        reach = 6 * rounding_noise(poles) * size(poles)
        return jnp.sum(size(poles[:, None] - values) <= reach, axis=0)

    return jnp.all(count(poles) == count(jnp.conj(poles)))


def magnitudes(poles: AnyArray, discrete: bool) -> Float[Array, "k *lanes"]:
    """|s|. A slow discrete pole is near 1, so there it is the lesser of |z| and |z - 1|."""
    sizes = abs(poles)
    if not discrete:
        return sizes
    return jnp.minimum(jnp.where(sizes <= _DISCRETE_ZERO, 1, sizes), abs(poles - 1))


def make_targets(
    poles: Complex[Array, " k"], plant_speed: Float[Array, ""], discrete: bool
) -> Targets:
    """Size and cluster the poles. `plant_speed` sizes them if none has a size."""
    values = arrange(poles)
    sizes = magnitudes(values, discrete)
    # A target at s = 0 or z = 1 has no size, so it borrows that of the slowest other.
    zero = sizes <= rounding_noise(values) * jnp.max(jnp.abs(values))
    slowest = jnp.min(jnp.where(zero, jnp.inf, sizes))
    floor = jnp.where(jnp.all(zero), jnp.minimum(plant_speed, 1), slowest)
    return clustered(values, jnp.where(zero, floor, sizes))


def clustered(values: Complex[Array, " k"], sizes: Float[Array, " k"]) -> Targets:
    eps = epsilon(values)
    gaps = jnp.abs(values[:, None] - values) / jnp.minimum(sizes[:, None], sizes)
    # Rounding spreads a k-fold pole by the k-th root of the error, so the more
    # neighbours a target has, the farther away they blur into it.
    crowd = jnp.sum(gaps <= _CLUSTER_REACH, axis=1).astype(sizes.dtype)
    linked = gaps <= jnp.minimum(_CLUSTER_REACH, eps ** (0.5 / crowd))
    return Targets(values, sizes, _components(linked | linked.T))


def _components(linked: Bool[Array, "k k"]) -> Int[Array, " k"]:
    def spread(labels: Array) -> Array:
        return jnp.min(jnp.where(linked, labels, labels[:, None]), axis=1)

    return jax.lax.while_loop(
        lambda labels: jnp.any(spread(labels) != labels),
        spread,
        jnp.arange(len(linked)),
    )


def pair(distances: Float[Array, "k n"]) -> Int[Array, " k"]:
    """A different column for each row, nearest pairs first. Needs k <= n."""
    k, n = distances.shape
    largest = jnp.finfo(distances.dtype).max

    def take_nearest(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, columns = state
        nearest = jnp.argmin(left)
        row, column = jnp.arange(k) == jax.lax.div(nearest, n), jax.lax.rem(nearest, n)
        used = row[:, None] | (jnp.arange(n) == column)
        return jnp.where(used, jnp.inf, left), jnp.where(row, column, columns)

    finite = jnp.where(distances < largest, distances, largest)
    return jax.lax.fori_loop(0, k, take_nearest, (finite, jnp.zeros(k, int)))[1]


def answering(
    modes: Complex[Array, " k"], poles: Complex[Array, " n"], reach: Any = jnp.inf
) -> Bool[Array, " n"]:
    """Which poles answer for a mode, one each, from within its reach. NaN is no mode."""
    distances = jnp.abs(poles - modes[:, None])
    own = pair(distances)[:, None] == jnp.arange(len(poles))
    return jnp.any(own & (distances <= jnp.reshape(reach, (-1, 1))), axis=0)


def match(targets: Targets, poles: Complex[Array, " n"]) -> Int[Array, " k"]:
    """The index of the pole that answers for each target."""
    return pair(jnp.abs(poles - targets.values[:, None]) / targets.sizes[:, None])


def pole_errors(targets: Targets, matched: Complex[Array, " k"]) -> Float[Array, " k"]:
    """The relative error of each target, a cluster being judged by its polynomial.

    In the variable (s - center) / size, a cluster of j poles is compared through its
    first j power sums, each divided by its order. By Newton's identities that is, to
    first order, the error of the polynomial's coefficients.
    """
    k = len(matched)
    pointwise = jnp.abs(matched - targets.values) / targets.sizes

    def by_polynomial(pointwise: Array) -> Array:
        together = targets.together
        counts = jnp.sum(together, axis=1)
        sizes = jnp.min(jnp.where(together, targets.sizes, jnp.inf), axis=1)
        local = (jnp.stack([matched, targets.values]) - targets.centers) / or_one(sizes)

        def add_order(order: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            powers, total = state
            gap = jnp.sum(jnp.where(together, powers[0] - powers[1], 0), axis=1)
            term = jnp.where(order <= counts, jnp.abs(gap) / order, 0)
            return powers * local, total + term.astype(total.dtype)

        start = (local, jnp.zeros_like(pointwise))
        _, total = jax.lax.fori_loop(1, jnp.max(counts) + 1, add_order, start)
        worst = jnp.max(jnp.where(together, pointwise, 0), axis=1)
        return jnp.fmin(total, worst)

    return when(jnp.any(targets.clusters != jnp.arange(k)), by_polynomial, pointwise)
