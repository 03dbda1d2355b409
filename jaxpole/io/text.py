"""Text in whatever encoding an editor or a spreadsheet chose."""

import re

# Numbers and names are the same in every code page, so Latin-1 stands for all the others.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-")
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
)


def decode(content: bytes) -> str:
    from charset_normalizer import from_bytes

    # Rows of numbers are like no language, so a sample of them would only mislead it.
    readings = from_bytes(
        content, steps=1, chunk_size=1, threshold=1000, cp_isolation=_ENCODINGS
    )
    return str(readings.best() or "")


def plain(text: str) -> str:
    """With ordinary line ends, minus signs and spaces. DOS ends a file with Ctrl-Z."""
    if "\0" in (text := text.rstrip("\x1a\0")):
        raise ValueError("not a text file: save it as plain text, in UTF-8")
    return re.sub(r"\r\n?", "\n", text).translate(_TYPOGRAPHY)
