"""A few members as the stand-in for a family (Apkarian, Dao and Noll 2015)."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..model.plants.family import Point, Ranges, corners, point_of
from ..model.structures.scheduled import Knots, grid_of
from ..model.targets.regions import Disc, Region
from ..objectives.base import Limit

# The share by which the request is tightened, to leave the proof some room.
ROOM = 0.005
# Each number of members compiles anew, so there are this many at least from the start.
_PLACES = 8


@dataclass(frozen=True, eq=False)
class Members:
    """The `points` to tune on. Those not `needed` give way to worse ones."""

    points: Float[np.ndarray, "N k"]
    needed: Bool[np.ndarray, " N"]
    room: float = ROOM
    rounds: int = 0

    @classmethod
    def first(cls, ranges: Ranges, knots: Knots) -> Self:
        """The middle, corners, and for a schedule each knot and the middle of each cell."""
        (low, high), k, rng = corners(ranges), len(ranges), np.random.default_rng(0)
        cells = {name: (x[1:] + x[:-1]) / 2 for name, x in knots.items()}
        given = grid_of(knots)
        placed = [*given, *grid_of(cells)] if knots else []
        count = max(_PLACES, len(placed) + len(given) * (k > len(knots)))
        ends = np.array(
            list(itertools.islice(itertools.product((0, 1), repeat=k), count))
        )
        if 2**k > count:
            # Opposite corners, in pairs.
            ends = np.repeat(rng.integers(0, 2, (count, k)), 2, axis=0)[:count]
            ends[1::2] = 1 - ends[1::2]
        elif knots:
            ends = np.resize(ends, (count, k))
        shares = np.vstack([ends, rng.random((count, k))])[: count - len(given)]
        guesses = np.where(shares == 1, high, low + shares * (high - low))
        for guess, values in zip(guesses, itertools.cycle(placed[::-1])):
            for name, x in values.items():
                guess[list(ranges).index(name)] = x
        points = np.vstack([[point_of(ranges, x) for x in given], guesses])
        return cls(np.clip(points, low, high), np.arange(count) < len(given))

    def with_points(self, new: list[Point], slack: Float[np.ndarray, " N"]) -> Self:
        """In place of the guesses with most `slack`, or else in further places."""
        points, needed = self.points.copy(), self.needed.copy()
        for point in new:
            if needed.all():
                points = np.vstack([points, points[-_PLACES:]])
                needed, slack = (
                    np.pad(needed, (0, _PLACES)),
                    np.pad(slack, (0, _PLACES)),
                )
            place = np.flatnonzero(~needed)[np.argmax(slack[~needed])]
            points[place], needed[place] = point, True
        return replace(self, points=points, needed=needed, rounds=self.rounds + 1)

    def limits(self, limits: tuple[Limit, ...]) -> list[Limit]:
        def tightened(x: Limit) -> Limit:
            step = self.room * abs(x.bound) * (1 if x.lower else -1)
            return Limit(x.objective, x.bound + step, lower=x.lower)

        return list(map(tightened, limits))

    def region(self, region: Region, origin: float) -> Region:
        """Each bound moves in by a share of its distance from the plane's origin."""

        def inward(name: str) -> Any:
            if (x := getattr(region, name)) is None:
                return None
            size = min(x, 1 - x) if name == "min_damping" else abs(x)
            return x + self.room * size * (1 if name.startswith("min") else -1)

        def smaller(x: Disc) -> Disc:
            size = min(x.radius, abs(abs(x.center - origin) - x.radius))
            return Disc(x.center, x.radius - self.room * size)

        names = "min_decay", "max_decay", "min_damping", "max_frequency"
        return eqx.tree_at(
            lambda x: (*(getattr(x, name) for name in names), x.discs),
            region,
            (*map(inward, names), tuple(map(smaller, region.discs))),
            is_leaf=lambda x: x is None,
        )
