"""What the columns of a measured response hold. Each name is understood, or refused."""

import re
import unicodedata
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

_PREFIXES = {"": 1, "k": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3, "u": 1e-6}
# For each role, its units with what brings a value to rad/s or to radians.
_UNITS: dict[str, dict[str, float]] = {
    "frequency": {"rad/s": 1.0}
    | {f"{k}Hz": 2 * np.pi * x for k, x in _PREFIXES.items()},
    "gain": {"dB": 1, "abs": 1},
    "phase": {"deg": np.pi / 180, "rad": 1},
    "real": {"re": 1},
    "imaginary": {"im": 1},
}
_ROLES = {
    "frequency": r"freq[a-z]*|omega|[fwω]",
    "real": r"real|re",
    "imaginary": r"imag(inary)?|im",
    "phase": r"phase|angle|arg|phi|φ",
    "gain": r"gain|mag(nitude)?|amp(l|litude)?|abs|\|\w+\|",
}
_SIGNAL = (
    r"[mukc]?(v|a|n·?m?|m|s|sec|g|k|w|pa|bar|psi|hz|rad|deg|°|rpm|%|counts?|ω|ohms?)"
)
_SIGNAL += r"\^?\d?"
_SPELLINGS = {
    "dB": rf"db|decibels?|db[uµm]?v?(/{_SIGNAL})+",
    "rad/s": r"rad(ians?)?/s(ec(ond)?)?",
    "deg": r"deg(rees?)?|[°o*]",
    "rad": r"rad(ians?)?",
    "abs": rf"lin(ear)?|ratio|ω|ohms?|(1|{_SIGNAL})(/{_SIGNAL})+",
}
_FILLERS = {"part", "unwrapped", "wrapped", "angular", "shift", "in", "of", "-"}
# What says that the numbers are a function of what the name would otherwise mean.
_ALTERED = re.compile(
    r"\b(log\w*|lg|ln|neg\w*|minus|inv\w*|x ?\d+|\d{3,}|1e\S+)\b|1/[a-z]{3}"
    r"|[\N{MULTIPLICATION SIGN}^*] ?-?\d(?!\D?[/)\]])"
)
_PLAINER = str.maketrans({"_": " ", "\N{GREEK SMALL LETTER MU}": "u"})
_STIMULUS = re.compile(r"[ (\[]m?v(pp|rms|p)?[)\]]?$")
# An analyser may show the magnitude and the phase of one response as two traces.
_INCIDENTAL = re.compile(r"\b((trace|tr) \d+|open|loop|voltage|vout/vin|[ghlz])\b")
_STATING = "say what each column holds, as in columns='Hz skip dB -deg'"
ASKING = "pass units='Hz dB deg', or 'rad/s abs rad', 'Hz re im' and the like"


class Column(NamedTuple):
    name: str
    role: str
    unit: str
    """Empty if the name does not give it."""
    sign: int = 1
    trace: str = ""
    """The rest of its name."""
    explicit: bool = True
    """Whether a word gives its role, and not only its unit."""


def _unclear(name: str, cause: str = "is not understood") -> ValueError:
    return ValueError(f"the column {name!r} {cause}: {_STATING}")


def _kind(word: str, patterns: dict[str, str]) -> str:
    return next((k for k, x in patterns.items() if re.fullmatch(x, word.lower())), "")


def _unit(word: str) -> str:
    # In one case throughout, milli and mega look alike.
    if (hertz := re.fullmatch(r"(?!mhz|MHZ)([kKMGmu]?)(?i:hz)", word)) is not None:
        return hertz[1].replace("K", "k") + "Hz"
    return _kind(word, _SPELLINGS)


def _words(text: str) -> list[str]:
    """A ratio of units is one word. A minus sign in front of a word becomes --."""
    text = re.sub(r"[(\[][1xX-][)\]]", " linear ", text)
    text = re.sub(r" per |(?<=rad) (?=s\b)", "/", text)
    text = re.sub(r"[)\] ]*+/[(\[ ]*", "/", text)
    text = re.sub(r"^- +", "-", re.sub(r"(?<=\w)-(?=\w)", " ", text.strip()))
    words = []
    for word in re.findall(r"[^\s()\[\]:,.]+", text):
        # In f/Hz, Mag1 and -Phase, the role runs into its neighbour.
        split = re.fullmatch(r"(-?)([^\W\d]+|\|\w+\|)(\d*)(?:/(.+))?", word)
        if split and not _unit(word):
            sign, stem, number, unit = split.groups()
            if not unit or _unit(unit) or _kind(stem, _ROLES):
                words += [sign * 2, stem, number, unit]
                continue
        words.append(word)
    return [word for word in words if word and word.lower() not in _FILLERS]


