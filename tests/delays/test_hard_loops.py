"""Loops with dead time whose figures are easily lost: near misses, far resonances, and
terms that cancel."""

import jax
import numpy as np
import pytest
from scipy import signal
from scipy.optimize import brentq

import jaxpole as jp

from ..dead_time import SingleLoop
from .test_analysis import lagged, pi


def gain_up(L, omega):
    """From the crossings of the negative real axis on a dense grid."""
    values = L(1j * omega)
    k = np.flatnonzero(np.diff(values.imag > 0))
    share = values.imag[k] / (values.imag[k] - values.imag[k + 1])
    left = -L(1j * (omega[k] + share * np.diff(omega)[k])).real
    return 1 / left[left < 1].max()


def test_two_phase_crossovers_close_together():
    num, den = [0.02087, 0.01198, 0.0832, 0.02309], [0.3628, 0.08613, 0.9978, -0.02309]
    plant = jp.tf(num, den) * (jp.delayed(1, 1) + jp.delayed(0.637, 0.275))
    found = jp.loop_margins(plant, jp.tf([1.055, 0.1534], [1, 0]))
    assert found.gain_up == pytest.approx(6.63, abs=0.005)


@pytest.mark.parametrize("omega, damping", [(45, 1e-3), (700, 2e-4), (3001, 2e-5)])
def test_a_narrow_resonance_far_above_the_dead_time(omega, damping):
    """At 45 rad/s, this is the loop whose gain margin is 1.94."""
    num, den = [omega**2], np.polymul([5, 1], [1, 2 * damping * omega, omega**2])
    found = jp.loop_margins(lagged(num, den, 1), pi(0.4, 0.08))
    loop = SingleLoop(num, den, 1, pi(0.4, 0.08))
    grid = np.union1d(np.arange(0.01, 20, 1e-3), omega + np.arange(-20, 20, 2e-4))
    true = gain_up(lambda s: loop.functions(s.imag)["L"], grid)
    assert found.gain_up == pytest.approx(true, 1e-4)
    peak = np.abs(loop.functions(grid)["S"]).max()
    assert found.peak_sensitivity == pytest.approx(peak, 1e-3)


def test_an_ideal_derivative_with_the_dead_time_at_either_end():
    ideal = signal.TransferFunction([3, 10], [1])
    A, B, C = np.array([[0, 1], [0, -2]]), [[0], [1]], np.array([[1, 0]])
    at_output = jp.DelaySystem(A, B, [C], delays=[0.1])
    for plant in (jp.delayed(jp.System(A, B, C), 0.1), at_output):
        assert jp.loop_margins(plant, ideal).phase == pytest.approx(55.727, abs=1e-3)
    with pytest.raises(ValueError, match="does not roll off enough"):
        jp.loop_margins(jp.delayed(1, 0.1), ideal)


def test_an_integrator_that_delayed_terms_cancel():
    G = jp.tf([2], [1, 1, 0])
    L = G - jp.delayed(G, 1)
    with pytest.warns(UserWarning, match="cancelled pole"):
        assert jp.loop_margins(L).phase == pytest.approx(80.07, abs=0.005)
    for figure in (jp.hinf_norm, jp.step_info):
        with pytest.warns(UserWarning, match="only because of a cancelled pole, at 0"):
            assert np.isinf(figure(jp.feedback(L, 1))).all()
    # A controller that cancels what is left of the response's integrators is no excuse.
    L = jp.tf([1], [1, 0]) * L
    assert jp.loop_margins(L, jp.tf([1, 0], [1, 1])).peak_sensitivity == np.inf


@pytest.mark.parametrize("gain", [1, 400])
def test_a_smith_predictors_delayed_terms_cancel(gain):
    model = jp.tf([10], [10, 1])
    seen = jp.delayed(model, 5) + model - jp.delayed(model, 5)
    controller = gain * jp.tf([10, 1], [20, 0])
    found, true = (jp.loop_margins(x, controller) for x in (seen, model))
    np.testing.assert_allclose(found[2:], true[2:], 1e-6)


@pytest.mark.parametrize("delay", [1, 0.99])
def test_the_strong_abscissa_of_a_neutral_loop(delay):
    D = np.reshape([0, 0.75, -0.5], (3, 1, 1))
    plant = jp.DelaySystem([[0]], [[-1 / 8]], [[1]], D, delays=[0, delay, 2])
    true = brentq(lambda c: 0.75 * np.exp(-c * delay) + 0.5 * np.exp(-2 * c) - 1, 0, 1)
    with jax.enable_x64(True):
        found = jax.jit(lambda x: x.examined().spectrum)(jp.feedback(plant, -1.0))
    assert float(found.abscissa) == pytest.approx(true, 1e-3)


def test_a_stiff_system_less_its_delayed_self():
    T = jp.tf([0.4, 2.5e6, 1.9], [3.4e-14, 3.7e-7, 1.8, 5e6, 3.8])
    assert jp.hinf_norm(T - jp.delayed(T, 7.5e-8)) == pytest.approx(0.187567, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "omega, damping, delay",
    [(1, 0.3, 1), (1e3, 0.01, 1e3), (1, 1e-7, 1), (30, 0.05, 2e3)],
)
@pytest.mark.filterwarnings("ignore:NaN is given")
def test_a_step_figure_is_right_or_nan(omega, damping, delay):
    num, den = [omega**2], [1, 2 * damping * omega, omega**2]
    plant, pole = lagged(num, den, delay), np.roots(den)[0]
    t = np.append(np.linspace(0.1, 20, 40), np.geomspace(100, 1e6, 10)) / omega
    true = 1 - (np.exp(pole * t) * (1 + 1j * pole.real / pole.imag)).real
    found = jp.step_response(plant, delay + t).ravel()
    assert not np.any(np.abs(found - true) > 4e-3)
    overshoot = jp.step_info(plant).overshoot.item()
    assert not abs(overshoot - 100 * np.exp(np.pi * pole.real / abs(pole.imag))) > 0.5
    if damping > 0.1:
        assert np.isfinite(overshoot) and np.isfinite(found).all()
