"""Matrices as CSV or plain text, one a file, as spreadsheets and programs save them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..model.notices import warn
from .contents import Unreadable
from .entries import is_matrix_market, parse_matrix_market
from .formats import content_of
from .layouts import Reading, readings_of, thousands_column, without_thin_spaces
from .octave import is_octave_text, parse_octave_text
from .text import decode, plain

_Shapes: TypeAlias = dict[str, set[tuple[int, ...]]]


def read_tables(
    paths: dict[str, Path], decimal: str | None = None, states: int = 0
) -> dict[str, np.ndarray]:
    """The matrices A, B, C and D, or num and den, of one plant.

    A line such as 0,5 is one number or two. The matrix's shape settles which, or else
    the way in which the other files are written, or else it is refused. `states` stands
    for an A that is no file.
    """
    shapes: _Shapes = {"A": {(states, states)}} if states else {}
    tables: dict[str, dict[str, Reading]] = {}
    described: dict[str, np.ndarray] = {}
    for name, path in paths.items():
        fits = partial(_fits, name, shapes)
        try:
            text = plain(without_thin_spaces(decode(content_of(path))))
            if (matrix := _described(name, text)) is not None:
                described[name], shapes[name] = matrix, {matrix.shape}
                continue
            found = readings_of(_with_thousands(path, text, decimal, fits), decimal)
            found = {mark: _unnumbered(x, fits) for mark, x in found.items()}
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        fitting = {mark: x for mark, x in found.items() if fits(x.matrix)}
        # Where none fits, the plant's own check will name the shape.
        tables[name] = fitting or dict([next(iter(found.items()))])
        if all(x.numbered for x in tables[name].values()):
            warn(f"{path}: the first row is skipped, as the numbers of the columns")
        if all(doubts := [x.doubt for x in tables[name].values()]):
            warn(f"{path}: {doubts[0]}")
        shapes[name] = {x.matrix.shape for x in tables[name].values()}
    marks = {_mark_shown(readings) for readings in tables.values()} - {None}
    if len(marks) > 1:
        commas = [name for name, x in tables.items() if _mark_shown(x) == ","]
        warn(
            f"{paths[commas[0]]} is read with decimal commas, though others have points"
        )
    return described | {
        name: _settled(paths[name], x, marks) for name, x in tables.items()
    }


def _described(name: str, text: str) -> np.ndarray | None:
    """The matrix of a file whose header says how to read it."""
    if is_matrix_market(text):
        return parse_matrix_market(text)
    if not is_octave_text(text):
        return None
    variables = parse_octave_text(text)
    if len(variables) > 1 and name not in variables:
        raise ValueError(f"it holds {', '.join(variables)}, and no {name}")
    matrix = variables.get(name, next(iter(variables.values())))
    if isinstance(matrix, Unreadable):
        raise ValueError(matrix)
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2:
        raise ValueError("its variable is not a matrix")
    return matrix


def _with_thousands(
    path: Path, text: str, decimal: str | None, fits: Callable[[np.ndarray], bool]
) -> str:
    """The text, or its one column if 1 000 on a line is one number and not two."""
    numbers = thousands_column(text, decimal)
    if not numbers or not fits(np.zeros((len(numbers), 1))):
        return text
    example = next(x for x in numbers if " " in x)
    # Nobody writes 000 or 050 as a number of its own.
    if any(" 0" in x for x in numbers):
        # The semicolon shows that a comma is a decimal mark.
        return "\n".join(x.replace(" ", "") + ";" for x in numbers)
    advice = f"if {example!r} is one number, remove its spaces"
    if any("," in x for x in numbers):
        raise ValueError(f"it is ambiguous: {advice}, and if not, part cells with ;")
    warn(f"{path}: spaces are taken to part its cells: {advice}")
    return text


def _fits(name: str, known: _Shapes, matrix: np.ndarray) -> bool:
    rows, columns = matrix.shape
    states = {n for n, _ in known.get("A", ())}
    return {
        "A": rows == columns,
        "B": rows in states or (rows == 1 and columns in states),
        "C": columns in states or (columns == 1 and rows in states),
        "D": True,
    }.get(name, 1 in matrix.shape)


def _unnumbered(reading: Reading, fits: Callable[[np.ndarray], bool]) -> Reading:
    matrix = reading.matrix
    spare = reading.numbered and fits(matrix[1:])
    if spare and not fits(matrix):
        return reading._replace(matrix=matrix[1:])
    if spare and matrix.shape[1] > 1:
        raise ValueError(
            "its first row may be the columns' numbers: delete it if so, and else write "
            "0.0 for its 0"
        )
    return reading._replace(numbered=False)


def _mark_shown(readings: dict[str, Reading]) -> str | None:
    """The decimal mark that a file proves, or that its delimiter makes plain."""
    (mark, first), *others = readings.items()
    if not others and np.any(first.matrix != np.floor(first.matrix)):
        return mark
    delimiters = {x.delimiter for x in readings.values()}
    return {",": ".", ";": ","}.get(delimiters.pop()) if len(delimiters) == 1 else None


def _settled(path: Path, readings: dict[str, Reading], marks: set[Any]) -> np.ndarray:
    first, last = (list(readings.values())[k].matrix for k in (0, -1))
    if np.array_equal(first, last):
        return first
    if len(marks) == 1 and first.shape != last.shape:
        return readings[next(iter(marks))].matrix
    raise ValueError(
        f"{path} is ambiguous, and may begin {first[:2, :4].tolist()} or "
        f"{last[:2, :4].tolist()}: name its decimal mark, with --decimal point or "
        "--decimal comma"
    )
