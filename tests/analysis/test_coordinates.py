"""No figure and no verdict depends on the states' coordinates, or on any unit."""

import warnings

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.signal import tf2ss

import jaxpole as jp
from jaxpole.linalg.frequency import checks
from jaxpole.objectives import hinf, lq_cost
from tests import analytic, judge


def lags(rate, order):
    return jp.System(*tf2ss([rate**order], np.poly([-rate] * order)))


def single(system):
    return jax.tree.map(jnp.float32, system)


def pi(kp, ki, dt):
    return jp.System(0 if dt is None else 1, dt or 1, ki, kp, dt)


def tuned(plant, most_effort=5.0):
    limits = [hinf("S") <= 1.4, hinf("KS") <= most_effort]
    options = {"objective": hinf("SG"), "limits": limits, "starts": 1, "throw": False}
    return jp.place_region(plant, structure=jp.PID(terms="PI"), **options)


@pytest.mark.slow
def test_a_sampled_companion_form_is_tuned_truly():
    plant = jp.discretize(lags(1e4, 4), 5e-7)
    design = tuned(plant)
    # The same loop, in units in which NumPy can judge it.
    calm, (kp,), (ki,) = (
        jp.discretize(lags(1.0, 4), 5e-3),
        *map(design.params.get, ("kp", "ki")),
    )
    controller = pi(kp, ki / 1e4, 5e-3)
    peak = judge.peak_sensitivity(calm, controller)
    assert design.success and peak <= 1.4
    assert design.limits[0].value == pytest.approx(peak, rel=1e-6)
    assert design.cost == pytest.approx(
        judge.peak_gain(jp.feedback(calm, controller)), 1e-5
    )


def test_norms_and_margins_of_companion_forms():
    w = 3000
    zeros, poles = [-0.3 * w, -0.1 * w], [0, 0, 0, -5 * w, -10 * w, -10 * w]
    loop = jp.System(*tf2ss(np.poly(zeros) * 500 * w**4, np.poly(poles)))
    assert jp.loop_margins(loop).peak_sensitivity == pytest.approx(1.50487, 1e-5)
    assert jp.h2_norm(lags(1e4, 6)) == pytest.approx((1e4 * 63 / 512) ** 0.5)
    found = jp.loop_margins(single(lags(1e3, 4)), 2)
    assert np.ravel([found.peak_sensitivity, found.gain_up]) == pytest.approx(
        [2.4003, 2], 1e-4
    )


def test_the_quadratic_cost_of_a_companion_form():
    def cost(rate):
        plant = lags(rate, 6)
        # Each state is a derivative of the last, and so has a unit of its own.
        loop = jp.objectives.Loop(None, plant.A, None, None, 0 * plant.B.T, None, 0)
        with jax.enable_x64(True):
            return float(lq_cost(np.diag([0, 0, 0, 0, 0, 1]), 0)(loop))

    # For a fast plant only the last state's own start counts.
    energy = sum(
        np.prod(np.arange(1, j + k + 1.0))
        / np.prod(np.arange(1, j + 1.0))
        / np.prod(np.arange(1, k + 1.0))
        / 2 ** (j + k + 1)
        for j in range(6)
        for k in range(6)
    )
    assert cost(1e7) == pytest.approx(energy / 1e7, 1e-6)


@pytest.mark.parametrize(
    "rates", [[1e-4, 1e-2, 1e2, 1e4], [1e-9, 1e-7, 1e-3, 1e-1], [1e4, 1e6, 1e8, 1e9]]
)
def test_a_stiff_stable_loop_is_stable_in_single_precision(rates):
    plant = jp.System(*tf2ss([1], np.poly(-np.array(rates))))
    plant = jp.System(plant.A, plant.B, plant.C * np.prod(rates))
    assert jp.hinf_norm(single(plant)) == pytest.approx(1, 1e-4)
    peak = jp.loop_margins(plant, 2).peak_sensitivity
    assert jp.loop_margins(single(plant), 2).peak_sensitivity == pytest.approx(
        peak, 1e-3
    )


def test_what_a_precision_cannot_tell_is_nan():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    plant = jp.System(Q @ np.diag([-1e-3, -1, -10, -1e4]) @ Q.T, Q.sum(1), Q.sum(1))
    assert jp.hinf_norm(plant) == pytest.approx(1001.1001)
    for figure in (jp.hinf_norm, jp.h2_norm, lambda x: jp.loop_margins(x, -8e-4)):
        with pytest.warns(UserWarning, match="float32 cannot tell.*use float64"):
            assert np.isnan(figure(single(plant))).all()


def test_the_norm_of_a_difference_of_equals_is_about_zero():
    A, B, C, _ = tf2ss([1, 2], [1, 3, 5])
    nothing = jp.System(block_diag(A, A.T), np.vstack([B, C.T]), np.hstack([C, -B.T]))
    assert jp.hinf_norm(nothing) < 1e-14 and jp.h2_norm(nothing) < 1e-7


