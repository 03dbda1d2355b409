"""The caller's `init`, as the start of any structure."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..model.arrays import as_gain, as_numbers, is_traced, namespace
from ..model.loop import plane_origin
from ..model.notices import warn
from ..model.plants.system import System, is_system, static_gain
from ..model.precision import precision_of
from ..model.structures.parametric import Parametric, ParametricMap, as_block
from ..model.structures.pid_form import PIDMap
from ..model.structures.ranges import require_known
from ..model.structures.static import Affine, GainMap
from ..runtime.compiling import compiled

# A controller whose response is missed by more than this share is not of the structure.
_SAME = 1e-6


def is_earlier_result(init: Any) -> bool:
    """Whether it is a design or its named params, and so likely to be near the best."""
    return hasattr(init, "controller") or isinstance(init, Mapping)


def started(
    structure: GainMap, init: Any, plant: System, order: int
) -> tuple[GainMap, Any]:
    """The structure and the gain to start from. One with parameters holds its own start."""
    if init is None:
        return structure, None
    controller = getattr(init, "controller", init)
    if not isinstance(structure, ParametricMap):
        return structure, _as_block(structure, controller, plant, order)
    params = getattr(init, "params", init)
    if not _has_form(structure, params) and not isinstance(controller, Mapping):
        shape = plant.n_inputs, plant.n_outputs
        if not is_system(controller):
            controller = static_gain(as_gain("init", controller, shape))
        as_gain("init", controller.D, shape)
        params = _fitted(structure, controller, plant)
    if isinstance(params, Mapping):
        known = structure.family.params
        for name in params:
            require_known("init", name, known if isinstance(known, Mapping) else ())
        if isinstance(structure, PIDMap):
            return structure.started_at(
                {x: as_numbers("init", params[x]) for x in params}
            ), None
    return structure.started_at(params), None


def _as_block(structure: GainMap, init: Any, plant: System, order: int) -> Any:
    shape = (plant.n_inputs, plant.n_outputs)
    if isinstance(init, Mapping):
        raise TypeError(
            "init has named params, but this structure has none: give a gain"
        )
    if not is_system(init):
        values = as_numbers("init", init)
        if isinstance(structure, Affine) and values.shape == (structure.size,) != (
            np.prod(shape),
        ):
            return structure.offset + namespace(values, structure).tensordot(
                values, structure.basis, 1
            )
        K = as_gain("init", init, shape)
        return namespace(K).pad(K, (0, order)) if order else K
    as_gain("init", init.D, shape)
    if not init.n_states:
        return _as_block(structure, init.D, plant, order)
    if init.n_states != order:
        raise ValueError(f"init has {init.n_states} states, but the order is {order}")
    return as_block(init, plane_origin(plant))


def _has_form(structure: ParametricMap, params: Any) -> bool:
    """Whether these could be the structure's params, or some of them by name."""
    own = structure.family.params
    if isinstance(params, Mapping) and isinstance(own, Mapping):
        return set(params) <= set(own)
    if params is None or is_system(params):
        return False
    shapes = (jax.tree.map(np.shape, x) for x in (own, params))
    return next(shapes) == next(shapes)


def _responses(system: System, points: np.ndarray) -> np.ndarray:
    A, B, C, D = (np.asarray(X, float) for X in system.matrices)
    return D + C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])


@compiled()
def _controller(family: Parametric, params: Any) -> Any:
    return family.controller(params)


def _fitted(structure: ParametricMap, controller: System, plant: System) -> Any:
    """The params that give this controller's response, by least squares."""
    from scipy.optimize import least_squares

    if is_traced(structure, controller):
        raise TypeError("under jit, vmap or grad, init must be this structure's params")
    origin, family = plane_origin(plant), structure.family
    poles = np.linalg.eigvals(np.asarray(controller.A, float))
    sizes = np.abs(poles - origin)
    sizes = np.append(
        sizes[sizes > 1e-12 * sizes.max(initial=0)], [1.0] * (not sizes.any())
    )
    points = origin + np.exp(1.2j) * np.geomspace(
        sizes.min() / 1e4, sizes.max() * 100, 60
    )
    wanted = _responses(controller, points)
    scale = (
        np.abs(wanted) + 1e-6 * np.abs(wanted).max(axis=(1, 2), keepdims=True) + 1e-300
    )
    first, ranges = family.params, family.ranges
    if isinstance(structure, PIDMap):
        first, ranges = dict(first), structure.ranges
        if "filter_time" in structure.names:
            rates = (
                sizes
                if plant.dt is None
                else -np.log(np.clip(1 - sizes, 1e-16, None)) / plant.dt
            )
            first["filter_time"] = np.full(len(structure.owners), 1 / np.median(rates))

    with precision_of(()) as precision:
        frozen = precision.cast(structure.frozen().family)
        leaves, tree = jax.tree.flatten(first)
        flat = np.concatenate([np.ravel(x) for x in leaves], dtype=float)
        ends = np.cumsum([np.size(x) for x in leaves])

        def unravel(x: np.ndarray) -> Any:
            parts = zip(np.split(x, ends[:-1]), leaves, strict=True)
            return tree.unflatten([y.reshape(np.shape(own)) for y, own in parts])

        def misfit(x: np.ndarray) -> np.ndarray:
            found = _controller(frozen, unravel(x))
            found = (
                found
                if isinstance(found, System)
                else static_gain(np.atleast_2d(found))
            )
            return ((_responses(found, points) - wanted) / scale).ravel().view(float)

        size = np.where(flat == 0, 1, np.abs(flat))
        tight: Any = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
        fit = least_squares(
            lambda x: misfit(x * size), flat / size, x_scale="jac", **tight
        )
        x, missed = fit.x * size, np.abs(fit.fun).max()
        # What the controller lacks comes out as noise, of either sign.
        for k in np.flatnonzero(np.asarray(flat) == 0):
            without = x * (np.arange(len(x)) != k)
            x = without if np.abs(misfit(without)).max() < missed + _SAME / 100 else x
        params = jax.tree.map(np.asarray, unravel(x))
    if not missed < _SAME:
        warn(
            "init is not found among this structure's controllers, so the search starts "
            f"from the nearest, whose response differs by {100 * missed:.2g}%"
        )
    for name, ends in ranges.items():
        rounded = np.clip(
            params[name], *(-np.inf if ends[0] is None else ends[0], ends[1])
        )
        if not missed < _SAME or np.allclose(rounded, params[name], _SAME, 0):
            params[name] = rounded
    return params
