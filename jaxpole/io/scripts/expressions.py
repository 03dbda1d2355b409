"""The value of an expression, among the variables assigned so far."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from ..contents import Unreadable
from . import arrays
from .arrays import Budget, Index, as_array
from .effects import CONSTRUCTORS, CONVERSIONS
from .functions import CONSTANTS, CUBIC, FUNCTIONS
from .models import (
    Model,
    Models,
    Polynomial,
    Unknown,
    Value,
    combined,
    exponential,
    in_place_of,
    known,
    numbers,
    with_field,
)
from .syntax import Node

# NumPy's own complaints about a script's arguments are among these.
_FAILURES = (ValueError, TypeError, IndexError, ArithmeticError, RecursionError)


def _weight(value: Value) -> int:
    """Its entries. A field counts for many, since Python handles it and not NumPy."""
    if isinstance(value, dict):
        return sum(1000 + _weight(x) for x in value.values())
    if isinstance(value, Model):
        parts = value.data.values() if isinstance(value.data, dict) else ()
        return len(value.origins) + sum(x.size for x in parts)
    return value.size if isinstance(value, np.ndarray) else 1


class Evaluator:
    def __init__(self, own_functions: set[str]):
        self.variables: dict[str, Value] = {}
        self.unseen: Unreadable | None = None
        """The last line that may have made variables of any name."""
        self.own_functions = own_functions
        self.where = ""
        self.budget = Budget()
        self.models = Models(self.budget)
        self.end: int | None = None
        self.built: list[Model] = []
        """What each call that makes a model has given, with or without a name."""

    def attempt(self, work: Callable[..., Any], *arguments: object) -> Any:
        """Its result, or else an `Unreadable` that names the line at fault."""
        try:
            return work(*arguments)
        except Unknown as unknown:
            # What is made from a `Polynomial` is no longer one.
            return Unreadable(unknown.args[0])
        except _FAILURES as error:
            return Unreadable(f"{self.where}: {error}")

    def value(self, node: Node) -> Value:
        """Each rule of the grammar has a method of its name."""
        value = known(getattr(self, f"_{node.data}")(*node.children))
        self.budget.spend(_weight(value))
        return value

    def outputs(self, node: Node) -> list[Value]:
        """All that a call returns, for [a, b] = f(x)."""
        if node.data != "reference" or len(node.children) != 2:
            return [self.value(node)]
        name, arguments = node.children
        if name in self.variables or isinstance(arguments, str):
            return [self.value(node)]
        values = self._call(str(name), arguments.children)
        if name == "size":
            return [as_array(x) for x in numbers(values[0]).flat]
        self.budget.spend(sum(map(_weight, values)))
        return values

    def changed(self, old: "Value | None", steps: list[Any], new: Value) -> Value:
        """`old` after an assignment to its fields and indices in `steps`."""
        if not steps:
            return new
        step, *rest = steps
        old = None if old is None else known(old)
        if not isinstance(step, str):
            array = np.zeros((0, 0)) if old is None else numbers(old)
            if rest:
                raise ValueError("arrays of structs are not read")
            self.budget.spend(array.size / 64)
            grown = arrays.with_entries(array, self._indices(array, step), numbers(new))
            self.budget.spend(grown.size - array.size)
            return as_array(grown)
        name = step[1:]
        if isinstance(old, Model):
            part = self.changed(old.part(name) if rest else None, rest, new)
            return with_field(old, name, part)
        if not isinstance(old := {} if old is None else old, dict):
            raise ValueError(f"only a struct can hold the field {name}")
        self.budget.spend(len(old))
        field = self.attempt(self.changed, old.get(name), rest, new)
        return old | {name: in_place_of(old.get(name), field)}

    def _number(self, token: str) -> np.ndarray:
        """One number, or a row of real ones."""
        if (text := token.lower().replace("d", "e"))[-1] in "ij":
            return np.array([[complex(0, float(text[:-1]))]])
        return np.array([list(map(float, text.replace(",", " ").split()))])

    def _text(self, token: str) -> str:
        return token[1:-1]

    def _end(self) -> np.ndarray:
        if self.end is None:
            raise ValueError("end stands outside an index")
        return as_array(self.end)

    def _cell(self, *_: Node) -> Value:
        raise ValueError("cells, and a bare : or ~, are not read")

    _colon = _ignored = _cell

    def _group(self, inner: Node) -> Value:
        return self.value(inner)

    def _signed(self, sign: str, operand: Node) -> Value:
        value = self.value(operand)
        if isinstance(value, Model):
            return combined("*", as_array(float(sign + "1")), value)
        # Subtraction leaves no -0 in an imaginary part, which would flip a root.
        return 0 - numbers(value) if sign == "-" else numbers(value)

    def _range(self, *parts: Node) -> np.ndarray:
        start, *step, stop = (arrays.real_number(numbers(self.value(x))) for x in parts)
        return arrays.spaced(start, step[0] if step else 1, stop)

    def _chain(self, first: Node, *rest: Any) -> Value:
        value, parts = self.value(first), iter(rest)
        for mark in parts:
            if mark in ("'", ".'"):
                self.budget.spend(numbers(value).size)
                value = numbers(value).T.conj() if mark == "'" else numbers(value).T
            else:
                value = self.operate(str(mark), value, self.value(next(parts)))
        return value

    def operate(self, mark: str, left: Value, right: Value) -> Value:
        if isinstance(left, Model) or isinstance(right, Model):
            model = combined(mark, left, right)
            self.budget.spend(_weight(model) ** 2 / 16)
            return model
        return as_array(
            arrays.operate(mark, numbers(left), numbers(right), self.budget)
        )

    def _row(self, *entries: Node) -> np.ndarray:
        return arrays.joined([numbers(self.value(x)) for x in entries], 1)

    def _matrix(self, *rows: Node) -> np.ndarray:
        return arrays.joined([numbers(self.value(x)) for x in rows], 0)

    def _reference(self, name: str, *steps: Any) -> Value:
        if name in self.variables:
            value = self.variables[name]
        elif steps and not isinstance(steps[0], str):
            value, steps = self._call(str(name), steps[0].children)[0], steps[1:]
        else:
            value = self._call(str(name), [])[0]
        for step in steps:
            if not isinstance(step, str):
                value = numbers(value)
                value = as_array(arrays.indexed(value, self._indices(value, step)))
            elif isinstance(value := known(value), Model):
                value = value.part(step[1:])
            elif isinstance(value, dict) and step[1:] in value:
                value = value[step[1:]]
            else:
                raise ValueError(f"{name} has no field {step[1:]}")
        return value

    def _indices(self, array: np.ndarray, arguments: Node) -> list[Index]:
        nodes: list[Any] = arguments.children
        indices, outer = [], self.end
        try:
            for node, self.end in zip(
                nodes, arrays.extents(array, len(nodes)), strict=True
            ):
                indices.append(
                    None if node.data == "colon" else numbers(self.value(node))
                )
        finally:
            self.end = outer
        return indices

    def _call(self, name: str, nodes: list[Any]) -> list[Value]:
        # Even an unknown function's arguments may hold the plant's model.
        values: list[Value] = [self.attempt(self.value, node) for node in nodes]
        if name in self.own_functions:
            raise ValueError(f"the script's own function {name} is not followed")
        if name in CONSTANTS and not values:
            return [as_array(CONSTANTS[name])]
        if values and isinstance(model := values[0], Model):
            if name == "exp" and len(values) == 1:
                return [exponential(model)]
            if name in CONVERSIONS or (name in CONSTRUCTORS and len(values) == 1):
                return [self._converted(name, model, values)]
        if name == "ss2tf" and len(values) == 4:
            (source,) = self.models.ss(*values)
            cause = f"{self.where}: ss2tf is not worked out"
            return [Polynomial(cause, x, cast(Model, source)) for x in ("num", "den")]
        if name == "tf" and (source := self._source_of(nodes)):
            return [self._converted(name, source, values)]
        return self._applied(name, values)

    def _source_of(self, nodes: list[Any]) -> Model | None:
        """The model whose num and den these arguments name, if they do."""
        names = [x.children if x.data == "reference" else [] for x in nodes]
        match [self.variables.get(x[0]) if len(x) == 1 else None for x in names]:
            case [Polynomial() as num, Polynomial() as den]:
                if (num.name, den.name, num.source) == ("num", "den", den.source):
                    return num.source
        return None

    def _converted(self, name: str, model: Model, values: list[Value]) -> Model:
        """Even one that is not worked out is known to be the same plant."""
        copy = self.attempt(lambda: self._applied(name, values)[0])
        self.built.append(
            copy if isinstance(copy, Model) else Model(copy, source=model)
        )
        return self.built[-1]

    def _applied(self, name: str, values: list[Value]) -> list[Value]:
        try:
            if name in Models.NAMES:
                outputs = getattr(self.models, name)(*values)
                self.built += outputs if name in CONSTRUCTORS else []
                return outputs
            if name == "struct":
                names = [str(known(x)) for x in values[::2]]
                return [dict(zip(names, values[1::2], strict=True))]
            if name in FUNCTIONS:
                matrices = list(map(numbers, values))
                if name in CUBIC:
                    self.budget.spend_on_factoring(*matrices)
                return [as_array(FUNCTIONS[name](*matrices))]
        except (TypeError, IndexError):
            for value in values:
                known(value)
            raise ValueError(f"{name} is not read with these arguments") from None
        if self.unseen and not values:
            raise Unknown(self.unseen)
        raise ValueError(f"{name} is no variable, and no function that jaxpole reads")
