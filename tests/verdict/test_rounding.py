"""Poles so sensitive that measuring them errs by more than the tolerance."""

import json
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.request.goals import PoleGoal
from jaxpole.request.making import make_task
from jaxpole.verdict.judging import survives_rounding
from tests import judge
from tests.engine.test_small_plants import kernel


def searched(A, B, poles):
    batch = jax.jit(jax.vmap(partial(jp.place, throw=False)))(A, B, poles)
    return batch.K, batch.success


def in_step(A, B, poles):
    K, _, _, settled = kernel(A, B, poles, 0 * poles, np.full(len(A), 1e-3, "f"))
    return K, settled


def far_targets(rng, count):
    poles = -np.arange(1, 4) * 10 ** rng.uniform(-1.5, 1.5, (count, 1))
    return rng.normal(size=(count, 3, 3)), poles


def sensitive_plants(rng, count, decades=(0, 2.3)):
    """Their poles hardly move, so the gain is small beside A."""
    T = np.triu(rng.normal(size=(count, 3, 3)), 1) - np.diag([1, 2, 3])
    T += np.triu(T, 1) * 10 ** rng.uniform(*decades, (count, 1, 1))
    Q = np.linalg.qr(rng.normal(size=(count, 3, 3)))[0]
    return Q @ T @ Q.transpose(0, 2, 1), np.tile([-1.01, -2.01, -3.01], (count, 1))


@pytest.mark.parametrize("design", [searched, in_step])
@pytest.mark.slow
def test_single_precision_passes_no_gain_by_luck(design):
    # Rounding moves these poles by about rtol. Luck is rare, so it takes many plants.
    rng, count = np.random.default_rng(1), 20000
    kinds = far_targets(rng, count), sensitive_plants(rng, count)
    A, poles = (np.concatenate(x).astype("f") for x in zip(*kinds, strict=True))
    B = rng.normal(size=(2 * count, 3, 1)).astype("f")
    K, success = map(np.asarray, design(A, B, poles))
    errors = [
        judge.pole_error((A[k], B[k]), K[k], poles[k]) for k in np.flatnonzero(success)
    ]
    assert np.all(success.reshape(2, count).mean(axis=1) > 0.3) and max(errors) < 1e-3


def one_by_one(A, B, poles):
    designs = [jp.place(*x, throw=False) for x in zip(A, B, poles, strict=True)]
    return [x.K for x in designs], [x.success for x in designs]


@pytest.mark.parametrize("design", [searched, one_by_one])
@pytest.mark.slow
def test_double_precision_passes_no_gain_by_luck(design):
    rng, count = np.random.default_rng(0), 600
    A, poles = sensitive_plants(rng, count, (3.5, 5.5))
    B = rng.normal(size=(count, 3, 1))
    with jax.enable_x64(True):
        K, success = map(np.asarray, design(A, B, poles))
    errors = [
        judge.distance(judge.exact_poles((A[k], B[k], np.eye(3)), K[k]), poles[k])
        for k in np.flatnonzero(success)
    ]
    assert success.mean() > 0.4 and max(errors) < 1e-3


def test_a_gain_that_misses_by_a_third_of_rtol_is_not_confirmed():
    # From the soak: `eigvals` measured an error of 8e-4.
    case = json.loads(Path(__file__).with_name("near_miss.json").read_text())
    *plant, K = (np.array(case[x]) for x in "ABCK")
    poles = judge.as_complex(case["poles"])
    assert 1.3e-3 < judge.distance(judge.exact_poles(plant, K), poles) < 1.4e-3
    with jax.enable_x64(True):
        task = make_task(jp.System(*plant), PoleGoal(np.array(poles), 1e-3))
        assert not jax.jit(survives_rounding)(task, K, np.abs(poles).max()).all()


@pytest.mark.slow
def test_no_gain_meets_a_region_by_luck():
    # The homotopy leaves poles near the bounds, where a small error decides.
    rng, count = np.random.default_rng(0), 200
    A, _ = sensitive_plants(rng, count, (3.5, 5.5))
    region, flow = jp.Region(min_decay=1.5, max_decay=2.5), jp.GradientProjectionFlow()
    decays = []
    for a, b in zip(A, rng.normal(size=(count, 3, 1)), strict=True):
        design = jp.place_region(jp.System(a, b), region, solver=flow, throw=False)
        if design.success:
            decays.append(-judge.exact_poles((a, b, np.eye(3)), design.K).real)
    assert len(decays) > count / 2 and 1.5 < np.min(decays) <= np.max(decays) < 2.5
