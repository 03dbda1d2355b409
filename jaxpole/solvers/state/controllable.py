"""The part of a state feedback problem that the inputs can move."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ...linalg.basics import when
from ...linalg.eigen import eigvals
from ...linalg.staircase import Staircase, staircase
from ...linalg.tolerances import epsilon
from ...model.targets.poles import Targets, pair


class Controllable(NamedTuple):
    """(A, B) in staircase form, zero outside its controllable part.

    The first `form.size` targets are for that part to reach; uncontrollable modes
    answer for the others. A gain K for it is `K @ form.basis.T` for the whole.
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    form: Staircase
    targets: Targets

    @property
    def live(self) -> Bool[Array, " n"]:
        return jnp.arange(len(self.A)) < self.form.size


def partners(values: Complex[Array, " k"]) -> Int[Array, " k"]:
    """The index of each arranged pole's conjugate; a real pole's is its own."""
    return jnp.arange(len(values)) + jnp.sign(values.imag).astype(int)


def reorder(targets: Targets, *keys: Array) -> Targets:
    """Sort stably, by the first key first. Conjugates must share their keys."""
    order = jnp.lexsort(keys[::-1])
    values, sizes, clusters = (x[order] for x in targets)
    return Targets(values, sizes, jnp.argmax(clusters[:, None] == clusters, axis=1))


def controllable_part(
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    targets: Targets,
    cautious: Bool[Array, ""] | bool = False,
    keep_order: bool = False,
) -> Controllable:
    """Split off the uncontrollable modes, each with the target nearest to it.

    A and B must be near unit scale. Couplings at rounding level count as zero, and
    so do those below sqrt(eps) if `cautious`: rounding can grow along the staircase.
    """
    n, eps = len(A), epsilon(A)
    negligible = jnp.where(cautious, eps**0.5, 4 * n * eps)
    form = staircase(A, B, negligible)
    A, B = form.basis.T @ A @ form.basis, form.basis.T @ B
    live = jnp.arange(n) < form.size

    def claim(_: Array) -> Array:
        far = 2 * jnp.linalg.norm(A) + 1
        hidden = jnp.where(~live[:, None] & ~live, A, far * jnp.eye(n, dtype=A.dtype))
        modes = eigvals(hidden)[:, None]
        is_mode = jnp.abs(modes) < 0.75 * far
        # A real mode should not take half of a pair unless it is very near to it.
        unlike = (modes.imag == 0) != (targets.values.imag == 0)
        distances = jnp.abs(modes - targets.values) * jnp.where(unlike, 1e3, 1)
        taken = pair(jnp.where(is_mode, distances, jnp.inf))
        return jnp.any(is_mode & (taken[:, None] == jnp.arange(n)), axis=0)

    claimed = when(form.size < n, claim, jnp.zeros(n, bool))
    values = targets.values
    values = jnp.where(claimed | claimed[partners(values)], values.real, values)
    clusters = jnp.where(claimed, n + jnp.arange(n), targets.clusters)
    keys = () if keep_order else (values.real, jnp.abs(values.imag))
    return Controllable(
        jnp.where(live[:, None] & live, A, 0),
        jnp.where(live[:, None], B, 0),
        form,
        reorder(Targets(values, targets.sizes, clusters), claimed, *keys),
    )
