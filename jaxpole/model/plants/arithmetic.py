"""Products and sums of the matrices of systems, in NumPy or in JAX."""

from functools import reduce

from ...linalg.realisation import Realisation
from ..precision import precision_of
from .transfer.forms import parallel, series


def product(left: Realisation, right: Realisation) -> Realisation:
    """The right, and then the left. One with one input and output acts on each signal."""
    outputs, inputs = len(right.D), left.D.shape[1]
    if left.D.shape == (1, 1):
        left = reduce(Realisation.beside, [left] * outputs)
    elif right.D.shape == (1, 1):
        right = reduce(Realisation.beside, [right] * inputs)
    elif inputs != outputs:
        raise ValueError(
            f"in a product the left factor takes the right one's {outputs} output(s), "
            f"but it has {inputs} input(s)"
        )
    return series(*_in_one_precision(right, left))


def total(left: Realisation, right: Realisation) -> Realisation:
    if left.D.shape != right.D.shape:
        raise ValueError(
            "the terms of a sum must have one shape, outputs by inputs, but they have "
            f"{left.D.shape} and {right.D.shape}; write a number as a matrix, such as "
            "np.eye(n)"
        )
    return parallel(_in_one_precision(left, right))


def _in_one_precision(*parts: Realisation) -> tuple[Realisation, ...]:
    with precision_of(parts) as precision:
        return precision.cast(parts)
