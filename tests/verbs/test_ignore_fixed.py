"""Regions that let fixed modes stay outside."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag, solve_continuous_lyapunov
from scipy.optimize import linear_sum_assignment, minimize_scalar

import jaxpole as jp
from jaxpole.cli import main
from jaxpole.linalg.realisation import Realisation
from jaxpole.model.targets.ignored_modes import Ignored, without

from .. import judge

REGION = jp.Region(min_decay=1, min_damping=0.5)
DIAGONAL = jp.Pattern(np.eye(2))
CORE = np.array([[0.5, 1], [-1, 0.2]])


def with_hidden(block, seen=True):
    """Two movable modes, and two that are uncontrollable if seen, or else unobservable."""
    A, B = block_diag(CORE, block), np.vstack([[[1, 0.3], [0.2, 1]], np.zeros((2, 2))])
    A[:2, 2:], C = 1, np.array([[1.0, 0, 1, 2], [0, 1, -1, 1]])
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    A, B, C = Q @ A @ Q.T, Q @ B, C @ Q.T
    return (A, B, C) if seen else (A.T, C.T, B.T)


def others(plant, design, fixed):
    """The closed loop's poles but the fixed ones, which the design must list."""
    assert judge.distance(design.fixed_modes, fixed) < 1e-6
    assert len(design.fixed_modes) == len(fixed)
    poles = judge.poles_with(plant, design.controller)
    gaps = np.abs(np.subtract.outer(fixed, poles))
    rows, columns = linear_sum_assignment(gaps)
    assert gaps[rows, columns].max() < 1e-5
    return np.delete(poles, columns)


@pytest.mark.parametrize("seen", [True, False])
@pytest.mark.parametrize(
    ("block", "fixed"),
    [
        ([[0, 0], [0, -4]], [0]),
        ([[0, 1], [0, 0]], [0, 0]),
        ([[0, 3], [-3, 0]], [3j, -3j]),
        ([[1e4, 0], [0, 2]], [1e4, 2]),
    ],
)
def test_hidden_modes_stay_and_the_others_get_a_modest_gain(block, fixed, seen):
    plant = with_hidden(np.array(block, float), seen)
    design = jp.place_region(plant, REGION, ignore_fixed=True)
    poles = others(plant, design, fixed)
    assert judge.inside(poles, 1, None, 0.5) and np.linalg.norm(design.K) < 15
    assert 0 < design.margin <= np.min(-1 - poles.real) + 1e-6


def test_the_report_and_the_file_list_what_was_ignored(tmp_path, capsys):
    plant = with_hidden(np.diag([2.0, -4]))
    with pytest.raises(jp.PlacementError, match="ignore_fixed=True"):
        jp.place_region(plant, REGION)
    design = jp.place_region(plant, REGION, ignore_fixed=True)
    assert "ignored: 2; the closed loop is unstable" in design.message
    jp.save(tmp_path / "design.json", design)
    saved = jp.load(tmp_path / "design.json")
    assert repr(saved) == repr(design) and saved.fixed_modes == pytest.approx([2])

    jp.save(tmp_path / "plant.json", jp.System(*plant))
    bounds = ["--min-decay", "1", "--min-damping", "0.5"]
    assert (
        main(["region", str(tmp_path / "plant.json"), *bounds, "--ignore-fixed"]) == 0
    )
    assert "ignored 2 (fixed modes)" in capsys.readouterr().out


def test_a_mode_that_only_the_structure_fixes():
    # From input 0 to output 1 there is a zero at 1, where input 1 drives a mode that
    # only output 0 sees. No change of A alone would move that mode and no other.
    A = np.diag([1.0, 0.5, -0.5, -6])
    B, C = [[0, 1], [1, 1], [1, 0], [1, 2]], [[1, 1, 0, 1], [0, 1, -3, 0]]
    plant = A, np.array(B, float), np.array(C, float)
    design = jp.place_region(plant, structure=DIAGONAL, ignore_fixed=True)
    assert judge.inside(others(plant, design, [1]), 0.01)
    flow = jp.GradientProjectionFlow()
    with pytest.raises(ValueError, match="default solver"):
        jp.place_region(plant, structure=DIAGONAL, ignore_fixed=True, solver=flow)


def test_only_the_pole_of_a_fixed_mode_is_passed_over():
    def left(modes, poles):
        with jax.enable_x64(True):
            padded = np.append(modes, [np.nan] * (len(poles) - len(modes))) + 0j
            return set(
                without(Ignored(padded, -9.0, 1.0), np.array(poles) + 0j).real.tolist()
            )

    assert left([2], [2, 2.001, -1]) == {2.001, -1}
    assert left([2], [2.001, 3, -1]) == {2.001, 3, -1}
    # A movable pole on top of the mode, which rounding has split across the boundary.
    assert left([0], [1e-9, -1.1e-9, -1]) == {1e-9, -1.1e-9, -1}
    assert left([2, 2, 3], [2, 2, 3]) == {-9}


def test_it_needs_concrete_input():
    A, B, C = with_hidden(np.eye(2))
    with pytest.raises(TypeError, match="ignore_fixed needs concrete input"):
        jax.jit(lambda A: jp.place_region((A, B, C), ignore_fixed=True).K)(A)


def motor(drift=0.0, gain=1.0):
    """Its angle is not measured."""
    return jp.System([[drift, 1], [0, -1]], [0, gain], [0, 1])


