"""The algebraic Riccati equations, by doubling and Newton's method."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .balance import power_of_two
from .basics import full_precision, or_one, select
from .determinant import invert, solve
from .frequency.energy import gramian
from .realisation import about_origin
from .tolerances import epsilon, half_digits, rounding_noise

# Newton's method at least halves the error, so this many steps reach rounding.
_NEWTON_STEPS = 60
_MAX_SWEEPS = 200


def _state_units(A: Array, G: Array, Q: Array) -> Float[Array, " n"]:
    """Osborne's balancing of the Hamiltonian matrix, by scalings that keep its form."""
    A, G, Q = map(jnp.abs, (A, G, Q))

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        t, _, count = state
        inflow, outflow = (A @ t + G @ (1 / t)) / t, ((1 / t) @ A + Q @ t) * t
        ratio = jnp.where(inflow * outflow > 0, inflow / or_one(outflow), 1)
        # Half of Osborne's step, because the neighbours move too.
        step = jnp.sqrt(jnp.sqrt(ratio))
        return t * step, jnp.max(jnp.abs(step - 1)), count + 1

    one = jnp.ones((), A.dtype)
    t, _, _ = jax.lax.while_loop(
        lambda state: (state[1] > 0.05) & (state[2] < _MAX_SWEEPS),
        sweep,
        (jnp.ones(len(A), A.dtype), one, jnp.zeros((), int)),
    )
    return power_of_two(t)


class Regulator(NamedTuple):
    """A plant with the cost x'Qx + u'Ru + 2x'Nu. Q and R are symmetric."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    Q: Float[Array, "n n"]
    R: Float[Array, "m m"]
    N: Float[Array, "n m"]

    def without_cross_term(self) -> tuple[Array, Array, Array]:
        """A, B R^-1 B' and Q of the same problem with N = 0."""
        A, B, Q, R, N = self
        inverse = invert(R)
        return A - B @ inverse @ N.T, B @ inverse @ B.T, Q - N @ inverse @ N.T

    def balanced(self, discrete: bool) -> tuple["Regulator", Array, Array]:
        """In units that bring R and the solution near 1; and those of x and of u."""
        A, B, Q, R, N = jax.lax.stop_gradient(self)
        u = jax.lax.rsqrt(jnp.diagonal(R))
        t = _state_units(about_origin(A, discrete), (B * u) @ (B * u).T, Q)
        A, B, Q, R, N = self
        rows, columns = t[:, None], u[:, None]
        scaled = A * t / rows, B * u / rows, Q * t * rows, R * u * columns, N * u * rows
        return Regulator(*scaled), t, u

    def gain(self, X: Float[Array, "n n"], discrete: bool) -> Float[Array, "m n"]:
        """The best gain, if x'Xx is the cost to go."""
        A, B, _, R, N = self
        if discrete:
            return solve(R + B.T @ X @ B, B.T @ X @ A + N.T)
        return solve(R, B.T @ X + N.T)

    def residual(self, X: Array, K: Array, discrete: bool) -> tuple[Array, Array]:
        """Of X as the cost of K; and for each state, the size of the terms that cancel."""
        A, B, Q, R, N = self
        # About the origin, so that fast sampling loses no digits.
        M, D = about_origin(A, discrete) - B @ K, about_origin(A, discrete)
        effort, half = K.T @ R @ K, X @ M - N @ K
        residual = half + half.T + Q + effort + (M.T @ X @ M if discrete else 0)
        rates = jnp.abs(D) + jnp.abs(B) @ jnp.abs(K)
        terms = jnp.abs(X) @ rates if discrete else 0
        sizes = jnp.sum(rates * (2 * jnp.abs(X) + terms), axis=0)
        return residual, sizes + jnp.diagonal(Q) + jnp.diagonal(effort)

    def cost_of(self, K: Array, weight: Array, discrete: bool) -> Float[Array, "n n"]:
        """The cost to go under K, of x' weight x. It is infinite unless K stabilises."""
        X = gramian((self.A - self.B @ K).T, weight, discrete)
        return (X + X.T) / 2


def relative(residual: Array, sizes: Array, floor: float) -> Float[Array, "n n"]:
    """Each entry for the sizes of its two states, which are at least this share of any."""
    roots = jnp.sqrt(or_one(sizes + floor * jnp.max(sizes)))
    return jnp.abs(residual) / roots / roots[:, None]


