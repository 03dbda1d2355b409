"""The one check, fed with poles directly."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.request.goals import PoleGoal, RegionGoal
from jaxpole.request.making import make_task
from tests import judge


@jax.jit
def _judge(task, poles):
    loop = SimpleNamespace(plant=task.plants[0], dt=task.plants[0].dt, _paths=None)
    return task.goal.judge(loop, poles, task.problem().norm)


def verdict(goal, poles, dt=None):
    task = make_task(jp.System(np.eye(4, k=1), np.ones(4), dt=dt), goal)
    with jax.enable_x64(True):
        return bool(_judge(task, np.array(poles, complex)).met)


RING = 5e-3 * np.array([1, -1, 1j, -1j])


@pytest.mark.parametrize(
    ("targets", "poles", "met"),
    [
        ([-1, -2, -3, -4], [-4, -3, -2.001, -1], True),
        ([-1, -2, -3, -4], [-4, -3, -2.01, -1], False),
        # One pole cannot answer for two targets.
        ([-1, -1, -3, -4], [-1, 5, -3, -4], False),
        ([-1, -1, -1, -1], -1 + RING, True),
        ([-1, -1, -1, -1], -1.001 + RING, False),
        ([-1, -1.0001, -1.0002, -1.0003], -1.00015 + RING, True),
        # Targets that rounding cannot blur are judged one by one.
        ([-1, -1.008, -3, -4], [-1.004 + 0.01j, -1.004 - 0.01j, -3, -4], False),
        # A fast target does not excuse a slow one.
        ([-1e-3, -1, -2, -1e5], [-2e-3, -1, -2, -1e5], False),
        ([0, -1, -2, -3], [1e-12, -1, -2, -3], True),
        ([0, -1, -2, -3], [0.01, -1, -2, -3], False),
        ([0, 0, 0, 0], RING, True),
        # Within rtol, but on the wrong side of the stability boundary.
        ([-1e-4 + 1j, -1e-4 - 1j, -2, -3], [1e-4 + 1j, 1e-4 - 1j, -2, -3], False),
        ([0.9995, 0.5, 0.4, 0.3], [1.0, 0.5, 0.4, 0.3], False),
        ([-1, -2, -3, -4], [np.nan, -2, -3, -4], False),
        ([-1, -1, -1, -1], [np.nan, -1, -1, -1], False),
    ],
)
def test_exact_targets(targets, poles, met):
    assert verdict(PoleGoal(np.array(targets, complex), 1e-3), poles) == met


@pytest.mark.parametrize(
    ("s", "met"),
    [
        (-2 + 1j, True),
        (-0.9, False),
        (-4.1, False),
        (-2 + 2.1j, False),
        (-3.9 + 3.3j, False),
        (-1 - 1e-16, False),
        (np.nan, False),
    ],
)
@pytest.mark.parametrize("dt", [None, 0.2])
def test_regions_mean_the_same_in_both_planes(s, met, dt):
    goal = RegionGoal(jp.Region(1, 4, 0.7, 5), False, 1e-3)
    poles = np.array([s, np.conj(s), -2, -3], complex)
    assert verdict(goal, poles if dt is None else np.exp(poles * dt), dt) == met


def test_slow_discrete_poles_are_judged_by_their_distance_from_one():
    dt, rates = 1e-3, np.arange(2.0, 7)
    lags = np.eye(3, k=1) - np.eye(3)
    plant = jp.System(np.eye(3) + dt * lags, [0, 0, dt], [1, 0, 0], dt=dt)
    design = jp.place_output(plant, 1 - dt * rates, order=2)
    found = (1 - judge.poles_with(plant, design.controller)) / dt
    assert judge.distance(found, rates) < 1e-6

    # The mode at z = 1.0005 is within 0.1% of every target, and answers for none.
    stuck = jp.System(np.diag(1 + dt * np.array([0.5, -1])), [0, dt], dt=dt)
    design = jp.place(stuck, 1 - dt * np.array([0.2, 0.3]), throw=False)
    assert design.status == jp.Status.FIXED_MODE
