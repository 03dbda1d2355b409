"""Loops from a reference, against python-control's own interconnections."""

import control as ct
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpole as jp
from tests import judge

# A pendulum on a cart: position, speed, angle and its rate; a force; two sensors.
CART_POLE = jp.System(
    [[0, 1, 0, 0], [0, -0.1, -0.98, 0], [0, 0, 0, 1], [0, 0.2, 21.56, 0]],
    [0, 1, 0, -2],
    [[1, 0, 0, 0], [0, 0, 1, 0]],
)
LAGS = jp.System([[-1, 1], [0, -3]], [0, 6], [1, 0], 0.1)
SAMPLED = jp.System(0.9, 0.1, dt=0.1)
POINTS = (0.3 + 0.7j, -2 + 5j)


def assert_same_response(found, expected):
    for s in POINTS:
        np.testing.assert_allclose(judge.response(found, s), expected(s), rtol=1e-9)


@pytest.mark.slow
def test_the_cart_pole_servo():
    ax = Figure().subplots()

    plant = jp.discretize(CART_POLE, 0.01)
    poles = jp.discretize_poles([-1.5 + 1j, -1.5 - 1j, -2, -4.5, -5], plant.dt)
    fast = jp.discretize_poles([-30, -35, -40, -45], plant.dt)
    K = jp.place(jp.add_integrators(plant, [0]), poles).K
    L = jp.place_observer(plant, fast).K
    servo = jp.state_servo(plant, K, L, track=[0])
    margins = jp.loop_margins(servo)
    jp.plot.step(servo, ax=ax)

    sampled = ct.c2d(CART_POLE.to_control(), 0.01)
    A, B, C, y = sampled.A, sampled.B, sampled.C, ["position", "angle"]
    x = [f"x{k}" for k in range(4)]
    law = [
        ct.ss(
            A - L @ C,
            np.hstack([B, L]),
            np.eye(4),
            0,
            0.01,
            inputs=["u", *y],
            outputs=x,
        ),
        ct.ss(1, [[0.01, -0.01]], 1, 0, 0.01, inputs=["position", "r"], outputs="w"),
        ct.ss([], [], [], -K, 0.01, inputs=[*x, "w"], outputs="u"),
    ]
    blocks = [ct.ss(A, B, C, 0, 0.01, inputs="u", outputs=y), *law]
    loop = ct.interconnect(blocks, inputs="r", outputs=[*y, "u"])
    for found in (loop.poles(), servo.loop.to_control().poles()):
        assert judge.distance(found, [*poles, *fast]) < 1e-8
    assert ct.dcgain(loop).ravel() == pytest.approx([1, 0, 0], abs=1e-7)

    t = 0.01 * np.arange(800)
    expected = ct.step_response(loop, t, squeeze=False).outputs.transpose(2, 0, 1)
    np.testing.assert_allclose(
        jp.step_response(servo.loop, t), expected[:, :2], atol=1e-8
    )
    np.testing.assert_allclose(
        jp.step_response(servo.effort, t), expected[:, 2:], atol=1e-7
    )
    drawn = ax.lines[0].get_data()
    np.testing.assert_allclose(
        drawn[1], np.interp(drawn[0], t, expected[:, 0, 0]), atol=1e-8
    )
    info, theirs = jp.step_info(servo.loop), ct.step_info(loop[0, 0], t)
    assert info.overshoot[0, 0] == pytest.approx(theirs["Overshoot"], abs=1e-4)
    assert info.settling_time[0, 0] == pytest.approx(theirs["SettlingTime"], abs=0.01)

    for factor in (margins.gain_down[0], margins.gain_up[0]):
        edge = jp.System(A, factor * B, C, dt=0.01)
        assert abs(servo.on(edge).loop.to_control().poles()).max() == pytest.approx(1)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_the_observer_controller_separates_the_poles(dt):
    rng = np.random.default_rng(1)
    A, B, C, D, K, L = (
        rng.normal(size=x) for x in [(3, 3), (3, 2), (1, 3), (1, 2), (2, 3), (3, 1)]
    )
    plant = jp.System(A, B, C, D, dt)
    controller = jp.observer_controller(plant, K, L)
    expected = [*np.linalg.eigvals(A - B @ K), *np.linalg.eigvals(A - L @ C)]
    assert judge.distance(judge.poles_with(plant, controller), expected) < 1e-9
    assert controller.dt == dt
    assert_same_response(
        jp.state_servo(plant, K, L).controller, lambda s: judge.response(controller, s)
    )


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(
    "K", [[0.5, 0.2], [0.5, 0.2, 0.4]], ids=["feedforward", "integral"]
)
def test_only_integral_action_survives_a_wrong_model(K, dt):
    plant = LAGS if dt is None else jp.discretize(LAGS, dt)
    measured, observed = jp.state_servo(plant, K), jp.state_servo(plant, K, [0.3, 0.1])
    assert ct.dcgain(measured.loop.to_control()) == pytest.approx(1)
    # The reference does not disturb the estimate.
    assert_same_response(observed.loop, lambda s: judge.response(measured.loop, s))
    weaker = jp.System(plant.A, 0.7 * plant.B, plant.C, plant.D, dt)
    error = abs(1 - ct.dcgain(observed.on(weaker).loop.to_control()))
    assert error < 1e-9 if len(K) == 3 else error > 0.05
    designed = plant if len(K) == 2 else jp.add_integrators(plant)
    expected = np.linalg.eigvals(designed.A - designed.B @ [K])
    found = judge.poles_with(measured.plant, measured.controller)
    assert judge.distance(found, expected) < 1e-9


