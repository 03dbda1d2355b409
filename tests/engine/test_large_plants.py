"""Plants of many states: models stand in, dear methods give way, and limits hold."""

import jax
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.analysis.reduction import small_models
from jaxpole.engine import stand_ins
from jaxpole.engine.pipeline import keep_best
from jaxpole.engine.search import search
from jaxpole.model.plants.stacks import stacks_of
from jaxpole.request.budget import estimated_memory
from jaxpole.request.goals import PoleGoal
from jaxpole.request.making import make_task
from jaxpole.solvers.state.robust import RobustPlacement
from jaxpole.verbs import plans

from .. import judge
from ..physical import heat_rod

ROD = heat_rod(104)


def test_a_gain_from_a_model_is_judged_on_the_whole_plant(tmp_path):
    design = jp.place_region(ROD, jp.Region(10.0))
    poles = judge.poles_of(ROD, design.K)
    assert "model of 16 states" in design.message
    assert judge.distance(design.poles, poles) < 1e-8
    assert design.margin == pytest.approx(-10 - poles.real.max()) and design.margin > 1
    jp.save(tmp_path / "design.json", design)
    assert jp.load(tmp_path / "design.json").message == design.message


@pytest.mark.slow
def test_the_report_takes_its_margins_from_a_model():
    design = jp.place_region(ROD, jp.Region(10.0))
    lines = [line for line in str(design).splitlines() if "(model of 32" in line]
    shown = [float(line.split("sensitivity")[1].split()[0]) for line in lines]
    assert shown == pytest.approx(judge.loop_peaks(ROD, design.controller), rel=0.01)


def test_an_interrupt_leaves_a_design_for_the_whole_plant(monkeypatch):
    def interrupted(task, best):
        keep_best(task, best)
        raise KeyboardInterrupt

    monkeypatch.setattr(stand_ins, "keep_best", interrupted)
    with pytest.raises(jp.DesignInterrupted) as caught:
        jp.place_region(ROD, jp.Region(10.0))
    design = caught.value.design
    assert judge.distance(design.poles, judge.poles_of(ROD, design.K)) < 1e-8


def test_a_failure_on_a_model_has_the_cause_of_the_whole_plant():
    A, B, C = (x.copy() for x in ROD)
    A[0], B[0] = 2 * np.eye(len(A))[0], 0
    design = jp.place_region((A, B, C), jp.Region(1.0), starts=2, throw=False)
    assert design.status == jp.Status.FIXED_MODE
    assert design.fixed_modes == pytest.approx([2])
    assert design.margin == pytest.approx(-3) and len(design.poles) == len(A)


@pytest.mark.parametrize("true_model_next", [True, False])
def test_a_false_model_gives_no_false_success(monkeypatch, true_model_next):
    plant = heat_rod(104 if true_model_next else 16)

    def misleading(stacks, region, tolerance):
        large = stacks_of(jp.System(*ROD))
        true = next(small_models(large, region, tolerance))
        (model,) = true.stacks
        false = jax.tree.map(lambda x: -x if x is model.B else x, model)
        yield true._replace(stacks=(false,))
        yield from [true] * true_model_next

    monkeypatch.setattr(stand_ins, "small_models", misleading)
    design = jp.place_region(plant, jp.Region(10.0))
    assert judge.inside(judge.poles_of(plant, design.K), min_decay=10)
    assert design.stats.starts >= 2
    assert ("model" in design.message) == true_model_next


def test_many_poles_are_placed_without_conditioning_if_they_can_be(monkeypatch):
    monkeypatch.setattr(plans, "_MANY_POLES", 6)
    # Two chains of integrators have no basis of eigenvectors until a loop is closed.
    A, B = np.kron(np.eye(2), np.eye(3, k=1)), np.eye(6)[:, [2, 5]]
    poles = [-1, -2, -1 + 1j, -1 - 1j, -3 + 2j, -3 - 2j]
    design = jp.place(A, B, poles)
    assert judge.distance(np.linalg.eigvals(A - B @ design.K), poles) < 1e-6
    assert design.stats.method == "SylvesterPlacement"
    assert "not conditioned" in design.message

    A[0] = -np.eye(6)[0]
    design = jp.place(A, B, [-1] * 6)
    assert judge.coefficient_error((A, B), design.K, [-1] * 6) < 1e-6
    assert design.stats.method != "SylvesterPlacement"
    assert "not conditioned" not in design.message


@pytest.mark.parametrize(
    "request_for, step",
    [
        (lambda A, B, poles: jp.place(A, B, poles), "objective=None"),
        (lambda A, B, poles: jp.place_observer(A, B.T, poles), "objective=None"),
        (lambda A, B, poles: jp.place_output((A, B), poles), "fewer gains"),
        (lambda A, B, poles: jp.find_solutions((A, B), poles), "fewer gains"),
        (lambda A, B, _: jp.place_region((A, B), order=10**6), "fewer states"),
    ],
)
def test_a_request_past_the_limit_on_memory_is_refused(request_for, step):
    n = 2500
    with pytest.raises(ValueError, match=f"about [0-9,]+ GB.*limit is.*{step}"):
        request_for(np.eye(n, k=1), np.eye(n), -np.arange(1.0, n + 1))


def test_the_estimate_of_memory_is_near_the_compiler_s_own():
    n, solver = 80, RobustPlacement()
    goal = PoleGoal(-np.arange(1, n + 1, dtype=complex), 1e-3)
    task = make_task(jp.System(np.eye(n), np.eye(n, 20)), goal, state_feedback=True)
    with jax.enable_x64(True):
        code = jax.jit(lambda x: search(solver, x, 0, 1)).lower(task).compile()
    counted = code.memory_analysis().temp_size_in_bytes
    assert 0.5 < estimated_memory(task, (solver,)) / counted < 2
