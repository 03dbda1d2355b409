"""Each closed loop is rebuilt from the plant and `Design.controller`."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import cont2discrete, tf2ss

import jaxpole as jp
from benchmarks.planted import (
    REGION,
    planted_family,
    planted_poles,
    planted_two_controllers,
)
from jaxpole.model.structures.pid import pid_family
from tests import judge

DOUBLE_INTEGRATOR = ([[0, 1], [0, 0]], [[0], [1]], [[1, 0]])
THIRD_ORDER = tf2ss([1], np.poly([-1, -2, -3]))
EACH_SOLVER = pytest.mark.parametrize(
    "solver", [None, jp.GradientProjectionFlow()], ids=["default", "flow"]
)


def error(plant, design, poles):
    return judge.distance(judge.poles_with(plant, design.controller), poles)


def test_drum_boiler_with_a_compensator_of_order_six():
    case = jp.examples.load("drum_boiler")
    design = jp.place_output(case.plant, case.poles, order=6)
    assert design.controller.n_states == 6
    assert error(case.plant, design, case.poles) < 1e-4


def test_the_direct_method_copes_with_a_zero_at_the_origin():
    plant, poles = tf2ss([1, 0], [1, 1, -2]), [-1, -2, -3]
    design = jp.place_output(plant, poles, order=1, solver=jp.DirectOutput())
    assert error(plant, design, poles) < 1e-10


@pytest.mark.parametrize(
    ("dt", "poles", "own"), [(None, [-1, -2], -2.5), (0.1, [0.9, 0.8], 0.8**1.25)]
)
def test_auto_order_places_the_compensators_pole_by_the_rule(dt, poles, own):
    plant = jp.System(*DOUBLE_INTEGRATOR, [[0.2]], dt)
    design = jp.place_output(plant, poles, order="auto")
    assert design.order == 1 and design.controller.dt == dt
    assert error(plant, design, [*poles, own]) < 1e-10
    if dt:
        again = jp.place_output(plant, design.targets, order=1, init=design.controller)
        np.testing.assert_allclose(again.K, design.K)


@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.slow
def test_misras_decentralized_examples(number):
    case = jp.examples.load(f"misra1987_decentralized_ex{number}")
    common = {"plant": case.plant, "poles": case.poles, "structure": case.structure}
    jointly = jp.place_output(**common)
    in_turn = jp.place_output(**common, order="auto", solver=jp.StationByStation())
    assert in_turn.stats.method == "StationByStation"
    assert in_turn.order == ((0, 0) if number == 1 else (0, 1))
    for design in (jointly, in_turn):
        assert error(case.plant, design, design.targets) < 1e-8
        assert set(case.poles) <= set(design.targets)
        G = judge.response(design.controller, 1j)
        assert not G[:2, 2:].any() and not G[2:, :2].any()


@pytest.mark.slow
def test_interconnect_and_stabilise_with_the_lowest_order():
    parts = [([[0, 1], [2, -1]], [0, 1], [1, 0]), ([[0, 1], [-1, 1]], [0, 1], [1, 0])]
    link = ([[-1, 1], [0, -3]], [[1, 0], [1, 2]], [[0, 1], [1, 0]], [[0, 1], [-1, 0]])
    plant, stations = whole = jp.interconnect(parts, link)
    case = jp.examples.load("linnemann1984_interconnected")
    np.testing.assert_array_equal(plant.A, case.plant.A)
    assert stations == case.structure and whole.violations == ()

    design = jp.place_region(plant, structure=stations, order="auto")
    assert design.order <= 1 and judge.inside(
        judge.poles_with(plant, design.controller)
    )
    G = judge.response(design.controller, 1j)
    assert G[0, 1] == G[1, 0] == 0


def test_interconnect_names_the_conditions_that_fail():
    parts = [(np.diag([1, -1]), [0, 1], [1, 1]), (np.diag([2, -1]), [1, 1], [0, 1])]
    found = jp.interconnect(parts, ([[0]], [[1, 1]], [[1], [1]])).violations
    causes = [
        "subsystem 0 is not stabilisable",
        "subsystem 1 is not detectable",
        "interaction is not stable",
    ]
    assert all(cause in text for cause, text in zip(causes, found, strict=True))
    assert jp.interconnect(parts, [[0, 3], [0, 0]]).plant.A[1, 3] == 3


@EACH_SOLVER
@pytest.mark.slow
def test_one_gain_for_plants_of_different_sizes(solver):
    rng, solved = np.random.default_rng(0), 0
    for _ in range(10):
        plants = planted_family(rng, (4, 4, 5), 3)
        design = jp.place_region(
            plants, jp.Region(**REGION), solver=solver, throw=False
        )
        met = [
            judge.inside(judge.poles_with(x, design.controller), **REGION)
            for x in plants
        ]
        assert met == list(design.margin > 0) and all(met) == design.success
        assert [len(poles) for poles in design.poles] == [4, 4, 5]
        solved += all(met)
    assert solved >= 9


def test_exact_poles_for_two_plants():
    rng = np.random.default_rng(0)
    K, poles = rng.normal(size=(3, 3)), np.array([-1, -2 + 1j, -2 - 1j])
    M, plants = [[-1, 0, 0], [0, -2, 1], [0, -1, -2]], []
    for _ in range(2):
        (_, B, C), _ = planted_poles(rng, 3, 3)
        plants.append((M + B @ K @ C, B, C))
    design = jp.place_output(plants, poles)
    assert max(error(plant, design, poles) for plant in plants) < 1e-9


def test_two_controllers_stand_the_loss_of_either():
    rng, solved = np.random.default_rng(0), 0
    for _ in range(10):
        plant = planted_two_controllers(rng, 4, 2)
        design = jp.place_region(jp.two_controllers(plant), jp.Region(0.5), throw=False)
        first, second = np.split(design.K, 2)
        gains = (first + second, first, second)
        solved += all(judge.inside(judge.poles_of(plant, K), 0.5) for K in gains)
    assert solved >= 9


def test_failures_zero_the_right_signals():
    plant = jp.System(np.eye(2), np.ones((2, 3)), D=np.ones((2, 3)))
    healthy, both, blind = jp.with_failures(plant, actuators=[[0, 2]], sensors=[1])
    assert healthy is plant
    assert both.B.tolist() == both.D.tolist() == [[0, 1, 0]] * 2
    assert blind.C.tolist() == [[1, 0], [0, 0]] and not blind.D[1].any()
    with pytest.raises(ValueError, match="sensors must be below 2"):
        jp.with_failures(plant, sensors=[2])


def test_pid_meets_its_region_and_has_the_form_of_one():
    design = jp.place_region(
        THIRD_ORDER, jp.Region(1, min_damping=0.6), structure=jp.PID()
    )
    assert judge.inside(judge.poles_with(THIRD_ORDER, design.controller), 1, None, 0.6)
    kp, ki, kd, lag = (design.params[x] for x in ("kp", "ki", "kd", "filter_time"))
    s = 0.3 + 2j
    expected = kp + ki / s + kd * s / (lag * s + 1)
    np.testing.assert_allclose(judge.response(design.controller, s)[0], expected)


def test_discrete_multi_loop_pi():
    A, B = -np.diag([1.0, 2]), np.array([[0.2, 1], [1, 0.3]])
    plant = jp.System(*cont2discrete((A, B, np.eye(2), 0 * B), 0.1)[:4], dt=0.1)
    poles, pi = [0.9, 0.8, 0.7, 0.6], jp.PID([(0, 1), (1, 0)], terms="PI")
    design = jp.place_output(plant, poles, structure=pi)
    assert error(plant, design, poles) < 1e-10
    loops = design.params["kp"] + design.params["ki"] * 0.1 / (2 - 1)
    np.testing.assert_allclose(
        judge.response(design.controller, 2), np.diag(loops)[:, ::-1]
    )


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(
    "loops",
    [
        [(0, 0), (0, 1)],
        [(2, 1), (0, 1), (1, 1)],
        [(0, 0), (0, 1), (1, 0), (1, 1)],
        [(0, 0), (0, 1), (1, 1), (1, 2), (2, 2), (2, 3)],
        [(0, 0), (0, 1), (0, 2), (1, 0), (2, 0)],
    ],
)
def test_loops_have_as_few_integrators_as_their_transfer_function(loops, dt):
    plant = jp.System(-1, np.ones((1, 3)), np.ones((4, 1)), dt=dt)
    gains = np.random.default_rng(0).normal(size=len(loops))
    Ki = np.zeros((3, 4))
    Ki[tuple(zip(*loops, strict=True))] = gains
    controller = pid_family(jp.PID(loops, terms="I"), plant).controller({"ki": gains})
    assert controller.n_states == np.linalg.matrix_rank(Ki)
    integral = 1 / 3 if dt is None else dt / (3 - 1)
    np.testing.assert_allclose(judge.response(controller, 3), Ki * integral, atol=1e-6)


def test_two_pi_loops_on_one_input_move_every_pole():
    plant = jp.System([[-1, 1], [0, -2]], [0, 1], np.eye(2))
    pi, poles = jp.PID([(0, 0), (0, 1)], terms="PI"), [-2, -3, -4]
    # A request that counts an integrator for each loop leaves the spare one at 0.
    for asked in (poles, [0, *poles]):
        design = jp.place_output(plant, asked, structure=pi)
        assert design.order == 1 and error(plant, design, poles) < 1e-10
    with pytest.raises(ValueError, match="poles"):
        jp.place_output(plant, [-1, *poles], structure=pi)


def test_parametric_lead_compensator():
    def lead(x):
        pole = jnp.exp(x["log_pole"])
        return jp.System(-pole, 1, x["gain"] * (x["zero"] - pole), x["gain"])

    structure = jp.Parametric(lead, {"gain": 1, "zero": 1, "log_pole": 1})
    design = jp.place_output(DOUBLE_INTEGRATOR, [-1, -2, -3], structure=structure)
    assert error(DOUBLE_INTEGRATOR, design, [-1, -2, -3]) < 1e-10
    assert design.params == pytest.approx(
        {"gain": 11, "zero": 6 / 11, "log_pole": np.log(6)}
    )


def test_integral_action_removes_the_steady_error():
    plant = jp.add_integrators(([[-1]], [[1]], [[2]]))
    K = jp.place_output(plant, [-1, -2]).K
    steady = -plant.C @ np.linalg.solve(judge.closed_loop(plant, K), plant.B)
    assert abs(steady[0, 0]) < 1e-12 < abs(steady[1, 0])
