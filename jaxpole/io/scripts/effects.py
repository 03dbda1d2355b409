"""What a statement may assign, told from its tokens, so that it need not be understood."""

import re
from collections.abc import Collection
from itertools import pairwise

from .functions import OF_SHAPE
from .tokens import BRACKETS, Statement

# They reach into the workspace, under names that the script need not show.
MEDDLERS = {
    "eval",
    "evalc",
    "evalin",
    "assignin",
    "run",
    "source",
    "uiopen",
    "uiimport",
}
CONSTRUCTORS = {"ss", "dss", "tf", "zpk", "filt", "idss", "idtf", "delayss"}
# Each gives its model in another form, which is no second plant.
CONVERSIONS = {"c2d", "d2c", "d2d", "minreal", "balreal", "canon", "ss2ss", "pade"}
_CONNECTIONS = {"series", "parallel", "append", "connect", "lft", "set"}
# A model that is made from one of their gains is a closed loop or a controller.
GAINS = {"place", "acker", "lqr", "dlqr", "lqrd", "lqi", "lqe", "dlqe", "care", "dare"}
# What these return is no part of a plant, though it may be named E, D or poles.
DESIGNS = GAINS | {
    *("eig", "pole", "zero", "roots", "damp", "rank", "ctrb", "obsv", "svd"),
    *("step", "impulse", "initial", "lsim", "bode", "margin", "stepinfo"),
    *("figure", "plot", "subplot", "legend"),
}
# A lone name is the call of another script, unless it is one of these.
HARMLESS = DESIGNS | {
    *("clc", "clf", "cla", "close", "home", "format", "warning", "echo", "more", "pkg"),
    *("hold", "grid", "box", "axis", "axes", "shg", "drawnow", "colorbar", "zoom"),
    *("sgrid", "zgrid", "ngrid", "gcf", "gca", "title", "xlabel", "ylabel", "snapnow"),
    *("tic", "toc", "pause", "beep", "who", "whos", "pwd", "diary", "save", "rng"),
    *("disp", "fprintf", "printf", "error", "pi", "ans", "clear", "clearvars"),
}
_ASSIGNMENTS = {f"{dot}{mark}=" for dot in ("", ".") for mark in ("", *"-+*/\\^|&")}


def targets(statement: Statement) -> list[str]:
    """The variables before each =, and those beside Octave's ++ or --."""
    tokens, found = statement.tokens, []
    # For each open bracket: the last variable named in it, or all of a list's.
    last: list[list[str]] = [[]]
    listed: list[list[str]] = [[]]
    for token in tokens:
        if token.kind == "NAME":
            last[-1] = [token.text]
            listed[-1].append(token.text)
        elif token.kind in BRACKETS:
            last.append([])
            listed.append([])
        elif token.kind in BRACKETS.values():
            last.pop()
            inside = listed.pop()
            last[-1] = inside if token.kind == "]" else last[-1] or inside
        elif token.kind in _ASSIGNMENTS:
            if not last[-1]:
                raise ValueError(f"{statement.where}: no variable stands before the =")
            found += last[-1]
            last[-1] = []
    ends = {"".join(x.kind for x in pair) for pair in (tokens[:2], tokens[-2:])}
    if ends & {"++", "--"} or statement.keyword == "catch":
        found += statement.names
    return found


def words(statement: Statement) -> list[str] | None:
    """The arguments of a command, if they are all plain names or a file's name."""
    inside = [token for token in statement.tokens[2:-1] if token.kind != ","]
    texts = [token.text[1:-1] for token in inside if token.kind == "TEXT"]
    plain = not any(re.search(r"^-|[*?\[]", text) for text in texts)
    return texts if plain and len(texts) == len(inside) else None


def declared(statement: Statement) -> list[str]:
    """The names in `syms a b(t)` or `global a b`."""
    texts = (token.text[1:] for token in statement.tokens if token.kind == "TEXT")
    return [found[0] for text in texts if (found := re.match(r"\w+", text))]


def is_design(statement: Statement, variables: Collection[str]) -> bool:
    """Whether its right side starts with a call of one of `DESIGNS`."""
    pairs = pairwise(statement.tokens)
    starts = (y.text for x, y in pairs if x.kind == "=")
    return any(name in DESIGNS and name not in variables for name in starts)


def gives_model(statement: Statement, models: Collection[str]) -> bool:
    """Whether its right side has a model that no call, such as step(G), or field hides."""
    found, hidden, called = False, [False], ""
    for token, after in pairwise([*statement.tokens, statement.tokens[0]]):
        if token.kind == "(":
            hidden.append(hidden[-1] or called not in {"", *CONVERSIONS, *_CONNECTIONS})
        elif token.kind == ")":
            hidden.pop()
        elif token.text in CONSTRUCTORS or token.text.lstrip(".") in models:
            found |= not hidden[-1] and after.kind not in ("FIELD", "=")
        called = token.text if token.kind == "NAME" else ""
    return found


def may_be_script(statement: Statement, functions: Collection[str]) -> bool:
    first, *rest = statement.tokens[:4]
    alone = first.kind == "NAME" and [token.kind for token in rest] in ([], ["(", ")"])
    return alone and first.text not in HARMLESS and first.text not in functions


def used(statement: Statement) -> set[str]:
    """The names and fields whose entries it reads, and not only their size."""
    tokens = statement.tokens
    kinds = [token.kind for token in tokens]
    start = kinds.index("=") if "=" in kinds else 0
    names = [
        token.text.lstrip(".")
        if token.kind in ("NAME", "FIELD")
        and (k < 2 or tokens[k - 2].text not in OF_SHAPE)
        else ""
        for k, token in enumerate(tokens)
    ]
    # A(2, :) = A(1, :) still builds A, but A = A - B * K uses it.
    return {*names[start:]} - {"", *(names[:start] if "(" in kinds[:start] else ())}
