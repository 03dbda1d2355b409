"""Products and sums of the matrices of systems, in NumPy or in JAX."""

from functools import reduce
from typing import Any

from ...linalg.realisation import Realisation
from ..precision import in_one_precision
from .transfer.forms import parallel, series


def conforming(left: Any, right: Any) -> tuple[Any, Any]:
    """The factors of a product. One with one input and output acts on each signal."""
    outputs, inputs = right.shape[0], left.shape[1]
    if inputs == outputs:
        return left, right
    if left.shape == (1, 1):
        return reduce(type(left).beside, [left] * outputs), right
    if right.shape == (1, 1):
        return left, reduce(type(right).beside, [right] * inputs)
    raise ValueError(
        f"in a product the left factor takes the right one's {outputs} output(s), "
        f"but it has {inputs} input(s)"
    )


def product(left: Realisation, right: Realisation) -> Realisation:
    """The right, and then the left."""
    return series(*in_one_precision(*conforming(left, right))[::-1])


def require_one_shape(left: Any, right: Any) -> None:
    if left.shape != right.shape:
        raise ValueError(
            "the terms of a sum must have one shape, outputs by inputs, but they have "
            f"{left.shape} and {right.shape}; write a number as a matrix, such as "
            "np.eye(n)"
        )


def total(left: Realisation, right: Realisation) -> Realisation:
    require_one_shape(left, right)
    return parallel(in_one_precision(left, right))