def test_robustness_ignores_what_the_design_ignored():
    design = jp.place_region(motor(-0.1), jp.Region(min_decay=2), ignore_fixed=True)
    # The last two: the mode has turned unstable, and the speed's has become fixed too.
    plants = [motor(-0.1), motor(-0.2), motor(0.1), motor(-0.1, gain=0.0)]
    found = jp.robustness(design, plants)
    assert found.met.tolist() == [True, True, False, False]
    assert found.margins[0] == pytest.approx(design.margin)
    design = jp.place_region(motor(), jp.Region(min_decay=2), ignore_fixed=True)
    plants[0] = motor()
    assert jp.robustness(design, plants).met.tolist() == [True, True, False, False]
    assert jax.jit(lambda x: jp.robustness(x, [motor()]).share)(design) == 1


@pytest.mark.slow
def test_the_abscissa_and_the_norms_skip_ignored_modes():
    abscissa, region = jp.objectives.abscissa, jp.Region(min_decay=2, max_decay=50)
    design = jp.place_region(motor(), region, ignore_fixed=True, objective=abscissa)
    assert (
        design.cost == pytest.approx(-1 - design.K.item()) == pytest.approx(-50, 1e-3)
    )
    limits = [abscissa <= -10, jp.objectives.hinf("S") <= 10]
    found = jp.robustness(design, [motor()], limits=limits).limits
    assert [x.value for x in found] == pytest.approx([design.cost, 1])


def network():
    """Three machines on a line, whose common angle drifts. Each gain adds damping."""
    L = np.array([[1.0, -1, 0], [-1, 3, -2], [0, -2, 2]])
    A = np.block([[0 * L, np.eye(3)], [-L, -0.1 * np.eye(3)]])
    return A, np.eye(6, 3, -3), np.eye(3, 6, 3)


def tuned_network(angles, **options):
    A, B, C = network()
    seen = np.vstack([np.c_[angles, 0 * angles], np.zeros((3, 6))])
    channel = jp.Channel(B, seen, Du=np.eye(6, 3, -3))
    return jp.place_region(
        (A, B, C),
        structure=jp.Affine(np.zeros((3, 3)), np.eye(3)[None]),
        objective=jp.objectives.h2(channel),
        ignore_fixed=True,
        **options,
    )


@pytest.mark.slow
def test_a_mode_that_a_channel_cannot_see_is_not_in_its_norm():
    differences = np.eye(3) - 1 / 3
    A, B, C = network()
    T = block_diag(np.linalg.svd(differences)[0][:, :2], np.eye(3))

    def norm(k):
        X = solve_continuous_lyapunov(T.T @ (A - k * B @ C) @ T, -T.T @ B @ B.T @ T)
        return np.sqrt(np.trace(X[:2, :2]) + k**2 * np.trace(X[2:, 2:]))

    best = minimize_scalar(norm, bounds=(0.01, 10))
    design = tuned_network(differences)
    assert design.cost == pytest.approx(norm(design.K[0, 0]), 1e-8)
    assert design.cost == pytest.approx(best.fun, 1e-5)
    # Here the errors are the angles themselves, whose drift is no finite cost.
    with pytest.raises(jp.PlacementError, match="objective is infinite"):
        tuned_network(np.eye(3), starts=2)


@pytest.mark.parametrize("dt", [None, 1e-3])
@pytest.mark.parametrize("seen", [True, False])
def test_only_a_hidden_mode_leaves_a_response(seen, dt):
    """A drifting double integrator, in mixed states and units."""
    A, B, C = with_hidden(np.array([[0, 1.0], [0, 0]]), seen)
    units = 10.0 ** np.array([-4, 0, 3, 1])
    A, B, C = A * units / units[:, None], B / units[:, None], C * units
    origin, step = (0, 1) if dt is None else (1, dt)
    A = origin * np.eye(4) + step * A
    ignored = Ignored(np.array([origin, origin, np.nan]) + 0j, origin - step, 2 * step)
    with jax.enable_x64():
        moved = jax.jit(lambda *x: ignored.passed_over(Realisation(*x, 0), bool(dt)).A)
        hidden = np.asarray(moved(A, B, C))
        shown = moved(A, B + 1e-3 / units[:, None], C + 1e-3 * units)
    poles = (np.linalg.eigvals(hidden) - origin) / step
    assert judge.distance(poles, [-1, -1, *np.linalg.eigvals(CORE)]) < 1e-5
    s = (origin + 0.3j * step) * np.eye(4)
    responses = [C @ np.linalg.solve(s - X, B) for X in (A, hidden)]
    np.testing.assert_allclose(*responses, 1e-7)
    np.testing.assert_array_equal(shown, A)


def test_the_reports_margins_leave_out_a_hidden_mode():
    design = jp.place_region(motor(), jp.Region(min_decay=2), ignore_fixed=True)
    # The loop is K / (s + 1).
    phase = 180 - np.degrees(np.arccos(1 / design.K.item()))
    assert f"phase {phase:.3g} deg" in repr(design)


def test_sampling_does_not_count_an_ignored_mode_against_a_limit():
    plant = jp.System(np.diag([-1.0, 0]), [1, 0], [1, 0])
    limits = [jp.objectives.hinf("S") <= 1.5]
    design = jp.place_region(
        plant, jp.Region(2), limits=limits, ignore_fixed=True, starts=1
    )
    assert not jp.DigitalController(design, dt=1e-3).lost
