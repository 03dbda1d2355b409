"""The ways in which one file of CSV or plain text can be read as a matrix."""

import csv
import re
from itertools import dropwhile, zip_longest
from typing import NamedTuple

import numpy as np

# By decimal mark: the delimiters to try, in order, and the marks that group thousands.
_DELIMITERS = {".": "\t;|, ", ",": "\t;| ,"}
_GROUPING = {".": ",' ", ",": ".' "}
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|\d+)(?:[{mark}]\d+|\.(?!\d))?"
        rf"|[{mark}]\d+)(?:[ed][+-]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, groups in _GROUPING.items()
}
_THIN = "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_THINLY_GROUPED = re.compile(
    rf"(?<![\w.{_THIN}])[1-9]\d{{0,2}}(?:[{_THIN}]\d{{3}})++(?![\d{_THIN}])"
)
# R quotes the numbers of its rows, and nothing else in them.
_ROW_OF_R = re.compile(r'"\d+"[^"]+')
# What stands where a number failed, and so is neither a label nor a comment.
_FAILED = r"[+-]?(?:nan|inf(?:inity)?|n/?a|null|none)\b|#(?:[a-z/0]+[!?]|n/a)"
_COMMENT = re.compile(rf"\s*(?!{_FAILED})(?:[#%]|//|sep=.\s*$)", re.IGNORECASE)
_WORD = re.compile(rf"(?!{_FAILED})\W*[^\W\d]", re.IGNORECASE)


class Reading(NamedTuple):
    matrix: np.ndarray
    delimiter: str
    """Empty for a single column."""
    numbered: bool
    """Whether the first row may be the column numbers that pandas writes."""
    doubt: str


def without_thin_spaces(text: str) -> str:
    """Where they group thousands, as French spreadsheets write them."""
    return _THINLY_GROUPED.sub(lambda found: "".join(found[0].split()), text)


def _filled_lines(text: str) -> dict[int, str]:
    return {
        number: line
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not _COMMENT.match(line)
    }


def thousands_column(text: str, decimal: str | None) -> list[str]:
    """Its lines, if each may be one number and some have spaces between thousands."""
    lines = [x.strip() for x in _filled_lines(text).values()]
    lines = list(dropwhile(_WORD.match, lines))
    single = any(all(map(_NUMBERS[x].fullmatch, lines)) for x in decimal or ".,")
    return lines if single and any(" " in x for x in lines) else []


def readings_of(text: str, decimal: str | None) -> dict[str, Reading]:
    """By decimal mark, each way in which the whole text is a matrix."""
    if not (lines := _filled_lines(text)):
        raise ValueError("it holds no numbers")
    body = "\n".join(lines.values())
    # A point is no thousands mark in a file that shows no other sign of that custom.
    marks = decimal or (".," if re.search("[,;]", body) else ".")
    readings, errors = {}, []
    row_names = all(map(_ROW_OF_R.fullmatch, [*lines.values()][len(lines) > 1 :]))
    data = "".join(x for x in lines.values() if not _WORD.match(x)) + lines[max(lines)]
    for mark, delimiter in ((x, y) for x in marks for y in _DELIMITERS[x]):
        # A title may have delimiters of its own.
        present = delimiter == " " or delimiter in data
        # Commas can play both parts only where the cells are quoted.
        if mark in readings or not present or (mark == delimiter and '"' not in body):
            continue
        rows = {k: _cells(k, line, delimiter) for k, line in lines.items()}
        try:
            _require_whole_numbers(rows, delimiter, body)
            readings[mark] = _reading(dict(rows), delimiter, mark, row_names)
        except ValueError as error:
            cells = (cell for row in rows.values() for cell in row)
            errors.append(
                (sum(bool(_NUMBERS[mark].fullmatch(x)) for x in cells), error)
            )
    if not readings:
        # The reading that finds the most numbers has the true cause.
        raise max(errors, key=lambda x: x[0])[1]
    return readings


def _cells(number: int, line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}") from None
    return [cell.strip() for cell in cells]


