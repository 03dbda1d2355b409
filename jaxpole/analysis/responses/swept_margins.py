"""The margins of concrete loops whose states are mostly samples of delay."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...linalg.realisation import Realisation
from ...model.arrays import is_traced
from ...model.loop import (
    both_paths,
)
from ...model.plants.stacks import (
    Stacks,
    has_kind,
    unstack,
)
from ...model.plants.system import System
from ...model.precision import precision_of
from .long_delays import LONG, Swept, counted, folded, is_shift, swept
from .margin_figures import LoopMargins, read_margins
from .unstable_loops import (
    Ranges,
    signed_phase,
    stable_gains,
)


def has_long_delays(stacks: Stacks, controller: System) -> bool:
    if stacks[0].dt is None or has_kind(stacks) or is_traced(stacks, controller):
        return False
    plants = [jax.tree.map(np.asarray, x) for x in unstack(stacks)]
    shifts = np.array([is_shift(x.A, x.B).sum() for x in plants])
    others = [x.n_states for x in plants] - shifts
    finite = all(np.isfinite(X).all() for X in controller.matrices)
    return finite and shifts.max() >= max(LONG, others.max())


def _swept_inputs(plant: System, controller: System) -> tuple[list[Swept], float]:
    """Each input's loop, and the number of unstable poles."""
    own, law = (
        Realisation(*(np.asarray(X, float) for X in x.matrices))
        for x in (plant, controller)
    )
    p, m = own.shape
    loop = folded(both_paths(own, law).select(slice(m), slice(p, None)))
    angles, unstable = counted(loop)
    # A pole on the unit circle leaves no response there.
    angles = angles[1:-1] * (1 - 1e-9) if np.isnan(unstable) else angles
    dt = float(np.asarray(plant.dt))
    return [swept(loop, k, angles, dt) for k in range(m)], unstable


def swept_margins(stacks: Stacks, controller: System, single: bool) -> LoopMargins:
    loops = [_swept_inputs(plant, controller) for plant in unstack(stacks)]

    def for_each(figure: Callable[[Swept, float], Any]) -> list[Any]:
        rows = [[figure(x, unstable) for x in inputs] for inputs, unstable in loops]
        return rows[0] if single else rows

    def margins(loop: Swept, unstable: float) -> LoopMargins:
        return read_margins(loop.crossovers, loop.peak if unstable == 0 else np.inf)

    def gains(loop: Swept, unstable: float) -> Ranges:
        is_stable = partial(loop.is_stable_at, unstable)
        return stable_gains(is_stable, np.asarray(loop.crossovers.factors))

    with precision_of((stacks, controller)) as precision:
        table = precision.cast(np.moveaxis(np.array(for_each(margins)), -1, 0))
        found = LoopMargins._make(
            table if precision.to_numpy else map(jnp.asarray, table)
        )
    # With a pole on the unit circle, their sum is NaN, and no count is known to start from.
    if sum(unstable for _, unstable in loops) > 0:
        found.stable_gains = for_each(gains)
        phases = for_each(lambda x, _: signed_phase(np.asarray(x.crossovers.lags)))
        found.signed_phase = np.array(phases)
    return found
