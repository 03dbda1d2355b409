"""The step response of a plant with dead time, in steps as fine as it needs."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...linalg.basics import or_one
from ...linalg.delays.realisation import Delayed
from ...linalg.delays.steps import JUDGED_STEPS, runs
from ...linalg.realisation import balanced
from ...linalg.tolerances import beyond_double_pole
from ...model.arrays import is_traced
from ...model.notices import warn
from ...model.plants.delays import DelaySystem
from ...runtime.compiling import compiled

_MOST_STEPS, _MOST_ERROR = 16 * JUDGED_STEPS, 1e-2


def delayed_response(
    system: DelaySystem, t: Float[Array, " k"]
) -> Float[Array, "k p m"]:
    y, error = _with_error(system.matrices, t, JUDGED_STEPS)
    if is_traced(y):
        return jnp.where(error > _MOST_ERROR, jnp.nan, y)
    if np.nanmax(np.asarray(error), initial=0) > beyond_double_pole(y):
        y, error = _with_error(system.matrices, t, _MOST_STEPS)
    if (worst := np.nanmax(np.asarray(error), initial=0)) > _MOST_ERROR / 10:
        warn(
            f"the response may be off by {100 * worst:.2g}% of its peak, where it changes "
            "too fast for the steps of time: ask for a shorter time"
        )
    return y


@compiled(static_argnums=(2,))
def _with_error(system: Delayed, t: Array, count: int) -> tuple[Array, Array]:
    """The response, and the share of its peak by which half as many steps change it."""
    system = system._replace(core=balanced(system.core, False))
    duration = 1.01 * jnp.maximum(jnp.max(t), jnp.min(system.spans))
    y, rough = (runs(system, duration, x).at(t) for x in (count, count // 2))
    return y, jax.lax.stop_gradient(
        jnp.abs(y - rough) / or_one(jnp.max(jnp.abs(y), axis=0))
    )
