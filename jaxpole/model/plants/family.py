"""Plants that are a function of parameters, each known only to lie in a range."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...linalg.delays.realisation import Delayed, as_delayed
from ...linalg.enclosures.arithmetic import Operand
from ...linalg.enclosures.formulas import Formula, Unsupported
from ...linalg.enclosures.likeness import differ
from ...linalg.realisation import Realisation
from ...runtime.compiling import compiled
from ...runtime.snapshots import Snapshot, snapshot
from ..arrays import ScalarLike, as_numbers, as_scalar, is_traced
from ..precision import precision_of
from .delays import DelaySystem, as_delays, delay_system
from .kinds import as_timed_system
from .sampling import common_dt
from .system import System, SystemLike, as_plant, unchecked_system

Ranges: TypeAlias = Mapping[str, tuple[float, float]]
# A value for each parameter, in the order of the ranges.
Point: TypeAlias = Float[np.ndarray, " k"]


class NoMember(ValueError):
    """A family's function gives no plant, or another kind of plant, at `point`."""

    point: Point


class Family:
    """The plants `fn(**values)`, for all values in the ranges, such as `R=(0.5, 10)`.

    Write `fn` with `jax.numpy`; it may call `tf`, `linearize`, `discretize` and
    `delayed`. Each call that is given the family traces it anew, so a global that it reads
    counts as it is then. A function that cannot be traced, or that gives another plant
    when it is, is called with numbers. Its family, and one with continuous dead time, can
    be searched, but nothing can be proved of it. All members have one shape and one
    sampling time.
    """

    def __init__(
        self,
        fn: Callable[..., SystemLike | DelaySystem],
        /,
        **ranges: tuple[float, float],
    ):
        if not callable(fn):
            raise TypeError(f"fn must be a function of the parameters, not {fn!r:.60}")
        if not ranges:
            raise ValueError("a Family needs a range, such as Family(fn, R=(0.5, 10))")
        try:
            inspect.signature(fn).bind(**ranges)
        except TypeError as error:
            raise TypeError(
                f"the ranges must name the arguments of fn{inspect.signature(fn)}, "
                f"but they name {', '.join(ranges)}: {error}"
            ) from None
        self.fn = fn
        self.ranges: Ranges = {k: _as_range(k, x) for k, x in ranges.items()}
        self._code: Snapshot | None = None
        self._untraced, self._dt = "", None
        self.middle: Any = None
        self._calls: dict[bytes, Any] = {}
        self._trace()
        self.middle = self.member(middle := point_of(self.ranges, {}))
        traced = self._code is not None and isinstance(self.middle, System)
        if traced and self.contradicts(self.middle.matrices, middle):
            self._code = self.middle = None
            self._untraced = "code that gives another plant when JAX traces it"
            self.middle = self.member(middle)

    def renewed(self) -> "Family":
        """With fn as it computes now. `member` and `formula` keep to one trace."""
        return Family(self.fn, **self.ranges)

    def _trace(self) -> None:
        def matrices(_: None, point: Array) -> Realisation | Delayed:
            plant = _as_member(self.fn(**dict(zip(self.ranges, point, strict=True))))
            self._dt = plant.dt
            return plant.matrices

        try:
            with precision_of(()):
                self._code = snapshot(matrices, None, np.zeros(len(self.ranges)))
        except Exception as error:  # A true fault shows again in the first member.
            # Of JAX's own long messages, the name says enough.
            from_jax = isinstance(error, jax.errors.JAXTypeError)
            cause = type(error).__name__ if from_jax else f"{error!s:.250}"
            self._untraced = f"code that JAX cannot trace ({cause})"
        if is_traced(self._code):
            raise TypeError("fn reads a traced value, but a Family must be concrete")
        if is_traced(self._dt):
            raise ValueError(
                "fn's dt must be a plain number: one controller has one sampling time"
            )

    def at(self, **values: ScalarLike) -> Any:
        """One member. Parameters that are not given take the middles of their ranges.

        Works under `jit`, `vmap` and `grad`.
        """
        if not any(isinstance(x, jax.Array) for x in values.values()):
            return self.renewed().member(point_of(self.ranges, values))
        middles = named(self.ranges, point_of(self.ranges, dict.fromkeys(values, 0.0)))
        return _as_member(self.fn(**middles | values))

    def member(self, point: Point) -> Any:
        """As `at`, in NumPy, for a value of each parameter in the order of the ranges."""
        try:
            if self._code is None:
                plant = _as_member(self.fn(**named(self.ranges, point)))
                matrices, dt = plant.matrices, plant.dt
            else:
                with precision_of(()):
                    matrices, dt = _results(self._code, point), self._dt
            core, delays, *_ = jax.tree.map(np.asarray, as_delayed(matrices))
            core = Realisation(*map(as_numbers, "ABCD", core))
            plant = unchecked_system(*core, dt)
            if len(delays):
                plant = delay_system(Delayed(core, as_delays(delays)))
            _require_alike(plant, self.middle or plant)
        except (ValueError, ArithmeticError) as error:
            text = f"for the member at {shown(self.ranges, point)}, {error}"
            if self._untraced and self.middle is not None:
                text += f"; fn has {self._untraced}"
            fault = NoMember(text)
            fault.point = point
            raise fault from error
        return plant

    def contradicts(self, matrices: Sequence[Operand], point: Point) -> bool:
        """Whether fn, called with these numbers, gives another plant than the matrices."""
        if point.tobytes() not in self._calls:
            with precision_of(()):
                try:
                    plant = self.fn(**dict(zip(self.ranges, point, strict=True)))
                except (AttributeError, TypeError):
                    # It needs what only JAX's arrays have, such as `.at`.
                    values = map(jnp.asarray, point)
                    plant = self.fn(**dict(zip(self.ranges, values, strict=True)))
                self._calls[point.tobytes()] = _as_member(plant)
        plant = self._calls[point.tobytes()]
        if isinstance(plant, DelaySystem):
            return True
        plain = [np.asarray(X, float) for X in plant.matrices]
        return differ(matrices, plain, origin=float(plant.dt is not None))

    @property
    def formula(self) -> Formula:
        """For a proof: from enclosed parameters to enclosures of A, B, C and D."""
        if self._code is None:
            raise Unsupported(self._untraced)
        if isinstance(self.middle, DelaySystem):
            raise Unsupported("dead time")
        return _formula(self._code.code, len(self.ranges))

    def __repr__(self) -> str:
        return f"Family({shown_ranges(self.ranges)})"


