"""JAX's operations, on enclosures. Each rule first takes one that shows the boxes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from . import functions as f
from .arithmetic import EPS, Enclosure
from .matrices import exponential, solve


def _inexact(value: float, like: Enclosure) -> Enclosure:
    return like.lifted(np.full(like.shape, value)).widened(EPS * abs(value))


def _above(x: Enclosure, y: Enclosure) -> Enclosure:
    """A truth value, as 1 or 0."""
    return (f.sign(x - y) + 1) * 0.5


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
    "logistic": lambda x: (f.tanh(x * 0.5) + 1) * 0.5,
    "abs": f.absolute,
    "max": lambda x, y: (x + y + f.absolute(x - y)) * 0.5,
    "min": lambda x, y: (x + y - f.absolute(x - y)) * 0.5,
    "sign": f.sign,
    # A sign is bounded only away from a tie, so ties need no rule.
    "gt": _above,
    "ge": _above,
    "lt": lambda x, y: _above(y, x),
    "le": lambda x, y: _above(y, x),
    "eq": lambda x, y: 0 * _above(x, y),
    "ne": lambda x, y: 0 * _above(x, y) + 1,
    "not": lambda x: 1 - x,
    "and": lambda x, y: x * y,
    "or": lambda x, y: x + y - x * y,
    "select_n": lambda which, no, yes: (1 - which) * no + which * yes,
}


def shaped(x: Enclosure, shape: tuple[int, ...]) -> Enclosure:
    return x.moved(lambda y: y.reshape(*y.shape[:2], *shape))


def _spread(x: Enclosure, shape: tuple[int, ...]) -> Enclosure:
    if x.shape == shape:
        return x
    x = shaped(x, (1,) * (len(shape) - len(x.shape)) + x.shape)
    return x.moved(lambda y: np.broadcast_to(y, (*y.shape[:2], *shape)))


def entrywise(name: str, shape: tuple[int, ...], like: Enclosure, *operands: Any):
    return ENTRYWISE[name](*(_spread(like.lifted(x), shape) for x in operands))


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


def solved(like: Enclosure, A: Any, b: Any) -> Enclosure:
    b = like.lifted(b)
    if not (size := math.prod(b.shape)):
        return b
    x = solve(shaped(like.lifted(A), (size, size)), shaped(b, (size, 1)))
    return shaped(x, b.shape)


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
