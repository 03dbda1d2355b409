"""What every solver takes and returns."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..model.problem import Problem
from ..model.status import Ending, Status
from ..model.targets.bounds import Bound
from ..model.targets.poles import Targets
from ..results.data import Path

Target = TypeVar("Target")


class Start(NamedTuple):
    """One of a design's starts. The first is the caller's `init`, or zero."""

    number: Int[Array, ""]
    params: Float[Array, " q"]
    key: PRNGKeyArray
    given: Bool[Array, ""] | np.bool_
    """Whether the parameters are the caller's."""
    may_stay: Bool[Array, ""]
    """Whether they are a design as they stand, if they meet the request."""
    room: Any = 0.0
    """The share by which to tighten the limits, since the verdict found one missed."""


class ScaledRegion(NamedTuple):
    """A region in the problem's scale."""

    bounds: tuple[Bound, ...]
    interval: tuple[Float[Array, ""], Float[Array, ""]]
    """Its ends on the real axis, which may be infinite."""
    relax: Bool[Array, ""]


class Attempt(NamedTuple):
    """A solver's answer. Its status only explains a failure that is measured later."""

    params: Float[Array, " q"]
    status: Any = Status.SUCCESS
    steps: Any = 0
    t: Float[Array, ""] | None = None
    active: Bool[Array, " bounds"] | None = None
    cost: Float[Array, ""] | None = None
    """Ranks the starts that fail, in place of their measured violation."""
    value: Float[Array, ""] | None = None
    """The objective, which ranks the starts that succeed."""
    weight: Float[Array, ""] | None = None
    """The barrier's last weight, in the objective's units."""
    path: Path | None = None
    effort: Float[Array, ""] | None = None
    """Ranks the starts that succeed with no objective. Up to 1 it is ordinary."""
    ending: Any = Ending.MINIMUM
    stationary: Any = False
    """Whether the objective's slopes show a local minimum."""
    binding: Bool[Array, " limits"] | None = None
    """Which limits hold the objective back."""
    slack: Any = 0.0
    """The share by which the search takes its answer to be inside the limits."""


class Sizes(NamedTuple):
    """What a solver's memory depends on. The first two are sums over the plants."""

    states: int
    entries: int
    """Of the closed loops' matrices."""
    inputs: int
    params: int
    poles: int


@dataclass(frozen=True)
class Solver(abc.ABC, Generic[Target]):
    """A method and its settings. Settings are static: new ones compile anew."""

    default_starts: ClassVar[int] = 1
    minimises: ClassVar[Literal["objective", "conditioning"] | None] = None
    """What its gain is a minimum of, and so how the gain is differentiated. With None,
    the derivative is the least change that keeps the goal met."""
    kernel_size: ClassVar[int] = 4000
    """The most operations that a batch runs as one kernel. More compile for minutes."""

    def suits_one_kernel(self, n_states: int) -> bool:
        """Whether a batch gains by a single kernel, which cannot call LAPACK."""
        return True

    def small_form(self, n_states: int) -> Callable[..., Any] | None:
        """A state feedback kernel in lanes to try first, such as `deflate_small`."""
        return None

    @property
    def in_turn(self) -> bool:
        """Whether a CPU takes the members of a batch one by one, and not in step."""
        return False

    def memory(self, sizes: Sizes) -> int:
        """The real numbers that it holds at once, beyond some tens of closed loops."""
        return 0

    @property
    def compared(self) -> float:
        """How many starts to compare by their objective, from the first success on."""
        return math.inf

    @property
    def name(self) -> str:
        return type(self).__name__

    @abc.abstractmethod
    def solve(self, problem: Problem, target: Target, start: Start, /) -> Attempt: ...


class PoleSolver(Solver[Targets]):
    """Places poles at points."""


class StateSolver(PoleSolver):
    """Places all poles at points, by unstructured state feedback only."""


class RegionSolver(Solver[ScaledRegion]):
    """Places poles inside a region."""

    @property
    def in_turn(self) -> bool:
        # In loops nested three deep, waiting costs more than running in step saves.
        return True


@dataclass(frozen=True)
class Wrapper(Solver[Any]):
    """A step that a verb adds around the caller's solver, whose name it keeps."""

    inner: Solver

    @property
    def in_turn(self) -> bool:
        return self.inner.in_turn

    def memory(self, sizes: Sizes) -> int:
        return self.inner.memory(sizes)

    @property
    def name(self) -> str:
        return self.inner.name
