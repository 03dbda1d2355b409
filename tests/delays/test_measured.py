"""Plants that were only measured: the count of encirclements, and designs on the points."""

import jax
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.analysis.responses.margins import margins_of
from jaxpole.objectives import abscissa, crossover, hinf, overshoot, param, phase_margin

from .. import dead_time, machines
from ..dead_time import response

OMEGA = np.geomspace(1e-3, 1e3, 600)
LAGS = jp.tf([1], [1, 3, 3, 1])


def measured(plant, omega=OMEGA, **options):
    s = 1j * omega if plant.dt is None else np.exp(1j * omega * plant.dt)
    return jp.Measured(omega, response(plant, s), dt=plant.dt, **options)


def most_ki(plant, peak=1.4, **options):
    request = {"objective": -param("ki"), "limits": [hinf("S") <= peak]} | options
    return jp.place_region(plant, structure=jp.PID(terms="PI"), **request)


@pytest.mark.parametrize("ports, dt", [(1, None), (2, None), (1, 0.05)])
def test_the_count_agrees_with_the_poles_or_says_that_it_cannot_tell(ports, dt):
    rng, tally = (
        np.random.default_rng(ports),
        {"stable": 0, "unstable": 0, "unknown": 0},
    )
    omega = OMEGA if dt is None else np.geomspace(1e-3, np.pi / dt, len(OMEGA))
    for _ in range(150):
        poles = rng.choice([-1, -1, -1, -1, 0, 0.1], 3) * 10 ** rng.uniform(-1, 1, 3)
        poles[1:][poles[1:] == 0] = -1
        plant = jp.System(
            np.diag(poles), rng.normal(size=(3, ports)), rng.normal(size=(ports, 3))
        )
        pole = rng.choice([0, -3, 0.2]) * np.eye(ports)
        gains = 10 ** rng.uniform(-2, 1, (2, 1, 1)) * rng.normal(size=(2, ports, ports))
        controller = jp.System(pole, np.eye(ports), *gains)
        if dt is not None:
            plant, controller = jp.discretize([plant, controller], dt)
        data = measured(plant, omega, unstable=int(np.sum(poles > 0)))
        if data.integrators != np.sum(poles == 0):  # A zero below the points hides one.
            tally["unknown"] += 1
            continue
        peak = margins_of(data, controller).peak_sensitivity[0]
        roots = np.linalg.eigvals(jp.feedback(plant, controller).A)
        stable = np.all(roots.real < 0 if dt is None else abs(roots) < 1)
        assert np.isnan(peak) or np.isfinite(peak) == stable
        tally["unknown" if np.isnan(peak) else "stable" if stable else "unstable"] += 1
    assert tally["stable"] >= 10 and tally["unknown"] < 40


def test_margins_and_norms_are_those_of_the_model():
    controller = jp.System(0, 1, 0.5, 1)
    found, true = (jp.loop_margins(x, controller) for x in (measured(LAGS), LAGS))
    np.testing.assert_allclose(np.array(found), np.array(true), 1e-3)
    assert jp.hinf_norm(measured(LAGS)) == pytest.approx(1, 1e-5)
    assert jp.h2_norm(measured(LAGS)) == pytest.approx(np.sqrt(3) / 4, 2e-3)
    assert jp.hinf_norm(jp.feedback(measured(LAGS), 20 * controller)) == np.inf


def test_a_root_below_the_points_is_not_taken_for_stable():
    with pytest.warns(UserWarning, match="begin too late"):
        found = jp.loop_margins(measured(LAGS), jp.System(0, 1, -1e-6, 1))
    assert np.isnan(found.peak_sensitivity)


@pytest.mark.parametrize("peak, ki", dead_time.DIFFUSION_DESIGNS)
def test_the_published_pi_for_diffusion(peak, ki):
    design = most_ki(jp.Measured(OMEGA, np.exp(-np.sqrt(1j * OMEGA))), peak)
    assert design.params["ki"][0] == pytest.approx(ki, 1e-3)
    assert "measured points only (600 points from 0.001 to 1000" in design.message
    assert "0 integrator(s) (read from the lowest" in design.message
    assert not len(design.poles)


@pytest.mark.parametrize(
    "den, options",
    [([-1, -3, -3, -1], {}), ([1, 2, 1, 0], {}), ([0.1, 1, -1], {"unstable": 1})],
)
@pytest.mark.slow
def test_signs_integrators_and_unstable_poles(den, options):
    plant = jp.tf([1], den)
    design = most_ki(
        measured(plant, **options), 2.0, objective=-param("ki") * np.sign(den[0])
    )
    loop = dead_time.SingleLoop([1], den, 1e-9, design.controller)
    assert loop.roots_right_of(0) == 0 and 1.99 < loop.peak("S") < 2.005


@pytest.mark.parametrize(
    "omega, den, words",
    [
        (
            np.geomspace(1e-3, 1.5, 600),
            [1, -1],
            "end at 1.5 rad/s.*Measure .*above 1.5",
        ),
        (
            np.append(np.geomspace(1e-3, 0.2, 599), 1e4),
            [1, -1],
            "Measure .*closer between 0.2",
        ),
    ],
)
def test_too_few_data_are_no_success_and_the_message_says_where_to_measure(
    omega, den, words
):
    plant = measured(jp.tf([1], den), omega, unstable=1)
    with pytest.raises(jp.PlacementError, match=words):
        most_ki(plant, 3.0)


