"""The anti-windup and the weights depend on the law's response alone."""

import warnings

import jax
import numpy as np
import pytest
from scipy import signal

import jaxpole as jp

from .laws import DT, outputs, pid
from .test_header import in_c

# From Marlin's issue 791, with its default gains. The plant and the step are ours.
KP, KI, KD, LAG = 22.2, 1.08, 114, 4.873931436555918
HOTEND = jp.delayed(jp.tf(1 / 510, [1, 0]), 8)
BATHS = jp.System([[-0.05, 0.01], [0.02, -0.04]], 0.05 * np.eye(2), np.eye(2))
NUM, DEN = [KP * LAG + KD, KP + KI * LAG, KI], [LAG, 1, 0]


def mixed(system, rng, decades=3):
    """In coordinates that mix the states, and give them wild units."""
    A, B, C, D = system.matrices
    Q = np.linalg.qr(rng.normal(size=A.shape))[0]
    T = Q @ np.triu(np.ones_like(A)) * 10 ** rng.uniform(-decades, decades, len(A))
    return jp.System(
        np.linalg.solve(T, A @ T), np.linalg.solve(T, B), C @ T, D, system.dt
    )


def forms_of(num, den, dt):
    """One controller, continuous and sampled, also with a mode that cancels."""
    rng, plain = np.random.default_rng(0), jp.System(*signal.tf2ss(num, den))
    top, bottom = signal.bilinear(num, den, 1 / dt)
    return [
        jp.tf(num, den),
        plain,
        mixed(plain, rng),
        mixed(jp.discretize(plain, dt, "tustin"), rng),
        jp.System(*signal.tf2ss(top, bottom), dt=dt),
        jp.System(
            *signal.tf2ss(np.convolve(num, [1, 0.02]), np.convolve(den, [1, 0.02]))
        ),
    ]


def law_of(plant, controller, dt, **options):
    plant = plant if controller.dt is None else jp.discretize(plant, dt)
    return jp.DigitalController(jp.output_servo(plant, controller), dt, **options)


@pytest.mark.parametrize("weights", [None, (0.7, 0)])
def test_the_hot_end_overshoots_alike_however_its_pid_is_typed(weights):
    terms = KP + jp.tf(KI, [1, 0]) + jp.tf([KD, 0], [LAG, 1])
    runs = []
    for controller in pid(KP, KI, KD, LAG), terms, *forms_of(NUM, DEN, 0.25):
        options = {"saturation": (0, 255), "reference_weights": weights}
        law = law_of(HOTEND, controller, 0.25, **options)
        runs.append(jp.simulate(HOTEND, law, 900, reference=180).y[:, 0])
    np.testing.assert_allclose(runs, [runs[0]] * len(runs), 0, 1e-6)
    # A clamped integrator gives 5.6, and none 178.
    assert 0 < runs[0].max() - 180 < 7


def test_a_pid_with_a_further_filter_winds_up_no_more():
    for num, den in ([1], [1, 1]), ([1, 0.2, 1], [1, 1.4, 1]):
        controller = jp.tf(np.convolve(NUM, num), np.convolve(DEN, den))
        law = law_of(HOTEND, controller, 0.25, saturation=(0, 255))
        assert jp.simulate(HOTEND, law, 900, reference=180).y.max() - 180 < 9


@pytest.mark.parametrize(
    ("num", "den"),
    [
        ([2, 3, 1], [0.05, 1, 0]),
        ([1, 3, 2], [1, 20.01, 0.2]),  # A lag and a lead.
        ([1, 2, 1], [1, 0, 0]),
        ([1, 5, 30], [1, 0.1, 25]),  # Resonant.
        ([20], [1, 10, 0]),
        ([4, 1], [1, 10, 25]),
    ],
)
def test_no_form_changes_what_a_law_does_at_its_limits(num, den):
    w = np.repeat(np.random.default_rng(1).normal(size=(8, 2)), 50, axis=0)
    w, plant, found = 30 * w, jp.tf(1, [1, 1]), []
    for controller in forms_of(num, den, DT):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*unstable")  # No loop is closed here.
            law = law_of(plant, controller, DT, saturation=(-4, 3), rate=60)
        found.append(outputs(law, w[1:, 0], w[1:, 1], law.start(1, *w[0])))
    assert (found[0].min(), found[0].max()) == (-4, 3)
    assert np.mean(np.abs(found[0] + 0.5) < 3.5) > 0.02
    np.testing.assert_allclose(found, [found[0]] * len(found), 0, 1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_no_coordinates_or_units_change_a_run_in_python_or_in_c(seed, tmp_path):
    """Two PIDs with equal filters: apart, coupled one way, or coupled both ways."""
    rng = np.random.default_rng(seed)
    coupling = np.eye(2) + 0.2 * np.array([[0, seed % 3 > 0], [seed % 3 > 1, 0]])
    one = pid(3, 0.1, 6, 1).matrices
    controller = coupling * jp.System(*(np.kron(np.eye(2), X) for X in one))
    r = np.repeat(3 * rng.normal(size=(4, 2)), 100, axis=0)

    def run(controller, plant, u, y):
        plant = np.diag(y) * plant * np.diag(1 / u)
        controller = np.diag(u) * controller * np.diag(1 / y)
        limits = {"saturation": (-2 * u, 3 * u), "rate": 0.5 * u}
        law = law_of(plant, controller, 0.5, reference_weights=(0.8, 0.2), **limits)
        found = jp.simulate(plant, law, 199.5, reference=r * y)
        w = np.vstack([np.zeros(4), np.hstack([found.r, found.y])])
        written = in_c(law.to_c("law"), "double", [0, 0], w, tmp_path)
        return found.u / u, written / u

    first = run(controller, BATHS, np.ones(2), np.ones(2))
    other = run(
        mixed(controller, rng), mixed(BATHS, rng), *10 ** rng.uniform(-5, 5, (2, 2))
    )
    assert np.isin(first[0], [-2, 3]).any()
    assert np.abs(np.diff(first[0], axis=0)).max() == pytest.approx(0.25)
    np.testing.assert_allclose([*first, *other], [first[0]] * 4, 0, 1e-6)


def test_a_companion_form_and_single_precision_survive_fast_sampling():
    num, den = (
        np.convolve([2, 3, 1], [1, 5, 900]),
        np.convolve([0.05, 1, 0], [1, 40, 900]),
    )
    plant, forms = jp.tf(1, [1, 1]), forms_of(num, den, 0.002)
    laws = [law_of(plant, x, 0.002, saturation=3) for x in (forms[0], forms[4])]
    r = np.repeat([2.0, 0.1], 300)
    first, second = (outputs(law, r, 0 * r) for law in laws)
    np.testing.assert_allclose(first, second, 0, 1e-3)

    def last(gain):
        law = law_of(plant, gain * pid(3, 1, 2, 0.05), 1e-4, saturation=1.2)
        return jp.simulate(plant, law, 2, reference=1).y[-1, 0]

    assert jax.jit(last)(1.0) == pytest.approx(last(1.0), 1e-3)


def test_weights_refuse_a_double_integrator_in_any_form():
    for controller in forms_of([1, 2, 1], [1, 0, 0], DT):
        with pytest.raises(ValueError, match="apply to a PID"):
            law_of(jp.tf(1, [1, 1]), controller, DT, reference_weights=(1, 0))
