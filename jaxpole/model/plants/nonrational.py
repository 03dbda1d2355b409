"""Plants that no finite set of states describes: with dead time, or only measured."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax

from ...linalg.realisation import Realisation
from .system import System, SystemLike, operand, unchecked_system


class NonRational(abc.ABC):
    """A pytree. Its `matrices` connect as a `Realisation` does.

    It takes `*` with systems, matrices and numbers, `/` by a number, and `-` in front.
    """

    dt: Any
    lack: ClassVar[str]
    remedy: ClassVar[str]
    doubt: ClassVar[str]
    """Why a figure of it may be unknown."""

    @property
    def refusal(self) -> str:
        """Why a call that needs a `System` cannot take it, and what to do."""
        return f"{self.lack}, so this call cannot take it: {self.remedy}"

    @property
    @abc.abstractmethod
    def matrices(self) -> Any: ...

    def completed(self) -> Self:
        """With what every loop around it needs, worked out once."""
        return self

    @property
    def whole(self) -> Any:
        """The matrices on which its loops are closed and judged."""
        return self.matrices

    @abc.abstractmethod
    def like(self, matrices: Any) -> Self:
        """The plant of this kind that has them."""

    def closed_like(self, matrices: Any) -> Self:
        """As `like`, for a closed loop's matrices with their spectrum."""
        return self.like(matrices)

    @abc.abstractmethod
    def model(self) -> Realisation:
        """A rational stand-in for a search."""

    @abc.abstractmethod
    def with_roots(self, matrices: Any, controller: Realisation, judged: bool) -> Any:
        """The matrices of its loop under this controller, with their spectrum."""

    @abc.abstractmethod
    def examined(self) -> Any:
        """Its own matrices, with their spectrum."""

    @abc.abstractmethod
    def _times(self, other: Any, after: bool) -> Self: ...

    @property
    @abc.abstractmethod
    def n_states(self) -> int: ...

    @property
    def n_inputs(self) -> int:
        return self.matrices.shape[1]

    @property
    def n_outputs(self) -> int:
        return self.matrices.shape[0]

    __array_ufunc__ = None

    def __mul__(self, other: Any) -> Self:
        flat = (1, -1) if self.n_inputs == 1 else (-1, 1)
        return self._times(as_operand(other, flat), after=False)

    def __rmul__(self, other: Any) -> Self:
        flat = (-1, 1) if self.n_outputs == 1 else (1, -1)
        return self._times(as_operand(other, flat), after=True)

    def __neg__(self) -> Self:
        return self.like(self.matrices.affine(-1, 0))

    def __truediv__(self, number: Any) -> Self:
        return operand(1.0, (1, 1)) / number * self


AnySystem = System | NonRational
AnySystemLike = SystemLike | NonRational


def as_operand(value: Any, flat: tuple[int, int]) -> AnySystem:
    return value if isinstance(value, NonRational) else operand(value, flat)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Modelled(System):
    """The model that solvers see, with the `exact` plant on which loops are measured."""

    exact: Any


def modelled(parts: tuple[Realisation, Any], dt: Any) -> Any:
    """From the model's matrices and the exact plant, which is None for a rational one."""
    matrices, exact = parts
    if exact is None:
        return unchecked_system(*matrices, dt)
    system = object.__new__(Modelled)
    vars(system).update(Realisation(*matrices)._asdict(), dt=dt, exact=exact)
    return system


jax.tree_util.register_pytree_node(
    Modelled,
    lambda x: (((x.matrices, x.exact), x.dt), None),
    lambda _, parts: modelled(*parts),
)


def exact_of(plant: System) -> Any:
    return plant.exact if isinstance(plant, Modelled) else None
