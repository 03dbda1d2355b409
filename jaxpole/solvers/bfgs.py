"""BFGS as a gradient transformation, in the sense of optax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.basics import or_one

# Up to this many variables, a whole inverse Hessian is cheaper than a limited memory.
DENSE_LIMIT = 200


class Optimizer(NamedTuple):
    """`optax.GradientTransformation`, whose import would take a tenth of a first call."""

    init: Callable[..., Any]
    update: Callable[..., Any]


def as_optimizer(given: Any) -> Optimizer:
    """One whose `update` takes the value and the function too, as some of optax's need."""
    if not (hasattr(given, "init") and hasattr(given, "update")):
        raise TypeError(
            "optimizer must be an optax optimiser, such as optax.adam(0.01)"
        )
    return Optimizer(given.init, _WithExtras(given))


class _WithExtras(NamedTuple):
    """A tuple, so that it is equal for one optimiser, which then compiles once."""

    optimizer: Any

    def __call__(self, *arguments: Any, **extras: Any) -> Any:
        import optax

        return optax.with_extra_args_support(self.optimizer).update(
            *arguments, **extras
        )


class Curvature(NamedTuple):
    params: Float[Array, " q"]
    updates: Float[Array, " q"]
    inverse: Float[Array, "q q"]
    calls: Array


def _init(params: Array) -> Any:
    if len(params) > DENSE_LIMIT:
        state = _limited().init(params)
        return jax.tree.map(
            lambda x: x.astype(params.dtype) if x.dtype.kind == "f" else x, state
        )
    identity = jnp.eye(len(params), dtype=params.dtype)
    return Curvature(params, params, identity, jnp.zeros((), int))


def _limited() -> Any:
    import optax

    return optax.scale_by_lbfgs(10)


def _update(gradient: Array, state: Any, params: Array, **_: Any) -> tuple[Array, Any]:
    s, y = params - state.params, gradient - state.updates
    # Negative curvature would spoil the memory. Store a flat slope in its place, which
    # lengthens the next step.
    y = jnp.where(s @ y > -0.05 * (state.updates @ s), y, -0.3 * state.updates)
    if len(params) > DENSE_LIMIT:
        step, state = _limited().update(
            gradient, state._replace(updates=gradient - y), params
        )
        return -step, state
    usable = (state.calls > 0) & (s @ y > 0)
    rho = jnp.where(usable, 1 / or_one(s @ y), 0)
    H = state.inverse * jnp.where(usable & (state.calls == 1), s @ y / (y @ y), 1)
    v = rho * (H @ y) - (rho + rho**2 * (y @ H @ y)) / 2 * s
    H = H - jnp.outer(v, s) - jnp.outer(s, v)
    first = jnp.where(state.calls == 0, 1 / or_one(jnp.sqrt(gradient @ gradient)), 1)
    return -first * (H @ gradient), Curvature(params, gradient, H, state.calls + 1)


# It keeps the whole inverse Hessian, which optax does not offer. Near a barrier the
# curvature spans many orders, and a limited memory forgets it faster than it learns it.
BFGS = Optimizer(_init, _update)
