"""find_sparse, and what it rests on: traced masks, and the descent on quadratic costs."""

from itertools import combinations

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import linalg, optimize

import jaxpole as jp
from jaxpole.objectives import gain_norm, h2, hinf, lq_cost


def chain(masses, damping=0.0):
    one = np.eye(masses)
    T = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * one
    A = np.block([[0 * one, one], [T, -damping * one]])
    return jp.System(A, np.vstack([0 * one, one]))


def cost_of(plant, K):
    """lq_cost(1, 1)."""
    F = K @ plant.C
    loop, weight = plant.A - plant.B @ F, np.eye(plant.n_states) + F.T @ F
    poles = np.linalg.eigvals(loop)
    if plant.dt is not None:
        stable = abs(poles).max() < 1
        return (
            np.trace(linalg.solve_discrete_lyapunov(loop.T, weight)) if stable else 1e9
        )
    stable = poles.real.max() < -1e-9
    return (
        np.trace(linalg.solve_continuous_lyapunov(loop.T, -weight)) if stable else 1e9
    )


def least_cost(plant, mask, start):
    def cost(entries):
        K = np.zeros(mask.shape)
        K[mask] = entries
        return cost_of(plant, K)

    return optimize.minimize(cost, start[mask]).fun


def test_each_count_has_the_best_actuators_or_a_failure():
    rng = np.random.default_rng(0)
    plant = jp.System(chain(4).A, chain(4).B * rng.uniform(0.5, 2, 4))
    designs = jp.find_sparse(
        plant, None, "inputs", [1, 4, 0, 2], objective=lq_cost(1, 1)
    )
    assert [len(x.links) for x in designs] == [1, 4, 0, 2]
    assert [x.success for x in designs] == [True, True, False, True]
    assert designs[2].message.startswith("fixed mode")
    for design in (x for x in designs if x.success):
        best = min(
            np.trace(
                linalg.solve_continuous_are(plant.A, B, np.eye(8), np.eye(len(B.T)))
            )
            for B in (plant.B[:, x] for x in combinations(range(4), len(design.links)))
        )
        assert cost_of(plant, design.K) == pytest.approx(best, 1e-6)
        assert design.cost == pytest.approx(best, 1e-6)
        assert np.flatnonzero(design.K.any(axis=1)).tolist() == design.links.tolist()


def test_a_path_of_entries_is_saved_and_drawn(tmp_path):
    plant = chain(4)
    designs = jp.find_sparse(plant, counts=[32, 20, 8], objective=lq_cost(1, 1))
    for design, count in zip(designs, [32, 20, 8], strict=True):
        assert (
            np.array_equal(design.K != 0, design.links) and design.links.sum() == count
        )
        assert design.cost == pytest.approx(
            least_cost(plant, design.links, design.K), 1e-6
        )
    local = np.hstack([np.eye(4)] * 2)
    assert designs[-1].cost <= 1.000001 * least_cost(plant, local > 0, local)
    jp.save(tmp_path / "sparse.json", designs[-1])
    assert np.array_equal(jp.load(tmp_path / "sparse.json").links, designs[-1].links)
    curve, *patterns = jp.plot.links(designs)
    assert curve.lines[0].get_xydata().tolist() == [
        [x.links.sum(), x.cost] for x in designs
    ]
    assert np.array_equal(patterns[-1].images[0].get_array(), designs[-1].links)
    plt.close("all")


def test_the_fewest_links_for_several_plants_leave_the_given_entries():
    plants = [jp.System(np.diag([1.0, k, -3]), np.eye(3)) for k in (-2, 2)]
    labels = [[0, 5, 5], [7, 9, 7], [4, 4, 4]]
    structure = jp.Pattern([[1, 1, 1], [1, 1, 1], [1, 1, 0]], np.diag([8, 8, 0.5]))
    designs = jp.find_sparse(
        plants, jp.Region(min_decay=1), labels, structure=structure
    )
    assert [len(x.links) for x in designs] == [4, 3, 2, 1]
    K = designs[-1].K
    assert designs[-1].links.tolist() == [9]
    assert np.array_equal(K, np.diag([K[0, 0], K[1, 1], 0.5]))
    assert all(np.linalg.eigvals(x.A - K).real.max() < -1 for x in plants)


@pytest.mark.slow
def test_a_limit_decides_how_few_links_will_do():
    plant = jp.System(-np.eye(2), np.eye(2))
    channel = jp.Channel(np.diag([1, 0.1]), np.eye(2))
    limits = [hinf(channel) <= 0.5]
    *_, fewest = jp.find_sparse(plant, objective=gain_norm, limits=limits)
    np.testing.assert_allclose(fewest.K, [[1, 0], [0, 0]], 1e-3)


