"""Margins, step figures and parameters as goals, judged in NumPy and SciPy."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from scipy.signal import dstep, step

import jaxpole as jp
from jaxpole.linalg.frequency.scaled import scaled_gains
from jaxpole.model.loop import close
from jaxpole.objectives import (
    crossover,
    disk_margin,
    gain_margin,
    hinf,
    iae,
    mu,
    overshoot,
    param,
    phase_margin,
    settling_time,
)
from tests import judge, machines

DEN = [1, 3, 3, 1]
LAGS, PI = machines.padded([1], DEN, 4), jp.PID(terms="PI")


def measured(goals, plant, K):
    """Each goal's value, and what the search would see of it."""

    def both(plant, K):
        loop = close(plant, K, 0, True)
        seen = [
            x.pieces(loop).min() if x.is_margin else x.pieces(loop).max() for x in goals
        ]
        return [x(loop) for x in goals], seen

    with jax.enable_x64(True):
        return np.array(jax.jit(both)(plant, np.array(K, float)))


def pi_margins(params):
    """The gain margin, phase margin and crossover of a PI on the three lags."""

    def L(omega):
        return machines.pid_response(params, 1j * omega) / np.polyval(DEN, 1j * omega)

    rate = brentq(lambda x: abs(L(x)) - 1, 1e-3, 10)
    return (
        -1 / L(brentq(lambda x: L(x).imag, rate, 5)).real,
        np.angle(-L(rate), True),
        rate,
    )


def pi_step(params):
    above = [params["kp"][0], params["ki"][0]]
    return step((above, np.polyadd([*DEN, 0], above)), T=np.linspace(0, 80, 16001))


def test_disk_margins_are_the_published_ones_in_any_units():
    # Seiler, Packard and Gahinet (2020), worked out again with SciPy.
    one = measured([disk_margin()], jp.tf([25], [1, 10, 10, 10]), [[1]])
    np.testing.assert_allclose(one, 0.458093, 1e-5)
    A, C = [[0, 10], [-10, 0]], [[1, 10], [-10, 1]]

    @jax.jit
    def satellite(K, units):
        plant = jp.System(A, np.eye(2) * units, C)
        return disk_margin()(close(plant, K / units[:, None], 0, False))

    for K, margin in (
        (np.eye(2), 0.0997518),
        (np.array([[1.0, -2], [0, 1]]), 0.376152),
    ):
        for units in ([1.0, 1.0], [1e-5, 1e4]):
            with jax.enable_x64(True):
                assert satellite(K, np.array(units)) == pytest.approx(margin, rel=1e-5)


def test_the_scaled_norm_is_near_the_least_over_all_scales():
    rng, blocks = np.random.default_rng(0), (1, 1, 2)
    scaled = jax.jit(lambda M: scaled_gains(M, blocks)[-1])
    for _ in range(8):
        M = rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4))

        def norm(x, M=M):
            d = np.repeat(np.exp([0, *x]), blocks)
            return np.linalg.norm(d[:, None] * M / d, 2)

        least = minimize(norm, [0, 0], method="Nelder-Mead", tol=1e-9).fun
        d = np.repeat(10 ** rng.uniform(-4, 4, 3), blocks)
        with jax.enable_x64(True):
            assert least * (1 - 1e-6) <= scaled(d[:, None] * M / d) <= least * 1.003


@pytest.mark.slow
def test_margins_open_the_loop_at_an_input_or_an_output():
    # A position loop around a speed loop: 1 / (s (s + 1)^2), with both measured.
    plant = jp.System([[0, 1, 0], [0, -1, 1], [0, 0, -1]], [0, 0, 1], np.eye(2, 3))
    goals = [phase_margin(), crossover(output=0), gain_margin(output=0)]
    value, seen = measured(goals, plant, [[1, 2]])

    def at_input(s):
        return (1 + 2 * s) / (s * (s + 1) ** 2)

    def outer(s):
        return 1 / (s * ((s + 1) ** 2 + 2))

    rates = [
        brentq(lambda x, L=L: abs(L(1j * x)) - 1, 0.01, 10) for L in (at_input, outer)
    ]
    expected = np.angle(-at_input(1j * rates[0]), True), rates[1], 6
    np.testing.assert_allclose([value, seen], [expected] * 2, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.05])
