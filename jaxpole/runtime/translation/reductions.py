"""Rules for sums, products, extremes and sorting along axes."""

import functools
import math
from typing import Any

import numpy as np

from .entrywise import applied, converted
from .moves import along, reshaped, transposed, whole_numbers
from .rules import Type, rule
from .writer import Value, Writer, spread

# The operation on two entries, NumPy's name for it, and the kinds of array it takes.
_REDUCTIONS = {
    "sum": ("add", "add", "iufc"),
    "prod": ("mul", "multiply", "iufc"),
    "max": ("max", "maximum", "biuf"),
    "min": ("min", "minimum", "biuf"),
    "and": ("and", "bitwise_and", "biu"),
    "or": ("or", "bitwise_or", "biu"),
}
# So many entries are combined one by one sooner than NumPy sets up a reduction.
_FEW = 4
# Up to so many, a product with ones is the quickest sum. Beyond, it rounds too much.
_MANY = 4096


def _reduce(name: str, w: Writer, type: Type, x: Value, *, axes: Any) -> Value | None:
    pairwise, function, kinds = _REDUCTIONS[name]
    if x.dtype.kind not in kinds:
        return None
    axes = whole_numbers(axes)
    count, size = math.prod(x.shape[k] for k in axes), math.prod(type.shape)
    if not count:
        return w.filled(type.shape, _neutral(name, type.dtype), type.dtype)
    others = [k for k in range(len(x.shape)) if k not in axes]
    if count == 1:
        return reshaped(w, x, type.shape)
    # NumPy is slow along a short last axis, and quick down the first.
    rows = reshaped(w, transposed(w, x, [*axes, *others]), (count, size))
    if count <= (_FEW if size == 1 else 2):
        terms = [along(w, rows, 0, k, k + 1) for k in range(count)]
        found = functools.reduce(functools.partial(applied, w, pairwise), terms)
    elif name == "sum" and x.dtype.kind == "f" and count <= _MANY:
        found = _product(w, w.filled((1, count), 1, x.dtype), rows)
    else:
        rows = reshaped(w, rows, (count,)) if size == 1 else rows
        expression = f"np.{function}.reduce({{0}}, 0, {{1}})"
        found = w.call(expression, [rows, type.dtype], rows.shape[1:], type.dtype)
    return reshaped(w, found, type.shape)


def _neutral(name: str, dtype: np.dtype) -> Any:
    if name in ("sum", "or", "prod"):
        return name == "prod"
    if name == "and" or dtype.kind == "b":
        return np.zeros((), dtype) if name == "max" else ~np.zeros((), dtype)
    if dtype.kind == "f":
        return -np.inf if name == "max" else np.inf
    return np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max


def _cumulate(
    name: str, w: Writer, type: Type, x: Value, *, axis: int, reverse: bool
) -> Value | None:
    _, function, kinds = _REDUCTIONS[name]
    if x.dtype.kind not in kinds:
        return None

    def turned(x: Value) -> Value:
        return w.moved(x, f"np.flip({{0}}, {int(axis)})", x.shape) if reverse else x

    expression = f"np.{function}.accumulate({{0}}, {int(axis)}, {{1}})"
    return turned(w.call(expression, [turned(x), type.dtype], *type))


def _place_of_extreme(
    name: str, w: Writer, type: Type, x: Value, *, axes: Any, index_dtype: Any
) -> Value | None:
    (axis,) = whole_numbers(axes)
    if x.dtype.kind == "c":
        return None
    if x.shape[axis] == 1:
        return w.filled(type.shape, 0, type.dtype)
    if x.layout.size == x.shape[axis]:
        x, axis = reshaped(w, x, (x.layout.size,)), 0
    shape = x.shape[:axis] + x.shape[axis + 1 :]
    found = w.call(f"{{0}}.{name}({axis})", [x], shape, np.dtype(np.intp))
    return reshaped(w, converted(w, found, type.dtype), type.shape)


