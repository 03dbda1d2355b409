"""Relative tolerances for an array's precision, from the finest to the coarsest."""

from typing import Protocol

import jax.numpy as jnp
from numpy.typing import DTypeLike


class Typed(Protocol):
    @property
    def dtype(self) -> DTypeLike: ...


def epsilon(like: Typed) -> float:
    """The unit roundoff: 2e-16 in float64, and 1e-7 in float32."""
    return float(jnp.finfo(like.dtype).eps)


def pole_noise(like: Typed) -> float:
    """How far one factorisation moves a simple pole, for the size of its matrix."""
    return epsilon(like) ** 0.85


def rounding_noise(like: Typed) -> float:
    """The error of a long computation: the last quarter of the digits."""
    return epsilon(like) ** 0.75


def newton_reach(like: Typed) -> float:
    """A little under the root of eps: from here, one quadratic step reaches rounding."""
    return epsilon(like) ** 0.6


def half_digits(like: Typed) -> float:
    """How far rounding moves a double pole, or the place of a minimum."""
    return epsilon(like) ** 0.5


def beyond_double_pole(like: Typed) -> float:
    """Safely more than that, for a pole of some sensitivity."""
    return epsilon(like) ** 0.4


def beyond_triple_pole(like: Typed) -> float:
    """A little more than rounding moves a triple pole, or spreads a triple solution."""
    return epsilon(like) ** 0.3


def quarter_digits(like: Typed) -> float:
    """The size beside which a number keeps three quarters of its digits, inverted."""
    return epsilon(like) ** 0.25
