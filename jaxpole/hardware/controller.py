"""A design as a processor runs it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from ..model.arrays import (
    AnyArray,
    MatrixLike,
    ScalarLike,
    as_numbers,
    as_positive,
    is_traced,
    namespace,
)
from ..model.loop import Loop
from ..model.notices import warn
from ..model.plants.discretization import discretize
from ..model.plants.family import shown
from ..model.plants.measured import Measured
from ..model.plants.sampling import UNSPECIFIED, common_dt
from ..model.plants.stacks import unstack
from ..model.plants.system import System, at_dt
from ..model.precision import precision_of
from ..model.servo import Servo, error_servo, with_weights
from ..model.structures.scheduled import Schedule
from ..results.coverage import Coverage, controller_at, is_scheduled
from ..results.design import Design
from .header import description, header, require_identifier
from .holding import held
from .law import Law, State, resting
from .losses import losses
from .rounding import for_rounding, require_single, rounded
from .signals import BoundsLike, as_bounds, as_vector
from .tables import Gains, Table, tabulated
from .windup import windup_gain

# A series that follows a schedule no better than this is owned up to.
_MOST_ERROR = 1e-6


class DigitalController(eqx.Module):
    """The law of a design, a servo or an objective's `Loop`, sampled every `dt`.

    - `dt`: for a continuous source, which is sampled by Tustin's rule
    - `saturation`, `rate`: limits on u, and on its change in a unit of time. Each is a
      size, one for each output, or a tuple (low, high), in which None is no limit.
    - `track`: the outputs that follow a reference, by default all; a servo has its own
    - `reference_weights`: (b, c), for a PID to act on b r - y in its proportional term,
      and on c r - y in its derivative term

    While no limit acts it is the linear law of its `servo`. Otherwise anti-windup corrects
    its states. Sampling and weights change a design, so its request is checked again on
    concrete input: `lost` lists what no longer holds, and a warning says so. It is a
    pytree, and works under `jit`, `vmap` and `grad` in all but `dt`.

    The variables of a schedule follow by name in `start` and `step`. Its request is checked
    on the design's members, and `servo` is that of the first.
    """

    servo: Servo
    _law: Law
    _design: Design | None
    dt: float = eqx.field(static=True)
    lost: tuple[str, ...] = eqx.field(static=True)
    _weights: AnyArray | None
    _table: Table | None

    def __init__(
        self,
        source: Design | Servo | Loop,
        dt: ScalarLike | None = None,
        *,
        saturation: BoundsLike = None,
        rate: BoundsLike = None,
        track: int | Iterable[int] | None = None,
        reference_weights: MatrixLike | None = None,
    ):
        design = self._design = source if isinstance(source, Design) else None
        if reference_weights is None and isinstance(source, Loop):
            reference_weights = source._weights
        self._weights, self._table, self.lost = _as_weights(reference_weights), None, ()
        cases = _cases(source)
        given = _as_servo(next(iter(cases.values())), track)
        self.dt = _sampling_time(given.law.dt, dt)
        built = partial(_built, self.dt, saturation, rate, self._weights)
        self.servo, self._law = built(given)
        if design is not None and (schedule := design.schedule) is not None:
            knots = cast(Coverage, design.coverage).knots
            self._table, error = tabulated(
                partial(_gains, built, given, schedule), knots
            )
            if error > _MOST_ERROR:
                self.lost = (
                    f"its gains are only within {error:.1g} of the schedule's",
                )
        changed = given.law.dt is None or self._weights is not None
        if not is_traced(self.servo, design) and (
            changed or (design and not design.success)
        ):
            self.lost += tuple(self._losses().values())
        if self.lost:
            warn(
                f"the law at dt={self.dt:.6g} misses its request: {'; '.join(self.lost)}"
            )

    def _losses(self, dtype: type = float, slack: float = 0.0) -> dict[str, str]:
        """With the coefficients in this type. A schedule is checked on its members."""
        if (design := self._design) is None or self._table is None:
            law = (
                self._law if dtype is float else for_rounding(_in_double(self._law))[0]
            )
            return losses(design, rounded(self.servo, law, dtype), self._weights, slack)
        table, found = jax.tree.map(lambda x: x.astype(dtype), self._table), {}
        members = cast(Coverage, design.coverage).members
        for values, (place, member) in zip(
            members, _cases(design).items(), strict=True
        ):
            law = table.at(self._law, [values[x] for x in table.names])[0]
            servo = rounded(self.servo, law, float)
            for key, text in losses(member, servo, self._weights, slack).items():
                found.setdefault(key, f"at {place[1]}, {text}")
        return found

    @property
    def track(self) -> tuple[int, ...]:
        return self.servo.track

    def start(
        self,
        u: MatrixLike | None = None,
        r: MatrixLike | None = None,
        y: MatrixLike | None = None,
        **variables: ScalarLike,
    ) -> State:
        """The state at rest or, given any of these, one that takes over without a bump.

        A first `step` at this r and y then returns u. That makes them the operating point
        too: without integral action the law is u + controller(the changes of r and y).
        """
        if u is None and r is None and y is None:
            return self._law.at_rest()
        given = (
            (self._law, self._table, self._values(variables, True)),
            as_vector("u", u, len(self._law.D)),
            *self._inputs(r, y, True),
        )
        with precision_of(given) as precision:
            (law, table, values), u, *w = precision.cast(given)
            law, Z = (
                table.at(law, values)
                if table
                else (law, precision.deliver(resting(law)))
            )
            return law.taking_over(Z, u, namespace(w).concatenate(w))

    def step(
        self, state: State, r: MatrixLike, y: MatrixLike, **variables: ScalarLike
    ) -> tuple[AnyArray, State]:
        """The output for this sample's reference and measurements, and the next state.

        If any input is NaN or infinite, the last output is held and the state is kept.
        """
        parts = self._law, self._table, self._values(variables, False)
        given = parts, self._checked(state), *self._inputs(r, y, False)
        with precision_of(given) as precision, np.errstate(all="ignore"):
            (law, table, values), state, *w = precision.cast(given)
            law = table.at(law, values)[0] if table else law
            state = law.step(state, namespace(w).concatenate(w))
        return state.u, state

    def _named(self, variables: Mapping[str, Any]) -> list[Any]:
        """In the order of the schedule's names."""
        if self._table is not None:
            return self._table.values(variables)
        if variables:
            raise TypeError(
                f"{min(variables)} is no argument, and the law has no schedule"
            )
        return []

    def _values(self, variables: Mapping[str, Any], finite: bool) -> list[AnyArray]:
        return self._named(
            {k: as_vector(k, x, 1, finite)[0] for k, x in variables.items()}
        )

    def to_c(self, name: str, precision: str = "double") -> str:
        """The text of a C99 header with `name_state`, `name_start` and `name_step`.

        `precision` is "double" or "float". Float is refused if rounding the coefficients
        to it breaks the design's request.
        """
        if is_traced(self) or self._law.D.ndim != 2:
            raise TypeError("to_c takes one concrete controller, outside jit and vmap")
        if precision not in ("double", "float"):
            raise ValueError(
                f"precision must be 'double' or 'float', not {precision!r}"
            )
        require_identifier(name)
        law, table = _in_double((self._law, self._table))
        law, Z = for_rounding(law) if table is None else (law, None)
        if precision == "float":
            require_single((law, Z, table), self._losses)
        about = description(self.servo, self._design, self._weights, self.lost, table)
        return header(name, precision, law, Z, table, len(self.track), self.dt, about)

    def _checked(self, state: Any) -> State:
        q, m = self._law.M.shape
        if not isinstance(state, State) or (state.z.shape, state.u.shape) != (
            (q,),
            (m,),
        ):
            raise TypeError("state must come from this controller's start or step")
        return state

    def _inputs(self, r: Any, y: Any, finite: bool) -> tuple[AnyArray, AnyArray]:
        k, total = len(self.track), self._law.D.shape[1]
        if total - k > 1 and np.isscalar(y):
            raise ValueError(f"y must have {total - k} entries, but it is one number")
        return as_vector("r", r, k, finite), as_vector("y", y, total - k, finite)

    def __repr__(self) -> str:
        states = self._law.F.shape[-1]
        text = f"DigitalController(dt={self.dt:.6g}, track={list(self.track)}, "
        return "\n  lost: ".join([f"{text}{states} states)", *self.lost])


