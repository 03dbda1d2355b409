"""The single bounds that a region is made of, in the plane of the plant's poles."""

import abc
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...linalg.tolerances import epsilon, pole_noise


class Bound(eqx.Module):
    """A set that is symmetric about the real axis."""

    @abc.abstractmethod
    def excess(self, poles: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
        """How far each pole is outside; negative inside."""

    @abc.abstractmethod
    def widened(self, by: Any) -> Self:
        """The bound whose excess is smaller by `by`."""

    @abc.abstractmethod
    def scaled(self, origin: float, unit: Any) -> Self:
        """The same bound for the variable (s - origin) / unit."""


class Wall(Bound):
    """Left of `position` for `side=1`, and right of it for `side=-1`."""

    position: Any
    side: int = eqx.field(static=True)

    def excess(self, poles: Array) -> Array:
        return self.side * (poles.real - self.position)

    def widened(self, by: Any) -> Self:
        return replace(self, position=self.position + self.side * by)

    def scaled(self, origin: float, unit: Any) -> Self:
        return replace(self, position=(self.position - origin) / unit)


class Cone(Bound):
    """The sector left of `apex` whose half angle has the cosine `damping`."""

    apex: Any
    damping: Any

    @property
    def sine(self) -> Array:
        return jnp.sqrt(1 - self.damping**2)

    def excess(self, poles: Array) -> Array:
        return (poles.real - self.apex) * self.sine + jnp.abs(poles.imag) * self.damping

    def widened(self, by: Any) -> Self:
        return replace(self, apex=self.apex + by / self.sine)

    def scaled(self, origin: float, unit: Any) -> Self:
        return replace(self, apex=(self.apex - origin) / unit)


class Circle(Bound):
    """Inside the circle for `side=1`, and outside it for `side=-1`."""

    center: Any
    radius: Any
    side: int = eqx.field(static=True)

    def excess(self, poles: Array) -> Array:
        return self.side * (jnp.abs(poles - self.center) - self.radius)

    def widened(self, by: Any) -> Self:
        return replace(self, radius=self.radius + self.side * by)

    def scaled(self, origin: float, unit: Any) -> Self:
        center = (self.center - origin) / unit
        return replace(self, center=center, radius=self.radius / unit)


class Sampled(Bound):
    """The image of `bound` under z = exp(s), where z = origin + unit * pole."""

    bound: Bound
    origin: Any = 0.0
    unit: Any = 1.0

    def excess(self, poles: Array) -> Array:
        return self.bound.excess(logarithm(self.origin + self.unit * poles)) / self.unit

    def widened(self, by: Any) -> Self:
        return replace(self, bound=self.bound.widened(by * self.unit))

    def scaled(self, origin: float, unit: Any) -> Self:
        moved = self.origin + self.unit * origin
        return replace(self, origin=moved, unit=self.unit * unit)


def logarithm(z: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """log z, with z = 0 taken as a very fast real pole."""
    tiny = epsilon(z) ** 2
    return jnp.log(jnp.where(jnp.abs(z) < tiny, tiny, z))


def boundary_noise(poles: Array, speed: Any = 0) -> Float[Array, ""]:
    """The margin that rounding alone could give to a pole on the boundary."""
    return pole_noise(poles) * jnp.fmax(speed, jnp.nanmax(jnp.abs(poles)))


def excesses(
    bounds: tuple[Bound, ...], poles: Complex[Array, " n"]
) -> Float[Array, " bounds"]:
    """The excess of the worst pole over each bound."""
    return jnp.stack([jnp.max(bound.excess(poles)) for bound in bounds])


def widen(bounds: tuple[Bound, ...], by: Float[Array, " bounds"]) -> tuple[Bound, ...]:
    return tuple(bound.widened(by[k]) for k, bound in enumerate(bounds))