@pytest.mark.parametrize(
    ("request_", "text"),
    [
        ({"links": np.ones((2, 2))}, "links must have the gain's shape"),
        ({"links": np.full((4, 8), 0.5)}, "whole numbers"),
        ({"links": np.zeros((4, 8))}, "nothing to choose"),
        ({"links": "sensors"}, '"inputs", "outputs" or labels'),
        ({"links": "inputs", "counts": [5]}, "from 0 to 4, the number of links"),
        ({"counts": [-1]}, "each of counts must be at least 0"),
        ({"structure": jp.PID()}, "must be a Pattern"),
    ],
)
def test_bad_requests_are_named(request_, text):
    with pytest.raises((ValueError, TypeError), match=text):
        jp.find_sparse(chain(4), **request_)


def test_a_request_that_fails_with_every_link_raises():
    plant = jp.System(np.eye(2), [[1], [0]])
    with pytest.raises(jp.PlacementError, match="uncontrollable"):
        jp.find_sparse(plant)
    designs = jp.find_sparse(plant, counts=[2, 1], throw=False)
    assert [(x.links.sum(), x.success) for x in designs] == [(2, False), (1, False)]


def test_a_batch_tries_many_masks():
    plant, masks = chain(2, damping=0.1), np.eye(8).reshape(8, 2, 4)[[2, 7]]
    masks[1, 0, :3] = 1

    def design(mask):
        found = jp.place_region(
            plant, structure=jp.Pattern(mask), objective=lq_cost(1, 1)
        )
        return found.K, found.cost

    with jax.enable_x64():
        gains, costs = map(np.asarray, jax.vmap(design)(masks))
    for mask, K, cost in zip(masks > 0, gains, costs, strict=True):
        assert np.array_equal(K != 0, mask)
        assert cost == pytest.approx(least_cost(plant, mask, 0.5 * K), 1e-5)


def test_many_parameters_reach_the_minimum_for_sampled_outputs_in_odd_units():
    rng = np.random.default_rng(1)
    C = rng.normal(size=(8, 10))
    plant = jp.discretize(jp.System(chain(5).A, chain(5).B, C), 0.2)
    units = 10 ** rng.uniform(-4, 4, (8, 1))
    posed = jp.System(plant.A, plant.B, units * C, dt=0.2)
    design = jp.place_region(posed, objective=lq_cost(1, 1))
    K = design.K * units.T
    assert design.converged
    assert design.cost == pytest.approx(least_cost(plant, K != 0, K), 1e-5)


def test_a_mode_that_the_cost_does_not_see_stays_stable():
    """The best gain would leave the last integrator alone."""
    plant = jp.System(np.diag([1.0, 2, 3, -1, -2, 0]), np.eye(6))
    errors = np.eye(12, 6) * (np.arange(6) < 5)
    objective = h2(jp.Channel(np.eye(6), errors, Du=np.eye(12, 6, -6))) ** 2
    design = jp.place_region(plant, objective=objective)
    a = np.diagonal(plant.A)[:5]
    assert design.cost == pytest.approx(np.sum(a + np.hypot(a, 1)), 1e-4)
    assert np.linalg.eigvals(plant.A - design.K).real.max() < -1e-8


@pytest.mark.slow
def test_a_descent_on_many_parameters_has_derivatives():
    plant = chain(4)

    def summed(r):
        return jp.place_region(plant, objective=lq_cost(1, r)).K.sum()

    with jax.enable_x64():
        slope = float(jax.grad(summed)(2.0))
    low, high = (jp.lqr(plant, 1, 2 + x).K.sum() for x in (-1e-5, 1e-5))
    assert slope == pytest.approx((high - low) / 2e-5, 1e-4)


def test_a_network_is_a_parametric_and_a_power_is_a_limit(tmp_path):
    plant = chain(1)
    network = eqx.nn.MLP(1, 2, 2, 1, jnp.tanh, key=jax.random.key(0))
    structure = jp.Parametric(lambda network: network(jnp.ones(1)), network)
    design = jp.place_region(plant, structure=structure, objective=lq_cost(1, 1) ** 0.5)
    best = jp.lqr(plant, 1, 1)
    assert float(design.cost) == pytest.approx(best.cost**0.5, 1e-3)
    np.testing.assert_allclose(design.params(jnp.ones(1)), design.K[0], 1e-5)

    limits = [gain_norm**2 <= 0.25]
    limited = jp.place_region(plant, objective=lq_cost(1, 1), limits=limits)
    assert np.sum(limited.K**2) == pytest.approx(0.25, 1e-3)
    jp.save(tmp_path / "limited.json", limited)
    again = jp.load(tmp_path / "limited.json")
    assert jp.robustness(again, plant).limits[0].value == pytest.approx(0.25, 1e-3)
