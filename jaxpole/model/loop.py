"""The closed loop, as objectives and the verification see it."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg.basics import namespace
from ..linalg.delays.realisation import Delayed
from ..linalg.realisation import Realisation, balanced
from .plants.channels import Channel, loop_channel
from .plants.nonrational import AnySystem, exact_of
from .plants.system import System, unchecked_system


class _Parts(NamedTuple):
    K: Float[Array, "m+q p+q"]
    A: Float[Array, "n+q n+q"]
    B: Float[Array, "n+q m"]
    C: Float[Array, "p n+q"]
    F: Float[Array, "m n+q"]
    dt: Any
    order: int


def _matrix(place: int, loop: Any) -> Array:
    if loop[place] is None:
        raise ValueError(
            f"an objective needs the loop's matrices, but the plant {loop.plant.lack}: use "
            "goals in frequency, such as hinf and the margins, or read loop.K, "
            "loop.controller and loop.system"
        )
    return loop[place]


class Loop(_Parts):
    """The closed loop from v to y under u = v - controller(y), in the caller's units.

    Its state is the plant's followed by the compensator's `order` states. For a
    static gain K is that gain; for a compensator it is the matrix [[D, C], [B, A]] of
    the controller, with A - I in place of A in discrete time. The control is u = -F x.

    It unpacks into K, A, B, C, F, dt and order. By name it also has `params`, as
    `Design.params`; the open `plant`; and that plant's `number` in the caller's list.

    A call that takes a design takes a loop, for its `plant` and `controller`. One that
    takes a system takes it for its `system`. With dead time or a measured plant there are
    no A, B, C and F.
    """

    params: Any = None
    plant: Any = None
    number: Any = None
    _ignored: Any = None
    """The fixed modes that the request lets be, as a row of `Ignored`."""
    _weights: Any = None
    """The reference weights (b, c) of the servos that are made from it."""
    _servo: Any = None
    """The `Servo` that it is the feedback of, without a plant, if the caller gave one."""

    _paths: Any = None
    """For a plant that is not rational, its `both_paths` with their spectrum."""

    A, B, C, F = (property(partial(_matrix, k)) for k in range(1, 5))  # pyright: ignore

    @property
    def controller(self) -> System:
        """For u = -controller(y)."""
        if self.plant is None:
            raise TypeError("this Loop has no plant, which a design's loops have")
        # Unlike `order`, a shape stays known when the loop passes through `jit`.
        return from_block(self.K, len(self.K) - self.plant.n_inputs, self.plant)

    @property
    def system(self) -> Any:
        """From v, a disturbance at the plant's input, to y."""
        if self._paths is not None:
            return self.plant.closed_like(loop_function(self, "SG"))
        direct = self.controller.D
        D = through(self.plant.D, direct)
        return unchecked_system(self.A, self.B, self.C, D, self.plant.dt)

    def _replace(self, **changes: Any) -> "Loop":  # pyright: ignore
        parts = self._asdict() | {x: getattr(self, x) for x in _NAMED}
        parts = {name: changes.pop(name, x) for name, x in parts.items()}
        if changes:
            raise ValueError(f"a Loop has no {', '.join(changes)}")
        return _loop_of(parts.values())


def _loop_of(parts: Iterable[Any]) -> Loop:
    parts, count = list(parts), len(Loop._fields)
    loop = Loop(*parts[:count])
    vars(loop).update(zip(_NAMED, parts[count:], strict=True))
    return loop


_NAMED = ("params", "plant", "number", "_ignored", "_weights", "_servo", "_paths")
jax.tree_util.register_pytree_node(
    Loop,
    lambda loop: ((*loop, *(getattr(loop, x) for x in _NAMED)), None),
    lambda _, parts: _loop_of(parts),
)


def plane_origin(plant: AnySystem) -> float:
    """Where slow poles crowd: 0 in the s-plane, and 1 in the z-plane."""
    return 0.0 if plant.dt is None else 1.0


def augment(plant: System, order: int) -> System:
    """The plant on which a compensator is a static gain (Misra 1987, section 4.4)."""
    if order == 0:
        # Of a `Modelled`, this keeps the model alone.
        return unchecked_system(*plant.matrices, plant.dt)

    def extend(X: Array, corner: float) -> Array:
        X = jnp.pad(X, [(0, 0)] * (X.ndim - 2) + [(0, order)] * 2)
        return X.at[..., -order:, -order:].set(corner * jnp.eye(order, dtype=X.dtype))

    corners = (plane_origin(plant), -1, 1, 0)
    matrices = map(extend, plant.matrices, corners)
    return unchecked_system(*matrices, plant.dt)


