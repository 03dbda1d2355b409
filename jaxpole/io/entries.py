"""Matrices that programs write as text, entry by entry, with their size above them."""

import re
from math import prod

import numpy as np

from .contents import require_size

_REAL = r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf|nan?)"
_NUMBER = re.compile(rf"({_REAL})|\(({_REAL}),({_REAL})\)", re.ASCII | re.IGNORECASE)
_BANNER = re.compile(
    r"\s*%%?MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)"
    r"\s+(general|symmetric|skew-symmetric)\b",
    re.IGNORECASE,
)


def numbers_in(lines: list[str], count: int | None = None) -> np.ndarray:
    """Flat. Octave writes a complex number as (1,2), and a missing one as NA."""
    values = []
    for word in (word for line in lines for word in line.split()):
        if not (found := _NUMBER.fullmatch(word)):
            raise ValueError(f"{word[:40]!r} is not a number")
        parts = [float("nan" if x == "NA" else x) for x in found.groups() if x]
        values.append(parts[0] if found[1] else complex(*parts))
    if count not in (None, len(values)):
        raise ValueError(
            f"it has {len(values)} numbers where its size calls for {count}"
        )
    return np.array(values)


def shape_of(sizes: list[str]) -> tuple[int, ...]:
    if not all(re.fullmatch(r"[0-9]{1,18}", size) for size in sizes):
        raise ValueError(f"{' '.join(sizes)[:40]!r} is no size")
    shape = tuple(map(int, sizes))
    require_size(8 * prod(max(n, 1) for n in shape), "the matrix")
    return shape


def scattered(shape: tuple[int, ...], entries: np.ndarray) -> np.ndarray:
    """From rows of a row, a column and a value, counted from 1."""
    places = np.real(entries[:, :2])
    if not np.all((places >= 1) & (places <= shape) & (places == np.floor(places))):
        raise ValueError("an entry lies outside the matrix")
    matrix = np.zeros(shape, entries.dtype)
    np.add.at(matrix, tuple(places.astype(int).T - 1), entries[:, 2])
    return matrix


def is_matrix_market(text: str) -> bool:
    return "%matrixmarket" in text.lower()


def parse_matrix_market(text: str) -> np.ndarray:
    """SciPy's reader passes over what follows a number, so that 0,5 would be 0."""
    banner = _BANNER.match(text)
    lines = [x for x in text.split("\n") if x.strip() and x.lstrip()[0] != "%"]
    if not (banner and lines):
        raise ValueError("a MatrixMarket file must start with a real matrix's header")
    layout, field, symmetry = map(str.lower, banner.groups())
    sizes, *lines = lines
    if len(sizes := sizes.split()) != 2 + (layout == "coordinate"):
        raise ValueError("the MatrixMarket file lacks the line of its sizes")
    shape = shape_of(sizes[:2])
    sign = {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry]
    if sign and shape[0] != shape[1]:
        raise ValueError("a symmetric matrix must be square")
    if layout == "coordinate":
        (count,), width = shape_of(sizes[2:]), 2 if field == "pattern" else 3
        entries = np.ones((count, 3))
        entries[:, :width] = numbers_in(lines, count * width).reshape(count, width)
        matrix = scattered(shape, entries)
    else:
        given = (
            np.tri(shape[0], k=min(sign, 0), dtype=bool)
            if sign
            else np.ones(shape, bool)
        )
        matrix = np.zeros(shape)
        matrix.T[given.T] = numbers_in(lines, int(given.sum()))
    if sign and np.any(
        np.triu(matrix, 1).astype(bool) & np.tril(matrix, -1).T.astype(bool)
    ):
        raise ValueError("a symmetric matrix must list only one of its halves")
    return matrix + sign * (matrix - np.diag(matrix.diagonal())).T if sign else matrix
