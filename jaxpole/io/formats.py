"""The containers, each read into a dictionary, and all but scripts written from one."""

import json
import zipfile
import zlib
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from .contents import MAX_BYTES, Unreadable, require_size
from .hdf5 import is_hdf5, parse_hdf5
from .octave import is_octave_text, parse_octave_text
from .text import decode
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
    tabular = path.suffix.lower() in (".csv", ".txt", ".tsv", ".dat", ".s1p", ".s2p")
    return tabular and not is_octave_text(content_of(path))


def read(path: Path, variable: str | None = None) -> dict[str, Any]:
    content, kind = content_of(path), path.suffix.lower()
    # Octave's save writes its text under any name.
    if is_octave_text(content):
        return parse_octave_text(decode(content))
    if kind == ".m":
        from .scripts.workspace import parse_script

        return parse_script(content, variable)
    parsers = {".json": parse_json, ".npz": _parse_npz, ".mat": _parse_mat}
    if kind not in parsers:
        raise ValueError(
            "the file's name must end in .json, .npz, .mat or .m or, for a measured "
            "response, in .csv, .txt or .s2p"
        )
    return parsers[kind](content)


def parse_json(content: bytes) -> dict[str, Any]:
    try:
        fields = json.loads(
            decode(content).rstrip("\x1a\0"), object_pairs_hook=_without_conflicts
        )
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"not valid JSON: {error}") from None
    if not isinstance(fields, dict):
        raise ValueError('expected a JSON object such as {"A": [[0]], "B": [[1]]}')
    return fields


def _without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = {}
    for key, value in pairs:
        if (key := key.strip()) in fields and fields[key] != value:
            raise ValueError(f"the key {key!r} appears twice, with different values")
        fields[key] = value
    return fields


def _parse_npz(content: bytes) -> dict[str, Any]:
    try:
        with np.lib.npyio.NpzFile(BytesIO(content), allow_pickle=False) as archive:
            assert archive.zip
            members = archive.zip.infolist()
            require_size(sum(x.file_size for x in members), "the unpacked file")
            return {name: _array(archive, name) for name in archive}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"not a readable NPZ archive: {error}") from None


def _array(archive: np.lib.npyio.NpzFile, name: str) -> Any:
    try:
        return archive[name]
    except (ValueError, MemoryError):
        return Unreadable(
            f"{name} is damaged, is over the limit, or holds Python objects, which are "
            "never unpickled: save plain arrays, with .toarray() for a sparse matrix"
        )


def _parse_mat(content: bytes) -> dict[str, Any]:
    if is_hdf5(content):
        return parse_hdf5(content)
    if content.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise ValueError("Octave's -binary and -zip are not read: save it with -v7")
    from .mat import parse_mat

    return parse_mat(content)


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
