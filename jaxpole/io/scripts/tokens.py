"""A script as statements of tokens, in which spaces no longer mean anything.

No grammar can tell [1 -2] from [1 - 2], or a transpose from a quote, so that is done
here. Entries get their commas and rows their semicolons, and `hold on` becomes a call.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ..contents import MAX_DEPTH

OPENERS = {"if", "for", "parfor", "while", "switch", "try", "function", "do"}
OPENERS |= {"unwind_protect", "spmd", "arguments"}
CLOSERS = {"end", "until", "end_try_catch", "end_unwind_protect"}
CLOSERS |= {f"end{word}" for word in OPENERS}
# What follows one of these on its line belongs to it.
_HEADERS = {"if", "elseif", "for", "parfor", "while", "switch", "case", "until"}
_HEADERS |= {"function", "catch"}
_KEYWORDS = OPENERS | CLOSERS | _HEADERS
_KEYWORDS |= {
    "else",
    "otherwise",
    "unwind_protect_cleanup",
    "return",
    "break",
    "continue",
}
# MATLAB lets these be variables, as in do = 0.05 for an outer diameter.
_RESERVED = _KEYWORDS - {"do", "until", "arguments"}
_ASSIGNED = re.compile(r"[ \t]*=")
BRACKETS = {"(": ")", "[": "]", "{": "}"}

# A continued line goes on past whole lines of comment.
_CONTINUED = r"\.\.\.[^\n]*\n?(?:[ \t]*[%#][^\n]*\n)*"
_TOKEN = re.compile(
    rf"(?P<space>[ \t\f]+|{_CONTINUED}|[%#][^\n]*)"
    r"|(?P<NUMBER>(?:\d+(?:\.(?!\.\.|[*/\\^'])\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?[ij]?)"
    r"|(?P<NAME>[A-Za-z_]\w*)"
    r"|(?P<FIELD>\.[A-Za-z]\w*)"
    r"|(?P<mark>[=~!<>]=|\.?[-+*/\\^|&]=|\.[*/\\^']|[\s\S])",
    re.ASCII,
)
# Between double quotes a backslash escapes in Octave, and does not in MATLAB.
_TEXT = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\\\n]|\\.|""){0,999}+"|"[^"\n]*\"""")
_COMMAND = re.compile(r"""[ \t]+(?=[\w'"]|(?:-|\.{0,2}/|~/)[A-Za-z.]|\.\.(?!\.))""")
_WORD = re.compile(
    rf"[ \t]+|{_CONTINUED}|({_TEXT.pattern}|(?:(?!\.\.\.)[^\s,;%#])+)", re.ASCII
)
# A row of plain numbers is one token, which makes a long matrix ten times quicker.
_PLAIN = r"[+-]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?"
_ROW = re.compile(
    rf"{_PLAIN}(?:(?: *, *|[ \t]+){_PLAIN})++(?=[ \t]*[;\n\]%])", re.ASCII
)
_DECIMAL_COMMA = re.compile(r"(?<=\d),\d+[ \t]*(?:[;%#\n]|$)")
_VALUE_ENDS = {"NUMBER", "NAME", "FIELD", "TEXT", "end", ")", "]", "}", "'", ".'"}
_VALUE_STARTS = {"NUMBER", "NAME", "TEXT", "end", "(", "[", "{", "@", "~", "'"}


class Token(NamedTuple):
    kind: str
    """NUMBER, NAME, FIELD, TEXT or KEYWORD; for a mark, the mark itself."""
    text: str


class Statement(NamedTuple):
    tokens: list[Token]
    where: str
    """Its line, by number and in words."""

    @property
    def keyword(self) -> str:
        return self.tokens[0].text if self.tokens[0].kind == "KEYWORD" else ""

    @property
    def names(self) -> list[str]:
        return [token.text for token in self.tokens if token.kind == "NAME"]


def _mark(text: str) -> Token:
    return Token(text, text)


def _without_block_comments(lines: list[str]) -> Iterator[str]:
    """They nest, and their marks stand alone on a line."""
    opened: list[int] = []
    for number, line in enumerate(lines, 1):
        if line.strip() in ("%{", "#{"):
            opened.append(number)
        yield "%" if opened else line
        if opened and line.strip() in ("%}", "#}"):
            opened.pop()
    if opened:
        raise ValueError(f"line {opened[0]}: the block comment is never closed")


