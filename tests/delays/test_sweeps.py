"""What lies between, below and beyond measured points: resonances, lead and noise."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.analysis.responses.margins import margins_of

from .. import resonant
from ..resonant import Resonant, pair
from .test_measured import OMEGA, most_ki

POINTS = len(OMEGA)
FLYBACK = Path(__file__).parents[3] / "shared/data/measured/waveforms_flyback_loop.csv"


def drive(*modes):
    den = [1 / 2000, 1, 0]
    for mode in modes:
        den = np.polymul(den, pair(*mode))
    return Resonant(np.array([30.0]), den, list(modes))


def pi(kp, ki):
    return jp.System(0, 1, ki, kp)


@pytest.mark.slow
def test_a_design_keeps_clear_of_a_resonance_between_two_points():
    plant = drive((560, 0.002))
    design = most_ki(plant.measured(200), 1.6)
    stable, peak = plant.under_pi(design.params["kp"][0], design.params["ki"][0])
    assert stable and peak == pytest.approx(1.6, 0.01)
    with pytest.raises(jp.PlacementError, match=r"closer between 541.6 and 567.2"):
        most_ki(plant.measured(200, 0.01, np.random.default_rng(0)), 1.6)


@pytest.mark.parametrize("omega", [555, 560, 563])
def test_the_gain_margin_is_that_of_the_peak_between_the_points(omega):
    plant = drive((omega, 0.002))
    (up,) = jp.loop_margins(plant.measured(POINTS), pi(0.03, 0.1)).gain_up
    assert plant.under_pi(0.03 * 0.98 * up, 0.1 * 0.98 * up)[0]
    assert not plant.under_pi(0.03 * 1.02 * up, 0.1 * 1.02 * up)[0]


def test_no_unstable_loop_gets_margins_and_most_stable_ones_do():
    rng, told, unstable = np.random.default_rng(0), [], 0
    for _ in range(60):
        plant = resonant.drawn(rng)
        sweep = plant.measured(POINTS, rng.choice([0, 0.01]), rng)
        peak = max(abs(plant.at(omega)) for omega, _ in plant.modes)
        for kp in 10 ** rng.uniform(-1, 1, 3) / peak:
            found = margins_of(sweep, pi(kp, kp / 10)).peak_sensitivity[0]
            stable, true = plant.under_pi(kp, kp / 10)
            assert np.isnan(found) or np.isfinite(found) == stable
            told += [np.isfinite(found)] * bool(
                stable and true < 2 and kp * abs(plant.at(1)) > 3
            )
            unstable += not stable
    assert unstable > 20 and np.mean(told) > 0.8


def test_sparse_points_never_understate_a_resonance():
    rng = np.random.default_rng(1)
    for _ in range(100):
        plant = resonant.drawn(rng)
        filled = plant.measured(70, rng.choice([0, 0.01]), rng).filled
        allowed = np.maximum(np.abs(filled.response), filled.hidden).ravel()
        for omega, _ in plant.modes:
            near = np.abs(np.log(filled.omega / omega)) < 0.2
            assert allowed[near].max() > 0.8 * abs(plant.at(omega))


def test_a_resonance_in_one_gap_with_its_zeros_is_found():
    plant = drive((121.6, 0.001))
    plant = plant._replace(num=30 * pair(117.5, 0.001))
    filled = plant.measured(50).filled
    near = np.abs(np.log(filled.omega / 121.6)) < 0.1
    assert np.abs(filled.response[near]).max() > abs(plant.at(121.6))


def test_a_resonance_of_unknown_height_is_named():
    sweep = drive((560, 0.001)).measured(POINTS, 0.04, np.random.default_rng(0))
    found = jp.loop_margins(sweep, 1e-3 * jp.tf([1e4], [1, 100]))
    assert "do not show the height of the resonance at 5" in repr(found)


def test_a_resonance_in_one_entry_is_found():
    plant, omega = drive((560, 0.002)), np.geomspace(1, 1e4, 200)
    G = np.zeros((200, 2, 2), complex)
    G[:, 0, 0], G[:, 1, 1] = 1 / (1j * omega + 5), plant.at(omega)
    found = np.abs(jp.Measured(omega, G).filled.response[:, 1, 1])
    assert found[100:].max() == pytest.approx(abs(plant.at(560)), 0.01)


@pytest.mark.slow
def test_a_traced_sweep_has_the_same_resonance_and_its_derivative():
    plant, omega = drive((560, 0.002)), np.geomspace(1, 1e4, 200)

    def up(gain):
        sweep = jp.Measured(omega, gain * plant.at(omega))
        return jp.loop_margins(sweep, pi(0.03, 0.1)).gain_up[0]

    with jax.enable_x64(True):
        value, slope = map(float, jax.jit(jax.value_and_grad(up))(1.0))
    assert value == pytest.approx(up(1.0), 1e-6)
    assert slope == pytest.approx(-value, 1e-3)


def test_the_controllers_own_lead_at_the_first_point_is_no_doubt():
    omega = 2 * np.pi * np.arange(0.8, 2000.1, 0.4)
    lead = jp.tf([0.18 / 6.283, 0.18], [1 / 1256.6, 1])
    plant = jp.Measured(omega, 3700 / (1j * omega) ** 2)
    assert jp.loop_margins(plant, lead).phase == pytest.approx(81.79, abs=0.005)
    # A zero in the right half plane turns the other way, and leaves an unstable pole.
    wrong = jp.tf([0.18 / 6.283, -0.18], [1 / 1256.6, 1])
    assert jp.loop_margins(plant, wrong).peak_sensitivity == np.inf


def test_two_stable_roots_below_the_points_are_not_called_unstable():
    with pytest.warns(UserWarning, match="begin too late, at 1 rad/s"):
        found = jp.loop_margins(drive().measured(POINTS), pi(0.003, 1e-4))
    assert np.isnan(found.peak_sensitivity)


def test_a_tail_of_noise_is_left_out_of_the_margins():
    rng, s = np.random.default_rng(0), 1j * OMEGA
    L = 1 / s / (s / 3 + 1) / (s / 10 + 1)
    noise = rng.normal(size=(POINTS, 2)) @ [1, 1j] * (OMEGA / 700) ** 3
    found = jp.loop_margins(jp.Measured(OMEGA, L + noise))
    true = jp.loop_margins(jp.Measured(OMEGA, L))
    np.testing.assert_allclose(np.array(found), np.array(true), 5e-3)
    assert "are noise, and are left out" in repr(found) and not true.notes


def test_a_resonance_at_the_end_is_not_taken_for_noise():
    plant = drive((560, 0.05), (9000, 0.001))
    plant = plant._replace(num=np.polymul(plant.num, pair(300, 0.05)))
    sweep = plant.measured(POINTS, 0.01, np.random.default_rng(0))
    for kp in (3, -3):
        found = margins_of(sweep, pi(kp, 0.1)).peak_sensitivity
        assert np.isfinite(found) <= plant.under_pi(kp, 0.1)[0]
    assert sweep.filled.omega[sweep.filled.signal] == sweep.omega[-1]


@pytest.mark.skipif(not FLYBACK.exists(), reason="needs ../shared/data/measured")
def test_a_real_sweep_with_a_noisy_tail():
    hertz, gain, phase = np.loadtxt(FLYBACK, delimiter=",", skiprows=18).T
    L = 10 ** (gain / 20) * np.exp(1j * np.radians(phase))
    found = jp.loop_margins(jp.Measured(2 * np.pi * hertz, L))
    assert found.phase == pytest.approx(39.67, abs=0.005)
    assert found.gain_up == pytest.approx(6.80, abs=0.005)


@pytest.mark.parametrize(
    "omega, words",
    [
        (np.geomspace(1e-3, 0.5, POINTS), "since the measured points end at 0.5 rad/s"),
        (
            np.append(np.geomspace(1e-3, 0.2, POINTS - 1), 1e3),
            "since the measured points lie too far apart between 0.2 and 1000 rad/s",
        ),
    ],
)
def test_a_refusal_names_its_one_cause_and_its_frequency(omega, words):
    plant = jp.Measured(omega, 1 / (1j * omega + 1) ** 3)
    with pytest.warns(UserWarning, match=words):
        assert np.isnan(jp.loop_margins(plant, pi(1, 1)).phase)


def test_no_array_of_the_margins_grows_with_the_square_of_the_points():
    def margins(omega):
        return jp.loop_margins(jp.Measured(omega, 1 / (1j * omega + 1)), 2.0).phase

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (np.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)
            for inner in jax.tree.leaves(dict(equation.params)):
                if hasattr(inner := getattr(inner, "jaxpr", inner), "eqns"):
                    yield from sizes(inner)

    traced = jax.make_jaxpr(margins)(np.geomspace(0.01, 100, 20_000))
    assert 20_000 <= max(sizes(traced.jaxpr)) < 100 * 20_000
