"""Rules for operations that make arrays, or rearrange and join their entries."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .layouts import Shape
from .rules import Type, rule
from .writer import Value, Writer, spread


def whole_numbers(numbers: Iterable[Any]) -> tuple[int, ...]:
    """As Python's own, which the source can spell."""
    return tuple(map(int, numbers))


def reshaped(w: Writer, x: Value, shape: Shape) -> Value:
    if x.shape == shape:
        return x
    return w.moved(x, f"{{0}}.reshape({whole_numbers(shape)})", shape)


def transposed(w: Writer, x: Value, axes: Sequence[int]) -> Value:
    axes = whole_numbers(axes)
    if axes == tuple(range(len(axes))):
        return x
    shape = tuple(x.shape[k] for k in axes)
    return w.moved(x, f"{{0}}.transpose({axes})", shape)


def along(w: Writer, x: Value, axis: int, first: int, end: int) -> Value:
    shape = (*x.shape[:axis], int(end - first), *x.shape[axis + 1 :])
    return w.moved(x, f"{{0}}[{':, ' * axis}{first}:{end}]", shape)


def placed(w: Writer, x: Value, axes: Sequence[int], shape: Shape) -> Value:
    """With its axes at these places of a shape, and repeated along the others."""
    own = [1] * len(shape)
    for axis, size in zip(axes, x.shape, strict=True):
        own[axis] = size
    return spread(reshaped(w, x, tuple(own)), shape)


@rule("iota")
def _iota(w: Writer, type: Type, *, dtype: Any, shape: Any, dimension: int) -> Value:
    numbers = w.constant(np.arange(type.shape[dimension]).astype(type.dtype))
    return placed(w, numbers, [dimension], type.shape)


@rule("empty", "empty2")
def _empty(
    w: Writer, type: Type, *, dtype: Any, shape: Any = (), memory_space: Any = None
) -> Value:
    return w.filled(type.shape, 0, type.dtype)


@rule("broadcast_in_dim")
def _broadcast(
    w: Writer, type: Type, x: Value, *, shape: Any, broadcast_dimensions: Any
) -> Value | None:
    if list(broadcast_dimensions) != sorted(broadcast_dimensions):
        return None
    return placed(w, x, broadcast_dimensions, type.shape)


@rule("reshape")
def _reshape(
    w: Writer, type: Type, x: Value, *, new_sizes: Any, dimensions: Any
) -> Value:
    x = x if dimensions is None else transposed(w, x, dimensions)
    return reshaped(w, x, type.shape)


@rule("squeeze")
def _squeeze(w: Writer, type: Type, x: Value, *, dimensions: Any) -> Value:
    return reshaped(w, x, type.shape)


@rule("transpose")
def _transpose(w: Writer, type: Type, x: Value, *, permutation: Any) -> Value:
    return transposed(w, x, permutation)


@rule("rev")
def _reverse(w: Writer, type: Type, x: Value, *, dimensions: Any) -> Value:
    return w.moved(x, f"np.flip({{0}}, {whole_numbers(dimensions)})", type.shape)


@rule("tile")
def _tile(w: Writer, type: Type, x: Value, *, reps: Any) -> Value:
    if not type.shape:
        return x
    return w.moved(x, f"np.tile({{0}}, {whole_numbers(reps)})", type.shape)


@rule("slice")
def _slice(
    w: Writer,
    type: Type,
    x: Value,
    *,
    start_indices: Any,
    limit_indices: Any,
    strides: Any,
) -> Value:
    if x.shape == type.shape:
        return x
    ranges = zip(start_indices, limit_indices, strides or itertools.repeat(1))  # noqa: B905
    slices = ", ".join(f"{first}:{end}:{step}" for first, end, step in ranges)
    return w.moved(x, f"{{0}}[{slices}]", type.shape)


@rule("split", several=True)
def _split(w: Writer, _: list[Type], x: Value, *, sizes: Any, axis: int) -> list[Value]:
    ends = itertools.accumulate(sizes, initial=0)
    return [along(w, x, axis, *pair) for pair in itertools.pairwise(ends)]


@rule("unstack", several=True)
def _unstack(w: Writer, types: list[Type], x: Value, *, axis: int) -> list[Value]:
    return [
        reshaped(w, along(w, x, axis, k, k + 1), type.shape)
        for k, type in enumerate(types)
    ]


@rule("concatenate")
def _concatenate(w: Writer, type: Type, *parts: Value, dimension: int) -> Value:
    parts = tuple(x for x in parts if x.layout.size)
    if len(parts) == 1:
        return parts[0]
    names = ", ".join(f"{{{k}}}" for k in range(len(parts)))
    if all(x.layout.size == 1 for x in parts):
        scalars = [w.compact(x) for x in parts]
        line = w.write(f"np.array(({names}))", scalars, (len(parts),), type.dtype)
        return w.value(line, type.shape)
    expression = f"np.concatenate(({names}), {int(dimension)})"
    return w.call(expression, parts, *type)


@rule("stack")
def _stack(w: Writer, type: Type, *parts: Value, axis: int) -> Value:
    shape = (*type.shape[:axis], 1, *type.shape[axis + 1 :])
    return _concatenate(
        w, type, *(reshaped(w, x, shape) for x in parts), dimension=axis
    )


@rule("pad")
def _pad(
    w: Writer, type: Type, x: Value, filler: Value, *, padding_config: Any
) -> Value:
    inside, kept = [], []
    for size, total, (low, _, between) in zip(
        x.shape, type.shape, padding_config, strict=True
    ):
        # A negative padding cuts entries off.
        places = range(low, low + size * (between + 1), between + 1)
        first = sum(k < 0 for k in places) if low < 0 else 0
        count = len(range(places.start + first * places.step, total, places.step))
        places = places[first : first + count]
        if not places:
            return spread(filler, type.shape)
        kept.append(f"{first}:{first + len(places)}")
        inside.append(slice(places.start, places.stop, places.step))
    if not type.shape:
        return x
    shape = tuple(len(range(k.start, k.stop, k.step)) for k in inside)
    x = x if shape == x.shape else w.moved(x, f"{{0}}[{', '.join(kept)}]", shape)
    if shape == type.shape:
        return x
    expression = f"{{0}}({{1}}, {{2}}, {type.shape}, {tuple(inside)})"
    operands = [w.module.helper(_padded), w.compact(x), w.compact(filler)]
    return w.value(w.write(expression, operands, *type))


def _padded(x: Any, filler: Any, shape: Shape, inside: tuple[slice, ...]) -> np.ndarray:
    whole = np.empty(shape, filler.dtype)
    whole.fill(filler)
    whole[inside] = x
    return whole
