"""PIDs in their usual form, ranges of parameters, and starts."""

import jax
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.model.structures.pid_form import main_loops, pid_map
from jaxpole.model.structures.ranges import Interval
from jaxpole.objectives import hinf, param
from tests import judge, machines

# A plant on which an ordinary PID, ORDINARY, costs 1.41.
NUM, DEN = [1.511e7], [1, 70410, 1.905e7, 1.712e7, 1.596e6]
ORDINARY = dict(kp=0.8633, ki=0.3067, kd=0.6117, filter_time=0.04667)


def tune(num, den, S, KS, **options):
    options = dict(structure=jp.PID(), objective=hinf("SG")) | options
    limits = [hinf("S") <= S, hinf("KS") <= KS]
    return jp.place_region(machines.padded(num, den, 4), limits=limits, **options)


def in_form(params, dt=0.0):
    kp, ki, kd, time = (np.asarray(params[x]) for x in ORDINARY)
    N = kd / kp / time
    return np.all((kp * ki > 0) & (N > 0.999) & (N < 100.1) & (time > 0.499 * dt))


@pytest.mark.slow
def test_planted_pids_are_matched_inside_the_form():
    rng = np.random.default_rng(1)
    planted = [machines.planted_pid(rng) for _ in range(6)]
    ordinary = NUM, DEN, None, machines.pid_peaks(NUM, DEN, ORDINARY)[1]
    for num, den, _, (S, KS, cost) in [ordinary, *planted]:
        design = tune(num, den, 1.05 * S, 1.05 * KS)
        stable, peaks = machines.pid_peaks(num, den, design.params)
        assert stable and in_form(design.params)
        assert np.all(peaks <= [1.05 * S, 1.05 * KS, cost])
    assert "Td [" in repr(design) and ", N [" in repr(design)


@pytest.mark.slow
def test_opposite_signs_are_found_where_nothing_else_will_do():
    # Under a PI, 1 / (s + 1) has s^2 + (1 + kp) s + ki. Slow poles need kp < 0 < ki.
    design = jp.place_region(
        jp.tf([1], [1, 1]),
        jp.Region(min_decay=0.1, max_decay=0.3),
        structure=jp.PID(terms="PI"),
        starts=2,
    )
    assert design.params["kp"] < 0 < design.params["ki"]
    assert (
        "no PID of the usual form was found, so this one has gains of both"
        in design.message
    )


@pytest.mark.slow
def test_a_result_is_no_worse_than_its_start_and_a_near_one_is_quick():
    first = tune(NUM, DEN, 1.1734, 14.67)
    for init in (first, first.params, first.controller, ORDINARY):
        again = tune(NUM, DEN, 1.1734, 14.67, init=init)
        assert again.cost <= (1.41 if init is ORDINARY else first.cost * (1 + 1e-5))
    near = tune([1.05 * NUM[0]], DEN, 1.1734, 14.67, init=first)
    assert near.stats.starts == 1 and near.stats.steps < first.stats.steps / 3
    outside = tune(
        NUM, DEN, 1.1734, 14.67, init=dict(kp=0.1, ki=0.01, kd=-0.01, filter_time=1)
    )
    assert outside.cost <= 1.41 and "usual form" not in outside.message


@pytest.mark.slow
def test_a_cascade_with_a_notch_is_tuned_inside_its_ranges():
    plant, dt, w = machines.two_mass_drive(), machines.DRIVE_DT, 2 * np.pi * 30
    weight = jp.discretize(jp.tf([1 / 1.6, w], [1, w / 1000]), dt, "tustin")
    angle = jp.Channel(np.zeros(6), plant.C[0], 1, Dy=[1, 0])
    ranges = machines.DRIVE_RANGES
    design = jp.place_region(
        plant,
        structure=jp.Parametric(machines.cascade, machines.DRIVE_START, ranges=ranges),
        objective=hinf(angle, weight),
        limits=[hinf("Si") <= 1.46],
    )
    assert all(low <= design.params[x] <= high for x, (low, high) in ranges.items())
    assert np.abs(judge.poles_with(plant, design.controller)).max() < 1
    cost, peak = machines.drive_gains(20_000)(*(design.params[x] for x in ranges))
    assert cost.max() <= 0.94 and peak.max() <= 1.46


