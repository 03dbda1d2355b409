"""One pole under a polynomial, fitted to the eight points around each gap of a response.

The frequencies are logarithmic, so a pole's imaginary part is its damping. The fit is
Sanathanan and Koerner's reweighted least squares. It runs in NumPy or in JAX, at a cost in
proportion to the points.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from ..basics import AnyArray, namespace

WINDOW, _TERMS, _PASSES = 8, 4, 3
# It stands for a response of exactly zero, whose square single precision still holds.
_TINY = 1e-18


def fixed(tree: Any) -> Any:
    """Without derivatives."""
    return tree if namespace(tree) is np else jax.lax.stop_gradient(tree)


def nonzero(x: AnyArray) -> AnyArray:
    return namespace(x).where(x == 0, _TINY, x)


def around(count: int, centres: np.ndarray, size: int) -> np.ndarray:
    """For each centre, a run of so many indices below `count`."""
    size = min(size, count)
    return np.clip(centres - size // 2, 0, count - size)[:, None] + np.arange(size)


class Windows(NamedTuple):
    """For each gap and each entry of the response, the points around the gap."""

    middle: Float[AnyArray, "g 1 1"]
    width: Float[AnyArray, "g 1 1"]
    x: Float[AnyArray, "g 1 k"]
    """From the gap's middle, in its widths."""
    response: Complex[AnyArray, "g e k"]
    slope: Float[AnyArray, "g e 1"]
    turn: Float[AnyArray, "g e 1"]
    size: Float[AnyArray, "g e 1"]

    def linear(self, x: AnyArray) -> AnyArray:
        """As x, on a linear scale of frequency."""
        return namespace(self).expm1(self.width * x) / self.width

    def trend(self, x: AnyArray) -> AnyArray:
        """A roll-off and a dead time, which a polynomial would follow badly."""
        xp = namespace(self)
        exponent = xp.clip(self.slope * x, -20, 20) + 1j * self.turn * self.linear(x)
        return self.size * xp.exp(exponent)

    def levelled(self, values: AnyArray) -> "Windows":
        """With the trend that most of the steps between these values follow."""
        xp, values, x = namespace(self), nonzero(fixed(values)), fixed(self.x)
        steps = xp.log(values[..., 1:] / values[..., :-1])
        slopes = (
            steps.real / nonzero(xp.diff(x)),
            steps.imag / nonzero(xp.diff(fixed(self).linear(x))),
        )
        slope, turn = (xp.median(X, axis=-1, keepdims=True) for X in slopes)
        level = fixed(self)._replace(slope=slope, turn=turn, size=1).trend(x)
        size = xp.median(xp.abs(fixed(self.response) / level), axis=-1, keepdims=True)
        return self._replace(slope=slope, turn=turn, size=nonzero(size))

    def weighted(self, pole: Any) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The values over their trend, and the QR factors of the polynomials.

        Their weights turn the error of (x - pole) G into a share of G.
        """
        xp, values = namespace(self), self.response / self.trend(self.x)
        far = xp.maximum(xp.abs(self.x - pole), 0.05)
        weights = fixed(1 / (far * xp.maximum(xp.abs(values), 1)))
        return weights * values, *xp.linalg.qr(weights[..., None] * _powers(self.x))

    def numerator(self, pole: AnyArray, x: AnyArray) -> AnyArray:
        """The fit of (x - pole) G over the trend, at other places."""
        values, Q, R = self.weighted(pole)
        known = Q.mT @ (values * (self.x - pole))[..., None]
        return (_powers(x) @ namespace(Q).linalg.solve(R, known))[..., 0]


def _powers(x: AnyArray) -> AnyArray:
    return namespace(x).stack([x**k for k in range(_TERMS)], axis=-1)


class Fits(NamedTuple):
    windows: Windows
    pole: Complex[AnyArray, "g e 1"]
    spread: Float[AnyArray, "g e 1"]
    """The pole's standard error, for each unit of the noise."""
    misfit: Float[AnyArray, "g e 1"]
    """The noise that would explain what is left, as a share of the response."""


def _fitted(windows: Windows) -> Fits:
    xp = namespace(windows)
    pole = left = energy = 0.5j + 0 * windows.size
    for _ in range(_PASSES):
        values, Q, _ = windows.weighted(pole)
        both = xp.stack([values, values * windows.x], axis=-1)
        own, moved = xp.moveaxis(both - Q @ (Q.mT @ both), -1, 0)
        energy = xp.sum((own * own.conj()).real, axis=-1, keepdims=True) + _TINY
        pole = xp.sum(own.conj() * moved, axis=-1, keepdims=True) / energy
        left = xp.linalg.norm(fixed(moved - pole * own), axis=-1, keepdims=True)
    freedom = 2 * (WINDOW - _TERMS - 1)
    return Fits(windows, pole, 1 / xp.sqrt(fixed(energy)), left / freedom**0.5)


def local_fits(omega: Float[AnyArray, " w"], G: Complex[AnyArray, "w e"]) -> Fits:
    """A resonance bends the trend of its own window, so a second fit goes without one."""
    xp, index = namespace(omega, G), around(len(G), np.arange(1, len(G)), WINDOW)
    middle = (xp.sqrt(omega[1:]) * xp.sqrt(omega[:-1]))[:, None, None]
    width = xp.maximum(xp.log(omega[1:] / omega[:-1]), 1e-7)[:, None, None]
    x, G = xp.log(omega[index][:, None] / middle) / width, G[index].mT
    windows = Windows(middle, width, x, G, None, None, None)
    flat = _fitted(windows.levelled(xp.ones_like(G)))
    sloped = _fitted(windows.levelled(G))
    sloped = _fitted(windows.levelled(G * (x - sloped.pole)))
    better = sloped.misfit < flat.misfit
    return jax.tree.map(
        lambda a, b: a if a is b else xp.where(better, a, b), sloped, flat
    )
