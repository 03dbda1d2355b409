"""Which of a file's variables are the plant and its request.

A workspace holds much else, which is passed over. A JSON file is written by hand or for
the purpose, so there each key that is not read gets a warning.
"""

import difflib
import re
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from .contents import Timings, Unreadable, Workspace

REQUEST = ("mask", "fixed", "stations", "offset", "basis", "poles", "region", "order")
NOTES = ("notes", "note", "name", "title", "about", "description", "comment")
SAMPLING_TIMES = (
    *("sample_time", "sampling_time", "sample_period", "sampling_period"),
    *("sample_interval", "sampling_interval", "T_samp", "T_sample", "T_sampling"),
)
_POLYNOMIALS = {"num": ("num", "numerator"), "den": ("den", "denominator")}
_KNOWN = (
    *"ABCD",
    "num",
    "den",
    "dt",
    "Ts",
    "source",
    *REQUEST,
    *NOTES,
    *SAMPLING_TIMES,
)


def _spelling(key: str) -> str:
    """Without case or underscores, though T_s need not be Ts."""
    bare = re.sub(r"[\s_-]", "", key).lower()
    return bare if len(bare) > 2 else key.strip().lower()


def is_empty(value: Any) -> bool:
    return value.size == 0 if isinstance(value, np.ndarray) else value in (None, [])


def _shape(value: Any) -> tuple[int, ...]:
    """Without axes of length 1, which a MAT file adds. Text and structs have none."""
    try:
        return tuple(n for n in np.shape(value) if n != 1)
    except ValueError:
        return (-1,)


class Variables:
    """Those of the struct that holds the plant, and those around it."""

    def __init__(self, variables: dict[str, Any]):
        *outer, holder = _path_to_plant(variables)
        self.inner = {key.strip(): x for key, x in holder.items()}
        self.values = dict(self.inner)
        self.used: set[str] = set()
        self.shadowed: list[str] = []
        scripted = [x for x in (*outer, holder) if isinstance(x, Workspace)]
        self.remarks = [remark for x in scripted for remark in x.remarks]
        self.timings = scripted[0].timings if scripted else Timings()
        # A sampling time or a request may stand beside the struct.
        for parent, child in reversed(
            list(zip(outer, [*outer[1:], holder], strict=False))
        ):
            hidden = {*map(_spelling, self.values), *"abcde", "num", "den"}
            hidden |= {"dt", "ts"} if hidden & {"dt", "ts"} else set()
            for key, x in parent.items():
                if any(item is child for item in _items(x)):
                    continue
                if _spelling(key) in hidden:
                    self.shadowed.append(key)
                else:
                    self.values[key.strip()] = x

    def read(self, key: str) -> Any:
        """The variable of exactly this name; None if it is empty."""
        self.used.add(key)
        if isinstance(value := self.values[key], Unreadable):
            raise ValueError(value)
        return None if is_empty(value) else value

    def keys(self, *names: str) -> list[str]:
        """Those spelt as one of the names, whatever their case and underscores."""
        return [key for key in self.values if _spelling(key) in map(_spelling, names)]

    def take(self, *names: str) -> Any:
        """The one value of these names, or None."""
        return self.take_keys(self.keys(*names))

    def take_keys(self, keys: list[str]) -> Any:
        return _agreed({k: x for k in keys if (x := self.read(k)) is not None})

    def polynomials(self) -> list[Any] | None:
        """num and den, if they and no matrices are the plant."""
        if _has_true_matrices(self.inner) or not _has_polynomials(self.inner):
            return None
        return [self.take(*names) for names in _POLYNOMIALS.values()]

    def matrix_keys(self) -> dict[str, str]:
        """The variable that holds each of A, B, C, D and E, where one does.

        It must be told from a damping d or a friction b. So upper case wins, unless it
        is a number and the lower case a matrix that fits. A lower-case name that stands
        alone must fit, or follow another matrix in lower case.
        """
        keys: dict[str, str] = {}
        shapes: dict[str, tuple[int, ...]] = {}
        for upper, lower in zip("ABCDE", "abcde", strict=True):
            big, small = self.inner.get(upper), self.inner.get(lower)
            fits = _fits(upper, _shape(small), shapes)
            self.used |= {x for x in (upper, lower) if is_empty(self.inner.get(x))}
            if is_empty(big) and is_empty(small):
                key = None
            elif is_empty(big):
                usual = upper in "AB" or any(map(str.islower, keys.values()))
                key = lower if fits or usual else None
            else:
                if fits and upper in "AE" and _shape(big) == _shape(small):
                    _agreed({upper: big, lower: small})
                several = upper == "A" or shapes.get("A")
                displaced = fits and several and upper != "D" and not _shape(big)
                displaced = displaced and not isinstance(big, Unreadable)
                key = lower if displaced else upper
            if key:
                keys[upper], shapes[upper] = key, _shape(self.inner[key])
            elif not _shape(small) and np.all(small == 0):
                self.used.add(lower)
        return keys

    def larger_than_numbers(self) -> list[str]:
        """The square matrices and the models, which a plant of mere numbers may hide."""
        return [
            key
            for key, x in self.values.items()
            if isinstance(x, Workspace) or _fits("A", _shape(x), {})
        ]

    def complaints(self) -> Iterator[str]:
        read = {_spelling(x) for x in self.values if x in self.used}
        for key in self.shadowed:
            yield f"the key {key!r} is ignored, since it stands outside the plant"
        for key in (x for x in self.values if x not in self.used):
            if _spelling(key) in read:
                yield f"the key {key!r} is ignored, since another takes its place"
            else:
                yield ignored(key, _KNOWN)


