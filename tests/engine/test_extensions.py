"""A solver, a structure, an objective and a requirement from outside the package."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.model.structures.static import GainMap
from jaxpole.objectives import Objective
from jaxpole.solvers.base import Attempt, PoleSolver
from tests import judge

A, B = np.array([[0.0, 1], [2, 0]]), np.eye(2)


class Diagonal(GainMap):
    @property
    def size(self):
        return 2

    @property
    def shape(self):
        return 2, 2

    def gain(self, params):
        return jnp.diag(params)

    def params(self, K):
        return jnp.diagonal(K)

    def effects(self, weights):
        return jnp.diagonal(weights)


class Effort(Objective):
    def __call__(self, loop):
        return loop.K[0, 0] ** 2 + 4 * loop.K[1, 1] ** 2


class OnePole(PoleSolver):
    """Newton's method on det(s I - M), for one real target s."""

    default_starts = 8

    def solve(self, problem, targets, start, /):
        def residual(params):
            M = problem.plant.closed_loop(problem.gain(params))
            (a, b), (c, d) = targets.values[0].real * jnp.eye(2, dtype=M.dtype) - M
            return a * d - b * c

        def step(_, params):
            value, slope = jax.value_and_grad(residual)(params)
            return params - value * slope / (slope @ slope)

        return Attempt(jax.lax.fori_loop(0, 30, step, start.params), steps=30)


class Boaster(PoleSolver):
    def solve(self, problem, targets, start, /):
        return Attempt(start.params, jp.Status.SUCCESS)


def test_they_design_together():
    design = jp.place_output(
        (A, B), [-3], structure=Diagonal(), objective=Effort(), solver=OnePole()
    )
    assert design.success and design.stats.method == "OnePole"
    assert design.K[0, 1] == design.K[1, 0] == 0
    assert judge.pole_error((A, B), design.K, [-3]) < 1e-9
    # The gains with this pole are those with (3 - k0) (3 - k1) = 2.
    k0 = np.linspace(-3, 2.9, 100_000)
    least = np.min(k0**2 + 4 * (3 - 2 / (3 - k0)) ** 2)
    assert design.cost == pytest.approx(least, rel=1e-6)


def test_a_solver_cannot_declare_its_own_success():
    design = jp.place_output(
        (A, B), [-3], structure=Diagonal(), solver=Boaster(), throw=False
    )
    assert design.status == jp.Status.INACCURATE


class Spread(Objective):
    """A new kind of requirement: the fastest pole over the slowest, for a real pair.

    The search follows a smooth bound on it, which `scale` can make a false one.
    """

    scale: float = 1.0

    def stand_in(self, loop):
        return self.scale * (jnp.trace(loop.A) ** 2 / jnp.linalg.det(loop.A) - 1)

    def __call__(self, loop):
        sizes = jnp.abs(jnp.linalg.eigvals(loop.A))
        return sizes.max() / sizes.min()


@pytest.mark.parametrize("scale", [1.0, 1e-3])
def test_a_requirement_is_searched_on_its_stand_in_and_judged_exactly(scale):
    plant, limits = (np.diag([-1.0, -100]), np.eye(2)), [Spread(scale) <= 5]
    design = jp.place_region(
        plant, structure=Diagonal(), limits=limits, starts=1, throw=False
    )
    sizes = np.abs(judge.poles_of(plant, design.K))
    assert design.limits[0].value == pytest.approx(sizes.max() / sizes.min())
    assert design.success == (sizes.max() <= 5 * sizes.min()) == (scale == 1)
