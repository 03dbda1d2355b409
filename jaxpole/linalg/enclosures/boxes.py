"""Branch and bound over a box: split it until a bound holds on every piece."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Corners = Float[np.ndarray, "N sides"]

# A side this narrow, for its place or beside its whole range, is not split again.
_NARROW, _VANISHING = 1e-13, 1e-40
# A positive side whose ends differ by more than this factor is split on a log scale.
_WIDE = 4


class Assessment(NamedTuple):
    bounds: Float[np.ndarray, " N"]
    """NaN where there is none."""
    blame: Float[np.ndarray, "sides N"]
    """How much each side adds to the bound."""
    guesses: Float[np.ndarray, " N"]
    """Higher where the middle of a box looks worse."""


class Unbounded(Exception):
    """No bound holds at `point`, however small the box."""

    def __init__(self, point: Float[np.ndarray, " sides"]):
        self.point = point


def cover(
    assess: Callable[[Corners, Corners], Assessment],
    low: Corners,
    high: Corners,
    level: float,
    watch: Callable[[int, Float[np.ndarray, " sides"], float], None],
    batch: int,
) -> float:
    """The highest bound on the pieces of these boxes, once each is within the level.

    After each batch, `watch` hears how many boxes it had, and the middle and the guess
    of the worst. It may end the work with an exception. Two halves share the number at
    which they were cut, so no point is lost between them. The work is depth first, which
    bounds its memory.
    """
    whole, highest = high.max(0) - low.min(0), -np.inf
    waiting = np.stack([low, high], axis=1)
    while len(waiting):
        waiting, boxes = waiting[:-batch], waiting[-batch:]
        bounds, blame, guesses = assess(boxes[:, 0], boxes[:, 1])
        worst = np.argmax(np.nan_to_num(guesses, nan=-np.inf))
        watch(len(boxes), boxes[worst].mean(0), guesses[worst])
        closed = bounds <= level
        highest = max(highest, bounds[closed].max(initial=-np.inf))
        halves = _halves(boxes[~closed], blame.T[~closed], whole)
        waiting = np.concatenate([waiting, halves])
    return float(highest)


def _halves(boxes: np.ndarray, blame: np.ndarray, whole: np.ndarray) -> np.ndarray:
    low, high = boxes[:, 0], boxes[:, 1]
    told = np.isfinite(blame).all(1, keepdims=True) & blame.any(1, keepdims=True)
    widths = (high - low) / np.where(whole > 0, whole, 1)
    rows, side = np.arange(len(boxes)), np.argmax(np.where(told, blame, widths), axis=1)
    a, b = low[rows, side], high[rows, side]
    spent = (b - a <= _NARROW * np.abs(b)) | (widths[rows, side] < _VANISHING)
    if spent.any():
        raise Unbounded(boxes[np.argmax(spent)].mean(0))
    wide = (a > 0) & (b > _WIDE * a)
    cut = np.where(wide, np.sqrt(np.abs(a)) * np.sqrt(np.abs(b)), (a + b) / 2)
    halves = np.repeat(boxes[:, None], 2, axis=1)
    halves[rows, 0, 1, side] = halves[rows, 1, 0, side] = cut
    return halves.reshape(-1, *boxes.shape[1:])
