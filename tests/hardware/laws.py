"""A servo of each kind, and a loop that runs one in plain NumPy."""

import functools

import numpy as np

import jaxpole as jp
from tests import physical

DT = 0.01
ARM = jp.System([[0, 1, 0], [-20, -0.4, 20], [0, -100, -200]], [0, 0, 100], [1, 0, 0])
TANKS = jp.System(*physical.quadruple_tank())


def pid(kp, ki, kd, lag):
    return jp.System(
        np.diag([0, -1 / lag]), [1, 1 / lag], [ki, -kd / lag], kp + kd / lag
    )


def _state_servo(observed):
    from scipy.signal import place_poles

    plant = physical.sampled(ARM.matrices[:3], DT)
    grown = jp.add_integrators(plant)
    K = place_poles(grown.A, grown.B, [0.9, 0.91, 0.92, 0.2]).gain_matrix
    L = place_poles(plant.A.T, plant.C.T, [0.7, 0.75, 0.15]).gain_matrix.T
    return jp.state_servo(plant, K, L if observed else None)


SERVOS = {
    "pid": lambda: jp.output_servo(ARM, pid(24, 43, 1.5, 0.01)),
    "compensator": lambda: jp.output_servo(
        ARM, jp.System([[-60, 30], [-30, -5]], [10, 0], [8, -20], 2)
    ),
    "observer": lambda: _state_servo(True),
    "state": lambda: _state_servo(False),
    "gain": lambda: jp.output_servo(TANKS, [[1, 0.2], [0, 2]]),
}


@functools.cache
def limited(kind):
    return jp.DigitalController(SERVOS[kind](), DT, saturation=(-4, 3), rate=150)


def sizes(law):
    """Of r, y and u."""
    (m, total), k = law.servo.law.D.shape, len(law.track)
    return k, total - k, m


def outputs(law, r, y, state=None):
    state, found = state or law.start(), []
    for pair in zip(r, y, strict=True):
        u, state = law.step(state, *pair)
        found.append(u)
    return np.array(found)
