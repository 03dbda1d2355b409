"""Controllers that follow a reference, and the loops that they close.

Here a signal is a matrix: its rows say how it follows from the states and the inputs.
"""

from collections.abc import Iterable
from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg.eigen import eigvals
from ..linalg.integrators import at_rest, in_own_units, integrators
from ..linalg.realisation import Realisation
from ..linalg.tolerances import beyond_triple_pole, rounding_noise
from ..runtime.compiling import compiled
from .arrays import (
    STATIC,
    AnyArray,
    Checked,
    as_matrix,
    is_traced,
    namespace,
    record,
    require_gain_shape,
)
from .loop import Loop, plane_origin
from .plants.delays import DelaySystem
from .plants.kinds import as_any_plant
from .plants.nonrational import AnySystem, AnySystemLike
from .plants.sampling import common_dt
from .plants.stacks import with_dt
from .plants.system import (
    System,
    SystemLike,
    as_plant,
    as_system,
    at_dt,
    in_step,
    is_system,
    static_gain,
    unchecked_system,
    unless_apart,
)
from .plants.variations import as_indices, loop_like, measuring_state, with_state
from .precision import in_one_precision, precision_of
from .types import ControllerLike, HasController

# Rounding turns a repeated real pole into a pair, at a smaller angle than this.
_NEARLY_REAL = 1e-2


@record
class Servo:
    """A plant under a controller that makes the outputs in `track` follow a reference r.

    - `loop`: the closed loop from r to all the plant's outputs; the plant's states first
    - `effort`: the closed loop from r to the plant's inputs
    - `law`: the controller to implement, from r followed by the measurements, to u
    - `plant` and `controller`: the feedback alone, u = -controller(y), for `loop_margins`

    `law` is a `System`, and `loop` and `effort` are of the plant's kind. A servo is a
    pytree.
    """

    law: System
    _plant: Any
    track: tuple[int, ...] = field(metadata=STATIC)
    _reads_state: bool = field(metadata=STATIC)
    _observer: AnyArray | None = None
    """How u drives the law's states, if an observer is among them."""

    @property
    def plant(self) -> Any:
        """The plant as the controller sees it: state feedback measures the state."""
        read = self.law.n_inputs - len(self.track)
        return measuring_state(self._plant, read) if self._reads_state else self._plant

    @property
    def controller(self) -> System:
        law, k = self.law, len(self.track)
        return System(law.A, law.B[:, k:], -law.C, -law.D[:, k:], law.dt)

    @property
    def loop(self) -> Any:
        return self._closed(effort=False)

    @property
    def effort(self) -> Any:
        return self._closed(effort=True)

    def on(self, plant: AnySystemLike) -> "Servo":
        """The same law on another plant, to see what an error in the model does."""
        plant = as_any_plant(plant)
        dt = common_dt(plant.dt, self.law.dt, "plant and law")
        law = unless_apart(self.law, dt)
        other = replace(self, law=at_dt(law, dt), _plant=with_dt(plant, dt))
        read = plant.n_states if self._reads_state else plant.n_outputs
        require_gain_shape("the law", self.controller.D.shape, (plant.n_inputs, read))
        return other

    def _closed(self, effort: bool) -> Any:
        """The closed loop from r to the plant's outputs, or to its inputs."""
        (plant, law), k = in_one_precision(self._plant, self.law), len(self.track)
        whole, (p, m), read = plant.matrices, plant.matrices.shape, law.n_inputs - k
        if self._reads_state:
            whole = with_state(whole, read)
        elif isinstance(plant, System) and _is_singular(
            np.eye(m, dtype=law.D.dtype) - law.D[:, k:] @ plant.D
        ):
            raise ValueError("the loop has no solution, since I + K D is singular")
        # From the outputs (the plant's, the law's) to the inputs (u, r, the law's y).
        _, y, u = _signals(law, p * self._reads_state, read, m)
        wiring = -np.vstack([u, np.zeros((k, u.shape[1]), u.dtype), y])
        loop = whole.beside(law.matrices).closed(wiring)
        loop = loop.select(slice(m, m + k), slice(-m, None) if effort else slice(p))
        return loop_like(plant, loop, self.controller)

    def __repr__(self) -> str:
        return f"Servo(track={list(self.track)}, law with {self.law.n_states} states)"