def _in_double(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x, float), tree)


def _cases(source: Any) -> dict[tuple[int, str], Any]:
    """The source or, by its place, an ordinary design for each member of a schedule."""
    if not (isinstance(source, Design) and is_scheduled(source)):
        return {(0, ""): source}
    coverage, found = cast(Coverage, source.coverage), {}
    for k, (plant, values) in enumerate(
        zip(source.plant, coverage.members, strict=True)
    ):
        controller, params = controller_at(source, values)
        found[k, shown(coverage.ranges, coverage.points[k])] = replace(
            source,
            plant=plant,
            K=controller.D,
            controller=controller,
            params=params,
            coverage=None,
            limits=tuple(replace(x, places=()) for x in source.limits),
        )
    return found


def _built(
    dt: float, saturation: Any, rate: Any, weights: Any, given: Servo
) -> tuple[Servo, Law]:
    servo = plain = _sampled(given, dt)
    if weights is not None:
        servo = _sampled(with_weights(given, weights), dt)
    # The weights have no say in the anti-windup.
    return servo, _limited(plain, dt, saturation, rate)._replace(
        B=servo.law.B, D=servo.law.D
    )


def _gains(built: Any, given: Servo, schedule: Schedule, points: np.ndarray) -> Gains:
    def at(values: AnyArray) -> Gains:
        servo = error_servo(given.plant, schedule(*values)[0], None)
        # Of the references for all outputs, those that are tracked.
        columns = np.append(given.track, len(servo.track) + np.arange(len(servo.track)))
        law = System(*servo.law.matrices.select(columns, slice(None)), servo.law.dt)
        law = built(replace(given, law=law))[1]
        return Gains._make((*law[:5], resting(law)))

    with precision_of(()):
        return _in_double(jax.jit(jax.vmap(at))(points))


