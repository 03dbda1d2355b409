"""Simulations, against SciPy's integrators and published loops."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxpole as jp
from tests import physical

from .laws import ARM, DT, SERVOS, limited, pid, sizes

PI = jp.System(0, 1, 4, 2)


def arm(x, u, gravity=1.0, sin=jnp.sin):
    torque = x[2] - 0.02 * x[1] - gravity * sin(x[0])
    return [x[1], torque / 0.05, (u[0] - 2 * x[2] - x[1]) / 0.01]


def angle(x, u):
    return x[0]


def by_scipy(f, law, x, r, d=0, noise=0, method="DOP853"):
    state, rows = law.start(), []
    for now, load, error in np.broadcast(r, d, noise):
        u, state = law.step(state, now, x[0] + error)
        rows.append([*x, *u])
        step = solve_ivp(
            lambda _, x, u: f(x, u),
            (0, law.dt),
            x,
            method,
            args=(u + load,),
            rtol=1e-10,
            atol=1e-13,
        )
        x = step.y[:, -1]
    return np.array(rows)


def assert_near(run, rows, rtol=1e-6):
    scale = np.abs(rows).max(axis=0)
    np.testing.assert_allclose(np.c_[run.x, run.u] / scale, rows / scale, 0, rtol)


def test_a_saturating_arm_agrees_with_scipy():
    law, t = limited("pid"), DT * np.arange(151)
    noise = 1e-3 * np.random.default_rng(0).normal(size=len(t))
    run = jp.simulate(
        lambda x, u: arm(x, u),
        law,
        1.5,
        x0=[0, 0, 0],
        output=angle,
        noise=noise,
        reference=lambda t: 2 + jnp.sin(3 * t),
        disturbance=lambda t: -0.5 if t > 0.995 else 0,
    )
    assert (run.success, type(run.x), run.u.max()) == (True, np.ndarray, 3)
    np.testing.assert_allclose(run.t, t)
    np.testing.assert_array_equal(run.y, run.x[:, :1])
    r, d = 2 + np.sin(3 * t), -0.5 * (t > 0.995)
    assert_near(
        run, by_scipy(lambda x, u: arm(x, u, sin=np.sin), law, np.zeros(3), r, d, noise)
    )


@pytest.mark.parametrize("kind", SERVOS)
def test_a_linear_run_is_the_servos_step_response(kind):
    law, plant = limited(kind), SERVOS[kind]()._plant
    r = np.tile(1e-3 * np.eye(sizes(law)[0])[0], (101, 1))
    run, loop = jp.simulate(plant, law, 1, reference=r), law.servo.loop
    np.testing.assert_allclose(
        run.y, signal.dlsim((*loop.matrices, DT), r)[1], 1e-8, 1e-15
    )


def test_a_loop_through_feedthrough_is_solved_also_at_a_limit():
    plant = jp.System(0.9, 0.1, 1, 2, dt=DT)
    servo = jp.output_servo(plant, jp.System(1, DT, 4, 2, DT))
    law, r = jp.DigitalController(servo, saturation=1), np.repeat([0.5, 9, -1], 20)
    run = jp.simulate(plant, law, 0.59, reference=r)
    np.testing.assert_allclose(
        run.y[:20], signal.dlsim((*servo.loop.matrices, DT), r[:20])[1]
    )
    state = law.start()
    for now, x, u in zip(r, run.x, run.u, strict=True):
        again, state = law.step(state, now, x + 2 * u)
        assert again == pytest.approx(u)
    assert run.u.max() == 1


def test_the_integrator_of_franklin_powell_and_emami_naeini():
    """Their example 9.8 overshoots by 53% without anti-windup."""
    plant = jp.System(0, 1, 1)
    law = jp.DigitalController(jp.output_servo(plant, PI), DT, saturation=1)
    run = jp.simulate(plant, law, 10, reference=1)
    assert 1.1 < run.y.max() < 1.17
    assert run.y[-1] == pytest.approx(1, abs=1e-3)


def test_the_cruise_control_of_astrom_and_murray():
    """Without anti-windup the car reaches 20.4 m/s after the hill."""

    def car(v, u, slope):
        engine = 12 * 190 * (1 - 0.4 * (12 * v / 420 - 1) ** 2) * u
        drag = 1.3 * 0.32 * 2.4 * v**2 / 2
        return (engine - drag) / 1600 - 9.8 * (0.01 + jnp.sin(slope))

    servo = jp.output_servo(jp.System(-0.01, 1.32, 1), jp.System(0, 1, 0.1, 0.5))
    law = jp.DigitalController(servo, 0.05, saturation=(0, 1))
    run = jp.simulate(
        car,
        law,
        70,
        reference=20,
        x0=20,
        state=law.start(0.168749, 20, 20),
        stiff=False,
        disturbance=lambda t: np.radians(np.interp(t, [5, 6], [0, 6])),
    )
    np.testing.assert_allclose(run.y[:100], 20, 1e-6)
    assert run.u.max() == 1
    assert run.y.min() == pytest.approx(18.90, abs=0.01)
    assert 20 - 1e-3 < run.y[-1] < run.y.max() < 20.05


def test_a_run_that_escapes_says_so():
    """x' = x^2 leaves for infinity at t = 1 / x0."""
    law = jp.DigitalController(
        jp.output_servo(jp.System(0, 1, 1), PI), DT, saturation=1
    )
    with pytest.warns(UserWarning, match="failed at t=0.1, .* the state diverges"):
        run = jp.simulate(lambda x, u: x**2, law, 1, x0=10.5, stiff=False)
    assert run.success is False
    np.testing.assert_allclose(run.x[:10, 0], 1 / (1 / 10.5 - run.t[:10]), 1e-6)
    assert np.isnan([run.x[10:], run.y[10:], run.u[10:]]).all()
    with pytest.warns(UserWarning, match="the loop diverges"):
        assert not jp.simulate(jp.System(900, 1, 1), law, 10, x0=1).success
    above, below = jp.plot.run(run, names=["x"])
    assert [x.get_label() for x in below.lines] == ["input 0", "failed"]
    np.testing.assert_array_equal(above.lines[0].get_ydata(), run.y[:, 0])


