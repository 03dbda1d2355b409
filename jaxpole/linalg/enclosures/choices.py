"""Comparisons of enclosures, and choices between them.

A truth value is exactly 1 or 0 on a whole box, or else NaN. Neighbouring boxes share a
face, so one that is known on all of them is the same on all. A function that branches on
it is thus as continuous as its branches are.
"""

from collections.abc import Callable

import numpy as np

from .arithmetic import Enclosure
from .functions import absolute, sign


def exactly(values: np.ndarray, like: Enclosure) -> Enclosure:
    """A value for each box and entry."""
    terms = np.zeros(like.terms.shape)
    terms[0] = values
    return type(like)(terms, np.zeros_like(terms))


def _order(x: Enclosure, y: Enclosure) -> np.ndarray:
    """The sign of x - y, or NaN where it may change within a box."""

    def beyond(end: Enclosure, other: Enclosure) -> np.ndarray:
        return np.isinf(end.centre) & (end.radius == 0) & np.isfinite(other.magnitude)

    plain = ((x.radius == 0) & (y.radius == 0)) | beyond(x, y) | beyond(y, x)
    return np.where(plain, np.sign(x.centre - y.centre), sign(x - y).centre)


def comparison(holds: np.ufunc) -> Callable[[Enclosure, Enclosure], Enclosure]:
    def rule(x: Enclosure, y: Enclosure) -> Enclosure:
        order = _order(x, y)
        return exactly(np.where(np.isnan(order), np.nan, holds(order, 0)), x)

    return rule


def is_finite(x: Enclosure) -> Enclosure:
    return exactly(np.where(np.isfinite(x.magnitude), 1, np.nan), x)


def _where(which: np.ndarray, yes: Enclosure, no: Enclosure) -> Enclosure:
    return type(yes)(
        np.where(which, yes.terms, no.terms), np.where(which, yes.rest, no.rest)
    )


def selected(which: Enclosure, no: Enclosure, yes: Enclosure) -> Enclosure:
    """The branch that is not taken needs no bound."""
    return _where(which.centre == 1, yes, _where(which.centre == 0, no, which))


def maximum(x: Enclosure, y: Enclosure) -> Enclosure:
    order, crossing = _order(x, y), (x + y + absolute(x - y)) * 0.5
    return _where(order >= 0, x, _where(order < 0, y, crossing))


def minimum(x: Enclosure, y: Enclosure) -> Enclosure:
    return -maximum(-x, -y)
