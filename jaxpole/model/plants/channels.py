"""Paths from disturbances to errors, through a plant whose loop is still open."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...linalg.delays.realisation import as_delayed
from ..arrays import AnyArray, MatrixLike, as_count, as_matrix, is_traced, namespace
from .delays import DelaySystem
from .kinds import as_timed_system, like
from .system import System, SystemLike

LOOP_FUNCTIONS = ("S", "T", "KS", "SG", "Si", "Ti")


class Channel(eqx.Module):
    """A path from disturbances w to errors z, beside a plant's own u and y.

        dx/dt += B w,    z = C x + D w + Du u,    y += Dy w

    A matrix that is None is zero. A flat B is one disturbance and a flat C one error.
    A channel is a pytree, so it passes through `jit`, `vmap` and `grad`.
    """

    B: AnyArray
    C: AnyArray
    D: AnyArray
    Du: AnyArray | None
    Dy: AnyArray | None

    def __init__(
        self,
        B: MatrixLike,
        C: MatrixLike,
        D: MatrixLike | None = None,
        Du: MatrixLike | None = None,
        Dy: MatrixLike | None = None,
    ):
        B, C = as_matrix("B", B, (-1, 1)), as_matrix("C", C, (1, -1))
        if len(B) != C.shape[1]:
            raise ValueError(
                "a channel's B needs a row, and its C a column, for each state, "
                f"but they have shapes {B.shape} and {C.shape}"
            )
        errors, disturbances = len(C), B.shape[1]
        if not (errors and disturbances):
            raise ValueError("a channel needs a column of B and a row of C at least")
        D = _block("D", D, errors, disturbances)
        self.B, self.C = B, C
        self.D = np.zeros((errors, disturbances)) if D is None else D
        self.Du = _block("Du", Du, errors, -1)
        self.Dy = _block("Dy", Dy, -1, disturbances)


def _block(name: str, value: Any, rows: int, columns: int) -> AnyArray | None:
    """A matrix of this shape, where -1 is any size. None, or the number 0, gives None."""
    if value is None:
        return None
    X = as_matrix(name, value, (1, -1) if rows == 1 or columns > 1 else (-1, 1))
    if np.ndim(value) == 0 and not is_traced(X) and not np.any(X):
        return None
    if rows not in (-1, len(X)) or columns not in (-1, X.shape[1]):
        needs = [f"{rows} row(s), as C has"] * (rows > 0)
        needs += [f"{columns} column(s), as B has"] * (columns > 0)
        raise ValueError(
            f"a channel's {name} must have {' and '.join(needs)}, "
            f"but has shape {X.shape}"
        )
    return X


def unchecked_channel(*matrices: Any) -> Channel:
    """A channel from B, C, D, Du and Dy as they are."""
    channel = object.__new__(Channel)
    vars(channel).update(zip(("B", "C", "D", "Du", "Dy"), matrices, strict=True))
    return channel


def partition(
    P: SystemLike | DelaySystem, n_measurements: int, n_controls: int
) -> tuple[Any, Channel]:
    """Split a generalised plant from (w, u) to (z, y) into the plant and its channel.

    The measurements y are the last outputs of P, and the controls u its last inputs,
    as in `hinfsyn`. Mind the sign: here u = -controller(y). With dead time in P, the
    channel shares the plant's delays, and so belongs to that plant alone.
    """
    P = as_timed_system(P, "P")
    for name, count, total, kind in (
        ("n_measurements", n_measurements, P.n_outputs, "outputs"),
        ("n_controls", n_controls, P.n_inputs, "inputs"),
    ):
        if as_count(name, count) >= total:
            raise ValueError(
                f"{name} must be below the {total} {kind} of P, to leave some for the "
                f"channel, but it is {count}"
            )
    z, w = P.n_outputs - n_measurements, P.n_inputs - n_controls
    plant = like(P, P.matrices.select(slice(w, None), slice(z, None)))
    _, B, C, D = as_delayed(P.matrices).core
    return plant, Channel(B[:, :w], C[:z], D[:z, :w], D[:z, w:], D[z:, :w])


def loop_channel(name: str, plant: System) -> Channel:
    """The channel whose closed loop is one of `LOOP_FUNCTIONS`."""
    B, C, D = plant.B, plant.C, plant.D
    xp, (p, m), n = namespace(plant), D.shape, plant.n_states
    inputs, outputs = xp.eye(m, dtype=D.dtype), xp.eye(p, dtype=D.dtype)
    unfed, unseen = xp.zeros((n, p), D.dtype), xp.zeros((m, n), D.dtype)
    matrices = {
        "S": (unfed, C, outputs, D, outputs),
        "T": (unfed, -C, 0 * outputs, -D, outputs),
        "KS": (unfed, unseen, 0 * D.T, -inputs, outputs),
        "SG": (B, C, D, D, D),
        "Si": (B, unseen, inputs, inputs, D),
        "Ti": (B, unseen, 0 * inputs, -inputs, D),
    }
    return unchecked_channel(*matrices[name])


def stack_channels(channels: Sequence[Channel]) -> Channel:
    """Channels along a first axis. Zeros, which change no norm, make them one size."""
    xp = namespace(channels)

    def stack(name: str) -> AnyArray | None:
        matrices = [getattr(channel, name) for channel in channels]
        shapes = [X.shape for X in matrices if X is not None]
        if not shapes:
            return None
        rows, columns = map(max, zip(*shapes, strict=True))
        if name in ("Du", "Dy") and len({x[name == "Du"] for x in shapes}) > 1:
            raise ValueError(f"the channels' {name} fit different plants: {shapes}")
        rows = max(len(x.C) for x in channels) if name == "Du" else rows
        columns = max(x.B.shape[1] for x in channels) if name == "Dy" else columns
        matrices = [np.zeros((0, 0)) if X is None else X for X in matrices]
        return xp.stack(
            [
                xp.pad(X, [(0, rows - len(X)), (0, columns - X.shape[1])])
                for X in matrices
            ]
        )

    return unchecked_channel(*map(stack, ("B", "C", "D", "Du", "Dy")))


def pick_channel(stack: Channel, number: Any, states: int) -> Channel:
    """One of a stack, for a plant with so many states."""
    B, C, *rest = (
        None if X is None else jnp.asarray(X)[number]
        for X in (stack.B, stack.C, stack.D, stack.Du, stack.Dy)
    )
    assert B is not None and C is not None
    return unchecked_channel(B[:states], C[:, :states], *rest)
