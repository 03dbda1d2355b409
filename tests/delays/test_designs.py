"""Designs for plants with dead time, judged by NumPy on the exact delays."""

import json

import jax
import numpy as np
import pytest
from scipy.signal import tf2ss

import jaxpole as jp
from jaxpole.cli import main
from jaxpole.objectives import (
    abscissa,
    conditioning,
    h2,
    hinf,
    lq_cost,
    overshoot,
    param,
    phase_margin,
    settling_time,
)

from .. import dead_time
from ..dead_time import SingleLoop

LAGS = [1], [1, 3, 3, 1]


def plant_of(num, den, delay):
    return jp.delayed(jp.System(*tf2ss(num, den)) if den[1:] else num[0], delay)


def most_ki(plant, peak=1.4, region=None, **options):
    request = {"objective": -param("ki"), "limits": [hinf("S") <= peak]} | options
    return jp.place_region(plant, region, structure=jp.PID(terms="PI"), **request)


@pytest.mark.parametrize(
    "num, den, delay, peak, ki",
    [
        x if len(x[1]) > 2 else pytest.param(*x, marks=pytest.mark.slow)
        for x in dead_time.PI_DESIGNS
    ],
)
def test_the_published_pi_designs(num, den, delay, peak, ki):
    design = most_ki(plant_of(num, den, delay), peak)
    loop = SingleLoop(num, den, delay, design.controller)
    assert design.params["ki"][0] == pytest.approx(ki, 1e-3)
    assert loop.peak("S") == pytest.approx(design.limits[0].value, 1e-8)
    assert loop.roots_right_of(-0.999 * design.margin) == 0
    assert loop.roots_right_of(-1.001 * design.margin) > 0
    assert design.poles[0].real == pytest.approx(-design.margin)
    residuals = np.polyval(loop.now, design.poles) / np.polyval(loop.late, design.poles)
    np.testing.assert_allclose(residuals, -np.exp(-delay * design.poles), 1e-6)


@pytest.mark.parametrize("delay", [1e-4, 0.1, 1e3])
def test_a_decay_binds_every_root(delay):
    decay = 0.3 / (3 + delay)
    design = most_ki(plant_of(*LAGS, delay), 2.0, jp.Region(decay))
    loop = SingleLoop(*LAGS, delay, design.controller)
    assert loop.roots_right_of(-decay) == 0 and loop.peak("S") <= 2


@pytest.mark.parametrize("suffix", [".json", ".npz", ".mat"])
def test_designs_and_plants_are_saved(suffix, tmp_path):
    design, path = most_ki(plant_of(*LAGS, 15)), tmp_path / f"saved{suffix}"
    for value in design, design.plant:
        jp.save(path, value)
        loaded = jp.load(path)
        assert type(loaded) is type(value)
        for a, b in zip(*map(jax.tree.leaves, (loaded, value)), strict=True):
            np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize(
    "region, words",
    [
        (jp.Region(min_damping=0.5), "ever less damping.*overshoot"),
        (jp.Region(1, 5), "max_decay.*hinf"),
        (jp.Region(max_frequency=9), "max_frequency"),
        (jp.Disc(-2, 1), "leave every disc"),
    ],
)
def test_a_bound_that_no_delayed_loop_meets_is_refused(region, words):
    with pytest.raises(ValueError, match=words):
        jp.place_region(plant_of(*LAGS, 1), region)


def test_a_goal_of_the_loops_matrix_is_refused():
    for goal in conditioning, lambda loop: loop.A.sum():
        with pytest.raises(ValueError, match=r"needs the loop's matrices.*dead time"):
            jp.place_region(plant_of(*LAGS, 1), objective=goal)


def test_the_law_runs_against_the_dead_time():
    design = most_ki(plant := plant_of(*LAGS, 15))
    with pytest.warns(UserWarning, match='hinf\\("S"\\) is 1.40'):
        law = jp.DigitalController(design, 0.07, saturation=5)
    run = jp.simulate(plant, law, 150, reference=1)
    t, error = SingleLoop(*LAGS, 15, design.controller).errors(150)
    assert run.x.shape[1] == 3 and not run.y[run.t < 15].any()
    np.testing.assert_allclose(run.y[:, 0], 1 - np.interp(run.t, t, error), 0, 3e-3)


@pytest.mark.slow
def test_roots_are_placed_and_the_others_must_be_stable():
    A, B = dead_time.SLOW_A, dead_time.SLOW_B
    plant = jp.delayed(jp.System(A, B), 5)

    def roots(design):
        return dead_time.roots([A, -B @ design.K], [0, 5])

    design = jp.place(plant, [-0.05, -0.06, -0.07])
    np.testing.assert_allclose(roots(design)[:3], [-0.05, -0.06, -0.07], 1e-6)
    np.testing.assert_allclose(design.poles.real[:6], roots(design).real[:6], 1e-6)
    assert "are the rightmost" in design.message
    design = jp.place(plant, [-0.15, -0.2, -0.25])
    assert -0.15 < roots(design)[0].real < 0 and "not the rightmost" in design.message
    design = jp.place(plant, [-0.5, -0.6, -0.7], throw=False)
    assert roots(design)[0].real > 0 and not design.success
    assert "leaves unstable roots" in design.message


@pytest.mark.slow
def test_failures_are_explained_and_relaxed():
    plant = plant_of([1], [1, -0.5], 1)
    design = jp.place_region(plant, jp.Region(0.8), relax=True, starts=1)
    assert design.region.min_decay == pytest.approx(0.8 + design.margin, 1e-4)
    assert 0.3 < design.region.min_decay < 0.5
    hidden = jp.delayed(jp.System(np.diag([0.1, -1]), [0, 1]), 1)
    with pytest.raises(jp.PlacementError, match=r"mode at 0\.1 is uncontrollable"):
        jp.place_region(hidden, starts=1)