@pytest.mark.parametrize("wrong", [0.9, 1.1])
def test_a_peak_that_the_sweep_disputes_is_nan(monkeypatch, wrong):
    highest_peak = checks.highest_peak

    def mistaken(*arguments):
        height, *rest = highest_peak(*arguments)
        return wrong * height, *rest

    system = checks.Realisation(*map(jnp.float32, tf2ss([1], [1, 0.2, 1])))
    monkeypatch.setattr(checks, "highest_peak", mistaken)
    assert np.isnan(jax.jit(lambda x: checks.checked_peak_gain(x, False))(system).value)


def test_a_limit_that_cannot_be_measured_is_no_success():
    # The closed loop's slow pole is lost in the rounding of its fast one.
    Q = np.array([[0.6, 0.8], [-0.8, 0.6]])
    plant = jp.System(Q @ np.diag([-0.1, -4e3]) @ Q.T, Q[:, 0], Q[:, 0])
    channel = jp.Channel(Q[:, 0], Q[:, 0])
    design = jp.place(-1.0, 1.0, [-2.0])
    for system, met in ((plant, True), (single(plant), False)):
        found = jp.robustness(design, [system], limits=[hinf(channel) <= 1 / 1.0999])
        assert found.met.tolist() == [met]
    assert "cannot be measured" in repr(found.limits[0])


def test_a_cancelled_pole_is_named():
    """python-control's issue 384, on the loop of its issue 465."""
    L = control.tf([2], [1, 3, 2, 0])
    for figure in (jp.hinf_norm, jp.h2_norm, jp.step_info):
        with pytest.warns(UserWarning, match="cancelled pole, at 0.0.*minimal"):
            assert np.isinf(figure(L / (1 + L))).all()
    assert jp.hinf_norm(jp.minimal(L / (1 + L))) == pytest.approx(1.8371173070873836)
    assert jp.hinf_norm(L) == np.inf


def figures(system, controller, rate, size):
    """In the units of the plant before it was made faster and larger."""
    down, up, phase, delay, peak = np.ravel(jp.loop_margins(system, controller))
    loop = jp.feedback(system, controller)
    _, top, overshoot, settling = np.ravel(jp.step_info(loop))
    h2 = jp.h2_norm(loop) / (1 if system.dt else rate**0.5)
    norms = np.array([jp.hinf_norm(loop), h2, top]) / size
    return [down, up, phase, delay * rate, peak, *norms, overshoot, settling * rate]


@pytest.mark.parametrize("sampled", [False, True])
def test_figures_and_verdicts_in_any_coordinates_and_units(sampled):
    rng, stable_loops = np.random.default_rng(sampled), 0
    for _ in range(10):
        plant = analytic.physical(rng)
        dt = 10 ** rng.uniform(-3, 0) / np.abs(plant.poles).max() if sampled else None
        plant, kp = plant._replace(dt=dt), rng.uniform(0.1, 1)
        ki = kp * rng.uniform(0.01, 0.3)
        stable, peaks = analytic.pi_loop(plant, kp, ki)
        first = figures(plant.realised("modal", rng), pi(kp, ki, dt), 1, 1)
        assert [first[4], first[5]] == pytest.approx(
            peaks[::2] if stable else [np.inf] * 2, 1e-6
        )
        stable_loops += stable
        for form, rate in zip(analytic.FORMS, (1e5, 1e5, 1e-4, 1e3), strict=True):
            size = 10 ** rng.uniform(-6, 6)
            system = plant.in_units(rate, size).realised(form, rng)
            controller = pi(kp / size, ki * rate / size, system.dt)
            assert figures(system, controller, rate, size) == pytest.approx(first, 1e-5)
            design = jp.Design(
                K=controller.D,
                controller=controller,
                poles=None,
                success=True,
                stats=None,
                _status=0,
                _obstacles=None,
            )
            for share, met in ((1.0001, stable), (0.9999, False)):
                limits = [
                    hinf("S") <= share * peaks[0],
                    hinf("SG") <= share * peaks[2] * size,
                ]
                assert jp.robustness(design, [system], limits=limits).met.tolist() == [
                    met
                ]
    assert stable_loops >= 6


@pytest.mark.parametrize("form", analytic.FORMS)
def test_a_tuned_design_in_any_coordinates_and_units(form):
    rng = np.random.default_rng(3)
    plant = analytic.Plant(np.zeros(0), -np.array([1, 2, 5, 9.0]) + 0j, 90.0, 1e-2)
    first = tuned(plant.realised("modal", rng))
    other = plant.in_units(1e5, 1e-3)
    design = tuned(other.realised(form, rng), 5e3)
    stable, peaks = analytic.pi_loop(
        other, *(design.params[x][0] for x in ("kp", "ki"))
    )
    assert first.success and design.success and stable
    assert [*(x.value for x in design.limits), design.cost] == pytest.approx(
        peaks, 1e-6
    )
    assert design.cost == pytest.approx(first.cost * 1e-3, 1e-2)


def test_single_precision_does_not_call_a_sensitive_stable_system_unstable():
    for seed in range(10):
        Q = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0]
        A, B, C, _ = lags(10.0 * (1 + seed), 4).matrices
        system = single(jp.System(Q @ A @ Q.T, Q @ B, C @ Q.T))
        exact = jp.hinf_norm(jax.tree.map(lambda x: np.asarray(x, float), system))
        with warnings.catch_warnings(action="ignore"):
            found = jp.hinf_norm(system)
        assert np.isnan(found) or found == pytest.approx(exact, 0.01)
