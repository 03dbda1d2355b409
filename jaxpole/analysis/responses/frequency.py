"""The frequency response, compiled."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...linalg.balance import balance
from ...linalg.delays.realisation import Delayed
from ...linalg.hessenberg import hessenberg_basis, resolvent_product
from ...linalg.realisation import balanced
from ...model.arrays import AnyArray, MatrixLike, as_numbers
from ...model.plants.delays import DelaySystem
from ...model.plants.kinds import as_any_system
from ...model.plants.measured import Measured
from ...model.plants.nonrational import AnySystemLike
from ...model.precision import precision_of
from ...runtime.compiling import compiled
from ..ranks.matrices import as_subject

# Numbers in the working array of one chunk of frequencies: it should fit the cache.
_CHUNK = 2**16


def frequency_response(plant: AnySystemLike, omega: MatrixLike) -> AnyArray:
    """C (s I - A)^-1 B + D, of shape `(len(omega), p, m)`.

    `omega` is in radians per unit of time: s = j omega, or exp(j omega dt) for a
    discrete plant. Works under `jit`, `vmap` and `grad`, in the matrices, dt and omega.

    A variant of Misra (1987), Algorithm 6.2: one Hessenberg reduction of the balanced
    A, in O(n^3), then pivoted elimination in O(n^2 min(m, p)) a frequency. Frequencies
    go in chunks, so the working memory does not grow with their number. The error is
    relative to the balanced plant as a whole, so an entry far down its roll-off may
    have few correct digits. At a pole the response is huge or not finite.

    Dead time is exact, at a solve for each frequency. A `Measured` has its own points only.
    """
    plant, omega = as_any_system(plant), as_numbers("omega", omega)
    if omega.ndim > 1:
        raise ValueError(
            f"omega must be a list of frequencies, but has shape {omega.shape}; "
            "for a batch, use jax.vmap"
        )
    if isinstance(plant, Measured):
        return plant.at(omega.reshape(-1))
    with precision_of((plant, omega)) as precision:
        if isinstance(plant, DelaySystem):
            given = precision.cast((plant.matrices, omega.reshape(-1)))
            return precision.deliver(_delayed_response(*given))
        plant = as_subject(plant)
        A, B, C, D, dt, points = precision.cast(
            (*plant.matrices, plant.dt, omega.reshape(-1))
        )
        return precision.deliver(_response(A, B, C, D, dt, points))


@compiled()
def _delayed_response(system: Delayed, omega: Float[Array, " k"]) -> Array:
    system = system._replace(core=balanced(system.core, False))
    return jax.lax.map(system.at, omega, batch_size=256)


@compiled()
def _response(
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    C: Float[Array, "p n"],
    D: Float[Array, "p m"],
    dt: Float[Array, ""] | None,
    omega: Float[Array, " k"],
) -> Complex[Array, "k p m"]:
    s = 1j * omega if dt is None else jnp.exp(1j * omega * dt)
    if not (len(A) and len(s)):
        return jnp.zeros((len(s), *D.shape), s.dtype) + D
    if len(C) < B.shape[1]:
        # Reversing the states keeps an upper Hessenberg matrix so.
        return _strictly_proper(A.T[::-1, ::-1], C.T[::-1], B.T[:, ::-1], s).mT + D
    return _strictly_proper(A, B, C, s) + D


def _strictly_proper(A: Array, B: Array, C: Array, s: Array) -> Array:
    # The response does not depend on the coordinates, so they need no derivative.
    constant = jax.lax.stop_gradient
    t = balance(constant(A), constant(B), constant(C), jnp.zeros((), A.dtype))
    A, B, C = A * t / t[:, None], B / t[:, None], C * t
    Q = hessenberg_basis(constant(A), constant(B[:, 0]))
    # Rotating a cascade of sections would mix its slow states with its fast ones.
    Q = jnp.where(jnp.any(jnp.tril(A, -2) != 0), Q, jnp.eye(len(A), dtype=A.dtype))
    H, B, C = Q.T @ A @ Q, Q.T @ B, C @ Q

    count = len(s)
    chunks = -(-count // max(_CHUNK // ((len(A) + len(C)) * B.shape[1]), 16))
    size = -(-count // chunks)
    s = jnp.pad(s, (0, chunks * size - count), mode="edge").reshape(chunks, size)
    # A gradient recomputes each chunk, and so stores nothing of size n per frequency.
    G = jax.lax.map(jax.checkpoint(lambda s: resolvent_product(H, B, C, s)), s)
    return G.reshape(-1, *G.shape[2:])[:count]
