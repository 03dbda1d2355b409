"""Worst cases and margins over ranges, against published figures and dense sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.objectives import abscissa, gain_norm, hinf, phase_margin
from jaxpole.verbs.worst_case import survey_of
from jaxpole.verdict.ranges.proof import NotProved, Proof
from jaxpole.verdict.ranges.survey import Survey

from .drawn import Case, middle_only


def island(r, **ranges):
    """Ackermann, Hu and Kaesbauer 1990: under a gain of 1, unstable within r of (1, 1)."""

    def plant(p, q):
        return jp.tf(1, [1, p + q + 1, p + q + 3, r**2 + 6 * p + 6 * q + 2 * p * q])

    return jp.Family(plant, **{"p": (0.3, 2.5), "q": (0, 1.7)} | ranges)


def lags(**ranges):
    return jp.Family(lambda k, a=1.0: jp.tf(k, [1, 2 + a, 1 + 2 * a, a]), **ranges)


def test_a_family_sees_what_its_function_reads_now():
    def plant(k):
        return jp.tf(k * supply, [1, 3, 3, 1])

    supply = 1.0
    family = jp.Family(plant, k=(1, 2))
    assert jp.worst_case(abscissa, family, 1).bound < 0
    supply = 5.0
    # The loop's poles are the cube roots of minus its gain, less 1.
    found = jp.worst_case(abscissa, family, 1)
    assert found.value == pytest.approx(10 ** (1 / 3) / 2 - 1, 1e-6)
    assert jp.parameter_margin(family, 1).upper < 1
    assert jp.frequency_response(family.at(k=2), [0]).item() == pytest.approx(10)


def check_seeded(seed, monkeypatch, **kinds):
    """The bound holds, with the search and without it."""
    if seed % 4 > 1:
        monkeypatch.setattr(Survey, "search", middle_only)
    found, judged = Case.drawn(seed, **kinds).trial(seed % 2)
    if judged == np.inf:
        assert found.value == found.bound == np.inf and not found.proved
    else:
        assert found.proved and judged <= found.bound
        assert 0 < found.bound - found.value <= 0.01 * abs(found.value)


@pytest.mark.parametrize("seed", range(8))
def test_no_sample_passes_a_bound(seed, monkeypatch):
    check_seeded(seed, monkeypatch, shapes=[0], variants=2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_nor_with_several_ports_or_in_discrete_time(seed, monkeypatch):
    check_seeded(2 * seed + 1, monkeypatch, shapes=[2 + seed % 2], variants=2)


def blind_proof(family, K, **request):
    """One that hears nothing of the members, so that only its own bounds can stop it."""
    survey = survey_of(family, K, **request)
    survey.measure = lambda _: survey.badness
    return Proof(survey, 3000)


@pytest.mark.parametrize("shape", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_level_just_under_the_peak_is_never_proved(shape):
    case = Case.drawn(shape, [shape], variants=1)
    peak = case.worst(case.peaks)
    with jax.enable_x64():
        proof = blind_proof(case.family, case.K, objective=case.norm)
        assert peak <= proof.bound(case.norm, 1.002 * peak, 1, np.inf)
        with pytest.raises(NotProved):
            proof.bound(case.norm, 0.9999 * peak, 1, np.inf)


@pytest.mark.parametrize("damping", [0.3, 0.002])
def test_a_weighted_channel_with_a_sliding_resonance(damping):
    family = jp.Family(
        lambda w: jp.System([[0, 1], [-w * w, -2 * damping * w]], [0, w * w], [1, 0]),
        w=(3, 5),
    )
    norm = hinf(jp.Channel([0, 25], [1, 0], Du=2, Dy=1), jp.tf([2, 2e-9], [1, 1e-9]))
    peak = 2 * 25 / 9 / (2 * damping * np.sqrt(1 - damping**2))
    with jax.enable_x64():
        proof = blind_proof(family, 0, objective=norm)
        assert peak <= proof.bound(norm, 1.005 * peak, 1, np.inf)
        with pytest.raises(NotProved):
            proof.bound(norm, 0.999 * peak, 1, np.inf)


def test_a_peak_at_infinite_frequency_is_not_missed():
    family = jp.Family(
        lambda d: jp.System(-1, 1, 1, d), d=(-0.5, 0)
    )  # S ends at 1 / (1 + d)
    with jax.enable_x64():
        proof = blind_proof(family, 1, objective=hinf("S"))
        assert proof.bound(hinf("S"), 2.01, 1, np.inf) >= 2
        with pytest.raises(NotProved):
            proof.bound(hinf("S"), 2 - 1e-9, 1, np.inf)


# The poles are w exp(+-2.3j), for w from 2 to 3, and a double one at -2.5.
EDGES = {
    "min_decay": -2 * np.cos(2.3),
    "max_decay": 2.5,
    "min_damping": -np.cos(2.3),
    "max_frequency": 3,
}


@pytest.mark.parametrize("dt", [None, pytest.param(0.2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", [*EDGES, "disc"])
def test_each_bound_of_a_region_is_proved_up_to_its_edge_only(name, dt):
    def plant(w):
        system = jp.tf(1, [1, -2 * np.cos(2.3) * w, w * w]) * jp.tf(1, [1, 5, 6.25])
        return system if dt is None else jp.discretize(system, dt)

    def region(room):
        if name == "disc":
            edge = 3 if dt is None else np.exp(2 * np.cos(2.3) * dt)
            return jp.Region(min_decay=-9) & jp.Disc(0, edge * (1 + room))
        return jp.Region(
            **{name: EDGES[name] * (1 - room if "min" in name else 1 + room)}
        )

    with jax.enable_x64():
        proof = blind_proof(jp.Family(plant, w=(2, 3)), 0)
        proof.region(region(1e-2), 0, np.inf)
        with pytest.raises(NotProved):
            proof.region(region(-1e-5), 0, np.inf)


@pytest.mark.parametrize("r", [0.5, 0.001])
def test_an_unstable_island_is_found(r):
    found = jp.worst_case(abscissa, island(r), 1, max_boxes=2000)
    assert found.value > 0 and np.hypot(found.at["p"] - 1, found.at["q"] - 1) <= r
    assert r < 0.5 or 0.00914153 <= found.bound < 0.00924


def test_an_island_of_one_point_is_never_proved_stable():
    with jax.enable_x64(), pytest.raises(NotProved):
        blind_proof(island(0), 1).region(jp.Region(), 0, np.inf)
    assert jp.parameter_margin(island(0), 1, max_boxes=2000).lower < 0.4 / 1.1


@pytest.mark.slow
def test_the_margin_of_de_gaston_and_safonov():
    family = jp.Family(
        lambda a, b, c: jp.tf(800 * (1 + a), [1, 4 + b, 0]) * jp.tf(1, [1, 6 + c]),
        a=(-0.1, 0.1),
        b=(-0.2, 0.2),
        c=(-0.3, 0.3),
    )
    found = jp.parameter_margin(family, jp.tf([1, 2], [1, 10]))
    assert 0.99 * 3.4174 < found.lower < 3.4174 == pytest.approx(found.upper, 1e-4)
    assert found.at == pytest.approx({"a": 0.34174, "b": -0.68348, "c": -1.02522}, 1e-3)


@pytest.mark.slow
def test_ackermanns_crane_is_stable_for_all_its_loads():
    def crane(load):
        A = [
            [0, 1, 0, 0],
            [0, 0, load / 100, 0],
            [0, 0, 0, 1],
            [0, 0, -1 - load / 1e3, 0],
        ]
        return jp.System(A, [0, 1e-3, 0, -1e-4])

    found = jp.worst_case(
        abscissa, jp.Family(crane, load=(50, 2395)), [500, 2769, -21556, 0]
    )
    assert found.proved and -0.26 < found.value <= found.bound < -0.24


def test_margins_in_closed_form():
    # k / (s + 1)^3 under a gain of 1 is stable for k from -1 to 8.
    found = jp.parameter_margin(lags(k=(5, 6)), 1)
    assert 4.95 < found.lower < 5 == pytest.approx(found.upper)
    assert found.at == pytest.approx({"k": 8})
    lost = jp.parameter_margin(lags(k=(8, 10)), 1)
    assert lost.lower == lost.upper == 0 and "fails in the middle" in repr(lost)
    idle = jp.parameter_margin(lags(k=(5, 6)), 0)
    assert idle.lower == 1024 and idle.upper == np.inf and idle.at is None


def test_what_is_not_proved_says_why():
    stepped = jp.Family(lambda k: jp.tf(jnp.floor(k), [1, 3, 3, 1]), k=(1, 2.5))
    plain = jp.Family(lambda k: jp.tf(np.sqrt(k), [1, 3, 3, 1]), k=(1, 4))
    jumping = jp.Family(
        lambda k: jp.tf(jnp.where(k > 1.3, 2.0, 1.0), [1, 3, 3, 1]), k=(1, 2)
    )
    for family, budget, words in [
        (stepped, None, "floor"),
        (plain, None, "cannot trace"),
        (jumping, None, "near k=1.3, where fn jumps"),
        (lags(k=(1, 2)), 1, "budget of 1 boxes"),
    ]:
        found = jp.worst_case(hinf("S"), family, 1, max_boxes=budget)
        assert found.value == pytest.approx(5 / 3) and not found.proved
        assert found.bound == np.inf and words in found.reason
        assert "searched, not proved" in repr(found)


@pytest.mark.slow
def test_the_worst_of_a_margin_is_its_least():
    found = jp.worst_case(phase_margin(), lags(k=(2, 4)), 1)
    expected = 180 - 3 * np.degrees(np.arctan(np.sqrt(4 ** (2 / 3) - 1)))
    assert (found.value, found.at["k"], found.bound) == pytest.approx((expected, 4, 0))
    assert not found.proved


def test_listed_plants_are_all_measured():
    plants = [lags(k=(1, 2)).at(k=k) for k in (1, 3, 2)]
    found = jp.worst_case(abscissa + gain_norm, plants, 1)
    assert (
        found.value == found.bound == pytest.approx(3 ** (1 / 3) / 2) and found.at == 1
    )


@pytest.mark.slow
def test_a_member_has_derivatives():
    family = lags(k=(1, 2), a=(1, 3))
    assert jax.grad(lambda k: family.at(k=k).C.sum())(1.5) == 1
    assert np.trace(family.at(k=7).A) == -4


def wider(k):
    return jp.System(
        -np.eye(1 + (k > 1.8)), np.ones(1 + (k > 1.8)), np.ones(1 + (k > 1.8))
    )


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: lags(k=(2, 1)), ValueError, "range of k is reversed"),
        (lambda: lags(k=2), ValueError, r"k must be \(low, high\)"),
        (lambda: lags(k=(1, np.inf)), ValueError, "k must be finite"),
        (
            lambda: lags(k=(1, 2), b=(1, 2)),
            TypeError,
            "unexpected keyword argument 'b'",
        ),
        (lambda: lags(a=(1, 2)), TypeError, "missing a required argument: 'k'"),
        (lambda: lags(), ValueError, "needs a range"),
        (lambda: lags(k=(1, 2)).at(b=1), ValueError, "no parameter b"),
        (lambda: jp.Family(lambda k: k, k=(1, 2)), TypeError, "must be a System"),
        (lambda: jp.Family(wider, k=(1, 2)).at(k=2), ValueError, r"k=2, .*\(2, 1, 1\)"),
        (
            lambda: jp.Family(lambda k: jp.System(jnp.sqrt(k), 1), k=(-1, 2)).at(k=-1),
            ValueError,
            "member at k=-1, A must be finite",
        ),
        (
            lambda: jp.Family(lambda T: jp.System(1, 1, dt=T), T=(1, 2)),
            ValueError,
            "one sampling time",
        ),
        (
            lambda: jp.worst_case(abscissa, lags(k=(1, 2))),
            TypeError,
            "and a controller",
        ),
        (lambda: jp.worst_case(abscissa, lags(k=(1, 2)), [1, 2]), ValueError, "shape"),
        (lambda: jp.parameter_margin(jp.tf(1, [1, 1]), 1), TypeError, "needs a Family"),
        (
            lambda: jp.loop_margins(lags(k=(1, 2)), 1),
            TypeError,
            r"at\(\) for one member",
        ),
        (
            lambda: jax.jit(lambda K: jp.worst_case(abscissa, lags(k=(1, 2)), K))(1.0),
            TypeError,
            "not under jit",
        ),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
