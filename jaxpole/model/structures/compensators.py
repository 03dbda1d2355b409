"""Every structure, at any order, as a static structure on the augmented plant."""

from typing import Any

import numpy as np

from ..arrays import as_count, is_traced, namespace
from ..plants.system import System
from .parametric import Parametric, parametric_map
from .pid import PID
from .pid_form import pid_map
from .static import (
    Affine,
    Decentralized,
    GainMap,
    Pattern,
    Station,
    Unstructured,
    as_gain_map,
)

AnyStructure = Pattern | Decentralized | Affine | Parametric | PID


def stations_of(structure: Any, m: int, p: int) -> tuple[Station, ...]:
    """The parts of a structure that each get a compensator.

    A pattern has one for each distinct row of its mask, so that the controller's
    transfer function keeps the pattern.
    """
    if isinstance(structure, Affine | Parametric | PID):
        raise ValueError(
            f"order does not apply to {type(structure).__name__}: "
            "give a compensator of this form its states with Parametric"
        )
    as_gain_map(structure, m, p)
    if structure is None:
        return ((tuple(range(m)), tuple(range(p))),)
    if isinstance(structure, Decentralized):
        return structure.stations
    if is_traced(structure.mask):
        raise TypeError(
            "with an order the mask decides a shape, so it must be concrete"
        )
    inputs: dict[tuple[int, ...], list[int]] = {}
    for i, row in enumerate(np.asarray(structure.mask)):
        if row.any():
            inputs.setdefault(tuple(np.flatnonzero(row).tolist()), []).append(i)
    return tuple((tuple(rows), outputs) for outputs, rows in inputs.items())


def as_orders(order: Any, count: int) -> tuple[int, ...]:
    """An order for each of `count` stations."""
    if isinstance(order, str):
        raise ValueError(f"order must be a number, a list or 'auto', not {order!r}")
    orders = list(order) if np.iterable(order) else [order] * count
    if len(orders) != count:
        raise ValueError(f"order must list {count} orders, one a station, not {order}")
    return tuple(as_count("order", q, least=0) for q in orders)


def realise(
    structure: Any, plant: System, order: Any, in_form: bool = False
) -> tuple[GainMap, int]:
    """The static structure of the augmented plant, and the states to add to it.

    With `in_form`, a PID starts out in its usual form.
    """
    m, p = plant.n_inputs, plant.n_outputs
    if type(order) is int and order == 0:
        if isinstance(structure, PID):
            return pid_map(structure, plant, in_form)
        if isinstance(structure, Parametric):
            return parametric_map(structure, plant)
        return as_gain_map(structure, m, p), 0
    stations = stations_of(structure, m, p)
    orders = as_orders(order, len(stations))
    total = sum(orders)
    if structure is None:
        return Unstructured(m + total, p + total), total
    ends = np.cumsum(orders)
    grown = Decentralized(
        (
            [*inputs, *range(m + end - q, m + end)],
            [*outputs, *range(p + end - q, p + end)],
        )
        for (inputs, outputs), q, end in zip(stations, orders, ends, strict=True)
    ).pattern(m + total, p + total)
    if isinstance(structure, Pattern):
        fixed = namespace(structure.fixed).pad(structure.fixed, (0, total))
        return Pattern(grown.mask, fixed), total
    return grown, total
