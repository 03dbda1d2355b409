"""What the columns of a measured response hold. Each name is understood, or refused."""

import re
import unicodedata
from collections import defaultdict
from typing import NamedTuple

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
    r"[mukc]?(v|a|n·?m?|m|s|sec|g|k|w|pa|hz|rad|deg|°|rpm|%|counts?|ω|ohms?)\^?\d?"
)
_SPELLINGS = {
    "dB": rf"db|decibels?|db[uµm]?v?(/{_SIGNAL})+",
    "rad/s": r"rad(ians?)?/s(ec(ond)?)?",
    "deg": r"deg(rees?)?|[°o*]",
    "rad": r"rad(ians?)?",
    "abs": rf"lin(ear)?|ratio|ω|ohms?|(1|{_SIGNAL})(/{_SIGNAL})+",
}
_FILLERS = {"part", "unwrapped", "wrapped", "angular", "in", "of", "-", ":", ",", "."}
# What says that the numbers are a function of what the name would otherwise mean.
_ALTERED = re.compile(
    r"\b(log\w*|lg|ln|neg\w*|minus|inv\w*|x ?\d+|\d{3,}|1e\S+)\b|1/[a-z]{3}"
    r"|[\N{MULTIPLICATION SIGN}^*] ?-?\d(?!\D?[/)\]])"
)
_STIMULUS = re.compile(r"[ (\[]m?v(pp|rms|p)?[)\]]?$")
# An analyser may show the magnitude and the phase of one response as two traces.
_INCIDENTAL = re.compile(r"\b((trace|tr) \d+|open|loop|voltage|vout/vin|[ghlz])\b")
ASKING = "pass units='Hz dB deg', or 'rad/s abs rad', 'Hz re im' and the like"


class Column(NamedTuple):
    role: str
    unit: str
    """Empty if the name does not give it."""
    sign: int = 1
    trace: str = ""
    """The rest of its name."""
    explicit: bool = True
    """Whether a word gives its role, and not only its unit."""


def _unclear(name: str) -> ValueError:
    return ValueError(
        f"the column {name!r} is not understood: say what each column holds, as in "
        "columns='Hz skip dB -deg'"
    )


def _kind(word: str, patterns: dict[str, str]) -> str:
    return next((k for k, x in patterns.items() if re.fullmatch(x, word.lower())), "")


def _unit(word: str) -> str:
    # In one case throughout, milli and mega look alike.
    if (hertz := re.fullmatch(r"(?!mhz|MHZ)([kKMGmu]?)(?i:hz)", word)) is not None:
        return hertz[1].replace("K", "k") + "Hz"
    return _kind(word, _SPELLINGS)


def _words(text: str) -> list[str]:
    text = re.sub(r"[(\[][1xX-][)\]]", " linear ", text)
    text = re.sub(
        r"[)\] ]*+(/| per |(?<=rad) (?=s\b))[(\[ ]*", "/", text.replace(" per ", "/")
    )
    text = re.sub(r"(?<=\w)-(?=\w)", " ", text)
    words = []
    for word in re.findall(r"[^\s()\[\]:,.]+", text):
        # In f/Hz, Mag1 and -Phase, the role runs into its neighbour.
        split = re.fullmatch(r"(-?)([^\W\d]+|\|\w+\|)(\d*)(?:/(.+))?", word)
        runs = split and (_kind(split[2], _ROLES) or not split[4]) and not _unit(word)
        words += [split[1] * 2, *split.groups()[1:]] if split and runs else [word]
    return [word for word in words if word and word.lower() not in _FILLERS]


