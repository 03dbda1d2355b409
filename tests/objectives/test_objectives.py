import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import (
    solve_continuous_are,
    solve_continuous_lyapunov,
    solve_discrete_are,
)

import jaxpole as jp
from benchmarks.planted import planted_poles, uncertain_power_system
from jaxpole import objectives
from jaxpole.objectives import gain_norm, lq_cost
from tests import judge

POWER, F8 = jp.examples.load("power_system"), jp.examples.load("f8")
# Keerthi and Phatak 1995, Table I, with the governor gains that fit the model.
PUBLISHED = np.array(
    [
        [0.238848, 0.959565, -0.15677, 0.64326, -0.58012, 0, 0, 0, 0],
        [0, 0, 0, 0, 2.70128, 0.637658, 1.621895, 0.159241, 1.07738],
    ]
)


def test_tarokh_example_1_reaches_its_least_gain():
    case = jp.examples.load("tarokh2008_ex1")
    design = jp.place_output(case.plant, case.poles, objective=gain_norm)
    assert judge.coefficient_error(case.plant, design.K, case.poles) < 1e-10
    assert np.linalg.norm(design.K) == pytest.approx(5.753395, rel=1e-6)
    assert design.cost == pytest.approx(5.753395, rel=1e-6)
    with pytest.raises(ValueError, match="undefined at repeated poles"):
        jp.place_output(case.plant, case.poles, objective=2 * objectives.conditioning)


@pytest.mark.slow
def test_algebraic_minima(shared):
    for case in shared("min_norm_output"):
        plant, poles = (
            (case["A"], case["B"], case["C"]),
            judge.as_complex(case["poles"]),
        )
        K = jp.place_output(plant, poles, objective=gain_norm).K
        assert judge.pole_error(plant, K, poles) < 1e-5
        assert np.linalg.norm(K) == pytest.approx(
            case["reported_min_frobenius"], rel=1e-4
        )


@pytest.mark.slow
def test_byers_nash_least_gains(shared):
    for case in shared("byers_nash"):
        plant, poles = (case["A"], case["B"]), judge.as_complex(case["poles"])
        K = jp.place(*plant, poles, objective=gain_norm).K
        assert judge.pole_error(plant, K, poles) < 1e-6
        assert np.linalg.norm(K) <= max(1.01 * case["reference"]["best_gain"], 1e-3)


@pytest.mark.slow
def test_f100_needs_no_more_gain_than_slicot():
    case = jp.examples.load("misra1987_f100_state")
    K = jp.place(case.plant.A, case.plant.B, case.poles, objective=gain_norm).K
    assert judge.pole_error(case.plant, K, case.poles) < 1e-8
    assert np.linalg.norm(K) <= 3.5e-4


@pytest.mark.parametrize("dt", [None, 1.0])
@pytest.mark.slow
def test_lq_cost_reproduces_the_riccati_gain(dt):
    rng = np.random.default_rng(0)
    A, B, Q, R = (
        rng.normal(size=(4, 4)),
        rng.normal(size=(4, 2)),
        np.diag([1.0, 2, 3, 4]),
        np.diag([1, 0.5]),
    )
    if dt is None:
        expected = np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))
    else:
        P = solve_discrete_are(A, B, Q, R)
        expected = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    K = jp.place_region(jp.System(A, B, dt=dt), objective=lq_cost(Q, R)).K
    assert np.linalg.norm(K - expected) < 1e-4 * np.linalg.norm(expected)


@pytest.mark.slow
def test_lq_cost_beats_the_published_gain_of_the_power_system():
    def cost(K):
        M = judge.closed_loop(POWER.plant, K)
        return np.trace(solve_continuous_lyapunov(M.T, -np.eye(9) - K.T @ K))

    design = jp.place_region(
        POWER.plant, POWER.region, structure=POWER.structure, objective=lq_cost(1, 1)
    )
    assert judge.inside(
        judge.poles_of(POWER.plant, design.K), **judge.bounds(POWER.region)
    )
    assert design.cost == pytest.approx(cost(design.K)) and design.cost < cost(
        PUBLISHED
    )


def least_residue(M, K, B, C):
    V = np.linalg.eig(M)[1]
    return np.min(
        np.linalg.norm(C @ V, axis=0) * np.linalg.norm(np.linalg.solve(V, B), axis=1)
    )


