"""Gain schedules: a structure's parameters, linear between knots."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...linalg.realisation import Realisation
from ...runtime.compiling import compiled
from ..arrays import AnyArray, MatrixLike, as_numbers, is_traced, namespace
from ..plants.family import Ranges
from ..plants.system import System, static_gain, unchecked_system
from .compensators import AnyStructure
from .parametric import Parametric, ParametricMap
from .static import GainMap

Knots = Mapping[str, Float[np.ndarray, " knots"]]

# The weight of a step from one knot to the next, beside the barrier of the region.
_ROUGHNESS = 0.1
# A search holds a member of the family for each knot, and its share of every knot.
_MOST_KNOTS = 1000


class Scheduled(eqx.Module):
    """A structure whose parameters follow one or two parameters of a `Family`.

    `Scheduled(PID(), speed=[10, 20, 40])` has a PID at each of three knots. Its
    parameters are linear between them or, for two names, bilinear. The knots must rise,
    and cover the range. Without a structure it is a full gain, or a compensator if
    `place_region` is given an order. The family's other parameters stay unknown.
    """

    structure: Any
    knots: Knots
    names: tuple[str, ...] = eqx.field(static=True)
    """In the order of the table's axes."""

    def __init__(self, structure: AnyStructure | None = None, **knots: MatrixLike):
        if isinstance(structure, Scheduled):
            raise TypeError("give one Scheduled both parameters, not one to another")
        if len(knots) not in (1, 2):
            raise ValueError(
                "Scheduled takes the knots of one or two parameters, such as "
                f"speed=[10, 20, 40], but it was given {len(knots)}"
            )
        self.structure, self.names = structure, tuple(knots)
        self.knots = {name: _as_knots(name, x) for name, x in knots.items()}
        if (count := math.prod(map(len, self.knots.values()))) > _MOST_KNOTS:
            raise ValueError(
                f"the schedule has {count:,} knots, and the limit is {_MOST_KNOTS:,}. Use "
                "fewer: the parameters are linear between them, so a handful often does"
            )

    def knots_for(self, ranges: Ranges) -> Knots:
        """The knots in their order, if they fit these ranges."""
        for name, knots in self.knots.items():
            if name not in ranges:
                raise ValueError(
                    f"the schedule follows {name}, but the Family has {', '.join(ranges)}"
                )
            low, high = ranges[name]
            span = f"its range of {low:g} to {high:g}"
            if knots[0] > low or knots[-1] < high:
                raise ValueError(
                    f"the knots of {name} run from {knots[0]:g} to {knots[-1]:g}, and do "
                    f"not cover {span}"
                )
            if knots[1] <= low or knots[-2] >= high:
                raise ValueError(f"an outer knot of {name} has no effect within {span}")
        return {name: self.knots[name] for name in self.names}


def _as_knots(name: str, value: Any) -> np.ndarray:
    knots = as_numbers(name, value)
    if is_traced(knots):
        raise TypeError(f"the knots of {name} must be concrete")
    knots = np.asarray(knots, float)
    if knots.ndim != 1 or len(knots) < 2 or np.any(np.diff(knots) <= 0):
        raise ValueError(
            f"the knots of {name} must be two or more rising numbers, not {value!r:.60}"
        )
    return knots


def grid_of(knots: Knots) -> list[dict[str, float]]:
    """Each knot, in the order of the flattened table."""
    return [
        dict(zip(knots, x, strict=True)) for x in itertools.product(*knots.values())
    ]


def shares_of(knots: Any, values: Any) -> Float[AnyArray, " all"]:
    """Each knot's weight at a value of each variable. Beyond the ends, they hold."""
    xp, shares = namespace(knots), 1.0
    for x, value in zip(knots, values, strict=True):
        passed = xp.clip((value - x[:-1]) / (x[1:] - x[:-1]), 0, 1)
        own = xp.pad(passed, (1, 0), constant_values=1) - xp.pad(passed, (0, 1))
        shares = xp.outer(shares, own).ravel()
    return shares


def _blended(shares: Array, table: Any) -> Any:
    return jax.tree.map(lambda x: jnp.tensordot(shares, x, 1), table)


