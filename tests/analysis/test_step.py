"""Sampling, step responses and their figures, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from scipy.optimize import brentq
from scipy.signal import butter, cont2discrete, tf2ss
from scipy.special import gammainccinv

import jaxpole as jp
from jaxpole.analysis.responses.step import StepInfo
from tests import judge
from tests.runtime.test_devices import check_cuda

TIMES = np.array([0, 3.0, 1e-7, 0.013, 0.5, 41.7])


def pair(damping, frequency=1.0):
    A = [[0, 1], [-(frequency**2), -2 * damping * frequency]]
    return jp.System(A, [0, frequency**2], [1, 0])


def modal(rates):
    """Three modes that each add 1 to the final value."""
    rates = np.asarray(rates, float)
    return jp.System(-np.diag(rates), rates, np.ones(3))


@pytest.fixture
def plant():
    rng = np.random.default_rng(0)
    A, B, C, D = (rng.normal(size=x) for x in [(3, 3), (3, 2), (2, 3), (2, 2)])
    return jp.System(A - 2 * np.eye(3), B, C, D)


def exact(system, t):
    A, B, C, D = judge.matrices(system)
    return np.array(
        [C @ np.linalg.solve(A, (expm(A * x) - np.eye(3)) @ B) + D for x in t]
    )


@pytest.mark.parametrize(("method", "name"), [("zoh", "zoh"), ("tustin", "bilinear")])
def test_discretize_agrees_with_scipy_in_any_units(plant, method, name):
    *expected, _ = cont2discrete(judge.matrices(plant), 0.3, name)
    x = np.array([1e-9, 1, 1e8])
    scaled = (plant.A * x / x[:, None], plant.B / x[:, None], plant.C * x, plant.D)
    same, found = jp.discretize([plant, scaled], 0.3, method)
    restored = found.A / x * x[:, None], found.B * x[:, None], found.C / x, found.D
    for matrices in (judge.matrices(same), restored):
        for X, Y in zip(matrices, expected, strict=True):
            np.testing.assert_allclose(X, Y, rtol=1e-11)
    assert found.dt == 0.3 and isinstance(found.A, np.ndarray)


def test_discretize_keeps_a_slow_mode_beside_a_fast_one():
    rates = np.array([1e-3, 1, 1e10])
    found = jp.discretize(modal(rates), 0.01)
    np.testing.assert_allclose(found.B[:, 0], -np.expm1(-0.01 * rates), rtol=1e-13)


def test_the_step_response_is_exact_at_any_times(plant):
    np.testing.assert_allclose(
        jp.step_response(plant, TIMES), exact(plant, TIMES), 1e-11
    )
    rates = np.array([1e-2, 1e3, 1e8])
    expected = -np.expm1(-np.outer(TIMES, rates)).sum(axis=1)
    np.testing.assert_allclose(
        jp.step_response(modal(rates), TIMES).ravel(), expected, 1e-11
    )
    assert not jp.step_response(plant, -1 - TIMES).any()


def test_a_discrete_response_holds_between_samples(plant):
    # 0.3 / 0.1 rounds to just below 3.
    found = jp.step_response(jp.discretize(plant, 0.1), [0, 0.09, 0.3, 0.39, 0.7, 1e5])
    np.testing.assert_allclose(found, exact(plant, [0, 0, 0.3, 0.3, 0.7, 100]), 1e-11)


def test_derivatives_through_sampling_and_the_response():
    def both(rate, t):
        lag = jp.System(-rate, 1.0)
        direct = jp.step_response(lag, t[None])[0, 0, 0]
        return direct + jp.step_response(jp.discretize(lag, t / 4), t[None])[0, 0, 0]

    rates, t = np.array([2.0, -0.5]), np.array([0.7, 3.0])
    with jax.enable_x64(True):
        by_rate, by_time = jax.jit(jax.vmap(jax.grad(both, (0, 1))))(rates, t)
    decay = np.exp(-rates * t)
    np.testing.assert_allclose(by_time, 2 * decay, 1e-9)
    np.testing.assert_allclose(
        by_rate, 2 * (t * decay - (1 - decay) / rates) / rates, 1e-9
    )


def overshoot(damping):
    return 100 * np.exp(-np.pi * damping / np.sqrt(1 - damping**2))


def settling_time(damping):
    w = np.sqrt(1 - damping**2)

    def excess(t):
        return abs(np.exp(-damping * t) * np.cos(w * t - np.arcsin(damping)) / w) - 0.02

    t = np.linspace(0, 10 / damping, 100_000)
    last = np.flatnonzero(excess(t) > 0)[-1]
    return brentq(excess, t[last], t[last + 1], xtol=1e-13)


@pytest.mark.parametrize(("damping", "frequency"), [(0.1, 1e5), (0.5, 1), (0.9, 1e-4)])
def test_the_figures_of_a_pair_of_poles(damping, frequency):
    info = jp.step_info(pair(damping, frequency))
    assert info.final == pytest.approx(1)
    assert info.overshoot == pytest.approx(overshoot(damping), rel=1e-6)
    assert info.peak == pytest.approx(1 + overshoot(damping) / 100)
    assert info.settling_time * frequency == pytest.approx(settling_time(damping), 1e-4)


def test_the_figures_have_derivatives_and_an_unstable_member_spoils_none():
    def figures(damping):
        info = jp.step_info(pair(damping))
        return info.overshoot[0, 0], info.settling_time[0, 0]

    with jax.enable_x64(True):
        slopes = jax.jit(jax.vmap(jax.jacrev(figures)))(np.array([0.5, -0.1]))
    for slope, figure in zip(slopes, (overshoot, settling_time), strict=True):
        expected = (figure(0.5 + 1e-6) - figure(0.5 - 1e-6)) / 2e-6
        np.testing.assert_allclose(slope, [expected, 0], rtol=2e-3)


@pytest.mark.parametrize("dt", [1e-5, 0.4])
def test_the_figures_of_a_sampled_system(dt):
    sampled = jp.discretize(pair(0.5), dt)
    t = np.arange(0, 12, max(dt, 1e-3))
    y = 1 - np.exp(-t / 2) * np.cos(0.75**0.5 * t - np.pi / 6) / 0.75**0.5
    info = jp.step_info(sampled)
    assert info.overshoot == pytest.approx(100 * (y.max() - 1), rel=1e-5)
    last = np.flatnonzero(np.abs(y - 1) > 0.02)[-1]
    assert t[last] < info.settling_time < t[last + 1]


def test_responses_that_fall_return_or_never_settle():
    A, B = pair(0.5).A, pair(0.5).B
    falls = jp.step_info((A, B, [-3, 0]))
    assert (falls.final, falls.overshoot) == pytest.approx((-3, overshoot(0.5)), 1e-6)
    returns = jp.step_info(([[-1, 0], [0, -2]], [1, 2], [-1, 1]))  # exp(-t) - exp(-2 t)
    assert (returns.final, returns.peak, returns.overshoot) == pytest.approx(
        (0, 0.25, 0)
    )
    assert returns.settling_time == pytest.approx(-np.log((1 - 0.98**0.5) / 2), 1e-5)
    assert jp.step_info(pair(2)).overshoot == 0
    assert jp.step_info((A, B, [0.01, 0], 1)).settling_time == 0
    for restless in (pair(0), pair(-0.1), ([[0, 1], [0, -1]], B, [1, 0])):
        assert np.isposinf(jp.step_info(restless)).all()


def test_a_slow_tail_does_not_hide_a_quick_overshoot():
    quick = pair(0.5, 1e3)
    A = np.pad(quick.A, (0, 1)) - np.diag([0, 0, 1e-3])
    info = jp.step_info((A, [0, 1e6, 1e-3], [1, 0, 1e-9]))
    assert info.overshoot == pytest.approx(overshoot(0.5), rel=1e-5)
    assert info.settling_time == pytest.approx(settling_time(0.5) / 1e3, rel=1e-4)


@pytest.mark.parametrize("damping", [2e-3, 1e-6])
def test_long_ringing_settles_after_its_last_swing(damping):
    w = np.sqrt(1 - damping**2)
    # The swings peak at multiples of pi / w, where they are exp(-damping t) high.
    last = np.floor(np.log(50) / damping * w / np.pi) * np.pi / w

    def excess(t):
        return abs(np.exp(-damping * t) * np.cos(w * t - np.arcsin(damping)) / w) - 0.02

    info = jp.step_info(pair(damping))
    assert info.settling_time == pytest.approx(brentq(excess, last, last + 1), 1e-9)
    assert info.overshoot == pytest.approx(overshoot(damping), 1e-9)


def ringing(frequency, damping):
    return np.array([[0, frequency], [-frequency, -2 * damping * frequency]])


def two_pairs(first, second, share):
    A = block_diag(ringing(*first), ringing(*second))
    return jp.System(A, [0, first[0], 0, second[0]], [1, 0, share, 0])


def from_modes(system, t):
    """The step response at these times, and its final value, for distinct poles."""
    A, B, C, D = judge.matrices(system)
    poles, V = np.linalg.eig(A - (system.dt is not None) * np.eye(len(A)))
    residues = np.einsum("in,nj->nij", C @ V, np.linalg.solve(V, B) / poles[:, None])
    s = poles if system.dt is None else np.log(1 + poles + 0j) / system.dt
    final = D - residues.sum(axis=0).real
    return final + np.tensordot(np.exp(np.outer(t, s)), residues, 1).real, final


def check_figures(info, t, y, final, rtol=1e-4):
    """No sample is above a figure, and the best is close to it."""
    peak = np.maximum(np.abs(y).max(axis=0), np.abs(final))
    highest = 100 * np.maximum((y / final).max(axis=0), 1)
    np.testing.assert_allclose(info.final, final, 1e-7)
    for found, sampled in ((info.peak, peak), (100 + info.overshoot, highest)):
        assert np.all((sampled * (1 - 1e-7) <= found) & (found <= sampled * (1 + rtol)))
    outside = np.abs(y / final - 1) > 0.02
    last = len(t) - 1 - np.argmax(outside[::-1], axis=0)
    assert np.all((t[last] <= info.settling_time) & (info.settling_time <= t[last + 1]))


@pytest.mark.parametrize(
    ("system", "end"),
    [
        (two_pairs((1, 0.5), (500, 0.0005), 0.2), 12),
        (two_pairs((1, 0.001), (1.01, 0.001), -0.5), 6000),
    ],
    ids=["fast on slow", "beating"],
)
def test_no_swing_of_two_modes_is_missed(system, end):
    t = np.linspace(0, end, 400_000)
    check_figures(jp.step_info(system), t, *from_modes(system, t))


def test_ringing_from_sample_to_sample():
    system = jp.System(np.diag([-0.9999, 0.99]), [1, 0.01], [1, 1], dt=0.5)
    t = 0.5 * np.arange(40_000)
    check_figures(jp.step_info(system), t, *from_modes(system, t), 1e-10)
    deadbeat = jp.step_info(jp.System(np.eye(2, k=-1), [1, 0], [2, -1], dt=1))
    np.testing.assert_allclose(np.ravel(deadbeat), [1, 2, 100, 1.98])


def test_a_search_that_runs_out_errs_on_the_safe_side():
    # The second mode is at its lowest whenever the first is at its highest.
    system = two_pairs((1, 1e-6), (2, 1e-6), 1)
    y, _ = from_modes(system, np.linspace(0, 7, 10_000))
    assert y.max() <= jp.step_info(system).peak <= 4


@pytest.mark.parametrize("damping", [1e-2, 1e-6])
def test_a_repeated_pair_of_poles(damping):
    pole = complex(-damping, np.sqrt(1 - damping**2))
    gap = 2j * pole.imag

    def swing(t):
        return 2 * np.exp(pole * t) * (t - 1 / pole - 2 / gap) / (pole * gap**2)

    peak = 1 + swing(1 / damping + np.linspace(-7, 7, 10_000)).real.max()
    settles = brentq(lambda t: abs(swing(t)) - 0.02, 2 / damping, 50 / damping)
    A = block_diag(ringing(1, damping), ringing(1, damping)) + np.eye(4, k=-3)
    factor, t = [1, 2 * damping, 1], np.array([0, 1, 3, 10, 1e30, 1e290]) / damping
    for system in (A, [0, 1, 0, 0], [0, 0, 1, 0]), tf2ss(1, np.polymul(factor, factor)):
        info = jp.step_info(system)
        assert peak * (1 - 1e-9) <= info.peak <= peak * 1.001
        assert settles - np.pi <= info.settling_time <= settles * 1.002
        for respond in jp.step_response, jax.jit(jp.step_response):
            with jax.enable_x64(True):
                y = respond(jp.System(*system), t).ravel()
            np.testing.assert_allclose(y, 1 + swing(t).real, atol=1e-3 * peak)


@pytest.mark.parametrize("dt", [None, 0.05])
def test_random_systems_in_any_units(dt):
    rng, t = np.random.default_rng(1), np.arange(0, 1500, dt or 0.01)
    for _ in range(8):
        modes = 10 ** rng.uniform([-0.3, -1.7], [0.5, 0], (2, 2))
        Q, B, C, D = (rng.normal(size=x) for x in [(4, 4), (4, 2), (2, 4), (2, 2)])
        A = Q @ block_diag(*(ringing(*x) for x in modes)) @ np.linalg.inv(Q)
        A = A if dt is None else expm(A * dt)
        x, pace, unit = (10 ** rng.uniform(-8, 8, size) for size in (4, None, 2))
        rate, step = (pace, None) if dt is None else (1, dt / pace)
        scaled = (
            rate * A * x / x[:, None],
            rate * B * unit / x[:, None],
            C * x,
            D * unit,
        )
        final, peak, over, settles = jp.step_info(jp.System(*scaled, dt=step))
        info = StepInfo(final / unit, peak / unit, over, settles * pace)
        check_figures(info, t, *from_modes(jp.System(A, B, C, D, dt), t), 1e-3)


@pytest.mark.parametrize("order", [4, 6])
def test_companion_forms_at_high_frequency(order):
    slow, t = jp.System(*tf2ss(*butter(order, 1, analog=True))), np.arange(0, 30, 2e-3)
    y, final = from_modes(slow, t)
    fast = tf2ss(*butter(order, 1e5, analog=True))
    for system in fast, jp.discretize(fast, 2e-8):
        check_figures(jp.step_info(system), t / 1e5, y, final)
    lags = jp.step_info(tf2ss(1e5**order, np.poly([-1e5] * order)))
    assert lags.overshoot == 0
    assert 1e5 * lags.settling_time == pytest.approx(gammainccinv(order, 0.02), 1e-9)


@pytest.mark.parametrize("fast", [1e8, 1e30])
def test_stiff_systems_and_late_times(fast):
    system = tf2ss(1, np.poly([-fast, -1 / fast]))
    np.testing.assert_allclose(
        np.ravel(jp.step_info(system)), [1, 1, 0, fast * np.log(50)]
    )
    t = np.array([0, 1 / fast, 1, fast, 1e40, 1e300])
    rates = np.array([1 / fast, 1, fast])
    expected = -np.expm1(-np.outer(np.minimum(t, 1e40), rates))
    found = jp.step_response(modal(rates), t).ravel()
    np.testing.assert_allclose(found, expected.sum(axis=1), 1e-12)
    for dt, held in zip(t[1:], expected[1:], strict=True):
        np.testing.assert_allclose(jp.discretize(modal(rates), dt).B[:, 0], held, 1e-12)


def test_a_chain_of_lags_over_many_decades():
    rates = np.logspace(-9, 9, 20)
    info = jp.step_info((-np.diag(rates), rates, np.ones(20)))
    settles = brentq(lambda t: np.exp(-rates * t).mean() - 0.02, 0, 1e10)
    np.testing.assert_allclose(np.ravel(info), [20, 20, 0, settles], 1e-7, 1e-6)


def test_a_discrete_response_at_late_times(plant):
    found = jp.step_response(
        jp.discretize(plant, 1e-3), [1, 1e9, 1e12, 1e30, 1e300, 1e308]
    )
    np.testing.assert_allclose(found, exact(plant, [1] + [100] * 5), 1e-10)


def test_single_precision_is_right_or_says_nan():
    def figures(A):
        return jnp.stack(jp.step_info((A, A[:, 0], jnp.eye(1, 2, dtype=A.dtype))))

    dampings = [0.5, 0.01, 1e-6]
    A = np.float32([ringing(1e5, x) for x in dampings])
    with jax.enable_x64(True):
        batch = jax.jit(jax.vmap(figures))
        found = np.squeeze(batch(A))
        check_cuda(batch.trace(A))
    for row, x in zip(found[:2], dampings, strict=False):
        expected = [-1, 1 + overshoot(x) / 100, overshoot(x), settling_time(x) / 1e5]
        np.testing.assert_allclose(row, expected, 1e-3)
    assert np.isnan(found[2]).all()


def test_a_region_from_settling_time_and_overshoot():
    region = jp.Region(settling_time=2, overshoot=5)
    assert region.min_decay == 2 and overshoot(region.min_damping) == pytest.approx(5)
    tighter = jp.Region(min_decay=3, min_damping=0.1, settling_time=2, overshoot=5)
    assert (tighter.min_decay, tighter.min_damping) == (3, region.min_damping)
    slope = jax.grad(lambda x: jp.Region(settling_time=x).min_decay)(2.0)
    assert slope == pytest.approx(-1)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: jp.discretize(jp.System(0.5, 1, dt=1), 1), "discrete already"),
        (lambda: jp.discretize(pair(1), 0), "dt must be positive"),
        (lambda: jp.discretize(pair(1), 1, "euler"), "method must be"),
        (lambda: jp.discretize(modal([1, 2, -1e4]), 1), "grows too fast"),
        (lambda: jp.discretize(modal([1, 2, -2]), 1, "tustin"), "pole at 2 / dt"),
        (lambda: jp.discretize_poles([-1 + 400j, -1 - 400j], 0.01), "below pi / dt"),
        (lambda: jp.step_response(pair(1), 10), "list of times"),
        (lambda: jp.step_info(pair(1), band=2), "band must be below 1"),
        (lambda: jp.Region(overshoot=0), "in percent"),
        (lambda: jp.Region(settling_time=-1), "settling_time must be positive"),
    ],
)
def test_bad_input_is_named(call, text):
    with pytest.raises(ValueError, match=text):
        call()
