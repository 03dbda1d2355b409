"""Systems made from a plant: its loop closed, integrators added, parts failing."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arrays import as_count, namespace, require_gain_shape
from ..types import ControllerLike
from .system import System, SystemLike, as_plant, as_system, in_step


def as_indices(name: str, value: Any, count: int) -> list[int]:
    indices = [
        as_count(name, k, least=0) for k in (value if np.iterable(value) else [value])
    ]
    if any(k >= count for k in indices):
        raise ValueError(f"{name} must be below {count}, but holds {max(indices)}")
    return indices


def feedback(plant: SystemLike, controller: ControllerLike) -> System:
    """The closed loop from v to y under u = v - controller(y); the plant's states first."""
    controller = getattr(controller, "controller", controller)
    plant, controller = as_plant(plant), as_system(controller, "controller")
    p, m = plant.D.shape
    require_gain_shape("controller", controller.D.shape, (m, p))
    plant, controller = in_step(plant, controller, "plant and controller")
    # The plant's inputs take minus the controller's outputs, and that reads the plant's.
    wiring = np.eye(m + p, k=p) - np.eye(m + p, k=-m)
    loop = plant.matrices.beside(controller.matrices).closed(wiring)
    A, B, C, D = loop.select(slice(m), slice(p))
    return System(A, B, C, D, plant.dt)


def add_integrators(plant: SystemLike, outputs: Iterable[int] | None = None) -> System:
    """The plant with the integrals of `outputs`, by default all, as further outputs.

    They are also its last states. A gain that stabilises it rejects constant
    disturbances on those outputs. For a discrete plant the integral is a forward sum.
    """
    plant = as_plant(plant)
    n, m, p = plant.n_states, plant.n_inputs, plant.n_outputs
    chosen = as_indices("outputs", range(p) if outputs is None else outputs, p)
    if len(set(chosen)) < len(chosen):
        raise ValueError("outputs names an output twice, which would add a fixed mode")
    k, block = len(chosen), namespace(plant).block
    hold, step = (0, 1) if plant.dt is None else (1, plant.dt)
    pick = step * np.eye(p)[chosen]
    return System(
        block([[plant.A, np.zeros((n, k))], [pick @ plant.C, hold * np.eye(k)]]),
        block([[plant.B], [pick @ plant.D]]),
        block([[plant.C, np.zeros((p, k))], [np.zeros((k, n)), np.eye(k)]]),
        block([[plant.D], [np.zeros((k, m))]]),
        plant.dt,
    )


def with_failures(
    plant: SystemLike, *, actuators: Iterable[Any] = (), sensors: Iterable[Any] = ()
) -> list[System]:
    """The healthy plant, then one for each failure: a list for `place_region`.

    A failure is the index of an input or an output that gives zero, or a list of
    those that fail together. Listing each station's inputs asks that the loop stand
    the loss of any one station.
    """
    plant = as_plant(plant)
    A, B, C, D, dt = plant.A, plant.B, plant.C, plant.D, plant.dt

    def working(name: str, failures: Any, count: int) -> list[np.ndarray]:
        cases = failures if np.iterable(failures) else [failures]
        return [~np.isin(range(count), as_indices(name, case, count)) for case in cases]

    return [
        plant,
        *(
            System(A, B * on, C, D * on, dt)
            for on in working("actuators", actuators, B.shape[1])
        ),
        *(
            System(A, B, C * on[:, None], D * on[:, None], dt)
            for on in working("sensors", sensors, len(C))
        ),
    ]


def two_controllers(plant: SystemLike) -> list[System]:
    """The plant under u = -(K1 + K2) y, under K2 alone and under K1 alone.

    A design for this list has K1 in the upper half of its gain, and K2 in the lower.
    """
    plant = as_plant(plant)
    m, tile = plant.n_inputs, namespace(plant).tile
    doubled = System(plant.A, tile(plant.B, 2), plant.C, tile(plant.D, 2), plant.dt)
    return with_failures(doubled, actuators=[range(m), range(m, 2 * m)])
