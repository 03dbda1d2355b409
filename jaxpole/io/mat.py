"""MAT files up to version 7, read a variable at a time so that none spoils another."""

import struct
import warnings
import zlib
from io import BytesIO
from math import prod
from typing import Any

from scipy.io import matlab

from . import contents
from .contents import OBJECT, Unreadable, as_cells, as_structs, require_size

_HEADER = 128
_COMPRESSED = 15


def parse_mat(content: bytes) -> dict[str, Any]:
    fields, total, file = {}, 0, BytesIO(content)
    try:
        if matlab.matfile_version(file)[0] == 0:  # Version 4 has no compression.
            return _loaded(file)
        # After save -append, the last copy of a variable is the one that counts.
        parts = dict(matlab.varmats_from_mat(file))
        sizes = {name: _unpacked_size(x.getvalue()) for name, x in parts.items()}
    # SciPy's reader fails in many ways on a damaged file.
    except Exception as error:
        raise ValueError(f"not a readable MAT file: {error}") from None
    # The small come first, so that a long recording cannot crowd out the plant.
    for name in sorted(parts, key=sizes.__getitem__):
        try:
            require_size(total := total + sizes[name], "the unpacked file")
            fields |= _loaded(parts[name])
        except Exception as error:
            fields[name] = Unreadable(f"{name} cannot be read: {error}")
    return {name: x for name, x in fields.items() if name}


def _unpacked_size(part: bytes) -> int:
    """Of a file with one variable. It is counted in pieces, and only up to the limit."""
    order = "<" if part[_HEADER - 2 : _HEADER] == b"IM" else ">"
    kind, length = struct.unpack_from(f"{order}II", part, _HEADER)
    if len(packed := part[_HEADER + 8 :]) < length:
        raise ValueError("it is cut short")
    if kind != _COMPRESSED:
        return length
    total, inflater = 0, zlib.decompressobj()
    while packed and total <= contents.MAX_BYTES and not inflater.eof:
        total += len(inflater.decompress(packed, 2**22))
        packed = inflater.unconsumed_tail
    return total


def _loaded(file: BytesIO) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        fields = matlab.loadmat(file, spmatrix=False)
    return {k: _from_mat(k, x) for k, x in fields.items() if k[:2] != "__"}


def _from_mat(name: str, value: Any) -> Any:
    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject):
        return OBJECT
    if value is None:  # A struct without fields.
        return None
    try:
        require_size(8 * prod(value.shape), name)
        if hasattr(value, "toarray"):
            # SciPy does not check the indices, and would write outside the array.
            value.tocsc().check_format()
            return value.toarray()
    except ValueError as error:
        return Unreadable(f"{name} cannot be read: {error}")
    if value.dtype.names:
        names = value.dtype.names
        return as_structs([{k: _from_mat(k, x[k]) for k in names} for x in value.flat])
    if value.dtype.hasobject:
        return as_cells([_from_mat(name, x) for x in value.ravel("F")], value.shape)
    return value
