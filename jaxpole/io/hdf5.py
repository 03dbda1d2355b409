"""MAT files of version 7.3, which are HDF5. Nothing outside the file is opened."""

from io import BytesIO
from typing import Any

import numpy as np

from ..model.plants.foreign import require
from .contents import MAX_DEPTH, OBJECT, Unreadable, as_cells, as_structs, require_size

_NUMERIC = ("double", "single", "logical", "canonical empty", "int", "uint")
# What the opening of one item counts for, in bytes, so that their number is bounded too.
_ITEM = 2**13
_FAILURES = (OSError, ValueError, TypeError, KeyError, IndexError, RuntimeError)


def is_hdf5(content: bytes) -> bool:
    """Writers differ in the header's text, but not in its version or in HDF5's mark."""
    marked = content.startswith(b"MATLAB 7.3") or b"\x89HDF" in (
        content[:4],
        content[512:516],
    )
    return marked or content[124:128] in (b"\0\2IM", b"\2\0MI")


def parse_hdf5(content: bytes) -> dict[str, Any]:
    h5py = require("h5py", "hdf5")
    try:
        with h5py.File(BytesIO(content), "r") as file:
            return _Reader(h5py, file).variables()
    except _FAILURES as error:
        raise ValueError(
            f"not a readable v7.3 MAT file: {error}; save it again, with '-v7'"
        ) from None


class _Reader:
    def __init__(self, h5py: Any, file: Any):
        self.h5py, self.file, self.total = h5py, file, 0

    def variables(self) -> dict[str, Any]:
        names = [name for name in self.file if name[0] != "#"]
        items = {name: self.member(self.file, name) for name in names}
        if items and not any("MATLAB_class" in x.attrs for x in items.values()):
            raise ValueError("it is HDF5, but not as MATLAB writes it")
        # The small come first, so that a long recording cannot crowd out the plant.
        names.sort(key=lambda name: getattr(items[name], "nbytes", 2**20))
        return {name: self.value(name, items[name], 0) for name in names}

    def member(self, group: Any, name: str) -> Any:
        if not isinstance(group.get(name, getlink=True), self.h5py.HardLink):
            raise ValueError(f"{name} is missing, or is a link")
        return group[name]

    def spend(self, size: int) -> None:
        require_size(self.total + size, "the unpacked file")
        self.total += size

    def data(self, item: Any) -> np.ndarray:
        """HDF5 keeps MATLAB's axes in reverse."""
        if not isinstance(item, self.h5py.Dataset) or item.is_virtual or item.external:
            raise ValueError("its numbers are not in this file")
        self.spend(max(item.nbytes, 8 * item.size))
        data = np.asarray(item[()]).T
        return data["real"] + 1j * data["imag"] if data.dtype.names else data

    def value(self, name: str, item: Any, depth: int) -> Any:
        try:
            self.spend(_ITEM)
            if depth > MAX_DEPTH:
                raise ValueError("it is nested too deeply")
            return self.by_class(name, item, depth + 1)
        except _FAILURES as error:
            return Unreadable(f"{name} cannot be read: {error}")

    def by_class(self, name: str, item: Any, depth: int) -> Any:
        kind = np.asarray(item.attrs["MATLAB_class"]).astype(str).item()
        if kind not in ("char", "cell", "struct") and not kind.startswith(_NUMERIC):
            return OBJECT
        if item.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if "MATLAB_sparse" in item.attrs:
            return self.sparse(item)
        if kind == "struct":
            return self.structs(item, depth)
        if kind == "cell":
            return as_cells(self.cells(name, item, depth), item.shape[::-1])
        data = self.data(item)
        return (
            data.astype("<u2").tobytes().decode("utf-16-le") if kind == "char" else data
        )

    def cells(self, name: str, item: Any, depth: int) -> list[Any]:
        require_size(self.total + _ITEM * item.size, "the unpacked file")
        return [
            self.value(name, self.file[x], depth) for x in self.data(item).ravel("F")
        ]

    def structs(self, group: Any, depth: int) -> Any:
        fields = {name: self.member(group, name) for name in group}
        if all("MATLAB_class" in x.attrs for x in fields.values()):
            return {name: self.value(name, x, depth) for name, x in fields.items()}
        # In an array of structs, each field lists its values.
        columns = [self.cells(name, x, depth) for name, x in fields.items()]
        rows = zip(*columns, strict=True)
        return as_structs([dict(zip(fields, row, strict=True)) for row in rows])

    def sparse(self, group: Any) -> np.ndarray:
        parts = {name: self.data(self.member(group, name)) for name in group}
        starts, values = parts["jc"].astype(int), parts.get("data", np.zeros(0))
        shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
        self.spend(8 * shape[0] * shape[1])
        matrix = np.zeros(shape, np.result_type(values, float))
        columns = np.searchsorted(starts, np.arange(len(values)), "right") - 1
        matrix[parts.get("ir", columns).astype(int), columns] = values
        return matrix
