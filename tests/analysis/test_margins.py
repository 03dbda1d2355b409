"""Margins of the loops that people write down: unstable, improper, or sampled."""

import control
import numpy as np
import pytest
from scipy import signal

import jaxpole as jp
from jaxpole.objectives import gain_norm, h2, hinf
from tests import judge

LAGS = control.tf(1, [1, 3, 3, 1])
IDEAL = control.tf([1, 1, 1], [1, 0])


def test_an_unstable_loop_says_which_gains_are_stable():
    """ControlSystems.jl's issue 961."""
    loop = control.tf([50], [5, 10.25, 6.25, 1])
    found = jp.loop_margins(loop)
    assert np.ravel(found).tolist() == [1, 1, 0, 0, np.inf]
    assert np.ravel(found.stable_gains) == pytest.approx([-0.02, 0.23625])
    assert found.signed_phase == pytest.approx([-35.061980542371245])
    assert "stable for gain x-0.02 to x0.23625, phase -35.06 deg" in repr(found)
    assert jp.loop_margins(loop, 0.2).stable_gains is None


def test_stable_gains_above_one_without_end_and_none():
    def ranges(num, den):
        return np.ravel(jp.loop_margins(control.tf(num, den)).stable_gains).tolist()

    assert ranges([1], np.poly([1, -2, -3])) == pytest.approx([6, 10])
    assert ranges([1, 2, 1], np.poly([2, -3, -4])) == pytest.approx([24, np.inf])
    assert ranges([-1], [1, 3, 2, 0]) == pytest.approx([-6, 0])
    assert ranges([1], [1, 0, 0, 0]) == []


@pytest.mark.parametrize(
    ("pole", "direct", "gain"), [(0.5, 1, 2), (0.5, -3, 1), (-0.5, 0, -3)]
)
def test_a_loop_above_one_at_the_nyquist_frequency_stands_no_sample(pole, direct, gain):
    plant = jp.System(pole, 1, 0.5 if direct else 0.4, direct, dt=0.1)
    late = jp.System(0, 1, gain, 0, dt=0.1)
    assert np.abs(judge.poles_with(plant, late)).max() > 1
    assert 0 < jp.loop_margins(plant, gain).delay <= 0.1


@pytest.mark.parametrize(
    "controller",
    [
        IDEAL,
        ([1, 1, 1], [1, 0]),
        signal.lti([-1, -2], [0], 0.5),
        control.tf([2, 1], 1),
        control.tf([1, 2, 1], 2),
    ],
)
def test_an_ideal_pid_has_the_margins_of_its_loop(controller):
    if isinstance(controller, tuple):
        law = control.tf(*controller)
    else:
        law = (
            controller
            if isinstance(controller, control.TransferFunction)
            else control.tf(*(controller.to_tf().num, controller.to_tf().den))
        )
    _, phase, *_ = control.stability_margins(LAGS * law)
    found = jp.loop_margins(LAGS, controller)
    assert found.phase == pytest.approx(abs(phase), 1e-6)
    assert found.peak_sensitivity == pytest.approx(
        judge.peak_gain(jp.System(*control.ssdata(control.feedback(1, LAGS * law))))
    )


def test_tustins_rule_takes_an_ideal_pid_and_prewarps():
    """ControlSystems.jl's issue 128, and python-control's 139."""
    z = np.exp(0.3j)
    found = jp.discretize(IDEAL, 0.01, "tustin")
    expected = np.polyval([201.005, -399.99, 199.005], z) / (z**2 - 1)
    assert found.n_states == 2 and judge.response(found, z) == pytest.approx(expected)
    crossed = control.combine_tf([[IDEAL, LAGS], [0 * LAGS, control.tf([1, 0, 3], 1)]])
    for system in (IDEAL, LAGS, crossed):
        found = jp.discretize(system, 0.01, "tustin", prewarp=30)
        np.testing.assert_allclose(
            judge.response(found, z).squeeze(), system(30j), 1e-9, 1e-12
        )


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: jp.feedback(LAGS, IDEAL), "^controller is improper"),
        (lambda: hinf("S", IDEAL), ": weight is improper"),
        (lambda: jp.place_region([LAGS, IDEAL]), r"^plant\[1\] is improper"),
        (lambda: jp.hinf_norm(signal.lti([1], [], 1)), "^system is improper"),
        (
            lambda: jp.feedback(LAGS, ([[1, 0], [0, 1]], [1, 2, 3])),
            "^in controller, B must",
        ),
        (
            lambda: jp.loop_margins(control.tf([1, 1], [1, 2]), IDEAL),
            "does not roll off",
        ),
        (lambda: jp.discretize(IDEAL, 0.1), "only method='tustin'"),
        (lambda: jp.discretize(LAGS, 0.1, prewarp=1), "prewarp applies to"),
        (
            lambda: jp.discretize(LAGS, 0.1, "tustin", prewarp=40),
            "prewarp must be below",
        ),
        (lambda: jp.place_region(LAGS, limits=[hinf("S") <= -3]), "never negative"),
        (
            lambda: jp.place_region(LAGS, limits=[h2("SG") + 2 * gain_norm <= -1]),
            "never negative",
        ),
    ],
)
def test_a_refusal_names_its_cause(call, text):
    with pytest.raises(ValueError, match=text):
        call()
