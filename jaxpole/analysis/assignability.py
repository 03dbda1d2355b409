"""How many poles a structure can move independently."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from ..linalg.realisation import Realisation
from ..model.plants.system import SystemLike
from ..model.structures.compensators import AnyStructure
from ..model.structures.static import Affine, as_gain_map
from .ranks.decisions import Margin, Ranks
from .ranks.matrices import require_concrete, to_matrices, with_fixed_gain
from .ranks.scaling import scale
from .ranks.spectrum import spectrum
from .ranks.structure import free_links, generic_values, resized

# Sizes of the trial gains, in balanced units. A weak loop shows only under a large one.
_TRIALS = (0.4, 3.0, 0.03, 30.0)


@dataclasses.dataclass(frozen=True)
class Assignability:
    """`rank == states` is necessary to place every pole, and it is not sufficient."""

    assignable: bool
    """Whether `rank == states`. The gains for given poles may still all be complex."""
    rank: int
    """The dimension of the set of characteristic polynomials that the gains reach."""
    states: int
    parameters: int
    margin: Margin


def assignability(
    plant: SystemLike, structure: AnyStructure | None = None, rtol: float | None = None
) -> Assignability:
    """The generic rank of the map from a structure's parameters to the poles.

    Tarokh (2008), Theorem 1 and Lemma 1, for any `Pattern`, `Decentralized` or `Affine`.
    His Jacobian of coefficients loses its rank to rounding near ten states, so this
    takes the Jacobian of the poles, which has the same rank, at a few seeded random
    gains. `rtol` is as in `controllability`. O(n^3 + n^2 q) for q parameters. Poles
    that move by less than `rtol` under moderate gains do not count.
    """
    matrices, _, rtol = to_matrices(plant, rtol)
    require_concrete("structure", structure)
    offset, basis = _directions(matrices, structure)
    scaled = scale(with_fixed_gain(matrices, offset))
    units = (scaled.outputs / scaled.inputs[:, None]).ravel()
    basis = basis.multiply(units).tocsr()
    lengths = np.sqrt(basis.multiply(basis) @ np.ones_like(units))
    basis = basis.multiply(1 / np.where(lengths, lengths, 1)[:, None]).tocsr()

    n, q, rng = len(matrices.A), basis.shape[0], np.random.default_rng(0)
    rank, margin = -1, Ranks(rtol).margin
    for size in _TRIALS:
        K = (basis.T @ generic_values(rng, q)).reshape(offset.shape)
        loop = scaled.plant.closed(resized(rng, K, size))
        ranks = Ranks(rtol)
        values = np.linalg.svd(basis @ _pole_gradients(loop).T, compute_uv=False)
        if (found := int(ranks.nonzero(values).sum())) > rank:
            rank, margin = found, ranks.margin
        if rank == min(n, q):
            break
    return Assignability(rank == n, rank, n, q, margin)


def _directions(plant: Realisation, structure: Any) -> tuple[np.ndarray, Any]:
    """The gain at zero parameters, and a sparse row of entries for each parameter."""
    from scipy.sparse import csr_array, eye_array

    if isinstance(structure, Affine):
        as_gain_map(structure, *plant.D.T.shape)
        basis = np.asarray(structure.basis, float).reshape(structure.size, -1)
        return np.asarray(structure.offset, float), csr_array(basis)
    mask, offset = free_links(plant, structure)
    return offset, csr_array(eye_array(mask.size))[np.flatnonzero(mask)]


def _pole_gradients(loop: Realisation) -> Float[np.ndarray, "k entries"]:
    """d(pole)/dK up to a factor, as real rows whose rounding errors are alike in size."""
    modes, counts, drive, observed = spectrum(loop)
    noise = np.linalg.norm(drive, axis=1) + np.linalg.norm(observed, axis=1)
    rows = (
        drive[:, :, None]
        * observed[:, None, :]
        / np.where(noise, noise, 1)[:, None, None]
    )
    rows = rows.reshape(len(modes), loop.D.size)
    simple = counts == 1
    parts = [rows[simple].real, rows[simple & (np.imag(modes) > 0)].imag]
    for mode, count in zip(modes[~simple], counts[~simple], strict=True):
        parts.append(_cluster_gradients(loop, modes, mode, count))
    return np.vstack(parts)


def _cluster_gradients(
    loop: Realisation, modes: np.ndarray, mode: complex, count: int
) -> Float[np.ndarray, "k entries"]:
    """The same for a repeated pole, which tied entries can move as a whole.

    The power sums of the cluster have contour integrals of the transfer function as
    their gradients. The trapezoidal rule on a circle well inside the other poles gives
    them to rounding error.
    """
    A, B, C, _ = loop
    gaps = np.abs(np.append(modes, modes.conj()) - mode)
    radius, nodes = gaps[gaps > 0].min(initial=3) / 3, 36 + count
    turns = np.exp(2j * np.pi * np.arange(nodes) / nodes)
    values, noise = [], 0.0
    for turn in turns:
        resolvent = np.linalg.inv((mode + radius * turn) * np.eye(len(A)) - A)
        X, Y = resolvent @ B, C @ resolvent
        values.append((C @ X).T.ravel())
        noise = max(noise, (1 + np.linalg.norm(X)) * (1 + np.linalg.norm(Y)))
    rows = (
        turns ** np.arange(1, count + 1)[:, None] @ np.array(values) / (nodes * noise)
    )
    return np.vstack([rows.real, rows.imag]) if mode.imag else rows.real
