"""Small models of a large plant, which keep the modes that a design must move."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..linalg.realisation import Realisation
from ..model.loop import plane_origin
from ..model.plants.stacks import Stacks, stacks_of, unstack
from ..model.plants.system import System, unchecked_system
from ..model.targets.regions import Region, concrete_excess

# Models have this many states times a power of two, so that they share compiled code.
_SMALLEST = 16
# A mode is kept if it is this near the edge: for its size, or for the plant's.
_NEAR, _BLUR = 1e-3, 1e-10
# A Hankel singular value below this share of the largest may be only rounding.
_NEGLIGIBLE = 1e-10


class Models(NamedTuple):
    """Stacks in which a model of `size` states stands for each large plant."""

    size: int
    stacks: Stacks
    norm: np.ndarray
    """The size of the largest balanced A, which sets the rounding error of its modes."""


def small_models(stacks: Stacks, region: Region, tolerance: float) -> Iterator[Models]:
    """Ever larger models of concrete plants; none if no plant is large.

    They drop no Hankel singular value above `tolerance` times the largest.
    """
    reductions = [
        [_Reduction(x, region) for x in unstack(stack)] if _sizes(stack) else []
        for stack in stacks
    ]
    norms = [x.norm for row in reductions for x in row]
    for size in max(map(_sizes, stacks)):
        found: list[System] = []
        for stack, row in zip(stacks, reductions, strict=True):
            if size not in _sizes(stack):
                found.append(stack)
                continue
            models: Any = tuple(x.model(size, tolerance) for x in row)
            found += stacks_of(models) if all(models) else ()
        if len(found) == len(stacks):
            yield Models(size, tuple(found), np.array(max(norms), stacks[0].A.dtype))


def _sizes(stack: System) -> list[int]:
    """The sizes of model up to half the plant's, if that leaves a choice of two."""
    count = (stack.n_states // (2 * _SMALLEST)).bit_length()
    return [_SMALLEST << k for k in range(count)] if count > 1 else []


class _Reduction:
    """A concrete plant as the modes that are kept, beside a balanced form of the rest.

    Modes outside the region or near its edge are split off in the Schur form, and stay
    exact. The rest is truncated by the square root method (Tombs and Postlethwaite
    1987), with Gramians taken along the line, or circle, that passes through the edge
    beside its slowest mode. So a model is most accurate where poles cross that edge.

    Cost: about three `eig`. Limit: many lightly damped modes leave no small model.
    """

    def __init__(self, plant: System, region: Region):
        from scipy.linalg import matrix_balance

        self._plant, self._region = plant, region
        A, B, C, D = (np.asarray(x, float) for x in plant.matrices)
        A, (t, _) = matrix_balance(A, permute=False, separate=True)
        dynamics = A - plane_origin(plant) * np.eye(len(A))
        self.norm = float(np.linalg.norm(dynamics) / len(A) ** 0.5)
        self._kept, self._rest, modes = self._split(
            Realisation(A, B / t[:, None], C * t, D)
        )
        self._hankel, self._place = np.zeros(0), None
        if len(modes) and 2 * len(self._kept.A) < len(A):
            self._place = self._real_point_inside(modes)
            self._rest, self._hankel = self._balanced(self._rest, modes)

    def model(self, size: int, tolerance: float) -> System | None:
        """A model of `size` states, if they are enough. Spare ones touch nothing."""
        room, top = size - len(self._kept.A), self._hankel.max(initial=0)
        needed = int(np.sum(self._hankel > tolerance * top))
        if self._place is None or room < needed:
            return None
        # Truncation keeps modes behind the line, but not inside a cone or a disc.
        orders = range(min(room, len(self._hankel)), needed - 1, -1)
        order = next((r for r in orders if self._stays_inside(r)), orders[0])
        A, B, C, _ = self._rest
        kept, plant = len(self._kept.A), self._plant
        whole = self._place * np.eye(size)
        whole[:kept, :kept] = self._kept.A
        whole[kept : kept + order, kept : kept + order] = A[:order, :order]
        B = np.vstack([self._kept.B, B[:order], np.zeros((room - order, B.shape[1]))])
        C = np.hstack([self._kept.C, C[:, :order], np.zeros((len(C), room - order))])
        matrices = (np.asarray(x, plant.A.dtype) for x in (whole, B, C, plant.D))
        return unchecked_system(*matrices, plant.dt)

    def _outside(self, modes: np.ndarray) -> np.ndarray:
        """How far each mode is outside the region. One shape compiles once."""
        padded = np.resize(modes.astype(complex), self._plant.n_states)
        return concrete_excess(self._region, self._plant.dt, padded)[: len(modes)]

    def _stays_inside(self, order: int) -> bool:
        modes = np.linalg.eigvals(self._rest.A[:order, :order])
        return bool(np.all(self._outside(modes) < 0))

    def _real_point_inside(self, modes: np.ndarray) -> float | None:
        for points in (np.real(modes), np.abs(modes)):
            if len(inside := np.sort(points[self._outside(points) < 0])):
                return float(inside[len(inside) * 9 // 10])
        return None

    def _split(self, plant: Realisation) -> tuple[Realisation, Realisation, np.ndarray]:
        """Two parts whose responses add up to the plant's, and the second's modes."""
        from scipy.linalg import get_lapack_funcs, schur

        reorder, sylvester = get_lapack_funcs(("trsen", "trsyl"), (plant.A,))
        T, Q = schur(plant.A)[:2]
        pairs = np.sqrt(np.abs(np.diag(T, 1) * np.diag(T, -1)))
        modes = np.diag(T) + 1j * (np.append(pairs, 0) - np.append(0, pairs))
        sizes = np.abs(modes - plane_origin(self._plant))
        near = self._outside(modes) > -_NEAR * sizes - _BLUR * self.norm
        T, Q, *_, failed = reorder(near, T, Q, job="N")
        k = len(T) if failed else int(near.sum())
        B, C, X = Q.T @ plant.B, plant.C @ Q, np.zeros((k, len(T) - k))
        if X.size:
            X, scale, _ = sylvester(T[:k, :k], T[k:, k:], -T[:k, k:], isgn=-1)
            X /= scale
        return (
            Realisation(T[:k, :k], B[:k] - X @ B[k:], C[:, :k], plant.D),
            Realisation(T[k:, k:], B[k:], C[:, k:] + C[:, :k] @ X, 0 * plant.D),
            modes[~near],
        )

    def _balanced(
        self, part: Realisation, modes: np.ndarray
    ) -> tuple[Realisation, np.ndarray]:
        """The part's states in the order of their Hankel singular values, and those."""
        A, B, C, D = part
        identity, depths = np.eye(len(A)), -self._outside(modes)
        if self._plant.dt is None:
            edge = (np.real(modes) + depths)[np.argmax(np.real(modes))]
            sizes = np.abs(modes - edge)
            # Cayley's map keeps the Gramians. With this centre they converge soonest.
            centre = np.sqrt(sizes.min() * sizes.max())
            N = np.linalg.inv((edge + centre) * identity - A)
            Z, into, out_of = 2 * centre * N - identity, N @ B, C @ N
        else:
            edge = (np.abs(modes) + depths)[np.argmax(np.abs(modes))]
            Z, into, out_of = A / edge, B, C
        # The response near the edge takes the caller's units out of the ports.
        point = edge + depths.min() * (1 + 1j)
        G = np.abs(C @ np.linalg.solve(point * identity - A, B))
        for _ in range(3):
            rows, columns = _lengths(G, 1), _lengths(G / _lengths(G, 1), 0)
            G, into, out_of = G / rows / columns, into / columns, out_of / rows
        driven, seen = _gramian_factors(Z, into, out_of.T)
        U, hankel, Vh = np.linalg.svd(seen.T @ driven, full_matrices=False)
        rank = int(np.sum(hankel > _NEGLIGIBLE * hankel.max(initial=0)))
        weights = hankel[:rank] ** -0.5
        W, V = seen @ U[:, :rank] * weights, driven @ Vh[:rank].T * weights
        return Realisation(W.T @ A @ V, W.T @ B, C @ V, D), hankel[:rank]


def _lengths(G: np.ndarray, axis: int) -> np.ndarray:
    lengths = np.linalg.norm(G, axis=axis, keepdims=True)
    return np.where(lengths > 0, lengths, 1)


def _gramian_factors(
    Z: np.ndarray, B: np.ndarray, Ct: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Thin factors of the two Gramians of a stable Z, by Smith's doubling (1968)."""
    for _ in range(np.finfo(float).nmant):
        if not _NEGLIGIBLE < np.linalg.norm(Z) < _NEGLIGIBLE**-2:
            break
        B, Ct = _thin(np.hstack([B, Z @ B])), _thin(np.hstack([Ct, Z.T @ Ct]))
        Z = Z @ Z
        # Denormal numbers would slow the products a hundredfold.
        Z[np.abs(Z) < 1e-100] = 0
    return B, Ct


def _thin(factor: np.ndarray) -> np.ndarray:
    U, sizes, _ = np.linalg.svd(factor, full_matrices=False)
    return (U * sizes)[:, sizes >= 1e-14 * sizes[0]] if sizes[0] else factor[:, :1]