def _fits(name: str, shape: tuple[int, ...], known: dict[str, tuple[int, ...]]) -> bool:
    """Whether an array, and no mere number, could be this matrix beside those known."""
    n = (known.get("A") or (1,))[0]
    if name == "D":
        inputs, outputs = (prod(known[k]) / n if k in known else n for k in "BC")
        return bool(shape) and 0 < prod(shape) <= inputs * outputs
    square = len(shape) == 2 and shape[0] == shape[1]
    others = bool(shape) and (n in shape or n == 1)
    return {"A": square, "E": shape == (n, n)}.get(name, others)


def ignored(key: str, known: tuple[str, ...]) -> str:
    if key in known:
        return f"the key {key!r} is ignored, since it does not go with the others"
    # Any short word is near a single letter.
    names = {_spelling(x): x for x in known if len(x) > 1 or len(key) == 1}
    near = difflib.get_close_matches(_spelling(key), names, 1, cutoff=0.7)
    hint = f"did you mean {names[near[0]]!r}?" if near else "jaxpole has no use for it"
    return f"the key {key!r} is ignored: {hint}"


def _agreed(found: dict[str, Any]) -> Any:
    first: Any = next(iter(found.values()), None)
    for key, value in found.items():
        if value is not first and not np.array_equal(first, value):
            raise ValueError(
                f"{key} appears twice, in different spellings ({', '.join(found)}) and "
                "with different values"
            )
    return first


def _has_matrices(variables: dict[str, Any]) -> bool:
    return {"a", "b"} <= set(map(_spelling, variables))


def _has_polynomials(variables: dict[str, Any]) -> bool:
    keys = set(map(_spelling, variables))
    return all(keys & set(names) for names in _POLYNOMIALS.values())


def _items(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _path_to_plant(variables: dict[str, Any]) -> list[dict[str, Any]]:
    """The structs from the file down to the one that holds A and B, or num and den."""
    level, paths = [("the file", [variables])], []
    while level:
        paths.append(level)
        level = [
            (f"{key}[{k}]" if isinstance(value, list) else key, [*path, x])
            for _, path in level
            for key, value in path[-1].items()
            for k, x in enumerate(_items(value))
            if isinstance(x, dict)
        ]
    # Two numbers a and b are a plant only where nothing else is.
    for holds in (_has_true_matrices, _has_polynomials, _has_matrices):
        for level in paths:
            found = [(name, path) for name, path in level if holds(path[-1])]
            if len(found) > 1:
                names = ", ".join(name for name, _ in found)
                raise ValueError(
                    f"it holds several plants, {names}: keep one, or give it as A and B, "
                    "or num and den"
                )
            if found:
                return found[0][1]
    keys = set(map(_spelling, variables))
    pairs = {"a": "the matrix B", "num": "den", "den": "num"}
    missing = next((x for key, x in pairs.items() if key in keys), "the matrix A")
    # The plant may be in what could not be read.
    unread = [x for x in variables.values() if isinstance(x, Unreadable)]
    found = ", ".join(variables) or "nothing"
    raise ValueError(
        "; ".join([f"{missing} is missing", f"found {found}", *unread[:1]])
    )


def _has_true_matrices(variables: dict[str, Any]) -> bool:
    named = {key.strip(): x for key, x in variables.items()}
    square = any(len(_shape(named.get(key))) == 2 for key in "Aa")
    return _has_matrices(variables) and (square or {"A", "B"} <= named.keys())
