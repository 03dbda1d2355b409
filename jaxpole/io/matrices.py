"""A plant's matrices, one a file: tables, MatrixMarket and Octave's text."""

import re
from collections.abc import Callable
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from .contents import require_size
from .formats import content_of
from .octave import is_octave_text, parse_octave_text
from .tables import Table, ambiguous, is_figure, readings
from .text import decode, plain
from .variables import agreed


def read_matrices(
    paths: dict[str, Path], decimal: str | None = None, states: int = 0
) -> dict[str, np.ndarray]:
    """The matrices A, B, C and D, or num and den, of one plant.

    A line such as 0,5 is one number or two. The matrix's shape settles which, or else
    the way in which the other files are written. `states` stands for an A that is no file.
    """
    matrices, tables, name = {}, {}, ""
    try:
        for name, path in paths.items():
            content, fits = content_of(path), partial(_fits, name, states)
            if is_octave_text(content):
                matrices[name] = _from_octave(name, decode(content))
            elif "%matrixmarket" in (text := plain(decode(content))).lower():
                matrices[name] = _from_market(text)
            else:
                tables[name] = readings(text, decimal, partial(_from_table, fits))
                matrices[name] = tables[name][0][1]
            states = len(matrices[name]) if name == "A" else states
        marks = {_mark_shown(x) for x in tables.values()} - {None}
        for name, found in tables.items():
            matrices[name] = _settled(found, marks)
    except ValueError as error:
        raise ValueError(f"{paths[name]}: {error}") from None
    return matrices


def _fits(name: str, states: int, matrix: np.ndarray) -> bool:
    rows, columns = matrix.shape
    return {
        "A": rows == columns,
        "B": rows == states or matrix.shape == (1, states),
        "C": columns == states or matrix.shape == (states, 1),
        "D": True,
    }.get(name, 1 in matrix.shape)


def _from_octave(name: str, text: str) -> np.ndarray:
    variables = parse_octave_text(text)
    if len(variables) != 1 and name not in variables:
        raise ValueError(f"it holds {', '.join(variables)}, and no {name}")
    matrix = agreed({name: variables.get(name, next(iter(variables.values())))})
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2:
        raise ValueError("its variable is not a matrix")
    return matrix


def _from_market(text: str) -> np.ndarray:
    from scipy.io import mminfo, mmread

    content = re.sub(r"(?<=\s)\+", "", text.lstrip() + "\n").encode()
    try:
        rows, columns, count, layout, field, symmetry = mminfo(BytesIO(content))
        require_size(8 * max(rows * columns, count), "the matrix")
        if not rows * columns or (symmetry != "general" and rows != columns):
            raise ValueError(f"a {symmetry} matrix cannot be {rows} by {columns}")
        # SciPy passes over what follows a number, so that 0,5 would be 0.
        real = r"-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
        value = {"pattern": "", "integer": r"-?\d+"}.get(field, real)
        entry = re.compile(r"\d+\s+\d+\b\s*" * (layout == "coordinate") + value)
        lines = [
            x for x in map(str.strip, content.decode().split("\n")) if x[:1] not in "%"
        ]
        if bad := [x for x in lines[1:] if not entry.fullmatch(x)]:
            raise ValueError(f"{bad[0][:40]!r} is no entry of a real matrix")
        matrix: Any = mmread(BytesIO(content), spmatrix=False)
    except OverflowError as error:
        raise ValueError(error) from None
    return matrix if layout == "array" else matrix.toarray()


def _counts(cells: list[str], start: int) -> bool:
    return cells == list(map(str, range(start, start + len(cells))))


def _from_table(fits: Callable[[np.ndarray], bool], table: Table) -> np.ndarray:
    """Without its margins, its labels, and the numbers that pandas and R give its rows."""
    (line, first), *below = table.rows.items()
    heading = table.headings[-1] if table.headings else []
    counted = _counts(first[1:], 0) or _counts(first[1:], 1)
    if below and not first[0] and below[0][1][0] and counted:
        heading, table = first, table._replace(rows=dict(below))
    rows = [*table.rows.values()]
    start = min((k for row in rows for k, cell in enumerate(row) if cell), default=0)
    stop = table.width
    leading = ["".join(row[start : start + 1]) for row in rows]
    # R leaves out the corner, and names its columns V1, V2 and so on.
    of_r = heading[-1:] == [f"V{stop - 1}"] and heading[0] in ("", "V1")
    unheaded = (
        len(heading) >= stop and not heading[start] and all(heading[start + 1 : stop])
    )
    named = all(x and not is_figure(x.split()[-1]) for x in leading)
    labels = heading[start + 1 : stop]
    if named and labels != leading and sorted(labels) == sorted(leading):
        raise ValueError(
            "its rows and its columns have their labels in different orders"
        )
    if stop - start > 1 and (named or of_r or unheaded):
        if not (named or of_r or _counts(leading, 0) or _counts(leading, 1)):
            raise ValueError(
                "its first column has no heading: give it one, or delete it"
            )
        start += 1
    matrix = table.numbers(range(start, stop))
    pointed = all(table.mark in cell for _, row in below for cell in row)
    if below and not heading and _counts(first, 0) and pointed and fits(matrix[1:]):
        if not fits(matrix):
            return matrix[1:]
        raise ValueError(
            f"line {line} may number the columns: delete it, or write 0.0 for 0"
        )
    if not fits(matrix):
        raise ValueError(
            "it is {} by {}, which does not fit the plant".format(*matrix.shape)
        )
    return matrix


def _mark_shown(found: list[tuple[Table, np.ndarray]]) -> str | None:
    """The decimal mark that a file proves, or that its delimiter makes plain."""
    (table, matrix), *others = found
    if not others and np.any(matrix != np.floor(matrix)):
        return table.mark
    delimiters = {x.delimiter for x, _ in found}
    return {",": ".", ";": ","}.get(delimiters.pop()) if len(delimiters) == 1 else None


def _settled(
    found: list[tuple[Table, np.ndarray]], marks: set[str | None]
) -> np.ndarray:
    """Of readings that differ in their shapes, that with the mark of the other files."""
    if len(marks) == 1 and len({x.shape for _, x in found}) > 1:
        found = [x for x in found if x[0].mark in marks] or found
    (table, first), *others = found
    for _, other in others:
        if not np.array_equal(first, other):
            raise ambiguous(first, other)
    if "." in marks and not table.delimiter and np.any(first != np.floor(first)):
        raise ValueError(
            "it is ragged, or has decimal commas where other files have points"
        )
    return first
