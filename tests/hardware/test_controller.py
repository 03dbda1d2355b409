"""The digital controller, against linear recursions and transfer functions."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxpole as jp
from jaxpole.objectives import Limit, h2, hinf, iae
from jaxpole.results.limits import measured_limits
from tests import judge, physical

from .laws import ARM, DT, SERVOS, limited, outputs, pid, sizes

LAG = jp.System([[-1, 1], [0, -1]], [0, 1], [1, 0])


@pytest.mark.parametrize("kind", SERVOS)
def test_within_its_limits_it_is_the_linear_law(kind):
    law, given = limited(kind), SERVOS[kind]().law
    k, p, _ = sizes(law)
    w = 1e-5 * np.random.default_rng(0).normal(size=(50, k + p))
    if given.dt is None and given.n_states:
        given = jp.System(*signal.cont2discrete(given.matrices, DT, "bilinear")[:4])
    z, expected = np.zeros(given.n_states), []
    for now in w:
        expected.append(given.C @ z + given.D @ now)
        z = given.A @ z + given.B @ now
    np.testing.assert_allclose(outputs(law, w[:, :k], w[:, k:]), expected, 1e-9, 1e-15)


@pytest.mark.parametrize("kind", SERVOS)
def test_limits_hold_and_a_lost_sample_changes_nothing(kind):
    law = limited(kind)
    k, p, _ = sizes(law)
    w = np.repeat(9 * np.random.default_rng(1).normal(size=(10, k + p)), 10, axis=0)
    u = outputs(law, w[:, :k], w[:, k:])
    assert (u.min(), u.max()) == (-4, 3)
    assert np.abs(np.diff(u, axis=0)).max() == pytest.approx(150 * DT)
    w = np.insert(w, [31, 31], 0, axis=0)
    w[31:33, -1] = np.nan, np.inf
    held = outputs(law, w[:, :k], w[:, k:])
    np.testing.assert_array_equal(held, np.insert(u, [31, 31], u[30], axis=0))


@pytest.mark.parametrize("kind", SERVOS)
def test_it_takes_over_without_a_bump_and_stays_at_its_operating_point(kind):
    law = limited(kind)
    k, p, m = sizes(law)
    y = 300 + np.arange(p)
    u = outputs(law, [y[:k]] * 50, [y] * 50, law.start(2.5, y[:k], y))
    np.testing.assert_allclose(u, 2.5, 1e-8)
    np.testing.assert_allclose(law.step(law.start(-1, 1, y), 1, y)[0], [-1] * m, 1e-8)


def test_each_output_may_have_its_own_pair_of_limits():
    law = jp.DigitalController(SERVOS["gain"](), DT, saturation=[(0, 5), (None, 4)])
    found = outputs(law, [[99, 99], [-99, -99]], np.zeros((2, 2)))
    assert found.tolist() == [[5, 4], [0, -198]]


def test_taking_over_with_an_error_only_integrates_it():
    law = limited("pid")
    u = outputs(law, [1.01] * 5, [1] * 5, law.start(2, 1.01, 1))
    np.testing.assert_allclose(u[:, 0], 2 + 43 * 0.01 * DT * np.arange(5))


@pytest.mark.filterwarnings("ignore:.*the loop is unstable")
@pytest.mark.parametrize("seed", range(20))
def test_no_controller_winds_up(seed):
    """They are unstable, in wild units, with zeros anywhere, and half strictly proper."""
    rng = np.random.default_rng(seed)
    t, gain = 10 ** rng.uniform(-4, 4, 2), 10 ** rng.uniform(-4, 4)
    A = np.eye(2) + 10 ** rng.uniform(-4, 0) * rng.normal(size=(2, 2))
    B, C, D = rng.normal(size=2), rng.normal(size=2), seed % 2 * rng.normal()
    controller = jp.System(A * t / t[:, None], B / t, gain * C * t, gain * D, DT)
    A, B, C, _ = physical.sampled(ARM.matrices[:3], DT).matrices
    servo = jp.output_servo(jp.System(A, B / gain, C, dt=DT), controller)
    law = jp.DigitalController(servo, saturation=1)._law
    assert np.abs(np.linalg.eigvals(np.eye(2) + law.F - law.M @ law.C)).max() < 1


def test_an_observer_knows_the_input_that_was_applied():
    law = limited("observer")
    plant, x, state = law.servo.plant, np.zeros(3), law.start()
    for _ in range(60):
        u, state = law.step(state, 5, plant.C @ x)
        x = plant.A @ x + plant.B @ u
    assert u == 3
    np.testing.assert_allclose(state.z[:3], x, atol=1e-3 * np.abs(x).max())


def test_reference_weights_leave_the_feedback_alone():
    law = jp.DigitalController(SERVOS["pid"](), DT, reference_weights=(0.6, 0.1))
    z = np.exp(0.3j)
    s = 2 / DT * (z - 1) / (z + 1)
    terms = np.array([24, 43 / s, 1.5 * s / (0.01 * s + 1)])
    expected = [[terms @ [0.6, 1, 0.1], -terms.sum()]]
    np.testing.assert_allclose(judge.response(law.servo.law, z), expected)
    assert law.step(law.start(), 1, 0)[0] == pytest.approx(law.servo.law.D[0, 0])


def test_it_says_when_sampling_makes_the_loop_unstable():
    with pytest.warns(
        UserWarning, match="at dt=0.2 misses its request: the loop is unstable"
    ):
        law = jp.DigitalController(SERVOS["pid"](), 0.2)
    assert (
        np.abs(
            judge.poles_with(
                physical.sampled(ARM.matrices[:3], 0.2), law.servo.controller
            )
        ).max()
        > 1
    )
    with pytest.raises(ValueError, match="no C is written"):
        law.to_c("arm")


@pytest.mark.slow
def test_it_says_which_limits_sampling_and_weights_have_lost():
    """The design is put together by hand, which spares compiling a search."""

    def rise(loop):
        return jp.step_response(jp.output_servo(loop), [1.0])[0, 0, 0]

    load, lag = jp.Channel([0, 1], [1, 0]), jp.System(-1, 1, 1)
    limits = [hinf("S") <= 1.4, Limit(rise, 0.5, lower=True), iae() <= 1.5]

    def design(*limits):
        return replace(
            jp.place(LAG.A, LAG.B, [-1, -2]),
            plant=LAG,
            controller=jp.System(0, 1, 1, 2),
            region=jp.Region(min_decay=0.4),
            limits=measured_limits(limits, np.ones((3, 1))),
        )

    assert jp.DigitalController(design(limits[0]), 0.001).lost == ()
    with pytest.warns(UserWarning, match="misses its request"):
        slow = jp.DigitalController(design(limits[0]), 0.25)
        weighted = jp.DigitalController(
            design(*limits), 0.001, reference_weights=(0, 0)
        )
        noisy = jp.DigitalController(design(h2(load, lag) <= 0.2), 0.001)
    closed = jp.feedback(LAG, jp.System(0, 1, 1, 2))
    omega = np.linspace(0, 50, 5001)
    power = [abs(judge.response(closed, 1j * w)[0, 0]) ** 2 / (1 + w**2) for w in omega]
    norm = np.sqrt(np.trapezoid(power, omega) / np.pi)
    assert float(noisy.lost[0].split()[3].strip(",")) == pytest.approx(norm, 1e-3)
    plant = physical.sampled(LAG.matrices[:3], 0.25)
    peak = judge.peak_sensitivity(plant, slow.servo.controller)
    assert slow.lost[0].startswith(f'hinf("S") is {peak:.5g}'[:-1])
    # With no overshoot, the integral of the error is (1 + kp (1 - b)) / ki.
    assert [x.split()[0] for x in weighted.lost] == ["rise", "iae"]
    assert float(weighted.lost[1].split()[2].strip(",")) == pytest.approx(3, 1e-2)


def test_single_precision_keeps_a_fast_integrator_going():
    law = jp.DigitalController(jp.output_servo(LAG, jp.System(0, 1, 1, 2)), 1e-6)
    state = law.start()._replace(z=np.array([-1.0]))

    @jax.jit
    def last(state):
        return jax.lax.fori_loop(
            0, 10**5, lambda _, s: law.step(s, 0.01, 0)[1], state
        ).u

    # Each increment is a sixth of the integral's last digit.
    assert last(state).dtype == np.float32
    assert last(state) == pytest.approx(1 + 0.02 + 0.001, abs=1e-6)


def test_single_precision_keeps_a_slow_ramp_going_at_any_traced_rate():
    servo = jp.output_servo(LAG, 1.0)

    @jax.jit
    def last(rate):
        law = jp.DigitalController(servo, 1e-5, rate=rate)
        assert law.lost == ()
        step = lambda _, state: law.step(state, 50, 0)[1]  # noqa: E731
        state = jax.tree.map(jnp.float32, law.start(1000))
        return jax.lax.fori_loop(0, 10**5, step, state).u

    # Each step is a sixth of u's last digit.
    assert last(1.0) == pytest.approx(1001, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": None}, "dt, the sampling time, must be given"),
        ({"dt": -1}, "dt must be positive"),
        ({"saturation": (1, -1)}, "low below high"),
        ({"saturation": [1, -1]}, "low below high"),
        ({"saturation": (np.nan, 1)}, "low below high"),
        ({"saturation": -1}, "saturation must be positive"),
        ({"saturation": [1, 2, 3]}, "have 1 entries"),
        ({"saturation": [[0, 5]]}, r"as in \[\(0, 5\), \(0, 4\)\]"),
        ({"saturation": [(0, 5), (0, 4)]}, "for each of the 1 output"),
        ({"rate": (1, 2)}, "both fall and rise"),
        ({"track": 1}, "the servo's is"),
        ({"reference_weights": 0.5}, "two numbers"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jp.DigitalController(SERVOS["pid"](), **{"dt": DT} | options)


def test_bad_sources_and_signals():
    with pytest.raises(TypeError, match="pass output_servo"):
        jp.DigitalController(pid(1, 1, 1, 1), DT)
    with pytest.raises(ValueError, match="differ in dt"):
        jp.DigitalController(SERVOS["state"](), 2 * DT)
    for kind in ("compensator", "observer", "state"):
        with pytest.raises(ValueError, match="apply to a PID"):
            jp.DigitalController(SERVOS[kind](), DT, reference_weights=(1, 0))
    law = limited("pid")
    with pytest.raises(ValueError, match="y must be a number or have 1 entries"):
        law.step(law.start(), 0, [1, 2])
    with pytest.raises(ValueError, match="y must have 2 entries"):
        limited("gain").step(limited("gain").start(), 0, 1)
    with pytest.raises(TypeError, match="state must come from"):
        law.step(limited("observer").start(), 0, 0)
