"""The containers, each read into a dictionary, and all but scripts written from one."""

import json
import zipfile
import zlib
from io import BytesIO
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from .contents import MAX_BYTES, Unreadable, require_size
from .hdf5 import is_hdf5, parse_hdf5
from .octave import is_octave_text, parse_octave_text
from .text import decode, plain
from .writing import write_whole


def kind_of(path: Path) -> str:
    kind = path.suffix.lower()
    if kind not in (".json", ".npz", ".mat"):
        raise ValueError("the file's name must end in .json, .npz or .mat")
    return kind


def content_of(path: Path) -> bytes:
    require_size(path.stat().st_size, "the file")
    with path.open("rb") as file:
        return file.read(MAX_BYTES)


def is_table(path: Path) -> bool:
    tabular = path.suffix.lower() in (".csv", ".txt", ".tsv", ".dat")
    return tabular and not _starts_as_octave_text(content_of(path))


def read(path: Path) -> dict[str, Any]:
    content = content_of(path)
    # Octave's save writes its text under any name.
    if _starts_as_octave_text(content):
        return parse_octave_text(plain(decode(content)))
    parse = {
        ".json": parse_json,
        ".npz": _parse_npz,
        ".mat": _parse_mat,
        ".m": _parse_script,
    }.get(path.suffix.lower())
    if parse is None:
        raise ValueError(
            "the file's name must end in .json, .npz, .mat or .m or, for a measured "
            "response, in .csv or .txt"
        )
    return parse(content)


def parse_json(content: bytes) -> dict[str, Any]:
    try:
        fields = json.loads(decode(content), object_pairs_hook=_without_conflicts)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"not valid JSON: {error}") from None
    if not isinstance(fields, dict):
        raise ValueError('expected a JSON object such as {"A": [[0]], "B": [[1]]}')
    return fields


def _without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = {}
    for key, value in pairs:
        if key in fields and fields[key] != value:
            raise ValueError(f"the key {key!r} appears twice, with different values")
        fields[key] = value
    return fields


def _parse_npz(content: bytes) -> dict[str, Any]:
    fields = {}
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            members = [x for x in archive.infolist() if x.filename.endswith(".npy")]
            require_size(sum(x.file_size for x in members), "the unpacked file")
            for member in members:
                name = member.filename.removesuffix(".npy")
                fields[name] = _parse_npy(name, BytesIO(archive.read(member)))
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"not a readable NPZ archive: {error}") from None
    return fields


def _parse_npy(name: str, file: BytesIO) -> Any:
    npy = np.lib.format
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (
        npy.read_array_header_1_0 if first else npy.read_array_header_2_0
    )(file)
    if dtype.hasobject:
        return Unreadable(
            f"{name} holds Python objects, which are never unpickled: save plain "
            "arrays, with .toarray() for a sparse matrix, and leave out a None"
        )
    require_size(prod(shape) * dtype.itemsize, name)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _parse_mat(content: bytes) -> dict[str, Any]:
    if is_hdf5(content):
        return parse_hdf5(content)
    if content.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise ValueError("Octave's -binary and -zip are not read: save it with -v7")
    from .mat import parse_mat

    return parse_mat(content)


def _starts_as_octave_text(content: bytes) -> bool:
    try:
        return is_octave_text(decode(content[:4096]))
    except ValueError:  # It is no text at all.
        return False


def _parse_script(content: bytes) -> dict[str, Any]:
    from .scripts.workspace import parse_script

    return parse_script(content)


def write(path: Path, fields: dict[str, Any]) -> None:
    kind, buffer = kind_of(path), BytesIO()
    if kind == ".json":
        buffer.write(
            json.dumps(fields, allow_nan=False, default=np.ndarray.tolist).encode()
        )
    elif kind == ".npz":
        np.savez_compressed(buffer, allow_pickle=False, **fields)
    else:
        from scipy.io import savemat

        savemat(buffer, fields, oned_as="column")
    unpacked = sum(np.asarray(x).nbytes for x in fields.values()) * (kind != ".json")
    require_size(
        max(buffer.tell(), unpacked), "the file, which could not be loaded again,"
    )
    write_whole(path, buffer.getvalue())
