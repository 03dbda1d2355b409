"""How far an unstable loop is from a stable one."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from ...linalg.realisation import Realisation

# The ranges of factors on one loop's gain for which the closed loop is stable.
Ranges = list[tuple[float, float]]


def has_stable_poles(T: Realisation, input: int, discrete: bool, factor: float) -> bool:
    """With this factor on the gain at one input of T = L / (1 + L)."""
    A, B, C, D = (np.asarray(X, float) for X in T)
    change, direct = np.outer(B[:, input], C[input]), D[input, input]
    M = A - change * (factor - 1) / (1 + (factor - 1) * direct)
    if not np.isfinite(M).all():
        return False
    poles = np.linalg.eigvals(M)
    decay = 1 - np.abs(poles) if discrete else -poles.real
    return bool(np.all(decay > 1e-14 * np.abs(poles).max()))


def stable_gains(
    is_stable: Callable[[float], bool], factors: Float[np.ndarray, " k"]
) -> Ranges:
    """From the factors that put a pole on the boundary.

    Stability changes only at those, so one factor between each two of them tells.
    """
    edges = np.unique([-np.inf, 1, np.inf, *factors[~np.isnan(factors)]]).tolist()
    ranges: Ranges = []
    for low, high in pairwise(edges):
        ends = (low, high) if np.isfinite(low) else (high - 2 * abs(high) - 2, high)
        if is_stable(float(np.mean(ends)) if np.isfinite(high) else 2 * low):
            # The factor 1 is an edge only for a loop on the boundary.
            joins = ranges and ranges[-1][1] == low and low not in factors
            ranges.append((ranges.pop()[0] if joins else low, high))
    return ranges


def signed_phase(lags: Float[np.ndarray, " k"]) -> float:
    """Of the crossovers' phase margins, in degrees, the nearest to zero."""
    margins = 180 - (180 - np.degrees(lags[~np.isnan(lags)])) % 360
    return float(min(margins, key=abs, default=np.inf))


def describe_unstable(ranges: Ranges, phase: float) -> str:
    spans = " or ".join(f"x{low:.5g} to x{high:.5g}" for low, high in ranges)
    text = f"stable for gain {spans}" if ranges else "stable for no factor on this gain"
    return text + (f", phase {phase:.4g} deg" if np.isfinite(phase) else "")
