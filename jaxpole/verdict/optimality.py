"""The verdict on a gain that is said to solve a Riccati equation."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.basics import when
from ..linalg.eigen import eigvals
from ..linalg.realisation import about_origin
from ..linalg.riccati import Regulator, relative
from ..linalg.stability import decay_rates
from ..linalg.tolerances import beyond_double_pole, epsilon, quarter_digits
from ..model.requirement import Finding


def judge_optimality(
    problem: Regulator, X: Float[Array, "n n"], margin: Array, discrete: bool
) -> Finding:
    """Whether X solves a balanced equation, for a loop that is stable by this margin.

    A small residual is not enough. Where Q does not see a mode on the edge of stability
    there is no solution, yet a gain that moves that mode by a root of the rounding error
    has one. So a small margin must stay much the same over the doubt that X is left with.
    """
    K, eps = problem.gain(X, discrete), epsilon(X)
    residual, sizes = problem.residual(X, K, discrete)
    floor = quarter_digits(X)
    errors, A = relative(residual, sizes, floor), about_origin(problem.A, discrete)

    def is_firm(state: tuple[Array, Array]) -> tuple[Array, Array]:
        X = state[1]
        bound = jnp.sum(errors + eps, axis=1) * (sizes + floor * jnp.max(sizes))
        doubt = problem.cost_of(problem.gain(X, discrete), jnp.diag(bound), discrete)
        loop = A - problem.B @ problem.gain(X - 4 * doubt, discrete)
        finite = jnp.isfinite(loop).all()
        least = jnp.min(decay_rates(eigvals(jnp.where(finite, loop, 0)), discrete))
        return finite & (jnp.abs(least - margin) < margin / 4), X

    # Rounding moves a chain of four integrators by this share of the loop's speed.
    slight = margin < eps**0.125 * jnp.max(jnp.abs(A - problem.B @ K))
    firm, _ = when(slight, is_firm, (jnp.array(True), X))
    error = jnp.max(errors)
    return Finding(error, firm & (error <= beyond_double_pole(X)), jnp.array(True))
