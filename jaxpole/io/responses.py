"""Frequency responses as analysers, oscilloscopes, LTspice and spreadsheets save them."""

import csv
import re
from typing import Any, NamedTuple

import numpy as np

from ..model.plants.measured import Measured
from .columns import (
    ASKING,
    Column,
    column_named,
    columns_stated,
    responses_of,
    with_units,
)
from .layouts import without_thin_spaces
from .text import decode, plain

_DELIMITERS = "\t", ";", "|", ",", " "
_NUMBER = re.compile(
    r"[+-]?(\d[\d.,]*|[.,]\d+)([ed][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE
)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(?!\d)") for mark in ".,"
}
_MATRICES = "The command takes a plant's matrices, one a file, as --A a.csv --B b.csv"
# A spreadsheet's #N/A, #VALUE! or ### is none.
_COMMENT = re.compile(r"\s*([%!]|#(?![A-Z]+[/!?]|#+[,;\t]))")
_MOST_PREAMBLE = 1000
_NEW_RUN = "Step Information"


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse_responses(
    content: bytes, units: str | None, **options: Any
) -> list[Measured]:
    """A plant for each run, with an output for each channel. `options` are `Measured`'s."""
    lines = plain(without_thin_spaces(decode(content))).split("\n")
    stated = [] if units is None else columns_stated(units)
    lines = _from_ltspice(lines)
    columns, runs = _table(lines, stated)
    mark = _decimal_mark([row for run in runs for row in run])
    plants = []
    for run in runs:
        table = np.array([[_number(row, x, mark) for x in row.cells] for row in run])
        omega, response = responses_of(columns, table)
        plants.append(Measured(omega, response[:, :, None], **options))
    return plants


def _from_ltspice(lines: list[str]) -> list[str]:
    """Each of its cells holds two numbers, and its frequencies are in Hz."""
    first, *traces = lines[0].strip().split("\t")
    if first != "Freq." or not any(re.search(r"\t\S+,\S+", x) for x in lines[1:4]):
        return lines
    parts = ("dB", "deg") if "dB," in "".join(lines[1:4]) else ("re", "im")
    names = [f"{k} {x}" for k in range(len(traces)) for x in parts]
    rows = (
        re.sub(r"[()]|dB|[^\x00-\x7f]", "", x).replace(",", "\t") for x in lines[1:]
    )
    return ["\t".join(["Hz", *names]), *rows]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit in brackets belongs to the name before it.
        return re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', line)
    try:
        return [
            x.strip()
            for x in next(
                csv.reader([line], delimiter=delimiter, skipinitialspace=True), []
            )
        ]
    except csv.Error:
        return [line]


def _is_header(cells: list[str]) -> bool:
    roles = [x.role for x in map(column_named, cells[:1000]) if x is not None]
    return "frequency" in roles and len(set(roles)) > 1


def _is_data(cells: list[str]) -> bool:
    return 2 * sum(bool(_NUMBER.fullmatch(x.strip('"'))) for x in cells) > max(
        sum(map(bool, cells)), 2
    )


def _names(line: str, delimiter: str) -> list[str]:
    """A header may be written as a comment, but Keysight names a column #."""
    own = line[1:2] == delimiter != " "
    return [
        x.strip('"') for x in _cells(line if own else line.lstrip("#%! "), delimiter)
    ]


def _header(lines: list[tuple[int, str]]) -> tuple[list[str], int, str]:
    """The columns' names, if there are any; where the rows begin; and their delimiter."""
    trials = [
        (k, x) for k in range(min(len(lines), _MOST_PREAMBLE)) for x in _DELIMITERS
    ]
    for k, delimiter in trials:
        names = _names(lines[k][1], delimiter)
        below = [_names(x, delimiter) for _, x in lines[k + 1 : k + 4]]
        if len(names) > 2 and _is_header(names) and any(map(_is_data, below)):
            if len(below[0]) != len(names) or any(map(_NUMBER.fullmatch, below[0])):
                return names, k + 1, delimiter
            pairs = zip(names, below[0], strict=True)
            return [f"{name} ({unit})" for name, unit in pairs], k + 2, delimiter
    for k, delimiter in trials:
        if _is_data(_cells(lines[k][1], delimiter)):
            # A damaged row above it must not pass for a title.
            while k and any(
                map(_NUMBER.fullmatch, _cells(lines[k - 1][1], delimiter)[1:3])
            ):
                k -= 1
            return [], k, delimiter
    raise ValueError(f"it has no rows of a frequency and a response. {_MATRICES}")


def _table(
    text: list[str], stated: list[Column]
) -> tuple[list[Column | None], list[list[_Row]]]:
    """The columns that hold the response, and their rows in each run."""
    lines = [(k, x) for k, x in enumerate(text, 1) if x.strip(' \t,;|"-=')]
    names, begin, delimiter = _header(lines)
    if not (names or stated):
        raise ValueError(
            f"no header names a frequency and a response: {ASKING}, for the columns in "
            f"their order. {_MATRICES}"
        )
    columns = with_units(names, stated) if names else [*stated]
    runs: list[list[_Row]] = [[]]
    for number, line in lines[begin:]:
        cells = [x.strip('"') for x in _cells(line, delimiter)]
        if line.startswith(_NEW_RUN):
            runs.append([])
        elif cells != names and not _COMMENT.match(line):
            if any(cells[len(columns) :]) or any(columns[len(cells) :]):
                raise ValueError(
                    f"line {number} has {len(cells)} cell(s), but there are {len(columns)} "
                    f"columns: {line!r:.60}"
                )
            kept = [x for x, column in zip(cells, columns, strict=False) if column]
            runs[-1].append(_Row(number, kept))
    if not any(runs):
        raise ValueError("all of its rows are comments")
    return [x for x in columns if x], [x for x in runs if x]


def _decimal_mark(rows: list[_Row]) -> str:
    """The last mark of a number, wherever it cannot be one between thousands."""
    shown: dict[str, int] = {}
    doubtful = None
    for row in rows:
        for cell in row.cells:
            if marks := re.findall("[.,]", cell):
                if _GROUPED[marks[-1]].fullmatch(cell):
                    doubtful = doubtful or (row.line, cell)
                else:
                    shown.setdefault(marks[-1], row.line)
    if len(shown) > 1:
        raise ValueError(
            f"line {shown['.']} has a decimal point, and line {shown[',']} a decimal comma"
        )
    if not shown and doubtful and "," in doubtful[1]:
        raise ValueError(
            "line {} has {}, which may be a decimal or thousands: write decimal "
            "points".format(*doubtful)
        )
    return next(iter(shown), ".")


def _number(row: _Row, cell: str, mark: str) -> float:
    other = "," if mark == "." else "."
    text = cell.replace(other, "") if _GROUPED[other].match(cell) else cell
    try:
        if not _NUMBER.fullmatch(text) or other in text:
            raise ValueError
        value = float(text.replace(",", ".").lower().replace("d", "e"))
    except ValueError:
        raise ValueError(
            f"line {row.line} has {cell!r:.40} in place of a number"
        ) from None
    if not np.isfinite(value):
        raise ValueError(
            f"line {row.line} has {cell}, and NaN and infinity are not allowed"
        )
    return value
