"""The barrier's energies from the eigenvectors, beside their definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.linalg.realisation import Realisation
from jaxpole.model.precision import precision_of
from jaxpole.runtime.compiling import compiled
from jaxpole.solvers.region.edges import Edge
from jaxpole.solvers.region.energies import energies, modal_energies
from tests import judge

# A wall, a circle and a cone.
EDGES = [Edge(-0.5, 1, 0), Edge(4.0, 1, 1 / 12), Edge(0.0, 0.8 + 0.6j, 0)]


@compiled(static_argnums=(0,))
def measured(measure, loop):
    def total(loop):
        found = measure(loop, EDGES, 3.0, 0.7)
        return jnp.log(found) @ np.array([1.0, 2.0, -0.5]), found

    return jax.grad(total, has_aux=True)(loop)


def both(M, rng):
    ports = (rng.normal(size=x) for x in ((6, 2), (3, 6), (3, 2)))
    loop = Realisation(M, *ports)
    with precision_of(()):
        found = [measured(x, loop) for x in (modal_energies, energies)]
    return jax.tree.map(np.asarray, found)


@pytest.mark.parametrize("seed", range(5))
def test_values_and_slopes_agree(seed):
    rng = np.random.default_rng(seed)
    modal, exact = both(rng.normal(size=(6, 6)) - 6 * np.eye(6), rng)
    for x, y in zip(*map(jax.tree.leaves, (modal, exact)), strict=True):
        np.testing.assert_allclose(x, y, 0, 1e-10 * np.abs(y).max(), equal_nan=False)


def test_a_pole_outside_is_infinite_and_a_jordan_block_is_declined():
    rng = np.random.default_rng(0)
    (_, modal), (_, exact) = both(np.diag([-0.4, -2, -3, -4, -5, -6]), rng)
    assert np.isinf(modal[0]) and not np.isfinite(exact[0])
    (_, modal), (_, exact) = both(np.eye(6, k=1) - 3 * np.eye(6), rng)
    assert np.isnan(modal).all() and np.isfinite(exact).all()


def test_a_long_chain_of_integrators_is_placed_from_its_jordan_block():
    plant = jp.System(np.eye(8, k=1), np.eye(8)[-1])
    design = jp.place_region(plant, jp.Region(min_decay=0.3))
    assert judge.inside(judge.poles_of(plant, design.K), min_decay=0.3)
