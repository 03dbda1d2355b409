"""The worst case of a servo is that of its own law, reference path and all."""

import numpy as np
import pytest
from scipy import signal

import jaxpole as jp
from jaxpole.objectives import abscissa, hinf, iae, overshoot

TIMES = np.linspace(0, 30, 30_001)


def cart(mass):
    return jp.System([[0, 1], [0, -0.2 / mass]], [0, 1 / mass], [1, 0])


def step(servo, mass):
    """The position, with the loop closed by hand."""
    (A, B, C, _), (F, G, H, J) = cart(mass).matrices, servo.law.matrices
    read = C if J.shape[1] == 2 else np.eye(2)
    closed = np.block([[A + B @ J[:, 1:] @ read, B @ H], [G[:, 1:] @ read, F]])
    ports = np.vstack([B @ J[:, :1], G[:, :1]]), np.eye(1, len(closed)), 0
    return signal.step((closed, *ports), T=TIMES)[1]


@pytest.fixture(scope="module", params=["observer", "state"])
def servo(request):
    gains = [[4.0, 2.5]], [[8.0], [20]] if request.param == "observer" else None
    return jp.state_servo(cart(1), *gains)


def test_a_step_takes_the_servos_own_path(servo):
    expected = [100 * (step(servo, mass).max() - 1) for mass in (1, 1.5)]
    for given in ((servo,), (cart(1), servo)):
        assert jp.worst_case(overshoot(), *given).value == pytest.approx(
            expected[0], 1e-4
        )
    found = jp.worst_case(overshoot(), jp.Family(cart, mass=(1, 1.5)), servo)
    assert found.value == pytest.approx(expected[1], 1e-4)
    area = np.trapezoid(np.abs(1 - step(servo, 1)), TIMES)
    assert jp.worst_case(iae(), servo).value == pytest.approx(area, 1e-4)


def test_so_does_a_function_of_the_loop():
    servo = jp.state_servo(cart(1), [[4.0, 2.5]], [[8.0], [20]])
    found = jp.worst_case(lambda loop: jp.output_servo(loop).effort.D[0, 0], servo)
    assert found.value == pytest.approx(4)


def test_a_state_servo_feeds_back_the_state():
    servo = jp.state_servo(cart(1), [[4.0, 2.5]])
    found = jp.worst_case(abscissa, jp.Family(cart, mass=(1, 1.5)), servo)
    assert found.proved and found.value == pytest.approx(-2.7 / 3)
    with pytest.raises(ValueError, match="step figures apart"):
        jp.worst_case(overshoot() + hinf("Si"), servo)
