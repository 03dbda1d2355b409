"""A schedule's law, as a Chebyshev series in each cell between its knots.

Sampling, a filter's time and the anti-windup all make the law's matrices curved functions
of the scheduling variables. A series follows them to rounding, and is easy to write in C.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from ..model.arrays import AnyArray, namespace
from ..model.structures.scheduled import Knots
from .law import Law

# The degrees that are tried for one variable, and for two.
_DEGREES = {1: 32, 2: 16}
# Terms are dropped below this share of their entry. The anti-windup need not be so exact.
_NEGLIGIBLE, _NEGLIGIBLE_IN_WINDUP = 1e-12, 1e-3


class Gains(NamedTuple):
    """What a schedule changes: a `Law`'s first five matrices, and its `resting` map."""

    F: Any
    B: Any
    C: Any
    D: Any
    M: Any
    Z: Any


class Table(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)
    knots: tuple[Float[AnyArray, " knots"], ...]
    terms: Gains
    """Each has an axis over the cells, and then one over the terms, for each variable."""
    error: Float[AnyArray, ""]
    """How far the series may be off, as a share of an entry."""

    def values(self, given: Mapping[str, Any]) -> list[Any]:
        if set(given) != set(self.names):
            raise TypeError(
                f"the law follows {' and '.join(self.names)}, to be given by name, but it "
                f"was given {', '.join(given) or 'none'}"
            )
        return [given[name] for name in self.names]

    def at(self, law: Law, values: Any) -> tuple[Law, AnyArray]:
        """The law and its `resting` map. Beyond the knots the ends hold; NaN stays NaN."""
        xp, gains = namespace(self, values), self.terms
        for knots, value in zip(self.knots, values, strict=True):
            cell, knots = xp.sum(knots[1:-1] <= value), xp.asarray(knots)
            share = (value - knots[cell]) / (knots[cell + 1] - knots[cell])
            x = xp.where(xp.isfinite(value), xp.clip(2 * share - 1, -1, 1), np.nan)
            basis = [1 + 0 * x, x]
            while len(basis) < gains.F.shape[1]:
                basis.append(2 * x * basis[-1] - basis[-2])
            basis = xp.stack(basis)
            gains = Gains(*(xp.tensordot(basis, xp.asarray(X)[cell], 1) for X in gains))
        return Law(*gains[:5], *law[5:]), gains.Z


def tabulated(gains_at: Callable[[np.ndarray], Gains], knots: Knots) -> Table:
    """From a function of rows of values."""
    degree = _DEGREES[len(knots)]
    nodes = chebyshev.chebpts1(degree + 1)
    axes = [
        x[:-1, None] + np.diff(x)[:, None] * (nodes + 1) / 2 for x in knots.values()
    ]
    points = np.stack(np.meshgrid(*map(np.ravel, axes), indexing="ij"), axis=-1)
    found = _holding_integrals(gains_at(points.reshape(-1, len(knots))))
    shape = [size for x in axes for size in x.shape]
    fit = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    kept, error, terms = 2, 0.0, []
    orders = np.max(np.meshgrid(*map(np.arange, shape), indexing="ij")[1::2], axis=0)
    for name, X in found._asdict().items():
        sizes, series = np.abs(X).max(axis=0), X.reshape(*shape, *X.shape[1:])
        for axis in range(1, len(shape), 2):
            series = np.moveaxis(np.tensordot(fit, series, (1, axis)), 0, axis)
        shares = np.abs(series) / np.where(sizes > 0, sizes, 1)
        large = shares > (_NEGLIGIBLE_IN_WINDUP if name in "MZ" else _NEGLIGIBLE)
        kept = max(kept, 1 + orders[large.any(axis=(-2, -1))].max(initial=0))
        if name not in "MZ":
            error = max(error, shares[orders == degree].max(initial=0))
        # An entry that does not change keeps all its digits.
        still, first = np.ptp(X, axis=0) == 0, (orders == 0)[..., None, None]
        terms.append(np.where(still, first * X[0], series))
    cut = (slice(None), slice(kept)) * len(knots)
    gains = jax.tree.map(lambda X: X[cut], Gains(*terms))
    return Table(tuple(knots), tuple(knots.values()), gains, np.asarray(error))


def _holding_integrals(gains: Gains) -> Gains:
    """With each integrator's gain before it, so that a change of it moves no output."""
    F, B, C, D, M, Z = gains
    links, driven = (F != 0).any(axis=0), (C != 0).any(axis=0)
    alone = ~links.any(axis=0) & ~links.any(axis=1) & (driven.sum(axis=0) == 1)
    t = np.where(alone, C.sum(axis=1), 1)[:, :, None]
    return Gains(F, t * B, np.where(alone, driven, C), D, t * M, t * Z)
