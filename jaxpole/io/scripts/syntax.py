"""The statements that are understood, with MATLAB's precedence."""

from functools import cache
from typing import TypeAlias

import lark

from .tokens import Token

# A rule's name and its parts, of which the tokens are strings.
Node: TypeAlias = "lark.Tree[lark.Token]"

# Powers and transposes share a level, and run from the left: 2^3^2 is 64. A sign binds
# less tightly than a power, except in the exponent.
_GRAMMAR = r"""
start: expression [ASSIGN expression]
?expression: sum | sum _COLON sum (_COLON sum)? -> range
?sum: product | product (SIGN product)+ -> chain
?product: signed | signed (TIMES signed)+ -> chain
?signed: power | SIGN signed -> signed
?power: atom | atom (POWER exponent | TRANSPOSE)+ -> chain
?exponent: atom | SIGN exponent -> signed
?atom: NUMBER -> number
     | TEXT -> text
     | _END -> end
     | _TILDE -> ignored
     | NAME (FIELD | arguments)* -> reference
     | _OPEN expression _CLOSE -> group
     | _OPEN_MATRIX _rows _CLOSE_MATRIX -> matrix
     | _OPEN_CELL _rows _CLOSE_CELL -> cell
arguments: _OPEN (_argument (_COMMA _argument)*)? _CLOSE
_argument: expression | colon
colon: _COLON
_rows: row? (_SEMICOLON row?)*
row: expression (_COMMA expression)* _COMMA?
%declare NUMBER TEXT NAME FIELD ASSIGN SIGN TIMES POWER TRANSPOSE _END _TILDE _COLON
%declare _OPEN _CLOSE _OPEN_MATRIX _CLOSE_MATRIX _OPEN_CELL _CLOSE_CELL _COMMA _SEMICOLON
"""
_TERMINALS = {
    kind: terminal
    for terminal, kinds in {
        **{name: name for name in ("NUMBER", "TEXT", "NAME", "FIELD")},
        "ASSIGN": "= += -= *= /=",
        "SIGN": "+ -",
        "TIMES": "* / \\ .* ./ .\\",
        "POWER": "^ .^",
        "TRANSPOSE": "' .'",
        "_END": "end",
        "_TILDE": "~",
        "_COLON": ":",
        "_COMMA": ",",
        "_SEMICOLON": ";",
        "_OPEN": "(",
        "_CLOSE": ")",
        "_OPEN_MATRIX": "[",
        "_CLOSE_MATRIX": "]",
        "_OPEN_CELL": "{",
        "_CLOSE_CELL": "}",
    }.items()
    for kind in kinds.split()
}


@cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, parser="lalr", lexer="basic")


def parse(tokens: list[Token]) -> "Node | None":
    """None if the statement is not understood."""
    parser = _parser().parse_interactive()
    try:
        for token in tokens:
            parser.feed_token(lark.Token(_TERMINALS.get(token.kind, ""), token.text))
        return parser.feed_eof()
    except lark.UnexpectedToken:
        return None
