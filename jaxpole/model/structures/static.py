"""Control structures: maps from free parameters to a gain."""

import abc
import functools
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...linalg.basics import or_one
from ...linalg.least_norm import least_norm
from ..arrays import (
    AnyArray,
    MatrixLike,
    as_count,
    as_gain,
    as_matrix,
    as_numbers,
    is_traced,
    require_gain_shape,
)


class GainMap(eqx.Module):
    """A structure of known shape, as the solvers' problem uses it."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of free parameters."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """Inputs by outputs."""

    @abc.abstractmethod
    def gain(self, params: Float[Array, " q"]) -> Float[Array, "m p"]: ...

    @abc.abstractmethod
    def params(self, K: Float[Array, "m p"]) -> Float[Array, " q"]:
        """The parameters of the admissible gain nearest to K."""

    @abc.abstractmethod
    def effects(self, weights: Float[Array, "m p"]) -> Float[Array, " q"]:
        """The size of `weights * K` for a unit step in each parameter."""

    def describe(self, params: Float[Array, " q"]) -> Any:
        """What `Design.params` shows."""
        return None

    def fixed_part(self, dtype: Any) -> Float[Array, "m p"]:
        """The part of the gain that is not designed, and so belongs to the plant."""
        return self.gain(jnp.zeros(self.size, dtype))

    def tuned_to(
        self,
        speed: Float[Array, ""],
        inputs: Float[Array, " m"],
        outputs: Float[Array, " p"],
    ) -> Self:
        """The structure that starts out suited to these `Units`."""
        return self

    def spread(self, params: Float[Array, " q"]) -> Float[Array, " q"]:
        """A random start, from numbers whose sizes span some decades."""
        return params

    def detour(self, step: Float[Array, " q"], number: Array) -> Float[Array, " q"]:
        """How a tuner's later start leaves the central design, given a random step."""
        return step

    def roughness(self, params: Float[Array, " q"]) -> Any:
        """What the barrier charges for these parameters, in the search's own scale."""
        return 0.0

    @property
    def may_rest(self) -> bool:
        """Whether parameters of zero are a design, if they meet the request."""
        return True

    @property
    def is_guess(self) -> bool:
        """Whether parameters of zero are a start of the caller's."""
        return False

    @property
    def is_loosened(self) -> Any:
        """Whether it may leave its usual form; None if it has no such form."""
        return None

    def loosened(self, where: Any) -> Self:
        """The structure that, where this is true, may leave its usual form."""
        return self


class Unstructured(GainMap):
    """Every entry is free."""

    inputs: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.inputs * self.outputs

    @property
    def shape(self) -> tuple[int, int]:
        return self.inputs, self.outputs

    def gain(self, params: Array) -> Array:
        return params.reshape(self.shape)

    def params(self, K: Array) -> Array:
        return K.ravel()

    def effects(self, weights: Array) -> Array:
        return weights.ravel()


class Pattern(GainMap):
    """A gain that is free where `mask` is true.

    The other entries are zero, or take their values from `fixed`, a matrix of the
    same shape whose free entries are not read. Both may be traced. A traced mask has a
    parameter for every entry, so that a batch can try many structures.
    """

    mask: AnyArray
    fixed: AnyArray
    _free: AnyArray = eqx.field(repr=False)
    """The entries that have a parameter. It does nothing where the mask is false."""

    def __init__(self, mask: MatrixLike, fixed: MatrixLike | None = None):
        mask = as_matrix("mask", mask)
        if is_traced(mask):
            room = np.ones(mask.shape)
        else:
            mask = room = np.asarray(mask)
        if not np.isin(room, (0, 1)).all():
            raise ValueError(
                "mask must hold only 0 and 1, or booleans; give values in `fixed`"
            )
        if not room.any():
            raise ValueError("mask has no free entry, so there is nothing to design")
        self.mask = mask != 0
        self.fixed = (
            np.zeros(mask.shape)
            if fixed is None
            else as_gain("fixed", fixed, self.shape)
        )
        self._free = np.flatnonzero(room).astype(np.int32)

    def within(self, kept: AnyArray) -> "Pattern":
        """With its other free entries at zero. It keeps its size, and so its programs."""
        fixed = self.fixed * (kept | ~self.mask)
        return eqx.tree_at(lambda x: (x.mask, x.fixed), self, (self.mask & kept, fixed))

    @property
    def size(self) -> int:
        return len(self._free)

    @property
    def shape(self) -> tuple[int, int]:
        return self.mask.shape

    def gain(self, params: Array) -> Array:
        entries = jnp.ravel(self.fixed).at[self._free].set(params, unique_indices=True)
        return jnp.where(self.mask, entries.reshape(self.shape), self.fixed)

    def params(self, K: Array) -> Array:
        return self.effects(jnp.where(self.mask, K, 0))

    def effects(self, weights: Array) -> Array:
        return weights.ravel()[self._free]