for _name in _REDUCTIONS:
    rule(f"reduce_{_name}")(functools.partial(_reduce, _name))
for _name in ("sum", "prod", "max", "min"):
    rule(f"cum{_name}")(functools.partial(_cumulate, _name))
for _name in ("argmax", "argmin"):
    rule(_name)(functools.partial(_place_of_extreme, _name))


def _over_the_batch(name: str, w: Writer, type: Type, x: Value) -> Value | None:
    return _reduce(name, w, type, x, axes=range(len(x.shape)))


for _name, _reduction in {"all": "and", "any": "or", "max": "max"}.items():
    rule(f"unvmap_{_name}")(functools.partial(_over_the_batch, _reduction))


@rule("dot_general")
def _dot_general(
    w: Writer,
    type: Type,
    x: Value,
    y: Value,
    *,
    dimension_numbers: Any,
    precision: Any,
    preferred_element_type: Any,
) -> Value | None:
    # A pair of precisions means nothing on a CPU, but a named algorithm may round.
    if not (precision is None or isinstance(precision, tuple)):
        return None
    if np.result_type(x.dtype, y.dtype, type.dtype) != type.dtype:
        return None
    x, y = converted(w, x, type.dtype), converted(w, y, type.dtype)
    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    x_free = [k for k in range(len(x.shape)) if k not in (*x_summed, *x_batch)]
    y_free = [k for k in range(len(y.shape)) if k not in (*y_summed, *y_batch)]
    batch, rows, terms = (
        math.prod(x.shape[k] for k in axes) for axes in (x_batch, x_free, x_summed)
    )
    columns = math.prod(y.shape[k] for k in y_free)
    if not terms:
        return w.filled(type.shape, 0, type.dtype)
    x = transposed(w, x, [*x_batch, *x_free, *x_summed])
    y = transposed(w, y, [*y_batch, *y_summed, *y_free])
    stack = (batch,) if batch > 1 else ()
    x, y = (
        reshaped(w, x, (*stack, rows, terms)),
        reshaped(w, y, (*stack, terms, columns)),
    )
    return reshaped(w, _product(w, x, y), type.shape)


def _product(w: Writer, x: Value, y: Value) -> Value:
    """Of two matrices, or two stacks of them."""
    (*stack, rows, terms), columns = x.shape, y.shape[-1]
    shape = (*stack, rows, columns)
    if terms == 1 and x.dtype.kind != "b":
        return applied(w, "mul", x, y)
    if stack:
        return w.call("{0} @ {1}", [x, y], shape, x.dtype)
    # Vectors are most often held as such.
    x = reshaped(w, x, (terms,)) if rows == 1 else x
    y = reshaped(w, y, (terms,)) if columns == 1 else y
    found = w.call("{0}.dot({1})", [x, y], x.shape[:-1] + y.shape[1:], x.dtype)
    return reshaped(w, found, shape)


@rule("sort", several=True)
def _sort(
    w: Writer,
    types: list[Type],
    *arrays: Value,
    dimension: int,
    is_stable: bool,
    num_keys: int,
) -> list[Value] | None:
    if any(x.dtype.kind == "c" for x in arrays[:num_keys]):
        return None
    shape, axis = types[0].shape, int(dimension)
    keys = ", ".join(f"{{{k}}}" for k in reversed(range(num_keys)))
    expression = f"np.lexsort(({keys},), {axis})"
    order = w.call(expression, arrays[:num_keys], shape, np.dtype(np.intp))
    # From places along the axis to places among all entries.
    stride = math.prod(shape[axis + 1 :])
    firsts = np.arange(math.prod(shape)).reshape(shape).take([0], axis)
    skipped = applied(w, "mul", order, w.constant(stride, np.intp))
    places = applied(w, "add", skipped, spread(w.constant(firsts, np.intp), shape))
    return [w.call("{0}.take({1})", [x, places], shape, x.dtype) for x in arrays]
