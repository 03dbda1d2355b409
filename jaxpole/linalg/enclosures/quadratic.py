"""Enclosures that keep their terms of second order."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .arithmetic import UP, Enclosure


class Quadratic(Enclosure):
    """After its k sides it has one for each product: d[i] d[j], or 2 d[i]^2 - 1.

    Those lie between -1 and 1 too, so all that holds of an `Enclosure` holds of it. A mass
    that divides a whole row of A bends every entry alike. As remainders those bends would
    add up, where the entries' own effects cancel.
    """

    @classmethod
    def of_parameters(
        cls, low: Float[np.ndarray, "N k"], high: Float[np.ndarray, "N k"]
    ) -> "Quadratic":
        return cls.of_boxes(low, high, after=math.comb(low.shape[1] + 1, 2))

    @property
    def _order(self) -> int:
        """k, from the (k + 1) (k + 2) / 2 terms."""
        return math.isqrt(2 * len(self.terms)) - 1

    def add_second_order(
        self,
        other: Enclosure,
        times: Callable[..., np.ndarray],
        terms: np.ndarray,
        rest: np.ndarray,
    ) -> None:
        first, second = slice(1, 1 + self._order), slice(1 + self._order, None)
        pairs = times(self.terms[first, None], other.terms[None, first])
        sides = np.arange(self._order)
        # The square of a side is half of its own term, and a half.
        terms[0] += pairs[sides, sides].sum(0) / 2
        pairs[sides, sides] /= 4
        i, j = np.triu_indices(self._order)
        terms[second] += pairs[i, j] + pairs[j, i]
        a, b = self.sizes, other.sizes
        rest[second] += times(a[second], b[1:].sum(0)) + times(
            a[first].sum(0), b[second]
        )

    def condensed(self) -> tuple[Enclosure, Float[np.ndarray, "k kept"]]:
        """With an unused last side, and only the products that several entries share.

        Also each parameter's share in the products that are kept.
        """
        k = self._order
        i, j = np.triu_indices(k)
        owners = (np.eye(k)[:, i] + np.eye(k)[:, j]) / 2
        used = (self.terms[1 + k :] != 0).any(1).reshape(len(i), -1)
        kept = np.flatnonzero(used.sum(1) > 1)
        loose = self.spreads[1 + k :].copy()
        loose[kept] = self.rest[1 + k + kept]
        terms = self.terms[np.r_[: 1 + k, 1 + k + kept, 0]]
        terms[-1] = 0
        rest = np.zeros_like(terms)
        rest[: 1 + k] = self.rest[: 1 + k]
        rest[1 : 1 + k] += np.tensordot(owners, loose, 1)
        return Enclosure(terms, rest * UP), owners[:, kept]