@pytest.mark.slow
def test_the_least_abscissas():
    A, B = dead_time.SLOW_A, dead_time.SLOW_B
    design = jp.place_region(jp.delayed(jp.System(A, B), 5), objective=abscissa)
    assert dead_time.roots([A, -B @ design.K], [0, 5])[0].real < -0.149
    design = jp.place_region(plant_of([1], [1, -0.5], 1), objective=abscissa)
    assert design.K.item() == pytest.approx(np.exp(-0.5), 1e-3)
    assert design.cost == pytest.approx(-0.5, 1e-3)


@pytest.mark.slow
def test_a_channel_with_delays_in_the_states():
    (plant, channel), best = dead_time.state_delay_problems()[0]
    design = jp.place_region(plant, objective=hinf(channel))
    s = 1j * np.linspace(0, 100, 200_000)
    u = -design.K.item() * np.exp(-0.2 * s)
    peak = np.abs((1 + u) / (s + 1 + 0.5 * np.exp(-s) - u)).max()
    assert design.cost == pytest.approx(peak, 1e-6) == pytest.approx(best, 1e-4)


@pytest.mark.slow
def test_the_column_as_two_loops():
    design = dead_time.tune_column(dead_time.TWO_LOOPS)
    peaks, unstable = dead_time.column_figures(design.controller)
    assert design.cost < 12.9 and not unstable
    assert np.all(peaks <= list(dead_time.PEAKS.values()))


@pytest.mark.slow
def test_step_figures_and_margins_as_goals_over_a_list():
    den, delays = [4, 1], (0.8, 1.3)
    limits = [overshoot() <= 5, phase_margin() >= 50, settling_time() <= 14]
    design = most_ki([plant_of([1], den, x) for x in delays], limits=limits)
    for k, delay in enumerate(delays):
        t, error = SingleLoop([1], den, delay, design.controller).errors(
            100, False, 4000
        )
        assert design.limits[0].values[k] == pytest.approx(-100 * error.min(), abs=1e-3)
        assert t[abs(error) > 0.02].max() <= 14
    assert max(x.overshoot for x in design.limits) > -0.01


@pytest.mark.slow
def test_energies_are_those_of_the_exact_loop():
    plant, loop = (
        jp.delayed(jp.System(-1, 1), 1.5),
        SingleLoop([1], [1, 1], 1.5, jp.System(-1, 0, 0, 0.7)),
    )
    omega = np.linspace(0, 2e4, 2_000_001)
    # The energy beyond the last frequency is that of 1 / s.
    energy = (np.trapezoid(abs(loop.functions(omega)["SG"]) ** 2, omega) + 5e-5) / np.pi
    assert jp.worst_case(h2("SG"), plant, 0.7).value == pytest.approx(energy**0.5, 1e-6)
    cost = jp.worst_case(lq_cost(2, 3), plant, 0.7).value
    assert cost == pytest.approx((2 + 3 * 0.7**2) * energy, 1e-6)


@pytest.mark.slow
def test_a_batch_over_the_delay_has_derivatives_in_it():
    def ki(delay):
        design = most_ki(plant_of(*LAGS, delay), throw=False)
        return design.params["ki"][0], design.status

    with jax.enable_x64(True):
        both = jax.jit(jax.vmap(jax.value_and_grad(ki, has_aux=True)))
        (found, status), slopes = both(np.array([15, 15.1, 14.9, -1]))
    assert status.tolist() == [0, 0, 0, jp.Status.INVALID_INPUT]
    assert float(found[0]) == pytest.approx(0.0266241, 1e-3)
    assert float(slopes[0]) == pytest.approx(float(found[1] - found[2]) / 0.2, 1e-2)


@pytest.mark.slow
def test_a_family_with_dead_time_is_searched_and_not_proved():
    family = jp.Family(
        lambda k, h: jp.delayed(jp.tf([k], [4, 1]), h), k=(1, 2), h=(0.5, 1)
    )
    design = most_ki(family, 1.6)
    assert not design.proved and "dead time" in design.message
    peak = SingleLoop([2], [4, 1], 1, design.controller).peak("S")
    assert 1.58 < peak <= 1.6 and design.limits[0].value == pytest.approx(peak)
    assert np.isfinite(design.at(k=1.5).poles).all()
    assert jp.robustness(design, family.at(k=2, h=5)).share == 0


@pytest.mark.slow
def test_the_command_takes_a_delay_and_the_plots_draw_it(capsys, tmp_path):
    words = "region --num 1 --den 1;3;3;1 --delay 15 --pid PI --min-decay 0.02 --json"
    saved = tmp_path / "design.json"
    assert main([*words.split(), "--output", str(saved)]) == 0
    assert json.loads(capsys.readouterr().out)["margin"] > 0.02
    design = jp.load(saved)
    assert SingleLoop(*LAGS, 15, design.controller).roots_right_of(-0.02) == 0
    pytest.importorskip("matplotlib").use("agg")
    t, y = jp.plot.step(design).lines[0].get_data()
    assert not y[t < 15].any() and y.max() > 0.5
    for draw in jp.plot.poles, jp.plot.nyquist, jp.plot.frequency, jp.plot.cloud:
        assert draw(design).lines
    assert jp.plot.gang_of_four(design)[0, 0].lines
