"""The arithmetic of a digital controller, in NumPy or in JAX. `header.py` has it in C."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.balance import response_scales
from ..linalg.basics import AnyArray, namespace, or_one, select
from ..linalg.tolerances import epsilon
from ..runtime.compiling import compiled


class State(NamedTuple):
    """What a digital controller keeps from one sample to the next. Zero is at rest."""

    z: Float[AnyArray, " q"]
    carry: Float[AnyArray, " q"]
    """What rounding has dropped from z, and the next sample adds again."""
    u: Float[AnyArray, " m"]
    offset: Float[AnyArray, " m"]


class Law(NamedTuple):
    """With w the references followed by the measurements:

        v = offset + C z + D w,    u = limited(v),    z += F z + B w + M (u - v)

    F is A - I, so that slow poles keep their digits at fast sampling.
    """

    F: Float[AnyArray, "q q"]
    B: Float[AnyArray, "q l"]
    C: Float[AnyArray, "m q"]
    D: Float[AnyArray, "m l"]
    M: Float[AnyArray, "q m"]
    saturation: Float[AnyArray, "2 m"]
    slew: Float[AnyArray, "2 m"]
    """The least and the greatest change of u in one sample."""

    def at_rest(self) -> State:
        z, u = (namespace(self).zeros(len(X), X.dtype) for X in (self.F, self.C))
        return State(z, z, u, u)

    def wanted(self, state: State, w: AnyArray) -> AnyArray:
        return state.offset + self.C @ state.z + self.D @ w

    def limited(self, v: AnyArray, last: AnyArray) -> AnyArray:
        """The limits on size come last, so they hold even against those on the rate."""
        xp = namespace(self, v, last)
        return xp.clip(xp.clip(v, *(last + self.slew)), *self.saturation)

    def step(self, state: State, w: AnyArray) -> State:
        """The next state, which holds this sample's u."""
        xp = namespace(self, state, w)
        sound = xp.isfinite(w).all()
        w = xp.where(sound, w, 0)  # Or the derivatives would be NaN.
        v = self.wanted(state, w)
        u = self.limited(v, state.u)
        # Kahan's sum: a fast integrator's increments are smaller than z's last digit.
        change = self.F @ state.z + self.B @ w + self.M @ (u - v) + state.carry
        z = state.z + change
        sound &= xp.isfinite(v).all() & xp.isfinite(z).all()
        held = state._replace(u=self.limited(state.u, state.u))
        return select(sound, State(z, change - (z - state.z), u, state.offset), held)

    def taking_over(self, Z: AnyArray, u: AnyArray, w: AnyArray) -> State:
        """The state from which these inputs give u. Z is the law's `resting` map."""
        xp = namespace(self, Z, u, w)
        u, z = xp.clip(u, *self.saturation), Z @ w
        return State(z, xp.zeros_like(z), u, u - self.C @ z - self.D @ w)


def scales(law: Law) -> Float[Array, " q"]:
    """Units for the states in which each is as driven as it is seen."""
    t, common = response_scales(*jax.lax.stop_gradient((law.F, law.B, law.C)))
    return t * common


def in_units(law: Law, t: Float[AnyArray, " q"]) -> Law:
    F, B, C, M = law.F * t, law.B, law.C * t, law.M
    return law._replace(F=F / t[:, None], B=B / t[:, None], C=C, M=M / t[:, None])


@compiled()
def resting(law: Law) -> Float[Array, "q l"]:
    """From constant inputs to the state at which all but the integrators stand still."""
    if not len(law.F):
        return law.B
    t = scales(law)
    F, B, *_ = in_units(law, t)
    # F has the rounding errors of A, however small it is itself.
    size = jnp.max(jnp.abs(jax.lax.stop_gradient(F)))
    rtol = 4 * len(F) * epsilon(F) * (1 + 1 / or_one(size))
    return -t[:, None] * (jnp.linalg.pinv(F, rtol) @ B)
