"""Which files the command may replace.

It replaces an earlier result of the same kind. Anything else needs --overwrite, and
nothing lets a failure take the place of a success.
"""

from collections.abc import Callable
from pathlib import Path

from ..io.files import lone_design
from ..io.writing import require_writable

# What the first lines of every C header say.
_HEADER_MARK = b"written by jaxpole"


def is_occupied(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def is_design(path: Path) -> bool:
    return lone_design(path) is not None


def is_header(path: Path) -> bool:
    with path.open("rb") as file:
        return _HEADER_MARK in file.read(1000)


def holds_success(path: Path) -> bool:
    design = lone_design(path) if path.is_file() else None
    return design is not None and bool(design.success)


def require_replaceable(
    path: Path, is_own_kind: Callable[[Path], bool], overwrite: bool
) -> None:
    require_writable(path)
    if is_occupied(path) and not overwrite and not is_own_kind(path):
        raise ValueError(
            f"{path} holds something other than an earlier result of this command: give "
            "--output another name, or pass --overwrite to replace it"
        )