def column_named(name: str) -> Column | None:
    """None for one that holds something else, such as a count or the stimulus."""
    text = (
        unicodedata.normalize("NFKC", name[:200])
        .replace("_", " ")
        .replace("\N{GREEK SMALL LETTER MU}", "u")
    )
    words = _words(re.sub(r"^\s*-\s*(?=\w)", "-", text))
    # A frequency's single letter comes first. Elsewhere it is a name, or the ohm.
    roles = [
        _kind(x, _ROLES) if k == 0 or len(x) > 1 or x == "φ" else ""
        for k, x in enumerate(words)
    ]
    units = {_unit(x) for x, role in zip(words, roles, strict=True) if not role} - {""}
    rest = [
        x.lower()
        for x, role in zip(words, roles, strict=True)
        if not (role or _unit(x))
    ]
    # The word gain also names the trace, as in Gain (Real) and Gain (Degree).
    named = set(roles) - {"", "gain"} or set(roles) - {""}
    if named == {"gain"} and _STIMULUS.search(text.lower()) and not units:
        return None
    if "gain" in named and units & {"deg", "rad"}:
        named = {"phase"}
    if named & {"gain", "real", "imaginary"}:
        # Here rad/s is the unit of the signal, and decibels may come with one.
        units = {"abs" if x == "rad/s" else x for x in units}
        units = units - {"abs"} or (units if "gain" in named else set())
    found = named or {k for k, x in _UNITS.items() if units - {"abs"} & x.keys()}
    if not found:
        return None
    role, sign = min(found), -1 if "--" in rest else 1
    units = units or ({*_UNITS[role]} if len(_UNITS[role]) == 1 else set())
    if named == {"gain"} and "abs" in map(str.lower, words):
        units = units or {"abs"}
    trace = " ".join(x for x in rest if x != "--")
    valid = len(found) == 1 and len(units) < 2 and units <= _UNITS[role].keys()
    if (
        not valid
        or _ALTERED.search(text.lower())
        or (sign < 0 and role in ("frequency", "gain"))
    ):
        raise _unclear(name)
    if role == "frequency" and trace and trace != "mhz":
        if named:
            raise _unclear(name)
        return None
    return Column(role, min(units, default=""), sign, trace, bool(named))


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


def responses_of(
    columns: list[Column], names: list[str], table: np.ndarray
) -> np.ndarray:
    """The frequencies, and then a column for each distinct response."""
    traces: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for column, name, values in zip(columns, names, table.T, strict=True):
        values = values * _UNITS[column.role][column.unit] * column.sign
        if column.unit == "abs" and np.any(values < 0):
            raise ValueError("a magnitude is negative: is its column in dB?")
        values = 10 ** (values / 20) if column.unit == "dB" else values
        held = traces["\n" if column.role == "frequency" else column.trace]
        if not np.allclose(held.setdefault(column.role, values), values, 1e-4, 0):
            raise _unclear(name)
    if not (frequencies := traces.pop("\n", None)):
        raise ValueError("it has no column of frequencies")
    lone = [x for x in traces if _response(traces[x]) is None]
    for trace in lone:
        twins = [
            x
            for x in lone
            if _INCIDENTAL.sub("", x).split() == _INCIDENTAL.sub("", trace).split()
        ]
        if len(twins) == 2 and trace == twins[0]:
            traces[trace] |= traces[twins[1]]
            traces[twins[1]] = traces[trace]
    found = {k: x for k in traces if (x := _response(traces[k])) is not None}
    distinct = {x.tobytes(): trace for trace, x in reversed(found.items())}
    words = [set(x.split()) for x in distinct.values()]
    for column, name in zip(columns, names, strict=True):
        unpaired = column.role != "frequency" and column.trace not in found
        if unpaired and (column.explicit or not found):
            raise ValueError(
                f"{name!r} has no partner of its name, so {_unclear(name)}"
            )
        # A name that only adds to another's, as with Gain error, is no channel.
        if column.trace in distinct.values() and any(
            x < set(column.trace.split()) for x in words
        ):
            raise _unclear(name)
    if not found:
        raise ValueError("it has no response beside its frequencies")
    return np.column_stack(
        [frequencies["frequency"], *(found[x] for x in found if x in distinct.values())]
    )


def _response(parts: dict[str, np.ndarray]) -> np.ndarray | None:
    if {"real", "imaginary"} <= parts.keys():
        return parts["real"] + 1j * parts["imaginary"]
    if {"gain", "phase"} <= parts.keys():
        return parts["gain"] * np.exp(1j * parts["phase"])
    return None
