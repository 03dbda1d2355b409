"""Affine arithmetic: arrays that are known over a box, to first order and a remainder."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from jaxtyping import Float, Inexact

EPS = float(np.finfo(float).eps)
# A sum of up to some thousands of positive products is rounded by less than this factor.
UP = 1 + 2.0**-40
# Every operation is charged this much, which is far more than underflow can lose.
FLOOR = 1e-100
# Products of up to so many entries keep the signs of their second-order terms.
_PAIRED = 16


class Enclosure:
    """For each of N boxes, an array x(d) that obeys, entry by entry,

        |x(d) - terms[0] - sum over i of d[i] terms[i]| <= sum over i of rest[i]

    at every point d of the box, whose sides run from -1 to 1. Only the sum of `rest`
    matters to a proof. It is kept apart for each side that caused it, to tell which side
    is worth splitting, and `rest[0]` is rounding.

    Each operation keeps that inequality for the exact result of exact operands, given
    IEEE arithmetic with rounding to nearest: an inner product of length n, real or
    complex, errs by under (n + 4) eps times that of the magnitudes (Higham 2002, chapter
    3). A NumPy array as an operand is exact. What cannot be bounded is NaN or infinite,
    and so passes no comparison that a proof makes.
    """

    __array_ufunc__ = None

    def __init__(
        self,
        terms: Inexact[np.ndarray, "1+sides N *shape"],
        rest: Float[np.ndarray, "1+sides N *shape"],
    ):
        self.terms, self.rest = terms, rest

    @classmethod
    def of_boxes(
        cls,
        low: Float[np.ndarray, "N k"],
        high: Float[np.ndarray, "N k"],
        before: int = 0,
        after: int = 0,
    ) -> Self:
        """The coordinates of the boxes, with so many other sides around theirs."""
        middle, k = (low + high) / 2, low.shape[1]
        terms = np.zeros((1 + before + k + after, *low.shape))
        terms[0] = middle
        half = np.maximum(high - middle, middle - low) * UP
        terms[1 + before + np.arange(k), :, np.arange(k)] = half.T
        return cls(terms, np.zeros_like(terms))

    @property
    def centre(self) -> Inexact[np.ndarray, "N *shape"]:
        return self.terms[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.terms.shape[2:]

    @cached_property
    def sizes(self) -> Float[np.ndarray, "1+sides N *shape"]:
        return np.abs(self.terms)

    @cached_property
    def spreads(self) -> Float[np.ndarray, "1+sides N *shape"]:
        """How far rounding, and each side, can take it from the centre."""
        spreads = self.rest.copy()
        spreads[1:] += self.sizes[1:]
        return spreads

    @cached_property
    def radius(self) -> Float[np.ndarray, "N *shape"]:
        return self.spreads.sum(0) * UP

    @cached_property
    def magnitude(self) -> Float[np.ndarray, "N *shape"]:
        """No entry is larger anywhere in its box."""
        return (self.sizes[0] + self.radius) * UP

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Enclosure":
        """With its entries picked, copied or rearranged, which rounds nothing."""
        return type(self)(move(self.terms), move(self.rest))

    def among(self, boxes: np.ndarray) -> "Enclosure":
        return self.moved(lambda x: x[:, boxes])

    def lifted(self, exact: "Operand") -> "Enclosure":
        """An array that is the same in every box, as an enclosure over these."""
        if isinstance(exact, Enclosure):
            return exact
        terms = np.zeros((*self.terms.shape[:2], *np.shape(exact)))
        terms[0] = exact
        return type(self)(terms, np.zeros_like(terms))

    def rounded(self, terms: np.ndarray, rest: np.ndarray, noise: Any) -> "Enclosure":
        """One of its kind, from a remainder and terms that err by `noise` in all."""
        rest = rest * UP
        rest[0] += noise * UP + FLOOR
        return type(self)(terms, rest)

    def widened(self, by: Any) -> "Enclosure":
        return self.rounded(self.terms, self.rest, by)

    @property
    def adjoint(self) -> "Enclosure":
        return type(self)(self.terms.conj().mT, self.rest.mT)

    def __getitem__(self, index: Any) -> "Enclosure":
        index = index if isinstance(index, tuple) else (index,)
        return self.moved(lambda x: x[:, :, *index])

    def __neg__(self) -> "Enclosure":
        return type(self)(-self.terms, self.rest)

    def __add__(self, other: "Operand") -> "Enclosure":
        if isinstance(other, Enclosure):
            terms = self.terms + other.terms
            return self.rounded(
                terms, self.rest + other.rest, EPS * np.abs(terms).sum(0)
            )
        terms = self.terms.astype(np.result_type(self.terms, other))
        terms[0] += other
        return self.rounded(terms, self.rest, EPS * np.abs(terms[0]))

    __radd__ = __add__

    def __sub__(self, other: "Operand") -> "Enclosure":
        return self + -other

    def __rsub__(self, other: "Operand") -> "Enclosure":
        return -self + other

    def __mul__(self, other: "Operand") -> "Enclosure":
        return _product(self, other, np.multiply, 1)

    __rmul__ = __mul__

    def __matmul__(self, other: "Operand") -> "Enclosure":
        return _product(self, other, np.matmul, self.shape[-1])

    def __rmatmul__(self, other: "Operand") -> "Enclosure":
        return _product(other, self, np.matmul, self.shape[-2])

    def add_second_order(
        self,
        other: "Enclosure",
        times: Callable[..., np.ndarray],
        terms: np.ndarray,
        rest: np.ndarray,
    ) -> None:
        """Add the product of the two's slopes to the parts of their product."""
        if terms[0, 0].size > _PAIRED:
            a, b = self.sizes[1:], other.sizes[1:]
            rest[1:] += (times(a, b.sum(0)) + times(a.sum(0), b)) / 2
            return
        pairs = times(self.terms[1:, None], other.terms[None, 1:])
        sides = np.arange(len(pairs))
        # The square of a side lies between 0 and 1, so half of it joins the centre.
        pairs[sides, sides] /= 2
        terms[0] += pairs[sides, sides].sum(0)
        rest[1:] += np.abs(pairs + pairs.swapaxes(0, 1)).sum(1) / 2


Operand: TypeAlias = Enclosure | np.ndarray | complex


def _product(x: Any, y: Any, times: Callable[..., np.ndarray], inner: int) -> Enclosure:
    slip = (inner + 4) * EPS
    if not isinstance(x, Enclosure):
        size = np.abs(x)
        noise = slip * times(size, y.magnitude)
        return y.rounded(times(x, y.terms), times(size, y.rest), noise)
    if not isinstance(y, Enclosure):
        size = np.abs(y)
        noise = slip * times(x.magnitude, size)
        return x.rounded(times(x.terms, y), times(x.rest, size), noise)
    terms = times(x.terms, y.centre)
    terms[1:] += times(x.centre, y.terms[1:])
    rest = times(x.magnitude, y.rest) + times(x.rest, y.magnitude)
    x.add_second_order(y, times, terms, rest)
    slip += (len(terms) + 2) * EPS
    return x.rounded(terms, rest, slip * times(x.magnitude, y.magnitude))
