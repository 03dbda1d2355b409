"""Diagonal scaling that removes the units from a plant."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .basics import or_one
from .lanes import over, total

# In powers of two: a link this near a state's pace is strong, and strongly coupled states
# may be scaled this far from their own balance. A shorter chain cannot tilt too far.
_STRONG, _MOST_TILT, _SHORT_CHAIN = 5, 4, 24
_MAX_SWEEPS = 200
# Weight of B and C against A. They only need to decide what A leaves open.
_PORT_WEIGHT = 0.1


def power_of_two(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A power of two near x, or 1 for 0. Scaling by it rounds nothing."""
    # Rounding turns at 1.5, and the geometric middle is the root of 2.
    near = or_one(x) * (1.5 / 2**0.5)
    return jax.lax.reduce_precision(near, jnp.finfo(near.dtype).nexp, mantissa_bits=0)


def _closure(links: Array, marked: Array) -> Array:
    """The marked states, and all that they lead to."""

    def grow(marked: Array) -> Array:
        return marked | jnp.any((links != 0) & marked, axis=1)

    return jax.lax.while_loop(
        lambda marked: jnp.any(grow(marked) != marked), grow, marked
    )


def _cycle_strength(A: Array) -> Array:
    """About the spectral radius of |A|, which no diagonal scaling changes."""

    def square(state: tuple[Array, Array], exponent: Array):
        power, radius = state
        size = jnp.max(power)
        power = power / or_one(size)
        return (power @ power, radius * size**exponent), None

    exponents = 0.5 ** jnp.arange(7, dtype=A.dtype)
    return jax.lax.scan(square, (jnp.abs(A), jnp.ones((), A.dtype)), exponents)[0][1]


