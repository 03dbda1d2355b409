"""What the columns of a measured response hold, from their names."""

import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

# For each role, its units with what brings a value to rad/s, to a gain or to radians.
_HERTZ = {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "mHz": 1e-3}
UNITS: dict[str, dict[str, Any]] = {
    "frequency": {"rad/s": 1} | {k: 2 * np.pi * x for k, x in _HERTZ.items()},
    "gain": {"dB": 1, "abs": 1},
    "phase": {"deg": np.pi / 180, "rad": 1},
    "real": {"re": 1},
    "imaginary": {"im": 1},
}
_ROLES = {
    "frequency": r"freq\w*|omega|^[fwω]",
    "real": r"real|re",
    "imaginary": r"imag\w*|im",
    "phase": r"phase|angle|arg",
    "gain": r"gain|mag\w*|amp\w*|abs",
}
_SPELLINGS = {
    "rad/s": r"rad\w*( ?/ ?| per | )(s|sec|second)",
    "dB": r"db|decibels?",
    "deg": r"deg|degrees?|°",
    "rad": r"rad|radians?",
    "abs": r"abs|lin|linear|ratio|ω|ohms?|[a-z]+/[a-z]+|(?<=[(\[])[1-](?=[)\]])",
}
ASKING = "pass units='Hz dB deg', or 'rad/s abs rad', 'Hz re im' and the like"


class Column(NamedTuple):
    role: str
    unit: str
    """Empty if the name does not give it."""
    trace: str


def _has(pattern: str, text: str) -> bool:
    return bool(re.search(rf"(?<![a-z])(?:{pattern})(?![a-z])", text))


def column_named(name: str) -> Column | None:
    """None for one that holds something else, such as a count or the stimulus."""
    plain = name.replace("_", " ").strip()
    text = plain.lower()
    unit = next((k for k, x in _SPELLINGS.items() if _has(x, text)), "")
    if found := re.search(r"(?<![A-Za-z])([kKMGm]?)(Hz|HZ|hz)(?![A-Za-z])", plain):
        prefix = found[1].replace("K", "k")
        # All in small letters, milli and mega look alike.
        unit = "" if found[0] == "mhz" else f"{prefix}Hz"
    role = next((k for k, x in _ROLES.items() if _has(x, text)), "")
    by_unit = next((k for k, x in UNITS.items() if unit in x), "")
    if unit not in ("", "abs") and role in ("", "gain"):
        role = by_unit
    if role in ("real", "imaginary"):
        unit = next(iter(UNITS[role]))
    if not role or (role == "gain" and not unit and _has(r"m?v(pp|rms|p)?", text)):
        return None
    # An analyser may show the magnitude and the phase of one response as two traces.
    words = "|".join(
        [*_ROLES.values(), *_SPELLINGS.values(), r"(trace|tr) ?\d+|part|unwrapped"]
    )
    trace = re.sub(rf"[(\[].*?[)\]]|(?<![a-z])(?:{words})(?![a-z])|\W", "", text)
    return Column(role, unit if unit in UNITS[role] else "", trace)


def columns_stated(units: str) -> list[Column]:
    found = []
    for word in units.replace(",", " ").split():
        column = column_named(word)
        if column is None or not column.unit:
            known = ", ".join(unit for x in UNITS.values() for unit in x)
            raise ValueError(f"units has {word!r}, which is none of {known}")
        found.append(column._replace(trace=""))
    return found


def with_units(names: list[str], stated: list[Column]) -> list[Column | None]:
    """The header's columns. The stated units fill its gaps, and must not contradict it."""
    units, found = {x.role: x.unit for x in stated}, []
    for name in names:
        if (column := column_named(name)) is not None:
            unit = units.get(column.role, column.unit)
            if not unit:
                raise ValueError(
                    f"the column {name!r} does not give its unit: {ASKING}"
                )
            if column.unit not in ("", unit):
                raise ValueError(f"units says {unit}, but the file says {name!r}")
            column = column._replace(unit=unit)
        found.append(column)
    return found


def responses_of(columns: list[Column | None], table: np.ndarray) -> tuple[Any, Any]:
    """The frequencies, and a column for each distinct response."""
    traces: Any = defaultdict(lambda: defaultdict(list))
    frequencies, found = [], []
    for column, values in zip(columns, table.T, strict=True):
        if column is None:
            continue
        values = values * UNITS[column.role][column.unit]
        if column.unit == "abs" and np.any(values < 0):
            raise ValueError("a magnitude is negative: is its column in dB?")
        with np.errstate(over="ignore"):
            values = 10 ** (values / 20) if column.unit == "dB" else values
        held = (
            frequencies
            if column.role == "frequency"
            else traces[column.trace][column.role]
        )
        held.append(values)
    if not frequencies or not all(
        np.allclose(x, frequencies[0], 1e-4, 0) for x in frequencies
    ):
        raise ValueError("it must have one column of frequencies")
    for parts in traces.values():
        own = [
            x + 1j * y for x, y in zip(parts["real"], parts["imaginary"], strict=False)
        ]
        polar = zip(parts["gain"], parts["phase"], strict=False)
        for response in own or [x * np.exp(1j * y) for x, y in polar]:
            found += [response] * (not any(np.array_equal(response, x) for x in found))
    if not found:
        raise ValueError(
            "it has no magnitude with its phase, and no real with its imaginary part"
        )
    return frequencies[0], np.transpose(found)