@pytest.mark.parametrize(
    ("objective", "measure"),
    [
        (objectives.sensitivity, lambda M, *_: np.linalg.norm(M)),
        (objectives.conditioning, lambda M, *_: judge.kappa(M)),
        (objectives.modal_controllability, lambda *x: -least_residue(*x)),
        (
            0.5 * gain_norm + (lambda loop: jnp.sum(loop.K[0] ** 2)),
            lambda M, K, *_: 0.5 * np.linalg.norm(K) + np.sum(K[0] ** 2),
        ),
    ],
    ids=["sensitivity", "conditioning", "modal", "sum"],
)
def test_each_objective_improves_an_exact_design(objective, measure):
    plant, poles = planted_poles(np.random.default_rng(1), 5, 3, 2)
    plain, tuned = (
        jp.place_output(plant, poles, objective=x, starts=3) for x in (None, objective)
    )
    before, after = (
        measure(judge.closed_loop(plant, d.K), d.K, *plant[1:]) for d in (plain, tuned)
    )
    assert judge.pole_error(plant, tuned.K, poles) < 1e-6
    assert after < before - 1e-4 * abs(before) and tuned.cost == pytest.approx(after)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)], ids=["bfgs", "adam"])
@pytest.mark.slow
def test_abscissa_improves_a_regional_design(optimizer):
    plain = jp.place_region(F8.plant, F8.region)
    tuned = jp.place_region(
        F8.plant, F8.region, objective=objectives.abscissa, optimizer=optimizer
    )
    before, after = (judge.poles_of(F8.plant, d.K) for d in (plain, tuned))
    assert judge.inside(after, **judge.bounds(F8.region))
    assert after.real.max() < before.real.max() - 0.05


@pytest.mark.parametrize(("dt", "least"), [(None, -10), (0.1, 0)])
@pytest.mark.slow
def test_abscissa_goes_on_where_poles_merge(dt, least):
    plant = jp.System([[1, dt], [0, 1]] if dt else [[0, 1], [0, 0]], [0, 1], dt=dt)
    region = None if dt else jp.Region(max_frequency=10)
    design = jp.place_region(plant, region, objective=objectives.abscissa, starts=1)
    poles = judge.poles_of(plant, design.K)
    assert (abs(poles) if dt else poles.real).max() == pytest.approx(least, abs=0.01)


def test_gradients_are_finite_at_repeated_poles():
    def slope(objective, A):
        def value(A):
            return objective(
                objectives.Loop(0 * A, A, jnp.eye(2), jnp.eye(2), 0 * A, None, 0)
            )

        return jax.jit(jax.grad(value))(A)

    with jax.enable_x64(True):
        for objective in (gain_norm, objectives.abscissa, lq_cost(1, 1)):
            for A in (-np.eye(2), np.eye(2, k=1) - np.eye(2)):
                assert np.isfinite(slope(objective, A)).all()


@pytest.mark.slow
def test_robust_tuning_of_the_power_system():
    rng = np.random.default_rng(0)
    seen, unseen = ([uncertain_power_system(rng) for _ in range(k)] for k in (60, 500))

    def share(K):
        limits = judge.bounds(POWER.region)
        return np.mean(
            [judge.inside(judge.poles_of(plant, K), **limits) for plant in unseen]
        )

    design = jp.place_region(seen, POWER.region, structure=POWER.structure)
    assert share(design.K) >= 0.85 and share(PUBLISHED) < 0.25
    assert jp.robustness(design, unseen, POWER.region).share == pytest.approx(
        share(design.K)
    )


@pytest.mark.slow
def test_the_worst_case_and_the_mean_each_win_their_own_measure():
    plants = [([[a]], [[b]]) for a, b in ((1, 1), (-1, 3), (0, 2))]

    def costs(aggregate):
        K = jp.place_region(
            plants, objective=lq_cost(1, 1), aggregate=aggregate
        ).K.item()
        return np.array([(1 + K**2) / (2 * (b * K - a)) for ([[a]], [[b]]) in plants])

    mean, worst = costs("mean"), costs("worst")
    assert mean.mean() < worst.mean() and worst.max() < mean.max()