def from_block(K: Array, order: int, plant: AnySystem) -> System:
    """The controller that is the static gain K on the augmented plant."""
    m, p = plant.n_inputs, plant.n_outputs
    A = K[m:, p:] + plane_origin(plant) * np.eye(order, dtype=K.dtype)
    dt = plant.dt[()] if isinstance(plant.dt, np.ndarray) else plant.dt
    return unchecked_system(A, K[m:, :p], K[:m, p:], K[:m, :p], dt)


def through(K: Float[Array, "m p"], D: Float[Array, "p m"]) -> Float[Array, "m p"]:
    """K (I + D K)^-1: the gain that acts on C x once the algebraic loop is solved."""
    xp = namespace(K, D)
    return xp.linalg.solve(xp.eye(len(K), dtype=K.dtype) + K @ D, K)


def both_paths(plant: Any, controller: Realisation) -> Any:
    """The loop, from what is added at the inputs of the two to their outputs."""
    p, m = plant.shape
    # The plant's inputs take minus the controller's outputs, and that reads the plant's.
    return plant.beside(controller).closed(np.eye(m + p, k=p) - np.eye(m + p, k=-m))


def close(
    plant: System, K: Array, order: int, feedthrough: bool, judged: bool = True
) -> Loop:
    """Close the loop of one plant, with no scaling in between.

    Of a `Modelled` plant it is the exact one. Its roots are a model's, unless `judged`.
    """
    m, p = plant.n_inputs, plant.n_outputs
    if (exact := exact_of(plant)) is not None:
        controller = from_block(K, order, plant).matrices
        paths = exact.with_roots(
            both_paths(exact.whole, controller), controller, judged
        )
        return _loop_of(
            [K, *[None] * 4, plant.dt, order, *[None] * len(_NAMED)]
        )._replace(plant=exact, _paths=paths)
    A, B, C, _ = augment(plant, order).matrices.closed(K, feedthrough)
    return Loop(K, A, B[:, :m], C[:p], K[:m] @ C, plant.dt, order)._replace(plant=plant)


def loop_function(loop: Loop, name: str) -> Any:
    """One of `LOOP_FUNCTIONS`: a `Realisation`, or what a plant of another kind has."""
    if loop._paths is None:
        return close_channel(loop, loop_channel(name, loop.plant))
    p, m = loop.plant.matrices.shape
    inputs = slice(m) if name in ("SG", "Si", "Ti") else slice(m, None)
    outputs = slice(p) if name in ("SG", "S", "T") else slice(p, None)
    factor = -1 if name in ("T", "Si") else 1
    return loop._paths.select(inputs, outputs).affine(factor, name in ("S", "Si"))


def each_port(system: Any, ports: np.ndarray) -> Any:
    """A stack of the paths from each of these inputs to the output of the same number."""
    paths = [system.select(slice(k, k + 1), slice(k, k + 1)) for k in ports]
    return jax.tree.map(lambda *x: jnp.stack(x), *paths)


def _close_delayed(loop: Loop, channel: Channel) -> Delayed:
    (A, B, C, D), delays, *_ = loop.plant.matrices
    (p, m), (z, w) = loop.plant.matrices.shape, channel.D.shape

    def padded(X: Any, *shape: int) -> Array:
        X = D[:0, :0] if X is None else X
        return jnp.pad(X, [(0, k - j) for j, k in zip(X.shape, shape, strict=True)])

    Du, Dy = padded(channel.Du, z, D.shape[1]), padded(channel.Dy, len(D), w)
    D = jnp.block([[channel.D, Du], [Dy, D]])
    core = Realisation(A, jnp.hstack([channel.B, B]), jnp.vstack([channel.C, C]), D)
    wiring = np.pad(np.eye(m + p, k=p) - np.eye(m + p, k=-m), ((w, 0), (z, 0)))
    closed = Delayed(core, delays).beside(loop.controller.matrices).closed(wiring)
    closed = closed.select(slice(w), slice(z))
    return Delayed(balanced(closed.core, False), delays, loop._paths.spectrum)


def close_channel(loop: Loop, channel: Channel) -> Any:
    """The closed loop from the channel's disturbances to its errors."""
    if loop._paths is not None:
        return _close_delayed(loop, channel)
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
    return as_counted(loop, Realisation(loop.A, B, C, D))


def as_counted(loop: Loop, system: Realisation) -> Realisation:
    """A path through the loop, less the ignored modes that have no part in its response."""
    system = Realisation(*(jnp.asarray(X, loop.A.dtype) for X in system))
    if loop._ignored is None:
        return system
    return loop._ignored.passed_over(system, loop.dt is not None)
