"""What every reader shares: the limit on size, and the values that are not plain data."""

from typing import Any

import numpy as np

# 256 MiB, packed or unpacked: a dense matrix of nearly 5800 states.
MAX_BYTES = 2**28
# Of brackets, structs and cells.
MAX_DEPTH = 32


def require_size(size: float, what: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{what} is over the limit of {MAX_BYTES // 2**20} MiB")


class Unreadable(str):
    """Why a variable cannot be read. It is an error only if that variable is needed."""


OBJECT = Unreadable(
    "it holds an object, such as an ss, which only MATLAB or Octave can read: run "
    "[A, B, C, D, Ts] = ssdata(sys); save plant.mat A B C D Ts"
)


def as_cells(cells: list[Any], shape: tuple[int, ...]) -> Any:
    """From cells in MATLAB's order, by columns. Structs become a list of them."""
    if all(isinstance(cell, dict) for cell in cells):
        return cells
    return np.fromiter(cells, object, len(cells)).reshape(shape, order="F")


def as_structs(structs: list[dict[str, Any]]) -> Any:
    return structs[0] if len(structs) == 1 else structs


class Script(dict[str, Any]):
    """The variables that a script leaves."""

    dt: float | Unreadable | None = None
    """The plant's sampling time, where the script's calls show it or put it in doubt."""
