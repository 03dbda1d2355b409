"""A tuned parameter, as an objective."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg.basics import or_one, soft_max
from ..model.arrays import as_count
from ..model.loop import Loop
from ..model.structures.ranges import require_known
from .base import Objective, builder


def _entries(goal: Objective, loop: Loop, name: str, index: tuple[int, ...]) -> Array:
    params: Any = loop.params
    params = params._asdict() if hasattr(params, "_asdict") else params
    require_known("param", name, params if isinstance(params, Mapping) else ())
    value = jnp.asarray(params[name])
    if len(index) > value.ndim or any(map(np.greater_equal, index, value.shape)):
        raise ValueError(f"{goal} does not exist: {name} has shape {value.shape}")
    return value[index].ravel()


class Param(Objective):
    """The sum of a parameter's entries or, in a limit, the `worst`: "max" or "min"."""

    name: str = eqx.field(static=True)
    index: tuple[int, ...] = eqx.field(static=True)
    absolute: bool = eqx.field(static=True, default=False)
    worst: str = eqx.field(static=True, default="")

    def _entries(self, loop: Loop) -> Array:
        value = _entries(self, loop, self.name, self.index)
        return jnp.abs(value) if self.absolute else value

    @property
    def is_margin(self) -> bool:  # pyright: ignore
        return self.worst == "min"

    def __call__(self, loop: Loop) -> Array:
        entries, sign = self._entries(loop), -1 if self.is_margin else 1
        return sign * soft_max(sign * entries) if self.worst else jnp.sum(entries)

    def pieces(self, loop: Loop) -> Array:
        return self._entries(loop) if self.worst else super().pieces(loop)

    def limited(self, lower: bool) -> Objective:
        return replace(self, worst="min" if lower else "max")

    def __abs__(self) -> Objective:
        return replace(self, absolute=True)

    def __str__(self) -> str:
        text = self.name + (str(list(self.index)) if self.index else "")
        return f"abs({text})" if self.absolute else text


class GeometricMean(Objective):
    name: str = eqx.field(static=True)
    entries: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, loop: Loop) -> Array:
        indices = [(k,) for k in self.entries] or [()]
        sizes = jnp.abs(
            jnp.concatenate([_entries(self, loop, self.name, x) for x in indices])
        )
        if len(sizes) == 1:
            return sizes[0]
        return jnp.where(
            jnp.any(sizes == 0), 0, jnp.exp(jnp.mean(jnp.log(or_one(sizes))))
        )

    def __str__(self) -> str:
        return f"geometric mean of {self.name}{list(self.entries) or ''}"


def _as_name(builder: str, name: Any) -> str:
    if not isinstance(name, str):
        raise TypeError(f"{builder} takes a name, such as 'ki', but got {name!r:.60}")
    return name


@builder
def param(name: str, *index: int) -> Objective:
    """The entry of `Design.params` with this name, or its part at this index.

    Several entries, such as the ki of several loops, are summed in an objective, and
    bounded one by one in a limit. `abs` applies to each.
    """
    index = tuple(as_count("param's index", k, 0) for k in index)
    return Param(_as_name("param", name), index)


@builder
def geometric_mean(name: str, *entries: int) -> Objective:
    """The geometric mean of the sizes of a parameter's entries: all, or those named.

    `-geometric_mean("ki")` asks for the most integral gain in every loop. A sum would give
    it all to the loop in which it is cheapest. Here 1% counts the same in each, whatever
    its units and its sign. Leave cross terms out, since they may be best at zero.
    """
    entries = tuple(as_count("each of entries", k, 0) for k in entries)
    return GeometricMean(_as_name("geometric_mean", name), entries)
