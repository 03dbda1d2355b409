"""A law in coordinates that survive single precision, and the check that they do."""

import jax
import numpy as np
from jaxtyping import Float

from ..model.plants.system import System
from ..model.precision import precision_of
from .law import Law, resting


def triangular(law: Law) -> tuple[Law, Float[np.ndarray, "q q"]]:
    """The law with a triangular F, and the map from its old states to its new ones.

    The poles then lie on the diagonal, where each keeps its own digits. In a companion
    form at fast sampling, they hang on the last digits of all the coefficients.
    """
    from scipy.linalg import matrix_balance, schur

    if not (np.tril(law.F, -1).any() and np.triu(law.F, 1).any()):
        return law, np.eye(len(law.F))
    t = matrix_balance(law.F, permute=False, separate=True)[1][0]
    F, Q, *_ = schur(law.F * t / t[:, None])
    T = Q.T / t
    return law._replace(F=F, B=T @ law.B, C=law.C * t @ Q, M=T @ law.M), T


def for_rounding(law: Law) -> tuple[Law, Float[np.ndarray, "q l"]]:
    """The `triangular` law, and its `resting` map."""
    rotated, T = triangular(law)
    with precision_of(()):
        return rotated, T @ np.asarray(resting(law))


def feedback_of(law: Law, references: int, dt: float, dtype: type) -> System:
    """For u = -controller(y), once the coefficients have passed through that type."""
    F, B, C, D = (np.asarray(X).astype(dtype).astype(float) for X in law[:4])
    return System(np.eye(len(F)) + F, B[:, references:], -C, -D[:, references:], dt)


def require_single(numbers: object) -> None:
    """Raise unless every number of this tree is within the range of float."""
    sizes = np.abs(np.concatenate([X.ravel() for X in jax.tree.leaves(numbers)]))
    if (largest := sizes[np.isfinite(sizes)].max()) > np.finfo(np.float32).max:
        raise ValueError(
            f"float cannot hold a coefficient of {largest:.3g}: use 'double'"
        )
