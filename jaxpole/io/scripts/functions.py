"""MATLAB's constants, and those of its functions of matrices that plants are built with."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from .arrays import bounded, joined, real_number, solve, whole

CONSTANTS = {"pi": np.pi, "eps": np.finfo(float).eps, "i": 1j, "j": 1j}
CONSTANTS |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}


def _integer(value: np.ndarray) -> int:
    return int(real_number(whole(value)))


def _shape(*sizes: np.ndarray) -> tuple[int, int]:
    """From n, from m and n, or from [m n]."""
    counts = [n for size in sizes for n in whole(size).ravel().tolist()] or [1]
    if len(counts) > 2 or not all(size.size for size in sizes):
        raise ValueError("only matrices with two axes are read")
    rows, columns = bounded(counts[0], counts[-1])
    return rows, columns


def vector(value: np.ndarray) -> np.ndarray:
    if min(value.shape) > 1:
        raise ValueError("a row or a column is needed, not a matrix")
    return value.ravel()


def _real(value: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(value):
        raise ValueError("this function is read only for real numbers")
    return value


def _diag(value: np.ndarray, offset: np.ndarray | None = None) -> np.ndarray:
    k = 0 if offset is None else _integer(offset)
    if 1 not in value.shape:
        return np.diag(value, k)[:, None] if value.size else value
    bounded(*[value.size + abs(k)] * 2)
    return np.diag(value.ravel(), k)


def _blkdiag(*blocks: np.ndarray) -> np.ndarray:
    bounded(*(sum(x.shape[axis] for x in blocks) for axis in (0, 1)))
    return np.asarray(scipy.linalg.block_diag(*blocks))


def _kron(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    bounded(*left.shape, *right.shape)
    return np.kron(left, right)


def _size(value: np.ndarray, axis: np.ndarray | None = None) -> object:
    if axis is not None and _integer(axis) not in (1, 2):
        raise ValueError("only matrices with two axes are read")
    return value.shape if axis is None else value.shape[_integer(axis) - 1]


def convolved(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    bounded(left.size, right.size)
    return np.convolve(left, right)


def _conv(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if (
        len(left) > 1 or len(right) > 1
    ):  # MATLAB and Octave turn the result differently.
        raise ValueError("conv is read only for rows")
    return convolved(left[0], right[0])


def from_roots(roots: np.ndarray) -> np.ndarray:
    bounded(roots.size, roots.size)
    return np.atleast_1d(np.poly(vector(roots)))


def _in_degrees(function: np.ufunc, angle: np.ndarray) -> np.ndarray:
    """Exact at right angles."""
    values = function(np.radians(_real(angle) % 360))
    return np.where(angle % 90 == 0, np.round(values), values)


def _of_one(function: Callable[[np.ndarray], object]) -> Callable[..., object]:
    """NumPy would write its result into a second argument."""
    return lambda x: function(x)


FUNCTIONS: dict[str, Callable[..., object]] = {
    **{
        name: _of_one(getattr(np, name))
        for name in (
            *("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "abs"),
            *("real", "imag", "conj", "transpose", "deg2rad", "rad2deg"),
        )
    },
    **{name: _of_one(getattr(np.emath, name)) for name in ("sqrt", "log", "log10")},
    "asin": lambda x: np.arcsin(_real(x)),
    "acos": lambda x: np.arccos(_real(x)),
    "atan": lambda x: np.arctan(_real(x)),
    "atan2": lambda y, x: np.arctan2(real_number(y), real_number(x)),
    "sind": partial(_in_degrees, np.sin),
    "cosd": partial(_in_degrees, np.cos),
    "tand": lambda x: _in_degrees(np.sin, x) / _in_degrees(np.cos, x),
    "zeros": lambda *sizes: np.zeros(_shape(*sizes)),
    "ones": lambda *sizes: np.ones(_shape(*sizes)),
    "eye": lambda *sizes: np.eye(*_shape(*sizes)),
    "diag": _diag,
    "blkdiag": _blkdiag,
    "kron": _kron,
    "repmat": lambda x, *sizes: _kron(np.ones(_shape(*sizes)), x),
    "reshape": lambda x, *sizes: x.reshape(_shape(*sizes), order="F"),
    "horzcat": lambda *blocks: joined(list(blocks), 1),
    "vertcat": lambda *blocks: joined(list(blocks), 0),
    "size": _size,
    "length": lambda x: max(x.shape) if x.size else 0,
    "numel": lambda x: x.size,
    "inv": lambda x: solve(x, np.eye(min(x.shape))),
    "expm": _of_one(scipy.linalg.expm),
    "conv": _conv,
    "poly": from_roots,
}
CUBIC = {"inv", "expm"}
OF_SHAPE = {"size", "length", "numel"}
