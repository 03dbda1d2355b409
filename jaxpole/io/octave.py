"""Octave's text format, which its `save` writes unless told otherwise."""

import re
from collections import deque
from math import prod
from typing import Any

import numpy as np

from .contents import MAX_DEPTH, OBJECT, Unreadable, as_cells, as_structs, require_size
from .scripts.arrays import bounded, spaced
from .text import decode, plain

_KEY = re.compile(r"[#%] *(\w+): *(.*)")
_FIRST = re.compile(
    r"^ *# Created by Octave.*\s+# name: |^ *# name: \w+\s+# type: [\w ]*"
    r"(?:matrix|scalar|bool|range|string|struct|cell)[ \t]*$",
    re.MULTILINE,
)
_NUMERIC = re.compile(
    r"(?:(?:float|sparse|u?int\d+|complex|bool|diagonal|permutation) ?)*(?:scalar|matrix)?"
)


def is_octave_text(content: bytes) -> bool:
    """A script's comments may have a name and a type too, but not one of Octave's."""
    return bool(_FIRST.search(re.sub(r"\r\n?", "\n", decode(content[:4096]))))


def parse_octave_text(text: str) -> dict[str, Any]:
    reader, variables = _Reader(text), {}
    reader.section()
    while reader.lines:
        name, variables[name] = reader.variable(0)
    return variables


class _Reader:
    def __init__(self, text: str):
        # Any other line end is part of a string, and counts in its length.
        ending = re.search(r"\r\n?|\n|$", text)
        assert ending
        self.lines = deque(text.replace(ending[0] or "\n", "\n").split("\n"))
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
                    data.append(self.string(*_sizes([key[2]])))
            elif line and line[0] not in "#%":
                data.append(plain(line))
        return keys, data

    def string(self, length: int) -> str:
        """Its length counts bytes. It may run over lines that look like keys."""
        lines = []
        while self.lines and length >= 0:
            lines.append(self.lines.popleft())
            length -= len(lines[-1].encode()) + 1
        if length != -1 and any(map(_KEY.match, lines[1:])):
            raise ValueError(f"the string {lines[0][:40]!r} is not as long as it says")
        return "\n".join(lines)

    def variable(self, depth: int) -> tuple[str, Any]:
        if not self.lines or depth > MAX_DEPTH:
            raise ValueError("Octave's text is cut short, or is nested too deeply")
        name = self.lines.popleft().partition(":")[2].strip()
        keys, data = self.section()
        kind = keys.get("type", "").removeprefix("global ")
        if kind.endswith("string"):
            return name, "\n".join(data)
        if kind == "lazy_index":  # What find gives holds its matrix as a variable.
            return name, self.variable(depth + 1)[1]
        # Whatever else has a length holds variables: an object, or a function's handle.
        if kind == "cell" or "length" in keys:
            return name, self.container(kind, keys, data, depth + 1)
        try:
            matrix = _matrix(kind, keys, data)
            require_size(self.total + matrix.nbytes, "the unpacked file")
        except (ValueError, KeyError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            return name, Unreadable(f"{name} cannot be read: {cause!s:.100}")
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
        (count,) = _sizes([keys["length"]])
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
        return _sizes(data[0].split())
    return _sizes([keys.get("rows", ""), keys.get("columns", "")])


def _matrix(kind: str, keys: dict[str, str], data: list[str]) -> np.ndarray:
    if kind == "null_matrix":
        return np.zeros((0, 0))
    if kind in ("range", "double_range"):
        start, stop, step = np.real(_numbers(data, 3)).tolist()
        # Without an increment, the limit is the number of entries.
        return spaced(start, step, stop) if step else np.full(bounded(1, stop), start)
    if not kind or not _NUMERIC.fullmatch(kind):
        raise ValueError(f"Octave's type {kind!r} is not read")
    if not kind.endswith("matrix"):
        return _numbers(data, 1).reshape(1, 1)
    if kind == "permutation matrix":
        shape = _sizes([keys["size"]] * 2)
        places = [_numbers(data, shape[0]), np.arange(shape[0]) + 1]
        matrix = _scattered(shape, np.column_stack([*places, np.ones(shape[0])]))
        return matrix if keys["orient"] == "c" else matrix.T
    shape = _shape(keys, data)
    if "sparse" in kind:
        (count,) = _sizes([keys["nnz"]])
        return _scattered(shape, _numbers(data, 3 * count).reshape(count, 3))
    if "diagonal" in kind:
        places = [np.arange(min(shape)) + 1] * 2
        return _scattered(shape, np.column_stack([*places, _numbers(data, min(shape))]))
    if "ndims" in keys:
        return _numbers(data[1:], prod(shape)).reshape(shape, order="F")
    return _numbers(data, prod(shape)).reshape(shape)


def _numbers(lines: list[str], count: int) -> np.ndarray:
    """Flat. Octave writes a complex number as (1,2), and a missing one as NA."""
    words = " ".join(lines).replace("NA", "nan").split()
    if len(words) != count:
        raise ValueError(
            f"it has {len(words)} numbers where its size calls for {count}"
        )
    pairs = (re.fullmatch(r"\((.+),(.+)\)", x) or x for x in words)
    return np.array(
        [
            float(x) if isinstance(x, str) else complex(*map(float, x.groups()))
            for x in pairs
        ]
    )


def _sizes(sizes: list[str]) -> tuple[int, ...]:
    if not all(re.fullmatch(r"[0-9]{1,18}", size) for size in sizes):
        raise ValueError(f"{' '.join(sizes)[:40]!r} is no size")
    shape = tuple(map(int, sizes))
    require_size(8 * prod(max(n, 1) for n in shape), "the matrix")
    return shape


def _scattered(shape: tuple[int, ...], entries: np.ndarray) -> np.ndarray:
    """From rows of a row, a column and a value, counted from 1."""
    places = np.real(entries[:, :2])
    if not np.all((places >= 1) & (places <= shape) & (places == np.floor(places))):
        raise ValueError("an entry lies outside the matrix")
    matrix = np.zeros(shape, entries.dtype)
    np.add.at(matrix, tuple(places.astype(int).T - 1), entries[:, 2])
    return matrix
