"""What makes a mode fixed. It takes NumPy or JAX, so that traced designs share it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from ...model.arrays import AnyArray, namespace


def default_rtol(dtype: Any) -> float:
    """About two thirds of the digits: the rest is lost to the data's own history."""
    return 1e-5 if dtype == np.float32 else 1e-10


def loop_strength(
    mask: Bool[AnyArray, "m p"],
    drive: Float[AnyArray, " m"],
    observed: Float[AnyArray, " p"],
) -> Float[AnyArray, ""]:
    """The strongest loop through a mode: a free link, as strong as its weaker end."""
    return (mask * namespace(drive).minimum(drive[:, None], observed)).max()


def keeps_rank(
    pencil: Inexact[AnyArray, "r c"], doubt: Float[AnyArray, "r c"], rank: int
) -> Bool[AnyArray, ""]:
    """Whether elimination finds `rank` pivots that are larger than their `doubt`.

    Singular values weigh every entry against the largest, so beside a fast lag the
    slow part of a plant looks like rounding error. Here each entry answers for itself:
    only cancellation loses rank, whatever the units. O(r c rank).
    """
    xp = namespace(pencil)

    def eliminate(_: Any, state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        M, doubt, _ = state
        sure = xp.where(abs(M) > doubt, abs(M), 0)
        i, j = divmod(sure.argmax(), M.shape[1])
        found = sure[i, j] > 0
        inverse = found / xp.where(found, M[i, j], 1)
        factors = M[:, j] * inverse
        spread = xp.maximum(doubt[:, j], abs(factors) * doubt[i, j]) * abs(inverse)
        passed = xp.maximum(
            xp.outer(abs(factors), doubt[i]), xp.outer(spread, abs(M[i]))
        )
        rest = xp.outer(xp.arange(len(M)) != i, xp.arange(M.shape[1]) != j)
        return rest * (M - xp.outer(factors, M[i])), xp.maximum(doubt, passed), found

    state = pencil, doubt, xp.asarray(True)
    if xp is not np:
        return jax.lax.fori_loop(0, rank, eliminate, state)[2]
    for k in range(rank):
        state = eliminate(k, state)
    return state[2]