class Affine(GainMap):
    """The gains `offset + sum(theta[i] * basis[i])`, for tied or shared entries."""

    offset: AnyArray
    basis: AnyArray

    def __init__(self, offset: MatrixLike, basis: MatrixLike):
        self.offset = as_matrix("offset", offset)
        self.basis = as_numbers("basis", basis)
        if self.basis.size == 0:
            raise ValueError("basis is empty, so there is nothing to design")
        if self.basis.shape[1:] != self.offset.shape:
            raise ValueError(
                f"basis must be a list of matrices of offset's shape {self.shape}, "
                f"but has shape {self.basis.shape}"
            )
        if not is_traced(self.basis) and not np.any(np.asarray(self.basis)):
            raise ValueError("basis is all zero, so there is nothing to design")

    @property
    def size(self) -> int:
        return len(self.basis)

    @property
    def shape(self) -> tuple[int, int]:
        return self.offset.shape

    def gain(self, params: Array) -> Array:
        return self.offset + jnp.tensordot(params, self.basis, 1)

    def params(self, K: Array) -> Array:
        columns = self.basis.reshape(self.size, -1).T
        lengths = or_one(jnp.linalg.norm(columns, axis=0))
        return least_norm(columns / lengths, (K - self.offset).ravel()) / lengths

    def effects(self, weights: Array) -> Array:
        return jnp.linalg.norm(self.basis * weights, axis=(1, 2))

    def describe(self, params: Array) -> Array:
        return params


Station = tuple[tuple[int, ...], tuple[int, ...]]


class Decentralized(eqx.Module):
    """Stations `[(inputs, outputs), ...]`: each feeds its outputs to its inputs only.

    Indices start at 0, and stations may share inputs or outputs.
    """

    stations: tuple[Station, ...] = eqx.field(static=True)

    def __init__(self, stations: Iterable[Any]):
        try:
            pairs = [(inputs, outputs) for inputs, outputs in stations]
        except (TypeError, ValueError):
            raise TypeError(
                "stations must be a list of (inputs, outputs) pairs, "
                "such as [([0], [0, 1]), ([1], [2])]"
            ) from None
        if not pairs:
            raise ValueError("stations is empty, so there is nothing to design")
        self.stations = tuple(
            (
                _indices(f"the inputs of stations[{k}]", inputs),
                _indices(f"the outputs of stations[{k}]", outputs),
            )
            for k, (inputs, outputs) in enumerate(pairs)
        )

    def pattern(self, n_inputs: int, n_outputs: int) -> Pattern:
        """The same structure as a mask."""
        mask = np.zeros((n_inputs, n_outputs), bool)
        for k, station in enumerate(self.stations):
            for kind, indices, count in zip(
                ("input", "output"), station, mask.shape, strict=True
            ):
                if max(indices) >= count:
                    raise ValueError(
                        f"structure: stations[{k}] names {kind} {max(indices)}, but "
                        f"the plant's {kind}s are 0 to {count - 1}"
                    )
            mask[np.ix_(*station)] = True
        return Pattern(mask)


def _indices(name: str, value: Any) -> tuple[int, ...]:
    values = list(value) if np.iterable(value) else [value]
    if not values:
        raise ValueError(f"{name} are empty")
    return tuple(as_count(f"each of {name}", index, least=0) for index in values)


Structure = Pattern | Decentralized | Affine


# Building a Module is a tenth of a small design's time.
_unstructured = functools.cache(Unstructured)


def as_gain_map(structure: Any, n_inputs: int, n_outputs: int) -> GainMap:
    if structure is None:
        return _unstructured(n_inputs, n_outputs)
    if isinstance(structure, Decentralized):
        return structure.pattern(n_inputs, n_outputs)
    if not isinstance(structure, GainMap):
        raise TypeError(
            "structure must be a Pattern or another structure, but it is a "
            f"{type(structure).__name__}; wrap a mask as Pattern(mask)"
        )
    name = "structure's mask" if isinstance(structure, Pattern) else "structure"
    require_gain_shape(name, structure.shape, (n_inputs, n_outputs))
    return structure
