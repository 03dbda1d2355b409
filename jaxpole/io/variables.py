"""Which of a file's variables are the plant. A workspace may hold much else."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .contents import MAX_DEPTH, Unreadable

REQUEST = ("mask", "fixed", "stations", "offset", "basis", "poles", "region", "order")
_POLYNOMIALS = {"num": "num", "numerator": "num", "den": "den", "denominator": "den"}


def spelling(key: str) -> str:
    """Without case or underscores, though T_s need not be Ts."""
    bare = re.sub(r"[\s_-]", "", key).lower()
    return bare if len(bare) > 2 else key.lower()


def is_empty(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.size == 0
    return value is None or value == []


def is_text(value: Any) -> bool:
    if isinstance(value, list | np.ndarray):
        return all(map(is_text, getattr(value, "flat", value)))
    return isinstance(value, str) and not isinstance(value, Unreadable)


def shape_of(value: Any) -> tuple[int, ...]:
    """Without axes of length 1, which a MAT file adds. Text and structs have none."""
    try:
        return tuple(n for n in np.shape(value) if n != 1)
    except ValueError:
        return (-1,)


def is_square(value: Any) -> bool:
    return len(shape := shape_of(value)) == 2 and shape[0] == shape[1]


class Variables:
    """One plant of a file, with the variables of its struct and of those around it."""

    def __init__(self, name: str, structs: list[dict[str, Any]], parts: dict[str, str]):
        self.name, self.structs = name, structs
        self.parts = parts
        """The variable that holds each of A and B, or of num and den."""
        self.inner = structs[-1]
        self.used = set(parts.values())

    @property
    def dynamics(self) -> Any:
        return self.inner[self.parts.get("A") or self.parts["den"]]

    @property
    def is_mere_numbers(self) -> bool:
        usual = "num" in self.parts or self.parts == {"A": "A", "B": "B"}
        return not (usual or is_square(self.dynamics))

    def beside(self, struct: dict[str, Any]) -> dict[str, Any]:
        """What it holds besides the way to the plant."""
        way = set(map(id, self.structs))
        return {k: x for k, x in struct.items() if way.isdisjoint(map(id, _items(x)))}

    def find(self, *names: str) -> dict[str, Any]:
        """The variables of these names, from the innermost struct that has any."""
        spellings = set(map(spelling, names))
        for struct in map(self.beside, reversed(self.structs)):
            if found := {k: x for k, x in struct.items() if spelling(k) in spellings}:
                self.used.update(found)
                return found
        return {}

    def take(self, *names: str) -> Any:
        return agreed(self.find(*names))

    def strangers(self, struct: dict[str, Any]) -> list[str]:
        """Its variables that are neither text nor part of the plant or of its request."""
        return [
            key
            for key, x in self.beside(struct).items()
            if not (key in self.used or spelling(key) in REQUEST or is_text(x))
        ]


def agreed(found: dict[str, Any]) -> Any:
    """The one value of these variables; None if they are empty."""
    values = [x for x in found.values() if not is_empty(x)]
    for value in values:
        if isinstance(value, Unreadable):
            raise ValueError(value)
        if value is not values[0] and not np.array_equal(value, values[0]):
            raise ValueError(f"{' and '.join(found)} differ, though they mean the same")
    return values[0] if values else None


def _items(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _plants(prefix: str, structs: list[dict[str, Any]]) -> Iterator[Variables]:
    struct = structs[-1]
    for a, names in ("A", "Bb"), ("a", "bB"):
        if a in struct and (inputs := [b for b in names if b in struct]):
            # A friction B gives way to a vector b.
            b = max(inputs, key=lambda b: may_be_array(struct[b]))
            yield Variables(prefix + a, structs, {"A": a, "B": b})
    parts = {
        _POLYNOMIALS[spelling(k)]: k for k in struct if spelling(k) in _POLYNOMIALS
    }
    if len(parts) == 2:
        yield Variables(prefix + "num", structs, parts)
    for key, value in struct.items() if len(structs) < MAX_DEPTH else ():
        for k, x in enumerate(_items(value)):
            if isinstance(x, dict):
                place = f"[{k}]" * isinstance(value, list)
                yield from _plants(f"{prefix}{key}{place}.", [*structs, x])


def may_be_array(value: Any) -> bool:
    return isinstance(value, Unreadable) or bool(shape_of(value))


def plants_in(content: dict[str, Any], variable: str | None = None) -> list[Variables]:
    """All, or those that `variable` names by their A, their num or their struct."""
    plants = list(_plants("", [content]))
    if variable is not None:
        return [x for x in plants if variable in (x.name, x.name.rpartition(".")[0])]
    # Two numbers a and b are a plant only where nothing else is.
    return [x for x in plants if not x.is_mere_numbers] or plants


def several_plants(names: list[str]) -> ValueError:
    return ValueError(
        f"it holds several plants, {', '.join(names[:9])}: name the one that you mean, "
        f"as in variable={names[0]!r}"
    )
