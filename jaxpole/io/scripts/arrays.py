"""MATLAB's operators, brackets and indices, on arrays that always have two axes."""

from collections.abc import Callable
from math import prod

import numpy as np

from ..contents import MAX_BYTES

MAX_ENTRIES = 2**22
# A colon, which stands for a whole axis.
Index = np.ndarray | None


class Budget:
    """Bounds the memory and the time that a script can ask for, before they are spent."""

    def __init__(self) -> None:
        self.left = MAX_BYTES / 4

    def spend(self, entries: float) -> None:
        if entries > self.left:
            raise ValueError("the script's arithmetic is over the limit")
        self.left -= entries

    def spend_on_factoring(self, *matrices: np.ndarray) -> None:
        """Of a product, an inverse or the like, whose time is cubic."""
        self.spend(max(x.size * min(x.shape) for x in matrices) / 64)


def bounded(*shape: float) -> tuple[int, ...]:
    if not prod(max(n, 1) for n in shape) <= MAX_ENTRIES:
        raise ValueError(f"the matrix is over the limit of {MAX_ENTRIES} entries")
    return tuple(int(max(n, 0)) for n in shape)


def as_array(value: object) -> np.ndarray:
    """Real where it can be, as in MATLAB."""
    array = np.atleast_2d(np.asarray(value))
    if np.iscomplexobj(array) and np.imag(array).any():
        return array
    return np.asarray(np.real(array), float)


def real_number(value: np.ndarray) -> float:
    if value.size != 1 or np.iscomplexobj(value):
        raise ValueError(f"a real number is needed, not {_described(value)}")
    return value.item()


