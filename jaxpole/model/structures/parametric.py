"""Controllers that are any differentiable function of their parameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ...runtime.snapshots import Snapshot, is_own, snapshot
from ..arrays import as_numbers, is_traced, namespace, require_gain_shape
from ..loop import plane_origin
from ..notices import warn
from ..plants.sampling import UNSPECIFIED
from ..plants.system import System, at_dt, in_step, static_gain, unchecked_system
from .static import GainMap


def as_block(controller: System, origin: float) -> Array:
    """A controller as the static gain of the augmented plant."""
    A, B, C, D = controller.matrices
    shifted = A - origin * np.eye(len(A), dtype=A.dtype)
    return namespace(controller).block([[D, C], [B, shifted]])


def from_block(K: Array, order: int, plant: System) -> System:
    m, p = plant.n_inputs, plant.n_outputs
    A = K[m:, p:] + plane_origin(plant) * np.eye(order, dtype=K.dtype)
    dt = plant.dt[()] if isinstance(plant.dt, np.ndarray) else plant.dt
    return unchecked_system(A, K[m:, :p], K[:m, p:], K[:m, :p], dt)


class Parametric(eqx.Module):
    """The controllers `fn(params)`: each a gain matrix or a `System`.

    `params` is any pytree of numbers and arrays, and the search starts from it;
    `Design.params` is the same pytree with the values found. `fn` is written with
    `jax.numpy`, and compiles anew whenever what it computes has changed. So values that
    vary from call to call go in `args`, for `fn(params, args)`.
    """

    fn: Callable[..., Any] = eqx.field(static=True)
    params: Any
    args: Any

    is_guess: ClassVar[bool] = True
    """Whether `params` are the caller's, and so a design that may stay."""

    def __init__(self, fn: Callable[..., Any], params: Any, args: Any = None):
        if not callable(fn):
            raise TypeError(f"fn must be a function of params, but it is {fn!r:.60}")
        self.fn, self.args = fn, args
        self.params = jax.tree.map(lambda x: as_numbers("params", x), params)
        if not sum(np.size(x) for x in jax.tree.leaves(self.params)):
            raise ValueError("params is empty, so there is nothing to design")

    def controller(self, params: Any) -> Any:
        return self.fn(params) if self.args is None else self.fn(params, self.args)

    def describe(self, params: Any) -> Any:
        """What `Design.params` shows."""
        return params

    def tuned_to(self, speed: Array) -> Self:
        """As `GainMap.tuned_to`."""
        return self


class ParametricMap(GainMap):
    """A `Parametric` for one plant. Its parameters are offsets from the first ones."""

    family: Parametric
    origin: float = eqx.field(static=True)
    block_shape: tuple[int, int] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return sum(np.size(x) for x in jax.tree.leaves(self.family.params))

    @property
    def shape(self) -> tuple[int, int]:
        return self.block_shape

    def _unravel(self, params: Array) -> Any:
        first, unravel = ravel_pytree(self.family.params)
        return unravel(first + params)

    def gain(self, params: Array) -> Array:
        K = self.family.controller(self._unravel(params))
        K = as_block(K, self.origin) if isinstance(K, System) else K
        return jnp.asarray(K, params.dtype).reshape(self.shape)

    def params(self, K: Array) -> Array:
        raise ValueError(
            "init does not apply to a Parametric: it starts from its params"
        )

    def effects(self, weights: Array) -> Array:
        slopes = jax.jacfwd(self.gain)(jnp.zeros(self.size, weights.dtype))
        return jnp.linalg.norm(slopes * weights[..., None], axis=(0, 1))

    def describe(self, params: Array) -> Any:
        return self.family.describe(self._unravel(params))

    def fixed_part(self, dtype: Any) -> Array:
        return jnp.zeros(self.shape, dtype)

    def tuned_to(self, speed: Array) -> Self:
        return replace(self, family=self.family.tuned_to(speed))

    @property
    def may_rest(self) -> bool:
        return self.family.is_guess

    def frozen(self) -> Self:
        """With a snapshot in place of the caller's function."""
        family = self.family
        if is_own(family.fn):
            return self
        code = snapshot(_controller_of, family, family.params)
        frozen = object.__new__(Parametric)
        vars(frozen).update(fn=_from_snapshot, params=family.params, args=code)
        return replace(self, family=frozen)


def _controller_of(family: Parametric, params: Any) -> System | Array:
    found = family.controller(params)
    return found if isinstance(found, System) else jnp.atleast_2d(jnp.asarray(found))


def _from_snapshot(params: Any, code: Snapshot) -> Any:
    return code(params)


def outline_of(family: Parametric) -> System:
    """The shapes of its controllers, with their sampling time if that is a constant."""
    dt = []

    def probe(family: Parametric) -> System:
        found = _controller_of(family, family.params)
        found = found if isinstance(found, System) else static_gain(found)
        dt.append(UNSPECIFIED if is_traced(found.dt) else found.dt)
        return found

    return at_dt(jax.eval_shape(probe, family), dt[0])


def parametric_map(family: Parametric, plant: System) -> tuple[ParametricMap, int]:
    """The map, and the order of its controllers."""
    m, p, found = plant.n_inputs, plant.n_outputs, outline_of(family)
    order = found.n_states
    if order and (found.dt is None) != (plant.dt is None):
        raise ValueError("fn's controller and the plant must both have dt, or neither")
    try:
        in_step(plant, found, "the plant and fn's controller")
    except ValueError as error:
        warn(f"{error}. The controller is taken to run at the plant's")
    require_gain_shape("fn's controller", found.D.shape, (m, p))
    return ParametricMap(family, plane_origin(plant), (m + order, p + order)), order
