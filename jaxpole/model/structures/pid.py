"""PID loops, as a parametric structure."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import ScalarLike, as_count, as_numbers, as_positive, is_traced, namespace
from ..loop import plane_origin
from ..plants.system import System, unchecked_system
from .parametric import Parametric


class PID(eqx.Module):
    """Loops u[i] = -(kp + ki / s + kd s / (filter_time s + 1)) y[j].

    `loops` lists the pairs (i, j), by default (0, 0), (1, 1) and so on. `terms` is
    "PID", "PI", "PD" or any other choice of the three. `filter_time` fixes the
    derivative's filter; by default it is tuned too. On a discrete plant the integral
    is a forward sum, and the filter's pole is exp(-dt / filter_time). `Design.params`
    holds "kp", "ki", "kd" and "filter_time", each with a value for each loop.

    Loops on one input, or from one output, share their integrator: a second one would
    be a mode at 0 that no gain moves.
    """

    loops: tuple[tuple[int, int], ...] | None = eqx.field(static=True)
    terms: str = eqx.field(static=True)
    filter_time: Any

    def __init__(
        self,
        loops: Iterable[tuple[int, int]] | None = None,
        *,
        terms: str = "PID",
        filter_time: ScalarLike | None = None,
    ):
        if not isinstance(terms, str) or not terms or set(terms.upper()) - set("PID"):
            raise ValueError(f"terms must be letters of 'PID', but it is {terms!r}")
        if loops is not None:
            if np.ndim(loops := list(loops)) != 2 or np.shape(loops)[1] != 2:
                raise ValueError("loops must be a list of (input, output) pairs")
            loops = tuple(
                (as_count("a loop's input", i, 0), as_count("a loop's output", j, 0))
                for i, j in loops
            )
        self.loops, self.terms = loops, terms.upper()
        self.filter_time = (
            None if filter_time is None else as_positive("filter_time", filter_time)
        )


class _Wiring(eqx.Module):
    """All of a PID that is not tuned."""

    inputs: Any
    outputs: Any
    integrators: Any
    """A row for each integrator, which marks the loops that share it."""
    at_input: Any
    """For each loop, whether its integrator comes after its gain."""
    filter_time: Any
    dt: Any


class _Tuning(Parametric):
    is_guess: ClassVar[bool] = False

    def tuned_to(self, speed: Array) -> Self:
        """Start the filter ten times faster than the loop, or as fast as dt allows."""
        if "slowing" not in self.params:
            return self
        time, dt = 0.1 / speed, self.args.dt
        time = time if dt is None else dt * jnp.maximum(time, 0.5)
        return eqx.tree_at(lambda x: x.args.filter_time, self, time)

    def describe(self, params: Any) -> Any:
        gains = {name: x for name, x in params.items() if name != "slowing"}
        if "kd" in gains:
            gains["filter_time"] = _filter_times(params, self.args)
        return gains


def _filter_times(params: dict[str, Array], wiring: _Wiring) -> Array:
    # Tuned through its logarithm, the filter stays stable.
    return wiring.filter_time * jnp.exp(params.get("slowing", 0 * params["kd"]))


def _pid_controller(params: dict[str, Array], wiring: _Wiring) -> System:
    to_inputs, from_outputs, dt = wiring.inputs, wiring.outputs, wiring.dt
    direct = params.get("kp", jnp.zeros_like(from_outputs[:, 0]))
    # For each kind of state: the poles, the rows of B, and the rows of C'.
    states = [(direct[:0], from_outputs[:0], to_inputs.T[:0])]
    if "ki" in params:
        pole, step = (0, 1) if dt is None else (1, dt)
        shared = wiring.integrators
        once, gains = shared * (jnp.cumsum(shared, axis=1) == 1), shared * params["ki"]
        reads = jnp.where(wiring.at_input, gains, once) @ from_outputs
        drives = jnp.where(wiring.at_input, once, gains) @ to_inputs.T
        states.append((jnp.full(len(shared), pole, direct.dtype), step * reads, drives))
    if "kd" in params:
        rate = 1 / _filter_times(params, wiring)
        if dt is None:
            pole, step = -rate, rate
        else:
            pole, step = jnp.exp(-rate * dt), -jnp.expm1(-rate * dt)
            rate = step / dt
        drives = to_inputs * -params["kd"] * rate
        states.append((pole, step[:, None] * from_outputs, drives.T))
        direct = direct + params["kd"] * rate
    poles, B, drives = map(jnp.concatenate, zip(*states, strict=True))
    D = to_inputs * direct @ from_outputs
    return unchecked_system(jnp.diag(poles), B, drives.T, D, dt)


def _fewest_integrators(
    inputs: np.ndarray, outputs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`integrators` and `at_input` of `_Wiring`, with as many as the rank of ki.

    An output without which that rank would fall gets an integrator, and the other
    loops get one at their input. By König's theorem no fewer ports meet every loop.
    """
    from scipy.sparse import csgraph, csr_array

    links = np.zeros((inputs.max() + 1, outputs.max() + 1))
    links[inputs, outputs] = 1

    def rank(without: int) -> int:
        kept = np.arange(links.shape[1]) != without
        return csgraph.structural_rank(csr_array(links * kept))

    at_input = np.array([rank(j) for j in outputs]) == rank(-1)
    ports = np.where(at_input, ~inputs, outputs)
    return 1.0 * (ports == np.c_[list(dict.fromkeys(ports))]), at_input


def without_spare_integrators(pid: PID, plant: System, poles: Any, states: int) -> Any:
    """Poles that count an integrator for each loop, less those that sharing saves.

    Such a request has to leave the spare integrators' poles where they are.
    """
    poles = as_numbers("poles", poles, allow_complex=True)
    if "I" not in pid.terms or is_traced(poles) or poles.ndim != 1:
        return poles
    shared, loops = pid_family(pid, plant).args.integrators.shape
    idle = np.flatnonzero(np.asarray(poles) == plane_origin(plant))
    spare = np.clip(len(poles) - states, 0, loops - shared)
    return namespace(poles).delete(poles, idle[:spare]) if spare else poles


def pid_family(pid: PID, plant: System) -> Parametric:
    """The PID for a plant, or for a stack of plants."""
    m, p = plant.n_inputs, plant.n_outputs
    if pid.loops is None and m != p:
        raise ValueError(
            f"PID needs loops, as the plant has {m} inputs and {p} outputs"
        )
    inputs, outputs = np.array(pid.loops or [(k, k) for k in range(m)]).T
    if inputs.max() >= m or outputs.max() >= p:
        raise ValueError(
            f"loops must name inputs below {m} and outputs below {p}: {pid.loops}"
        )
    names = {"P": "kp", "I": "ki", "D": "kd"}
    params = {names[term]: np.zeros(len(inputs)) for term in pid.terms}
    filter_time = pid.filter_time
    if filter_time is None and "kd" in params:
        params["slowing"] = np.zeros(len(inputs))
        filter_time = np.ones(())  # Until it is tuned to the request.
    ports = np.eye(m)[:, inputs], np.eye(p)[outputs]
    wiring = _Wiring(
        *ports, *_fewest_integrators(inputs, outputs), filter_time, plant.dt
    )
    return _Tuning(_pid_controller, params, wiring)