def state_servo(
    plant: AnySystemLike,
    K: ControllerLike,
    L: ControllerLike | None = None,
    *,
    track: int | Iterable[int] | None = None,
) -> Servo:
    """State feedback that makes the outputs in `track`, by default all, follow r.

    With a column of K for each state, a feedforward holds the model at the reference:
    u = u_r - K (x - x_r). With a further column for each tracked output, as from
    `place(add_integrators(plant, track), poles)`, there is integral action instead: those
    columns act on the integrals of y - r, which also removes the error that a constant
    disturbance or a wrong model would leave.

    With an observer gain L, as from `place_observer(plant, poles)`, the state is estimated
    from the outputs. Without one it is measured. A design may stand for K or L. Works
    under `jit`, `vmap` and `grad`.
    """
    if L is None and isinstance(delayed := as_any_plant(plant), DelaySystem):
        return replace(state_servo(_at_rest(delayed), K, track=track), _plant=delayed)
    plant = _in_step_with_gains(as_plant(plant), K, L)
    track, n = as_track(track, plant), plant.n_states
    K = _as_gain("K", K, plant.n_inputs, (n, n + len(track)))
    L = None if L is None else _as_observer_gain(L, plant)
    plant, K, L = in_one_precision(plant, K, L)
    integrals, sensed = K.shape[1] - n, n if L is None else plant.n_outputs

    estimate, w, r, y = _signals(
        plant, 0 if L is None else n, integrals, len(track), sensed
    )
    x = y if L is None else estimate
    if integrals:
        u = -K[:, :n] @ x - K[:, n:] @ w
    else:
        x_r, u_r = steady_state(plant, track)
        u = u_r @ r - K @ (x - x_r @ r)
    rates = [] if L is None else [_observer(plant, L, x, u, y)]
    if integrals:
        outputs = plant.C @ x + plant.D @ u if L is None else y
        rates.append(_integrator(plant, w, outputs[np.array(track)] - r))
    known = None
    if L is not None:
        known = namespace(plant, L).pad(plant.B - L @ plant.D, ((0, integrals), (0, 0)))
    return Servo(_system(rates, u, plant.dt), plant, track, L is None, known)


def output_servo(
    plant: AnySystemLike | HasController | Loop,
    controller: ControllerLike | None = None,
    *,
    track: int | Iterable[int] | None = None,
    feedforward: bool = False,
) -> Servo:
    """Output feedback that makes the outputs in `track`, by default all, follow r.

    It takes a plant and its controller, which is a gain, a system or a design; or a design
    alone; or the `Loop` that an objective is given. The controller acts on the error,
    u = controller(r - y), with a reference of zero for the other outputs. If it was
    designed for `add_integrators(plant, track)`, pass the plant without them: r then
    enters through the integrals of y - r alone.

    Without integral action an error remains. `feedforward` removes it from the model, by
    adding the input that holds the plant at the reference. Works under `jit`, `vmap` and
    `grad`.
    """
    weights = plant._weights if isinstance(plant, Loop) else None
    if isinstance(plant, Loop) and plant._servo is not None and controller is None:
        return _given_servo(plant, track, feedforward)
    if controller is None:
        plant, controller = _plant_and_controller(plant)
    plant, controller = (
        as_any_plant(plant),
        getattr(controller, "controller", controller),
    )
    servo = _output_servo(plant, controller, as_track(track, plant), feedforward)
    return with_weights(servo, weights)


def _given_servo(loop: Loop, track: Any, feedforward: bool) -> Servo:
    """The servo that the loop is the feedback of, with the references in `track`."""
    servo, law = loop._servo, loop._servo.law
    track = servo.track if track is None else as_track(track, loop.plant)
    if feedforward or not set(track) <= set(servo.track):
        raise ValueError(
            f"the servo that was given tracks the outputs {list(servo.track)} in its own "
            "way, so track can name no others, and feedforward does not apply"
        )
    inputs = [*map(servo.track.index, track), *range(len(servo.track), law.n_inputs)]
    matrices = law.matrices.select(np.array(inputs), np.arange(law.n_outputs))
    return Servo(unchecked_system(*matrices, law.dt), loop.plant, track, False)


def reading_outputs(servo: Servo) -> Servo:
    """A state servo, for its plant with the states after the outputs. It reads all."""
    (A, B, C, D), k, p = servo.law.matrices, len(servo.track), servo._plant.n_outputs
    spread = np.delete(
        np.eye(servo.law.n_inputs + p, dtype=D.dtype), range(k, k + p), 0
    )
    law = unchecked_system(A, B @ spread, C, D @ spread, servo.law.dt)
    return replace(servo, law=law, _reads_state=False)


def error_servo(plant: System, controller: System, track: Any) -> Servo:
    """`output_servo`, in which by default every output has a reference, however many."""
    every = tuple(range(plant.n_outputs))
    track = every if track is None else as_track(track, plant)
    return _output_servo(plant, controller, track, False)