def _as_servo(source: Any, track: Any) -> Servo:
    if isinstance(source, Servo):
        if track is not None and np.ravel(track).tolist() != list(source.track):
            raise ValueError(
                f"track is {track}, but the servo's is {list(source.track)}"
            )
        return source
    if isinstance(source, Loop):
        return error_servo(source.plant, source.controller, track)
    if not isinstance(source, Design) or source.controller is None:
        raise TypeError(
            "source must be a Servo, a Loop, or a Design of any verb but place_delay; "
            "for a controller of your own, pass output_servo(plant, controller)"
        )
    if source._verb == "place_observer":
        raise TypeError("source is an observer's gain: pass state_servo(plant, K, L)")
    if np.ndim(source.K) != 2:
        raise ValueError("source holds a batch of designs; map over it with jax.vmap")
    return error_servo(unstack(source.plant)[0], source.controller, track)


def _sampling_time(own: Any, dt: Any) -> float:
    if dt is None and (own is None or own is UNSPECIFIED):
        kind = "is continuous" if own is None else "has dt=True, which names none"
        raise ValueError(
            f"dt, the sampling time, must be given, since the source {kind}"
        )
    dt = own if dt is None else as_positive("dt", dt)
    if is_traced(dt):
        raise TypeError(
            "dt decides how many samples a run has, so it cannot be traced: pass the "
            "sampling time as a plain number, with dt="
        )
    if own is not None:
        common_dt(own, dt, "the source and dt")
    return float(dt)


def _sampled(servo: Servo, dt: float) -> Servo:
    """Its law by Tustin's rule, and its plant behind a hold, unless they are discrete."""
    law, plant, known = servo.law, servo._plant, servo._observer
    if law.dt is not None:
        return replace(servo, law=at_dt(law, dt), _plant=at_dt(plant, dt))
    if known is not None:
        known = discretize(System(law.A, known, law.C), dt, "tustin").B
    law = discretize(law, dt, "tustin") if law.n_states else at_dt(law, dt)
    return replace(servo, law=law, _plant=held(plant, dt), _observer=known)


def _as_weights(value: Any) -> AnyArray | None:
    weights = None if value is None else as_numbers("reference_weights", value)
    if weights is not None and weights.shape != (2,):
        raise ValueError(
            f"reference_weights must be two numbers (b, c), but has shape {weights.shape}"
        )
    return weights


def _limited(servo: Servo, dt: float, saturation: Any, rate: Any) -> Law:
    q, m = servo.law.n_states, servo.law.n_outputs
    sizes, rates = as_bounds("saturation", saturation, m), as_bounds("rate", rate, m)
    if not is_traced(rates) and np.any(np.sign(np.asarray(rates)) != [[-1], [1]]):
        raise ValueError(f"rate must let u both fall and rise, but it is {rate}")
    known: Any = np.zeros((q, m)) if servo._observer is None else servo._observer
    with precision_of((servo, sizes, rates)) as precision:
        servo, known, sizes, rates = precision.cast((servo, known, sizes, rates))
        A, B, C, D = servo.law.matrices
        law = Law(A - np.eye(q, dtype=A.dtype), B, C, D, known, sizes, rates * dt)
        if q and (saturation is not None or rate is not None):
            if isinstance(plant := servo.plant, Measured):
                # Only the loop's pace is read from it.
                servo = replace(servo, _plant=System(*plant.model(), dt))
            law = law._replace(
                M=windup_gain(law, servo.loop.A, known, len(servo.track))
            )
        return precision.deliver(law)
