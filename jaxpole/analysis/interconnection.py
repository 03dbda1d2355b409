"""Subsystems coupled through an interaction system (Linnemann 1984)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..linalg.realisation import Realisation
from ..model.arrays import MatrixLike, as_matrix, is_traced
from ..model.plants.sampling import common_dt
from ..model.plants.system import (
    System,
    SystemLike,
    as_plant,
    as_system,
    is_system,
    static_gain,
)
from ..model.plants.variations import feedback
from ..model.structures.static import Decentralized
from . import controllability, observability
from .text import format_poles


@dataclass(frozen=True, eq=False)
class Interconnection:
    """A `plant` and its `structure` of stations; it unpacks into those two.

    `violations` names each condition of Linnemann's Theorem 1 that fails. With none,
    some decentralized compensator stabilises the plant. The converse does not hold.
    """

    plant: System
    structure: Decentralized
    violations: tuple[str, ...]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.plant, self.structure))


def interconnect(
    subsystems: Iterable[Any], interaction: SystemLike | MatrixLike
) -> Interconnection:
    """Couple subsystems by u = interaction(y) + v, with a station for each.

    y and u stack all the subsystems' outputs and inputs, and v is the plant's input.
    The interaction is a matrix P, or a system (M, L, N, P) whose states come last.
    """
    parts = [as_plant(x, name=f"subsystems[{k}]") for k, x in enumerate(subsystems)]
    if not parts:
        raise ValueError("subsystems is empty")
    link = _as_interaction(interaction)
    if is_traced(parts, link):
        raise TypeError("interconnect decides ranks, so it needs concrete input")
    dt = parts[0].dt
    for k, part in enumerate(parts):
        dt = common_dt(dt, part.dt, f"subsystems[{k}] and those before it")
    # A gain, or bare matrices, have no time base of their own.
    if link.dt is not None or (is_system(interaction) and link.n_states):
        dt = common_dt(dt, link.dt, "subsystems and interaction")
    A, B, C, D = reduce(Realisation.beside, (part.matrices for part in parts))
    if link.D.shape != D.T.shape:
        raise ValueError(
            f"interaction must take the {D.shape[0]} outputs to the {D.shape[1]} inputs, "
            f"but its gain has shape {link.D.shape}"
        )
    if np.linalg.cond(np.eye(len(link.D)) - link.D @ D) * np.finfo(float).eps > 1e-3:
        raise ValueError("interaction closes a singular algebraic loop through D")
    plant = feedback(
        System(A, B, C, D, dt), System(link.A, link.B, -link.C, -link.D, dt)
    )

    def blocks(sizes: list[int]) -> list[np.ndarray]:
        return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])

    inputs, outputs = (
        blocks([x.n_inputs for x in parts]),
        blocks([x.n_outputs for x in parts]),
    )
    return Interconnection(
        plant,
        Decentralized(zip(inputs, outputs, strict=True)),
        tuple(_violations(parts, link, dt)),
    )


def _as_interaction(value: Any) -> System:
    if isinstance(value, tuple) or is_system(value):
        return as_system(value, "interaction")
    return static_gain(as_matrix("interaction", value))


def _violations(parts: list[System], link: System, dt: Any) -> Iterator[str]:
    def unstable(modes: Any, system: System) -> str:
        rounding = 1e-12 * np.abs(np.linalg.eigvals(system.A)).max(initial=0)
        modes = np.asarray(modes, complex)
        excess = np.real(modes) if dt is None else np.abs(modes) - 1
        return format_poles(modes[excess >= -rounding])

    for k, part in enumerate(parts):
        for test, lack in (
            (controllability, "stabilisable"),
            (observability, "detectable"),
        ):
            if modes := unstable(test(part).hidden_modes, part):
                yield f"subsystem {k} is not {lack}: it hides the unstable mode {modes}"
        if np.any(part.D):
            yield f"subsystem {k} has feedthrough, which the theorem does not cover"
    if modes := unstable(np.linalg.eigvals(link.A), link):
        yield f"the interaction is not stable: it has the mode {modes}"