def with_weights(servo: Servo, weights: AnyArray | None) -> Servo:
    """A PID's servo, with r weighted by (b, c) in its proportional and derivative terms.

    The terms are read from the law's response, in any coordinates. A traced controller
    that is no PID gives NaN.
    """
    if weights is None:
        return servo
    k, is_pid = len(servo.track), not servo._reads_state
    with precision_of((servo.law, weights)) as precision:
        law, weights = precision.cast((servo.law, weights))
        (A, B, C, D), xp = law.matrices, namespace(law, weights)
        integrated, kp = B[:, :k], D[:, :k]
        if law.n_states:
            F = A - plane_origin(law) * np.eye(len(A), dtype=A.dtype)
            parts = Realisation(F, integrated, C, kp), law.dt is not None
            integrated, kp, of_pid = precision.deliver(_pid_terms(*parts))
            is_pid &= of_pid
    if not servo._reads_state:
        ports = xp.vstack([B, D])
        is_pid &= xp.all(ports[:, :k] == -ports[:, k + np.array(servo.track)])
    if not is_traced(is_pid) and not is_pid:
        raise ValueError(
            "reference_weights apply to a PID on the error r - y, which has single "
            "integrators and filters with real poles, but this law is none"
        )
    b, c = xp.where(is_pid, weights, np.nan)
    B = xp.hstack([integrated + c * (B[:, :k] - integrated), B[:, k:]])
    D = xp.hstack([b * kp + c * (D[:, :k] - kp), D[:, k:]])
    return replace(servo, law=unchecked_system(A, B, C, D, law.dt))


@compiled(static_argnums=(1,))
def _pid_terms(law: Realisation, discrete: bool) -> tuple[Array, Array, Array]:
    """What of B drives the integrators, the static gain of the rest, and if it is a PID.

    In discrete time the first matrix is A - I.
    """
    (F, B, C, D), t = in_own_units(law)
    P = integrators(F, discrete)
    fixed, tolerance = jax.lax.stop_gradient(F), beyond_triple_pole(F)
    poles, size = eigvals(fixed), jnp.max(jnp.abs(fixed))
    noise = rounding_noise(F) * (size + discrete)
    real = jnp.abs(poles.imag) <= _NEARLY_REAL * jnp.abs(poles) + noise
    single = jnp.abs(F @ P) <= tolerance * jnp.max(jnp.abs(poles)) + noise
    return t[:, None] * (P @ B), D + C @ at_rest(F, B, P), real.all() & single.all()


def _output_servo(
    plant: Any, controller: Any, track: tuple[int, ...], feedforward: bool
) -> Servo:
    p, m = plant.matrices.shape
    controller = _as_controller(controller, m, (p, p + len(track)))
    plant, controller = in_step(plant, controller, "plant and controller")
    integrals = controller.n_inputs - p
    plant, controller = in_one_precision(plant, controller)

    z, w, r, y = _signals(controller, controller.n_states, integrals, len(track), p)
    wanted = np.eye(p, dtype=r.dtype)[:, np.array(track)] @ r * (not integrals)
    held = 0
    if feedforward:
        (x_r, u_r), rest = steady_state(plant, track), _at_rest(plant)
        wanted, held = (rest.C @ x_r + rest.D @ u_r) @ r, u_r @ r
    read = namespace(wanted).vstack([y - wanted, w])
    rates = [controller.A @ z + controller.B @ read]
    if integrals:
        rates.append(_integrator(plant, w, y[np.array(track)] - r))
    u = held - controller.C @ z - controller.D @ read
    return Servo(_system(rates, u, plant.dt), plant, track, False)


def observer_controller(
    plant: SystemLike, K: ControllerLike, L: ControllerLike
) -> System:
    """The controller, for u = -controller(y), that applies K to an observer's estimate.

    The closed loop has the poles of A - B K and those of A - L C. A discrete observer
    predicts: u[k] uses the outputs up to y[k - 1]. A design may stand for K or L. To follow
    a reference, see `state_servo`. Works under `jit`, `vmap` and `grad`.
    """
    plant = _in_step_with_gains(as_plant(plant), K, L)
    n, p = plant.n_states, plant.n_outputs
    K, L = _as_gain("K", K, plant.n_inputs, (n,)), _as_observer_gain(L, plant)
    plant, K, L = in_one_precision(plant, K, L)
    x, y = _signals(plant, n, p)
    return _system([_observer(plant, L, x, -K @ x, y)], K @ x, plant.dt)


def _signals(like: System, *sizes: int) -> list[np.ndarray]:
    return np.split(np.eye(sum(sizes), dtype=like.A.dtype), np.cumsum(sizes)[:-1])


