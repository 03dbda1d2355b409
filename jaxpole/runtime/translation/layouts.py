"""Where an array's entries lie in another, so that moving them costs nothing."""

import functools
from collections.abc import Callable, Hashable

import numpy as np

Shape = tuple[int, ...]


class Layout:
    """For each entry of an array, its place among the flat entries of a base.

    A slice, a transpose or a broadcast only gives another layout on the same base. Each
    is worked out once, since traced code makes the same few moves again and again.
    """

    def __init__(self, places: np.ndarray):
        self.places, self.shape, self.size = places, places.shape, places.size
        self._moves: dict[Hashable, Layout] = {}

    def moved(
        self, key: Hashable, move: Callable[[np.ndarray], np.ndarray]
    ) -> "Layout":
        if (found := self._moves.get(key)) is None:
            found = self._moves[key] = Layout(np.asarray(move(self.places)))
        return found

    def spread(self, shape: Shape) -> "Layout":
        if shape == self.shape:
            return self
        return self.moved(shape, lambda x: np.broadcast_to(x, shape))

    @functools.cached_property
    def compact(self) -> "Layout":
        """The least layout from which NumPy would broadcast this one."""
        places = self.places
        for axis in range(places.ndim):
            first = places[(slice(None),) * axis + (slice(1),)]
            if places.strides[axis] == 0 or (places == first).all():
                places = first
        while places.ndim and len(places) == 1:
            places = places[0, ...]
        return self if places.shape == self.shape else Layout(places)

    @functools.cached_property
    def is_in_order(self) -> bool:
        return bool((self.places.ravel() == np.arange(self.size)).all())

    @functools.cached_property
    def is_transposed(self) -> bool:
        return self.places.ndim == 2 and Layout(self.places.T).is_in_order