def statements_of(text: str) -> list[Statement]:
    scanner, statements = _Scanner(text), []
    while scanner.at < len(scanner.text):
        if statement := scanner.statement():
            statements.append(statement)
    return statements


class _Scanner:
    def __init__(self, text: str):
        self.lines = text.split("\n")
        self.text = "\n".join(_without_block_comments(self.lines))
        self.at, self.line = 0, 1

    def where(self, line: int) -> str:
        return f"line {line}, {self.lines[line - 1][:200].strip()[:60]!r}"

    def skip(self, text: str) -> None:
        self.at, self.line = self.at + len(text), self.line + text.count("\n")

    def peek(self, after_value: bool) -> Token:
        if not after_value and (found := _TEXT.match(self.text, self.at)):
            return Token("TEXT", found[0])
        found = _TOKEN.match(self.text, self.at)
        assert found and found.lastgroup
        kind = found.lastgroup
        return _mark(found[0]) if kind == "mark" else Token(kind, found[0])

    def statement(self) -> Statement | None:
        first = self.peek(False)
        where = self.where(self.line)
        if first.kind in ("space", ";", ",", "\n"):
            return self.skip(first.text)
        if first.kind == "!":  # The rest of the line is for the shell.
            end = self.text.find("\n", self.at)
            self.at = len(self.text) if end < 0 else end
            return None
        after = self.at + len(first.text)
        if first.text in _RESERVED or (
            first.text in _KEYWORDS and not _ASSIGNED.match(self.text, after)
        ):
            self.skip(first.text)
            rest = self.expression(header=True) if first.text in _HEADERS else []
            return Statement([Token("KEYWORD", first.text), *rest], where)
        if first.kind == "NAME" and _COMMAND.match(self.text, after):
            self.skip(first.text)
            return Statement([first, _mark("("), *self.words(), _mark(")")], where)
        tokens = self.expression(header=False)
        if _DECIMAL_COMMA.match(self.text, self.at):
            raise ValueError(
                f"{where}: a comma ends a statement: write a decimal point"
            )
        return Statement(tokens, where)

    def words(self) -> list[Token]:
        tokens = []
        while found := _WORD.match(self.text, self.at):
            self.skip(found[0])
            if word := found[1]:
                quoted = word if _TEXT.fullmatch(word) else f"'{word}'"
                tokens += [Token("TEXT", quoted), _mark(",")]
        return tokens[:-1]

    def expression(self, header: bool) -> list[Token]:
        tokens: list[Token] = []
        opened: list[tuple[str, int]] = []
        spaced = False
        while self.at < len(self.text):
            listing = bool(opened) and opened[-1][0] != "("
            after_value = bool(tokens) and tokens[-1].kind in _VALUE_ENDS
            parted = after_value and listing and spaced
            token = self.peek(after_value and not parted)
            starts_row = listing and tokens[-1].kind in ("[", ";")
            if starts_row and (row := _ROW.match(self.text, self.at)):
                token = Token("NUMBER", row[0])
            if not opened and (
                token.kind in (";", ",", "\n")
                or token.text in _RESERVED
                or (header and after_value and token.kind == "NAME")
            ):
                break
            self.skip(token.text)
            if spaced := token.kind == "space" or (token.kind == "\n" and not listing):
                continue
            signed = token.kind in "+-" and not self.text.startswith(
                (" ", "\t"), self.at
            )
            if parted and token.kind in "+-" and self.text.startswith("...", self.at):
                # It may be a sign or an operator, so it is not read.
                token = _mark("...")
            if parted and (token.kind in _VALUE_STARTS or signed):
                tokens.append(_mark(","))
            if token.text in ("\n", "end"):
                token = _mark(";" if token.text == "\n" else "end")
            tokens.append(token)
            self.nest(token.kind, opened)
        if opened:
            raise ValueError(f"{self.where(opened[0][1])}: the bracket is never closed")
        return tokens

    def nest(self, kind: str, opened: list[tuple[str, int]]) -> None:
        if kind in BRACKETS:
            opened.append((kind, self.line))
        elif kind in BRACKETS.values() and (
            not opened or BRACKETS[opened.pop()[0]] != kind
        ):
            raise ValueError(f"{self.where(self.line)}: {kind} closes no such bracket")
        if len(opened) > MAX_DEPTH:
            raise ValueError(f"{self.where(self.line)}: brackets are nested too deeply")