def _system(rates: list[AnyArray], output: AnyArray, dt: Any) -> System:
    top = namespace(rates, output).vstack([output[:0], *rates])
    n = len(top)
    return System(top[:, :n], top[:, n:], output[:, :n], output[:, n:], dt)


def _observer(plant: System, L: Any, x: Any, u: Any, y: Any) -> AnyArray:
    return plant.A @ x + plant.B @ u + L @ (y - plant.C @ x - plant.D @ u)


def _integrator(plant: System, w: Any, error: Any) -> AnyArray:
    """As in `add_integrators`."""
    return error if plant.dt is None else w + plant.dt * error


def _at_rest(plant: AnySystem) -> System:
    """A rational plant with the same constant states."""
    return plant.undelayed() if isinstance(plant, DelaySystem) else as_system(plant)


def steady_state(plant: AnySystem, track: tuple[int, ...]) -> tuple[AnyArray, AnyArray]:
    """The state and the least input that hold the outputs at each unit reference."""
    plant = _at_rest(plant)
    xp, n, rows = namespace(plant), plant.n_states, np.array(track)
    x, u, on_rest, on_outputs = _signals(plant, n, plant.n_inputs, n, len(track))
    drift = plant.A @ x + plant.B @ u - plane_origin(plant) * x
    conditions = on_rest.T @ drift + on_outputs.T @ (plant.C @ x + plant.D @ u)[rows]
    # The equations of a least u under these conditions, with a multiplier for each.
    M = u.T @ u + conditions + conditions.T
    if _is_singular(M):
        raise ValueError(
            f"no constant input holds the outputs {list(track)} at a reference: the plant "
            "has a zero at frequency 0 there, or an integrator that they do not see. "
            "If that is from add_integrators, pass the plant without it"
        )
    solution = xp.linalg.solve(M, on_outputs.T)
    return x @ solution, u @ solution


def _is_singular(M: AnyArray) -> bool:
    """By the condition number in the best units (Bauer 1963). Never, if M is traced."""
    if is_traced(M):
        return False
    M = np.asarray(M)
    try:
        growth = np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(M)) @ np.abs(M))).max()
    except np.linalg.LinAlgError:
        return True
    return growth * np.finfo(M.dtype).eps > 1e-2


def as_track(track: Any, plant: AnySystem) -> tuple[int, ...]:
    m, p = plant.n_inputs, plant.n_outputs
    chosen = tuple(as_indices("track", range(p) if track is None else track, p))
    if not 0 < len(set(chosen)) == len(chosen) <= m:
        raise ValueError(
            f"track must name the outputs that follow a reference, each once: with {m} "
            f"input(s), at most {m} of the plant's {p} can, but it names {list(chosen)}"
        )
    return chosen


def _as_gain(name: str, value: Any, rows: int, columns: tuple[int, ...]) -> Checked:
    """A gain, or a design's. `columns` has its count without integrals, then with."""
    gain = as_matrix(
        name, getattr(value, "K", value), (1, -1) if rows == 1 else (-1, 1)
    )
    if len(gain) != rows or gain.shape[1] not in columns:
        shapes = " or, with the integrals of the tracked outputs, ".join(
            str((rows, count)) for count in columns
        )
        raise ValueError(f"{name} must have shape {shapes}, but has shape {gain.shape}")
    return gain


def _in_step_with_gains(plant: System, K: Any, L: Any) -> System:
    """The plant at the sampling time that it shares with the designs of K and L."""
    if hasattr(L, "controller"):
        # Unlike K, an L from another sampling time is not even roughly right.
        names = "plant and the design of L"
        dt = common_dt(plant.dt, L.controller.dt, names)
        plant = at_dt(unless_apart(plant, L.controller.dt), dt)
    if getattr(K, "controller", None) is not None and not K.controller.n_states:
        plant, _ = in_step(plant, K.controller, "plant and the design of K")
    return plant


def _as_observer_gain(L: Any, plant: System) -> Checked:
    return _as_gain("L", L, plant.n_states, (plant.n_outputs,))


def _as_controller(value: Any, rows: int, columns: tuple[int, ...]) -> System:
    if is_system(value) or isinstance(value, tuple):
        controller = as_system(value, "controller")
        _as_gain("controller", controller.D, rows, columns)
        return controller
    return static_gain(_as_gain("controller", value, rows, columns))


def _plant_and_controller(value: Any) -> tuple[AnySystem, System]:
    if getattr(value, "controller", None) is None:
        raise TypeError("output_servo takes a design, or a plant and a controller")
    if not isinstance(value.plant, AnySystem):
        raise ValueError("design has several plants: pass one of them, and the design")
    return value.plant, value.controller
