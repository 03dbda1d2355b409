"""Tuning through a saturating simulation."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.objectives import hinf
from tests import judge, physical

from .test_simulation import angle, by_scipy


def pendulum(x, u, sin=jnp.sin):
    return [x[1], u[0] - 0.5 * x[1] - 9.81 * sin(x[0])]


@pytest.mark.slow
def test_a_pendulum_does_better_than_its_linear_design_within_the_same_limit():
    model = np.array([[0, 1], [-9.81, -0.5]]), np.array([[0], [1]]), np.array([[1, 0]])
    plant, pid = physical.sampled(model, 0.02), jp.PID(filter_time=0.04)

    def error(loop):
        law = jp.DigitalController(loop, saturation=12)
        options = {"reference": 2, "x0": [0, 0], "output": angle, "stiff": False}
        return 0.02 * jnp.sum(jnp.abs(2 - jp.simulate(pendulum, law, 4, **options).y))

    def by_numpy(controller):
        law = jp.DigitalController(jp.output_servo(plant, controller), saturation=12)
        f = lambda x, u: pendulum(x, u, np.sin)  # noqa: E731
        rows = by_scipy(f, law, np.zeros(2), np.full(201, 2.0))
        return 0.02 * np.abs(2 - rows[:, 0]).sum()

    # Its zeros put the loop's gain at 8 / s with a lag, as a linear design would.
    kp, ki, kd, pole = 8 * 0.5, 8 * 9.81, 8, np.exp(-0.5)
    slope = kd * (1 - pole) / 0.02
    linear = jp.System(
        np.diag([1, pole]), [0.02, 1 - pole], [ki, -slope], kp + slope, 0.02
    )
    assert judge.peak_sensitivity(plant, linear) < 1.4
    init = {"kp": [kp], "ki": [ki], "kd": [kd]}
    tuned = jp.place_region(
        plant,
        structure=pid,
        objective=error,
        limits=[hinf("S") <= 1.4],
        init=init,
        starts=1,
    )
    assert judge.peak_sensitivity(plant, tuned.controller) <= 1.4
    assert tuned.cost == pytest.approx(by_numpy(tuned.controller), 1e-6)
    assert tuned.cost < 0.5 * by_numpy(linear)
