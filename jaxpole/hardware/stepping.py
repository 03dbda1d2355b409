"""The compiled loop of a simulation."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..linalg.tolerances import half_digits
from ..model.arrays import STATIC, record
from ..model.plants.system import System
from ..runtime.compiling import compiled
from ..runtime.snapshots import Snapshot
from .functions import Method
from .law import Law, State
from .tables import Table

# Newton's steps on an algebraic loop. A linear one needs one for each limit that acts.
_NEWTON_STEPS = 8


@record
class Setup:
    """Each signal has a row for each sample, or one for all."""

    plant: System | Snapshot
    output: Snapshot | None
    law: Law
    state: State
    x0: Float[Array, " n"]
    reference: Float[Array, "#count k"]
    disturbance: Float[Array, "#count d"]
    noise: Float[Array, "#count p"]
    table: Table | None
    variables: list[Float[Array, "#count 1"] | Snapshot]
    """A schedule's: rows, or a function of the time and the measurements."""
    states: int = field(metadata=STATIC)
    """How many are the plant's own. The rest hold its dead time."""
    reads_state: bool = field(metadata=STATIC)
    feedthrough: bool = field(metadata=STATIC)
    """Whether the measurements depend on u."""
    separate: bool = field(metadata=STATIC)
    """Whether the disturbance is an argument of f, and does not add to u."""


@compiled(static_argnums=(1, 2))
def run_loop(
    setup: Setup, count: int, method: Method
) -> tuple[Array, Array, Array, Bool[Array, " count"]]:
    """x, y and u at each sample, and whether all has gone well up to it."""
    plant, n = setup.plant, setup.states
    signals = setup.reference, setup.disturbance, setup.noise

    def sample(carry: tuple[Array, Array, State, Array], k: Array) -> tuple[Any, Any]:
        x, peak, state, sound = carry
        r, d, noise = (rows[k] if len(rows) > 1 else rows[0] for rows in signals)

        def held(u: Array) -> tuple[Array, ...]:
            return (u, d) if setup.separate else (u + d,)

        def outputs(u: Array) -> Array:
            if isinstance(plant, System):
                return plant.C @ x + plant.D @ (u + d)
            assert setup.output is not None
            return setup.output((x, held(u)[0]))

        def read(u: Array) -> Array:
            return jnp.append(r, (x[:n] if setup.reads_state else outputs(u)) + noise)

        def variable(given: Any) -> Array:
            if not isinstance(given, Snapshot):
                return given[k if len(given) > 1 else 0, 0]
            return given(((k * method.dt).astype(x.dtype), read(state.u)[len(r) :]))[0]

        law = setup.law
        if setup.table is not None:
            law = setup.table.at(law, list(map(variable, setup.variables)))[0]
        u = _consistent(law, state, read) if setup.feedthrough else state.u
        w = read(u)
        # The law would hold its output at an overflow, and so hide it.
        sound &= jnp.isfinite(law.wanted(state, w)).all() & jnp.isfinite(x).all()
        state = law.step(state, w)
        y = outputs(state.u)
        sound &= jnp.isfinite(y).all()
        rows = [jnp.where(sound, row, jnp.nan) for row in (x[:n], y, state.u)]
        if isinstance(plant, System):
            x = plant.A @ x + plant.B @ (state.u + d)
        else:
            from .flow import advance

            peak = jnp.maximum(peak, jnp.abs(jax.lax.stop_gradient(x)))
            x = advance(plant, x, held(state.u), peak, method)
        return (x, peak, state, sound), (*rows, sound)

    first = setup.x0, jnp.zeros_like(setup.x0), setup.state, jnp.array(True)
    return jax.lax.scan(sample, first, jnp.arange(count))[1]


def _consistent(law: Law, state: State, read: Any) -> Float[Array, " m"]:
    """The u that the law gives when it reads what u makes of y, as a design assumes."""

    def free(u: Array) -> Array:
        return law.wanted(state, read(u))

    def limited(u: Array) -> Array:
        return law.limited(free(u), state)[0]

    def newton(answer: Any, u: Array) -> Array:
        slope = jnp.eye(len(u), dtype=u.dtype) - jax.jacfwd(answer)(u)
        return law.limited(u + jnp.linalg.solve(slope, answer(u) - u), state)[0]

    # From elsewhere than the linear loop's solution, it would jump from limit to limit.
    u = newton(free, state.u)
    u = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, u: newton(limited, u), u)
    size = (
        jnp.abs(u)
        + jnp.abs(law.C) @ jnp.abs(state.z)
        + jnp.abs(law.D) @ jnp.abs(read(u))
    )
    return jnp.where(jnp.abs(limited(u) - u) <= half_digits(u) * size, u, jnp.nan)
