"""A law in coordinates that survive single precision, and the check that they do."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..model.plants.system import System
from ..model.precision import precision_of
from ..model.servo import Servo
from .law import Law, in_units, resting

# A tuned limit has nothing to spare, so rounding may pass it by this share.
_SLACK = 1e-4


def for_rounding(law: Law) -> tuple[Law, Float[np.ndarray, "q l"]]:
    """The law with a triangular F, and its `resting` map.

    The poles then lie on the diagonal, where each keeps its own digits. In a companion
    form at fast sampling, they hang on the last digits of all the coefficients.
    """
    from scipy.linalg import matrix_balance, schur

    with precision_of(()):
        Z = np.asarray(resting(law))
    if not (np.tril(law.F, -1).any() and np.triu(law.F, 1).any()):
        return law, Z
    t = matrix_balance(law.F, permute=False, separate=True)[1][0]
    law = in_units(law, t)
    F, Q, *_ = schur(law.F)
    law = law._replace(F=F, B=Q.T @ law.B, C=law.C @ Q, M=Q.T @ law.M)
    return law, Q.T @ (Z / t[:, None])


def rounded(servo: Servo, law: Law, dtype: type) -> Servo:
    """The servo with this law, whose coefficients have passed through that type."""
    F, B, C, D = (np.asarray(X).astype(dtype).astype(float) for X in law[:4])
    return replace(servo, law=System(np.eye(len(F)) + F, B, C, D, servo.law.dt))


def require_single(numbers: Any, lost: Callable[[type, float], dict[str, str]]) -> None:
    """Raise if rounding to float loses something that the law in double has."""
    sizes = np.abs(np.concatenate([X.ravel() for X in jax.tree.leaves(numbers)]))
    if (largest := sizes[np.isfinite(sizes)].max()) > np.finfo(np.float32).max:
        raise ValueError(
            f"float cannot hold a coefficient of {largest:.3g}: use 'double'"
        )
    if found := lost(np.float32, _SLACK):
        already = lost(float, 0.0)
        if new := [text for key, text in found.items() if key not in already]:
            raise ValueError(
                "rounding the coefficients to float breaks the request: "
                f"{'; '.join(new)}. Use 'double', or design with more to spare"
            )