@lru_cache(maxsize=32)
def _formula(code: Any, size: int) -> Formula:
    """Families that differ only in their ranges share it."""
    return formula_of(Snapshot([], [], code), size)


def formula_of(function: Callable[[Any], Any], size: int) -> Formula:
    """Its constants take the route of any concrete call, with no wait for the compiler."""

    def run(constants: Callable[[], Any]) -> Any:
        return _results(snapshot(lambda *_: constants(), None, None), None)

    with precision_of(()):
        return Formula(function, size, run)


@compiled()
def _results(code: Snapshot, point: Point | None) -> Any:
    return code(point)


def _as_member(value: Any) -> Any:
    plant = as_timed_system(value)
    return plant if isinstance(plant, DelaySystem) else as_plant(plant)


def _as_range(name: str, value: Any) -> tuple[float, float]:
    ends = as_numbers(name, value)
    if is_traced(ends):
        raise TypeError(f"the range of {name} is traced, but a Family must be concrete")
    if ends.shape != (2,):
        raise ValueError(f"the range of {name} must be (low, high), not {value!r:.60}")
    low, high = map(float, ends)
    if low > high:
        raise ValueError(f"the range of {name} is reversed: {low:g} is above {high:g}")
    return low, high


def _require_alike(plant: System | DelaySystem, first: System | DelaySystem) -> None:
    sizes = [(x.n_states, x.n_inputs, x.n_outputs) for x in (plant, first)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"the numbers of states, inputs and outputs are {sizes[0]}, but in the "
            f"middle of the ranges they are {sizes[1]}"
        )
    common_dt(plant.dt, first.dt, "the plant and the one in the middle of the ranges")


def corners(ranges: Ranges) -> tuple[Point, Point]:
    """The lowest and the highest."""
    low, high = np.array(list(ranges.values()), float).T
    return low, high


def point_of(ranges: Ranges, values: Mapping[str, Any]) -> Point:
    """These values, with the middles of the other ranges."""
    if unknown := [name for name in values if name not in ranges]:
        raise ValueError(
            f"there is no parameter {unknown[0]}: the ranges are of {', '.join(ranges)}"
        )
    return np.array(
        [
            as_scalar(name, values[name]) if name in values else (low + high) / 2
            for name, (low, high) in ranges.items()
        ],
        float,
    )


def named(ranges: Ranges, point: Point) -> dict[str, float]:
    return dict(zip(ranges, map(float, point), strict=True))


def shown(ranges: Ranges, point: Any) -> str:
    return ", ".join(f"{name}={x:.6g}" for name, x in named(ranges, point).items())


def shown_ranges(ranges: Ranges) -> str:
    return ", ".join(
        f"{k}=({low:.6g}, {high:.6g})" for k, (low, high) in ranges.items()
    )