def test_step_goals_match_a_simulation(dt):
    plant = jp.tf([1], [1, 0.6, 0])
    plant = plant if dt is None else jp.discretize(plant, dt)
    value, seen = measured([overshoot(), settling_time(), iae()], plant, [[1]])
    loop = judge.closed_loop(plant, [[1]]), plant.B, plant.C, plant.D
    if dt is None:
        t, y = step(loop, T=np.linspace(0, 80, 80_001))
    else:
        t, (y,) = dstep((*loop, dt), n=2000)
    e, h = 1 - y.ravel(), t[1]
    assert value[0] == pytest.approx(-100 * e.min(), rel=1e-6)
    assert value[1] == pytest.approx(t[np.abs(e) > 0.02][-1], abs=h)
    assert value[2] == pytest.approx(
        h * (np.abs(e).sum() - 0.5 * (dt is None)), rel=1e-5
    )
    # The search never sees less than the verdict will.
    assert np.all(seen >= value * (1 - 1e-7)) and np.all(seen <= value * 1.002)


@pytest.mark.slow
def test_a_pi_under_margins_is_the_best_and_is_reported_in_their_words(tmp_path):
    limits = [phase_margin() >= 60, gain_margin() >= 5, param("kp") >= 0.1]
    design = jp.place_region(LAGS, structure=PI, objective=-param("ki"), limits=limits)
    found = pi_margins(design.params)
    assert found[0] >= 5 and found[1] >= 60

    def slack(x):
        return np.subtract(pi_margins(dict(kp=x[0], ki=x[1]))[:2], [5, 60])

    best = minimize(
        lambda x: -x[1], [0.6, 0.3], constraints={"type": "ineq", "fun": slack}
    )
    assert design.cost == pytest.approx(best.fun, rel=1e-4)
    assert "phase margin is 60" in repr(design) and "lower limit of 60 deg" in repr(
        design
    )
    assert "Ti [" in repr(design)
    jp.save(tmp_path / "design.json", design)
    loaded = jp.load(tmp_path / "design.json")
    assert repr(loaded) == repr(design) and loaded.limits[0].lower


@pytest.mark.slow
def test_the_worst_plant_of_a_lower_limit_has_the_least_value():
    plants = [machines.padded([k], DEN, 4) for k in (1, 1.5)]
    limits = [phase_margin() >= 80, crossover() >= 1]
    design = jp.place_region(plants, structure=PI, limits=limits, starts=1, relax=True)
    assert not design.success and "under its lower limit" in design.message
    assert (
        design.limits[0].value
        == design.limits[0].values[1]
        < design.limits[0].values[0]
    )
    assert design.limits[1].value == design.limits[1].values[0]


@pytest.mark.slow
def test_the_least_iae_under_step_limits_holds_in_a_simulation():
    limits = [overshoot() <= 3, settling_time() <= 9]
    design = jp.place_region(LAGS, structure=PI, objective=iae(), limits=limits)

    def figures(params):
        t, y = pi_step(params)
        return (
            np.trapezoid(np.abs(1 - y), t),
            100 * (y.max() - 1),
            t[abs(1 - y) > 0.02][-1],
        )

    cost, beyond, settles = figures(design.params)
    assert beyond <= 3 and settles <= 9 and design.cost == pytest.approx(cost, rel=1e-4)
    for change in np.random.default_rng(0).uniform(0.9, 1.1, (10, 2)):
        other = figures(
            {x: design.params[x] * k for x, k in zip(("kp", "ki"), change, strict=True)}
        )
        assert other[0] > 0.99 * cost or other[1] > 3 or other[2] > 9


