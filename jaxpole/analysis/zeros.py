"""The invariant zeros of a plant of any shape."""

from typing import Literal, overload

import numpy as np
from jaxtyping import Complex

from ..linalg.realisation import Realisation
from ..model.plants.system import SystemLike
from .ranks.decisions import Margin, Ranks
from .ranks.matrices import to_matrices
from .ranks.scaling import scale


@overload
def zeros(
    plant: SystemLike,
    rtol: float | None = None,
    *,
    return_margin: Literal[False] = False,
) -> Complex[np.ndarray, " k"]: ...
@overload
def zeros(
    plant: SystemLike, rtol: float | None = None, *, return_margin: Literal[True]
) -> tuple[Complex[np.ndarray, " k"], Margin]: ...
def zeros(
    plant: SystemLike, rtol: float | None = None, *, return_margin: bool = False
) -> Complex[np.ndarray, " k"] | tuple[Complex[np.ndarray, " k"], Margin]:
    """The finite s at which [[A - s I, B], [C, D]] falls below its normal rank, sorted.

    These may include hidden modes; `zeros(minimal(plant))` are the transmission zeros.
    The balanced pencil is deflated orthogonally to a regular one (Emami-Naeini and Van
    Dooren 1982), at O(n^3) a deflation. `rtol` is as in `controllability`. A zero some
    1/rtol times faster than the plant counts as infinite, and a non-square plant has a
    zero only if its channels share it to `rtol`. `return_margin` adds the `Margin`.
    """
    import scipy.linalg

    matrices, _, rtol = to_matrices(plant, rtol)
    ranks, scaled = Ranks(rtol), scale(matrices)
    regular = scaled.plant
    while True:
        regular = _deflate(regular, ranks)
        if regular.D.shape[0] == regular.D.shape[1]:
            break
        regular = regular.dual()
    A, B, C, D = regular
    found = np.zeros(0, complex)
    if len(A):
        # On the null space of [C, D] the pencil is square, and D is never inverted.
        null = np.linalg.qr(np.hstack([C, D]).T, "complete")[0][:, len(D) :]
        found = np.asarray(
            scipy.linalg.eigvals(np.hstack([A, B]) @ null, null[: len(A)])
        )
        # QZ rounds the two members of a pair differently.
        upper, real = found[np.imag(found) > 0], found[np.imag(found) == 0]
        found = np.concatenate([real[np.isfinite(real)], upper, upper.conj()])
    found = np.sort_complex(scaled.speed * found)
    return (found, ranks.margin) if return_margin else found


def _deflate(plant: Realisation, ranks: Ranks) -> Realisation:
    """A plant with the same finite zeros whose D has full row rank."""
    A, B, C, D = plant
    while True:
        U, direct = ranks.split(D)
        C, D = U.T @ C, U.T @ D
        # Outputs without feedthrough hold at zero the states that they see.
        V, held = ranks.split(C[direct:].T)
        if not held:
            return Realisation(A, B, C[:direct], D[:direct])
        # The derivatives of those states must vanish too, so they become outputs.
        A, B, C, D = Realisation(A, B, C[:direct], D[:direct]).project(V)
        C, D = np.vstack([A[:held, held:], C[:, held:]]), np.vstack([B[:held], D])
        A, B = A[held:, held:], B[held:]
