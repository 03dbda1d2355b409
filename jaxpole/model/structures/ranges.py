"""Ranges of parameters, held exactly by the coordinates that a search moves in."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...linalg.basics import or_one
from ..arrays import MatrixLike, as_numbers, is_traced

RangesLike: TypeAlias = Mapping[str, tuple[MatrixLike | None, MatrixLike | None]]
Ranges: TypeAlias = dict[str, tuple[Any, Any]]

# A coordinate has no slope at an end of its range, so a start on one moves in by this
# angle, which is 2.5e-5 of the range.
_INSET = 1e-2
# A value within this share of an end lies on it.
_ON_END = 2e-3


def require_known(what: str, name: Any, known: Iterable[Any]) -> None:
    if name not in (known := list(known)):
        raise ValueError(
            f"{what} names {name!r}, which is not among the parameters: "
            + (", ".join(map(str, known)) or "this structure has none with a name")
        )


def as_ranges(ranges: RangesLike | None, known: Iterable[str]) -> Ranges:
    """For some of the known names, two ends, each an array or None."""
    if not isinstance(ranges := {} if ranges is None else ranges, Mapping):
        raise TypeError(f"ranges must be such as dict(kp=(0, 10)), not {ranges!r:.60}")
    found, known = {}, list(known)
    for name, ends in ranges.items():
        require_known("ranges", name, known)
        if not np.iterable(ends) or isinstance(ends, str) or len(list(ends)) != 2:
            raise ValueError(
                f"the range of {name} must be (low, high), with None for an open end, "
                f"but it is {ends!r:.60}"
            )
        low, high = found[name] = tuple(
            None
            if end is None or (isinstance(end, float) and end == side)
            else as_numbers(f"the range of {name}", end)
            for end, side in zip(ends, (-np.inf, np.inf), strict=True)
        )
        closed = low is not None and high is not None and not is_traced(low, high)
        if closed and np.any(np.greater(low, high)):
            raise ValueError(f"the range of {name} is empty: {low} is above {high}")
    return found


def require_within(what: str, params: Any, ranges: Ranges) -> None:
    """Raise unless the ranges fit the shapes and, if `what` names them, the values."""
    for name, (low, high) in ranges.items():
        if name not in params:
            continue
        value = params[name]
        for end, beyond in ((low, np.less), (high, np.greater)):
            if end is None:
                continue
            if np.shape(end) not in ((), np.shape(value)):
                raise ValueError(
                    f"the range of {name} must have numbers for ends, or arrays of shape "
                    f"{np.shape(value)}, but one has shape {np.shape(end)}"
                )
            if what and not is_traced(value, end) and np.any(beyond(value, end)):
                raise ValueError(
                    f"{what} has {name} = {value}, outside its range of {low} to {high}"
                )


def on_ends(params: Mapping[str, Any], ranges: Ranges) -> tuple[str, ...]:
    """The names of which some entry lies on an end, as nearly as a search comes to one."""

    def is_on_end(name: str) -> bool:
        low, high = ranges[name]
        ends = [np.asarray(x) for x in (low, high) if x is not None]
        if len(ends) == 2:
            width = ends[1] - ends[0]
        else:
            width = max(np.max(np.abs(params[x])) for x in ranges if x in params)
            width = np.where(np.array(ends) == 0, width, np.inf)
        # An end at zero has no size of its own.
        sizes = (
            np.where(x == 0, _ON_END * width, np.minimum(abs(x), width)) for x in ends
        )
        gaps = (np.abs(np.asarray(params[name]) - x) for x in ends)
        return any(np.any(x <= _ON_END * y) for x, y in zip(gaps, sizes, strict=True))

    return tuple(x for x in ranges if x in params and is_on_end(x))


class Interval(NamedTuple):
    """Values between two ends, which may be infinite, as a function of a free coordinate.

    It turns back at an end, as in MINUIT (James and Roos 1975), so an optimum there is an
    ordinary minimum. Values move in proportion to their size, down to `scale`.
    """

    low: Array
    high: Array
    scale: Array

    @classmethod
    def of(cls, ends: tuple[Any, Any], scale: Array) -> "Interval":
        low, high = (
            jnp.zeros_like(scale) + (side if end is None else end)
            for end, side in zip(ends, (-jnp.inf, jnp.inf), strict=True)
        )
        return cls(low, high, scale)

    def _warped(self) -> tuple[Array, Array, Array, list[Array]]:
        """The scale, the ends in its terms, and whether both, the low or the high exist."""
        above, below = self.low > -jnp.inf, self.high < jnp.inf
        low, high = jnp.where(above, self.low, 0), jnp.where(below, self.high, 0)
        scale = jnp.select([low > 0, high < 0], [low, -high], self.scale)
        ends = jnp.arcsinh(low / scale), jnp.arcsinh(high / scale)
        return scale, *ends, [above & below, above, below]

    def value(self, u: Array) -> Array:
        scale, a, b, kinds = self._warped()
        rise = u**2 / (1 + jnp.sqrt(1 + u**2))
        w = jnp.select(
            kinds, [a + (b - a) * jnp.sin(u / 2) ** 2, a + rise, b - rise], u
        )
        value = scale * jnp.sinh(within_reach(w))
        return jnp.select(
            [value < self.low, value > self.high], [self.low, self.high], value
        )

    def coordinate(self, value: Array, inset: float = _INSET) -> Array:
        scale, a, b, kinds = self._warped()
        w = jnp.arcsinh(value / scale)
        angle = 2 * jnp.arcsin(jnp.sqrt(jnp.clip((w - a) / or_one(b - a), 0, 1)))
        rise = jnp.maximum(jnp.where(kinds[1], w - a, b - w), 0)
        one_sided = jnp.maximum(jnp.sqrt(rise * (rise + 2)), inset)
        return jnp.select(
            kinds, [jnp.clip(angle, inset, jnp.pi - inset), *[one_sided] * 2], w
        )

    def on_side(self, sign: Array) -> "Interval":
        """Its part with this sign, unless that is 0 or it has no such part."""
        low = jnp.where((sign > 0) & (self.high > 0) & (self.low < 0), 0, self.low)
        high = jnp.where((sign < 0) & (self.low < 0) & (self.high > 0), 0, self.high)
        return Interval(low, high, self.scale)


def within_reach(exponent: Array) -> Array:
    """So that a product of a few exponentials stays finite."""
    most = np.log(jnp.finfo(exponent.dtype).max) / 4
    return jnp.clip(exponent, -most, most)
