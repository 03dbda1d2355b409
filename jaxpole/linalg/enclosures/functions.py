"""Elementary functions of real enclosures. Each is continuous wherever it is bounded."""

from collections.abc import Callable

import numpy as np

from .arithmetic import EPS, FLOOR, UP, Enclosure

Real = Callable[[np.ndarray], np.ndarray]
Rule = Callable[[Enclosure], Enclosure]

# NumPy documents and tests its functions to 4 units in the last place, at worst.
_LIBRARY = 32 * EPS


def _ends(x: Enclosure) -> tuple[np.ndarray, np.ndarray]:
    reach = x.radius + 2 * EPS * x.magnitude + FLOOR
    return x.centre - reach, x.centre + reach


def _with_error(x: Enclosure, error: np.ndarray, cause: Enclosure) -> Enclosure:
    """With a further error, shared among the sides as they spread its cause."""
    spreads = cause.spreads + FLOOR
    return x.rounded(x.terms, x.rest + spreads / spreads.sum(0) * error * UP, 0)


def _expanded(x: Enclosure, f: Real, slope: Real, bends: np.ndarray) -> Enclosure:
    """f(c + d) = f(c) + f'(c) d + g d^2, where g lies between the two `bends`."""
    value, rate, d = f(x.centre), slope(x.centre), x - x.centre
    found = (d * bends.mean(0) + rate) * d + value
    found = _with_error(found, np.abs(bends[1] - bends[0]) / 2 * x.radius**2, x)
    sizes = np.abs(value) + (np.abs(rate) + np.abs(bends).sum(0) * x.radius) * x.radius
    return found.widened(_LIBRARY * sizes)


def _steady(f: Real, slope: Real, defined: Callable[..., np.ndarray] | None) -> Rule:
    """For an f whose second derivative is monotonic. Then so is g: the ends bound it."""

    def rule(x: Enclosure) -> Enclosure:
        ends = np.stack(_ends(x))
        if defined is not None:
            ends = np.where(defined(*ends), ends, np.nan)
        values, d = f(ends), ends - x.centre
        bends = (values - f(x.centre) - slope(x.centre) * d) / d / d
        # g errs by the rounding of that difference over d^2, which g d^2 multiplies back.
        sizes = np.abs(values) + np.abs(f(x.centre)) + np.abs(slope(x.centre) * d)
        return _expanded(x, f, slope, bends).widened(_LIBRARY * sizes.sum(0))

    return rule


def _by_taylor(f: Real, slope: Real, curvature: Callable[..., np.ndarray]) -> Rule:
    """`curvature` gives the least and the greatest second derivative between two ends."""
    return lambda x: _expanded(x, f, slope, curvature(*_ends(x)) / 2)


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


exp = _steady(np.exp, np.exp, None)
log = _steady(np.log, np.reciprocal, _positive)
sqrt = _steady(np.sqrt, lambda x: 0.5 / np.sqrt(x), _positive)
reciprocal = _steady(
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
    half = integer_power(x, n // 2)
    return half * half * x if n % 2 else half * half


def absolute(x: Enclosure) -> Enclosure:
    """Past zero it leaves its tangent by twice as much as x has passed."""
    past = np.maximum(x.radius - np.abs(x.centre), 0) * UP
    return _with_error(x * np.where(x.centre < 0, -1, 1) + past, past, x)


def sign(x: Enclosure) -> Enclosure:
    """Bounded only on a box where x keeps clear of zero, as a truth value is."""
    low, high = _ends(x)
    terms = np.zeros_like(x.terms)
    terms[0] = np.where(low > 0, 1, np.where(high < 0, -1, np.nan))
    return type(x)(terms, np.zeros_like(x.rest))
