"""The arithmetic of a digital controller, in NumPy or in JAX. `header.py` has it in C."""

from typing import NamedTuple

from jaxtyping import Array, Float

from ..linalg.basics import AnyArray, namespace, select
from ..linalg.integrators import at_rest, in_own_units, integrators
from ..linalg.realisation import Realisation
from ..runtime.compiling import compiled


class State(NamedTuple):
    """What a digital controller keeps from one sample to the next. Zero is at rest."""

    z: Float[AnyArray, " q"]
    carry: Float[AnyArray, " q"]
    """What rounding has dropped from z, and the next sample adds again."""
    u: Float[AnyArray, " m"]
    offset: Float[AnyArray, " m"]
    creep: Float[AnyArray, " m"]
    """What rounding has dropped from u while it moves at its greatest rate."""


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
        return State(z, z, u, u, u)

    def wanted(self, state: State, w: AnyArray) -> AnyArray:
        return state.offset + self.C @ state.z + self.D @ w

    def limited(self, v: AnyArray, state: State) -> tuple[AnyArray, AnyArray]:
        """u and its creep. The limits on size come last, so they win over the rate's."""
        xp, move = namespace(self, v, state), v - state.u
        allowed = xp.clip(move, *(self.slew + state.creep))
        slewed = xp.where(allowed == move, v, state.u + allowed)
        u = xp.clip(slewed, *self.saturation)
        # A slow rate's steps may be smaller than u's last digit.
        creeping = (allowed != move) & (u == slewed)
        return u, xp.where(creeping, allowed - (u - state.u), 0)

    def step(self, state: State, w: AnyArray) -> State:
        """The next state, which holds this sample's u."""
        xp = namespace(self, state, w)
        sound = xp.isfinite(w).all()
        w = xp.where(sound, w, 0)  # Or the derivatives would be NaN.
        v = self.wanted(state, w)
        u, creep = self.limited(v, state)
        # Kahan's sum: a fast integrator's increments are smaller than z's last digit.
        change = self.F @ state.z + self.B @ w + self.M @ (u - v) + state.carry
        z = state.z + change
        sound &= xp.isfinite(v).all() & xp.isfinite(z).all()
        held = state._replace(u=xp.clip(state.u, *self.saturation))
        carry = change - (z - state.z)
        return select(sound, State(z, carry, u, state.offset, creep), held)

    def taking_over(self, Z: AnyArray, u: AnyArray, w: AnyArray) -> State:
        """The state from which these inputs give u. Z is the law's `resting` map."""
        xp = namespace(self, Z, u, w)
        u, z = xp.clip(u, *self.saturation), Z @ w
        offset = u - self.C @ z - self.D @ w
        return State(z, xp.zeros_like(z), u, offset, xp.zeros_like(u))


@compiled()
def resting(law: Law) -> Float[Array, "q l"]:
    """From constant inputs to the state at which all but the integrators stand still."""
    if not len(law.F):
        return law.B
    (F, B, _, _), t = in_own_units(Realisation(*law[:4]))
    return t[:, None] * at_rest(F, B, integrators(F, discrete=True))
