"""What a design holds."""

from dataclasses import KW_ONLY, field
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from ..model.arrays import STATIC, AnyArray, is_traced, namespace, record
from ..model.status import Status
from ..model.structures.ranges import on_ends
from ..model.targets.regions import Region
from .coverage import Coverage
from .limits import MeasuredLimit


class Path(NamedTuple):
    """The steps of a flow, for plots: the fields share their first axis.

    For traced input that axis has a fixed length, and the unused rows hold NaN.
    """

    t: AnyArray
    K: AnyArray
    poles: AnyArray


@record
class Stats:
    """The work behind a design.

    `steps` counts the solvers' steps over all `starts` that ran. `t` is how far a
    flow got, from 0 to 1, and NaN for other methods.
    """

    steps: AnyArray
    starts: AnyArray
    _t: AnyArray
    _method: AnyArray
    _active: AnyArray | None
    _methods: tuple[str, ...] = field(metadata=STATIC)
    _bounds: tuple[str, ...] = field(metadata=STATIC)
    _ending: Any = 0
    _loosened: Any = False
    """Whether the start that won was free to leave the structure's usual form."""

    @property
    def t(self) -> AnyArray:
        xp = jnp if is_traced(self._t) else np
        return xp.where(xp.isinf(self._t), np.nan, self._t)[()]

    @property
    def method(self) -> Any:
        """The name of the solver that found the gain; an array of names for a batch."""
        if len(self._methods) == 1:
            return self._methods[0]
        names = np.array(self._methods)[np.asarray(self._method)]
        return names if names.ndim else str(names)

    @property
    def active_bounds(self) -> tuple[str, ...]:
        """The bounds that stopped a regional design; for a batch, any of its members."""
        if self._active is None:
            return ()
        active = np.asarray(self._active)
        return tuple(
            name for k, name in enumerate(self._bounds) if active[..., k].any()
        )

    def __repr__(self) -> str:
        if is_traced(self):
            return "Stats(traced)"
        return (
            f"Stats(method={self.method!r}, steps={self.steps}, starts={self.starts}, "
            f"t={self.t}, active_bounds={self.active_bounds})"
        )


@record
class DesignData:
    """The fields of `Design`, which describes them and adds their text."""

    _: KW_ONLY
    K: AnyArray
    controller: Any = None
    params: Any = None
    poles: AnyArray
    error: AnyArray | None = None
    margin: AnyArray | None = None
    cost: AnyArray | None = None
    converged: AnyArray | None = None
    limits: tuple[MeasuredLimit, ...] = ()
    success: AnyArray
    stats: Stats
    plant: Any = None
    structure: Any = None
    targets: AnyArray | None = None
    region: Region | None = None
    path: Path | None = None
    riccati: AnyArray | None = None
    links: AnyArray | None = None
    _status: AnyArray
    _obstacles: AnyArray
    order: int | tuple[int, ...] = field(metadata=STATIC, default=0)
    coverage: Coverage | None = field(metadata=STATIC, default=None)
    _reason: str = field(metadata=STATIC, default="")
    _verb: str = field(metadata=STATIC, default="")
    """The call that was made, unless it was `place_output` or `place_region`."""
    _note: str = field(metadata=STATIC, default="")
    """How the plant's size changed the method."""
    _ignores: bool = field(metadata=STATIC, default=False)
    """Whether `fixed_modes` has modes that the region let be."""
    _at_ends: tuple[str, ...] = field(metadata=STATIC, default=())
    """`at_ends`, for a file that cannot hold the structure."""

    @property
    def status(self) -> Any:
        """A `Status`; for a batch or under `jit`, an array that compares with one."""
        if is_traced(self._status) or np.ndim(self._status):
            return self._status
        return Status(int(self._status))

    @property
    def at_ends(self) -> tuple[str, ...]:
        """The params that lie on an end of their range; for a batch, in any member."""
        structure = getattr(self.structure, "structure", self.structure)
        if not (ranges := getattr(structure, "ranges", None)):
            return self._at_ends
        if is_traced(self.params):
            raise TypeError("at_ends holds names: read it outside jit, vmap and grad")
        return on_ends(self.params, ranges)

    @property
    def fixed_modes(self) -> AnyArray:
        """The modes that made it fail, or that it ignored. A batch pads them with NaN."""
        xp = jnp if is_traced(self._obstacles) else np
        modes, status = xp.asarray(self._obstacles), xp.asarray(self._status)[..., None]
        fixed = xp.isfinite(cast(Any, modes)) & (status != Status.NOT_ASSIGNABLE)
        padded = xp is jnp or modes.ndim > 1
        modes = xp.where(fixed, modes, np.nan) if padded else modes[fixed]
        return namespace(self._obstacles).asarray(modes)
