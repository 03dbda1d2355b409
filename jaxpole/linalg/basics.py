"""Small helpers that every kernel shares."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .tolerances import epsilon

# NumPy for a caller who gave lists or NumPy, and JAX for one who gave JAX. A type checker
# cannot follow that, and would refuse either use of the union.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
else:
    AnyArray = np.ndarray | jax.Array
Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])


def namespace(*trees: object) -> Any:
    """`jax.numpy` if any array is JAX's, and NumPy otherwise."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else np


def is_traced(*trees: object) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def nudged(M: Float[Array, "r c *lanes"], roundings: Any) -> Float[Array, "r c *lanes"]:
    """Move each entry by so many roundings, with signs that have no period."""
    rows, columns, *lanes = M.shape
    squares = np.arange(rows * columns, dtype=M.dtype) ** 2
    signs = jnp.sign(jnp.cos(roundings * squares))
    steps = epsilon(M) * roundings * signs
    return M * (1 + steps.reshape(rows, columns, *[1] * len(lanes)))


def squared(x: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|x|^2 entry by entry, without the square root that `abs` takes."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def magnitude(x: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|x|, with derivatives of every order that are zero at zero."""
    return jnp.where(x == 0, 0, jnp.abs(or_one(x)))


def perron_root(N: Float[Array, "d d"]) -> Float[Array, ""]:
    """The spectral radius of a matrix with no negative entry, to be compared with 1."""
    if len(N) == 1:
        return N[0, 0]

    def square(_: int, P: Array) -> Array:
        P /= jnp.max(P)
        return jnp.sum(P[:, :, None] * P, axis=1)

    # The powers of I + N tend to the projector on Perron's vector.
    P = jnp.eye(len(N), dtype=N.dtype) + jax.lax.stop_gradient(N)
    P = jax.lax.fori_loop(0, 16, square, P)
    return jnp.sum(P.T * N) / jnp.trace(P)


def or_one(x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """A safe divisor: zeros become ones."""
    return jnp.where(x == 0, 1, x)


def soft_max(x: Float[Array, " k"], softness: float = 0.0) -> Float[Array, ""]:
    """The maximum, with ties rounded off over this share of its size. It is no higher."""
    if not softness:
        # The derivative of `jnp.max` is NaN if XLA computes x twice, and rounds it apart.
        return x[jnp.argmax(x)]
    width = softness * or_one(jax.lax.stop_gradient(jnp.abs(jnp.max(x))))
    return width * (jax.nn.logsumexp(x / width) - math.log(len(x)))


def places_of(marked: Bool[Array, " k"], size: int) -> Int[Array, " size"]:
    """The first marked indices, padded with 0.

    In JAX 0.12, `jnp.nonzero` is an operation of its own, which no single kernel can hold.
    """
    index, slots = (
        jnp.arange(len(marked)),
        jnp.where(marked, jnp.cumsum(marked) - 1, size),
    )
    return jnp.zeros(size, index.dtype).at[slots].set(index, mode="drop")


def adjoint(X: Inexact[Array, "*batch r c"]) -> Inexact[Array, "*batch c r"]:
    return jnp.conj(X).mT


def fold(x: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Real coordinates for values that come in conjugate pairs.

    (z, conj z) becomes (Re z + Im z, Re z - Im z), which is a unitary change and
    needs no knowledge of which entries are real.
    """
    return x.real + x.imag


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Broadcast and promote as this code is written to, whatever the caller has set.

    And keep a GPU from rounding single-precision products to ten bits.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def full_precision(function: Function) -> Function:
    """Under `own_settings`. A rule of `custom_jvp` is traced later, and needs them anew."""
    return own_settings()(function)


def traced_once(*static: str) -> Callable[[Function], Function]:
    """Have JAX keep a kernel's trace, and those of its derivatives, for each shape.

    A request that differs in one goal then traces that goal alone. The kernel may read
    nothing but its arguments, of which the `static` ones are no arrays.
    """

    def decorate(kernel: Function) -> Any:
        kept = jax.jit(kernel, static_argnames=static)

        @functools.wraps(kernel)
        def call(*given: Any, **named: Any) -> Any:
            return (kept if is_traced(given, named) else kernel)(*given, **named)

        return call

    return decorate


def select(condition: Any, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two pytrees. A concrete condition compiles nothing."""
    if isinstance(condition, np.bool_):
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def when(condition: Any, update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`update(value)` if the condition holds, and `value` otherwise.

    A concrete false condition compiles nothing. Under `vmap` the update runs only if
    some member needs it, where `lax.cond` would always run it.
    """
    if not isinstance(condition, jax.core.Tracer):
        return update(value) if condition else value
    return jax.lax.while_loop(
        lambda state: state[0],
        lambda state: (jnp.array(False), update(state[1])),
        (condition, value),
    )[1]
