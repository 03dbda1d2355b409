"""Norms as objectives and as limits, judged in NumPy and by python-control."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar

import jaxpole as jp
from jaxpole.objectives import Limit, gain_norm, h2, hinf, lq_cost
from tests import judge

PI = jp.PID(terms="PI")
# The most integral gain at sensitivity peaks of 1.4 and 2, by SLSQP on 20,000
# frequencies. The problem is that of Åström, Panagopoulos and Hägglund (1998).
PROCESSES = [
    ([1], [-1, -1, -1], 0.3253, 0.6852),
    ([5 * 25 * 125], [-1, -5, -25, -125], 2.585, 6.992),
    ([1], [0, -1, -1], 0.0119, 0.0417),
    ([-2, 1], [-1, -1, -1], 0.1006, 0.1843),
    ([9], [-1, *np.roots([1, 2, 9])], 0.8388, 1.541),
]


def process(numerator, poles):
    """With four states, one perhaps idle, so that all share their compiled code."""
    denominator = np.poly(poles).real
    A, B, C, n = -np.eye(4), np.eye(4, 1), np.zeros((1, 4)), len(poles)
    A[:n, :n] = np.vstack([-denominator[1:], np.eye(n - 1, n)])
    C[0, n - len(numerator) : n] = numerator
    return jp.System(A, B, C)


LAGS = process(*PROCESSES[0][:2])


def least_error(loop):
    return -jnp.sum(loop.params["ki"])


def tune_pi(plant, peak, **options):
    limits = [hinf("S") <= peak]
    return jp.place_region(
        plant, structure=PI, objective=least_error, limits=limits, **options
    )


@pytest.mark.parametrize("case", PROCESSES)
def test_pi_designs_reach_the_most_integral_gain(case):
    plant = process(*case[:2])
    for peak, best in zip((1.4, 2), case[2:], strict=True):
        design = tune_pi(plant, peak)
        (limit,), true = design.limits, judge.peak_sensitivity(plant, design.controller)
        assert design.params["ki"][0] >= 0.99 * best and true <= peak == limit.bound
        assert limit.value == pytest.approx(true, rel=1e-8)
    assert 'hinf("S") is 2, within' in repr(design) and "phase" in repr(design)


def test_a_missed_limit_is_named_and_relax_gives_the_nearest():
    # Bode's integral keeps the peak of this unstable plant's loop well above 1.
    plant = process([30], [1, -5, -6])
    with pytest.raises(
        jp.PlacementError, match=r'hinf\("S"\) is .*% over its limit of 1.2'
    ):
        tune_pi(plant, 1.2)
    design = tune_pi(plant, 1.2, relax=True)
    assert design.status == jp.Status.APPROXIMATE and not design.limits[0].met
    assert "over its limit" in design.message and "region" not in design.message

    def peak(kp):
        return judge.peak_sensitivity(plant, jp.System(-1, 0, 0, kp))

    least = minimize_scalar(peak, bounds=(1.1, 7)).fun
    assert design.limits[0].value == pytest.approx(least, rel=3e-3)


@pytest.mark.slow
def test_a_limit_holds_in_a_batch_in_single_precision():
    def controller(peak):
        design = tune_pi(LAGS, peak, starts=1, throw=False)
        return design.success, design.controller

    batch = jax.jit(jax.vmap(controller)).trace(np.float32([0.9, 1.4]))
    assert "callback" not in batch.lower(lowering_platforms=("cuda",)).as_text()
    success, found = batch.lower().compile()(np.float32([0.9, 1.4]))
    last = jp.System(*(np.asarray(getattr(found, x))[1] for x in "ABCD"))
    assert success.tolist() == [False, True] and found.D.dtype == np.float32
    assert 1.39 < judge.peak_sensitivity(LAGS, last) <= 1.4


def test_a_cost_without_a_minimum_is_reported():
    design = tune_pi(process([1], [-1]), 1.4)
    assert "may have no minimum" in design.message


def test_limits_on_other_plants_and_in_files(tmp_path):
    design = tune_pi(LAGS, 1.4)
    others = [jp.System(LAGS.A, LAGS.B * k, LAGS.C) for k in (0.8, 1.1)]
    peaks = [judge.peak_sensitivity(plant, design.controller) for plant in others]
    for ending in ("json", "npz", "mat"):
        jp.save(tmp_path / f"design.{ending}", design)
        loaded = jp.load(tmp_path / f"design.{ending}")
        found = jp.robustness(loaded, others)
        assert repr(loaded) == repr(design) and found.met.tolist() == [True, False]
        np.testing.assert_allclose(found.limits[0].values, peaks)
    axes = jp.plot.gang_of_four(loaded, axes=Figure().subplots(2, 2))
    S, ceiling = (line.get_ydata() for line in axes[0, 0].lines)
    assert np.allclose(ceiling, 20 * np.log10(1.4))
    assert S.max() == pytest.approx(ceiling[0], rel=1e-3)


@pytest.mark.slow
def test_limits_need_no_objective_and_no_feasible_start(tmp_path):
    plant = jp.discretize(
        jp.System(np.eye(2, k=1) - np.eye(2), [0, 1], [1, 0], 0.1), 0.1
    )
    weight = jp.discretize(jp.System(-0.01, 1, 0.5, 0.6), 0.1)
    limits = [
        hinf("S", weight) <= 1,
        2 * gain_norm + h2("KS") <= 100,
        Limit(lambda loop: loop.K[0, 0], 3),
    ]
    design = jp.place_region(plant, order=1, limits=limits, init=0)
    z = np.exp(1j * np.geomspace(1e-5, np.pi, 2000))
    G, K, W = (
        np.array([judge.response(x, point).item() for point in z])
        for x in (plant, design.controller, weight)
    )
    peak = np.abs(W / (1 + G * K)).max()
    assert peak <= 1 and design.limits[0].value == pytest.approx(peak, rel=1e-4)
    assert np.abs(judge.poles_with(plant, design.controller)).max() < 1
    assert design.K.item() <= 3 and design.cost is None

    jp.save(tmp_path / "design.json", design)
    loaded = jp.load(tmp_path / "design.json")
    assert repr(loaded.limits) == repr(design.limits)
    assert loaded.limits[1].objective.terms[0].terms[0] is gain_norm
    with pytest.raises(ValueError, match="pass the limits again"):
        jp.robustness(loaded, plant)


@pytest.mark.slow
def test_two_pi_loops_for_a_hundred_plants():
    rng = np.random.default_rng(0)

    def tanks():
        """Two tanks that share two lagging pumps, with uncertain outflows and shares."""
        rates = rng.uniform(0.85, 1.15, 2) / [62, 90]
        a, b = rng.uniform(0.9, 1.1, 2) * [0.8, 0.7]
        A = -np.diag([*rates, 0.2, 0.2])
        A[:2, 2:] = 0.1 * np.array([[a, 1 - b], [1 - a, b]])
        return jp.System(A, 0.2 * np.eye(4, 2, -2), 0.5 * np.eye(2, 4))

    plants = [tanks() for _ in range(100)]
    design = tune_pi(plants, 1.4, starts=1)
    peaks = [judge.peak_sensitivity(plant, design.controller) for plant in plants]
    assert 1.39 < max(peaks) <= 1.4
    np.testing.assert_allclose(design.limits[0].values, peaks, 1e-7)


def generalised(seed):
    """Three states, one control and one measurement, with effort and noise weighed."""
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), rng.normal(size=(3, 3))
    B[:, 1], C[1] = 0, 0
    return control.ss(A, B, C, [[0, 0, 0], [0, 0, 1], [0, 1, 0]])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_full_order_designs_match_the_riccati_solutions(seed):
    pytest.importorskip("slycot")
    P = generalised(seed)
    plant, channel = jp.partition(P, 1, 1)

    def closed(design):
        K = -design.controller.to_control()
        assert P.lft(K).poles().real.max() < 0
        return P.lft(K)

    design = jp.place_region(plant, order=3, objective=h2(channel))
    assert design.cost == pytest.approx(control.norm(closed(design), 2))
    assert design.cost <= 1.01 * control.norm(P.lft(control.h2syn(P, 1, 1)), 2)
    design = jp.place_region(plant, order=3, objective=hinf(channel))
    assert design.cost == pytest.approx(
        judge.peak_gain(jp.System(*control.ssdata(closed(design)))), rel=1e-5
    )
    assert design.cost <= 1.02 * control.hinfsyn(P, 1, 1)[2]


@pytest.mark.slow
def test_an_optimum_at_infinite_gain_stops_at_a_modest_one():
    # The norm is sqrt(1 + K^2) / (K - 1), which falls to 1.
    channel = jp.Channel(1, [[1], [0]], Du=[[0], [1]])
    design = jp.place_region(jp.System(1, 1, 1), objective=hinf(channel))
    assert 1 < design.cost < 1.001 and design.K.item() < 2e4
    assert "stopped at a modest gain" in design.message


@pytest.mark.slow
def test_exact_poles_leave_freedom_for_a_norm():
    plant, channel = jp.System(np.eye(2, k=1), np.eye(2)), jp.Channel([0, 1], [1, 1])
    # The poles are met by -(A - K) = [[1, a], [0, 2]], whatever a is.
    first = np.array([[1, 4], [0, 2]])

    def norm(K):
        return judge.peak_gain(jp.System(plant.A - K, channel.B, channel.C))

    tuned = jp.place_output(
        plant, [-1, -2], objective=hinf([channel]), init=first, starts=1
    )
    assert judge.pole_error(plant, tuned.K, [-1, -2]) < 1e-6
    assert tuned.cost == pytest.approx(norm(tuned.K)) and tuned.cost < 0.5 * norm(first)


@pytest.mark.slow
def test_each_plant_has_its_own_channel():
    plants = [jp.System(-1, 1, 1), jp.System(-np.eye(2), [1, 1], [1, 2])]
    channels = [jp.Channel(1, 2), jp.Channel(np.eye(2), [1, 0], Du=1)]
    design = tune_pi(LAGS, 1.4)
    found = jp.robustness(design, plants, limits=[hinf(channels) <= 1]).limits[0]
    for plant, w, value in zip(plants, channels, found.values, strict=True):
        loop = judge.closed_channel(plant, design.controller, w.B, w.C, 0, w.Du)
        assert value == pytest.approx(judge.peak_gain(loop))


@pytest.mark.slow
def test_the_tuned_cost_has_derivatives_in_the_plant_and_the_bound():
    resonant = process(*PROCESSES[4][:2])

    def cost(x):
        """With little damping, the sensitivity touches its limit at two frequencies."""
        A = resonant.A + x[0] * np.outer(np.eye(4)[0], [1, 1, 0, 0])
        plant = jp.System(A, resonant.B, resonant.C)
        return tune_pi(plant, x[1], throw=False).cost

    slope_at, step = jax.jit(jax.grad(cost)), 1e-3
    for x in np.array([[0, 1.4], [1.5, 2]]):
        with jax.enable_x64(True):
            slope = np.asarray(slope_at(x))
        expected = [(cost(x + h) - cost(x - h)) / (2 * step) for h in step * np.eye(2)]
        np.testing.assert_allclose(slope, expected, 5e-3)


STATIC = jp.System(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((2, 0)), np.eye(2))
ERROR = jp.Channel(LAGS.B, LAGS.C)


@pytest.mark.parametrize(
    ("objective", "words"),
    [
        (lambda: hinf("L"), "knows the loop functions"),
        (lambda: hinf(LAGS), "call jaxpole.hinf_norm"),
        (lambda: hinf(jp.Channel([1, 0], [1, 0, 0])), "for each state"),
        (lambda: hinf(jp.Channel([1, 0], [1, 0])), "2 states, but the plant has 4"),
        (lambda: hinf(jp.Channel(LAGS.B, LAGS.C, Du=[1, 2])), "a column for each"),
        (lambda: hinf([ERROR, ERROR]), "2 channel.* for 1 plant"),
        (lambda: hinf("S", jp.System(0, 1, 1)), "weight is unstable"),
        (lambda: hinf("S", control.tf([1, 0], 1)), "weight is not a proper"),
        (lambda: hinf("S", jp.System(0.5, 1, 1, dt=1)), "the plant's sampling time"),
        (lambda: hinf("S", STATIC), "must take its 1 output"),
        (lambda: h2("S"), "allows no feedthrough"),
        (lambda: h2("KS"), "give the controller an order"),
        (lambda: lq_cost(1, 1) <= 2, "pass it in limits="),
        (lambda: hinf("S") > 1, "objective >= bound"),
        (lambda: hinf("S") <= np.nan, "bound"),
    ],
)
def test_bad_objectives_are_named(objective, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jp.place_region(LAGS, objective=objective())


def test_a_limit_needs_its_bound():
    with pytest.raises(TypeError, match="limits must be a list such as"):
        jp.place_region(LAGS, limits=[hinf("S")])
