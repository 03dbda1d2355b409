"""The upper half of a region's edge, as curves on which a proof can be made."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...linalg.enclosures.arithmetic import UP, Enclosure
from ...linalg.enclosures.functions import cos, exp, sin
from ...model.targets.bounds import Bound, Circle, Cone, Sampled, Wall


class Curve(NamedTuple):
    """The points `above(t)`, or `above(t) / t` if it is a `tail`, for t in an interval.

    A tail runs out to infinity as t falls to 0, so all frequencies lie on finite curves.
    """

    above: Callable[[Enclosure], Enclosure]
    start: float
    end: float
    tail: bool = False


def curves(bound: Bound, reach: float) -> Iterator[Curve]:
    """Curves that cover the edge. `reach`, a power of two, is where a tail takes over.

    An end that is computed is rounded outward. The few roundings in a bound's own
    numbers are less than the enclosures of these curves allow for.
    """
    inner: Any = bound.bound if isinstance(bound, Sampled) else bound
    match bound, inner:
        case Wall(), _:
            yield from _ray(float(inner.position), 1j, reach)
        case Cone(), _:
            yield from _ray(0.0, _direction(inner), reach)
        case Circle(), _:
            centre, radius = float(inner.center), float(inner.radius)
            yield Curve(lambda t: centre + radius * _turn(t), 0, np.pi * UP)
        case Sampled(), Cone():
            way = _direction(inner)
            yield Curve(
                lambda t: exp(way.real * t) * _turn(way.imag * t),
                0,
                np.pi / way.imag * UP,
            )
        case Sampled(), Circle():
            yield from _sampled_circle(float(inner.radius))
        case _:
            raise TypeError(f"{bound} has no edge for a proof")


def _turn(angle: Enclosure) -> Enclosure:
    return cos(angle) + 1j * sin(angle)


def _direction(cone: Cone) -> complex:
    damping = float(cone.damping)
    return complex(-damping, np.sqrt((1 - damping) * (1 + damping)))


def _ray(foot: float, way: complex, reach: float) -> Iterator[Curve]:
    yield Curve(lambda t: foot + way * t, 0, reach)
    yield Curve(lambda t: foot * t + way, 0, 1 / reach, tail=True)


def _sampled_circle(radius: float) -> Iterator[Curve]:
    """exp(s) for |s| = radius, as far as s is a principal logarithm."""

    def above(t: Enclosure) -> Enclosure:
        return exp(radius * cos(t)) * _turn(radius * sin(t))

    # Near a right angle the arcsine loses half its digits.
    angle = np.arcsin(min(np.pi / radius, 1)) + 1e-7
    yield Curve(above, 0, angle)
    yield Curve(above, np.pi - angle, np.pi * UP)