def test_a_coordinate_reaches_all_of_a_range_and_nothing_else():
    inf = np.inf
    ends = np.array(
        [(5, 500), (0, 10), (-3, 2), (-inf, -1), (0, inf), (-inf, inf), (2, 2)]
    )
    values = np.array([30, 1e-2, -1, -40, 7, -3, 2])
    with jax.enable_x64(True):
        interval = Interval(*ends.T, np.ones(7))
        back = jax.jit(lambda: interval.value(interval.coordinate(values)))()
        reached = np.asarray(
            jax.jit(interval.value)(np.linspace(-50, 50, 1001)[:, None])
        )
    np.testing.assert_allclose(back, values)
    assert np.all((ends[:, 0] <= reached) & (reached <= ends[:, 1]))
    np.testing.assert_allclose(reached[:, :3].max(0), ends[:3, 1], 1e-3)


@pytest.mark.parametrize(
    "ranges", [{}, dict(ki=(0.1, 2), kd=(-5, 5), filter_time=(None, 1e9))]
)
def test_every_coordinate_gives_a_pid_in_form_and_a_start_is_kept(ranges):
    plant, dt = jp.System(0.5, 1, 1, dt=0.01), 0.01
    start = {name: np.array([x]) for name, x in ORDINARY.items()}
    structure = pid_map(jp.PID(ranges=ranges), plant, True)[0].started_at(start)
    steps = (
        np.random.default_rng(0).normal(size=(200, 4)) * np.linspace(0, 3, 200)[:, None]
    )

    def described(structure):
        tuned = structure.tuned_to(0.05, np.full(3, 7.0), np.ones(3))
        return jax.vmap(tuned.describe)(steps)

    with jax.enable_x64(True):
        found = jax.tree.map(np.asarray, jax.jit(described)(structure))
    np.testing.assert_allclose(
        [found[x][0, 0] for x in ORDINARY], list(ORDINARY.values())
    )
    # A kd that has its own range may be too small for any filter at this dt.
    wide = np.abs(found["kd"] / found["kp"]) >= dt / 2
    assert wide.mean() > 0.8 and in_form({x: found[x][wide] for x in found}, dt)
    assert np.all(found["kp"] * found["kd"] >= 0)
    assert not ranges or np.all(
        (found["ki"] >= 0.1) & (found["ki"] <= 2) & (found["kp"] >= 0)
    )


def test_cross_terms_are_told_from_main_loops():
    assert main_loops([(0, 1), (0, 0), (1, 0), (1, 1)]).tolist() == [1, 1, 3, 3]
    assert main_loops([(0, 1), (1, 0)]).tolist() == [0, 1]


def gain(p):
    return p["k"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            lambda: dict(structure=jp.PID(ranges=dict(Kp=(0, 1)))),
            "kp, ki, kd, filter_time",
        ),
        (
            lambda: dict(structure=jp.PID(ranges=dict(kp=(2, 1)))),
            "range of kp is empty",
        ),
        (lambda: dict(structure=jp.PID(ranges=dict(kp=3))), r"must be \(low, high\)"),
        (
            lambda: dict(structure=jp.PID(ranges=dict(kp=([0, 1], 3)))),
            "arrays of shape",
        ),
        (
            lambda: dict(structure=jp.PID(ranges=dict(kp=(0, 1))), init=dict(kp=2)),
            "outside its",
        ),
        (
            lambda: dict(structure=jp.PID(terms="PI"), init=dict(kd=2)),
            "parameters: k., k.",
        ),
        (
            lambda: dict(
                structure=jp.Parametric(gain, dict(k=3), ranges=dict(k=(0, 1)))
            ),
            "outside",
        ),
        (
            lambda: dict(structure=jp.Parametric(gain, [3], ranges=dict(k=(0, 1)))),
            "with a name",
        ),
        (lambda: dict(init=dict(k=1)), "this structure has none"),
    ],
)
def test_bad_ranges_and_starts_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jp.place_region(jp.System(-1, 1, 1), objective=-param("ki"), **options())
