"""A design as a processor runs it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..linalg.realisation import Realisation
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
from ..model.plants.sampling import UNSPECIFIED, common_dt
from ..model.plants.stacks import unstack
from ..model.plants.system import System, unchecked_system
from ..model.precision import precision_of
from ..model.servo import Servo, error_servo, output_servo, with_weights
from ..model.structures.scheduled import Schedule
from ..results.coverage import controller_at
from ..results.design import Design
from ..runtime.compiling import compiled
from .checks import Check, check
from .header import description, header, require_identifier
from .holding import held, tustin
from .law import Law, State, resting
from .rounding import feedback_of, for_rounding, require_single, triangular
from .signals import BoundsLike, as_bounds, as_vector
from .tables import Gains, Table, tabulated
from .windup import windup_gain

_UNCHECKED = "nothing was checked, since the law was made under jit, vmap or grad"


class DigitalController(eqx.Module):
    """The law of a design, a servo or an objective's `Loop`, sampled every `dt`.

    - `dt`: for a continuous source, which is sampled by Tustin's rule
    - `saturation`, `rate`: limits on u, and on its change in a unit of time. Each is a
      size, or a tuple (low, high) in which None is no limit, or a list of either with an
      entry for each output.
    - `track`: the outputs that follow a reference, by default all; a servo has its own
    - `reference_weights`: (b, c), for a PID to act on b r - y in its proportional term,
      and on c r - y in its derivative term

    While no limit acts it is the linear law of its `servo`. Otherwise anti-windup corrects
    its states. The request is checked again on the loop as it will run: `lost` lists what
    no longer holds, and a warning says so. It is a pytree, and works under `jit`, `vmap`
    and `grad` in all but `dt`. There `lost` says that nothing was checked.

    The variables of a schedule follow by name in `start` and `step`, and `servo` is that
    of the design's first member.
    """

    _unheld: Servo
    """The sampled law, with the plant as it was given."""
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
        self._weights, self._table = _as_weights(reference_weights), None
        given = _as_servo(source, track)
        self.dt = _sampling_time(given.law.dt, dt)
        limits = _as_limits(saturation, rate, given.law.n_outputs, self.dt)
        self._unheld, self._law = _built(given, limits, self._weights, self.dt)
        if design is not None and (schedule := design.schedule) is not None:
            gains_at = partial(_gains, schedule, given, self._weights, self.dt)
            knots = dict(zip(schedule.names, schedule.knots, strict=True))
            self._table = tabulated(gains_at, knots)
        if is_traced(self._unheld, design):
            self.lost = (_UNCHECKED,)
            return
        self.lost = self._check().lost
        if self.lost:
            warn(
                f"the law at dt={self.dt:.6g} misses its request: {'; '.join(self.lost)}"
            )

    def _check(self, single: bool = False) -> Check:
        """Of the very coefficients that `to_c` writes."""
        # Limits may be traced where the linear law is not.
        law = Law._make((*_in_double(self._law[:5]), *self._law[5:]))
        table = _in_double(self._table)
        law = triangular(law)[0] if table is None else law

        def written(dtype: type, values: dict[str, float]) -> System:
            now = law
            if table is not None:
                rounded = jax.tree.map(lambda x: x.astype(dtype), table)
                now = rounded.at(law, [values[name] for name in table.names])[0]
            return feedback_of(now, len(self.track), self.dt, dtype)

        servo, design = self._unheld, self._design
        return check(servo, design, self._weights, table, written, single)

    @property
    def servo(self) -> Servo:
        """The linear law, around the plant behind a hold."""
        return replace(self._unheld, _plant=held(self._unheld._plant, self.dt))

    @property
    def track(self) -> tuple[int, ...]:
        return self._unheld.track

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

        `precision` is "double" or "float". The law is checked again, and refused if its
        design failed, if its loop is not known to be stable, or if rounding the
        coefficients to float breaks the request.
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
        if single := precision == "float":
            require_single((law, Z, table))
        if (found := self._check(single)).refusal:
            raise ValueError(f"no C is written, because {found.refusal}")
        about = description(self._unheld, self._design, self._weights, found, table)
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


def _built(
    given: Servo, limits: tuple[AnyArray, AnyArray], weights: AnyArray | None, dt: float
) -> tuple[Servo, Law]:
    servo = plain = _sampled(given, dt)
    if weights is not None:
        servo = _sampled(with_weights(given, weights), dt)
    # The weights have no say in the anti-windup.
    return servo, _limited(plain, limits)._replace(B=servo.law.B, D=servo.law.D)


def _gains(
    schedule: Schedule,
    given: Servo,
    weights: AnyArray | None,
    dt: float,
    points: np.ndarray,
) -> Gains:
    with precision_of(()) as precision:
        parts = precision.cast((schedule, weights, points))
        own_dt = given.law.dt and dt
        return precision.deliver(_gains_at(*parts, given.track, own_dt, dt))


@compiled(static_argnums=(3, 4, 5))
def _gains_at(
    schedule: Schedule,
    weights: AnyArray | None,
    points: AnyArray,
    track: tuple[int, ...],
    own_dt: float | None,
    dt: float,
) -> Gains:
    def at(values: AnyArray) -> Gains:
        (A, B, C, D), tracked = schedule(*values)[0].matrices, np.array(track)
        B, D = (jnp.hstack([-X[:, tracked], X]) for X in (B, D))
        servo = Servo(unchecked_system(A, B, -C, -D, own_dt), None, track, False)
        law = _built(servo, _as_limits(None, None, len(D), dt), weights, dt)[1]
        return Gains._make((*law[:5], resting(law)))

    return jax.vmap(at)(points)


def _as_servo(source: Any, track: Any) -> Servo:
    if isinstance(source, Servo):
        if track is not None and np.ravel(track).tolist() != list(source.track):
            raise ValueError(
                f"track is {track}, but the servo's is {list(source.track)}"
            )
        return source
    if isinstance(source, Loop) and source._servo is not None:
        return output_servo(source, track=track)
    if isinstance(source, Loop):
        return error_servo(source.plant, source.controller, track)
    if not isinstance(source, Design) or source.controller is None:
        raise TypeError(
            "source must be a Servo, a Loop, or a Design of any verb but place_delay; "
            "for a controller of your own, pass output_servo(plant, controller)"
        )
    if source._verb in ("place_observer", "kalman"):
        raise TypeError("source is an observer's gain: pass state_servo(plant, K, L)")
    if source.plant is None:
        raise ValueError(
            "source is a member of a design from a file, and has no plant to be checked "
            "on: pass output_servo(plant, source), or the whole design"
        )
    controller = source.controller
    if source.coverage is not None:
        controller = controller_at(source, source.coverage.members[0])[0]
    if controller.D.ndim != 2:
        raise ValueError("source holds a batch of designs; map over it with jax.vmap")
    return error_servo(unstack(source.plant)[0], controller, track)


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
    """With its law by Tustin's rule, unless that is discrete."""
    law, known = servo.law, servo._observer
    if known is not None:
        known = tustin(System(law.A, known, law.C, dt=law.dt), dt).B
    return replace(servo, law=tustin(law, dt), _observer=known)


