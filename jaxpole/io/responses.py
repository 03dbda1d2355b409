"""Frequency responses as analysers, oscilloscopes, LTspice and spreadsheets save them."""

import re
from functools import partial
from typing import Any

import numpy as np

from ..model.plants.measured import Measured
from .columns import ASKING, column_named, columns_stated, responses_of, with_units
from .tables import Table, ambiguous, readings

_MATRICES = "The command takes a plant's matrices, one a file, as --A a.csv --B b.csv"
_MOKU_RATIO = re.compile(r"Math \([^()]*/[^()]*\)", re.IGNORECASE)
_BARE_UNIT = re.compile(
    r"\W*(\w?hz|rad(/s\w*)?|db\w*|deg\w*|\w+/\w+|abs|lin\w*|ohms?|.?)\W*", re.I
)


def parse_responses(
    text: str,
    suffix: str,
    units: str | None = None,
    columns: str | None = None,
    decimal: str | None = None,
    **options: Any,
) -> list[Measured]:
    """A plant for each run, with an output for each channel. `options` are `Measured`'s."""
    if suffix in (".s1p", ".s2p"):
        text, own = _from_touchstone(text, int(suffix[2]))
        columns = columns or own
    text = _from_ltspice(text)
    lines = enumerate(text.split("\n"), 1)
    runs = [k for k, line in lines if line.startswith("#Step Information")]
    read = partial(_responses, units, columns)
    (table, first), *others = readings(text, decimal, read)
    for _, other in others:
        if not np.array_equal(first, other):
            raise ambiguous(np.real(first[:, :1]), np.real(other[:, :1]))
    parts = np.split(first, np.searchsorted([*table.rows], runs))
    return [Measured(x[:, 0].real, x[:, 1:, None], **options) for x in parts if len(x)]


def _from_touchstone(text: str, ports: int) -> tuple[str, str]:
    """Its rows, and their columns. Of two ports, the response is S21."""
    text = re.sub(r"!.*", "", text).upper()
    found = re.search(r"^\s*#(.*)", text, re.MULTILINE)
    options = set(re.sub(r"\bR\s+\S+", "", found[1]).split() if found else ())
    units = {x.upper(): x for x in ("Hz", "kHz", "MHz", "GHz")}
    forms = {"RI": "re im", "DB": "dB deg", "MA": "abs deg"}
    if not found or options - {"S", *units, *forms} or "[" in text:
        raise ValueError(
            "only S-parameters in Touchstone 1, under their # line, are read"
        )
    unit = next((x for key, x in units.items() if key in options), "GHz")
    form = next((x for key, x in forms.items() if key in options), "abs deg")
    if ports == 1:
        return text, f"{unit} {form}"
    # Rows of five noise parameters may follow.
    text = re.sub(r"(?m)^[ \t]*+[\d.]\S*+([ \t]++\S++){4}[ \t]*$", "", text)
    return text, f"{unit} skip skip {form} skip skip skip skip"


def _from_ltspice(text: str) -> str:
    """Each of its cells holds two numbers, and its frequencies are in Hz."""
    header, _, rows = text.partition("\n")
    first, *traces = header.strip().split("\t")
    if first != "Freq." or not re.search(r"\t\S+,\S+", rows[:1000]):
        return text
    parts = ("dB", "deg") if "dB," in rows[:1000] else ("re", "im")
    names = [f"ch{k} {x}" for k in range(len(traces)) for x in parts]
    rows = re.sub(r"[()]|dB|[^\x00-\x7f]", "", rows).replace(",", "\t")
    return "\t".join(["Hz", *names]) + "\n" + rows.replace("Step Inf", "#Step Inf")


def _names(table: Table, width: int) -> list[str]:
    """Of the columns, with their units if those have a row of their own."""
    rows = [x for x in table.headings if width <= len(x) and not any(x[width + 1 :])]
    names = rows[-1][:width] if rows else []
    if len(rows) > 1 and all(map(_BARE_UNIT.fullmatch, names)):
        names = [
            f"{x} {unit.strip('-')}" for x, unit in zip(rows[-2], names, strict=False)
        ]
    if any(map(_MOKU_RATIO.match, names)):
        # Its channels are signals. Their ratio is the response, in dB though it says dBm.
        names = ["" if x.lower().startswith("channel") else x for x in names]
        return [
            re.sub(r"(?i)(?<=dB)(m|Vpp|Vrms)", "", _MOKU_RATIO.sub("", x))
            for x in names
        ]
    if any("Relative: no" in x for x in table.headings):
        raise ValueError(
            "its channels are not relative to the first, so none is a response"
        )
    # WaveForms gives its reference channel a magnitude, and no phase.
    lone = not any(x.startswith("Channel 1 Phase") for x in names)
    return ["" if lone and x.startswith("Channel 1 Magnitude") else x for x in names]


def _responses(units: str | None, stated: str | None, table: Table) -> np.ndarray:
    width = table.width
    names = [] if stated else _names(table, width)
    if any(map(column_named, names)):
        columns = with_units(names, columns_stated(units or ""))
    elif words := stated or units:
        columns = columns_stated(words)
    else:
        raise ValueError(
            f"no header names each of its {width} column(s): {ASKING}, for the columns in "
            f"their order. {_MATRICES}"
        )
    if len(columns) != width:
        raise ValueError(f"it has {width} column(s), but {len(columns)} are named")
    used = {k: x for k, x in enumerate(columns) if x}
    with np.errstate(all="ignore"):
        return responses_of([*used.values()], table.numbers(used))
