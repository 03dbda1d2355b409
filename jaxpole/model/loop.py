"""The closed loop, as objectives and the verification see it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg.basics import namespace
from ..linalg.realisation import Realisation
from .plants.channels import Channel
from .plants.system import System, unchecked_system


class _Parts(NamedTuple):
    K: Float[Array, "m+q p+q"]
    A: Float[Array, "n+q n+q"]
    B: Float[Array, "n+q m"]
    C: Float[Array, "p n+q"]
    F: Float[Array, "m n+q"]
    dt: Any
    order: int


class Loop(_Parts):
    """The closed loop from v to y under u = v - controller(y), in the caller's units.

    Its state is the plant's followed by the compensator's `order` states. For a
    static gain K is that gain; for a compensator it is the matrix [[D, C], [B, A]] of
    the controller, with A - I in place of A in discrete time. The control is u = -F x.

    It unpacks into K, A, B, C, F, dt and order. By name it also has `params`, as
    `Design.params`; the open `plant`; and that plant's `number` in the caller's list.

    A call that takes a design takes a loop, for its `plant` and `controller`. One that
    takes a system takes it for its `system`.
    """

    params: Any = None
    plant: Any = None
    number: Any = None
    _ignored: Any = None
    """The fixed modes that the request lets be, as a row of `Ignored`."""
    _weights: Any = None
    """The reference weights (b, c) of the servos that are made from it."""

    @property
    def controller(self) -> System:
        """For u = -controller(y)."""
        if self.plant is None:
            raise TypeError("this Loop has no plant, which a design's loops have")
        # Unlike `order`, a shape stays known when the loop passes through `jit`.
        return from_block(self.K, len(self.K) - self.plant.n_inputs, self.plant)

    @property
    def system(self) -> System:
        """From v, a disturbance at the plant's input, to y."""
        direct = self.controller.D
        D = through(self.plant.D, direct)
        return unchecked_system(self.A, self.B, self.C, D, self.plant.dt)

    def _replace(self, **changes: Any) -> "Loop":  # pyright: ignore
        parts = {x: changes.pop(x, getattr(self, x)) for x in (*self._fields, *_NAMED)}
        if changes:
            raise ValueError(f"a Loop has no {', '.join(changes)}")
        return _loop_of(parts.values())


def _loop_of(parts: Iterable[Any]) -> Loop:
    parts, count = list(parts), len(Loop._fields)
    loop = Loop(*parts[:count])
    vars(loop).update(zip(_NAMED, parts[count:], strict=True))
    return loop


_NAMED = ("params", "plant", "number", "_ignored", "_weights")
jax.tree_util.register_pytree_node(
    Loop,
    lambda loop: ((*loop, *(getattr(loop, x) for x in _NAMED)), None),
    lambda _, parts: _loop_of(parts),
)


def plane_origin(plant: System) -> float:
    """Where slow poles crowd: 0 in the s-plane, and 1 in the z-plane."""
    return 0.0 if plant.dt is None else 1.0


def augment(plant: System, order: int) -> System:
    """The plant on which a compensator is a static gain (Misra 1987, section 4.4)."""
    if order == 0:
        return plant

    def extend(X: Array, corner: float) -> Array:
        X = jnp.pad(X, [(0, 0)] * (X.ndim - 2) + [(0, order)] * 2)
        return X.at[..., -order:, -order:].set(corner * jnp.eye(order, dtype=X.dtype))

    corners = (plane_origin(plant), -1, 1, 0)
    matrices = map(extend, plant.matrices, corners)
    return unchecked_system(*matrices, plant.dt)


def from_block(K: Array, order: int, plant: System) -> System:
    """The controller that is the static gain K on the augmented plant."""
    m, p = plant.n_inputs, plant.n_outputs
    A = K[m:, p:] + plane_origin(plant) * np.eye(order, dtype=K.dtype)
    dt = plant.dt[()] if isinstance(plant.dt, np.ndarray) else plant.dt
    return unchecked_system(A, K[m:, :p], K[:m, p:], K[:m, :p], dt)


def through(K: Float[Array, "m p"], D: Float[Array, "p m"]) -> Float[Array, "m p"]:
    """K (I + D K)^-1: the gain that acts on C x once the algebraic loop is solved."""
    xp = namespace(K, D)
    return xp.linalg.solve(xp.eye(len(K), dtype=K.dtype) + K @ D, K)


def close(plant: System, K: Array, order: int, feedthrough: bool) -> Loop:
    """Close the loop of one plant, with no scaling in between."""
    m, p = plant.n_inputs, plant.n_outputs
    A, B, C, _ = augment(plant, order).matrices.closed(K, feedthrough)
    return Loop(K, A, B[:, :m], C[:p], K[:m] @ C, plant.dt, order)._replace(plant=plant)


def close_channel(loop: Loop, channel: Channel) -> Realisation:
    """The closed loop from the channel's disturbances to its errors."""
    states, m = (0, loop.order), loop.plant.n_inputs
    B, C = jnp.pad(channel.B, (states, (0, 0))), jnp.pad(channel.C, ((0, 0), states))
    D = channel.D
    if channel.Du is not None:
        C -= channel.Du @ loop.F
    if channel.Dy is not None:
        whole = augment(loop.plant, loop.order)
        drive = through(loop.K, whole.D)[:, : loop.plant.n_outputs] @ channel.Dy
        B -= whole.B @ drive
        D = D if channel.Du is None else D - channel.Du @ drive[:m]
    return Realisation(*(jnp.asarray(X, loop.A.dtype) for X in (loop.A, B, C, D)))
