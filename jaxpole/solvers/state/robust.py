"""State feedback with well-conditioned eigenvectors."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ...linalg.basics import adjoint, fold, full_precision, or_one, select
from ...linalg.determinant import invert, solve
from ...linalg.least_norm import least_norm
from ...linalg.tolerances import rounding_noise
from ...model.arrays import as_count, as_scalar
from ...model.problem import Problem
from ...model.targets.poles import Targets
from ..base import Attempt, Sizes, Start, StateSolver
from ..descent import Point, descend, plain
from .controllable import controllable_part
from .eigenspaces import admissible_spaces

# Up to this many gain entries, the best of several rough descents goes on to converge.
_SMALL = 24
_SMALL_TRIES = 8
# Sweeps that can change the sign of det X, which the descent cannot.
_SWEEPS = 6
# A rough descent ends at a step that gains less than this share.
_ROUGH = 4e-3


@dataclass(frozen=True, kw_only=True)
class RobustPlacement(StateSolver):
    """Spend the freedom of several inputs on the eigenvectors' condition number.

    Each eigenvector is kept in the subspace that its pole allows. A few sweeps turn
    them apart (Kautsky, Nichols and Van Dooren 1985), and BFGS then minimises
    log |X^-1|, Frobenius, for unit columns in the caller's own coordinates (Byers and
    Nash 1989). Targets repeated, exactly or nearly, more often than the plant has
    eigenvectors for get Jordan chains, as short as Rosenbrock's theorem allows.

    Cost: O(n^4) for the subspaces, and O(n^3) a step. Limits: the minimum is local;
    the gain comes from X^-1, so it is only as accurate as X is well conditioned; and
    of a Jordan chain only the last vector is optimised.

    The descent stops once a step gains less than the share `tolerance`. By default
    that is 0.004, but a gain of up to 24 entries gets 8 such descents, and the best of
    them then converges fully.
    """

    tolerance: float | None = None
    max_steps: int = 500

    # The second start takes weak couplings for zero.
    default_starts: ClassVar[int] = 2
    minimises = "conditioning"

    def __post_init__(self) -> None:
        as_count("max_steps", self.max_steps)
        if self.tolerance is not None and as_scalar("tolerance", self.tolerance) < 0:
            raise ValueError("tolerance must not be negative")

    def memory(self, sizes: Sizes) -> int:
        return 11 * sizes.inputs * sizes.entries

    def solve(self, problem: Problem, targets: Targets, start: Start, /) -> Attempt:
        plant = problem.plant
        n, m = plant.B.shape
        part = controllable_part(plant.A, plant.B, targets, start.number > 0)
        values, basis = part.targets.values, part.form.basis
        side = jnp.sign(values.imag)[:, None]

        def of_partner(x: Array) -> Array:
            # Partners are neighbours. A gather would be a scatter in the gradient.
            before, after = jnp.roll(x, 1, axis=0), jnp.roll(x, -1, axis=0)
            return jnp.where(side < 0, before, jnp.where(side > 0, after, x))

        def conjugate_pairs(x: Array) -> Array:
            """Complex coordinates for each target, from as many real numbers."""
            x = x.reshape(n, m + 1)
            real, imag = select(side < 0, (of_partner(x), x), (x, of_partner(x)))
            return jax.lax.complex(real, side * imag)

        # Few variables have the worst local minima, and afford several descents.
        small = n * m <= _SMALL
        tries = _SMALL_TRIES if small else 1
        tolerance = (
            (0 if small else _ROUGH) if self.tolerance is None else self.tolerance
        )
        draws = jax.random.normal(start.key, (tries, n * (m + 1)), basis.dtype)
        spaces = admissible_spaces(part, conjugate_pairs(draws[0]))
        seen, mixing = _orthonormal(
            (plant.state_units[:, None] * basis) @ spaces.vectors
        )
        parts = fold(seen), fold(1j * side[..., None] * seen)
        own, other = select(side[..., None] < 0, parts[::-1], parts)

        def vectors(x: Array) -> tuple[Array, Array]:
            """The eigenvectors, folded, and their lengths: all in real numbers."""
            x = x.reshape(n, m + 1)
            X = jnp.sum(own * x[:, None] + other * of_partner(x)[:, None], axis=2)
            energies = jnp.sum(X**2, axis=1, keepdims=True)
            return X, jnp.sqrt((energies + of_partner(energies)) / 2)

        def unit(x: Array) -> Array:
            return (x.reshape(n, m + 1) / or_one(vectors(x)[1])).ravel()

        def turn_apart(_: Array, x: Array) -> Array:
            """Turn every vector halfway to the normal of all the others."""
            X, pull_back = jax.vjp(lambda x: vectors(x)[0], x)
            return unit(x + unit(*pull_back(invert(X).T)))

        log_condition = plain(lambda x: _log_inverse_norm(jnp.divide(*vectors(x))))

        def minimise(k: Array, state: tuple[Point, Array]) -> tuple[Point, Array]:
            """A rough descent from each draw, and a last one from the best of those."""
            best, count = state
            fresh = k < tries
            x = jnp.where(fresh, unit(draws[jnp.minimum(k, tries - 1)]), best.x)
            x = jax.lax.fori_loop(0, _SWEEPS * fresh, turn_apart, x)
            enough = jnp.where(fresh & small, _ROUGH, tolerance).astype(x.dtype)
            end, steps, _ = descend(log_condition, x, self.max_steps, enough)
            kept = fresh & (k > 0) & ~(end.value < best.value)
            return select(kept, best, end), count + steps

        none = Point(draws[0], jnp.zeros((), basis.dtype), draws[0]), jnp.zeros((), int)
        (best, *_), steps = jax.lax.fori_loop(0, tries + small, minimise, none)

        z = jnp.sum(mixing * conjugate_pairs(best)[:, None], axis=2)
        X = jnp.sum(spaces.vectors * z[:, None], axis=2)
        pushes = spaces.parents * jnp.sum(spaces.couplings * z, axis=1, keepdims=True)
        forced = jnp.where(
            part.live[:, None], X @ part.A.T - values[:, None] * X - pushes, 0
        )
        reached = (jnp.arange(n) < part.form.input_rank)[: min(m, n), None]
        BK = solve(fold(X), fold(forced)[:, :m]).T
        K = least_norm(jnp.where(reached, part.B[:m], 0), jnp.where(reached, BK, 0))
        return Attempt(problem.params(plant.gain(K @ basis.T)), steps=steps)


def _orthonormal(vectors: Array) -> tuple[Array, Array]:
    """`vectors @ mixing` with nearly orthonormal columns, and `mixing`.

    Zero columns stay zero. It only conditions the descent, so it need not be exact.
    """
    gram = adjoint(vectors) @ vectors
    energy = jnp.diagonal(gram, axis1=1, axis2=2).real[:, None]
    identity = jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=gram.dtype), gram.shape)
    # Just above the rounding of the Gram matrix, so that its factor exists.
    ridge = jnp.where(energy > 0, rounding_noise(gram) * energy, 1) * identity
    mixing = solve_triangular(jnp.linalg.cholesky(gram + ridge, upper=True), identity)
    return vectors @ mixing, mixing


@jax.custom_vjp
def _log_inverse_norm(X: Array) -> Array:
    return _forward(X)[0]


def _forward(X: Array) -> tuple[Array, Array]:
    Y = invert(X)
    total = jnp.sum(Y**2)
    return jnp.log(total) / 2, -(Y @ Y.T @ Y).T / total


_log_inverse_norm.defvjp(
    full_precision(_forward), lambda slope, scale: (scale * slope,)
)
