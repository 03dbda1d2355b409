"""A law as the text of a C header. `law.py` has the same arithmetic."""

import re
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..analysis.text import format_poles
from ..model.plants.family import shown_ranges
from ..model.servo import Servo
from ..results.design import Design
from .checks import Check
from .law import Law
from .tables import Gains, Table

_TEMPLATE = """\
/*
{comment}
 */
#ifndef JAXPOLE_{name}_H
#define JAXPOLE_{name}_H

#include <float.h>
#include <math.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "{name}: fast math would drop the tests for NaN"
#endif
#if FLT_RADIX != 2 || {digits} < {bits}
#error "{name}: it was checked for a {real} of {bits} binary digits, and this one has fewer"
#endif
/* This fails where a compiler's option changes the type of the constants. */
typedef char {name}_constants_are_{real}[sizeof({one}) == sizeof({real}) ? 1 : -1];

#define {name}_DT {dt}
#define {name}_REFERENCES {k}
#define {name}_MEASUREMENTS {p}
#define {name}_OUTPUTS {m}

/* All zero is at rest. */
typedef struct {{
{fields}
}} {name}_state;
{gains}
/* Take over from the output u without a bump, at the reference r and the measurements y.
   If any of them is not finite, it does nothing. */
static inline void {name}_start(
    {name}_state *s, const {real} *u, const {real} *r, const {real} *y{variables})
{{
{start}
}}

/* One sample. If r or y is not finite, it holds the last u and keeps the state. */
static inline void {name}_step(
    {name}_state *s, const {real} *r, const {real} *y{variables}, {real} *u)
{{
{step}
}}

#endif
"""
_GAINS = """
#define {name}_VARIABLES {count}

/* The cell between two knots that holds x, and the Chebyshev polynomials at x in it. */
static inline int {name}_cell(const {real} *knots, int cells, {real} x, {real} *basis)
{{
    int cell = 0, k;
    while (cell + 1 < cells && knots[cell + 1] <= x) cell++;
    x = 2 * (x - knots[cell]) / (knots[cell + 1] - knots[cell]) - 1;
    basis[0] = 1;
    basis[1] = x < -1 ? -1 : x > 1 ? 1 : x;
    for (k = 2; k < {terms}; k++) basis[k] = 2 * basis[1] * basis[k - 1] - basis[k - 2];
    return cell;
}}

/* The coefficients that follow the schedule. Beyond its knots, the ends hold. */
static inline void {name}_gains(const {real} *at, {real} *c)
{{
{tables}
    {real} first[{terms}], second[{terms}] = {{1}};
    int cell = {cell};
    int i, j, k;
    for (k = 0; k < {size}; k++) c[k] = 0;
    for (i = 0; i < {terms}; i++)
        for (j = 0; j < {inner}; j++)
            for (k = 0; k < {size}; k++)
                c[k] += first[i] * second[j]
                        * series[((cell * {terms} + i) * {inner} + j) * {size} + k];
}}
"""


def require_identifier(name: Any) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name)):
        raise ValueError(
            f"name must be a C identifier, such as 'pitch', not {name!r:.60}"
        )


def description(
    servo: Servo,
    design: Design | None,
    weights: Any,
    found: Check,
    table: Table | None,
) -> list[str]:
    """The paragraphs of the header's comment."""
    p, m = servo.controller.D.shape[::-1]
    sensed = "states" if servo._reads_state else "outputs"
    lines = [
        f"Sampling time: {servo.law.dt:.9g}. Call the step once in each.",
        "Sign: u goes to the plant as it is; the minus of u = -controller(y) is inside.",
        f"r: the references for the plant's outputs {list(servo.track)}, in that order.",
        f"y: the plant's {p} {sensed}, and u: its {m} inputs, in the design's order.",
    ]
    if table is not None:
        lines.append(f"at: the schedule's {', then '.join(table.names)}.")
    if weights is not None:
        lines.append("Reference weights: b = {:.6g}, c = {:.6g}.".format(*weights))
    if design is None:
        lines.append("Request: a stable loop.")
    elif design.region is not None:
        lines.append(f"Request: poles in {design.region}.")
    elif design.targets is not None:
        lines.append(f"Request: poles at {format_poles(design.targets)}.")
    lines += [
        f"Request: {x.name} {'>=' if x.lower else '<='} {x.bound:.6g}."
        for x in (design.limits if design else ())
    ]
    if design is not None and design.coverage is not None:
        lines.append(
            f"Members: {shown_ranges(design.coverage.ranges)}, standing still."
        )
    lines.append("The checks are of the linear loop, while u is within its limits.")
    lines += [f"Checked: {text}." for text in found.holds]
    return lines + [f"LOST: {text}." for text in found.lost]


