"""Regional designs with no objective, on plants as engineers have them."""

import numpy as np
import pytest

import jaxpole as jp
from benchmarks.planted import planted_gain
from tests import judge, physical

LIMITS = {"min_decay": 1.0, "min_damping": 0.707}
# Each changes the plant by too little to matter. Plants of one kind share their code.
HARMLESS = (
    *(lambda x, k=k: physical.with_actuator_lags(x, 10.0**k) for k in (4, 7)),
    *(lambda x, k=k: physical.with_sensor_lags(x, 10.0**k) for k in (4, 7)),
    *(lambda x, k=k: physical.sampled(x, 10.0**k) for k in (-3, -5)),
)


def s_plane_poles(plant, controller):
    poles = judge.poles_with(plant, controller) + 0j
    return poles if controller.dt is None else np.log(poles) / controller.dt


def gain_at(omega, controller):
    point = 1j * omega if controller.dt is None else np.exp(1j * omega * controller.dt)
    return judge.response(controller, point)


def designed(plant, limits, **options):
    design = jp.place_region(plant, jp.Region(**limits), **options)
    assert judge.inside(s_plane_poles(plant, design.controller), **limits)
    return design


@pytest.mark.parametrize(
    "options",
    [{}, {"order": 1}, {"structure": jp.PID()}],
    ids=["static", "order", "PID"],
)
@pytest.mark.slow
def test_lags_sampling_and_units_leave_the_gain_as_it_is(options):
    rng = np.random.default_rng(0)
    for _ in range(4):
        (A, B, C), _ = planted_gain(rng, 4, np.ones((2, 2)))
        first = gain_at(2, designed((A, B, C), LIMITS, **options).controller)
        gains = [
            gain_at(2, designed(change((A, B, C)), LIMITS, **options).controller)
            for change in HARMLESS
        ]
        x, u, y, (speed,) = (10 ** rng.uniform(-4, 4, k) for k in (4, 2, 2, 1))
        plant = (
            speed * A * x / x[:, None],
            speed * B * u / x[:, None],
            y[:, None] * C * x,
        )
        design = designed(plant, {**LIMITS, "min_decay": speed}, **options)
        gains.append(u[:, None] * gain_at(2 * speed, design.controller) * y)
        for gain in gains:
            assert 1 / 3 < np.linalg.norm(gain) / np.linalg.norm(first) < 3


@pytest.mark.parametrize(
    "solver", [None, jp.GradientProjectionFlow(save_path=True)], ids=["default", "flow"]
)
@pytest.mark.slow
def test_planted_regions_get_gains_near_the_planted_one(solver):
    rng = np.random.default_rng(1)
    problems = [planted_gain(rng, 4, np.ones((2, 2))) for _ in range(10)]
    for change in HARMLESS:
        ratios = [
            np.linalg.norm(designed(change(plant), LIMITS, solver=solver).K)
            / np.linalg.norm(K)
            for plant, K in problems
        ]
        assert np.median(ratios) <= 3 and max(ratios) <= 30


def input_peak(plant, controller):
    return judge.loop_peaks(plant, controller).max()


def test_a_motor_with_a_fast_electrical_pole_gets_a_modest_pid():
    motor, limits = physical.dc_motor(), {"min_decay": 20.0, "min_damping": 0.5}
    design = designed(motor, limits, structure=jp.PID())
    # The tutorial's own PID has kp = 21, and a direct gain of 1521.
    assert design.params["kp"][0] < 21 and abs(design.controller.D[0, 0]) < 100
    assert design.margin > 2 and input_peak(motor, design.controller) < 1.6


def test_with_no_region_a_pid_is_usefully_stable():
    motor = physical.dc_motor()
    controller = jp.place_region(motor, structure=jp.PID()).controller
    # The mechanical pole is at -59.
    assert judge.inside(judge.poles_with(motor, controller), min_decay=5)
    assert input_peak(motor, controller) < 2.2


def test_a_pid_on_a_stable_plant_does_something():
    lags = np.diag([-1.0, -2.0, -5.0]) + np.eye(3, k=1), np.eye(3)[:, 2:], np.eye(3)[:1]
    controller = jp.place_region(lags, structure=jp.PID()).controller
    assert judge.inside(judge.poles_with(lags, controller), min_decay=0.1)
    assert input_peak(lags, controller) < 1.6


@pytest.mark.slow
def test_two_pd_loops_hold_up_a_pendulum_on_a_cart():
    cart, loops = physical.cart_and_pendulum(), jp.PID([(0, 0), (0, 1)], terms="PD")
    for seed in range(3):
        limits = {"min_decay": 0.8, "min_damping": 0.5}
        controller = designed(cart, limits, structure=loops, seed=seed).controller
        assert np.linalg.norm(controller.D) < 100 and input_peak(cart, controller) < 2.5


def test_a_quadruple_tank_gets_gains_of_ordinary_size():
    tank = physical.quadruple_tank()
    design = designed(tank, {"min_decay": 0.03}, structure=jp.PID(terms="PI"))
    assert np.linalg.norm(design.controller.D) < 20


def test_an_open_loop_or_an_init_that_meets_the_region_stays():
    (A, B, C), K = planted_gain(np.random.default_rng(2), 4, np.ones((2, 2)))
    assert not designed((A - B @ K @ C, B, C), LIMITS).K.any()
    np.testing.assert_allclose(designed((A, B, C), LIMITS, init=K).K, K, rtol=1e-14)


def test_integrators_in_any_basis_get_a_useful_margin():
    # Rounding shows these two double integrators as modes near 1e-8.
    A, B = np.eye(4, k=2), np.eye(4)[:, 2:]
    T = np.linalg.qr(np.random.default_rng(3).normal(size=(4, 4)))[0]
    plant = T @ A @ T.T, T @ B, np.hstack([np.eye(2), np.eye(2)]) @ T.T
    K = designed(plant, {"min_decay": 0.0, "min_damping": 0.1}).K
    assert judge.inside(judge.poles_of(plant, K), min_decay=0.1, max_frequency=10)


def test_a_poor_first_success_is_bettered(shared):
    (rea2,) = (x for x in shared("compleib") if x["name"] == "REA2")
    plant = tuple(np.array(rea2[name]) for name in "ABC")
    design = jp.place_region(plant, jp.Region(min_decay=9.114))
    assert judge.inside(judge.poles_of(plant, design.K), min_decay=9.114)
    assert np.linalg.norm(design.K) < 1e4
