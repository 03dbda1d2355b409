import numpy as np
import pytest

import jaxpole as jp
from benchmarks.planted import planted_poles
from tests import judge

EX1, EX2, EX3 = (jp.examples.load(f"tarokh2008_ex{k}") for k in (1, 2, 3))
FLOW = jp.PseudoInverseFlow()


def test_tarokh_example_1():
    design = jp.place_output(EX1.plant, EX1.poles)
    assert judge.coefficient_error(EX1.plant, design.K, EX1.poles) < 1e-10
    assert design.success is True and design.status is jp.Status.SUCCESS
    assert design.stats.method == "PseudoInverseFlow"
    assert isinstance(design.K, np.ndarray) and design.K.dtype == np.float64
    np.testing.assert_array_equal(design.controller.D, design.K)
    assert "success" in repr(design)


def test_rtol_decides_the_verdict_and_not_the_gain():
    loose, strict = (
        jp.place_output(EX1.plant, EX1.poles, rtol=rtol, throw=False)
        for rtol in (0.5, 1e-30)
    )
    np.testing.assert_array_equal(loose.K, strict.K)
    assert loose.success and strict.status is jp.Status.INACCURATE


@pytest.mark.slow
def test_null_space_term_lowers_the_closed_loop_norm_and_the_path_is_saved():
    plain = jp.PseudoInverseFlow(null_space=0, save_path=True)
    rng, ratios = np.random.default_rng(0), []
    for _ in range(100):
        plant, poles = planted_poles(rng, 5, 3, 2)
        init = rng.normal(size=(3, 2))
        without = jp.place_output(plant, poles, solver=plain, init=init)
        default = jp.place_output(plant, poles, init=init)
        norms = [
            np.linalg.norm(judge.closed_loop(plant, d.K)) for d in (default, without)
        ]
        ratios.append(norms[0] / norms[1])
    assert np.mean(ratios) < 0.97

    path = without.path
    assert (path.t[0], path.t[-1]) == (0, 1) and np.all(np.diff(path.t) >= 0)
    np.testing.assert_array_equal(path.K[-1], without.K)
    for K, row in zip(path.K, path.poles, strict=True):
        assert judge.pole_error(plant, K, row) < 1e-6


@pytest.mark.slow
def test_tarokh_example_2_is_only_approximate():
    plant, poles = EX2.plant, EX2.poles
    by_coefficients = jp.place_output(plant, poles, approximate="coefficients")
    found = np.poly(judge.closed_loop(plant, by_coefficients.K))
    assert np.linalg.norm(found - np.poly(poles)) <= 0.00221
    by_poles = jp.place_output(plant, poles, approximate="poles")
    assert judge.pole_error(plant, by_poles.K, poles) < 0.003
    for design in (by_coefficients, by_poles):
        assert design.status is jp.Status.APPROXIMATE and not design.success


def test_tarokh_example_3_has_eight_real_solutions():
    designs = jp.find_solutions(
        EX3.plant, EX3.poles, structure=EX3.structure, starts=512
    )
    assert len(designs) == 8
    assert len({tuple(d.K.round(3).ravel()) for d in designs}) == 8
    for design in designs:
        assert judge.coefficient_error(EX3.plant, design.K, EX3.poles) < 1e-9
        assert not design.K[:2, 2].any() and not design.K[2, :2].any()
    published = [[-0.9785, -2.0288, 0], [-1.4546, -2.2433, 0], [0, 0, 0.5675]]
    np.testing.assert_allclose(designs[0].K, published, atol=1e-4)


def test_fixed_entries_are_exact():
    mask, rng = (
        np.array([[1, 0, 1], [0, 1, 1], [0, 0, 1]], bool),
        np.random.default_rng(0),
    )
    K = rng.normal(size=(3, 3))
    poles = judge.poles_of(EX3.plant, K).astype(complex)
    design = jp.place_output(EX3.plant, poles, structure=jp.Pattern(mask, K))
    np.testing.assert_array_equal(design.K[~mask], K[~mask])
    assert judge.pole_error(EX3.plant, design.K, poles) < 1e-9


