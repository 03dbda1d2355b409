"""A tuned parameter, as an objective."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg.basics import soft_max
from ..model.arrays import as_count
from ..model.loop import Loop
from ..model.structures.ranges import require_known
from .base import Objective, builder


class Param(Objective):
    """The sum of a parameter's entries or, in a limit, the `worst`: "max" or "min"."""

    name: str = eqx.field(static=True)
    index: tuple[int, ...] = eqx.field(static=True)
    absolute: bool = eqx.field(static=True, default=False)
    worst: str = eqx.field(static=True, default="")

    def _entries(self, loop: Loop) -> Array:
        params: Any = loop.params
        params = params._asdict() if hasattr(params, "_asdict") else params
        require_known("param", self.name, params if isinstance(params, Mapping) else ())
        value = jnp.asarray(params[self.name])
        if len(self.index) > value.ndim or any(
            map(np.greater_equal, self.index, value.shape)
        ):
            raise ValueError(
                f"{self} does not exist: {self.name} has shape {value.shape}"
            )
        value = value[self.index].ravel()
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


@builder
def param(name: str, *index: int) -> Objective:
    """The entry of `Design.params` with this name, or its part at this index.

    Several entries, such as the ki of several loops, are summed in an objective, and
    bounded one by one in a limit. `abs` applies to each.
    """
    if not isinstance(name, str):
        raise TypeError(f"param takes a name, such as 'ki', but got {name!r:.60}")
    return Param(name, tuple(as_count("param's index", k, 0) for k in index))
