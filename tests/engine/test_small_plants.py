"""`Deflation` on small plants, solved and measured in lanes."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxpole as jp
from benchmarks.planted import random_pair
from jaxpole.engine.small_plants import _design
from jaxpole.linalg.lanes import Parts, in_lanes
from jaxpole.linalg.near_eigenvalues import eigenvalues_near
from jaxpole.solvers.state.small_deflation import deflate_small
from jaxpole.verdict.judging import judge_in_lanes
from tests import judge

# The last chunk of 64 overlaps the one before it.
kernel = jax.jit(jax.vmap(in_lanes(partial(_design, deflate_small, origin=0.0), 64)))


def shortcut(problems):
    A, B, poles = map(np.stack, zip(*problems, strict=True))
    parts = (A, B, poles.real, poles.imag, np.full(len(A), 1e-3))
    with jax.enable_x64(True):
        K, (x, y), error, settled = jax.tree.map(np.asarray, kernel(*parts))
    return K, x + 1j * y, error, settled


def problems(n, m, count=200):
    rng = np.random.default_rng(n)
    return [random_pair(rng, n, m) for _ in range(count)]


@pytest.mark.parametrize(("n", "m"), [(4, 1), (7, 3)])
def test_plants_in_general_position_take_it_in_any_units(n, m):
    rng = np.random.default_rng(0)
    cases = [
        (*judge.change_units(rng, A, B, np.eye(n), 3)[:2], rng.permutation(poles))
        for A, B, poles in problems(n, m)
    ]
    K, found, error, settled = shortcut(cases)
    assert settled.mean() > 0.97 and np.median(error) < 1e-11
    for k in np.flatnonzero(settled):
        A, B, poles = cases[k]
        assert judge.pole_error((A, B), K[k], poles) < 1e-5
        assert judge.distance(found[k], judge.poles_of((A, B), K[k])) < 1e-5
        assert np.array_equal(found[k].imag == 0, poles.imag == 0)


def test_it_declines_what_it_cannot_vouch_for():
    cases = problems(4, 1)
    A, B, poles = cases[0]
    hard = [
        (A, 0 * B, poles),
        (np.diag([-1.0, 1, 2, 3]), np.c_[[0.0, 1, 1, 1]], -np.arange(1.0, 5)),
        (A, B, np.array([-1.0, -1, -2, -3])),
        (A, B, np.array([0.0, -1, -2, -3])),
        (A, B, np.array([-1 + 1j, -1, -2, -3])),
        (A * np.nan, B, poles),
        *((A, B, poles * 10.0**k) for k in (5, 9, 20, 90, -5, -20, -200)),
    ]
    settled = shortcut(hard + cases[len(hard) :])[3]
    assert not settled[: len(hard)].any() and settled[len(hard) :].mean() > 0.97


def test_a_batch_gets_the_gains_of_single_calls():
    cases = problems(7, 3)
    for K, case in zip(shortcut(cases)[0][-3:], cases[-3:], strict=True):
        assert np.allclose(K, jp.place(*case, solver=jp.Deflation()).K, rtol=1e-8)


def test_nested_batches_share_the_lanes():
    def scaled_sum(x, y):
        return (x * y).sum(axis=0)

    x, y = np.arange(15.0).reshape(5, 3), np.arange(6.0).reshape(2, 3)
    inner = jax.vmap(in_lanes(scaled_sum, 4), (None, 0))
    assert np.array_equal(jax.vmap(inner, (0, None))(x, y), x @ y.T)


def test_eigenvalues_are_measured_and_not_copied_from_the_guesses():
    rng = np.random.default_rng(0)
    M = rng.normal(size=(5, 5))
    true = np.linalg.eigvals(M)
    guesses = true[:, None] * (1 + np.array([1e-7, 1e-5, 0]))
    guesses[0, 2] = guesses[1, 2]
    with jax.enable_x64(True):
        (x, y), near = jax.jit(eigenvalues_near)(
            np.dstack([M] * 3), Parts(guesses.real, guesses.imag), 1e-6 * abs(guesses)
        )
    assert near.tolist() == [True, False, False]
    assert (
        np.abs(np.asarray(x) + 1j * np.asarray(y) - true[:, None])[:, 0].max() < 1e-13
    )


def test_a_pole_within_rtol_but_across_the_boundary_is_no_success():
    def met(target, pole, discrete):
        def poles_near(A, K, reach):
            return Parts(*np.reshape([pole.real, pole.imag], (2, 1, 1))), np.array(
                [True]
            )

        targets = Parts(*np.reshape([target.real, target.imag], (2, 1, 1)))
        one = np.ones((1, 1, 1))
        with jax.enable_x64(True):
            return judge_in_lanes(poles_near, one, one, targets, 1e-3, discrete)[2][0]

    assert met(-1e-7 + 2j, -2e-7 + 2j, False) and not met(-1e-7 + 2j, 1e-7 + 2j, False)
    assert met(0.9999999j, 0.9999998j, True) and not met(0.9999999j, 1.0000001j, True)