def test_a_design_is_saved_drawn_and_sampled(tmp_path):
    design = most_ki(measured(LAGS))
    jp.save(tmp_path / "design.json", design)
    assert repr(jp.load(tmp_path / "design.json")) == repr(design)
    with pytest.warns(UserWarning, match="do not show the loop to be stable"):
        jp.DigitalController(design, 30.0)
    pytest.importorskip("matplotlib").use("agg")
    assert len(jp.plot.nyquist(design).lines[2].get_xdata()) == len(OMEGA)
    assert jp.plot.gang_of_four(design)[0, 0].lines and jp.plot.frequency(design).lines


def test_it_comes_from_frd_and_multiplies():
    control = pytest.importorskip("control")
    model = control.ss(-np.eye(2), [[1, 2], [0, 1]], [[1, 3]], 0)
    plant = jp.Measured(control.frd(model, OMEGA))
    np.testing.assert_allclose(plant.response, response(model, 1j * OMEGA))
    changed = jp.delayed(-jp.tf([1], [1, 0]) * plant * 2, [0, 1])
    s = 1j * OMEGA[:, None, None]
    np.testing.assert_allclose(
        changed.response, -2 / s * plant.response * np.exp(-s * [0, 1])
    )
    assert changed.integrators == 1
    assert jp.frequency_response(changed, OMEGA[5]) == pytest.approx(
        changed.response[5:6]
    )


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: jp.Measured([1, 2, 2], [1, 1, 1]), "repeats the frequency 2"),
        (lambda: jp.Measured([-1, 2, 3], [1, 1, 1]), "must not be negative"),
        (lambda: jp.Measured([1, 2, 3], [1, np.nan, 1]), "response.1. is"),
        (lambda: jp.Measured([1, 2, 3], [1, 1]), "a row for each frequency"),
        (lambda: jp.Measured([1, 2, 4], [1, 1, 1], dt=1), "beyond pi / dt"),
        (lambda: jp.Measured([1, 2, 3], [1, 1, 1], unstable=-1), "at least 0"),
        (lambda: jp.frequency_response(measured(LAGS), 1.5), "not measured at"),
        (lambda: jp.place_output(measured(LAGS), [-1]), "no pole can be placed"),
        (lambda: jp.place_region(measured(LAGS), jp.Region(1)), "limit crossover"),
        (
            lambda: jp.place_region(measured(LAGS), objective=abscissa),
            "no states or poles",
        ),
        (lambda: jp.place_region(measured(LAGS), limits=[overshoot() <= 5]), "in time"),
        (lambda: jp.place_region([measured(LAGS), LAGS]), "only one is measured"),
        (lambda: jp.step_info(measured(LAGS)), "measured response"),
    ],
)
def test_bad_input_and_goals_that_need_poles_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.slow
def test_a_noisy_drive_meets_its_limit_on_the_true_model():
    plant, dt, w = machines.two_mass_drive(), machines.DRIVE_DT, 2 * np.pi * 30
    omega = np.geomspace(1, np.pi / dt, 800)
    G = response(plant, np.exp(1j * omega * dt))
    G *= 1 + 0.01 * np.random.default_rng(0).normal(size=(*G.shape, 2)) @ [1, 1j]
    weight = jp.discretize(jp.tf([1 / 1.6, w], [1, w / 1000]), dt, "tustin") * [1, 0]
    design = jp.place_region(
        jp.Measured(omega, G, dt=dt),
        structure=jp.Parametric(
            machines.cascade, machines.DRIVE_START, ranges=machines.DRIVE_RANGES
        ),
        objective=hinf("SG", weight),
        limits=[hinf("Si") <= 1.46],
    )
    assert design.plant.integrators == 2
    assert abs(np.linalg.eigvals(jp.feedback(plant, design.controller).A)).max() < 1
    names = "kp", "kv", "ki", "wn", "zn", "zd"
    peak = machines.drive_gains(20_000)(*map(design.params.get, names))[1].max()
    assert peak == pytest.approx(1.46, 0.03)


@pytest.mark.slow
def test_several_sweeps_of_several_loops():
    def column(gain, count):
        omega = np.geomspace(1e-4, 10, count)
        return jp.Measured(omega, gain * dead_time.column_response(1j * omega))

    design = jp.place_region(
        [column(1, 900), column(0.8, 700)],
        structure=jp.PID(terms="PI"),
        limits=[hinf("S") <= 1.6, phase_margin() >= 50, crossover() >= 0.02],
    )
    peaks, unstable = dead_time.column_figures(design.controller)
    assert not unstable and peaks[0] < 1.601


@pytest.mark.slow
def test_a_batch_of_measurements_in_single_precision():
    G = np.complex64([k * response(LAGS, 1j * OMEGA) for k in (1, 4)])
    run = jax.vmap(lambda G: most_ki(jp.Measured(OMEGA, G), throw=False))
    designs = jax.jit(run)(G)
    assert designs.success.all() and designs.K.dtype == np.float32
    np.testing.assert_allclose(designs.params["ki"][:, 0], [0.3253, 0.3253 / 4], 1e-2)
