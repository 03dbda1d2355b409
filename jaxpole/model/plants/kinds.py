"""A plant of any kind, for the calls that take them all."""

from typing import Any

from .delays import DelaySystem
from .measured import Measured, is_frd
from .nonrational import AnySystem, NonRational
from .system import System, as_plant, as_system, unchecked_system


def is_nonrational(value: Any) -> bool:
    return isinstance(value, NonRational) or is_frd(value)


def holds_batch(plant: Any) -> bool:
    if isinstance(plant, DelaySystem):
        return plant.delays.ndim > 1
    if isinstance(plant, Measured):
        return plant.omega.ndim > 1
    return isinstance(plant, System) and plant.A.ndim > 2


def as_any_system(value: Any, name: str = "plant") -> AnySystem:
    """`as_system`, which also lets through dead time and a measured response."""
    if isinstance(value, tuple):
        value = getattr(value, "system", value)  # A Loop stands for its closed loop.
    if not is_nonrational(value):
        return as_system(value, name)
    if is_frd(value):
        return Measured(value)
    if holds_batch(value):
        raise ValueError(f"{name} holds a batch of systems; map over it with jax.vmap")
    if isinstance(value, DelaySystem) and not len(value.delays):
        return unchecked_system(*value.matrices.core, None)
    return value


def as_any_plant(value: Any, name: str = "plant") -> AnySystem:
    plant = as_any_system(value, name)
    return plant if isinstance(plant, NonRational) else as_plant(plant, name=name)


def as_timed_system(value: Any, name: str = "plant") -> System | DelaySystem:
    """A system that has a response in time."""
    system = as_any_system(value, name)
    return system if isinstance(system, DelaySystem) else as_system(system, name)


def like(plant: AnySystem, matrices: Any) -> Any:
    """A system of the plant's kind and time base."""
    if isinstance(plant, NonRational):
        return plant.like(matrices)
    A, B, C, D = matrices
    return System(A, B, C, D, plant.dt)