@functools.cache
def slow_pi():
    return jp.DigitalController(
        jp.output_servo(jp.tf(1, [1, 1]), PI), 0.1, saturation=1.2
    )


@pytest.mark.parametrize(
    "stiff",
    [
        False,
        pytest.param(None, marks=pytest.mark.slow),
        pytest.param(True, marks=pytest.mark.slow),
    ],
)
def test_no_unit_of_a_state_changes_a_run(stiff):
    """A pressure of 1e5 beside a vibration of 1e-6, and states that start from nothing."""

    def f(x, u):
        late, steep = jnp.maximum(x[0] - 0.5, 0), x[0] ** 7
        return jnp.array(
            [u[0] - x[0], 0 * x[1], 200 * x[3], -200 * x[2] - x[3], late, steep]
        )

    @jax.jit
    def run(units):
        found = jp.simulate(
            lambda x, u: units * f(x / units, u),
            slow_pi(),
            2,
            reference=1,
            x0=units * np.array([0, 1e5, 1e-6, 0, 0, 0]),
            output=lambda x, u: x[0] / units[0],
            stiff=stiff,
        )
        return found.x / units

    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        plain, *others = np.array(
            [run(x) for x in (np.ones(6), *10 ** rng.uniform(-12, 12, (5, 6)))]
        )
    A = np.array([[0, 200], [-200, -1]])
    exact = [expm(A * t)[:, 0] for t in 0.1 * np.arange(21)]
    np.testing.assert_allclose(1e6 * plain[:, 2:4], exact, 0, 1e-5)
    sizes = np.abs(plain).max(axis=0)
    np.testing.assert_allclose(others / sizes, [plain / sizes] * 5, 0, 1e-7)


@pytest.mark.parametrize("wrap", [float, jnp.asarray])
def test_a_function_of_time_is_called_at_each_sample(wrap):
    def run(noise, reference=0.0):
        return jp.simulate(ARM, limited("pid"), 1, noise=noise, reference=reference).u

    rng, drawn = np.random.default_rng(0), np.random.default_rng(0).normal(size=101)
    np.testing.assert_array_equal(run(lambda t: wrap(rng.normal())), run(drawn))
    with pytest.raises(ValueError, match="noise is traced once"):
        jax.jit(lambda size: run(lambda t: size * wrap(rng.normal())))(1.0)


def test_a_greatest_step_finds_a_short_pulse():
    def f(x, u):
        return [u[0] - x[0], 1, jnp.where(jnp.abs(x[1] - 0.5625) < 0.0025, 200, 0)]

    options = {"x0": [0, 0, 0], "output": angle, "stiff": False}
    run = jp.simulate(f, slow_pi(), 1, max_step=0.004, **options)
    assert run.x[-1, 2] == pytest.approx(200 * 0.005, 1e-5)


@pytest.mark.slow
def test_a_stiff_motor_in_any_units_also_in_a_batch():
    A, B, C = physical.dc_motor()
    units = np.array([1e-6, 1e3, 1])
    A[2], B[2] = 1e3 * A[2], 1e3 * B[2]  # Its current now settles in a nanosecond.
    plant = jp.System(A * units[:, None] / units, B * units[:, None], C)
    servo = jp.output_servo(plant, pid(2e6, 2e7, 2e4, 0.002))
    law = jp.DigitalController(servo, 1e-3, saturation=5)

    def run(r):
        f = lambda x, u: plant.A @ x + plant.B @ u  # noqa: E731
        return jp.simulate(f, law, 0.05, reference=r, x0=[0, 0, 0], output=angle)

    with jax.enable_x64(True):
        runs = jax.tree.map(
            lambda x: np.asarray(x)[1], jax.vmap(run)(np.array([0, 1e-6]))
        )
    exact = jp.simulate(plant, law, 0.05, reference=1e-6)
    assert_near(runs, np.c_[exact.x, exact.u])


