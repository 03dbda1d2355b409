"""A loop's margins, as they are read from its crossovers."""

from typing import Any, NamedTuple

import numpy as np

from ...linalg.frequency.crossovers import Crossovers
from ...model.arrays import AnyArray, namespace
from .unstable_loops import (
    describe_unstable,
)


class _Figures(NamedTuple):
    gain_down: AnyArray
    gain_up: AnyArray
    phase: AnyArray
    delay: AnyArray
    peak_sensitivity: AnyArray


class LoopMargins(_Figures):
    """What each input's loop can stand, with the other loops closed.

    - `gain_down`, `gain_up`: the loop is stable while its gain is multiplied by a
      factor between these. They are 0 and infinity where no factor is too much.
    - `phase`: the least shift, lag or lead, that makes it unstable, in degrees
    - `delay`: the least delay that makes it unstable, in the plant's unit of time
    - `peak_sensitivity`: the peak of 1 / (1 + L), or one over the distance of the
      loop's Nyquist curve from -1

    Each has an entry for each input; for several plants, a row for each plant. It
    unpacks into those five. For an unstable loop on a concrete, rational plant, it has:

    - `stable_gains`: nested lists, with the ranges of factors that make each loop stable
    - `signed_phase`: the phase margin as a Bode plot shows it, negative past -180 degrees

    For a concrete `Measured`, `notes` says which points were left out as noise, and which
    resonances were taken at their worst.
    """

    stable_gains: list[Any] | None = None
    signed_phase: AnyArray | None = None
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        text = "\n  ".join([super().__repr__(), *self.notes])
        if self.stable_gains is None:
            return text
        lines = [text]
        for index in map(tuple, np.argwhere(np.isinf(self.peak_sensitivity))):
            ranges: Any = self.stable_gains
            for k in index:
                ranges = ranges[k]
            phase = float(np.asarray(self.signed_phase)[index])
            where = ", ".join(
                map("{} {}".format, ("plant", "input")[-len(index) :], index)
            )
            lines.append(f"  unstable; {where}: {describe_unstable(ranges, phase)}")
        return "\n".join(lines)


def read_margins(crossed: Crossovers, peak: AnyArray) -> LoopMargins:
    """The nearest crossovers, if the peak of the sensitivity shows a stable loop."""
    xp, (factors, lags, delay, _) = namespace(crossed), crossed
    down = xp.max(xp.where((factors > 0) & (factors < 1), factors, 0))
    up = xp.min(xp.where(factors > 1, factors, xp.inf))
    shifts = xp.where(lags < xp.pi, lags, 2 * xp.pi - lags)
    shifts = xp.where(xp.isnan(lags), xp.inf, shifts)
    pairs = (down, 1), (up, 1), (xp.degrees(xp.min(shifts)), 0), (delay, 0)
    unknown = xp.where(xp.isnan(peak), xp.nan, 0)
    figures = (xp.where(xp.isfinite(peak), x, none + unknown) for x, none in pairs)
    return LoopMargins._make((*figures, peak))
