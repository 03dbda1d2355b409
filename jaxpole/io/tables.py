"""Numbers in rows, as spreadsheets, programs and instruments write them."""

import csv
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")
# By decimal mark: the delimiters that go with it, and the marks that group thousands.
# The rows of a single column have no delimiter.
_DELIMITERS = {".": [*"\t;|, "], ",": [*"\t;|", "", *" ,"]}
_GROUPING = {".": ",' ", ",": ".' "}
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|\d+)(?:[{mark}]\d+|\.(?!\d))?"
        rf"|[{mark}]\d+)(?:[ed][+-]?\d+)?",
        re.IGNORECASE,
    )
    for mark, groups in _GROUPING.items()
}
_FAILED = (
    r"[+-]?(?:nan|inf(?:inity)?|n/?a|null|none)\b|#(?:[a-z/0]+[!?]|n/a|##+(?=[,;\t]))"
)
# A number, one with a slip in it, or what stands where one failed. None is a title.
_FIGURE = re.compile(rf"{_FAILED}|\W?[.,]?\d[\d.,' ]*+(?:[ed][+-]?\d+)?\S{{0,3}}", re.I)
_COMMENT = re.compile(rf"\s*(?!{_FAILED})(?:[#%!]|//|```|sep=.\s*$)", re.IGNORECASE)


class Table(NamedTuple):
    headings: list[list[str]]
    """The cells of each line above the rows, comments included."""
    rows: dict[int, list[str]]
    """By the numbers of their lines."""
    delimiter: str
    mark: str
    width: int
    """Up to the last column that is not empty."""

    def numbers(self, columns: Iterable[int]) -> np.ndarray:
        columns = list(columns)
        return np.array(
            [[self._number(line, k) for k in columns] for line in self.rows]
        )

    def _number(self, line: int, column: int) -> float:
        # A row that has lost a cell may have shifted the others.
        if len(row := self.rows[line]) < self.width:
            raise ValueError(
                f"line {line} has {len(row)} cell(s), and other lines have more"
            )
        if not _NUMBERS[self.mark].fullmatch(cell := row[column]):
            raise ValueError(f"line {line} has {cell[:40]!r} in place of a number")
        # Neither 1 000,5 nor 1,000.5 may be cut in two.
        cut = self.delimiter == " " and column and re.match(r"0\d\d(?!\d)", cell)
        if cut or (self.delimiter == "," != self.mark and " " in cell):
            raise ValueError(
                f"line {line}: spaces seem to group thousands: remove them"
            )
        digits = re.sub(f"[{_GROUPING[self.mark]}]", "", cell).replace(",", ".")
        return float(digits.lower().replace("d", "e"))


def is_figure(cell: str) -> bool:
    return bool(_FIGURE.fullmatch(cell))


def readings(
    text: str, decimal: str | None, read: Callable[[Table], T]
) -> list[tuple[Table, T]]:
    """What `read` makes of the text, by each convention under which it makes sense.

    A convention is a delimiter with a decimal mark. None is preferred, so the caller must
    refuse readings that differ. `decimal` is "point" or "comma", if the user knows.
    """
    if decimal not in (None, "point", "comma"):
        raise ValueError(f"decimal must be 'point' or 'comma', but it is {decimal!r}")
    lines = {k: x for k, x in enumerate(text.split("\n"), 1) if x.strip(' \t,;|"=')}
    data = [x for x in lines.values() if not _COMMENT.match(x)]
    if not any(re.search(r"\d", x) for x in data):
        raise ValueError("it holds no numbers")
    # A point is no thousands mark in a file that shows no other sign of that custom.
    either = any(re.search(r"\d(?:[,;]| \d{3})", x) for x in data)
    found, errors = [], []
    for mark in {"point": ".", "comma": ",", None: ".," if either else "."}[decimal]:
        for delimiter in _DELIMITERS[mark]:
            # Commas can play both parts only where the cells are quoted.
            doubled = delimiter == mark and '"' not in text
            if doubled or delimiter not in " ".join(["", *data[-3:]]):
                continue
            table = _table(lines, delimiter, mark)
            try:
                found.append((table, read(table)))
                break
            except ValueError as error:
                cells = (x for row in table.rows.values() for x in row)
                errors.append(
                    (sum(bool(_NUMBERS[mark].fullmatch(x)) for x in cells), error)
                )
    if not found:
        # The reading that finds the most numbers has the true cause.
        raise max(errors, key=lambda x: x[0])[1]
    return found


def ambiguous(first: np.ndarray, other: np.ndarray) -> ValueError:
    return ValueError(
        f"it is ambiguous, and may begin {first[:2, :4].tolist()} or "
        f"{other[:2, :4].tolist()}: pass decimal='point' or decimal='comma'"
    )


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit in brackets belongs to the name before it.
        cells = re.findall(r'"[^"]*"|\S+(?:\s++[(\[][^()\[\]]*[)\]])?', line)
    else:
        try:
            (cells,) = csv.reader(
                [line], delimiter=delimiter or "\x1f", skipinitialspace=True
            )
        except csv.Error:
            cells = [line]
    return [cell.strip().strip('"') for cell in cells]


def _table(lines: dict[int, str], delimiter: str, mark: str) -> Table:
    """A row that is damaged, or has a label, must not pass for a title."""
    rows = {k: _cells(x, delimiter) for k, x in lines.items() if not _COMMENT.match(x)}
    words = {k: [x for x in row if x] for k, row in rows.items()}
    if loose := delimiter == " " or len(rows[max(rows)]) == 1:
        words = {k: re.findall(r"[^\s,;|]+", " ".join(row)) for k, row in rows.items()}
    numeric = [
        k for k, x in words.items() if x and 2 * sum(map(is_figure, x)) >= len(x)
    ]
    unlabelled = [k for k in numeric if is_figure(words[k][0])]
    start = min(unlabelled or numeric or [max(rows)])
    for line in reversed([k for k in rows if k < start]):
        if not any(map(is_figure, words[line])) or (line not in numeric and loose):
            break
        start = line
    # A heading may be written as a comment, but Keysight names a column #.
    above = (
        x if x[1:2] == delimiter != " " else x.lstrip("#%! ")
        for k, x in lines.items()
        if k < start
    )
    headings = [_cells(x, delimiter) for x in above if x]
    rows = {k: x for k, x in rows.items() if k >= start and [x] != headings[-1:]}
    filled = (k + 1 for row in rows.values() for k, cell in enumerate(row) if cell)
    return Table(headings, rows, delimiter, mark, max(filled, default=0))
