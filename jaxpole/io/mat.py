"""MAT files up to version 7, read a variable at a time so that none spoils another."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from io import BytesIO
from math import prod
from typing import Any

import numpy as np
from scipy.io import matlab

from . import contents
from .contents import OBJECT, Unreadable, as_cells, as_structs, require_size

_HEADER = 128
_COMPRESSED = 15


def parse_mat(content: bytes) -> dict[str, Any]:
    fields, total = {}, 0
    try:
        # The small come first, so that a long recording cannot crowd out the plant.
        for size, part in sorted(_parts(content), key=lambda x: x[0]):
            total += size
            fields |= _variables(part, total)
    # SciPy's reader fails in many ways on a damaged file.
    except Exception as error:
        raise ValueError(f"not a readable MAT file: {error}") from None
    return fields


def _parts(content: bytes) -> Iterator[tuple[int, bytes]]:
    """Each variable as a file of its own, with its unpacked size."""
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER - 2 : _HEADER])
    if order is None:  # Version 4, which has no header and no compression.
        yield len(content), content
        return
    at = _HEADER
    while at < len(content):
        kind, length = struct.unpack_from(f"{order}II", content, at)
        element = content[at : (at := at + 8 + length)]
        if at > len(content):
            raise ValueError("it is cut short")
        size = _unpacked_size(element[8:]) if kind == _COMPRESSED else length
        yield size, content[:_HEADER] + element


def _unpacked_size(packed: bytes) -> int:
    """Counted in pieces, and only up to the limit."""
    total, inflater = 0, zlib.decompressobj()
    while packed and total <= contents.MAX_BYTES and not inflater.eof:
        total += len(inflater.decompress(packed, 2**22))
        packed = inflater.unconsumed_tail
    return total


def _variables(part: bytes, total: int) -> dict[str, Any]:
    try:
        listed = matlab.whosmat(BytesIO(part))
    except TypeError:  # It cannot list an object, which has no shape.
        listed = []
    try:
        require_size(total, "the unpacked file")
        for name, shape, _ in listed:
            require_size(8 * prod(shape), name)
        with warnings.catch_warnings(action="ignore"):
            fields = matlab.loadmat(BytesIO(part), spmatrix=False)
        return {k: _from_mat(k, x) for k, x in fields.items() if k[:2] != "__"}
    except Exception as error:
        if len(listed) > 1:
            raise
        name = listed[0][0] if listed else "an object"
        return {name: Unreadable(f"{name} cannot be read: {error}")}


def _from_mat(name: str, value: Any) -> Any:
    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject):
        return OBJECT
    if hasattr(value, "toarray"):
        try:
            require_size(8 * prod(value.shape), name)
            # SciPy does not check the indices, and would write outside the array.
            value.tocsc().check_format()
        except ValueError as error:
            return Unreadable(error)
        return value.toarray()
    if isinstance(value, np.ndarray) and value.dtype.names:
        names = value.dtype.names
        return as_structs([{k: _from_mat(k, x[k]) for k in names} for x in value.flat])
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        return as_cells([_from_mat(name, x) for x in value.ravel("F")], value.shape)
    return value
