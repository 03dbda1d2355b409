from fractions import Fraction

import jax
import numpy as np
import pytest
import sympy

import jaxpole as jp

A, B, C = [[0, 1], [0, 0]], [[0], [1]], [[1, 0], [0, 1]]
PLANT = (A, B, C)


def output(poles=(-1, -2), **keywords):
    return jp.place_output(PLANT, poles, **keywords)


CASES = [
    (lambda: jp.System([[1, 2]], B), "A must be square"),
    (lambda: jp.System([[1, 2], [3]], B), "A is ragged"),
    (lambda: jp.System([[0, np.nan], [0, 0]], B), r"A\[0, 1\] is nan"),
    (lambda: jp.System(A, [[0], [np.inf]]), "B must be finite"),
    (lambda: jp.System(A, [[1]]), "B must have 2 rows"),
    (lambda: jp.System(A, [[1j], [0]]), "B must be real"),
    (lambda: jp.System(A, "B"), "B must hold numbers"),
    (lambda: jp.System(A, B, [[1, 0, 0]]), "C must have 2 columns"),
    (lambda: jp.System(A, B, C, 3), "D must have shape"),
    (lambda: jp.System(A, B, dt=-1), "dt must be positive"),
    (lambda: jp.System(np.zeros((3, 2, 2)), B), "A must be a matrix"),
    (lambda: jp.place(A, np.zeros((2, 0)), [-1, -2]), "B is empty"),
    (lambda: jp.place_output(A, [-1]), "plant must be"),
    (lambda: output([-1 + 1j, -2]), "poles holds .* without its conjugate"),
    (lambda: output([-1 + 1j, -1 + 1j]), "without its conjugate"),
    (lambda: output([-1 + 1j, -1 - 1.001j]), "without its conjugate"),
    (lambda: output([-1, -2, -3]), "too many poles"),
    (lambda: output([]), "poles is empty"),
    (lambda: output([-1, np.nan]), "poles must be finite"),
    (lambda: output([[-1, 1], [-1, -1]]), "poles must be a flat list"),
    (lambda: output(approximate="yes"), "approximate must be"),
    (lambda: output([-1], approximate="coefficients"), "needs all 2 poles"),
    (lambda: output(init=[[1, 2, 3]]), "init must have the gain's shape"),
    (lambda: output(starts=0), "starts must be at least 1"),
    (lambda: output(seed=0.5), "seed must be"),
    (lambda: output(rtol=0), "rtol must be positive"),
    (lambda: output(rtol=42), "rtol must lie between 0 and 1"),
    (lambda: jp.place(A, B, [-1, -2], rtol=42), "rtol must lie between"),
    (lambda: jp.place_region(PLANT, rtol=1), "rtol must lie"),
    (
        lambda: jp.System(sympy.Matrix([sympy.Symbol("k")]), 1),
        "substitute a value for k",
    ),
    (lambda: output(solver="flow"), "solver for place_output"),
    (lambda: output(solver=jp.Deflation()), "state feedback only"),
    (lambda: output(structure=[[1, 0]]), "structure must be"),
    (lambda: output(structure=jp.Pattern([[1], [1]])), "mask must have the gain's"),
    (lambda: output(structure=jp.Decentralized([(0, 2)])), "names output 2"),
    (lambda: jp.Pattern([[0, 0]]), "mask has no free entry"),
    (lambda: jp.Pattern([[0.5, 0]]), "mask must hold only 0 and 1"),
    (lambda: jp.Pattern([[1, 0]], [[1, 2, 3]]), "fixed must have"),
    (lambda: jp.Decentralized([]), "stations is empty"),
    (lambda: jp.Decentralized([0, 1]), "stations must be a list of"),
    (lambda: jp.Decentralized([([-1], [0])]), "must be at least 0"),
    (lambda: jp.Affine([[0, 0]], [[1, 1]]), "basis must be a list of matrices"),
    (lambda: jp.Affine([[0, 0]], [[[0, 0]]]), "basis is all zero"),
    (lambda: jp.Region(min_decay=2, max_decay=1), "empty: max_decay .* min_decay"),
    (lambda: jp.Region(min_decay=2, max_frequency=2), "empty: max_frequency"),
    (lambda: jp.Region(min_damping=1.2), "min_damping must be"),
    (lambda: jp.Region(min_decay=np.nan), "min_decay must be finite"),
    (lambda: jp.Region(min_decay=3) & jp.Region(max_decay=2), "region is empty"),
    (lambda: jp.Disc(0, -1), "radius must be positive"),
    (lambda: jp.Disc(1j, 1), "center must be real"),
    (lambda: jp.Disc(0, 1) & jp.Disc(3, 1), "region is empty"),
    (lambda: jp.place_region(PLANT, jp.Disc(0, 1) & jp.Region(2)), "region is empty"),
    (lambda: jp.place_region(PLANT, [-1, -2]), "region must be"),
    (lambda: jp.place_region(PLANT, solver=jp.Deflation()), "solver for place_region"),
    (lambda: jp.PseudoInverseFlow(max_steps=0), "max_steps must be"),
    (lambda: jp.RegionContinuation(closing=1), "closing must be"),
    (lambda: jp.examples.load("boiler"), "no example is named"),
    (lambda: jax.jit(lambda p: jp.find_solutions(PLANT, p))(-np.ones(2)), "concrete"),
]


@pytest.mark.parametrize(("call", "cause"), CASES, ids=[cause for _, cause in CASES])
def test_bad_input_is_named(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_flat_and_default_matrices():
    plant = jp.System(A, [0, 1], [1, 0], 0)
    assert (plant.B.shape, plant.C.shape, plant.D.shape) == ((2, 1), (1, 2), (1, 1))
    np.testing.assert_array_equal(jp.System(A, B).C, np.eye(2))


@pytest.mark.parametrize("convert", [sympy.Matrix, list, lambda x: np.array(x, object)])
def test_exact_numbers_are_numbers(convert):
    plant = jp.System(
        convert([[0, 1], [Fraction(1, 4), sympy.sqrt(4)]]), convert([0, 1])
    )
    assert plant.A.tolist() == [[0, 1], [0.25, 2]] and plant.A.dtype == np.float64
    K = jp.place(plant, convert([-1 + sympy.I, -1 - sympy.I])).K
    np.testing.assert_allclose(K, [[2.25, 4]])


def test_an_infinite_upper_bound_is_no_bound():
    for region in (jp.Region(0, None, 0, np.inf), jp.Region(0, np.inf, 0)):
        assert repr(region) == "Region(min_decay=0, min_damping=0)"


def test_intersection_keeps_the_tighter_bounds():
    region = jp.Region(1, 10) & jp.Disc(-3, 4) & jp.Region(2, 20, min_damping=0.5)
    expected = "Region(min_decay=2, max_decay=10, min_damping=0.5) & Disc(-3, 4)"
    assert repr(region) == expected
