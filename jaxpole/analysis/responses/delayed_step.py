"""The step response of a plant with dead time, in steps as fine as it needs."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...linalg.basics import or_one
from ...linalg.delays.realisation import Delayed
from ...linalg.delays.steps import JUDGED_STEPS, lost_ringing, runs
from ...linalg.realisation import balanced
from ...linalg.tolerances import beyond_double_pole
from ...model.arrays import is_traced
from ...model.notices import warn
from ...model.plants.delays import DelaySystem
from ...runtime.compiling import compiled

_MOST_STEPS, _MOST_ERROR = 16 * JUDGED_STEPS, 1e-3


def delayed_response(
    system: DelaySystem, t: Float[Array, " k"]
) -> Float[Array, "k p m"]:
    y, error = _with_error(system.matrices, t, JUDGED_STEPS)
    if is_traced(y):
        return jnp.where(error > _MOST_ERROR, jnp.nan, y)
    if np.nanmax(np.asarray(error), initial=0) > beyond_double_pole(y):
        y, error = _with_error(system.matrices, t, _MOST_STEPS)
    if np.any(unknown := np.asarray(error) > _MOST_ERROR):
        times = np.asarray(t)[unknown.any(axis=(1, 2))]
        warn(
            f"NaN is given at {len(times)} time(s) from {times.min():.4g} on, where the "
            "response changes too fast for the steps of time: ask for a shorter time"
        )
    return jnp.where(unknown, jnp.nan, y) if unknown.any() else y


@compiled(static_argnums=(2,))
def _with_error(system: Delayed, t: Array, count: int) -> tuple[Array, Array]:
    """The response, and the share of its peak by which it may be off."""
    system = system._replace(core=balanced(system.core, False))
    duration = 1.01 * jnp.maximum(jnp.max(t), jnp.min(system.spans))
    fine, rough = (runs(system, duration, x) for x in (count, count // 2))
    y, lost = fine.at(t), lost_ringing(system, t, fine.steps[fine.run_of(t)])
    # Nothing rings before the response has begun.
    error = jnp.abs(y - rough.at(t)) + jnp.where(y == 0, 0, lost)
    return y, jax.lax.stop_gradient(error / or_one(jnp.max(jnp.abs(y), axis=0)))