def _comment(paragraphs: Sequence[str]) -> str:
    """Nothing in it can end the comment, open another, join lines or be a trigraph."""
    lines = []
    for text in paragraphs:
        text = re.sub(r"[^ -~]|[\\?]", "_", text.replace("±", "+-"))
        text = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)", " ", text)
        lines += textwrap.wrap(
            text, 88, initial_indent=" * ", subsequent_indent=" *   "
        )
    return "\n".join(lines)


def _names(array: str, count: int) -> list[str]:
    return [f"{array}[{k}]" for k in range(count)]


def _block(lines: Sequence[str]) -> str:
    """Indented, with long sums broken before a sign."""
    tied = (re.sub(r"(?<=\S) (?![-+&])", "\0", x) for x in lines)
    filled = (
        textwrap.fill(
            x,
            88,
            initial_indent=" " * 4,
            subsequent_indent=" " * 12,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for x in tied
    )
    return "\n".join(filled).replace("\0", " ")


def _number(real: str, x: Any) -> str:
    if isinstance(x, str):
        return x
    if real == "double":
        return repr(float(x))
    # The fewest digits that give this float, whatever NumPy's print options are.
    return f"{float(np.format_float_scientific(np.float32(x), unique=True))!r}f"


def _scheduled(name: str, real: str, table: Table) -> tuple[Gains, int, str]:
    """The gains, with a name for each that changes; how many do; and the code for those."""
    count, entries, columns = len(table.names), [], []
    for X in table.terms:
        # The cells come first, and then the terms.
        X = X.transpose(0, 2, 1, 3, 4, 5) if count == 2 else X[:, None, :, None]
        found = X[0, 0, 0, 0].astype(object)
        for i, j in np.ndindex(found.shape):
            series = X[..., i, j]
            if (
                np.ptp(series[:, :, 0, 0])
                or series.reshape(*X.shape[:2], -1)[..., 1:].any()
            ):
                found[i, j] = f"c[{len(columns)}]"
                columns.append(series)
        entries.append(found)
    columns = columns or [np.zeros(X.shape[:4])]  # pyright: ignore
    series = np.stack(columns, axis=-1)

    def array(label: str, values: Any) -> str:
        text = ", ".join(_number(real, x) for x in np.ravel(values))
        text = f"static const {real} {label}[] = {{{text}}};"
        return textwrap.fill(
            text,
            88,
            initial_indent=" " * 4,
            subsequent_indent=" " * 8,
            break_on_hyphens=False,
        )

    cells = [
        f"{name}_cell(knots{k}, {len(x) - 1}, at[{k}], {('first', 'second')[k]})"
        for k, x in enumerate(table.knots)
    ]
    tables = [array(f"knots{k}", x) for k, x in enumerate(table.knots)]
    code = _GAINS.format(
        name=name,
        real=real,
        count=count,
        terms=series.shape[2],
        inner=series.shape[3],
        size=len(columns),
        cell=f" * {series.shape[1]}\n{' ' * 15}+ ".join(cells),
        tables="\n".join([*tables, array("series", series)]),
    )
    return Gains(*entries), len(columns), code


def header(
    name: str,
    real: str,
    law: Law,
    Z: Any,
    table: Table | None,
    k: int,
    dt: float,
    about: Sequence[str],
) -> str:
    """For the type `real`, with k references, and the `resting` map Z or a schedule."""
    (q, m), p = law.M.shape, law.D.shape[1] - k
    w, z = _names("r", k) + _names("y", p), _names("s->z", q)

    number, gains, at, first = partial(_number, real), "", [], []
    if table is not None:
        (*matrices, Z), size, gains = _scheduled(name, real, table)
        law, at = Law._make((*matrices, *law[5:])), _names("at", len(table.names))
        first = [f"{real} c[{size}];", f"{name}_gains(at, c);"]

    def products(row: np.ndarray, names: Sequence[str]) -> str:
        terms = [f"{number(a)} * {x}" for a, x in zip(row, names, strict=True) if a]
        return " + ".join(terms).replace("+ -", "- ") or number(0)

    def beyond(x: str, ends: np.ndarray) -> list[tuple[str, str]]:
        """For each finite end, the start of a test that x is past it, and the end."""
        pairs = zip("<>", ends, strict=True)
        return [(f"{x} {side}", number(end)) for side, end in pairs if np.isfinite(end)]

    def saturated(x: str, j: int, also: str = "") -> list[str]:
        return [
            f"if ({past} {end}) {{ {x} = {end};{also} }}"
            for past, end in beyond(x, law.saturation[:, j])
        ]

    def slewed(j: int) -> list[str]:
        lines = []
        for past, end in beyond("move", law.slew[:, j]):
            lines += [
                f"allowed = {end} + s->creep[{j}];",
                f"if ({past} allowed) {{",
                f"    next[{j}] = s->u[{j}] + allowed;",
                f"    moved = next[{j}] - s->u[{j}];",
                f"    creep[{j}] = allowed - moved;",
                "}",
            ]
        return [f"move = v[{j}] - s->u[{j}];", *lines] if lines else []

    def finite(names: Sequence[str]) -> str:
        return " && ".join(f"isfinite({x})" for x in names)

    wanted = [products(row, z + w) for row in np.hstack([law.C, law.D])]
    start = [f"s->z[{i}] = {products(Z[i], w)};" for i in range(q)]
    start += [f"s->carry[{i}] = {number(0)};" for i in range(q)]
    for j in range(m):
        start += [f"s->u[{j}] = u[{j}];", *saturated(f"s->u[{j}]", j)]
        start.append(f"s->creep[{j}] = {number(0)};")
        start.append(f"s->offset[{j}] = s->u[{j}] - ({wanted[j]});")

    slews, corrects = bool(np.isfinite(law.slew).any()), any(law.M.flat)
    exact = [f"v[{m}]", f"next[{m}]", *["move", "allowed"] * slews]
    exact += [f"excess[{m}]"] * corrects + [f"change[{q}]", f"z[{q}]"] * (q > 0)
    exact += ["moved"] * (slews or q > 0)
    step = [
        "/* volatile: no compiler may reorder these sums, or keep spare digits in them. */",
        f"volatile {real} {', '.join(exact)};",
        f"{real} creep[{m}] = {{0}};",
        *first,
    ]
    for j in range(m):
        step += [f"v[{j}] = s->offset[{j}] + ({wanted[j]});", f"next[{j}] = v[{j}];"]
        step += [*slewed(j), *saturated(f"next[{j}]", j, f" creep[{j}] = 0;")]
    excess = _names("excess", m)
    step += [f"excess[{j}] = next[{j}] - v[{j}];" for j in range(m) if corrects]
    for i, row in enumerate(np.hstack([law.F, law.B, law.M])):
        step.append(f"change[{i}] = {products(row, z + w + excess)} + s->carry[{i}];")
        step.append(f"z[{i}] = s->z[{i}] + change[{i}];")
    step.append(f"if ({finite(w + at + _names('v', m) + _names('z', q))}) {{")
    for i in range(q):
        step.append(f"    moved = z[{i}] - s->z[{i}];")
        step.append(f"    s->carry[{i}] = change[{i}] - moved;")
        step.append(f"    s->z[{i}] = z[{i}];")
    for j in range(m):
        step += [f"    s->u[{j}] = next[{j}];", f"    s->creep[{j}] = creep[{j}];"]
    step.append("}")
    for j in range(m):
        step += [*saturated(f"s->u[{j}]", j), f"u[{j}] = s->u[{j}];"]

    fields = [f"{real} z[{q}], carry[{q}]; /* carry: what rounding dropped from z */"]
    fields = [
        *fields[:q],
        f"{real} u[{m}], creep[{m}]; /* creep: what rounding dropped from u */",
        f"{real} offset[{m}];",
    ]
    return _TEMPLATE.format(
        comment=_comment(
            [f"{name}: a digital controller, written by jaxpole.", *about]
        ),
        name=name,
        real=real,
        digits={"float": "FLT_MANT_DIG", "double": "DBL_MANT_DIG"}[real],
        bits=np.finfo(np.float32 if real == "float" else float).nmant + 1,
        one=number(1),
        dt=number(dt),
        k=k,
        p=p,
        m=m,
        fields=_block(fields),
        gains=gains,
        variables=f", const {real} *at" * bool(at),
        start=_block(
            [
                *first,
                f"if (!({finite(w + at + _names('u', m))})) return;",
                *start,
            ]
        ),
        step=_block(step),
    )
