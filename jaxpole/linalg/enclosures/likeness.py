"""Whether two realisations are provably of different systems."""

from collections.abc import Sequence

import numpy as np

from .arithmetic import Enclosure, Operand
from .matrices import solve

# Entries this close count as equal: one of them may have passed through single precision.
_NEAR = 1e-5
# An entry that is computed may err by so many times the rounding of its enclosure.
_ROUNDINGS = 10
# A response this far below the largest may be rounding, where it should be zero.
_NOISE = 1e-12
_PROBES = 6


@np.errstate(all="ignore")
def differ(
    enclosed: Sequence[Operand], plain: Sequence[np.ndarray], origin: float
) -> bool:
    """Whether A, B, C and D, enclosed on one box, cannot be those of the `plain` system.

    The two may have other states, so it compares their responses, at points as far from
    `origin` as the poles are. Where the orders agree it compares the resolvents' traces
    too, which hidden modes enter. What it cannot bound counts as alike.
    """
    speeds = np.abs(np.linalg.eigvals(plain[0]) - origin)
    speeds = speeds[speeds > 0] if speeds.any() else np.ones(1)
    shares = np.linspace(0, 1, min(len(speeds), _PROBES))
    points = origin + np.quantile(speeds, shares, method="nearest") * np.exp(1j)
    (one, trace), (other, other_trace) = (_probed(x, points) for x in (enclosed, plain))
    if one.shape != other.shape:
        return True
    noise = _NOISE * other.magnitude.max((1, 2), keepdims=True, initial=0)
    gaps = [(one - other).widened(noise)]
    gaps += [trace - other_trace] * (enclosed[0].shape == plain[0].shape)  # pyright: ignore
    return any((np.abs(gap.centre) > gap.radius).any() for gap in gaps)


def _probed(
    matrices: Sequence[Operand], points: np.ndarray
) -> tuple[Enclosure, Enclosure]:
    """The response and the resolvent's trace, with a box for each point."""

    def at_each(X: Operand) -> Enclosure:
        centre, radius = (
            (X.centre[0], X.radius[0]) if isinstance(X, Enclosure) else (X, 0)
        )
        rest = _ROUNDINGS * radius + _NEAR * np.abs(centre)
        return Enclosure(*(np.tile(Y, (1, len(points), 1, 1)) for Y in (centre, rest)))

    A, B, C, D = map(at_each, matrices)
    n = A.shape[0]
    if not n:
        return D, D
    resolvent = solve(-A + points[:, None, None] * np.eye(n), np.eye(n))
    diagonal = resolvent.moved(lambda x: x.diagonal(0, 2, 3)[..., None])
    return C @ resolvent @ B + D, np.ones((1, n)) @ diagonal
