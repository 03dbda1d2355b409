"""Controllers that are any differentiable function of their parameters."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ...linalg.basics import or_one
from ...runtime.snapshots import Snapshot, is_own, snapshot
from ..arrays import as_numbers, is_traced, namespace, require_gain_shape
from ..loop import from_block as from_block
from ..loop import plane_origin
from ..plants.sampling import UNSPECIFIED, common_dt
from ..plants.system import System, at_dt, static_gain
from .ranges import Interval, Ranges, RangesLike, as_ranges, require_within
from .static import GainMap


def as_block(controller: System, origin: float) -> Array:
    """A controller as the static gain of the augmented plant."""
    A, B, C, D = controller.matrices
    shifted = A - origin * np.eye(len(A), dtype=A.dtype)
    return namespace(controller).block([[D, C], [B, shifted]])


def _as_params(name: str, params: Any) -> Any:
    """Numbers as arrays. A function, such as a network's activation, is no parameter."""
    return jax.tree.map(
        lambda x: jax.tree_util.Partial(x) if callable(x) else as_numbers(name, x),
        params,
    )


class Parametric(eqx.Module):
    """The controllers `fn(params)`: each a gain matrix or a `System`.

    `params` is any pytree of numbers, such as an equinox module, and is the first start;
    `Design.params` is the same pytree with the values found. `fn` is written with
    `jax.numpy`, and compiles anew whenever what it computes has changed. So values that
    vary from call to call go in `args`, for `fn(params, args)`.

    If `params` is a dictionary, `ranges` may give some of its names a (low, high), with
    None for an open end. They hold exactly, and set the scale of the search and its starts.
    """

    fn: Callable[..., Any] = eqx.field(static=True)
    params: Any
    args: Any
    ranges: Ranges

    def __init__(
        self,
        fn: Callable[..., Any],
        params: Any,
        args: Any = None,
        *,
        ranges: RangesLike | None = None,
    ):
        if not callable(fn):
            raise TypeError(f"fn must be a function of params, but it is {fn!r:.60}")
        self.fn, self.args = fn, args
        self.params = _as_params("params", params)
        if not sum(np.size(x) for x in jax.tree.leaves(self.params)):
            raise ValueError("params is empty, so there is nothing to design")
        named = self.params if isinstance(self.params, Mapping) else {}
        self.ranges = as_ranges(
            ranges, (x for x in named if hasattr(named[x], "shape"))
        )
        require_within("params", named, self.ranges)

    def controller(self, params: Any) -> Any:
        return self.fn(params) if self.args is None else self.fn(params, self.args)

    def with_parts(self, **parts: Any) -> "Parametric":
        """With some fields changed, and none checked."""
        changed = object.__new__(Parametric)
        vars(changed).update(vars(self) | parts)
        return changed


class ParametricMap(GainMap):
    """A `Parametric` for one plant. Its parameters are offsets from the first ones.

    For a name with a range they are offsets in the coordinate of its `Interval`.
    """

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
        found, steps = unravel(first + params), unravel(params)
        for name, ends in self.family.ranges.items():
            start = jax.lax.stop_gradient(jnp.asarray(self.family.params[name]))
            reach = sum(jnp.abs(end) for end in ends if end is not None) / 10
            scale = jax.lax.stop_gradient(
                or_one(jnp.where(start == 0, reach, jnp.abs(start)))
            )
            interval = Interval.of(ends, scale)
            u = jax.lax.stop_gradient(interval.coordinate(start))
            found[name] = interval.value(u + steps[name])
        return found

    def gain(self, params: Array) -> Array:
        return self.gain_of(self._unravel(params)).astype(params.dtype)

    def gain_of(self, described: Any) -> Array:
        K = self.family.controller(described)
        K = as_block(K, self.origin) if isinstance(K, System) else K
        return jnp.asarray(K).reshape(self.shape)

    def params(self, K: Array) -> Array:
        raise TypeError("a Parametric starts from its params: see `started_at`")

    def effects(self, weights: Array) -> Array:
        slopes = jax.jacfwd(self.gain)(jnp.zeros(self.size, weights.dtype))
        effects = jnp.linalg.norm(slopes * weights[..., None], axis=(0, 1))
        named = ravel_pytree(self.family.params)[1](effects)
        for name in self.family.ranges:
            named[name] = jnp.ones_like(named[name])
        return ravel_pytree(named)[0]

    def describe(self, params: Array) -> Any:
        return self._unravel(params)

    def fixed_part(self, dtype: Any) -> Array:
        return jnp.zeros(self.shape, dtype)

    @property
    def is_guess(self) -> bool:
        return True

    def started_at(self, params: Any) -> Self:
        """With these params first. Of named ones, some are enough."""
        own = self.family.params
        params = _as_params("init", params)
        params = {**own, **params} if isinstance(own, Mapping) else params
        if jax.tree.map(np.shape, params) != jax.tree.map(np.shape, own):
            raise ValueError(f"init must have the shapes {jax.tree.map(np.shape, own)}")
        require_within("init", params, self.family.ranges)
        return replace(self, family=self.family.with_parts(params=params))

    def frozen(self) -> Self:
        """With a snapshot in place of the caller's function."""
        family = self.family
        if is_own(family.fn):
            return self
        code = snapshot(_controller_of, family, family.params)
        return replace(self, family=family.with_parts(fn=_from_snapshot, args=code))


def _controller_of(family: Parametric, params: Any) -> System | Array:
    found = family.controller(params)
    return found if isinstance(found, System) else jnp.atleast_2d(jnp.asarray(found))


def _from_snapshot(params: Any, code: Snapshot) -> Any:
    return code(params)


def outline_of(family: Parametric) -> System:
    """The shapes of its controllers, with their sampling time."""
    found = []

    def controller(params: Any) -> System:
        law = _controller_of(family, params)
        found.append(law if isinstance(law, System) else static_gain(law))
        return found[-1]

    shapes = jax.eval_shape(controller, family.params)
    if not is_traced(found[0].dt):
        return at_dt(shapes, found[0].dt)
    if not shapes.n_states:
        return at_dt(shapes, UNSPECIFIED)  # A gain runs at any.
    # JAX has computed it. What `vmap` leaves unbatched does not depend on the params.
    sampling_time = jax.vmap(lambda params: controller(params).dt, out_axes=None)
    try:
        dt = sampling_time(jax.tree.map(lambda x: jnp.asarray(x)[None], family.params))
    except ValueError as error:
        raise ValueError(
            "fn's dt must not depend on params, since the controller runs at the plant's "
            "sampling time"
        ) from error
    return at_dt(shapes, dt)


def parametric_map(family: Parametric, plant: System) -> tuple[ParametricMap, int]:
    """The map, and the order of its controllers."""
    m, p, found = plant.n_inputs, plant.n_outputs, outline_of(family)
    order = found.n_states
    if order and (found.dt is None) != (plant.dt is None):
        raise ValueError("fn's controller and the plant must both have dt, or neither")
    if order:
        common_dt(plant.dt, found.dt, "the plant and fn's controller")
    require_gain_shape("fn's controller", found.D.shape, (m, p))
    return ParametricMap(family, plane_origin(plant), (m + order, p + order)), order