@pytest.mark.slow
def test_the_gradient_agrees_with_differences_of_scipys_runs():
    r = np.repeat([0, 1.0], [10, 41])

    def law_of(p):
        A = np.diag([0.0, -100])
        controller = jp.System(A, [1, 100], [p[1], -100 * p[2]], p[0] + 100 * p[2])
        return jp.DigitalController(
            jp.output_servo(ARM, controller), DT, saturation=p[3]
        )

    def cost(p):
        run = jp.simulate(
            lambda x, u: arm(x, u, p[4]),
            law_of(p),
            0.5,
            x0=[p[5], 0, 0],
            output=angle,
            reference=lambda t: p[6] * (t > 0.095),
            stiff=False,
        )
        return jnp.sum((run.y - run.r) ** 2)

    def scipys(p):
        f = lambda x, u: arm(x, u, p[4], np.sin)  # noqa: E731
        rows = by_scipy(f, law_of(p), np.array([p[5], 0, 0]), p[6] * r)
        return np.sum((rows[:, 0] - p[6] * r) ** 2)

    p = np.array([24, 43, 1.5, 4, 1, 0, 1])
    with jax.enable_x64(True):
        found = jax.jit(jax.grad(cost))(p)
    steps = np.diag(1e-5 * np.maximum(p, 1))
    expected = [(scipys(p + h) - scipys(p - h)) / (2 * h.max()) for h in steps]
    np.testing.assert_allclose(found, expected, 1e-5)


@pytest.mark.slow
def test_single_precision_failures_in_a_batch_and_a_gpu():
    law = limited("pid")

    @jax.jit
    @jax.vmap
    def runs(gravity):
        f = lambda x, u: arm(x, u, jnp.sqrt(gravity))  # noqa: E731
        return jp.simulate(
            f, law, 1, x0=[0, 0, 0], output=angle, reference=1, stiff=False
        )

    gravity = np.float32([1, -1])
    found = runs(gravity)
    assert (found.x.dtype, found.success.tolist()) == (np.float32, [True, False])
    assert np.isnan(found.y[1, 1:]).all()
    rows = by_scipy(lambda x, u: arm(x, u, sin=np.sin), law, np.zeros(3), np.ones(101))
    assert_near(jax.tree.map(lambda x: x[0], found), rows, 1e-4)
    assert (
        "callback"
        not in runs.trace(gravity).lower(lowering_platforms=("cuda",)).as_text()
    )


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (ARM, {"duration": 1e15}, "GB of memory"),
        (ARM, {"duration": 1e-3}, "less than one sample"),
        (ARM, {"reference": np.ones(100)}, r"reference must be .* shape \(101, 1\)"),
        (ARM, {"noise": [1, 2]}, "noise must be"),
        (ARM, {"disturbance": lambda t: [t, t]}, "disturbance must be"),
        (ARM, {"reference": lambda t: np.nan}, "reference must be finite"),
        (ARM, {"x0": [1, 2]}, "x0 must be a number or have 3"),
        (ARM, {"output": angle}, "output is for a function"),
        (ARM.matrices[:2], {}, "the law reads 1 output"),
        (jp.System(*ARM.matrices, dt=0.5), {}, "differ in dt"),
        (arm, {}, "x0 must be given"),
        (arm, {"x0": [0, 0, 0]}, "measured with output="),
        (arm, {"x0": [0, 0, 0], "disturbance": 1}, "unclear where the disturbance"),
        (
            lambda x, u: x * np.random.default_rng().normal(),
            {"x0": 1},
            "f is traced once",
        ),
        (arm, {"x0": [0, 0, 0], "max_step": 0}, "max_step must be positive"),
        (arm, {"x0": [0, 0, 0], "max_step": 1e-12}, "more than 1,000,000 steps"),
        (angle, {"x0": [0, 0, 0]}, "f must return x's shape"),
    ],
)
def test_bad_input(plant, options, message):
    with pytest.raises(ValueError, match=message):
        jp.simulate(plant, limited("pid"), **{"duration": 1} | options)


def test_equations_in_numpy_are_told_to_use_jax():
    with pytest.raises(TypeError, match=r"write it with jax\.numpy"):
        jp.simulate(lambda x, u: [u[0] - np.sin(x[0])], limited("pid"), 1, x0=[0])