def balance(
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    C: Float[Array, "p n"],
    speed: Float[Array, ""],
) -> Float[Array, " n"]:
    """State scales t for which diag(1/t) A diag(t) is balanced.

    Osborne's iteration (1960) on all states at once, O(n^2) a sweep. The normalised
    columns of B and rows of C join the row and column norms. They tie down the
    states that A alone leaves free, as in a diagonal plant or a chain of
    integrators, and the units of inputs and outputs drop out. `speed` is the size of
    the wanted poles, which is what such a chain's links are scaled to.
    """
    n = len(A)
    unit = or_one(jnp.maximum(_cycle_strength(A) / n**0.5, speed))
    links = jnp.where(jnp.eye(n, dtype=bool), 0, A / unit)
    limit = 2.0 ** (jnp.finfo(A.dtype).maxexp // 6)

    reached = _closure(links, jnp.any(B != 0, axis=1))
    # An output that sees no reachable state says nothing about scale, and vice versa.
    C = jnp.where(jnp.any((C != 0) & reached, axis=1, keepdims=True), C, 0)
    seen = _closure(links.T, jnp.any(C != 0, axis=0))

    def share(ports: Array, counted: Array) -> Array:
        energy = ports**2
        totals = jnp.sum(jnp.where(counted[:, None], energy, 0), axis=0)
        shares = jnp.sum(jnp.where(totals > 0, energy / or_one(totals), 0), axis=1)
        return n * shares / jnp.maximum(jnp.sum(totals > 0), 1)

    def sweep(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        t, _, count = state
        energy = (links * t / t[:, None]) ** 2
        # A state cut off from the inputs or the outputs has no best scale. A notional
        # link of ordinary size keeps it from drifting.
        fed = share(B / t[:, None], seen) + ~reached
        read = share(C.T * t[:, None], reached) + ~seen
        inflow = jnp.sum(energy, axis=1) + _PORT_WEIGHT * fed
        outflow = jnp.sum(energy, axis=0) + _PORT_WEIGHT * read
        ratio = jnp.where((inflow > 0) & (outflow > 0), inflow / or_one(outflow), 1)
        # Half of Osborne's step, because the neighbours move too.
        step = jnp.clip(jnp.log(ratio) / 8, -5, 5)
        moved = jnp.clip(t * jnp.exp(step), 1 / limit, limit)
        return moved, jnp.max(jnp.abs(moved / t - 1)), count + 1

    t, _, _ = jax.lax.while_loop(
        lambda state: (state[1] > 0.02) & (state[2] < _MAX_SWEEPS),
        sweep,
        (jnp.ones(n, A.dtype), jnp.ones((), A.dtype), 0),
    )
    return power_of_two(t)


def _paces(links: Float[Array, "n n"]) -> tuple[Array, Array]:
    """Each state's strongest link once A is balanced, and that balance; in logarithms."""

    def strongest(x: Array) -> tuple[Array, Array]:
        scaled = links + x - x[:, None]
        return jnp.max(scaled, axis=1), jnp.max(scaled, axis=0)

    def sweep(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        x, _, count = state
        # Half of Osborne's step, because the neighbours move too.
        step = jnp.subtract(*strongest(x)) / 4
        step = jnp.where(jnp.isfinite(step), step, 0)
        return x + step, jnp.max(jnp.abs(step)), count + 1

    x, _, _ = jax.lax.while_loop(
        lambda state: (state[1] > 0.1) & (state[2] < _MAX_SWEEPS),
        sweep,
        (jnp.zeros_like(links[0]), jnp.ones_like(links[0, 0]), 0),
    )
    return jnp.nan_to_num(jnp.maximum(*strongest(x)), neginf=0), x


def _untilted(x: Array, links: Array, pace: Array, even: Array) -> Array:
    """The scales x, kept near the `even` ones among states that are coupled both ways.

    Along a rod or a chain of masses, the strongest path loses a factor at each state, but
    the paths together do not. Scales that followed it would ruin the eigenvalues.
    """
    alike = jnp.abs(pace - pace[:, None]) <= _STRONG
    strong = links + even - even[:, None] >= pace[:, None] - _STRONG
    reached = (strong & alike) | jnp.eye(len(x), dtype=bool)
    reached = jax.lax.fori_loop(
        0,
        len(x).bit_length(),
        lambda _, R: jnp.minimum(R @ R, 1),
        reached.astype(x.dtype),
    )
    together, tilt = reached * reached.T, x - even
    middle = together @ tilt / jnp.sum(together, axis=1)
    return even + jnp.clip(tilt, middle - _MOST_TILT, middle + _MOST_TILT)


def response_scales(
    A: Float[Array, "n n"], B: Float[Array, "n m"], C: Float[Array, "p n"]
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """State scales, and a factor common to them, for which each is as driven as seen.

    `balance` brings every link to one speed, as a search needs. A response needs the
    slow states to keep their own. Here the strongest path from an input to each state
    is made as strong as that from the state to an output, much as equal Gramians would
    have it. It works on logarithms, so no range of units overflows. O(n^2) a sweep.
    """
    links = jnp.log2(jnp.abs(jnp.stack([A, A.T])))
    ports = jnp.log2(jnp.stack([jnp.abs(X).max(1, initial=0) for X in (B, C.T)]))
    pace, even = _paces(links[0])

    def extend(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        paths, _, count = state
        longer = jnp.maximum(jnp.max(links + paths[:, None], axis=2) - pace, paths)
        return longer, jnp.any(longer > paths + 0.1), count + 1

    (driven, seen), _, _ = jax.lax.while_loop(
        lambda state: state[1] & (state[2] < len(A)),
        extend,
        (ports - pace, jnp.array(True), 0),
    )
    # A state that is cut off on one side counts as the weakest of the others.
    through = driven + seen
    weakest = jnp.min(jnp.where(jnp.isfinite(through), through, jnp.inf))
    half = (
        jnp.where(jnp.isfinite(through), through, jnp.nan_to_num(weakest, posinf=0)) / 2
    )
    x = jnp.where(jnp.isfinite(driven), driven - half, half - seen)
    x = jnp.where(jnp.isfinite(x), x, 0)
    if len(A) > _SHORT_CHAIN:
        x = _untilted(x, links[0], pace, even)
    common, most = (jnp.max(x) + jnp.min(x)) / 2, jnp.finfo(A.dtype).maxexp - 2
    return (
        power_of_two(jnp.exp2(jnp.clip(x - common, -most // 2, most // 2))),
        power_of_two(jnp.exp2(jnp.clip(common, -most, most))),
    )


def balance_lanes(
    A: Float[Array, "n n L"], B: Float[Array, "n m L"]
) -> Float[Array, "n L"]:
    """`balance`, in lanes, for a controllable pair whose wanted poles have size 1.

    Knowing that, it needs neither `balance`'s search for cut-off states nor its
    estimate of the speed. A plant that breaks the premise is scaled badly, and declined.
    """
    n, m, _ = B.shape
    energy = jnp.where(jnp.eye(n, dtype=bool)[..., None], 0, A**2)

    def sweep(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        t, moving, count = state
        inverse = over(jnp.ones_like(t), t**2)
        ports = B**2 * inverse[:, None]
        fed = n / m * total(over(ports, total(ports)), 1)
        inflow = total(energy * t**2, 1) * inverse + _PORT_WEIGHT * fed
        outflow = total(energy * inverse[:, None]) * t**2 + _PORT_WEIGHT
        step = jnp.sqrt(jnp.sqrt(jnp.sqrt(inflow / outflow)))
        moving &= total((step - 1) ** 2) > 0.02
        return jnp.where(moving, t * step, t), moving, count + 1

    start = jnp.ones_like(B[:, 0]), jnp.ones(B.shape[-1], bool), 0
    t, _, _ = jax.lax.while_loop(
        lambda state: jnp.any(state[1]) & (state[2] < _MAX_SWEEPS), sweep, start
    )
    return power_of_two(t)
