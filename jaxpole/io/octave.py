"""Octave's text format, which its `save` writes unless told otherwise."""

import re
from collections import deque
from math import prod
from typing import Any

import numpy as np

from .contents import MAX_DEPTH, OBJECT, Unreadable, as_cells, as_structs, require_size
from .entries import numbers_in, scattered, shape_of
from .scripts.arrays import spaced

_KEY = re.compile(r"[#%] *(\w+): *(.*)")
_FIRST = re.compile(
    r"^ *# Created by Octave.*\s+# name: |^ *# name: \w+\s+# type: [\w ]*"
    r"(?:matrix|scalar|bool|range|string|struct|cell)[ \t]*$",
    re.MULTILINE,
)
_NUMERIC = re.compile(
    r"(?:(?:float|sparse|u?int\d+|complex|bool|diagonal|permutation) ?)*(?:scalar|matrix)?"
)


def is_octave_text(text: str) -> bool:
    """A script's comments may have a name and a type too, but not one of Octave's."""
    return bool(_FIRST.search(text))


def parse_octave_text(text: str) -> dict[str, Any]:
    reader, variables = _Reader(text), {}
    reader.section()
    while reader.lines:
        name, variables[name] = reader.variable(0)
    return variables


class _Reader:
    def __init__(self, text: str):
        self.lines = deque(text.split("\n"))
        self.total = 0

    def section(self) -> tuple[dict[str, str], list[str]]:
        """The keys and the data that come before the next name."""
        keys, data = {}, []
        while self.lines:
            line = self.lines[0].strip()
            if (key := _KEY.match(line)) and key[1] == "name":
                break
            self.lines.popleft()
            if key:
                keys[key[1]] = key[2]
                if key[1] == "length" and keys.get("type", "").endswith("string"):
                    data.append(self.string(*shape_of([key[2]])))
            elif line and line[0] not in "#%":
                data.append(line)
        return keys, data

    def string(self, length: int) -> str:
        """It may run over several lines, which may look like keys."""
        lines = []
        while self.lines and length >= 0:
            lines.append(self.lines.popleft())
            length -= len(lines[-1].encode()) + 1
        return "\n".join(lines)

    def variable(self, depth: int) -> tuple[str, Any]:
        if not self.lines or depth > MAX_DEPTH:
            raise ValueError("Octave's text is cut short, or is nested too deeply")
        name = self.lines.popleft().partition(":")[2].strip()
        keys, data = self.section()
        kind = keys.get("type", "").removeprefix("global ")
        if kind.endswith("string"):
            return name, "\n".join(data)
        # Whatever else has a length holds variables: an object, or a function's handle.
        if kind == "cell" or "length" in keys:
            return name, self.container(kind, keys, data, depth + 1)
        try:
            matrix = _matrix(kind, keys, data)
            require_size(self.total + matrix.nbytes, "the unpacked file")
        except (ValueError, KeyError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            return name, Unreadable(f"{name} cannot be read: {cause}")
        self.total += matrix.nbytes
        return name, matrix

    def container(
        self, kind: str, keys: dict[str, str], data: list[str], depth: int
    ) -> Any:
        if kind == "cell":
            shape = _shape(keys, data)
            return as_cells(
                [self.variable(depth)[1] for _ in range(prod(shape))], shape
            )
        (count,) = shape_of([keys["length"]])
        fields = dict(self.variable(depth) for _ in range(count))
        if kind != "struct":
            return fields if kind == "scalar struct" else OBJECT
        # In an array of structs, each field is a cell of its values.
        columns = [
            x if isinstance(x, list) else np.ravel(x, "F") for x in fields.values()
        ]
        rows = zip(*columns, strict=False)
        return as_structs([dict(zip(fields, row, strict=True)) for row in rows])


def _shape(keys: dict[str, str], data: list[str]) -> tuple[int, ...]:
    if "ndims" in keys and data:
        return shape_of(data[0].split())
    return shape_of([keys.get("rows", ""), keys.get("columns", "")])


def _matrix(kind: str, keys: dict[str, str], data: list[str]) -> np.ndarray:
    if kind == "null_matrix":
        return np.zeros((0, 0))
    if kind in ("range", "double_range"):
        start, stop, step = np.real(numbers_in(data, 3)).tolist()
        return spaced(start, step, stop)
    if not kind or not _NUMERIC.fullmatch(kind):
        raise ValueError(f"Octave's type {kind!r} is not read")
    if not kind.endswith("matrix"):
        return numbers_in(data, 1).reshape(1, 1)
    if kind == "permutation matrix":
        shape = shape_of([keys["size"]] * 2)
        places = [numbers_in(data, shape[0]), np.arange(shape[0]) + 1]
        matrix = scattered(shape, np.column_stack([*places, np.ones(shape[0])]))
        return matrix if keys["orient"] == "c" else matrix.T
    shape = _shape(keys, data)
    if "sparse" in kind:
        (count,) = shape_of([keys["nnz"]])
        return scattered(shape, numbers_in(data, 3 * count).reshape(count, 3))
    if "diagonal" in kind:
        places = [np.arange(min(shape)) + 1] * 2
        return scattered(
            shape, np.column_stack([*places, numbers_in(data, min(shape))])
        )
    if "ndims" in keys:
        return numbers_in(data[1:], prod(shape)).reshape(shape, order="F")
    return numbers_in(data, prod(shape)).reshape(shape)
