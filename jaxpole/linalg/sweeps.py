"""The highest peaks of a curve, from a grid and a few closer looks at each."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .basics import or_one

Curve = Callable[[Float[Array, " k"]], Float[Array, " k"]]

# Each look divides both sides of the best point in four.
_LOOKS, _SHARES = 3, np.arange(1, 4) / 4


def _around(x: Array, index: Array) -> Array:
    """The entries before, at and after an index. An end is its own neighbour."""
    return x[jnp.clip(index[..., None] + np.arange(-1, 2), 0, len(x) - 1)]


def _woven(three: Array, between: Array) -> Array:
    """Each row's three values, with the two runs that lie between them."""
    return jnp.hstack(
        [three[:, :1], between[:, 0], three[:, 1:2], between[:, 1], three[:, 2:]]
    )


def highest_peaks(
    heights: Float[Array, " w"], count: int
) -> tuple[Int[Array, " count"], Bool[Array, " count"]]:
    """The highest entries that top their neighbours, and which exist. An end may be one."""
    places = jnp.arange(len(heights))
    left, _, right = _around(heights, places).T
    peaks = ((heights > left) | (places == 0)) & (heights >= right)

    def highest(waiting: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index = jnp.argmax(jnp.where(waiting, heights, -jnp.inf))
        return waiting & (places != index), (index, waiting[index])

    return jax.lax.scan(highest, peaks, length=count)[1]


def closer(
    curve: Curve, points: Float[Array, "count 3"], heights: Float[Array, "count 3"]
) -> Float[Array, " count"]:
    """The peak within each three points, of which the middle one is the highest."""

    def look(_: int, best: tuple[Array, Array]) -> tuple[Array, Array]:
        known, shares = best[0][..., None], _SHARES.astype(best[0].dtype)
        new = known[:, :2] + jnp.diff(known, axis=1) * shares
        points, heights = map(
            _woven, best, (new, curve(new.ravel()).reshape(new.shape))
        )
        top = jnp.argmax(heights, axis=1)
        return jax.vmap(_around)(points, top), jax.vmap(_around)(heights, top)

    (a, b, c), (before, top, after) = (
        x.T for x in jax.lax.fori_loop(0, _LOOKS, look, (points, heights))
    )
    # The vertex of the parabola through the last three.
    u, v = (b - a) * (top - after), (c - b) * (top - before)
    shift = ((c - b) * v - (b - a) * u) / or_one(2 * (u + v))
    return jnp.where(jnp.isfinite(shift), jnp.clip(b + shift, a, c), b)


def summits(
    curve: Curve, grid: Float[Array, " w"], count: int, heights: Array | None = None
) -> tuple[Float[Array, " count"], Bool[Array, " count"]]:
    """Where the `count` highest peaks are, and which of them exist. An end may be one.

    The grid must rise, and show each peak as a point above its two neighbours. The place
    is then found to about 1e-4 of their distance, and so the height to 1e-8. The places
    have no derivative, and the first derivative of a peak's height needs none. `heights`
    is the curve on the grid, if that is known.
    """
    heights = curve(grid) if heights is None else heights
    index, found = highest_peaks(heights, count)
    return closer(curve, _around(grid, index), _around(heights, index)), found
