"""The map between a state feedback and its matrix polynomial."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from ..linalg.realisation import Realisation
from ..model.arrays import as_gain, as_matrix
from ..model.plants.system import SystemLike
from .controllability import controllability
from .ranks.decisions import EPS, Margin, Ranks
from .ranks.matrices import require_concrete, to_matrices
from .ranks.scaling import scale
from .text import format_modes


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ControllerForm:
    """det(s I - A + B K) = det P(s), where P(s) = diag(s^n_i) + Gamma V(s).

    V(s) is block diagonal in the columns (1, s, ..., s^(n_i - 1)). P and Gamma have a
    row for each of the r inputs whose index n_i is not zero.
    """

    indices: tuple[int, ...]
    """The controllability index of each input; 0 where earlier columns of B span it."""
    T: Float[np.ndarray, "n n"]
    """T A T^-1 and T B are in controller canonical form."""
    condition: float
    """Of the balanced Krylov basis. The maps lose about its logarithm in digits."""
    margin: Margin
    _U: Float[np.ndarray, "r m"]
    _K_bar: Float[np.ndarray, "r n"]

    def gain(self, Gamma: Any) -> Float[np.ndarray, "m n"]:
        """The K, for u = -K x, that gives these coefficients. Index 0 gets a zero row."""
        require_concrete("Gamma", Gamma)
        Gamma = np.asarray(as_matrix("Gamma", Gamma), float)
        if Gamma.shape != self._K_bar.shape:
            raise ValueError(
                f"Gamma must have shape {self._K_bar.shape}, independent inputs by "
                f"states, but has shape {Gamma.shape}"
            )
        used = np.flatnonzero(self.indices)
        K = np.zeros((len(self.indices), len(self.T)))
        K[used] = np.linalg.solve(self._U[:, used], self._K_bar + Gamma @ self.T)
        return K

    def coefficients(self, K: Any) -> Float[np.ndarray, "r n"]:
        """The Gamma of a state feedback."""
        require_concrete("K", K)
        K = np.asarray(as_gain("K", K, (len(self.indices), len(self.T))), float)
        # Rows of T grow as powers of A, which would mislead the pivoting.
        sizes = np.abs(self.T).max(axis=1, initial=0)
        return (
            np.linalg.solve(self.T.T / sizes, (self._U @ K - self._K_bar).T).T / sizes
        )

    def polynomial(self, K: Any) -> Float[np.ndarray, "terms r r"]:
        """The P(s) of a state feedback, as matrices in descending powers."""
        Gamma, degrees = self.coefficients(K), [n for n in self.indices if n]
        P = np.zeros((max(degrees, default=0) + 1, len(degrees), len(degrees)))
        for j, (n, end) in enumerate(zip(degrees, np.cumsum(degrees), strict=True)):
            P[:n, :, j], P[n, j, j] = Gamma[:, end - n : end].T, 1
        return P[::-1]

    def __repr__(self) -> str:
        return (
            f"ControllerForm(indices={self.indices}, condition={self.condition:.1e}, "
            f"{self.margin})"
        )


def controller_form(plant: SystemLike, rtol: float | None = None) -> ControllerForm:
    """The controller canonical form of a controllable (A, B).

    Phatak and Keerthi (1991), appendix: K = U^-1 (K_bar + Gamma T). The indices come
    from an orthogonal search of b_1, ..., b_m, A b_1, ..., with `rtol` as in
    `controllability`. T inverts a Krylov basis, in O(n^3), whose condition grows
    exponentially with the indices: read `.condition`, and use `place` to place poles.
    """
    matrices, _, rtol = to_matrices(plant, rtol)
    hidden = controllability(plant, rtol).hidden_modes
    if hidden.size:
        raise ValueError(
            "plant has no controller form, because it is uncontrollable at "
            f"{format_modes(hidden)}; take minimal(plant) first"
        )
    ranks, scaled = Ranks(rtol), scale(matrices.select(slice(None), []))
    A, B, _, _ = scaled.plant
    n, indices = len(A), _indices(scaled.plant, ranks)
    used = np.flatnonzero(indices)
    columns = [v for j in used for v in _powers(A, B[:, j], indices[j])]
    Q = np.reshape(columns, (len(columns), n)).T
    condition = np.linalg.cond(Q / np.linalg.norm(Q, axis=0)) if Q.size else 1.0
    if len(columns) < n or condition * EPS > 1:
        raise ValueError(
            "the controller form of this plant is singular to working precision; "
            "controllability and place need no canonical form"
        )
    ends, degrees = np.cumsum(indices[used]) - 1, indices[used]
    # Back to the caller's units, in which beta_i A^(n_i - 1) b_i = 1.
    units = scaled.inputs[used] / scaled.speed**degrees
    betas = np.linalg.inv(Q)[ends] * units[:, None] / scaled.states
    rows = [
        row
        for beta, degree in zip(betas, degrees, strict=True)
        for row in _powers(matrices.A.T, beta, degree)
    ]
    T = np.reshape(rows, (n, n))
    U, K_bar = T[ends] @ matrices.B, T[ends] @ matrices.A
    return ControllerForm(
        tuple(indices.tolist()), T, float(condition), ranks.margin, U, K_bar
    )


def _powers(A: np.ndarray, v: np.ndarray, count: int) -> list[np.ndarray]:
    vectors = [v]
    while len(vectors) < count:
        vectors.append(A @ vectors[-1])
    return vectors


def _indices(plant: Realisation, ranks: Ranks) -> np.ndarray:
    """Each input's chain ends at its first vector that the earlier ones span."""
    # The canonical form needs the inputs in their order, which a staircase's pivots lose.
    n, m = plant.B.shape
    Q, indices = np.zeros((n, 0)), np.zeros(m, int)
    queue = list(enumerate(plant.B.T))
    while queue and Q.shape[1] < n:
        j, v = queue.pop(0)
        for _ in range(2):  # The second pass restores orthogonality.
            v = v - Q @ (Q.T @ v)
        if ranks.nonzero(length := np.linalg.norm(v)):
            Q = np.column_stack([Q, v / length])
            indices[j] += 1
            queue.append((j, plant.A @ Q[:, -1]))
    return indices
