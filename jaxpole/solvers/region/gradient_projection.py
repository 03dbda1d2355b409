"""Regional placement by the gradient projection flow of Keerthi and Phatak."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.basics import select
from ...model.arrays import as_count, as_positive
from ...model.problem import Problem
from ...model.status import Status
from ...model.targets.bounds import Bound, excesses, widen
from ...results.data import Path
from ..base import Attempt, RegionSolver, ScaledRegion, Sizes, Start
from . import factors
from .centre import centred
from .homotopy import Chart, begin, chart

if TYPE_CHECKING:
    from ..integration import Integral

# The flow runs in legs. Between them the factors are regrouped and the weight falls.
_LEG_TIME = 3.0
_LEG_STEPS = 40
_WEIGHT_FALL = 0.25
_LEAST_WEIGHT = 1e-4
# Newton steps back to the equalities, and the error allowed before the last of them.
_PROJECTIONS = 3
_HELD = 1e-3


class _Progress(NamedTuple):
    position: Array
    weight: Array
    widths: Array
    active: Array
    stalled: Array
    steps: Array
    path: Path | None


@dataclass(frozen=True, kw_only=True)
class GradientProjectionFlow(RegionSolver):
    """Remove a state feedback's forbidden part while the poles stay in the region.

    The method of Phatak and Keerthi (1991) and Keerthi and Phatak (1995). The gain is
    K_structured + (1 - t) K_rest, and the poles are real quadratic factors, tied to
    it by equalities and held in the region by a log barrier. The flow follows the
    projected gradient of 1 - t plus the weighted barrier, until an event stops it at
    t = 1. The weight falls whenever t slows; if that does not help, the flow has
    stalled, and `Design.stats` gives t and the active bounds. Unlike the papers, it
    projects in the barrier's own metric, which takes the stiffness out of the flow.
    From the flow's end, BFGS goes on to the central design, the path's last point.

    Cost: O((q + n)^3) a step, with q parameters, and O(n^4) for each regrouping.
    Limits: the search is local; and the start places all n poles by `Deflation`,
    which is too ill-conditioned beyond about ten poles for each input.

    With `hold_constraints` each step is projected back on the equalities (the papers'
    DAE); without, the plain ODE drifts by about `tolerance` until the next
    regrouping. `barrier_weight` is the first weight. `save_path` fills `Design.path`.
    """

    hold_constraints: bool = True
    barrier_weight: float = 0.1
    tolerance: float | None = None
    max_steps: int = 1000
    save_path: bool = False

    default_starts: ClassVar[int] = 8

    def __post_init__(self) -> None:
        as_positive("barrier_weight", self.barrier_weight)
        as_count("max_steps", self.max_steps)
        if self.tolerance is not None:
            as_positive("tolerance", self.tolerance)

    def memory(self, sizes: Sizes) -> int:
        return 6 * sizes.states**3

    def solve(self, problem: Problem, region: ScaledRegion, start: Start, /) -> Attempt:
        homotopy, position = begin(problem, region, start)
        weight = jnp.array(self.barrier_weight, position.dtype)

        def advance(state: _Progress) -> _Progress:
            here = chart(homotopy, state.position)
            poles = factors.roots(here.split(here.origin)[1])
            # Drift, or a mode that no gain moves, can leave a pole just outside.
            excess = excesses(region.bounds, poles)
            widths = jnp.where(excess < state.widths, state.widths, 1.1 * excess + 1e-6)
            bounds = widen(region.bounds, widths)
            leg = self._follow(here, bounds, state.weight)
            position, pole_factors = here.split(leg.y)

            gained, left = position[-1] - state.position[-1], 1 - position[-1]
            regrouping = (leg.time < _LEG_TIME) & ~leg.out_of_steps & ~leg.stuck
            slow = ~regrouping & ~(gained > 0.5 * left)
            lower = state.weight * jnp.where(slow, _WEIGHT_FALL, 1)
            stalled = ~(lower >= _LEAST_WEIGHT * weight)

            poles = factors.roots(pole_factors)
            slack = -excesses(bounds, poles)
            active = slack <= 10 * jnp.abs(jnp.min(slack))
            active = active & (slack < 0.3 * problem.band)
            relaxing = stalled & region.relax & jnp.any(active)
            more = widths + 0.05 * jnp.min(jnp.abs(poles)) + 1e-3
            return _Progress(
                position,
                jnp.where(relaxing, _WEIGHT_FALL**3 * weight, lower),
                state.widths + jnp.where(relaxing & active, more, 0),
                state.active | (stalled & active),
                stalled & ~relaxing,
                state.steps + jnp.maximum(leg.steps, 1),
                state.path and _record(problem, state.path, here, leg),
            )

        def unfinished(state: _Progress) -> Array:
            going = ~state.stalled & (state.steps < self.max_steps)
            return going & (state.position[-1] < 1)

        path = None
        if self.save_path:
            rows = (self.max_steps + 2 * _LEG_STEPS,)
            poles = problem.unscale(homotopy.poles(position))
            first = Path(position[-1], problem.gain(position[:-1]), poles)
            path = jax.tree.map(
                lambda x: jnp.full(rows + x.shape, jnp.nan, x.dtype).at[0].set(x), first
            )
        none = jnp.zeros(len(region.bounds), position.dtype)
        state = _Progress(
            position,
            weight,
            none,
            none > 0,
            jnp.array(False),
            jnp.zeros((), int),
            path,
        )
        end = jax.lax.while_loop(unfinished, advance, state)
        t = end.position[-1]
        failure = jnp.where(end.stalled, Status.STALLED, Status.STEP_LIMIT)
        status = jnp.where(t >= 1, Status.SUCCESS, failure)
        params, effort = centred(problem, region, start, end.position[:-1])
        path = end.path
        if path is not None:
            poles = problem.unscale(problem.poles(params))
            last = jax.tree.map(lambda x: x[None], Path(t, problem.gain(params), poles))
            path = select(t >= 1, _extended(path, last), path)
        return Attempt(
            params, status, end.steps, t, end.active, path=path, effort=effort
        )

    def _follow(
        self, here: Chart, bounds: tuple[Bound, ...], weight: Array
    ) -> "Integral":
        """Integrate one leg, until t = 1 or until roots of two factors meet."""
        from ..integration import integrate

        position, first_factors = here.split(here.origin)
        n, at_t = len(first_factors), len(position) - 1
        unit_t = jnp.zeros_like(here.origin).at[at_t].set(1)
        gain_size = 1 + jnp.sum(position[:-1] ** 2) + jnp.sum(here.homotopy.rest**2)
        costs = jnp.where(unit_t == 1, 1, 1 / gain_size)
        # A fast pole's factor moves relative to its size.
        units = jnp.ones_like(costs).at[-n:].set(1 + jnp.abs(first_factors))

        def slacks(point: Array) -> Array:
            return factors.slacks(bounds, point[-n:])

        @jax.jit
        def project(point: Array, moving: Array) -> tuple[Array, Array]:
            """The projected descent if `moving`, else the way back to the equalities."""
            values, J = here.equalities(point)
            pole_factors = point[-n:]
            slopes = jax.jacfwd(factors.slacks, 1)(bounds, pole_factors)
            slopes, J = slopes * units[-n:] / slacks(point)[:, None], J * units
            metric = jnp.diag(costs + jnp.where(moving, 0, 1e6) * unit_t)
            metric = metric.at[-n:, -n:].add(weight * slopes.T @ slopes)
            pull = unit_t.at[-n:].set(weight * jnp.sum(slopes, axis=0))
            system = jnp.block([[metric, J.T], [J, jnp.zeros((n, n), J.dtype)]])
            forces = jnp.concatenate([moving * pull, -values * ~moving])
            move = units * jnp.linalg.solve(system, forces)[:-n]
            return move, jnp.max(jnp.abs(values))

        def field(_: Array, point: Array) -> Array:
            inside = jnp.all(slacks(point) > 0)
            return jnp.where(inside, project(point, jnp.array(True))[0], jnp.nan)

        def pull_back(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            move, gap = project(state[0], jnp.array(False))
            return state[0] + move.at[at_t].set(0), gap

        def correct(before: Array, after: Array) -> tuple[Array, Array]:
            t = jnp.minimum(after[at_t], 1)
            share = jnp.where(t < 1, 1, (1 - before[at_t]) / (after - before)[at_t])
            point = before + share * (after - before)
            point, held = point.at[at_t].set(t), True
            if self.hold_constraints:
                point, gap = jax.lax.fori_loop(
                    0, _PROJECTIONS, pull_back, (point, 0 * t)
                )
                held = gap < _HELD
            # No step may go most of the way to a bound, where the next could not start.
            clear = jnp.all(slacks(point) > 0.1 * slacks(before))
            return point, held & clear

        near = jnp.minimum(0.25 * factors.meeting_gap(first_factors), 0.02)

        def stop(point: Array) -> Array:
            return (point[at_t] >= 1) | (factors.meeting_gap(point[-n:]) < near)

        return integrate(
            field,
            here.origin,
            _LEG_TIME,
            first_step=0.2,
            tolerance=self.tolerance or (3e-2 if self.hold_constraints else 3e-3),
            max_steps=_LEG_STEPS,
            save=self.save_path,
            stop=stop,
            correct=correct,
        )


def _record(problem: Problem, path: Path, here: Chart, leg: "Integral") -> Path:
    positions, pole_factors = jax.vmap(here.split)(jnp.asarray(leg.ys))
    poles = problem.unscale(jax.vmap(factors.roots)(pole_factors))
    new = Path(positions[:, -1], jax.vmap(problem.gain)(positions[:, :-1]), poles)
    return _extended(path, new)


def _extended(path: Path, new: Path) -> Path:
    row = jnp.sum(jnp.isfinite(path.t))
    return jax.tree.map(
        lambda old, rows: jax.lax.dynamic_update_slice_in_dim(old, rows, row, 0),
        path,
        new,
    )
