"""Elementary functions of real enclosures. Each is continuous wherever it is bounded."""

from collections.abc import Callable

import numpy as np

from .arithmetic import EPS, UP, Enclosure, rounded

Real = Callable[[np.ndarray], np.ndarray]
Rule = Callable[[Enclosure], Enclosure]

# NumPy documents and tests its functions to 4 units in the last place, at worst.
_LIBRARY = 32 * EPS


def _ends(x: Enclosure) -> tuple[np.ndarray, np.ndarray]:
    reach = x.radius + 2 * EPS * x.magnitude
    return x.centre - reach, x.centre + reach


def _tangent(x: Enclosure, f: Real, slope: Real, below: np.ndarray, above: np.ndarray):
    """f(x), where f less its tangent at the centre lies between `below` and `above`."""
    value, rate = f(x.centre), slope(x.centre)
    terms = rate * x.terms
    terms[0] = value + (above + below) / 2
    bend = (above - below) / 2
    shares = x.spreads / np.where(x.radius > 0, x.radius, 1)
    # The shares sum to a little under 1, as the radius is rounded up.
    rest = np.abs(rate) * x.rest + bend * shares * UP**2
    rest[0] += np.where(x.radius > 0, 0, bend)
    noise = _LIBRARY * (np.abs(value) + np.abs(rate) * x.magnitude + 2 * bend)
    return rounded(terms, rest, noise)


def _one_bend(f: Real, slope: Real, defined: Callable[..., np.ndarray] | None) -> Rule:
    """For a convex or a concave f, which leaves its tangent most at an end."""

    def rule(x: Enclosure) -> Enclosure:
        ends = np.stack(_ends(x))
        if defined is not None:
            ends = np.where(defined(*ends), ends, np.nan)
        values = f(ends)
        gaps = values - f(x.centre) - slope(x.centre) * (ends - x.centre)
        below, above = np.minimum(gaps.min(0), 0), np.maximum(gaps.max(0), 0)
        found = _tangent(x, f, slope, below, above)
        return found.widened(_LIBRARY * np.abs(values).sum(0))

    return rule


def _by_taylor(f: Real, slope: Real, curvature: Callable[..., np.ndarray]) -> Rule:
    """`curvature` gives the least and the greatest second derivative between two ends."""

    def rule(x: Enclosure) -> Enclosure:
        bends = np.multiply(curvature(*_ends(x)), x.radius**2 / 2 * UP)
        return _tangent(x, f, slope, np.minimum(bends[0], 0), np.maximum(bends[1], 0))

    return rule


def _wave(f: Real) -> Callable[..., np.ndarray]:
    def curvature(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        # The second derivative is -f, whose slope is at most 1.
        here, reach = -f(low), (high - low) * UP + _LIBRARY
        there = -f(high)
        return np.clip([here + there - reach, here + there + reach], -2, 2) / 2

    return curvature


def _falling(bound: Real) -> Callable[..., np.ndarray]:
    """`bound(a)` is at least the size of the second derivative wherever |x| >= a."""

    def curvature(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        most = bound(np.abs(np.clip(0, low, high)))
        return np.stack([np.where(high > 0, -most, 0), np.where(low < 0, most, 0)])

    return curvature


def _positive(low: np.ndarray, _: np.ndarray) -> np.ndarray:
    return low > 0


exp = _one_bend(np.exp, np.exp, None)
log = _one_bend(np.log, np.reciprocal, _positive)
sqrt = _one_bend(np.sqrt, lambda x: 0.5 / np.sqrt(x), _positive)
absolute = _one_bend(np.abs, np.sign, None)
reciprocal = _one_bend(
    np.reciprocal, lambda x: -((1 / x) ** 2), lambda low, high: (low > 0) | (high < 0)
)
sin = _by_taylor(np.sin, np.cos, _wave(np.sin))
cos = _by_taylor(np.cos, lambda x: -np.sin(x), _wave(np.cos))
# Both are convex left of zero, and concave right of it.
tanh = _by_taylor(
    np.tanh,
    lambda x: np.cosh(x) ** -2.0,
    _falling(lambda a: np.minimum(0.77, 2 * np.cosh(a) ** -2.0)),
)
atan = _by_taylor(
    np.arctan,
    lambda x: 1 / (1 + x**2),
    _falling(lambda a: np.minimum(0.65, 2 * (1 + a**2) ** -1.5)),
)


def asin(x: Enclosure) -> Enclosure:
    return atan(x * reciprocal(sqrt(1 - x * x)))


def integer_power(x: Enclosure, n: int) -> Enclosure:
    if n < 0:
        return integer_power(reciprocal(x), -n)
    if n < 2:
        return x if n else 0 * x + 1
    if n % 2:
        return x * integer_power(x, n - 1)
    return _one_bend(lambda x: x**n, lambda x: n * x ** (n - 1), None)(x)


def sign(x: Enclosure) -> Enclosure:
    """Bounded only on a box where x keeps clear of zero.

    Neighbouring boxes share a face, so a sign that is bounded on all of them is the same
    on all. A function that branches on it is thus as continuous as its branches are.
    """
    low, high = _ends(x)
    terms = np.zeros_like(x.terms)
    terms[0] = np.where(low > 0, 1, np.where(high < 0, -1, np.nan))
    return Enclosure(terms, np.zeros_like(x.rest))
