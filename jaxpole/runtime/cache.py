"""Translated and compiled code on disk: private, bounded, and never a cause of failure."""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import tempfile
import zlib
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

from .progress import is_switched_off

MAX_BYTES = 2**28
# Whose code shapes what is compiled. Their versions are part of every key.
_LIBRARIES = (
    *("jax", "jaxlib", "equinox", "numpy"),
    *("diffrax", "optax", "optimistix", "lineax"),
)
# What a name stands for in these is settled by a key's versions.
_KNOWN_MODULES = {"jaxpole", "builtins", "copyreg", "equinox", "numpy"}


def _digest(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(hashlib.sha256(x).digest() for x in parts)).digest()


def _code_in(folder: Traversable) -> Iterator[bytes]:
    """The modules below a folder, which may be in a zip. An editor's files are none."""
    for entry in sorted(folder.iterdir(), key=lambda x: x.name):
        stem, _, ending = entry.name.partition(".")
        if entry.is_dir() and stem != "__pycache__":
            yield from _code_in(entry)
        elif stem.isidentifier() and ending in ("py", "pyc") and entry.is_file():
            yield entry.read_bytes()


def _source() -> bytes | None:
    """None if the package's code cannot be read: nothing then tells its versions apart."""
    with contextlib.suppress(OSError, ValueError):
        if code := list(_code_in(resources.files(__name__.partition(".")[0]))):
            return _digest(*code)
    return None


# Read now: by the time of a call, the files may no longer be the code that runs.
_SOURCE = _source()


def _processor() -> str:
    """The processor's kind and features or, where they are not told, this machine."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        lines = file.read(2**14).split("\n\n")[0].splitlines()
        names = ("model", "cpu family", "flags", "Features", "CPU part", "isa")
        if told := [line for line in lines if line.startswith(names)]:
            return str(told)
    return str(platform.uname())


@functools.cache
def _environment() -> bytes:
    from importlib import metadata

    def version(name: str) -> str | None:
        with contextlib.suppress(metadata.PackageNotFoundError):
            return metadata.version(name)

    facts = sys.version, _processor(), os.environ.get("XLA_FLAGS")
    return _digest(repr((_SOURCE, facts, [*map(version, _LIBRARIES)])).encode())


class _Describer(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        kind = obj if isinstance(obj, type) else type(obj)
        if kind.__module__.startswith("jaxlib") and kind.__name__.startswith("PyTree"):
            return NotImplemented
        for module in (kind.__module__, getattr(obj, "__module__", "builtins")):
            if str(module).partition(".")[0] not in _KNOWN_MODULES:
                raise pickle.PicklingError(f"a name does not settle code in {module}")
        return NotImplemented


def key_of(*facts: Any) -> str | None:
    """A key for the facts; None if they hold a function or a class of the user's."""
    text = io.BytesIO()
    describer = _Describer(text)
    # Without its memo, pickle writes equal values alike.
    describer.fast = True
    try:
        describer.dump(facts)
    except Exception:
        return None
    return _digest(_environment(), text.getvalue()).hex()


def _is_private(path: Path, status: os.stat_result) -> bool:
    """Loading code runs it, so no one else may have been able to write it."""
    if not hasattr(os, "getuid"):
        # Windows has no such bits, but gives a user's profile to that user alone.
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.getuid() and not status.st_mode & 0o077


def folder() -> Path | None:
    """Where code is kept; None if it is not."""
    if is_switched_off("JAXPOLE_CACHE") or _SOURCE is None:
        return None
    with contextlib.suppress(OSError, RuntimeError):
        # As its specification says, a relative path there counts as none.
        given = Path(os.environ.get("XDG_CACHE_HOME", ""))
        home = given if given.is_absolute() else Path.home() / ".cache"
        path = home / "jaxpole" / "code"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path, path.stat()):
            return path
    return None


def load(name: str) -> Any:
    """What was stored under this name; None if it is gone or damaged."""
    if (home := folder()) is None or (content := read(home / name)) is None:
        return None
    with contextlib.suppress(Exception):
        return pickle.loads(zlib.decompress(content))


def store(name: str, entry: Any) -> None:
    """Whatever cannot be stored is made again when it is next needed."""
    if (home := folder()) is not None:
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            write(home / name, zlib.compress(pickle.dumps(entry), 1))


def read(path: Path) -> bytes | None:
    """What was written to this very path, if it is whole."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        if not _is_private(path, os.fstat(file.fileno())):
            return None
        seal, content = file.read(32), file.read()
        if seal == _digest(path.name.encode(), content):
            with contextlib.suppress(OSError):
                os.utime(path)
            return content
    return None


def write(path: Path, content: bytes) -> None:
    """Other processes see the old file or the new one, never a part."""
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(dir=path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_digest(path.name.encode(), content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(path.parent)


def _trim(folder: Path) -> None:
    """Drop the files that were used longest ago."""
    files = sorted(
        ((x.stat().st_mtime, x.stat().st_size, x.path) for x in os.scandir(folder)),
        reverse=True,
    )
    total = 0
    for _, size, path in files:
        total += size
        if total > MAX_BYTES:
            Path(path).unlink(missing_ok=True)
