"""Designs for families and schedules, judged on dense samples in NumPy."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxpole as jp
from jaxpole.engine.members import Members
from jaxpole.objectives import abscissa, hinf, param
from jaxpole.verdict.ranges.proof import Proof


def response(A, B, C, D, s):
    return (C @ np.linalg.solve(s[:, None, None] * np.eye(len(A)) - A, B[None]) + D)[
        :, 0, 0
    ]


def closed_poles(A, B, C, controller):
    F, G, H, J = controller.matrices
    return np.linalg.eigvals(np.block([[A - B @ J @ C, -B @ H], [G @ C, F]]))


def drifting(xp, a, b):
    """The pole rises by up to 2 in a narrow band of a, which no first member meets."""
    return a + 2 / (1 + ((a - 1.37) / 0.01) ** 2), b


FAMILY = jp.Family(lambda a, b: jp.System(*drifting(jnp, a, b)), a=(1, 2), b=(1, 1.2))
A, B = drifting(np, *np.meshgrid(np.linspace(1, 2, 2001), [1, 1.2]))


@pytest.fixture(scope="module")
def design():
    return jp.place_region(FAMILY, jp.Region(min_decay=1, max_decay=5))


def test_a_member_that_was_missed_joins_the_design(design):
    poles = A - B * design.K.item()
    assert design.proved and "proved for every member" in design.message
    assert poles.min() > -5 and poles.max() < -1
    assert np.min(design.margin) == pytest.approx(
        min(poles.min() + 5, -1 - poles.max()), abs=1e-3
    )
    assert any(abs(x["a"] - 1.37) < 1e-3 for x in design.coverage.members)
    assert jp.worst_case(abscissa, design).value == pytest.approx(poles.max(), 1e-3)


def test_at_gives_an_ordinary_design(design):
    member = design.at(a=2)
    assert member.success and not member.proved and member.plant.B == 1.1
    assert member.poles == pytest.approx(drifting(np, 2, 0)[0] - 1.1 * design.K.item())
    with pytest.raises(ValueError, match="a=3 is outside"):
        design.at(a=3)
    with pytest.raises(ValueError, match="needs a design for a Family"):
        member.at(a=2)


@pytest.mark.parametrize("ending", ["json", "npz"])
def test_a_file_keeps_all_but_the_function(design, tmp_path, ending):
    jp.save(path := tmp_path / f"design.{ending}", design)
    loaded = jp.load(path)
    assert loaded.proved and loaded.coverage.ranges == FAMILY.ranges
    assert loaded.coverage.members == design.coverage.members
    assert loaded.at(a=2).K == design.K
    with pytest.raises(ValueError, match="pass that too"):
        jp.worst_case(abscissa, loaded)


def test_a_failure_names_the_members_that_conflict():
    family = jp.Family(lambda b: jp.System(1, b), b=(-1, 2))
    with pytest.raises(jp.PlacementError, match=r"conflict are.*\(b=-1\)") as failure:
        jp.place_region(family, jp.Region(min_decay=1, max_decay=5), starts=1)
    assert not failure.value.design.proved


def test_a_design_that_cannot_be_proved_says_so():
    family = jp.Family(lambda a: jp.System(jnp.floor(a), 1), a=(0, 2.5))
    design = jp.place_region(family, jp.Region(min_decay=1, max_decay=5))
    assert design.success and not design.proved and 3 < design.K.item() < 5
    assert (
        "searched, not proved: a proof cannot follow fn through floor" in design.message
    )


def test_an_interrupted_proof_is_none(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Proof, "region", interrupt)
    with pytest.raises(jp.DesignInterrupted) as stopped:
        jp.place_region(FAMILY, jp.Region(min_decay=1, max_decay=5))
    assert not stopped.value.design.proved


def test_members_that_were_needed_stay():
    members = Members.first({"a": (0, 1)}, {})
    for k in range(20):
        members = members.with_points(
            [np.array([2.0 + k])], np.zeros(len(members.points))
        )
    assert set(members.points[members.needed, 0]) == {0.5, *range(2, 22)}


def test_the_pictures_mark_the_worst_member(design):
    plt = pytest.importorskip("matplotlib.pyplot")
    labels = jp.plot.poles(design).get_legend_handles_labels()[1]
    assert any(x.startswith("worst: a=") for x in labels)
    with pytest.raises(ValueError, match="no schedule"):
        jp.plot.schedule(design)
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jp.Scheduled(), ValueError, "one or two"),
        (lambda: jp.Scheduled(a=[2, 1]), ValueError, "rising"),
        (
            lambda: jp.Scheduled(a=[1, 1.5]),
            ValueError,
            "do not cover its range of 1 to 2",
        ),
        (lambda: jp.Scheduled(a=[1, 2, 3]), ValueError, "no effect"),
        (
            lambda: jp.Scheduled(c=[1, 2]),
            ValueError,
            "follows c, but the Family has a, b",
        ),
    ],
)
def test_bad_knots_are_named(call, error, words):
    with pytest.raises(error, match=words):
        jp.place_region(FAMILY, structure=call())


def test_a_schedule_needs_a_family():
    with pytest.raises(TypeError, match="needs a Family"):
        jp.place_region(FAMILY.at(), structure=jp.Scheduled(a=[1, 2]))


@pytest.mark.slow
def test_a_gain_follows_two_parameters_while_a_third_stays_unknown():
    family = jp.Family(
        lambda a, b, c: jp.System(a + c, b), a=(0, 10), b=(1, 2), c=(-0.2, 0.2)
    )
    structure = jp.Scheduled(b=[1, 1.3, 1.6, 2], a=[0, 10])
    design = jp.place_region(
        family, jp.Region(min_decay=1, max_decay=2), structure=structure
    )
    assert design.proved and design.K.shape == (4, 2, 1, 1)
    for a, b in itertools.product(np.linspace(0, 10, 11), np.linspace(1, 2, 41)):
        rows = [np.interp(a, [0, 10], x) for x in design.K[..., 0, 0]]
        assert -1.8 < a - b * (K := np.interp(b, [1, 1.3, 1.6, 2], rows)) < -1.2
    assert design.at(a=a, b=b).K.item() == pytest.approx(K)


def reactor(xp, x, u):
    """Seborg et al., Process Dynamics and Control: a concentration and a temperature."""
    k = 34930800 * xp.exp(-11843 / (1.985875 * x[1]))
    heat = 298.15 - x[1] + 11.92 * k * x[0] - 0.3 * (x[1] - u[0])
    return xp.array([10 - x[0] - k * x[0], heat])


def at_rest(xp, C):
    T = 11843 / 1.985875 / xp.log(34930800 * C / (10 - C))
    return [C, T], [T - (298.15 - T + 11.92 * (10 - C)) / 0.3]


@pytest.mark.slow
def test_the_reactor_gets_a_proved_schedule(tmp_path):
    def plant(C):
        return jp.linearize(
            lambda x, u: reactor(jnp, x, u), *at_rest(jnp, C), lambda x, u: x[1]
        )

    knots = np.linspace(2, 8.57, 5)
    design = jp.place_region(
        jp.Family(plant, C=(2, 8.57)),
        jp.Region(min_decay=0.3),
        structure=jp.Scheduled(jp.PID(terms="PI"), C=knots),
        limits=[hinf("S") <= 1.5],
    )
    assert design.proved and "C=5.285: ki" in repr(design)
    s, B, C = 1j * np.geomspace(1e-2, 1e3, 500), np.array([[0], [0.3]]), np.eye(2)[1:]
    for value in np.linspace(2, 8.57, 200):
        x, u = at_rest(np, value)
        A = np.array([reactor(np, x + 1e-20j * e, u).imag * 1e20 for e in np.eye(2)]).T
        kp, ki = (np.interp(value, knots, design.params[x][:, 0]) for x in ("kp", "ki"))
        assert closed_poles(A, B, C, jp.System(0, 1, ki, kp)).real.max() < -0.3
        peak = np.abs(1 / (1 + (kp + ki / s) * response(A, B, C, 0, s))).max()
        assert (
            peak <= design.limits[0].value * 1.001
            and peak <= design.coverage.bounds[0] <= 1.5
        )
    jp.save(tmp_path / "reactor.json", design)
    for member in (design.at(C=value), jp.load(tmp_path / "reactor.json").at(C=value)):
        assert (member.K.item(), member.params["ki"].item()) == pytest.approx((kp, ki))
    plt = pytest.importorskip("matplotlib.pyplot")
    assert jp.plot.schedule(design).lines[1].get_ydata()[-1] == pytest.approx(kp)
    assert "worst: C=" in jp.plot.step(design).get_title()
    plt.close("all")


def buck(L, C, R):
    a = R / (R + 0.005)
    return (
        [[-(0.02 + a * 0.005) / L, -a / L], [a / C, -a / R / C]],
        [12 / L, 0],
        [a * 0.005, a],
    )


@pytest.mark.slow
def test_the_sampled_buck_is_designed_and_proved():
    ranges = {"L": (8e-6, 12e-6), "C": (80e-6, 120e-6), "R": (0.5, 10)}
    delay = jp.tf(1, [1, 0], 2e-6)
    family = jp.Family(
        lambda **x: jp.discretize(jp.System(*buck(**x)), 2e-6) * delay, **ranges
    )
    limits = [hinf("S") <= 1.5, hinf("T") <= 1.3]
    design = jp.place_region(
        family, structure=jp.PID(), objective=-param("ki"), limits=limits
    )
    assert design.proved and design.params["ki"] > 4000
    assert 'hinf("S") is 1.49' in repr(design) and " at L=" in repr(design.limits[0])
    z, peaks = np.exp(1j * np.geomspace(1e-3, np.pi, 1500)), []
    for values in itertools.product(*(np.linspace(*x, 5) for x in ranges.values())):
        A, B, C = buck(*values)
        held = expm(np.vstack([np.c_[A, B], np.zeros(3)]) * 2e-6) * [[1], [1], [0]]
        plant = held, np.eye(3)[:, 2:], np.array([[*C, 0]])
        assert np.abs(closed_poles(*plant, design.controller)).max() < 1
        S = 1 / (1 + response(*plant, 0, z) * response(*design.controller.matrices, z))
        peaks.append([np.abs(S).max(), np.abs(1 - S).max()])
    assert np.all(np.max(peaks, axis=0) <= design.coverage.bounds)
    assert np.max(peaks, axis=0) == pytest.approx([1.5, 1.3], 0.01)


@pytest.mark.slow
def test_a_schedule_of_a_sampled_parametric_and_a_start_from_it(tmp_path):
    def PI(p):
        return jp.discretize(jp.tf([p["kp"], p["ki"]], [1, 0]), 0.1, "tustin")

    family = jp.Family(lambda b: jp.discretize(jp.System(-1, b), 0.1), b=(1, 4))
    structure = jp.Scheduled(jp.Parametric(PI, {"kp": 1.0, "ki": 1.0}), b=[1, 2, 4])
    region = jp.Region(min_decay=2, max_frequency=5)
    design = jp.place_region(family, region, structure=structure)
    assert design.proved
    for b in np.linspace(1, 4, 50):
        kp, ki = (np.interp(b, [1, 2, 4], design.params[x]) for x in ("kp", "ki"))
        plant = np.exp([[-0.1]]), -b * np.expm1([[-0.1]]), np.eye(1)
        s = np.log(closed_poles(*plant, jp.System(1, 0.1, ki, kp + ki / 20)) + 0j) / 0.1
        assert s.real.max() < -2 and np.abs(s).max() < 5
    again = jp.place_region(family, region, structure=structure, init=design)
    assert again.proved and again.stats.steps < design.stats.steps
    jp.save(tmp_path / "table.json", design)
    loaded = jp.load(tmp_path / "table.json")
    np.testing.assert_array_equal(loaded.params["ki"], design.params["ki"])
    with pytest.raises(ValueError, match="could not hold"):
        loaded.at(b=2)
