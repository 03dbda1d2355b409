"""The greatest value of a function of time, with nothing missed between samples."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .tolerances import epsilon, rounding_noise

# Each round cuts one interval into so many pieces.
_PIECES, _ROUNDS = 32, 512


class Maximum(NamedTuple):
    value: Float[Array, "*shape"]  # an upper bound, unless `found`
    time: Float[Array, "*shape"]  # of the greatest value that was met
    found: Bool[Array, "*shape"]


class _Search(NamedTuple):
    best: Float[Array, ""]
    time: Float[Array, ""]
    # A row for each round: its first time and spacing, and its pieces that are still open.
    grids: Float[Array, "rounds 2"]
    bounds: Float[Array, "rounds pieces"]
    highest: Float[Array, " rounds"]
    rounds: Array


def maximise(
    assess: Callable[[Array], tuple[Array, Array]],
    span: Float[Array, ""],
    floor: Float[Array, ""],
    tolerance: Float[Array, ""],
    discrete: bool,
) -> Maximum:
    """The maximum from time 0 to `span`, a power of two, or `floor` if that is more.

    For the intervals between rising times, `assess` gives the value at the start of
    each, and an upper bound over it. The interval with the highest bound is cut up,
    until no bound is above the best value by more than `tolerance` and rounding.
    """
    steps = jnp.arange(_PIECES + 1, dtype=span.dtype)

    def unfinished(search: _Search) -> Array:
        enough = search.best * (1 + rounding_noise(span)) + tolerance
        return jnp.max(search.highest) > enough

    def cut(search: _Search) -> _Search:
        row = jnp.argmax(search.highest)
        piece = jnp.argmax(search.bounds[row])
        first, width = search.grids[row]
        grid = jnp.stack(
            [first + steps[piece] * width, jnp.maximum(width / _PIECES, discrete)]
        )
        t = grid[0] + grid[1] * steps
        values, bounds = assess(t)
        # Where the precision has no time in between, the bound has to stand.
        values = jnp.where(grid[1] <= epsilon(t) * t[1:], bounds, values)
        closed = (grid[1] <= epsilon(t) * t[1:]) | (discrete & (grid[1] == 1))
        rest = jnp.where(steps[:-1] == piece, -jnp.inf, search.bounds[row])
        rows = jnp.stack([row, search.rounds])
        bounds = jnp.stack([rest, jnp.where(closed, -jnp.inf, bounds)])
        k = jnp.argmax(values)
        return _Search(
            jnp.maximum(values[k], search.best),
            jnp.where(values[k] > search.best, t[k], search.time),
            search.grids.at[search.rounds].set(grid),
            search.bounds.at[rows].set(bounds),
            search.highest.at[rows].set(jnp.max(bounds, axis=1)),
            search.rounds + 1,
        )

    bounds = jnp.full((_ROUNDS, _PIECES), -jnp.inf, span.dtype).at[0, 0].set(jnp.inf)
    grids = jnp.zeros((_ROUNDS, 2), span.dtype).at[0, 1].set(span)
    start = _Search(floor, 0 * span, grids, bounds, bounds[:, 0], jnp.ones((), int))
    end = jax.lax.while_loop(lambda s: unfinished(s) & (s.rounds < _ROUNDS), cut, start)
    found = ~unfinished(end)
    return Maximum(jnp.where(found, end.best, jnp.max(end.highest)), end.time, found)
