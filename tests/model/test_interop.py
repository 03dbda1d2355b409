import sys

import control
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxpole as jp
from jaxpole.model.plants.system import as_plant
from tests import judge

NUM, DEN = [2, 1, 3], [1, -1, 0.5]


@pytest.mark.parametrize(
    ("system", "dt"),
    [
        (control.tf(NUM, DEN), None),
        (control.tf(NUM, DEN, 0.1), 0.1),
        (control.ss(control.tf(NUM, DEN, True)), 1),
        (signal.lti(NUM, DEN), None),
        (signal.dlti(NUM, DEN, dt=0.1).to_zpk(), 0.1),
        (signal.dlti(NUM, DEN, dt=0.1).to_ss(), 0.1),
    ],
)
def test_foreign_systems_keep_their_response_and_sampling_time(system, dt):
    plant = as_plant(system)
    assert plant.dt == plant.to_scipy().dt == (plant.to_control().dt or None) == dt
    assert judge.response(plant, 2j) == pytest.approx(
        np.polyval(NUM, 2j) / np.polyval(DEN, 2j)
    )
    assert judge.distance(jp.zeros(system), np.roots(NUM)) < 1e-12


def test_a_transfer_matrix_gets_no_phantom_modes():
    system = control.tf(
        [[[1], [2]], [[3], [6, 6]], [[0], [4]]],
        [[[1, -1], [1, -1]], [[1, -1], [1, 1, -2]], [[1], [1]]],
    )
    plant = as_plant(system)
    np.testing.assert_allclose(judge.response(plant, 2j), system(2j), atol=1e-12)
    assert plant.n_states == jp.minimal(plant).n_states == 3
    with pytest.raises(ValueError, match="improper"):
        as_plant(control.tf([1, 0], [1]))


@pytest.mark.parametrize(("order", "poles"), [(0, [0.2]), (1, [0.1, 0.2, 0.3])])
def test_closing_the_loop_in_python_control_gives_the_designs_poles(order, poles):
    plant = control.tf(NUM, DEN, 0.1)
    design = jp.place_output(plant, poles, order=order)
    loop = control.feedback(control.ss(plant), design.controller.to_control())
    assert judge.distance(loop.poles(), design.poles) < 1e-9 and loop.dt == 0.1
    assert judge.response(jp.feedback(plant, design.controller), 2j) == pytest.approx(
        loop(2j)
    )


def test_feedback_takes_a_gain():
    plant = control.tf(NUM, DEN, 0.1)
    loop = jp.feedback(plant, 2)
    assert loop.dt == 0.1
    assert judge.response(loop, 2j) == pytest.approx(control.feedback(plant, 2)(2j))
    with pytest.raises(ValueError, match="controller must have the gain's shape"):
        jp.feedback(plant, [1, 2])


def test_a_system_stands_for_the_matrices_of_place():
    system = control.ss(control.tf(NUM, DEN, 0.1))
    gain, observer = (
        jp.place(system, [0.1, 0.2]),
        jp.place_observer(system, poles=[0.3, 0.4]),
    )
    assert gain.controller.dt == observer.controller.dt == 0.1
    assert judge.pole_error((system.A, system.B), gain.K, [0.1, 0.2]) < 1e-12
    assert judge.pole_error((system.A.T, system.C.T), observer.K.T, [0.3, 0.4]) < 1e-12
    for wrong in ((system.A, [0.1, 0.2]), (system, system.B, [0.1, 0.2])):
        with pytest.raises(TypeError, match="give A, B and poles, or a system"):
            jp.place(*wrong)
    with pytest.raises(TypeError, match="has its own"):
        jp.place(system, [0.1, 0.2], dt=1)


def test_foreign_controllers_and_static_gains():
    plant, poles = control.tf(NUM, DEN, 0.1), [0.1, 0.2, 0.3]
    own = jp.place_output(plant, poles, order=1).controller
    controller = own.to_control()
    first, second = (
        jp.place_output(plant, poles, order=1, init=x) for x in (own, controller)
    )
    assert np.array_equal(first.controller.B, second.controller.B)
    assert (
        judge.distance(np.linalg.eigvals(jp.feedback(plant, controller).A), poles)
        < 1e-9
    )
    with pytest.raises(ValueError, match="both be continuous"):
        jp.place_output(plant, poles, order=1, init=control.tf([1, 1], [1, 10]))

    assert jp.frequency_response(control.tf(2, 1), [1.0]).tolist() == [[[2]]]
    swap = 0.1 * np.eye(2)[::-1]
    joined = [
        jp.interconnect([plant] * 2, x) for x in (swap, control.ss([], [], [], swap))
    ]
    assert np.array_equal(joined[0].plant.A, joined[1].plant.A)
    with pytest.raises(ValueError, match="share one dt"):
        jp.interconnect([plant] * 2, control.ss(-3 * np.eye(2), swap, swap, 0))


def test_linearize_a_pendulum_at_two_points():
    def pendulum(x, u):
        return jnp.array([x[1], -jnp.sin(x[0]) + jnp.cos(x[0]) * u[0]])

    down, up = jp.linearize(
        pendulum, [[0, 0], [np.pi, 0]], [0], lambda x, u: x[0] + 2 * u[0]
    )
    assert down.A.tolist() == [[0, 1], [-1, 0]] and up.A.tolist() == [[0, 1], [1, 0]]
    assert (up.B.tolist(), up.C.tolist(), up.D.tolist()) == (
        [[0], [-1]],
        [[1, 0]],
        [[2]],
    )
    assert jp.linearize(pendulum, [0.1, 0], 0).A[1, 0] == pytest.approx(
        -np.cos(0.1), rel=1e-15
    )


def test_a_missing_extra_says_what_to_install(monkeypatch):
    for name in ("control", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, name, None)
    plant = jp.System(-1, 1)
    with pytest.raises(ImportError, match="pip install control"):
        plant.to_control()
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jp.plot.step(plant)
