"""The library's messages as the command says them: with its flags, and short lines."""

import re
import shlex
from collections.abc import Collection

WIDTH = 100
# How many poles a sentence shows, and how many a row of a report.
_IN_SENTENCE, _IN_ROW = 6, 60
# Keywords whose flags have other names. Any other `name=` is the flag `--name`.
_RENAMED = {
    "structure": "--mask, --station or --pid",
    "aggregate='worst'": "--worst",
}
# A call or a repr, such as Region(min_decay=1), is matched so as to be left alone, and so
# is a line quoted from a script.
_KEYWORD = re.compile(
    r"\b\w+\((?:[^()]|\([^()]*\))*\)"
    r"|line \d+, (?P<quote>['\"])(?:\\.|[^\\])*?(?P=quote)"
    r"|(?<![\w./\\'-])(?P<name>[a-z][a-z_]*)="
    r"(?P<value>'[^']*'|\"[^\"]*\"|[\w+-]+(?:\.\d[\w+-]*)?(?![\w(]))?"
)
_NAME = re.compile(
    r"\b\w+\((?:[^()]|\([^()]*\))*\)"
    r"|(?P<name>^[a-z]+(?= must )|(?<![\w./\\'-])(?:[a-z]+_[a-z_]+|rtol|init)\b(?![=(]))"
)
_NUMBER = r"-?\d+(?:\.\d*)?(?:e[+-]?\d+)?"
_POLE = rf"{_NUMBER}(?: ± {_NUMBER}j)?"
_POLES = re.compile(rf"(?<![\w.\[(]){_POLE}(?:, {_POLE}){{{_IN_SENTENCE + 2},}}")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def with_flags(text: str, flags: Collection[str]) -> str:
    """`relax=True` becomes `--relax`, and `order='auto'` becomes `--order auto`.

    A keyword that has no flag is marked as Python's, so that nobody types it in vain.
    """

    def replace(found: re.Match[str]) -> str:
        name, value = found["name"], (found["value"] or "").strip("'\"")
        if name is None:
            return found[0]
        if renamed := _RENAMED.get(found[0]) or _RENAMED.get(name):
            return renamed
        if _flag(name) not in flags:
            return f"{found[0]} (in Python)" if value else f"Python's {found[0]}"
        if value in ("False", "None"):
            return f"no {_flag(name)}"
        return _flag(name) + ("" if value in ("", "True") else f" {shlex.quote(value)}")

    return _KEYWORD.sub(replace, text)


def naming_flags(text: str, flags: Collection[str]) -> str:
    """`with_flags`, and also bare names that are no plain words, such as min_decay."""

    def replace(found: re.Match[str]) -> str:
        name = found["name"]
        return _flag(name) if name and _flag(name) in flags else found[0]

    return with_flags(_NAME.sub(replace, text), flags)


def _shortened(poles: list[str], count: int) -> list[str]:
    rest = sum(2 if "±" in pole else 1 for pole in poles[count:])
    return [*poles[:count], f"and {rest} more"] if rest else poles


def sentence(text: str) -> str:
    """On one line, with long lists of poles cut short."""
    return _POLES.sub(
        lambda found: ", ".join(_shortened(found[0].split(", "), _IN_SENTENCE)),
        " ".join(text.split()),
    )


def _filled(pieces: list[str], indent: int) -> str:
    lines = pieces[:1]
    for piece in pieces[1:]:
        if len(lines[-1]) + len(piece) < WIDTH:
            lines[-1] += " " + piece
        else:
            lines.append(" " * indent + piece)
    return "\n".join(lines)


def headline(text: str) -> str:
    """A long message is broken only between its clauses."""
    return _filled(re.split(r"(?<=[.;]) | (?=\()", sentence(text)), 2)


def row(line: str) -> str:
    """A labelled line of a report, with its list of poles wrapped under itself."""
    if len(line) <= WIDTH or not (found := _POLES.search(line)):
        return line
    poles = ", ".join(_shortened(found[0].split(", "), _IN_ROW))
    first, *rest = re.split("(?<=,) ", poles + line[found.end() :])
    return _filled([line[: found.start()] + first, *rest], found.start())