def test_damping_on_a_delayed_plant_points_to_overshoot():
    # An espresso boiler with 6 of its 17 samples of dead time.
    plant = jp.tf([2.447e-05, 2.225e-05], [1, -1.7515, 0.7515, *[0] * 6], 1)
    region = jp.Region(settling_time=400, overshoot=10)
    design = jp.place_region(plant, region, starts=1, throw=False)
    assert "delay of 6 samples" in design.message and "overshoot() <=" in design.message


def test_parameters_are_summed_in_a_cost_and_limited_one_by_one():
    loop = close(LAGS, np.ones((1, 1)), 0, False)._replace(
        params={"ki": np.array([1.0, -3])}
    )
    ki = param("ki")
    goals = ki, abs(ki), param("ki", 1), (ki <= 0).objective, (abs(ki) >= 0).objective
    assert [float(x(loop)) for x in goals] == [-2, 4, -3, 1, 1]
    assert str(-abs(param("ki", 0)) >= -2) == "-abs(ki[0]) >= -2.0"


TWO_OUTPUTS = jp.System(-np.eye(2), [1, 1], np.eye(2))
WASHOUT = jp.tf([1, 0], [1, 2, 1])


@pytest.mark.parametrize(
    ("plant", "structure", "goal", "words"),
    [
        (
            LAGS,
            PI,
            lambda: param("kd"),
            "'kd', which is not among the parameters: k., k.",
        ),
        (LAGS, None, lambda: param("kp"), "has none with a name"),
        (LAGS, PI, lambda: param("kp", 1), r"kp\[1\] does not exist"),
        (LAGS, None, lambda: phase_margin(input=0, output=0), "one of the two"),
        (LAGS, None, lambda: gain_margin(output=1), "outputs are 0 to 0"),
        (LAGS, None, lambda: phase_margin, "must be a function of the closed loop"),
        (LAGS, None, lambda: overshoot(track=[]), "nothing to track"),
        (TWO_OUTPUTS, None, overshoot, "nothing to track: track must name"),
        (WASHOUT, None, settling_time, "nothing to track: no constant input"),
        (LAGS, None, lambda: settling_time(2), "band must lie between 0 and 1"),
        (LAGS, None, lambda: mu("S", blocks=[1, 1]), "blocks add up to 2"),
        (LAGS, None, lambda: 1 <= hinf("S") <= 2, "as two limits"),
    ],
)
def test_bad_goals_are_named(plant, structure, goal, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jp.place_region(plant, structure=structure, objective=goal())


@pytest.mark.slow
def test_mu_of_the_distillation_column_is_measured_and_lowered():
    plant, channel = machines.distillation()
    goal = mu(channel, blocks=[1, 1, 2])
    # These make the book's controller, 0.7 (75 s + 1) / s times the inverse of the gain.
    k, ones = 52.5 / np.linalg.svd(machines.COLUMN_GAIN)[1], np.ones(2)
    start = dict(k=k, Ti=75 * ones, Td=ones, Tf=ones)
    structure = jp.Parametric(
        machines.column_controller, start, ranges=dict.fromkeys(start, (1e-3, 1e3))
    )
    given = jp.worst_case(goal, plant, machines.column_controller(start))
    assert given.value == pytest.approx(5.7817, rel=1e-3)
    design = jp.place_region(plant, structure=structure, objective=goal, starts=1)
    loop = judge.closed_channel(plant, design.controller, *jax.tree.leaves(channel))

    def scaled_norm(omega):
        M = judge.response(loop, 1j * omega)

        def norm(x):
            d = np.exp([*x, 0, 0])
            return np.linalg.norm(d[:, None] * M / d, 2)

        return minimize(norm, [0, 0], method="Nelder-Mead").fun

    peak = max(map(scaled_norm, np.geomspace(1e-4, 1e3, 150)))
    assert peak <= 1.05 and design.cost == pytest.approx(peak, rel=5e-3)