class Schedule(eqx.Module):
    """A schedule that has been tuned. Each array of its tables has a row for each knot.

    `law` makes a controller of `params`. Without one, the matrices are linear themselves.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    knots: tuple[Any, ...]
    matrices: Realisation
    params: Any
    law: Parametric | None
    dt: Any

    def __call__(self, *values: Any) -> tuple[System, Any]:
        """The controller and its params, for a value of each of `names."""
        shares = shares_of(tuple(map(jnp.asarray, self.knots)), values)
        params = _blended(shares, self.params)
        if self.law is None:
            found = _blended(shares, self.matrices)
        elif isinstance(found := self.law.controller(params), System):
            found = found.matrices
        else:
            found = static_gain(jnp.reshape(found, self.matrices.D.shape[1:])).matrices
        return unchecked_system(*found, self.dt), params


@compiled()
def scheduled(schedule: Schedule, values: list[Any]) -> tuple[System, Any]:
    return schedule(*values)


class ScheduledMap(GainMap):
    """A schedule on some members of a family: its gain has a first axis over them.

    `maps` is the structure, with a first axis over the knots, since each has its own start.
    """

    maps: GainMap
    shares: Float[AnyArray, "members knots"]
    grid: tuple[int, ...] = eqx.field(static=True)

    @property
    def first(self) -> GainMap:
        return jax.tree.map(lambda x: x[0], self.maps)

    @property
    def size(self) -> int:
        return self.shares.shape[1] * self.first.size

    @property
    def shape(self) -> tuple[int, int]:
        return self.first.shape

    def _rows(self, params: Array) -> Array:
        return params.reshape(self.shares.shape[1], -1)

    def table(self, params: Array) -> tuple[Array, Any]:
        """The gain and `Design.params` at each knot."""
        at_knot = jax.vmap(lambda own, x: (own.gain(x), own.describe(x)))
        return at_knot(self.maps, self._rows(params))

    def gain(self, params: Array) -> Array:
        K, described = _blended(self.shares, self.table(params))
        first = self.first
        return (
            jax.vmap(first.gain_of)(described)
            if isinstance(first, ParametricMap)
            else K
        )

    def describe(self, params: Array) -> Any:
        return _blended(self.shares, self.table(params)[1])

    def params(self, K: Array) -> Array:
        """For a gain at each knot."""
        return jax.vmap(lambda own, K: own.params(K))(self.maps, K).ravel()

    def effects(self, weights: Array) -> Array:
        return jnp.tile(self.first.effects(weights), self.shares.shape[1])

    def roughness(self, params: Array) -> Any:
        rows = params.reshape(*self.grid, -1)
        steps = (jnp.diff(rows, axis=k) ** 2 for k in range(len(self.grid)))
        return _ROUGHNESS * sum(jnp.mean(jnp.log1p(x.sum(-1))) for x in steps)

    def fixed_part(self, dtype: Any) -> Array:
        return self.first.fixed_part(dtype)

    def tuned_to(self, speed: Array, inputs: Array, outputs: Array) -> Self:
        tune = jax.vmap(
            lambda own: own.tuned_to(speed, inputs, outputs),
            axis_size=self.shares.shape[1],
        )
        return replace(self, maps=tune(self.maps))

    def spread(self, params: Array) -> Array:
        """The same at every knot, so that all set out in one valley."""
        count = self.shares.shape[1]
        return jnp.tile(self.first.spread(self._rows(params)[0] * count**0.5), count)

    def detour(self, step: Array, number: Array) -> Array:
        return jnp.tile(
            self.first.detour(self._rows(step)[0], number), self.shares.shape[1]
        )

    @property
    def may_rest(self) -> bool:
        return self.maps.may_rest

    @property
    def is_guess(self) -> bool:
        return self.maps.is_guess

    @property
    def is_loosened(self) -> Any:
        return self.first.is_loosened

    def loosened(self, where: Any) -> Self:
        each = namespace(where).full(self.shares.shape[1], where)
        return replace(self, maps=self.maps.loosened(each))