def _as_discrete(A: Array, G: Array, Q: Array) -> tuple[Array, Array, Array]:
    """Cayley's map about the mean size of the optimal poles, which keeps the solution."""
    n, hamiltonian = len(A), jnp.block([[A, G], [-Q, A.T]])
    pivots = jnp.abs(jnp.diagonal(jax.lax.linalg.lu(hamiltonian)[0]))
    # A little off it, since the shift must not be an unstable mode that Q does not see.
    shift = 1.1 * jnp.exp(jnp.mean(jnp.log(or_one(pivots))))
    W = 2 * shift * invert(hamiltonian - shift * jnp.eye(2 * n, dtype=A.dtype))
    return jnp.eye(n, dtype=A.dtype) + W[:n, :n], -W[:n, n:], W[n:, :n]


def _doubled(A: Array, G: Array, Q: Array) -> tuple[Array, Array, Array]:
    """The least cost over a horizon that doubles; whether its loop dies out; the steps."""
    n, eps = len(A), epsilon(A)

    def unsettled(state: tuple[Array, ...]) -> Array:
        size = jnp.sum(state[0] ** 2)
        return (size > eps) & (size < eps**-3) & (state[3] < jnp.finfo(A.dtype).nmant)

    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        A, G, X, count = state
        W = invert(jnp.eye(n, dtype=A.dtype) + G @ X)
        WA = W @ A
        return A @ WA, G + A @ (W @ G) @ A.T, X + A.T @ X @ WA, count + 1

    A, _, X, count = jax.lax.while_loop(
        unsettled, double, (A, G, Q, jnp.zeros((), int))
    )
    return (X + X.T) / 2, jnp.sum(A**2) <= eps, count


def stabilising_solution(
    problem: Regulator, discrete: bool
) -> tuple[Float[Array, "n n"], Array]:
    """The Riccati equation's solution for a balanced problem, and the number of steps.

    Structured doubling (Chu, Fan and Lin 2005) finds it if Q sees every unstable mode.
    Failing that, it runs again with a weight on every state, which gives a stabilising
    gain. Newton's method (Kleinman 1968, Hewer 1971) then removes what residual is left.

    Cost: about ten steps of an inverse and seven products of n x n, and as many again for
    each of Newton's. Where there is no solution it returns something else, so measure it.
    """
    A, G, Q = problem.without_cross_term()
    eps, identity = epsilon(A), jnp.eye(len(A), dtype=A.dtype)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, steps, extra = state
        parts = A, G, Q + extra * or_one(jnp.max(jnp.abs(Q)) + jnp.max(G)) * identity
        X, found, count = _doubled(*(parts if discrete else _as_discrete(*parts)))
        return (
            X,
            found,
            steps + count,
            jnp.where(extra > 0, extra / eps**0.25, eps**0.5),
        )

    zero, count = jnp.zeros((), A.dtype), jnp.zeros((), int)
    X, _, steps, _ = jax.lax.while_loop(
        lambda state: ~state[1] & (state[3] < 2),
        attempt,
        (Q, jnp.array(False), count, zero),
    )

    def measured(X: Array) -> tuple[Array, Array, Array]:
        K = problem.gain(X, discrete)
        residual, sizes = problem.residual(X, K, discrete)
        return K, residual, jnp.max(relative(residual, sizes, eps)) > rounding_noise(X)

    def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
        X, K, residual, _, last, count = state
        step = problem.cost_of(K, residual, discrete)
        size = jnp.max(jnp.abs(step))
        X = jnp.where(jnp.isfinite(size), X + step, X)
        K, residual, rough = measured(X)
        gaining = (size < 0.9 * last) | (size > half_digits(X) * jnp.max(X))
        going = rough & gaining & jnp.isfinite(size) & (count < _NEWTON_STEPS)
        return X, K, residual, going, size, count + 1

    first = X, *measured(X), zero + jnp.inf, count
    X, *_, count = jax.lax.while_loop(lambda state: state[3], newton, first)
    return X, steps + count


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(
    discrete: bool, problem: Regulator, X: Array, found: Array
) -> Array:
    """A solution X, with derivatives of any order, which are zero if not `found`."""
    return X


@with_derivatives.defjvp
@full_precision
def _solution_jvp(
    discrete: bool, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    problem, _, found = primals
    X = with_derivatives(discrete, *primals)
    # A failure becomes a stable problem that does not move, in forward and reverse mode.
    still = jax.tree.map(jnp.zeros_like, problem)
    stable = still._replace(
        A=(discrete - 1) * jnp.eye(len(X), dtype=X.dtype),
        R=jnp.eye(len(still.R), dtype=X.dtype),
    )
    problem, change = select(found, (problem, tangents[0]), (stable, still))
    cost = jnp.where(found, X, 0)
    K = problem.gain(cost, discrete)
    # The gain is optimal, so its own change costs nothing.
    _, moved = jax.jvp(
        lambda x: x.residual(cost, K, discrete)[0], (problem,), (change,)
    )
    return X, problem.cost_of(K, moved, discrete)
