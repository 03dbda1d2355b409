"""The closed loop's characteristic polynomial, sampled at nodes beside the targets.

Coefficients lose all accuracy near ten states. Values at nodes do not, and being
linear in the polynomial they give a flow the same path.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..linalg.basics import fold
from ..linalg.determinant import det, solve_with_logdet
from ..linalg.tolerances import epsilon
from ..model.plants.stacks import joined
from ..model.problem import Problem
from ..model.targets.poles import Targets

# Entries of the shifted matrices that are factored at one time.
_BATCH_ENTRIES = 2**20


class Nodes(NamedTuple):
    """Rings of points z around the targets, whose polynomial is d.

    With chi the closed loop's polynomial, `weights @ (chi(z) / d(z) - level)` is
    zero when d divides chi. It is a contour integral around each cluster, and near
    the answer it is the relative error of a pole or of a cluster's coefficient.
    """

    points: Complex[Array, " N"]
    weights: Complex[Array, "k N"]
    log_target: Complex[Array, " N"]
    level: float


def make_nodes(problem: Problem, targets: Targets) -> list[Nodes]:
    """The nodes of each plant."""
    return [rings(targets, len(plant.A)) for plant in problem.plants]


def rings(targets: Targets, n_states: int) -> Nodes:
    values, together, centers = targets.values, targets.together, targets.centers
    eps, partial = epsilon(values), len(values) < n_states
    counts = jnp.sum(together, axis=1).astype(targets.sizes.dtype)
    sizes = jnp.min(jnp.where(together, targets.sizes, jnp.inf), axis=1)
    distances = jnp.abs(values - centers[:, None])
    if partial:
        # Here chi / d holds the free poles. A ring of N nodes cancels it up to the
        # N-th power of the radius, so it takes more nodes and a small ring.
        density, radii = 3, sizes * eps ** (1 / (3 * counts))
    else:
        # Any distinct nodes are exact; these keep clear of the targets.
        gaps = jnp.min(jnp.where(together, jnp.inf, distances), axis=1)
        single = jnp.minimum(0.3 * gaps, 0.1 * sizes)
        density = 1
        # A cluster's ring is wide enough that rounding does not swamp its polynomial.
        radii = jnp.where(counts > 1, sizes * eps ** (1 / (3 * counts**2)), single)
    radii = jnp.maximum(radii, 1.5 * jnp.max(jnp.where(together, distances, 0), axis=1))

    places = targets.places.astype(counts.dtype)
    turns = (
        places / counts + jnp.arange(density, dtype=counts.dtype)[:, None]
    ) / density
    offsets = radii * jnp.exp(2j * jnp.pi * turns)
    powers = jnp.exp((places + 1)[:, None, None] * jnp.log(offsets / sizes))
    weights = jnp.where(together[:, None], powers / (density * counts), 0)
    points = (centers + offsets).ravel()
    log_target = jnp.sum(jnp.log(points[:, None] - values), axis=1)
    return Nodes(
        points, weights.reshape(len(values), -1), log_target, float(not partial)
    )


class Samples(NamedTuple):
    """chi / d at the nodes for any feedback, at the cost of m x m determinants.

    It uses det(zI - M + B X C) = det(zI - M) det(I + X G(z)), where M is the loop
    under `feedback` and G its transfer function. It is most accurate near M.
    """

    nodes: Nodes
    feedback: Float[Array, "m p"]
    responses: Complex[Array, "N p m"]
    ratios: Complex[Array, " N"]

    @property
    def residual(self) -> Float[Array, " k"]:
        """The residual under `feedback` itself."""
        return fold(self.nodes.weights @ (self.ratios - self.nodes.level))

    def under(self, feedback: Float[Array, "m p"]) -> Float[Array, " k"]:
        """The residual under another feedback."""
        change = (feedback - self.feedback).astype(self.ratios.dtype)
        dets = jax.vmap(_return_difference, (None, 0))(change, self.responses)
        return self._replace(ratios=self.ratios * dets).residual

    def linearise(
        self, feedback: Callable[[Array], Array], params: Float[Array, " q"]
    ) -> tuple[Float[Array, " k"], Float[Array, "k q"]]:
        """The residual under `feedback(params)`, and its Jacobian."""
        F, pull_back = jax.vjp(feedback, params)
        change = (F - self.feedback).astype(self.ratios.dtype)
        dets, slopes = jax.vmap(
            jax.value_and_grad(_return_difference, holomorphic=True), (None, 0)
        )(change, self.responses)
        residual = self._replace(ratios=self.ratios * dets).residual
        rows = fold(jnp.tensordot(self.nodes.weights * self.ratios, slopes, 1))
        return residual, jax.vmap(pull_back)(rows)[0]


def _return_difference(X: Array, G: Array) -> Array:
    loop = X @ G if len(X) <= len(G) else G @ X
    return det(jnp.eye(len(loop), dtype=loop.dtype) + loop)


def sample(
    nodes: Nodes,
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    C: Float[Array, "p n"],
    feedback: Float[Array, "m p"],
) -> Samples:
    """Factor the closed loop at every node, in O(n^3) each."""
    n = len(A)
    M = A - B @ feedback @ C

    def at(z: Array) -> tuple[Array, Array]:
        shifted = z * jnp.eye(n, dtype=z.dtype) - M
        states, logdet = solve_with_logdet(shifted, B.astype(z.dtype))
        return C @ states, logdet

    if len(nodes.points) * n**2 <= _BATCH_ENTRIES:
        responses, logdets = jax.vmap(at)(nodes.points)
    else:
        responses, logdets = jax.lax.map(at, nodes.points)
    return Samples(nodes, feedback, responses, jnp.exp(logdets - nodes.log_target))


class Equations(NamedTuple):
    """The residuals of all of a problem's plants, as functions of its parameters."""

    samples: list[Samples]
    feedbacks: list[Callable[[Array], Array]]

    def residual(self, params: Float[Array, " q"]) -> Float[Array, " k"]:
        pairs = zip(self.samples, self.feedbacks, strict=True)
        return jnp.concatenate(
            [part.under(feedback(params)) for part, feedback in pairs]
        )

    def linearise(
        self, params: Float[Array, " q"]
    ) -> tuple[Float[Array, " k"], Float[Array, "k q"]]:
        pairs = zip(self.samples, self.feedbacks, strict=True)
        return joined([part.linearise(feedback, params) for part, feedback in pairs])


def equations(
    problem: Problem, nodes: list[Nodes], near: Float[Array, " q"]
) -> Equations:
    """The equations, sampled where they must be most accurate."""
    K = problem.gain(near)
    samples = [
        sample(points, plant.A, plant.B, plant.C, plant.feedback(K))
        for points, plant in zip(nodes, problem.plants, strict=True)
    ]
    feedbacks = [lambda x, p=p: p.feedback(problem.gain(x)) for p in problem.plants]
    return Equations(samples, feedbacks)
