"""What the verbs return, and what they raise."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array

from ..linalg.determinant import invert
from ..linalg.eigen import eig
from ..model.arrays import AnyArray, ScalarLike, is_traced, record
from ..model.loop import close, plane_origin
from ..model.plants.stacks import is_single
from ..model.plants.system import System, as_system
from ..model.precision import precision_of
from ..model.status import Status
from ..model.structures.parametric import as_block
from ..model.structures.scheduled import Schedule
from ..model.targets.poles import pair
from ..runtime.compiling import compiled
from . import report
from .advice import FAILURES, advice
from .coverage import is_scheduled, member_design, schedule_of
from .data import DesignData


@record
class Design(DesignData):
    """A gain for u = -K y, and what was measured of it on the caller's own plant.

    - `K`, and the `controller`, for u = -controller(y); K is a compensator's D
    - the controller's `order`, for each station, and the `params` of a structure with any
    - `poles`: those achieved, all of them; with dead time the rightmost, which a traced
      design pads with minus infinity; for a `Measured` none
    - `error`: for exact `targets`, the worst relative error; otherwise None
    - `margin`: for a region, the poles' least distance inside it; otherwise None. For a
      `Measured` it is the least |det(I + L)|, if the loop is stable
    - `region`: the region asked for or, after `relax=True`, the one that was met
    - `cost`: the value of the objective, if there was one
    - `converged`: whether the objective's slopes show a local minimum; None without one
    - `limits`: for each, its `bound`, its `value` on the worst plant, whether it is `met`,
      and whether it is `active`, which is to say that it holds the objective back
    - `at_ends`: the names of the `params` that lie on an end of their range
    - `success`, `status`, and a `message` with the cause of a failure and a next step
    - `riccati`: from `lqr` and `kalman`, the solution of the Riccati equation
    - `links`: from `find_sparse`, the labels that were kept or, without labels, the mask
    - `stats`, and the `path` of a flow that was asked to save it

    For several plants, `poles`, `error` and `margin` have an entry for each. For a
    `Family` they are the members that `coverage` lists. With a `Scheduled` structure, `K`,
    `controller` and `params` are tables, whose first axes run over the knots.
    """

    @property
    def proved(self) -> bool:
        """Whether the region and the limits were proved for every member of a `Family`."""
        return self.coverage is not None and self.coverage.proved

    @property
    def schedule(self) -> Schedule | None:
        """If it has one: `schedule(*values)` gives the controller and its params."""
        return schedule_of(self) if is_scheduled(self) else None

    def at(self, **values: ScalarLike) -> "Design":
        """An ordinary design, for one member of its `Family`.

        Parameters that are not given take the middles of their ranges. A design from a
        file has no such plant, and so gives the controller alone.
        """
        return member_design(self, values)

    def pole_sensitivity(self) -> AnyArray:
        """How far each of `poles` moves for a unit change of the closed loop's matrix.

        It is the pole's condition number, in the caller's coordinates: 1 at best, and
        huge in a Jordan block. For one design of one plant; map it over a batch.
        """
        if not is_single(self.plant) or self.K.ndim != 2:
            raise ValueError("pole_sensitivity takes one design of one plant")
        as_system(self.plant)  # It refuses a plant with no closed-loop matrix.
        with precision_of((self.plant, self.K)) as precision:
            parts = precision.cast((self.plant, self.controller, self.poles))
            return precision.deliver(_condition_numbers(*parts))

    @property
    def message(self) -> str:
        return report.message(self)

    def __repr__(self) -> str:
        return report.summary(self)

    def _repr_html_(self) -> str | None:
        return report.table(self)


@compiled()
def _condition_numbers(plant: System, controller: System, poles: Array) -> Array:
    K = as_block(controller, plane_origin(plant))
    values, V = eig(close(plant, K, controller.n_states, feedthrough=True).A)
    W = invert(V)
    numbers = jnp.linalg.norm(V, axis=0) * jnp.linalg.norm(W, axis=1)
    return numbers[pair(jnp.abs(values - poles[:, None]))]


class PlacementError(RuntimeError):
    """A design failed. `design` holds the best attempt."""

    def __init__(self, design: Design):
        super().__init__(design)
        self.design = design

    def __str__(self) -> str:
        return self.design.message


class DesignInterrupted(KeyboardInterrupt):
    """Ctrl-C ended a search. `design` is its best attempt; None if no start had ended."""

    def __init__(self, design: Design | None):
        super().__init__(design)
        self.design = design

    def __str__(self) -> str:
        if self.design is None:
            return "no gain had been measured yet"
        return "the best attempt so far is in this exception's .design"


class Deferred(NamedTuple):
    """The designs of one trace that must not fail, for its owner to check afterwards."""

    trace: Any
    statuses: list[Any]
    messages: list[dict[Status, str]]


_DEFERRED: ContextVar[Deferred | None] = ContextVar("deferred", default=None)


@contextlib.contextmanager
def deferring_errors() -> Iterator[Deferred]:
    """Code that raises by itself calls back into Python. It can then be neither kept on
    disk nor compiled by another process."""
    token = _DEFERRED.set(deferred := Deferred(get_opaque_trace_state(), [], []))
    try:
        yield deferred
    finally:
        _DEFERRED.reset(token)


def checked(design: Design, throw: bool) -> Design:
    """With `throw`, raise for a failed design."""
    if not throw:
        return design
    status = design.status
    if not is_traced(design.K):
        if status > Status.APPROXIMATE:
            raise PlacementError(design)
        return design
    reasons = {
        code: "{}: {}. {} Pass throw=False to get a status instead.".format(
            code, *advice(design, code)
        )
        for code in FAILURES
    }
    # A status cannot leave an inner trace, such as that of a loop or a derivative.
    if (deferred := _DEFERRED.get()) and deferred.trace == get_opaque_trace_state():
        deferred.statuses.append(status)
        deferred.messages.append(reasons)
        return design
    messages = [f"jaxpole: {x}" for x in reasons.values()]
    index = jnp.maximum(status - Status.INACCURATE, 0)
    failed = jnp.asarray(status > Status.APPROXIMATE)
    design, passed = eqx.branched_error_if((design, ~failed), failed, index, messages)

    # A derivative alone reads none of the results, and XLA would then drop their check.
    def gated(x: Any) -> Any:
        differentiable = eqx.is_inexact_array(x)
        return jnp.where(passed, x, jax.lax.stop_gradient(x)) if differentiable else x

    return jax.tree.map(gated, design)
