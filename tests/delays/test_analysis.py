"""Plants with dead time: how they are built, and their exact figures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.signal import tf2ss

import jaxpole as jp

from .. import dead_time
from ..dead_time import SingleLoop, response

OMEGA = np.array([0.03, 0.4, 2.0, 70.0])
S = 1j * OMEGA[:, None, None]


def drawn(seed, n=3, m=2, p=2):
    rng = np.random.default_rng(seed)
    sizes = (n, n), (n, m), (p, n), (p, m)
    return jp.System(*(rng.normal(size=x) for x in sizes))


def pi(kp, ki):
    return jp.System(0, 1, ki, kp)


def lagged(num, den, delay):
    return jp.delayed(jp.System(*tf2ss(num, den)), delay)


def assert_response(system, expected):
    """By NumPy, from the core, so that no shape compiles."""
    (core, delays, *_), (p, m) = system.matrices, system.matrices.shape
    M, lag = response(core, S.ravel()), np.exp(-S * delays)
    inner = np.linalg.solve(np.eye(len(delays)) - M[:, p:, m:] * lag, M[:, p:, :m])
    np.testing.assert_allclose(
        M[:, :p, :m] + M[:, :p, m:] * lag @ inner, expected, 1e-9
    )


@pytest.mark.parametrize(
    "delays, states",
    [(2, 3), ([0, 1.5], 3), ([[1, 2], [1.5, 2.5]], 3), ([[1, 3], [7, 0]], 6)],
)
def test_each_entry_gets_its_delay(delays, states):
    plant = jp.delayed(drawn(0), delays)
    assert_response(
        plant, response(drawn(0), S.ravel()) * np.exp(-S * np.array(delays))
    )
    assert plant.n_states == states


def test_a_transfer_matrix_keeps_its_fewest_states():
    column = dead_time.wood_berry()
    assert column.n_states == 4
    found = jp.frequency_response(column, OMEGA)
    np.testing.assert_allclose(found, dead_time.column_response(S.ravel()), 1e-12)


def test_delays_in_the_states():
    terms, delays = [drawn(k) for k in range(3)], [0.7, 0, 2]
    stacks = [[getattr(x, name) for x in terms] for name in "ABCD"]
    A, B, C, D = (
        sum(X * np.exp(-S * h) for X, h in zip(x, delays, strict=True)) for x in stacks
    )
    expected = D + C @ np.linalg.solve(S * np.eye(3) - A, B)
    assert_response(jp.DelaySystem(*stacks, delays=delays), expected)


def test_arithmetic_feedback_and_variations():
    first, second = jp.delayed(drawn(1), [1, 2]), jp.delayed(drawn(2), 0.3)
    G = response(drawn(1), S.ravel()) * np.exp(-S * [1, 2])
    H, K = (
        response(drawn(2), S.ravel()) * np.exp(-0.3 * S),
        response(drawn(3), S.ravel()),
    )
    assert_response(first * second - drawn(3) * first / 2, G @ H - K @ G / 2)
    assert_response(drawn(3) + 3 * first * drawn(3), K + 3 * G @ K)
    assert_response(
        jp.delayed(first, [[1, 0], [0, 2]]), G * np.exp(-S * np.diag([1, 2]))
    )
    assert_response(jp.feedback(first, drawn(3)), np.linalg.solve(np.eye(2) + G @ K, G))
    assert_response(jp.add_integrators(first, [1]), np.hstack([G, G[:, 1:] / S]))
    assert_response(jp.with_failures(first, sensors=[0])[1], G * [[0], [1]])
    servo = jp.output_servo(first, drawn(3))
    assert_response(servo.effort, K @ np.linalg.inv(np.eye(2) + G @ K))
    assert isinstance(jp.delayed(drawn(1), 0), jp.System)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: jp.delayed(drawn(0), -1), "must not be negative"),
        (lambda: jp.delayed(drawn(0), np.nan), "must be finite"),
        (lambda: jp.delayed(drawn(0), [1, 2, 3]), "each of the plant's 2 input"),
        (lambda: jp.DelaySystem([[[1]], [[2]]], 1, delays=[0]), "each of the 1 delays"),
        (lambda: jp.DelaySystem(1, 1, delays=[1]), "call delayed"),
        (lambda: jp.delayed(jp.tf(1, [1, 0], 0.1), 0.25), "no whole number of samples"),
        (lambda: jp.delayed(1, 1) * jp.tf(1, [1, 0], 0.1), "joins only continuous"),
        (lambda: jp.zeros(jp.delayed(drawn(0), 1)), "has dead time"),
        (lambda: jp.discretize(jp.delayed(1, 1e3), 1e-3), "too long for dt"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.parametrize("seed", range(12))
def test_margins_in_any_unit_of_time(seed):
    """Unstable loops, resonances and loops of neutral type are among them."""
    rng = np.random.default_rng(seed)
    w = 10 ** rng.uniform(-3, 4)
    den = np.array([1, 10 ** rng.uniform(-1.3, 0.5) * w, w**2])
    num = np.array([0.5 * (seed % 3 == 0), 0.1 * w, w**2])
    delay, controller = 10 ** rng.uniform(-1, 1) / w, pi(0.3, 0.05 * w)
    found = jp.loop_margins(lagged(np.trim_zeros(num), den, delay), controller)
    loop = SingleLoop(num, den, delay, controller)
    if loop.roots_right_of(0):
        assert found.peak_sensitivity == np.inf
        return
    assert found.peak_sensitivity == pytest.approx(loop.peak("S"), 1e-7)
    L = loop.functions(loop.grid())["L"]

    def where_zero(v):
        k = np.flatnonzero(np.diff(v > 0))
        return L[k] + np.diff(L)[k] * v[k] / (v[k] - v[k + 1])

    left = -where_zero(L.imag).real
    assert found.gain_up == pytest.approx(1 / left[left < 1].max(), 1e-3)
    phase = np.degrees(np.abs(np.angle(-where_zero(np.abs(L) - 1)))).min()
    assert found.phase == pytest.approx(phase, abs=0.02)


@pytest.mark.parametrize("kp, ki", [(0.2, 0.6), (0.9, 0.05), (1.01, 0.01), (-0.6, 0.1)])
def test_a_loop_of_neutral_type(kp, ki):
    found = jp.loop_margins(jp.delayed(1, 1), pi(kp, ki))
    loop = SingleLoop([1], [1], 1, pi(kp, ki))
    assert (loop.roots_right_of(0) == 0) == (abs(kp) < 1)
    peak = loop.peak("S") if abs(kp) < 1 else np.inf
    assert found.peak_sensitivity == pytest.approx(peak, 1e-7)


def test_a_resonance_far_above_the_delay_is_never_called_stable_in_error():
    den = [1, 1, 100.0**2]
    for delay in np.linspace(3, 3.06, 7):
        loop = SingleLoop([3e3], den, delay, pi(0.1, 0.01))
        assert loop.roots_right_of(0) > 0
        margins = jp.analysis.responses.margins.margins_of(
            lagged([3e3], den, delay), pi(0.1, 0.01)
        )
        assert not np.isfinite(margins.peak_sensitivity)


def test_a_far_resonance_is_stable_below_unit_gain_and_never_unstable_in_error():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(40):
        omega, damping = rng.uniform(23, 40), 10 ** rng.uniform(-3, -2)
        gain = 10 ** rng.uniform(-0.7, 1)
        num, den = [20 * gain * damping * omega**2], [1, 2 * damping * omega, omega**2]
        loop = SingleLoop(num, den, 1.0, pi(0.1, 0.01))
        peak = jp.analysis.responses.margins.margins_of(
            lagged(num, den, 1.0), loop.controller
        ).peak_sensitivity
        stable = loop.roots_right_of(0) == 0
        seen.add((stable, gain < 0.95))
        if gain < 0.95:
            assert stable and peak == pytest.approx(loop.peak("S"), 1e-4)
        else:
            assert np.isnan(peak) or np.isfinite(peak) == stable
    assert len(seen) == 3


@pytest.mark.slow
def test_norms_and_step_figures():
    plant, controller = lagged([1], [1, 2, 1], 2), pi(0.5, 0.3)
    loop, servo = (
        SingleLoop([1], [1, 2, 1], 2, controller),
        jp.output_servo(plant, controller),
    )
    assert jp.hinf_norm(servo.loop) == pytest.approx(loop.peak("T"), 1e-8)
    energy = quad(lambda x: abs(loop.functions(x)["T"][0]) ** 2, 0, 2e3, limit=4000)[0]
    assert jp.h2_norm(servo.loop) == pytest.approx(np.sqrt(energy / np.pi), 1e-6)
    t, error = loop.errors(150, per_delay=2000)
    np.testing.assert_allclose(
        jp.step_response(servo, t[::1000])[:, 0, 0], 1 - error[::1000], 0, 1e-5
    )
    info = jp.step_info(servo)
    assert info.overshoot == pytest.approx(-100 * error.min(), 1e-5)
    assert info.settling_time == pytest.approx(t[abs(error) > 0.02].max(), abs=2e-3)


def test_the_step_of_a_neutral_loop_jumps_on_time():
    loop = jp.feedback(jp.delayed(1, 1), pi(0.2, 0.625))
    found = jp.step_response(loop, [-1, 0.999, 1, 1.999, 2, 2.5]).ravel()
    np.testing.assert_allclose(found, [0, 0, 1, 1, 0.8, 0.4875], 0, 1e-12)


@pytest.mark.parametrize(
    "delays", [0.25, [0.3, 0.04], [[0.1, 0.33], [0.25, 0.48]], [[0.1, 0.37], [0.52, 0]]]
)
def test_a_delay_between_samples_is_sampled_exactly(delays):
    from scipy.linalg import expm

    plant, dt = drawn(4), 0.1
    A, B, C, D = jp.discretize(jp.delayed(plant, delays), dt).matrices
    x, delays = 0 * B, np.broadcast_to(delays, (2, 2))
    whole = np.pad(np.hstack([plant.A, plant.B]), ((0, 2), (0, 0)))
    for k in range(12):
        for (i, j), delay in np.ndenumerate(delays):
            t = k * dt - delay
            step = (plant.C @ expm(whole * t)[:3, 3:] + plant.D) * (t > -1e-9)
            assert (C @ x + D)[i, j] == pytest.approx(step[i, j], abs=1e-12)
        x = A @ x + B


def test_a_discrete_plant_is_delayed_by_whole_samples():
    plant = jp.System(*drawn(5).matrices, dt=0.1)
    z, delays = np.exp(0.1 * S), np.array([[0.2, 0], [0.3, 0.4]])
    expected = response(plant, z.ravel()) * np.exp(-S * delays)
    np.testing.assert_allclose(response(jp.delayed(plant, delays), z.ravel()), expected)


def test_a_delay_inside_a_loop_is_sampled_only_as_a_model_that_is_asked_for():
    plant = jp.DelaySystem([-1, -0.5], 1, delays=[0, 1])
    with pytest.raises(ValueError, match=r"no exact sampled form.*pade=24"):
        jp.discretize(plant, 0.1)
    sampled = jp.discretize(plant, 0.1, pade=24)
    assert response(sampled, np.ones(1)).item() == pytest.approx(1 / 1.5)


@pytest.mark.slow
def test_figures_have_derivatives_in_the_delay_and_map_over_it():
    def figures(delay):
        servo = jp.output_servo(jp.delayed(jp.tf([1], [1, 2, 1]), delay), pi(0.5, 0.3))
        margins, info = jp.loop_margins(servo), jp.step_info(servo)
        found = jp.hinf_norm(servo.loop), margins.phase, margins.gain_up, info.overshoot
        return jnp.stack([jnp.sum(x) for x in found])

    with jax.enable_x64(True):
        both = jax.jit(jax.vmap(lambda x: jax.jvp(figures, (x,), (1 + 0 * x,))))
        values, slopes = map(np.asarray, both(np.array([2, 2.001, 1.999, 0, -1])))
    np.testing.assert_allclose(slopes[0], (values[1] - values[2]) / 0.002, 1e-3)
    free = jp.loop_margins(jp.tf([1], [1, 2, 1]), pi(0.5, 0.3))
    assert values[3, 1] == pytest.approx(free.phase[0])
    assert np.isnan(values[4]).all()
    single = jax.jit(figures)(jnp.float32(2))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, values[0], 2e-3)
