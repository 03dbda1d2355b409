"""Rules for operations that read or write windows of an array at given starts."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .entrywise import applied, chosen, converted, uniform
from .layouts import Layout, Shape
from .moves import along, placed, reshaped
from .rules import Type, rule
from .writer import LARGE, Value, Writer, spread

_Mode = jax.lax.GatherScatterMode
_INDEX = np.dtype(np.intp)
_COMBINED = {
    "scatter-add": np.add,
    "scatter-sub": np.subtract,
    "scatter-mul": np.multiply,
    "scatter-min": np.minimum,
    "scatter-max": np.maximum,
}


class _Windows(NamedTuple):
    """Windows of one size in an array, as they lie in an array of them all."""

    whole: Shape
    sizes: Sequence[int]
    shape: Shape
    """Of the array of windows."""
    axes: dict[int, int]
    """For each of its axes that runs along an axis of the whole, that axis."""

    def places(self, w: Writer, starts: dict[int, Value]) -> tuple[Value, Value]:
        """Each entry's flat place in the whole, and whether its window lay inside.

        A window that did not is moved inside. `starts` broadcast to `shape`.
        """
        strides = [math.prod(self.whole[k + 1 :]) for k in range(len(self.whole))]
        zero, inside = w.constant(0, _INDEX), w.constant(True)
        first, within = zero, np.zeros((), _INDEX)
        for axis, given in starts.items():
            given = converted(w, given, _INDEX)
            last = w.constant(self.whole[axis] - self.sizes[axis], _INDEX)
            start = applied(w, "min", applied(w, "max", given, zero), last)
            inside = applied(w, "and", inside, applied(w, "eq", start, given))
            skipped = applied(w, "mul", start, w.constant(strides[axis], _INDEX))
            first = applied(w, "add", first, skipped)
        for own, axis in self.axes.items():
            steps = np.arange(self.shape[own]) * strides[axis]
            within = within + steps.reshape(-1, *[1] * (len(self.shape) - own - 1))
        places = applied(w, "add", first, w.constant(within, _INDEX))
        return spread(places, self.shape), spread(inside, self.shape)


def _listed_windows(
    w: Writer,
    whole: Shape,
    sizes: Sequence[int],
    shape: Shape,
    indices: Value,
    numbers: Sequence[Any],
) -> tuple[Value, Value]:
    """`places` for a gather or a scatter, whose dimension numbers come in one order."""
    window_axes, dropped, indexed, batched, batch_axes = numbers
    listing = [k for k in range(len(shape)) if k not in window_axes]
    kept = [k for k in range(len(whole)) if k not in (*dropped, *batched)]
    axes = dict(zip(window_axes, kept, strict=True))
    axes |= {listing[k]: axis for k, axis in zip(batch_axes, batched, strict=True)}
    last = len(indices.shape) - 1
    columns = [
        reshaped(w, along(w, indices, last, k, k + 1), indices.shape[:-1])
        for k in range(len(indexed))
    ]
    starts = {
        axis: placed(w, column, listing, shape)
        for axis, column in zip(indexed, columns, strict=True)
    }
    return _Windows(whole, sizes, shape, axes).places(w, starts)


def _one_window(
    w: Writer, whole: Shape, shape: Shape, starts: Sequence[Value]
) -> Value:
    axes = {k: k for k in range(len(whole))}
    return _Windows(whole, shape, shape, axes).places(w, dict(enumerate(starts)))[0]


def _taken(w: Writer, x: Value, places: Value) -> Value:
    if places.is_known and max(x.layout.size, places.layout.size) <= LARGE:
        known = w.whole(places).known
        return Value(x.base, Layout(np.asarray(x.layout.places.take(known))))
    own = w.compact(places)
    if not own.shape:
        flat = reshaped(w, x, (x.layout.size,))
        found = w.write("{0}[{1}]", [w.whole(flat), own], (), x.dtype)
    else:
        found = w.write("{0}.take({1})", [w.whole(x), own], own.shape, x.dtype)
    return spread(w.value(found), places.shape)


def _are_unsigned_and_wide(indices: Sequence[Value]) -> bool:
    """Such indices may not fit NumPy's."""
    return any(x.dtype == np.uint64 for x in indices)


