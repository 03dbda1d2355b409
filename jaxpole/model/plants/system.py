"""Linear systems in state space."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np

from ...linalg.realisation import Realisation
from ..arrays import (
    AnyArray,
    MatrixLike,
    ScalarLike,
    as_gain,
    as_matrix,
    as_scalar,
    is_traced,
    require_gain_shape,
)
from .arithmetic import product, total
from .foreign import is_foreign, require, state_space
from .sampling import UNSPECIFIED, agreement, as_dt, common_dt
from .transfer.functions import Improper
from .tuples import tuple_state_space


# An Equinox module would add a tenth to the time of a small design.
@dataclass(frozen=True, init=False, repr=False, eq=False)
class System:
    """dx/dt = A x + B u and y = C x + D u; with `dt`, x[k+1] = A x[k] + B u[k].

    `C=None` measures every state, and `D=None` is zero. A flat B is one input and a
    flat C one output. `dt=True` takes the sampling time of whatever the system is joined
    to, and counts as 1 until then. A system is a pytree, so it passes through `jit` and
    `vmap`.

    It takes `*`, `+` and `-` with systems, matrices and numbers, and `/` by a number.
    `G * K` is K and then G, as with matrices. No state is ever dropped.
    """

    A: AnyArray
    B: AnyArray
    C: AnyArray
    D: AnyArray
    dt: AnyArray | None

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike | None = None,
        D: MatrixLike | None = None,
        dt: ScalarLike | None = None,
    ):
        A = as_matrix("A", A)
        n = len(A)
        if A.shape != (n, n):
            raise ValueError(f"A must be square, but has shape {A.shape}")
        B = as_matrix("B", B, (1, -1) if n == 1 else (-1, 1))
        if len(B) != n:
            raise ValueError(
                f"B must have {n} rows, one for each state of A, "
                f"but has shape {B.shape}"
            )
        flat = (-1, 1) if n == 1 else (1, -1)
        C = np.eye(n) if C is None else as_matrix("C", C, flat)
        if C.shape[1] != n:
            raise ValueError(
                f"C must have {n} columns, one for each state of A, "
                f"but has shape {C.shape}"
            )
        D = _feedthrough(D, (len(C), B.shape[1]))
        vars(self).update(A=A, B=B, C=C, D=D, dt=as_dt(dt))

    @property
    def n_states(self) -> int:
        return self.A.shape[-1]

    @property
    def n_inputs(self) -> int:
        return self.B.shape[-1]

    @property
    def n_outputs(self) -> int:
        return self.C.shape[-2]

    @property
    def matrices(self) -> Realisation:
        return Realisation(self.A, self.B, self.C, self.D)

    # With this an array on the left leaves the operation to the system.
    __array_ufunc__ = None

    def __mul__(self, other: "SystemLike | MatrixLike") -> "System":
        if hasattr(other, "refusal"):  # A plant that is not rational does the work.
            return NotImplemented
        flat = (1, -1) if self.n_inputs == 1 else (-1, 1)
        return _joined(product, self, operand(other, flat))

    def __rmul__(self, other: "SystemLike | MatrixLike") -> "System":
        flat = (-1, 1) if self.n_outputs == 1 else (1, -1)
        return _joined(product, operand(other, flat), self)

    def __add__(self, other: "SystemLike | MatrixLike") -> "System":
        if isinstance(other, int) and other == 0:  # what `sum` starts from
            return self
        if hasattr(other, "refusal"):
            return NotImplemented
        flat = (-1, 1) if self.n_inputs == 1 else (1, -1)
        return _joined(total, self, operand(other, flat))

    __radd__ = __add__

    def __neg__(self) -> "System":
        return unchecked_system(self.A, self.B, -self.C, -self.D, self.dt)

    def __sub__(self, other: "SystemLike | MatrixLike") -> "System":
        return -(-self + other)

    def __rsub__(self, other: "SystemLike | MatrixLike") -> "System":
        return -self + other

    def __truediv__(self, number: ScalarLike) -> "System":
        if is_system(number):
            raise TypeError(
                "a system divides by a number only; for G / (1 + G K), call "
                "jaxpole.feedback(G, K)"
            )
        number = as_scalar("the divisor", number)
        if not is_traced(number) and number == 0:
            raise ZeroDivisionError("a system cannot be divided by zero")
        return self * (1 / number)

    def _to_matrices(self) -> list[np.ndarray]:
        return [np.array(matrix, float) for matrix in self.matrices]

    def to_control(self) -> Any:
        """The same system as python-control's `StateSpace`."""
        dt = self.dt is UNSPECIFIED or float(0 if self.dt is None else self.dt)
        return require("control", "control").ss(*self._to_matrices(), dt)

    def to_scipy(self) -> Any:
        """The same system as SciPy's `StateSpace`."""
        from scipy.signal import StateSpace

        sampling = (
            {} if self.dt is None else {"dt": self.dt is UNSPECIFIED or float(self.dt)}
        )
        return StateSpace(*self._to_matrices(), **sampling)

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in "ABCD"}
        if is_traced(self) or np.ndim(self.A) != 2:
            return (
                f"System({', '.join(f'{k}: {np.shape(x)}' for k, x in shown.items())})"
            )
        rows = (
            f"  {k}={np.array2string(np.asarray(x), prefix='    ')}\n"
            for k, x in shown.items()
        )
        return f"System(\n{''.join(rows)}  dt={self.dt}\n)"


class ForeignSystem(Protocol):
    """One of python-control or of SciPy."""

    @property
    def dt(self) -> float | None: ...


SystemLike: TypeAlias = System | ForeignSystem | tuple[MatrixLike | None, ...]


