"""PID loops, as a parametric structure."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import ScalarLike, as_count, as_numbers, as_positive, is_traced, namespace
from ..loop import plane_origin
from ..plants.system import System, unchecked_system
from .parametric import Parametric
from .ranges import Ranges, RangesLike, as_ranges

GAINS = {"kp": "P", "ki": "I", "kd": "D"}


class PID(eqx.Module):
    """Loops u[i] = -(kp + ki / s + kd s / (filter_time s + 1)) y[j].

    `loops` lists the pairs (i, j), by default (0, 0), (1, 1) and so on. `terms` is
    "PID", "PI", "PD" or any other choice of the three. `filter_time` fixes the
    derivative's filter; by default it is tuned too. On a discrete plant the integral
    is a forward sum, and the filter's pole is exp(-dt / filter_time). `Design.params`
    holds "kp", "ki", "kd" and "filter_time", each with a value for each loop.

    `place_region` keeps a loop's gains of one sign, and its filter's time between
    kd / (100 kp) and kd / kp, and at least dt / 2. It leaves that form only if it finds
    nothing inside, and says so. `ranges` gives any of the four names a (low, high), with
    None for an open end. A range, a `filter_time` or an `init` outside the form lifts the
    rule that it conflicts with. Cross terms between loops may have any sign.

    Loops on one input, or from one output, share their integrator: a second one would
    be a mode at 0 that no gain moves.
    """

    loops: tuple[tuple[int, int], ...] | None = eqx.field(static=True)
    terms: str = eqx.field(static=True)
    filter_time: Any
    ranges: Ranges

    def __init__(
        self,
        loops: Iterable[tuple[int, int]] | None = None,
        *,
        terms: str = "PID",
        filter_time: ScalarLike | None = None,
        ranges: RangesLike | None = None,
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
        self.ranges = as_ranges(ranges, self.names)
        if times := self.ranges.get("filter_time"):
            if filter_time is not None:
                raise ValueError("filter_time is fixed, so it can have no range")
            if times[1] is not None and not is_traced(times) and np.any(times[1] <= 0):
                raise ValueError(
                    "the range of filter_time is empty: a time is positive"
                )

    @property
    def names(self) -> list[str]:
        """Those of `Design.params`."""
        gains = [name for name, term in GAINS.items() if term in self.terms]
        return gains + ["filter_time"] * ("kd" in gains)

    def pairs(self, inputs: int) -> list[tuple[int, int]]:
        """The loops on a plant with so many inputs."""
        return list(self.loops or [(k, k) for k in range(inputs)])


class _Wiring(eqx.Module):
    """All of a PID that is not tuned."""

    inputs: Any
    outputs: Any
    integrators: Any
    """A row for each integrator, which marks the loops that share it."""
    at_input: Any
    """For each loop, whether its integrator comes after its gain."""
    dt: Any

    def n_states(self, terms: str) -> int:
        integrators, loops = self.integrators.shape
        return ("I" in terms) * integrators + ("D" in terms) * loops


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
        rate = 1 / params["filter_time"]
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
    inputs, outputs = np.array(pid.pairs(m)).T
    if inputs.max() >= m or outputs.max() >= p:
        raise ValueError(
            f"loops must name inputs below {m} and outputs below {p}: {pid.loops}"
        )
    params: dict[str, Any] = {name: np.zeros(len(inputs)) for name in pid.names}
    if "kd" in params:
        time = 1 if pid.filter_time is None else pid.filter_time
        params["filter_time"] = time + params["filter_time"]
    ports = np.eye(m)[:, inputs], np.eye(p)[outputs]
    wiring = _Wiring(*ports, *_fewest_integrators(inputs, outputs), plant.dt)
    return Parametric(_pid_controller, params, wiring)
