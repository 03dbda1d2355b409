"""What the public calls take."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

from .arrays import MatrixLike
from .plants.nonrational import AnySystemLike
from .plants.system import System, SystemLike


class HasController(Protocol):
    """A `Design`, a `Servo` or a `Loop`."""

    @property
    def controller(self) -> System: ...


# One plant or several, and a controller, for which a gain or a design may stand.
PlantLike: TypeAlias = AnySystemLike | Sequence[AnySystemLike]
ControllerLike: TypeAlias = SystemLike | MatrixLike | HasController
# For each station or for all, or "auto".
OrderLike: TypeAlias = int | Sequence[int] | str