def test_a_fixed_mode_is_named_unless_it_is_a_target():
    A, B, C = judge.matrices(EX3.plant)[:3]
    A, B, C = A.copy(), B.copy(), C.copy()
    # Only the second station drives the last state, and only the first one sees it.
    A[4], A[:, 4], A[2:4, :2], C[:, 4] = 0, 0, 0, [1, 0, 0]
    A[4, 4] = 2
    with pytest.raises(jp.PlacementError, match=r"mode at 2\.0 is fixed") as failure:
        jp.place_output((A, B, C), EX3.poles, structure=EX3.structure)
    assert failure.value.design.status is jp.Status.FIXED_MODE

    K = np.diag([0.5, 1, 0]) + np.eye(3, k=1) * [0, 1, 0]
    poles = judge.poles_of((A, B, C), K).astype(complex)
    design = jp.place_output((A, B, C), poles, structure=EX3.structure)
    assert judge.pole_error((A, B, C), design.K, poles) < 1e-9


def test_no_real_solution_fails_and_says_so():
    case = jp.examples.load("no_real_solution")
    with pytest.raises(jp.PlacementError, match="no real gain") as failure:
        jp.place_output(case.plant, case.poles)
    design = failure.value.design
    assert (
        not design.success and judge.pole_error(case.plant, design.K, case.poles) > 0.01
    )
    assert jp.find_solutions(case.plant, case.poles, starts=16) == []


def test_affine_structure_with_feedthrough_in_discrete_time():
    rng = np.random.default_rng(1)
    (A, B, C), _ = planted_poles(rng, 3, 2)
    plant = jp.System(np.eye(3) + 0.01 * A, 0.01 * B, C, 0.3 * np.eye(2), dt=0.01)
    basis = [[[1, 0], [0, 1]], [[0, 1], [0, 0]], [[0, 0], [1, 0]]]
    structure = jp.Affine([[0.25, 0], [0, 0]], basis)
    poles = judge.poles_of(plant, [[0.75, -0.4], [0.3, 0.5]]).astype(complex)
    design = jp.place_output(plant, poles, structure=structure)
    assert judge.pole_error(plant, design.K, poles) < 1e-12
    assert design.K[0, 0] - design.K[1, 1] == pytest.approx(0.25)


def test_too_few_parameters_are_not_assignable():
    plant = ([[0, 1], [0, 0]], [[0], [1]], [[1, 0]])
    design = jp.place_output(plant, [-1, -2], throw=False)
    assert design.status is jp.Status.NOT_ASSIGNABLE


@pytest.mark.parametrize(
    "poles", [[-1, -2, -3], [-2, -2, -2], [-1 + 1j, -1 - 1j, -3], [-2, -2, -2.00001]]
)
def test_partial_placement(poles):
    poles = np.array(poles, complex)
    design = jp.place_output(EX1.plant, poles, solver=FLOW)
    found = np.poly(judge.closed_loop(EX1.plant, design.K))
    assert np.abs(np.polydiv(found, np.poly(poles).real)[1]).max() < 1e-9
    assert len(design.poles) == 5


@pytest.mark.parametrize(("n", "m", "count"), [(10, 4, 40), (20, 6, 20), (50, 10, 20)])
def test_planted_problems(n, m, count):
    rng, solved = np.random.default_rng(n), 0
    for _ in range(count):
        plant, poles = planted_poles(rng, n, m)
        design = jp.place_output(plant, poles, throw=False)
        solved += judge.pole_error(plant, design.K, poles) < 1e-6
    assert solved >= 0.95 * count


@pytest.mark.parametrize("seed", range(10))
def test_units_time_scale_and_pole_order_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    plant, poles = planted_poles(rng, 10, 4)
    A, B, C = judge.change_units(rng, *plant, decades=4)
    speed = 10 ** rng.uniform(-6, 6)
    plant, poles = (speed * A, B, C), speed * rng.permutation(poles)
    assert judge.pole_error(plant, jp.place_output(plant, poles).K, poles) < 1e-9


def test_targets_on_the_open_loop_poles():
    (A, B, C), _ = planted_poles(np.random.default_rng(0), 10, 4)
    poles = np.linalg.eigvals(A).astype(complex)
    poles[np.argmin(np.abs(poles.imag))] -= 1
    assert (
        judge.pole_error((A, B, C), jp.place_output((A, B, C), poles).K, poles) < 1e-10
    )


def test_a_failure_says_which_link_would_free_the_mode():
    plant = (np.diag([2.0, -1, -3]), [[1, 0], [1, 0], [0, 1]], [[0, 1, 0], [1, 0, 1]])
    with pytest.raises(
        jp.PlacementError, match="a link from output 1 to input 0 would"
    ):
        jp.place_output(plant, [-2, -4, -5], structure=jp.Pattern(np.eye(2)))
