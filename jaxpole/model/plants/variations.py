"""Systems made from a plant: its loop closed, integrators added, parts failing."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...linalg.delays.realisation import as_delayed
from ...linalg.frequency.encirclements import Encirclements
from ...linalg.realisation import Realisation
from ...linalg.stability import Spectrum
from ...runtime.compiling import compiled
from ..arrays import as_count, namespace
from ..loop import both_paths
from ..precision import in_one_precision, precision_of
from ..types import ControllerLike
from .kinds import as_any_plant, like
from .measured import Measured
from .nonrational import AnySystem, AnySystemLike, NonRational
from .system import System, as_controller, in_step


def as_indices(name: str, value: Any, count: int) -> list[int]:
    indices = [
        as_count(name, k, least=0) for k in (value if np.iterable(value) else [value])
    ]
    if any(k >= count for k in indices):
        raise ValueError(f"{name} must be below {count}, but holds {max(indices)}")
    return indices


def feedback(plant: AnySystemLike, controller: ControllerLike) -> Any:
    """The closed loop from v to y under u = v - controller(y); the plant's states first.

    A gain may stand for the controller. The loop is of the plant's kind: a `System`,
    a `DelaySystem` or a `Measured`.
    """
    plant = as_any_plant(plant)
    p, m = plant.matrices.shape
    controller = as_controller(controller, (m, p))
    pair = in_step(plant, controller, "plant and controller")
    own, controller = pair if isinstance(plant, System) else in_one_precision(*pair)
    loop = both_paths(own.matrices, controller.matrices).select(slice(m), slice(p))
    return loop_like(own, loop, controller)


def loop_like(plant: AnySystem, matrices: Any, controller: System) -> Any:
    """A closed loop of the plant's kind. A measured one must be told its stability."""
    if not isinstance(plant, Measured):
        return like(plant, matrices)
    with precision_of((plant, controller)) as precision:
        count = precision.deliver(
            counted(*precision.cast((plant.completed(), controller)))
        )
    return plant.closed_like(matrices._replace(spectrum=count[1]))


@compiled()
def counted(plant: Measured, controller: System) -> tuple[Encirclements, Spectrum]:
    count = plant.encirclements(controller.matrices)
    return count, count.spectrum()


def with_state(matrices: Any, count: int | None = None) -> Any:
    """With the states, or the first so many, as further outputs."""
    (A, B, C, D), p = as_delayed(matrices).core, matrices.shape[0]
    stack, identity = namespace(matrices).vstack, np.eye(len(A), dtype=A.dtype)[:count]
    core = Realisation(
        A, B, stack([C[:p], identity, C[p:]]), stack([D[:p], 0 * B[:count], D[p:]])
    )
    return core if isinstance(matrices, Realisation) else matrices._replace(core=core)


def measuring_state(plant: Any, count: int | None = None) -> Any:
    """With the states in the place of its outputs."""
    states = slice(plant.n_outputs, None)
    return like(plant, with_state(plant.matrices, count).select(slice(None), states))


def add_integrators(plant: AnySystemLike, outputs: Iterable[int] | None = None) -> Any:
    """The plant with the integrals of `outputs`, by default all, as further outputs.

    They are also its last states. A gain that stabilises it rejects constant
    disturbances on those outputs. For a discrete plant the integral is a forward sum.
    """
    plant = as_any_plant(plant)
    p = plant.n_outputs
    chosen = as_indices("outputs", range(p) if outputs is None else outputs, p)
    if len(set(chosen)) < len(chosen):
        raise ValueError("outputs names an output twice, which would add a fixed mode")
    k, (hold, step) = len(chosen), (0, 1) if plant.dt is None else (1, plant.dt)
    parts = (
        hold * np.eye(k),
        step * np.eye(p)[chosen],
        np.eye(p + k, k, -p),
        np.eye(p + k, p),
    )
    if isinstance(plant, NonRational):
        return System(*parts, plant.dt) * plant
    return like(plant, plant.matrices.then(Realisation(*parts)))


def with_failures(
    plant: AnySystemLike, *, actuators: Iterable[Any] = (), sensors: Iterable[Any] = ()
) -> list[Any]:
    """The healthy plant, then one for each failure: a list for `place_region`.

    A failure is the index of an input or an output that gives zero, or a list of
    those that fail together. Listing each station's inputs asks that the loop stand
    the loss of any one station.
    """
    plant = as_any_plant(plant)

    def working(name: str, failures: Any, count: int) -> list[np.ndarray]:
        cases = failures if np.iterable(failures) else [failures]
        kept = [~np.isin(range(count), as_indices(name, x, count)) for x in cases]
        return [np.diag(1.0 * on) for on in kept]

    return [
        plant,
        *(plant * on for on in working("actuators", actuators, plant.n_inputs)),
        *(on * plant for on in working("sensors", sensors, plant.n_outputs)),
    ]


def two_controllers(plant: AnySystemLike) -> list[Any]:
    """The plant under u = -(K1 + K2) y, under K2 alone and under K1 alone.

    A design for this list has K1 in the upper half of its gain, and K2 in the lower.
    """
    plant = as_any_plant(plant)
    m = plant.n_inputs
    doubled = plant * np.tile(np.eye(m), 2)
    return with_failures(doubled, actuators=[range(m), range(m, 2 * m)])
