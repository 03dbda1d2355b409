"""The cause of a failure is proved or it is not claimed, and its next step applies."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxpole as jp
from jaxpole.analysis.fixed_modes import weak_modes
from jaxpole.request.goals import RegionGoal
from jaxpole.request.making import make_task
from jaxpole.results.advice import FAILURES, advice
from jaxpole.verdict.fixed_modes import fixed_modes_of

from .. import judge

REPORTS = json.loads((Path(__file__).parent / "field_reports.json").read_text())
MOTOR = tuple(np.array(REPORTS["motor-position-pid"][x], float) for x in "ABC")
# Input 0 drives the mode at 2, and only output 1 sees it.
CROSSED = np.diag([2.0, -1, -3]), [[1, 0], [1, 0], [0, 1]], [[0, 1, 0], [1, 0, 1]]
traced_fixed_modes = jax.jit(fixed_modes_of)


def fixed(plant, structure=None, order=0, traced=False):
    goal = RegionGoal(jp.Region(1), False, 1e-3)
    task = make_task(jp.System(*plant), goal, structure=structure, order=order)
    with task.precision() as precision:
        find = traced_fixed_modes if traced else fixed_modes_of
        modes = np.asarray(find(precision.cast(task)))
    return np.sort_complex(modes[~np.isnan(modes)])


@pytest.mark.parametrize("traced", [False, True])
def test_pid_on_the_motor_fixes_a_mode_only_if_it_measures_the_speed(traced):
    assert fixed(MOTOR, jp.PID(), traced=traced).size == 0
    A, B, _ = MOTOR
    modes = fixed((A, B, [[0, 1, 0]]), jp.PID(), traced=traced)
    # The integrator copies the angle, and nothing moves the difference of the two.
    assert len(modes) == 1 and abs(modes[0]) < 1e-6


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("rate", [10, 1e4, 1e7])
def test_a_lag_changes_no_fixed_mode(traced, rate):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A, C = block_diag(rng.normal(size=(4, 4)), -rate), np.zeros((1, 5))
        A[:4, 4], C[0, :4] = rng.normal(size=(2, 4))
        if hidden := [0.7] * (seed % 2):
            A[0] = 0.7 * np.eye(5)[0]
        modes = fixed((A, rate * np.eye(5)[:, 4:], C), traced=traced)
        np.testing.assert_allclose(modes, hidden, atol=1e-6)


@pytest.mark.parametrize("order", [0, 2])
def test_a_compensator_does_not_free_a_decentralized_fixed_mode(order):
    assert fixed(CROSSED, jp.Pattern(np.eye(2)), order).tolist() == [2]
    assert fixed(CROSSED, None, order).size == 0


def test_a_parametric_controller_is_judged_by_the_entries_that_it_can_change():
    def diagonal(x):
        return jnp.diag(jnp.exp(x))

    def late_link(x):
        return jnp.diag(x).at[0, 1].set(jax.nn.relu(x[0] - 1e4))

    assert fixed(CROSSED, jp.Parametric(diagonal, np.zeros(2))).tolist() == [2]
    assert fixed(CROSSED, jp.Parametric(late_link, np.zeros(2))).size == 0


def test_a_weak_mode_is_called_weak_and_not_fixed():
    # The shapes of the F-8 example, whose design other tests compile.
    A = block_diag([[-0.01, 2], [-2, -0.01]], -3, -4)
    B = np.array([[1e-5, 0], [0, 2e-5], [1, 2], [1, -1]])
    C = np.array([[1e-5, 2e-5, 1, 1], [3e-5, 0, 2, -1]])
    region = jp.examples.load("f8").region
    design = jp.place_region((A, B, C), region, throw=False)
    assert design.status in (jp.Status.STALLED, jp.Status.STEP_LIMIT)
    assert design.fixed_modes.size == jp.fixed_modes((A, B, C), None).modes.size == 0
    assert "the modes at -0.01 ± 2.0j are weak" in design.message
    measure = float(design.message.split("relative ")[1].split(",")[0])
    distances = [
        np.abs(jp.zeros((A, B[:, [i]], C[[j]])) - (-0.01 + 2j)).min() / 2
        for i in range(2)
        for j in range(2)
    ]
    assert measure == pytest.approx(max(distances), rel=0.1)


def test_the_cd_player_has_a_weak_mode_and_no_hidden_one(shared):
    (case,) = (x for x in shared("compleib") if x["name"] == "CDP")
    plant = tuple(np.array(case[x]) for x in "ABC")
    assert fixed(plant).size == 0
    weak = weak_modes(plant, None, lambda modes: modes.real > -1)
    assert np.round(list(weak), 2).tolist() == [-0.02 + 2.43j]


def test_each_next_step_applies_to_its_call():
    def steps(design, **changes):
        design = replace(design, **changes)
        return " ".join(advice(design, status)[1] for status in FAILURES).lower()

    state = jp.place(np.diag([1, 2]), [1, 1], [-1, -2])
    observer = jp.place_observer(np.diag([1, 2]), [1, 1], [-1, -2])
    output, region = replace(state, _verb=""), jp.Region(1)
    for text, wanted, unwanted in [
        (steps(state), ["actuator", "rtol"], ["float64", "order", "approxi", "sensor"]),
        (steps(state, K=np.float32(state.K)), ["float64"], ["relax", "region"]),
        (steps(observer), ["sensor"], ["actuator", "order"]),
        (steps(output), ["order", "init", "approximate="], ["entries", "relax"]),
        (steps(output, structure=jp.Pattern([[1]])), ["entries"], []),
        (steps(output, region=region), ["relax="], ["approximate", "rtol", "float64"]),
        (steps(output, structure=jp.PID(terms="PI")), ["terms", "init"], ["order"]),
        (steps(output, structure=jp.PID(), K=np.ones((1, 1))), ["order"], ["loops"]),
    ]:
        assert [x for x in wanted if x not in text] == []
        assert [x for x in unwanted if x in text] == []


def test_a_saved_failure_keeps_its_message(tmp_path):
    design = jp.place_observer(np.diag([1, 2]), [1, 0], [-1, -2], throw=False)
    jp.save(tmp_path / "design.json", design)
    assert jp.load(tmp_path / "design.json").message == design.message
    assert design.message.endswith("List it among the poles, or add a sensor.")


def test_partial_placement_passes_over_the_pv_inverters_uncontrollable_mode():
    case = REPORTS["pv-inverter-partial"]
    A, B, poles = (
        np.array(case["A"]),
        np.array(case["B"]),
        judge.as_complex(case["poles"]),
    )
    K = jp.place(A, B, poles).K
    assert judge.pole_error((A, B), K, [*poles, 0]) < 1e-6 and np.linalg.norm(K) < 75


@pytest.mark.slow
def test_partial_placement_moves_the_least_stable_of_the_modes_that_can_move():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    A, B = Q @ [[3.0, 0, 0], [1, 1, 0], [0, 0, -5]] @ Q.T, Q @ [[0.0], [1], [1]]
    for asked, expected in [([-1, -2], [3, -1, -2]), ([3, -2], [3, -2, -5])]:
        design = jp.place(A, B, asked)
        assert judge.pole_error((A, B), design.K, expected) < 1e-9
        assert "unstable" in design.message
    with jax.enable_x64(True):
        K = jax.jit(lambda A: jp.place(A, B, [-1, -2], throw=False).K)(A)
    assert judge.pole_error((A, B), K, [3, -1, -2]) < 1e-9


def test_an_observer_keeps_its_zero_entries():
    case = REPORTS["observer-with-zero-entries"]
    A, C, mask = (np.array(case[x]) for x in ("A", "C", "mask"))
    poles = judge.as_complex(case["poles"])
    L = jp.place_observer(A, C, poles, structure=jp.Pattern(mask)).K
    assert L.shape == (4, 2) and not L[mask == 0].any()
    assert judge.distance(np.linalg.eigvals(A - L @ C), poles) < 1e-8
    with pytest.raises(ValueError, match="static"):
        jp.place_observer(A, C, poles, structure=jp.Pattern(mask), order=1)
    with pytest.raises(ValueError, match="gain's shape"):
        jp.place_observer(A, C, poles, structure=jp.Pattern(mask.T))