@rule("dynamic_slice")
def _dynamic_slice(
    w: Writer, type: Type, x: Value, *starts: Value, slice_sizes: Any
) -> Value | None:
    if _are_unsigned_and_wide(starts):
        return None
    return _taken(w, x, _one_window(w, x.shape, type.shape, starts))


@rule("gather")
def _gather(
    w: Writer,
    type: Type,
    x: Value,
    indices: Value,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
) -> Value | None:
    modes = _Mode.CLIP, _Mode.FILL_OR_DROP, _Mode.PROMISE_IN_BOUNDS
    if mode not in modes or _are_unsigned_and_wide([indices]) or not x.layout.size:
        return None
    places, inside = _listed_windows(
        w, x.shape, slice_sizes, type.shape, indices, dimension_numbers
    )
    found = _taken(w, x, places)
    if mode != _Mode.FILL_OR_DROP or uniform(w, inside):
        return found
    if fill_value is None:
        return None
    return chosen(w, inside, found, w.filled(type.shape, fill_value, type.dtype))


@rule("dynamic_update_slice")
def _dynamic_update_slice(
    w: Writer, type: Type, x: Value, update: Value, *starts: Value
) -> Value | None:
    if _are_unsigned_and_wide(starts):
        return None
    if update.shape == x.shape or not update.layout.size:
        return update if update.layout.size else x
    places = _one_window(w, x.shape, update.shape, starts)
    return _written(w, None, x, places, update, w.constant(True))


def _scatter(
    combine: np.ufunc | None,
    w: Writer,
    type: Type,
    x: Value,
    indices: Value,
    updates: Value,
    *,
    dimension_numbers: Any,
    mode: Any,
    update_jaxpr: Any,
    update_consts: Any,
) -> Value | None:
    """Only a plain scatter can hold a function of the caller's, as `.at[].apply` does."""
    modes = _Mode.CLIP, _Mode.FILL_OR_DROP, _Mode.PROMISE_IN_BOUNDS
    own_function = combine is None and update_jaxpr is not None
    if mode not in modes or own_function or _are_unsigned_and_wide([indices]):
        return None
    if not x.shape or (combine in (np.minimum, np.maximum) and x.dtype.kind == "c"):
        return None
    if not updates.layout.size:
        return x
    window_axes, dropped, _, batched, _ = dimension_numbers
    along_windows = (updates.shape[k] for k in window_axes)
    sizes = [
        1 if k in (*dropped, *batched) else next(along_windows)
        for k in range(len(x.shape))
    ]
    places, inside = _listed_windows(
        w, x.shape, sizes, updates.shape, indices, dimension_numbers
    )
    inside = w.constant(True) if mode == _Mode.CLIP else inside
    return _written(w, combine, x, places, updates, inside)


for _name, _combine in {"scatter": None, **_COMBINED}.items():
    rule(_name)(functools.partial(_scatter, _combine))


def _written(
    w: Writer, combine: Any, x: Value, places: Value, updates: Value, inside: Value
) -> Value:
    operands = [
        w.module.helper(_updated),
        w.module.helper(combine or False),
        w.whole(x),
        *map(w.passed, (places, updates)),
        w.whole(inside) if inside.layout.compact.shape else w.compact(inside),
    ]
    return w.value(w.write("{0}({1}, {2}, {3}, {4}, {5})", operands, x.shape, x.dtype))


def _updated(
    combine: Any, x: np.ndarray, places: Any, updates: Any, inside: Any
) -> Any:
    if inside.ndim:
        places, updates = places[inside], updates[inside]
    elif not inside:
        return x
    x = x.copy()
    if combine:
        combine.at(x.ravel(), places, updates)
    else:
        x.ravel()[places] = updates
    return x
