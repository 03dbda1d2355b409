"""Variables that are not read, though their author may have meant them to be."""

import re
from difflib import SequenceMatcher
from typing import Any

from .requests import CONSTRAINTS, NOTES, REGION_KEYS
from .sampling import TIMES, may_be_time
from .variables import REQUEST, Variables, is_empty, is_text, shape_of, spelling

_DEAD_TIMES = (
    "InputDelay",
    "OutputDelay",
    "IODelay",
    "delay",
    "dead_time",
    "time_delay",
)
_VITAL = (*TIMES, *_DEAD_TIMES, *CONSTRAINTS, *REGION_KEYS)
_HARMLESS = (*NOTES, "source", "date", "version", "id", "k", "q", "r", "x0")
_OF_THE_PLANT = re.compile(
    "time|delay|lag|sampl|rate|period|freq|discrete|continuous|matri|scale|^(gain|dt|ts|tau|theta)$"
)


def require_none_missed(plant: Variables, strict: bool, plant_only: bool) -> None:
    ignored = (*_HARMLESS, *REQUEST) if plant_only else _HARMLESS
    for struct in plant.structs:
        for key, value in plant.beside(struct).items():
            if key in plant.used or spelling(key) in ignored or may_be_time(key):
                continue
            if advice := _advice(key, value, strict, plant_only):
                raise ValueError(
                    f"the key {key!r} is not read: {advice}, or pass "
                    f"variable={plant.name!r} to pass over all that is not read"
                )


def _advice(key: str, value: Any, strict: bool, plant_only: bool) -> str | None:
    """In a workspace only a dead time counts, or a struct or an array that is nearly
    named as a constraint."""
    if is_empty(value) or repr(value) in ("0", "0.0"):
        return None
    if spelling(key) in map(spelling, _DEAD_TIMES):
        return "did you mean 'InputDelay'? If not, remove it"
    if spelling(key) in CONSTRAINTS and not is_text(value) and strict:
        return "give only one of mask, basis and stations"
    compound = isinstance(value, dict) or shape_of(value)
    known = (*TIMES, *REQUEST) if strict else CONSTRAINTS
    for name in known if strict or (compound and not plant_only) else ():
        if _is_slip(spelling(key), spelling(name)):
            return f"did you mean {name!r}? If not, remove it"
    if plant_only and not _may_be_of_the_plant(key, value):
        return None
    return "move it into 'notes'" if strict and _may_matter(value) else None


def _is_slip(word: str, name: str) -> bool:
    return (
        sorted(word) == sorted(name) or SequenceMatcher(None, word, name).ratio() > 0.85
    )


def _may_matter(value: Any) -> bool:
    """Numbers may, and so may an object that holds a time or a constraint."""
    if isinstance(value, dict):
        return not set(map(spelling, value)).isdisjoint(map(spelling, _VITAL))
    return not is_text(value) or _says_discrete(value)


def _says_discrete(value: Any) -> bool:
    return bool(re.match(r"discrete|digital|sampled|z\b", str(value).lower()))


def _may_be_of_the_plant(key: str, value: Any) -> bool:
    """A letter may name a matrix. Most words only describe the plant or a request."""
    inner = value if isinstance(value, dict) else {}
    names = [spelling(str(x)) for x in (key, *inner)]
    is_named_so = len(key) <= 2 or any(map(_OF_THE_PLANT.search, names))
    is_named_so |= any(_is_slip(names[0], spelling(x)) for x in _DEAD_TIMES)
    return is_named_so or _says_discrete(value)
