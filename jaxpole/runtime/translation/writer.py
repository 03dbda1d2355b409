"""Python functions, written a line at a time from expressions on NumPy's arrays."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .layouts import Layout, Shape

# Above so many entries, the places of an array's entries would take too much memory, and
# the array itself is freed after its last use.
LARGE = 2**14
# So many entries take NumPy about as long as one call does.
_ENTRIES_A_CALL = 500


class Variable:
    """A name in the source. Without axes it holds a NumPy scalar."""

    __slots__ = ("dtype", "known", "name", "shape", "size")

    def __init__(self, name: str, shape: Shape, dtype: Any, known: Any = None):
        self.name, self.shape, self.dtype, self.known = name, shape, dtype, known
        self.size = math.prod(shape)


class Value(NamedTuple):
    """An array of the traced code: entries of a variable, in some layout."""

    base: Variable
    layout: Layout

    @property
    def shape(self) -> Shape:
        return self.layout.shape

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    @property
    def is_known(self) -> bool:
        return self.base.known is not None


class _Line(NamedTuple):
    results: tuple[Variable, ...]
    text: str
    operands: tuple[Variable, ...]


class Module:
    """What the functions of one program share: their constants, and their source."""

    def __init__(self) -> None:
        self.constants: dict[str, Any] = {}
        self.source: list[str] = []
        self.folded: dict[Hashable, Any] = {}
        self._layouts: dict[Shape, Layout] = {}
        self._count = 0

    def name(self, prefix: str) -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def in_order(self, shape: Shape) -> Layout:
        if shape not in self._layouts:
            self._layouts[shape] = Layout(np.arange(math.prod(shape)).reshape(shape))
        return self._layouts[shape]

    def constant(self, array: Any) -> Variable:
        """Equal constants are one variable, so that equal expressions are one line."""
        array = np.asarray(array)
        key = array.dtype, array.shape, array.tobytes()
        if (found := self.folded.get(key)) is None:
            found = Variable(self.name("c"), array.shape, array.dtype, array.copy()[()])
            self.folded[key] = found
        return found

    def helper(self, function: Any) -> Variable:
        """A function, or any other object, for the source to use."""
        if (found := self.folded.get(key := ("helper", id(function)))) is None:
            found = self.folded[key] = Variable(self.name("f"), (), None, function)
        return found


@functools.lru_cache(maxsize=4096)
def _function_of(expression: str, count: int) -> Callable[..., Any]:
    names = [f"x{k}" for k in range(count)]
    return eval(f"lambda {', '.join(names)}: {expression.format(*names)}", {"np": np})


class Writer:
    """The body of one function.

    An expression of constants is worked out now, one that was written before is used
    again, and a line that no result needs is dropped.
    """

    def __init__(self, module: Module):
        self.module = module
        self._lines: list[_Line] = []
        self._written: dict[Hashable, Any] = {}

    def variable(self, shape: Shape, dtype: Any) -> Variable:
        return Variable(self.module.name("v"), shape, dtype)

    def write_all(
        self,
        expression: str,
        operands: Sequence[Variable],
        types: Sequence[tuple[Shape, Any]],
        unpack: bool = True,
    ) -> tuple[Variable, ...]:
        """The results of an expression, in which `{0}` stands for the first operand."""
        key = expression, *operands
        known = all(x.known is not None for x in operands)
        table = self.module.folded if known else self._written
        if (results := table.get(key)) is not None:
            return results
        if known:
            found = _function_of(expression, len(operands))(
                *[x.known for x in operands]
            )
            results = tuple(map(self.module.constant, found if unpack else [found]))
        else:
            results = tuple([self.variable(*x) for x in types])
            targets = listed(results) if unpack else results[0].name
            text = expression.format(*[x.name for x in operands])
            self._lines.append(_Line(results, f"{targets} = {text}", tuple(operands)))
        table[key] = results
        return results

    def write(
        self, expression: str, operands: Sequence[Variable], shape: Shape, dtype: Any
    ) -> Variable:
        return self.write_all(expression, operands, [(shape, dtype)], False)[0]

    def value(self, variable: Variable, shape: Shape | None = None) -> Value:
        """A variable's entries in their order, in its own shape or another of its size."""
        shape = variable.shape if shape is None else shape
        return Value(variable, self.module.in_order(shape))

    def constant(self, array: Any, dtype: Any = None) -> Value:
        return self.value(self.module.constant(np.asarray(array, dtype)))

    def filled(self, shape: Shape, number: Any, dtype: Any) -> Value:
        return spread(self.constant(number, dtype), shape)

    def call(
        self, expression: str, operands: Iterable[Any], shape: Shape, dtype: Any
    ) -> Value:
        """An expression on whole arrays. Operands that are no values go in as they are."""
        return self.value(self.write(expression, self.named(operands), shape, dtype))

    def named(self, operands: Iterable[Any]) -> list[Variable]:
        return [
            self.whole(x) if isinstance(x, Value) else self.module.helper(x)
            for x in operands
        ]

    def moved(self, x: Value, expression: str, shape: Shape) -> Value:
        """An expression that only picks or rearranges the entries of its one operand."""
        if max(x.layout.size, math.prod(shape)) > LARGE:
            return self.call(expression, [x], shape, x.dtype)
        return Value(x.base, x.layout.moved(expression, _function_of(expression, 1)))

    def whole(self, x: Value) -> Variable:
        """A variable with every entry of the array, in its shape."""
        base, layout = x
        shape, dtype = layout.shape, base.dtype
        if layout.size == base.size and layout.is_in_order:
            if shape == base.shape:
                return base
            if shape and base.shape:
                return self.write(f"{{0}}.reshape({shape})", [base], shape, dtype)
        if not layout.size:
            return self.module.constant(np.zeros(shape, dtype))
        if not shape:
            place = np.unravel_index(layout.places, base.shape)
            return self.write(f"{{0}}[{tuple(map(int, place))}]", [base], (), dtype)
        if not base.shape:
            filled = f"np.full({shape}, {{0}})"
            lone = f"np.array({{0}}, ndmin={len(shape)})"
            return self.write(
                lone if layout.size == 1 else filled, [base], shape, dtype
            )
        if base.shape == shape[::-1] and layout.is_transposed:
            return self.write("{0}.T", [base], shape, dtype)
        if layout.size > LARGE and layout.compact is not layout:
            expression = f"np.broadcast_to({{0}}, {shape})"
            return self.write(expression, [self.compact(x)], shape, dtype)
        return self.write("{0}.take({1})", [base, self._places(layout)], shape, dtype)

    def _places(self, layout: Layout) -> Variable:
        if (found := self.module.folded.get(layout)) is None:
            found = self.module.folded[layout] = self.module.constant(layout.places)
        return found

    def compact(self, x: Value) -> Variable:
        """A variable from which NumPy would broadcast the array."""
        return self.whole(Value(x.base, x.layout.compact))

    def passed(self, x: Value) -> Variable:
        """The array as it goes from one function to another."""
        return self.compact(x) if x.layout.size == 1 else self.whole(x)

    def received(self, shape: Shape, dtype: Any) -> Value:
        return self.value(self.variable(passed_shape(shape), dtype), shape)

    def mark(self) -> int:
        """The number of lines so far, which `lines` can start from."""
        return len(self._lines)

    def lines(
        self, results: Iterable[Variable], *marks: int
    ) -> tuple[list[list[str]], int]:
        """The lines that the results need, cut at the marks, and their cost in calls."""
        needed, cost = set(results), 0
        self._keep(needed)
        parts: list[list[str]] = [[] for _ in range(len(marks) + 1)]
        own = {x for line in self._lines for x in line.results}
        for number in reversed(range(len(self._lines))):
            results, text, operands = self._lines[number]
            if needed.isdisjoint(results):
                continue
            part = parts[sum(number >= x for x in marks)]
            last_used = {x for x in operands if x.size > LARGE and x in own} - needed
            part += [f"del {name}" for name in sorted(x.name for x in last_used)]
            part.append(text)
            needed.update(operands)
            self._keep(operands)
            size = max(x.size for x in (*results, *operands))
            cost += size // _ENTRIES_A_CALL + (size > 1)
        return [part[::-1] for part in parts], cost

    def _keep(self, variables: Iterable[Variable]) -> None:
        for x in variables:
            if x.known is not None:
                self.module.constants[x.name] = x.known


def spread(x: Value, shape: Shape) -> Value:
    """As `np.broadcast_to`."""
    return Value(x.base, x.layout.spread(shape))


def passed_shape(shape: Shape) -> Shape:
    """A lone entry travels as a scalar, on which NumPy is ten times faster."""
    return () if math.prod(shape) == 1 else shape


def listed(variables: Iterable[Variable]) -> str:
    return f"({''.join(f'{x.name}, ' for x in variables)})"