def _as_weights(value: Any) -> AnyArray | None:
    weights = None if value is None else as_numbers("reference_weights", value)
    if weights is not None and weights.shape != (2,):
        raise ValueError(
            f"reference_weights must be two numbers (b, c), but has shape {weights.shape}"
        )
    return weights


def _as_limits(
    saturation: BoundsLike, rate: BoundsLike, outputs: int, dt: float
) -> tuple[AnyArray, AnyArray]:
    """On u, and on its change in one sample."""
    rates = as_bounds("rate", rate, outputs)
    if not is_traced(rates) and np.any(np.sign(np.asarray(rates)) != [[-1], [1]]):
        raise ValueError(f"rate must let u both fall and rise, but it is {rate}")
    return as_bounds("saturation", saturation, outputs), rates * dt


def _limited(servo: Servo, limits: tuple[AnyArray, AnyArray]) -> Law:
    linear = servo.law.matrices, servo._observer
    with precision_of(linear) as precision:
        (A, B, C, D), known = precision.cast(linear)
        F, M = A - np.eye(len(A), dtype=A.dtype), C.T
        if len(F):
            M = windup_gain(Realisation(F, B, C, D), known, len(servo.track))
        linear = precision.deliver((F, B, C, D, M))
    return Law(*linear, *limits)