def whole(values: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(values) or not np.all((values % 1 == 0) & (abs(values) < 2**31)):
        raise ValueError("sizes and indices must be whole numbers")
    return values.astype(int)


def _described(value: np.ndarray) -> str:
    return "{} by {}".format(*value.shape) + " and complex" * np.iscomplexobj(value)


def solve(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """MATLAB's answer for any other matrix depends on its method."""
    if left.shape != (len(right),) * 2 or not np.isfinite(left).all():
        raise ValueError("division is read only by a finite square matrix that fits")
    # Rows in different units do not make a matrix singular.
    sizes = abs(left).max(axis=1, keepdims=True)
    if not sizes.all() or np.linalg.cond(left / sizes, 1) > 1e15:
        raise ValueError("the matrix that it divides by is singular")
    return np.linalg.solve(left, right)


def _power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    rooted = np.any((np.real(base) < 0) & (np.real(exponent) % 1 != 0))
    return (base + 0j if rooted else base) ** exponent


_ENTRYWISE: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".\\": lambda left, right: right / left,
    ".^": _power,
}


def operate(mark: str, x: np.ndarray, y: np.ndarray, budget: Budget) -> np.ndarray:
    scalars = {"*": 1 in (x.size, y.size), "/": y.size == 1, "\\": x.size == 1}
    if scalars.get(mark, mark == "^" and x.size == y.size == 1):
        mark = "." + mark
    if mark in _ENTRYWISE:
        if all(m == n or 1 in (m, n) for m, n in zip(x.shape, y.shape, strict=True)):
            budget.spend(prod(bounded(*map(max, x.shape, y.shape))))
            return _ENTRYWISE[mark](x, y)
    elif mark == "*":
        if x.shape[1] == len(y):
            budget.spend(prod(bounded(len(x), y.shape[1])) * (1 + len(y) / 64))
            return x @ y
    else:
        budget.spend_on_factoring(x, y)
        if mark != "^":
            return solve(x, y) if mark == "\\" else solve(y.T, x.T).T
        if (
            y.size == 1
            and len(x) == x.shape[1]
            and y.item() == round(np.real(y).item())
        ):
            count = int(y.item())
            budget.spend(x.size * len(x) / 32 * count.bit_length())
            base = solve(x, np.eye(len(x))) if count < 0 else x
            return np.linalg.matrix_power(base, abs(count))
    raise ValueError(f"{mark} is not read between {_described(x)} and {_described(y)}")


def spaced(start: float, step: float, stop: float) -> np.ndarray:
    """start:step:stop, which reaches its end in spite of rounding."""
    slack = 2 * np.finfo(float).eps * max(abs(start), abs(stop))
    steps = (stop - start + np.copysign(slack, step)) / step if step else -1
    (count,) = bounded(np.floor(steps) + 1)
    values = start + step * np.arange(count)
    return (np.minimum if step > 0 else np.maximum)(values, stop)[None]


def joined(blocks: list[np.ndarray], axis: int) -> np.ndarray:
    """Empty blocks are left out, unless all are empty."""
    blocks = [x for x in blocks if x.size] or [x for x in blocks if any(x.shape)]
    across = [x.shape[1 - axis] for x in blocks]
    if odd := [k for k, size in enumerate(across) if size != across[0]]:
        raise ValueError(
            f"the matrix is ragged: row {odd[0] + 1} has {across[odd[0]]} entries, and "
            f"the first has {across[0]}"
            if axis == 0
            else "the matrices of a row differ in height"
        )
    bounded(sum(x.size for x in blocks))
    return np.concatenate(blocks, axis) if blocks else np.zeros((0, 0))


def extents(array: np.ndarray, count: int) -> tuple[int, ...]:
    """What `end` means in each of so many indices."""
    if count not in (1, 2):
        raise ValueError("only one or two indices are read")
    return array.shape if count == 2 else (array.size,)


def _positions(index: Index, extent: int) -> np.ndarray:
    if index is None:
        return np.arange(extent)
    if np.any((positions := whole(index).ravel("F")) < 1):
        raise ValueError("indices start at 1")
    return positions - 1


def indexed(array: np.ndarray, indices: list[Index]) -> np.ndarray:
    sizes = extents(array, len(indices))
    positions = list(map(_positions, indices, sizes))
    if any(np.any(x >= size) for x, size in zip(positions, sizes, strict=True)):
        raise ValueError(
            f"an index is outside the matrix, which is {_described(array)}"
        )
    if len(indices) == 2:
        bounded(*map(len, positions))
        return array[np.ix_(*positions)]
    values, (index,) = array.T.flat[positions[0]], indices
    if index is None:
        return values[:, None]
    if 1 in index.shape and 1 in array.shape and array.size != 1:
        return values[None] if len(array) == 1 else values[:, None]
    return values.reshape(index.shape, order="F")


def with_entries(
    array: np.ndarray, indices: list[Index], new: np.ndarray
) -> np.ndarray:
    """A copy with array(indices) = new, grown with zeros as far as needed."""
    sizes = extents(array, len(indices))
    if array.shape == (0, 0) and len(indices) == 2:
        sizes = _sizes_from(indices, new)
    positions = list(map(_positions, indices, sizes))
    counts = bounded(*map(len, positions))
    reach = [x.max(initial=-1).item() + 1 for x in positions]
    if len(indices) == 2:
        fits = [n for n in counts if n != 1] == [n for n in new.shape if n != 1]
    else:
        fits = counts == (new.size,)
        if reach[0] <= array.size:
            reach = array.shape
        elif 1 in array.shape or not any(array.shape):
            reach = (1, reach[0]) if len(array) <= 1 else (reach[0], 1)
        else:
            raise ValueError("one index cannot make a matrix grow")
    if not fits and new.size != 1:
        raise ValueError(f"a value of {_described(new)} does not fit these indices")
    shape = bounded(*map(max, array.shape, reach))
    grown = np.zeros(shape, np.result_type(array, new))
    grown[: len(array), : array.shape[1]] = array
    if len(indices) == 2:
        grown[np.ix_(*positions)] = new if new.size == 1 else new.reshape(counts)
    else:
        grown.T.flat[positions[0]] = new.ravel("F")
    return grown


def _sizes_from(indices: list[Index], new: np.ndarray) -> tuple[int, ...]:
    """Where there is no matrix yet, a colon takes its length from the value."""
    single = any(x is not None and x.size == 1 for x in indices)
    return (new.size, new.size) if single else new.shape