def column_named(name: str) -> Column | None:
    """None for one that holds something else, such as a count or the stimulus."""
    text = unicodedata.normalize("NFKC", name[:200]).translate(_PLAINER).lstrip("%#")
    roles, units, rest = set(), set(), []
    for k, word in enumerate(words := _words(text)):
        # A frequency's letter comes first. Elsewhere it is a name, or the ohm.
        if (role := _kind(word, _ROLES)) and not (k and word.lower() in "fwω"):
            roles.add(role)
        elif unit := _unit(word):
            units.add(unit)
        elif word != "--":
            rest.append(word.lower())
    # The word gain also names the trace, as in Gain (Real) and Gain (Degree).
    if "gain" in roles and units & _UNITS["phase"].keys():
        roles.add("phase")
    roles = roles - {"gain"} or roles
    # Of a magnitude, rad/s is the signal's unit, and decibels may come with one.
    if roles == {"gain"}:
        if not units and _STIMULUS.search(text.lower()):
            return None
        linear = units or "abs" in map(str.lower, words)
        units = units - {"abs", "rad/s"} or ({"abs"} if linear else set())
    elif roles & {"real", "imaginary"}:
        units = units - {"abs", "rad/s"} or {*_UNITS[min(roles)]}
    explicit = bool(roles)
    roles = roles or {k for k, x in _UNITS.items() if units - {"abs"} & x.keys()}
    if not roles or (roles == {"frequency"} and rest and not explicit):
        return None
    role, sign = min(roles), -1 if "--" in words else 1
    consistent = len(roles) == 1 and len(units) < 2 and units <= _UNITS[role].keys()
    qualified = role == "frequency" and rest not in ([], ["mhz"])
    negated = sign < 0 and role in ("frequency", "gain")
    if not consistent or qualified or negated or _ALTERED.search(text.lower()):
        raise _unclear(name)
    return Column(name, role, min(units, default=""), sign, " ".join(rest), explicit)


def columns_stated(words: str) -> list[Column | None]:
    found = []
    for word in words.replace(",", " ").split():
        column = column_named(word)
        if word != "skip" and (column is None or not column.unit):
            known = ", ".join(unit for x in _UNITS.values() for unit in x)
            raise ValueError(f"{word!r} is none of the units {known}")
        # Each response takes the next magnitude and the next phase.
        earlier = sum(x.role == column.role for x in found if x and column)
        found.append(column and column._replace(trace=f"#{earlier}"))
    return found


def with_units(names: list[str], stated: list[Column | None]) -> list[Column | None]:
    """The header's columns. The stated units fill its gaps, and must not contradict it."""
    units, found = {x.role: x.unit for x in stated if x}, []
    for name in names:
        if (column := column_named(name)) is not None:
            if not (unit := units.get(column.role, column.unit)):
                raise ValueError(
                    f"the column {name!r} does not give its unit: {ASKING}"
                )
            if column.unit not in ("", unit):
                raise ValueError(f"units says {unit}, but the file says {name!r}")
            column = column._replace(unit=unit)
        found.append(column)
    return found


def responses_of(columns: list[Column], table: np.ndarray) -> np.ndarray:
    """The frequencies, and then a column for each distinct response."""
    traces: dict[str | None, dict[str, np.ndarray]] = defaultdict(dict)
    for column, values in zip(columns, table.T, strict=True):
        values = values * _UNITS[column.role][column.unit] * column.sign
        if column.unit == "abs" and np.any(values < 0):
            raise ValueError("a magnitude is negative: is its column in dB?")
        values = 10 ** (values / 20) if column.unit == "dB" else values
        parts = traces[None if column.role == "frequency" else column.trace]
        if not np.allclose(parts.setdefault(column.role, values), values, 1e-4, 0):
            raise _unclear(column.name)
    if not (frequencies := traces.pop(None, None)) or not traces:
        raise ValueError(f"it names no frequency, or no response: {_STATING}")
    _join_halves(traces)
    found = {k: x for k, parts in traces.items() if (x := _response(parts)) is not None}
    distinct = {x.tobytes(): x for x in found.values()}
    titles = [set(str(trace).split()) for trace in found] if len(distinct) > 1 else []
    for column in (x for x in columns if x.role != "frequency"):
        if column.trace not in found and (column.explicit or not found):
            raise _unclear(column.name, "has no partner of its name")
        if column.trace in found and any(x < set(column.trace.split()) for x in titles):
            raise _unclear(column.name, "only adds to the name of another")
    return np.column_stack([frequencies["frequency"], *distinct.values()])


def _join_halves(traces: dict[Any, dict[str, np.ndarray]]) -> None:
    """Of one response, whose two names differ only in what is incidental."""
    halves = defaultdict(list)
    for trace, parts in traces.items():
        if _response(parts) is None:
            halves[tuple(_INCIDENTAL.sub("", trace).split())].append(trace)
    for first, second in (x for x in halves.values() if len(x) == 2):
        traces[first] = traces[second] = traces[first] | traces[second]


def _response(parts: dict[str, np.ndarray]) -> np.ndarray | None:
    if {"real", "imaginary"} <= parts.keys():
        return parts["real"] + 1j * parts["imaginary"]
    if {"gain", "phase"} <= parts.keys():
        return parts["gain"] * np.exp(1j * parts["phase"])
    return None