@pytest.mark.parametrize(
    "controller", [ct.tf([2, 3, 1], [0.1, 1, 0]), ct.tf([2, 1], [1, 5])]
)
def test_a_compensator_acts_on_the_error(controller):
    G, servo = LAGS.to_control(), jp.output_servo(LAGS, controller)
    assert_same_response(servo.loop, ct.feedback(G * controller))
    assert_same_response(servo.effort, ct.feedback(controller, G))
    helped = jp.output_servo(LAGS, controller, feedforward=True)
    assert_same_response(
        helped.loop, ct.feedback(G, controller) * (controller + 1 / 2.1)
    )
    assert ct.dcgain(helped.loop.to_control()) == pytest.approx(1)


def test_a_gain_on_added_integrators():
    G, s = LAGS.to_control(), ct.tf("s")
    servo = jp.output_servo(LAGS, [2, 3])
    assert_same_response(
        servo.loop, lambda x: (G * 3)(x) / x / (1 + G(x) * (2 + 3 / s)(x))
    )


def test_feedforward_uses_the_least_input_of_several():
    plant = jp.System(np.diag([-1e-3, -1e6]), np.diag([1e-3, 2e6]), [[1, 1], [0, 1]])
    servo = jp.output_servo(plant, np.eye(2), track=0, feedforward=True)
    np.testing.assert_allclose(ct.dcgain(servo.effort.to_control()), [[0.2], [0.4]])


def test_a_servo_is_tuned_through_in_single_precision():
    def final(k):
        servo = jp.output_servo(LAGS, k)
        return jp.step_response(servo.loop, [50.0])[0, 0, 0], servo

    gains = np.array([0.5, 2], np.float32)
    with jax.enable_x64(True):
        slopes, servos = jax.jit(jax.vmap(jax.grad(final, has_aux=True)))(gains)
    assert servos.law.D.dtype == np.float32
    np.testing.assert_allclose(slopes, 2.1 / (1 + 2.1 * gains) ** 2, rtol=1e-4)


@pytest.mark.slow
def test_an_objective_on_the_step_response():
    t = np.linspace(0, 8, 81)

    def squared_error(loop):
        y = jp.step_response(jp.output_servo(loop).loop, t)[:, 0, 0]
        return ((y - (1 - np.exp(-t))) ** 2).sum()

    # The loop 1 / (s + 1) needs the controller (s + 2) / (3 s).
    design = jp.place_region(
        jp.System(-2, 3),
        structure=jp.PID(terms="PI"),
        objective=squared_error,
        starts=1,
    )
    found = design.params["kp"][0], design.params["ki"][0]
    assert found == pytest.approx((1 / 3, 2 / 3), rel=1e-2)
    assert jp.step_info(jp.output_servo(design)).final == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: jp.state_servo(CART_POLE, np.ones(4)), "at most 1 of the plant's 2"),
        (lambda: jp.state_servo(CART_POLE, np.ones(4), track=1), "no constant input"),
        (
            lambda: jp.state_servo(CART_POLE, np.ones(6), track=0),
            r"\(1, 4\) or.*\(1, 5\)",
        ),
        (
            lambda: jp.observer_controller(CART_POLE, np.ones(4), np.ones((2, 4))),
            "L must",
        ),
        (lambda: jp.output_servo(LAGS, jp.System(1, 1, dt=0.1)), "differ in dt"),
        (lambda: jp.output_servo(LAGS, -10).loop, "no solution"),
        (lambda: jp.state_servo(SAMPLED, [1], jp.place_observer(-1, 1, [-5])), "of L"),
        (lambda: jp.output_servo(LAGS, 1).on(CART_POLE), "shape"),
    ],
)
def test_bad_input_is_named(call, text):
    with pytest.raises(ValueError, match=text):
        call()
