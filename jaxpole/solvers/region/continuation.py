"""Regional placement by shrinking a widened region."""

from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...linalg.basics import select, traced_once
from ...linalg.tolerances import rounding_noise
from ...model.arrays import as_count, as_scalar
from ...model.problem import Problem
from ...model.status import Status
from ...model.targets.bounds import excesses, widen
from ..base import Attempt, RegionSolver, ScaledRegion, Start
from ..bfgs import BFGS, DENSE_LIMIT, Curvature, Optimizer
from ..descent import descend
from .barrier import Weighting, barrier_point
from .centre import CENTRING_STEPS, CENTRING_TOLERANCE, effort, may_stay

# A round that leaves this little slack, for the distance still to go, has stalled.
_PINNED = 1e-3
# A port on every state, and a wide first slack, make the roundest barrier. It is the
# quickest way into most regions.
_ROUND, _WIDE = Weighting(states=1e3, price=0.1, depth=16.0), 0.5
# The barrier's basins depend on its weighting, though the poles do not. So the other
# starts spread evenly, in the logarithm, over these prices, depths and first slacks. Cheap
# gain and great depth reach regions that need a fast loop. A wide slack smooths local
# minima away, and a narrow one keeps a start in its own basin.
_RANGES = np.array([[1e-3, 1.0], [1.0, 300.0], [0.003, 0.5]])
# Roberts' multipliers: their multiples fill a cube evenly from the first few on.
_STEPS = 1.2207440846 ** -np.arange(1, 4)


def _first_weighting(start: Start, order: int) -> tuple[Weighting, Array]:
    """How a start weighs the loop on its way into the region, and its first slack."""
    dtype = start.params.dtype
    shares = (0.5 + start.number.astype(dtype) * _STEPS.astype(dtype)) % 1
    low, high = _RANGES.T.astype(dtype)
    price, depth, slack = low * (high / low) ** shares
    # A controller with states has many minima, and only a weighting that knows nothing
    # of the states leads to the same one in any coordinates.
    first = (start.number == 0) & (order == 0)
    return select(first, (_ROUND, _WIDE), (Weighting(0 * price, price, depth), slack))


class _Round(NamedTuple):
    params: Array
    widths: Array
    best: Array
    least: Array
    value: Array
    status: Array
    rounds: Array
    steps: Array
    curvature: Curvature | None


@dataclass(frozen=True, kw_only=True)
class RegionContinuation(RegionSolver):
    """Widen the region until it holds the poles, then shrink it back behind a barrier.

    Each round takes `steps` of BFGS on the log of the loop's H2 norm along each bound
    (the smoothed abscissa of Vanbiervliet et al. 2009 rests on the same norm), and
    then closes the share `closing` of the slack between the widened bounds and the
    poles. Once they are inside, a last round goes to the barrier's minimum.

    Cost: some tens of n x n products for each step, and one `eigvals` a round.
    Limits: the search is local, so a failure proves nothing; and margins below about
    eps times the plant's fastest rate are out of reach.
    """

    steps: int = 60
    closing: float = 0.5
    max_rounds: int = 200
    _optimizer: Optimizer = field(default=BFGS, repr=False)

    default_starts: ClassVar[int] = 24

    def __post_init__(self) -> None:
        as_count("steps", self.steps)
        as_count("max_rounds", self.max_rounds)
        if not 0 < as_scalar("closing", self.closing) < 1:
            raise ValueError(f"closing must be between 0 and 1, not {self.closing}")

    def suits_one_kernel(self, n_states: int) -> bool:
        # From here on, LAPACK's `eig` saves the barrier more than one kernel does.
        return n_states < 10

    def solve(self, problem: Problem, region: ScaledRegion, start: Start, /) -> Attempt:
        if problem.counted:
            return self._shrunk(problem, region, start)
        return _shrunk_once(self, problem.without_criteria(), region, start)

    def _shrunk(self, problem: Problem, region: ScaledRegion, start: Start) -> Attempt:
        dtype, size = start.params.dtype, problem.norm / problem.speed
        noise = rounding_noise(start.params) * size
        leading, gap = _first_weighting(start, problem.order)

        def shrink(state: _Round) -> _Round:
            inside = state.least < -noise
            bounds = widen(region.bounds, jnp.where(inside, 0, state.widths))
            weighting = select(inside, Weighting(), leading)
            # Early rounds only lead the way. Many rounds mean a narrow valley.
            rough = jnp.maximum(3e-3 * 0.5 ** state.rounds.astype(dtype), 1e-5)
            point, steps, curvature = descend(
                partial(barrier_point, problem, bounds, weighting),
                state.params,
                jnp.where(inside, CENTRING_STEPS, self.steps),
                # Another optimiser may gain little at a step, and yet be far from done.
                jnp.where(inside, CENTRING_TOLERANCE, rough)
                * (self._optimizer is BFGS),
                self._optimizer,
                state.curvature,
            )
            excess = excesses(region.bounds, problem.poles(point.x))
            slack, worst = state.widths - excess, jnp.max(excess)
            pinned = (excess > -noise) & (slack < _PINNED * excess + noise)
            status = jnp.select(
                [inside, jnp.any(pinned) | jnp.isnan(worst)],
                [Status.SUCCESS, Status.STALLED],
                Status.STEP_LIMIT,
            )
            better = worst < jnp.where(inside, -noise, state.least)
            return _Round(
                point.x,
                jnp.maximum(state.widths - self.closing * slack, 0),
                jnp.where(better, point.x, state.best),
                jnp.where(better, worst, state.least),
                point.value,
                status,
                state.rounds + 1,
                state.steps + steps,
                state.curvature and curvature,
            )

        def unfinished(state: _Round) -> Array:
            going = (state.rounds < self.max_rounds) | (state.least < -noise)
            return going & (state.status == Status.STEP_LIMIT)

        params, zero = start.params, jnp.zeros((), int)
        excess = excesses(region.bounds, problem.poles(params))
        worst = jnp.max(excess)
        widths = jnp.maximum(excess + gap * (jnp.abs(worst) + 0.2), 0)
        status = jnp.where(may_stay(start, worst), Status.SUCCESS, Status.STEP_LIMIT)
        unmoved = jnp.array(-jnp.inf, dtype)
        # Each round's barrier is much like the last, so BFGS keeps what it has learnt.
        dense = self._optimizer is BFGS and len(params) <= DENSE_LIMIT
        curvature = BFGS.init(params) if dense else None
        first = _Round(
            params, widths, params, worst, unmoved, status, zero, zero, curvature
        )
        end = jax.lax.while_loop(unfinished, shrink, first)
        cost = effort(problem, region, end.value)
        return Attempt(end.best, end.status, end.steps, effort=cost)


_shrunk_once = traced_once("self")(RegionContinuation._shrunk)
