"""Dead time at a plant's inputs, or in the entries of its transfer matrix."""

from functools import partial, reduce
from typing import Any, cast

import numpy as np

from ..linalg.delays.realisation import Delayed, as_delayed
from ..linalg.realisation import Realisation
from ..model.arrays import AnyArray, MatrixLike, is_traced, namespace
from ..model.plants.delays import (
    as_delays,
    delay_system,
    gain_of,
    lags,
    outline_of,
    outlined,
)
from ..model.plants.kinds import as_any_system, is_nonrational
from ..model.plants.measured import Measured
from ..model.plants.nonrational import AnySystemLike
from ..model.plants.sampled_delays import sampled
from ..model.plants.system import System, is_system, operand
from ..model.precision import in_one_precision
from .minimal import minimal


def delayed(system: AnySystemLike | MatrixLike, delays: MatrixLike) -> Any:
    """The system with dead time: one for all, one for each input, or one for each entry.

    A number or a matrix is a gain, so `delayed(1, 2)` is exp(-2 s). The result is a
    `DelaySystem`. A discrete system gets a state for each sample of its delays, which must
    be whole samples, and a `Measured` stays one. Without any delay the system stays as
    it is. Works under `jit`, `vmap` and `grad`, in the system and in the delays.

    Dead times at the inputs, at the outputs or at both keep the states as they are. Other
    matrices of delays need states for each row or for each column.
    """
    if isinstance(system, list) and any(
        is_system(x) or is_nonrational(x) for x in system
    ):
        return [delayed(x, delays) for x in cast(list[Any], system)]
    plant = as_any_system(
        system if is_nonrational(system) else operand(system, (1, 1)), "system"
    )
    p, m = plant.n_outputs, plant.n_inputs
    delays = as_delays(delays)
    if delays.shape not in ((), (m,), (p, m)):
        raise ValueError(
            f"delays must be one time, one for each of the plant's {m} input(s), or a "
            f"{p} by {m} matrix, outputs by inputs, but has shape {delays.shape}"
        )
    given = cast(Any, plant)
    plant, delays = in_one_precision(plant, delays)
    if isinstance(plant, Measured):
        turn = namespace(plant, delays).exp(-1j * plant.omega[:, None, None] * delays)
        return plant.like(plant.matrices._replace(response=plant.response * turn))
    delays = delays if is_traced(delays) else np.asarray(delays)
    # Inside `jit`, even what is made of concrete JAX arrays is traced.
    traced = is_traced(plant, namespace(plant).zeros(()))
    reduced = isinstance(plant, System) and not traced
    join = partial(_with_delays, delays=delays, dt=plant.dt)
    whole = delay_system(join(plant.matrices, reduced=reduced))
    if not len(whole.delays):
        return given if is_traced(plant) else plant
    if is_traced(whole) and not is_traced(delays) and (outline := outline_of(given)):
        whole = outlined(whole, join(outline, reduced=False))
    return whole if plant.dt is None else sampled(whole, plant.dt, discrete=True)


def _with_delays(plant: Any, delays: AnyArray, dt: Any, reduced: bool) -> Delayed:
    """If `reduced`, each copy of the plant keeps only the states that it needs."""
    (p, m), xp = plant.shape, namespace(delays)
    if delays.ndim < 2 or p == 1:
        return lags(xp.broadcast_to(delays.ravel(), (m,))).then(plant)
    if m == 1:
        return as_delayed(plant).then(lags(delays[:, 0]))
    if not is_traced(delays):
        given = np.asarray(delays)
        late = given.min(axis=0)
        rest = (given - late).min(axis=1)
        if np.allclose(given, late + rest[:, None], rtol=1e-12, atol=0):
            return lags(late).then(plant).then(lags(rest))
    by_rows = _by_rows(as_delayed(plant), delays, dt, reduced)
    by_columns = _by_rows(as_delayed(plant).dual(), delays.T, dt, reduced).dual()
    return min(by_rows, by_columns, key=lambda x: len(x.core.A))


def _by_rows(whole: Delayed, delays: AnyArray, dt: Any, reduced: bool) -> Delayed:
    """Each output from a copy of the plant, with the states and delays that it needs."""
    rows = []
    for k, times in enumerate(delays):
        row, used = (
            whole.select(slice(None), slice(k, k + 1)),
            np.ones(len(times), bool),
        )
        if reduced:
            least = row.core
            if len(least.A):
                least = minimal(System(*least, dt)).matrices
            used = np.any(np.vstack([least.B, least.D]) != 0, axis=0)
            row = as_delayed(Realisation(*(np.asarray(X, times.dtype) for X in least)))
        picked = gain_of(np.eye(len(used), dtype=times.dtype)[used])
        own = lags(times[used]).then(row.select(np.flatnonzero(used), slice(None)))
        rows.append(as_delayed(picked).then(own))
    copies = np.tile(np.eye(delays.shape[1], dtype=delays.dtype), (len(delays), 1))
    return as_delayed(gain_of(copies)).then(reduce(Delayed.beside, rows))
