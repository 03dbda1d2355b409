"""JAX's operations, on enclosures. Each rule first takes one that shows the boxes."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from . import functions as f
from .arithmetic import EPS, Enclosure
from .choices import comparison, exactly, is_finite, maximum, minimum, selected
from .matrices import exponential, solve


def _inexact(value: float, like: Enclosure) -> Enclosure:
    return like.lifted(np.full(like.shape, value)).widened(EPS * abs(value))


ENTRYWISE: dict[str, Callable[..., Enclosure]] = {
    "add": lambda x, y: x + y,
    "add_any": lambda x, y: x + y,
    "sub": lambda x, y: x - y,
    "mul": lambda x, y: x * y,
    "div": lambda x, y: x * f.reciprocal(y),
    "neg": lambda x: -x,
    "square": partial(f.integer_power, n=2),
    "pow": lambda x, y: f.exp(y * f.log(x)),
    "sqrt": f.sqrt,
    "rsqrt": lambda x: f.reciprocal(f.sqrt(x)),
    "cbrt": lambda x: f.sign(x) * f.exp(f.log(f.absolute(x)) * _inexact(1 / 3, x)),
    "exp": f.exp,
    "exp2": lambda x: f.exp(x * _inexact(np.log(2), x)),
    "expm1": lambda x: f.exp(x) - 1,
    "log": f.log,
    "log2": lambda x: f.log(x) * _inexact(1 / np.log(2), x),
    "log1p": lambda x: f.log(x + 1),
    "sin": f.sin,
    "cos": f.cos,
    "tan": lambda x: f.sin(x) * f.reciprocal(f.cos(x)),
    "asin": f.asin,
    "acos": lambda x: _inexact(np.pi / 2, x) - f.asin(x),
    "atan": f.atan,
    # Half the angle, which is unbounded where the whole one jumps.
    "atan2": lambda y, x: 2 * f.atan(y * f.reciprocal(f.sqrt(x * x + y * y) + x)),
    "sinh": lambda x: (f.exp(x) - f.exp(-x)) * 0.5,
    "cosh": lambda x: (f.exp(x) + f.exp(-x)) * 0.5,
    "tanh": f.tanh,
    "asinh": lambda x: f.log(x + f.sqrt(x * x + 1)),
    "acosh": lambda x: f.log(x + f.sqrt(x * x - 1)),
    "atanh": lambda x: (f.log(1 + x) - f.log(1 - x)) * 0.5,
    "logistic": lambda x: (f.tanh(x * 0.5) + 1) * 0.5,
    "abs": f.absolute,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "sign": f.sign,
    "select_n": selected,
}
# The operations that give a truth value.
LOGIC: dict[str, Callable[..., Enclosure]] = {
    "gt": comparison(np.greater),
    "ge": comparison(np.greater_equal),
    "lt": comparison(np.less),
    "le": comparison(np.less_equal),
    "eq": comparison(np.equal),
    "ne": comparison(np.not_equal),
    "is_finite": is_finite,
    "not": lambda x: exactly(1 - x.centre, x),
    "and": lambda x, y: exactly(np.minimum(x.centre, y.centre), x),
    "or": lambda x, y: exactly(np.maximum(x.centre, y.centre), x),
    "select_n": selected,
}
# Reductions, and the operation that each repeats.
FOLDS = {
    "reduce_prod": "mul",
    **{f"reduce_{name}": name for name in ("max", "min", "and", "or")},
}


def shaped(x: Enclosure, shape: tuple[int, ...]) -> Enclosure:
    return x.moved(lambda y: y.reshape(*y.shape[:2], *shape))


def _spread(x: Enclosure, shape: tuple[int, ...]) -> Enclosure:
    if x.shape == shape:
        return x
    x = shaped(x, (1,) * (len(shape) - len(x.shape)) + x.shape)
    return x.moved(lambda y: np.broadcast_to(y, (*y.shape[:2], *shape)))


def entrywise(name: str, shape: tuple[int, ...], like: Enclosure, *operands: Any):
    return (ENTRYWISE | LOGIC)[name](
        *(_spread(like.lifted(x), shape) for x in operands)
    )


def folded(name: str, axes: Any, shape: tuple[int, ...], _: Enclosure, x: Enclosure):
    first = range(2, 2 + len(axes))
    x = x.moved(lambda y: np.moveaxis(y, [2 + k for k in axes], first))
    x = shaped(x, (-1, *shape))
    return reduce((ENTRYWISE | LOGIC)[FOLDS[name]], (x[k] for k in range(x.shape[0])))


def power(shape: tuple[int, ...], like: Enclosure, x: Enclosure, y: np.ndarray):
    """A whole exponent allows a base of either sign."""
    if y.size and np.ptp(y) == 0 and y.flat[0].is_integer() and abs(y.flat[0]) < 64:
        return f.integer_power(_spread(x, shape), int(y.flat[0]))
    return entrywise("pow", shape, like, x, y)


def picked(like: Enclosure, numbers: np.ndarray, *operands: Any) -> Enclosure:
    found, first = like.lifted(np.full(numbers.shape, np.nan)), 1
    for x in operands:
        here = (numbers >= first) & (numbers < first + (size := math.prod(x.shape)))
        index, first = numbers[here].astype(int) - first, first + size
        if isinstance(x, Enclosure):
            flat = shaped(x, (size,))[index]
            found.terms[:, :, here], found.rest[:, :, here] = flat.terms, flat.rest
        else:
            found.terms[0][:, here] = x.ravel()[index]
    return found


def contracted(axes: Any, shape: tuple[int, ...], like: Enclosure, *operands: Any):
    """`dot_general`, as a batch of products of matrices."""

    def as_matrices(x: Enclosure, summed: Any, batch: Any) -> Enclosure:
        free = [k for k in range(len(x.shape)) if k not in (*summed, *batch)]
        groups = list(batch), free, list(summed)
        order = [2 + k for group in groups for k in group]
        sizes = tuple(math.prod(x.shape[k] for k in group) for group in groups)
        return shaped(x.moved(lambda y: y.transpose(0, 1, *order)), sizes)

    x, y = map(as_matrices, map(like.lifted, operands), *axes)
    return shaped(x @ y.adjoint, shape)


def solved(given: Any, whole: bool, like: Enclosure, A: Any, B: Any) -> Enclosure:
    """`triangular_solve`, or its like with the `whole` of each matrix A."""
    A, B = like.lifted(A), like.lifted(B)
    n, unit = A.shape[-1], given["unit_diagonal"]
    if not whole:
        read = np.tri(n, k=-unit, dtype=bool)
        read = read if given["lower"] else read.T
        A = A.moved(lambda x: np.where(read, x, 0)) + unit * np.eye(n)
    A = A.adjoint if given["transpose_a"] == given["left_side"] else A
    B = B if given["left_side"] else B.adjoint
    # Each matrix of a batch counts as a box of its own.
    X = solve(
        *(Y.moved(lambda y: y.reshape(len(y), -1, *y.shape[-2:])) for Y in (A, B))
    )
    X = X.moved(lambda x: x.reshape(B.terms.shape))
    return X if given["left_side"] else X.adjoint


def summed(shape: tuple[int, ...], like: Enclosure, counts: np.ndarray, *operands: Any):
    """Sums of an operand's entries, or of the products of two operands' entries."""
    x, *others = (shaped(like.lifted(x), (math.prod(x.shape), 1)) for x in operands)
    for y in others:
        x = shaped(x @ y.adjoint, (x.shape[0] * y.shape[0], 1))
    return shaped(counts.reshape(math.prod(shape), x.shape[0]) @ x, shape)


def held(like: Enclosure, A: Any, B: Any, dt: Any) -> Enclosure:
    """The exponential of [[A, B], [0, 0]] dt."""
    A, B = like.lifted(A), like.lifted(B)
    n, m = B.shape
    M = A @ np.eye(n, n + m) + B @ np.eye(m, n + m, n)
    M = M.moved(lambda x: np.pad(x, [(0, 0), (0, 0), (0, m), (0, 0)]))
    return exponential(entrywise("mul", M.shape, like, M, dt))
