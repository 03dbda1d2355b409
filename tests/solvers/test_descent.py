"""The descent on functions whose minima are known, and the rule that ends a search."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpole as jp
from jaxpole.solvers.base import Attempt, RegionSolver
from jaxpole.solvers.bfgs import BFGS, as_optimizer
from jaxpole.solvers.descent import descend, plain
from tests import judge


def minimum(function, x, steps=300, tolerance=0.0, optimizer=BFGS):
    with jax.enable_x64(True):
        run = jax.jit(
            lambda x: descend(plain(function), x, steps, tolerance, optimizer)
        )
        return jax.tree.map(np.asarray, run(np.asarray(x, float))[:2])


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def walled(x):
    """Least at (0.999, 0), just inside the end of its domain."""
    return jnp.where(x[0] < 1, x[1] ** 2 - x[0] - 1e-3 * jnp.log(1 - x[0]), jnp.inf)


def test_it_follows_rosenbrocks_valley_to_full_accuracy():
    best, count = minimum(valley, [-1.2, 1])
    assert np.abs(best.x - 1).max() < 1e-10 and count < 80
    rough, fewer = minimum(valley, [-1.2, 1], tolerance=1e-3)
    assert 1e-20 < rough.value < 0.1 and fewer < count


def test_many_variables_take_a_limited_memory():
    weights = np.geomspace(1, 100, 250)
    best, _ = minimum(lambda x: jnp.sum(weights * (x - 1) ** 2), np.zeros(250))
    assert np.abs(best.x - 1).max() < 1e-8


@pytest.mark.parametrize(
    ("optimizer", "error"),
    [(BFGS, 1e-9), (optax.lbfgs(), 1e-6), (optax.adam(0.05), 1e-3)],
)
def test_any_optimiser_stays_in_the_domain(optimizer, error):
    optimizer = optimizer if optimizer is BFGS else as_optimizer(optimizer)
    best, _ = minimum(walled, [0, 1], optimizer=optimizer)
    assert best.x == pytest.approx([0.999, 0], abs=error)


def test_a_start_outside_the_domain_is_left_as_it_is():
    best, count = minimum(walled, [2, 1])
    assert (best.x.tolist(), best.value, count) == ([2, 1], np.inf, 1)


def test_bfgs_is_an_optax_transformation():
    optimizer, x = optax.chain(BFGS, optax.scale(1.0)), jnp.array([1.0, -2.0])
    state = optimizer.init(x)
    for _ in range(12):
        step, state = optimizer.update(jnp.array([1.0, 4.0]) * (x - 3), state, x)
        x = optax.apply_updates(x, step)
    assert np.abs(x - 3).max() < 1e-4


@pytest.mark.parametrize(
    "optimizer", [optax.lbfgs(), optax.adam(0.1)], ids=["lbfgs", "adam"]
)
def test_an_optimiser_leads_to_the_same_regional_design(optimizer):
    plant, region = ([[0, 1], [2, 0]], [[0], [1]]), jp.Region(min_decay=1)
    design = jp.place_region(plant, region, optimizer=optimizer)
    usual = jp.place_region(plant, region)
    assert judge.inside(judge.poles_of(plant, design.K), min_decay=1)
    assert design.stats.steps != usual.stats.steps
    np.testing.assert_allclose(design.K, usual.K, 0.02)


@dataclass(frozen=True)
class Scripted(RegionSolver):
    """Each start has the effort that is listed for it. With none, it fails."""

    efforts: tuple

    def solve(self, problem, region, start, /):
        effort = jnp.array(self.efforts, start.params.dtype)[start.number]
        K = jnp.where(effort > 0, 2.0 + start.number, 0).astype(effort.dtype)
        return Attempt(problem.params(K.reshape(1, 1)), effort=effort)


@pytest.mark.parametrize(
    ("efforts", "starts", "best"),
    [
        ((0.9, 0.1), 1, 0),
        ((0, 5, 7, 0, 6, 0.1), 5, 1),
        ((1.1, 0.9, 0.1, 0.01), 3, 2),
        ((1e7, 0, 0, 0, 0, 50, 60, 0.1), 7, 5),
    ],
)
def test_a_poor_success_earns_three_starts_for_each_decade(efforts, starts, best):
    design = jp.place_region(
        ([[1]], [[1]]), solver=Scripted(efforts), starts=len(efforts)
    )
    assert (design.stats.starts, design.K.item()) == (starts, pytest.approx(2 + best))