def _require_whole_numbers(
    rows: dict[int, list[str]], delimiter: str, body: str
) -> None:
    """The delimiter must not cut 1 000,5 in two, at its space or at its comma."""
    if delimiter not in " ," or (delimiter == "," and re.search(r'[."]', body)):
        return
    cut = r"(?<![^;])[+-]?[1-9]\d{0,2};0\d\d(?!\d)" if delimiter == " " else r"\d \d"
    for number, cells in rows.items():
        if all(map(_is_number, cells)) and re.search(cut, ";".join(cells)):
            raise ValueError(
                f"line {number}: spaces seem to group thousands: remove them, or part "
                "the cells with ;"
            )


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def _is_title(cells: list[str], width: int, delimiter: str) -> bool:
    """A row of numbers with a slip in it must not pass for one."""
    parts = [part.strip() for cell in cells for part in re.split("[,;|]", cell)]
    words = sum(bool(_WORD.match(part)) for part in parts if not _is_number(part))
    if not any(map(_is_number, parts)):
        return words > 0
    sentence = delimiter == " " and bool(_WORD.match(cells[0]))
    return sentence and (words > 1 or len(cells) != width)


def _reading(
    rows: dict[int, list[str]], delimiter: str, mark: str, row_names: bool
) -> Reading:
    *upper, last = rows
    title, doubt = [], ""
    for number in upper:
        if not _is_title(rows[number], len(rows[last]), delimiter):
            break
        title = rows.pop(number)
        if len(title) == 2 and len(rows[last]) == 1 and _is_number(title[1]):
            doubt = f"line {number} is skipped as a title, though it ends in a number"
    if _numbers_both_ways([*rows.values()], row_names):
        title = rows.pop(min(rows))
    indexed = _is_indexed(title, [*rows.values()], row_names)
    # Margins of empty cells, and a column of labels.
    filled = [k for row in rows.values() for k, cell in enumerate(row) if cell]
    start, stop = min(filled), max(filled) + 1
    leading = [row[start] if len(row) > start else "" for row in rows.values()]
    named = all(_WORD.match(x) and not _is_number(x) for x in leading)
    start += (indexed or named) and stop - start > 1
    if len(title) >= stop and title[start:stop].count("") == 1 < stop - start - 1:
        doubt = "a column has no heading: delete it if it only labels the rows"
    matrix = np.array([_row(k, row, start, stop, mark) for k, row in rows.items()])
    head, *below = rows.values()
    pointed = all(mark in cell for row in below for cell in row)
    numbered = bool(below) and not title and _counts(head) and pointed
    return Reading(matrix, delimiter * (matrix.shape[1] > 1), numbered, doubt)


def _numbers_both_ways(rows: list[list[str]], row_names: bool) -> bool:
    """Whether the first row counts the columns, beside an empty corner."""
    (corner, *head), *below = rows
    if corner or not (head and rows[-1][0]):
        return False
    counted = row_names or _counts([row[0] for row in below], 1)
    return _counts(head) or (_counts(head, 1) and counted)


def _is_indexed(title: list[str], rows: list[list[str]], row_names: bool) -> bool:
    """Under an empty corner, pandas numbers its rows from 0, and R from 1."""
    leading = [row[0] for row in rows]
    if row_names and (title or _counts(leading, 1)):
        return True
    # R's write.table has no corner, and names its columns V1, V2 and so on.
    if title == [f"V{k}" for k in range(1, len(rows[0]))]:
        title = ["", *title]
    headed = all(name for name, x in zip_longest(title[1:], rows[0][1:]) if x)
    return title[:1] == [""] and (_counts(leading) or (headed and _counts(leading, 1)))


def _counts(cells: list[str], start: int = 0) -> bool:
    return cells == list(map(str, range(start, start + len(cells))))


def _row(
    number: int, cells: list[str], start: int, stop: int, mark: str
) -> list[float]:
    cells, values = cells[start:stop], []
    for cell in cells:
        if not _NUMBERS[mark].fullmatch(cell):
            cause = (
                f"{cell[:40]!r} is not a number" if cell else "a cell is empty: write 0"
            )
            raise ValueError(f"line {number}: {cause}")
        digits = re.sub(f"[{_GROUPING[mark]}]", "", cell).replace(",", ".")
        values.append(float(digits.lower().replace("d", "e")))
    if len(cells) < stop - start:
        widths = f"{len(cells)} numbers, and another has {stop - start}"
        raise ValueError(f"line {number}: the matrix is ragged: this row has {widths}")
    return values
