"""Whether the tuner reaches a minimum, and what it says about that."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import jaxpole as jp
from benchmarks import minima
from jaxpole.objectives import (
    Objective,
    crossover,
    geometric_mean,
    h2,
    hinf,
    lq_cost,
    param,
    phase_margin,
)
from jaxpole.solvers.tuning.stationarity import Tangents, stationarity
from jaxpole.solvers.tuning.terms import Pieces, Terms
from tests import judge, machines, physical

LAG = jp.System(-1, 1, 1)


class Misjudged(Objective):
    """The gain k, which the search takes to be smaller than it is."""

    error: float

    def __call__(self, loop):
        return loop.params["k"]

    def stand_in(self, loop):
        return (1 - self.error) * self(loop)


def gain(p):
    return p["k"] + 0 * p["idle"]


def most_gain(bound, error=0.0, high=10.0):
    start, ranges = dict(k=0.5, idle=1.0), dict(k=(0.1, high), idle=(0.0, 5.0))
    return jp.place_region(
        LAG,
        structure=jp.Parametric(gain, start, ranges=ranges),
        objective=-param("k"),
        limits=[param("k") >= 0.2, Misjudged(error) <= bound],
        throw=False,
    )


@pytest.mark.parametrize("error", [0.0, 3.2e-8, 1e-7, 3.02e-7, 1e-4, 0.02])
def test_a_limit_that_the_search_misjudges_is_repaired(error):
    design = most_gain(3.0, error)
    assert design.success and 3 * (1 - error - 1e-5) <= design.K[0, 0] <= 3


def test_a_design_says_what_holds_it_back(tmp_path):
    limited, ranged = most_gain(3.0), most_gain(3.0, high=2.0)
    for design, active, ends in ((limited, True, ()), (ranged, False, ("k",))):
        jp.save(tmp_path / "design.json", design)
        for x in (design, jp.load(tmp_path / "design.json")):
            assert x.converged and x.at_ends == ends
            assert [limit.active for limit in x.limits] == [False, active]
    assert "active  Misjudged" in repr(limited) and "at ends k" in repr(ranged)
    assert "did not converge" in replace(limited, converged=np.False_).message
    assert jp.place_region(LAG).converged is None


def test_advice_names_no_region_that_was_not_given():
    design = most_gain(0.15)
    assert not (design.success or design.converged or design.limits[1].active)
    assert "Loosen a limit" in design.message
    assert "region" not in design.message and "min_decay" not in design.message


def misleading(loop):
    """Its slope points the wrong way, so no search can follow it."""
    value = (loop.K[0, 0] - 5) ** 2 + 1
    return 2 * jax.lax.stop_gradient(value) - value


def test_a_search_that_stalls_has_not_converged():
    design = jp.place_region(LAG, objective=misleading, init=[[1.0]], starts=1)
    assert design.success and not design.converged and design.cost > 2
    assert "did not converge" in design.message


def test_the_slopes_on_both_sides_of_a_kink_show_its_minimum():
    def at(x, tilt):
        """Of 1 + |x| + tilt * y, with no limit."""
        params, slope = jnp.array([x, 0.0]), jnp.array([[np.sign(x), tilt]])
        cost, free = (
            Pieces(jnp.array([1 + abs(x)]), slope),
            Pieces(-jnp.ones(1), 0 * slope),
        )
        return Terms(params, cost, free, jnp.zeros((1, 0), bool), 0.0, 0 * params, 1.0)

    @jax.jit
    def holds(here, other):
        near = Tangents.none(here).with_point(other)
        return stationarity(here, near, jnp.ones(()), jnp.zeros(())).holds

    assert holds(at(1e-5, 0.0), at(-1e-5, 0.0))
    assert not holds(at(1e-5, 0.0), at(2e-5, 0.0))
    assert not holds(at(1e-5, 0.1), at(-1e-5, 0.1))
    assert not holds(at(0.1, 0.0), at(-0.1, 0.0))


def test_a_free_body_sets_no_unit_of_time():
    for k in (0.3, 0.5, 1, 2, 3, 5, 10):
        for m in (0.5, 1.5, 3):
            shaft = np.array([-k, k, -0.05, 0.05])
            A, B = np.vstack([np.eye(2, 4, 2), shaft, -shaft / m]), np.eye(4)[:, 2:3]
            design = jp.place_region((A, B), objective=lq_cost(np.eye(4), 1), starts=1)
            least = np.trace(solve_continuous_are(A, B, np.eye(4), 1))
            assert design.converged and design.cost == pytest.approx(least, rel=1e-5)


def test_a_shallow_peak_does_not_fail_an_easy_request():
    k = np.arange(1, 5)
    W = np.diag(k**2.0)
    A = np.block([[0 * W, W], [-W, -0.02 * W]])
    B, C = (
        np.vstack([np.zeros((4, 2)), np.sin(np.pi * np.outer(k, places))])
        for places in ([0.196, 0.6056], [0.1981, 0.5994])
    )
    noise = jp.Channel(np.eye(8)[:, 4:], np.eye(10, 8), Du=np.eye(10)[:, 8:])
    design = jp.place_region(
        jp.System(A, B, C.T),
        structure=jp.Pattern(np.eye(2)),
        objective=h2(noise),
        limits=[hinf("KS") <= 0.8],
        starts=1,
    )
    K = design.K
    KS = jp.System(A - B @ K @ C.T, B @ K, -K @ C.T, K)
    assert design.converged and 0.799 < judge.peak_gain(KS) <= 0.8


def test_the_geometric_mean_starves_no_loop():
    """Two loops share a budget, and integral gain is ten times cheaper in the first."""

    def spent(loop):
        return jnp.abs(loop.params["k"]) @ np.array([1.0, 10.0])

    structure = jp.Parametric(
        lambda p: jnp.diag(p["k"]), dict(k=np.array([0.1, -0.01]))
    )
    design = jp.place_region(
        jp.System(-np.eye(2), np.diag([1.0, -1.0]), np.eye(2)),
        structure=structure,
        objective=-geometric_mean("k"),
        limits=[jp.objectives.Limit(spent, 2.0)],
    )
    np.testing.assert_allclose(np.abs(design.params["k"]), [1, 0.1], 1e-2)


@pytest.mark.slow
def test_the_benchmark_sees_a_design_that_is_no_minimum():
    problem = minima.draw("two_loops", 0)
    best = minima.tune(problem)
    less = best.params | {"ki": 0.9 * best.params["ki"]}
    timid = replace(best, params=less, cost=0.9 * best.cost)
    assert (
        minima.further_gain(problem, best) < 0.01 < minima.further_gain(problem, timid)
    )


@pytest.mark.slow
def test_a_cost_that_has_not_converged_has_no_derivative():
    def cost(pole):
        plant = jp.System(pole, 1, 1)
        return jp.place_region(plant, objective=misleading, init=[[1.0]], starts=1).cost

    assert np.isnan(jax.jit(jax.grad(cost))(-1.0))


@pytest.mark.slow
def test_repairs_run_in_a_batch_in_single_precision():
    errors = jnp.array([0.0, 0.02])
    designs = jax.jit(jax.vmap(lambda x: most_gain(3.0, x)))(errors)
    assert designs.K.dtype == np.float32 and designs.success.all()
    assert designs.converged[0] and designs.limits[1].active.all()
    assert np.all((designs.K > 2.95) & (designs.K <= 3))


def motor(R, kt, J, L=1e-3):
    A = [[0, 1, 0], [0, 0, kt / J], [0, -kt / L, -R / L]]
    return jp.discretize(jp.System(A, [0, 0, 1 / L], [1, 0, 0]), dt=5e-4)


@pytest.mark.slow
def test_a_pid_finds_the_better_of_two_minima():
    """The other has a ki of 40, and two thirds of the proportional gain."""
    motors = jp.Family(motor, R=(0.8, 1.4), kt=(0.045, 0.055), J=(1e-5, 4e-5))
    limits = [hinf("S") <= 1.5, hinf("T") <= 1.3, hinf("KS") <= 100]
    design = jp.place_region(
        motors, structure=jp.PID(), objective=-param("ki"), limits=limits, seed=1
    )
    assert design.proved and design.converged and design.params["ki"][0] > 47.8
    assert all(limit.active for limit in design.limits)


def servo_cascade(p):
    above, below = ([1, 2 * p[x] * p["wn"], p["wn"] ** 2] for x in ("zn", "zd"))
    speed = jp.tf(above, below) * jp.tf([p["kv"], p["ki"]], [1, 0])
    return jp.discretize(speed * [p["kp"], 1], 2.5e-4, "tustin")


@pytest.mark.slow
def test_a_looser_limit_gives_a_faster_cascade():
    def drive(load, motor=2e-4):
        shaft, rows = np.array([0, 0.02, 600, -0.02, 0]), np.eye(5)
        A = [rows[1], (rows[4] / 2 - shaft) / motor, rows[1] - rows[3], shaft / load]
        plant = np.array([*A, -5000 * rows[4]]), 5000 * rows[:, 4:], rows[:2]
        return machines.with_a_sample_of_delay(physical.sampled(plant, 2.5e-4))

    start = dict(kp=30, kv=0.2, ki=10, wn=2200, zn=0.1, zd=0.7)
    ranges = dict(kp=(5, 500), kv=(0.01, 5), ki=(5, 1000), wn=(1200, 4000))
    ranges |= dict(zn=(0.01, 0.5), zd=(0.3, 1))
    for peak, least in ((1.49, 114), (1.5, 116), (1.55, 125)):
        design = jp.place_region(
            [drive(x) for x in (2e-4, 4e-4, 8e-4)],
            structure=jp.Parametric(servo_cascade, start, ranges=ranges),
            objective=-crossover(output=0),
            limits=[hinf("Si") <= peak, phase_margin(output=0) >= 60],
            aggregate="worst",
        )
        assert -design.cost >= least and design.converged and design.at_ends == ("ki",)