def _feedthrough(value: Any, shape: tuple[int, int]) -> AnyArray:
    if value is None:
        return np.zeros(shape)
    D = as_matrix("D", value, (-1, 1) if shape[1] == 1 else (1, -1))
    if D.shape == shape:
        return D
    if D.size == 1 and not is_traced(D) and not np.any(D):
        return np.zeros(shape)
    raise ValueError(
        f"D must have shape {shape}, outputs by inputs, but has shape {D.shape}"
    )


def is_system(value: Any) -> bool:
    return isinstance(value, System) or is_foreign(value)


def as_system(value: Any, name: str = "plant", own_states: bool = False) -> System:
    """One `System`, perhaps without states, from one, a tuple, or a foreign system."""
    if isinstance(value, tuple):
        value = getattr(value, "system", value)  # A Loop stands for its closed loop.
    if refusal := getattr(value, "refusal", ""):
        raise TypeError(f"{name} {refusal}")
    listed = isinstance(value, tuple) and 2 <= len(value) <= 5
    if not (listed or is_system(value)):
        raise TypeError(
            f"{name.partition('[')[0]} must be a System, a tuple (A, B, C, D), or a "
            f"python-control or SciPy system, but {name} is a {type(value).__name__}"
            + "; call its at() for one member"
            * hasattr(value, "member")
        )
    system: Any = value
    try:
        if listed:
            system = System(*tuple_state_space(value, name))
        elif not isinstance(value, System):
            system = System(*state_space(value, own_states))
    except Improper as error:
        error.name = name
        raise
    except ValueError as error:
        if name == "plant" or str(error).startswith(name):
            raise
        raise ValueError(f"in {name}, {error}") from None
    if system.A.ndim != 2:
        raise ValueError(
            f"{name} holds a batch of systems; map over it with jax.vmap, or "
            "for a schedule call design.at(...)"
        )
    return system


def in_step(plant: Any, partner: System, names: str) -> tuple[Any, System]:
    """Both at their `common_dt`. A partner without states fits any plant."""
    free = not partner.n_states
    if free and (plant.dt is None) != (partner.dt is None):
        return plant, at_dt(partner, plant.dt)
    dt = common_dt(plant.dt, partner.dt, names, free)
    return at_dt(plant, dt), at_dt(unless_apart(partner, None if free else dt), dt)


def unless_apart(system: Any, dt: Any) -> Any:
    """The system, or NaN if a traced sampling time turns out to differ from its own."""
    if not isinstance(system, System) or (factor := agreement(system.dt, dt)) is None:
        return system
    spoiled = copy.copy(system)
    vars(spoiled).update(A=factor * system.A)
    return spoiled


def operand(value: Any, flat: tuple[int, int]) -> System:
    if is_system(value) or isinstance(value, tuple):
        return as_system(value, "operand")
    return static_gain(as_matrix("operand", value, flat))


def as_controller(value: Any, shape: tuple[int, int]) -> System:
    """A system, a gain or a design, for a plant with so many inputs and outputs."""
    value = getattr(value, "controller", value)
    if not (is_system(value) or isinstance(value, tuple)):
        return static_gain(as_gain("controller", value, shape))
    controller = as_system(value, "controller")
    require_gain_shape("controller", controller.D.shape, shape)
    return controller


def _joined(join: Callable[..., Realisation], left: System, right: System) -> System:
    left, right = (as_system(x, "operand") for x in (left, right))
    # The time base is that of a system with states, or else of one that names any.
    first, second = sorted((left, right), key=lambda x: (not x.n_states, x.dt is None))
    dt = in_step(first, second, "the two systems")[0].dt
    left, right = (unless_apart(x, dt) if x.n_states else x for x in (left, right))
    return unchecked_system(*join(left.matrices, right.matrices), dt)


def static_gain(K: AnyArray, dt: Any = None) -> System:
    return unchecked_system(K[:0, :0], K[:0], K[:, :0], K, dt)


def at_dt(system: Any, dt: Any) -> Any:
    if not isinstance(system, System) or hasattr(system, "exact"):
        return system  # Only a rational system can leave its sampling time open.
    return unchecked_system(*system.matrices, dt)


def as_plant(plant: Any, own_states: bool = False, name: str = "plant") -> System:
    """A `System` to design for: it has states, inputs and outputs."""
    plant = as_system(plant, name, own_states)
    sizes = {"A": plant.n_states, "B": plant.n_inputs, "C": plant.n_outputs}
    for matrix, size in sizes.items():
        if size == 0:
            raise ValueError(f"{matrix} is empty, so there is nothing to design")
    return plant


def unchecked_system(*parts: Any) -> System:
    """A system from A, B, C, D and dt as they are: a failed design may hold NaN."""
    system = object.__new__(System)
    vars(system).update(zip(_PARTS, parts, strict=True))
    return system


_PARTS = ("A", "B", "C", "D", "dt")
_KEYS = tuple(map(jax.tree_util.GetAttrKey, _PARTS))


def _flatten(x: System) -> tuple[tuple[Any, ...], bool]:
    """An unspecified sampling time is structure, and so stays one under `jit`."""
    unspecified = x.dt is UNSPECIFIED
    return (x.A, x.B, x.C, x.D, None if unspecified else x.dt), unspecified


def _unflatten(unspecified: bool, parts: Any) -> System:
    *matrices, dt = parts
    return unchecked_system(*matrices, UNSPECIFIED if unspecified else dt)


jax.tree_util.register_pytree_with_keys(
    System,
    lambda x: (zip(_KEYS, _flatten(x)[0], strict=True), x.dt is UNSPECIFIED),
    _unflatten,
    _flatten,
)


def has_feedthrough(plant: System) -> bool:
    return is_traced(plant.D) or bool(np.any(np.asarray(plant.D)))
