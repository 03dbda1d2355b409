"""The tuner's quadratic programme, and the peaks that it is given."""

import jax
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.linalg.frequency.scans import peak_gains
from jaxpole.solvers.tuning.multipliers import multipliers
from tests import judge


def test_multipliers_meet_the_conditions_of_a_minimum():
    rng, groups = (
        np.random.default_rng(0),
        np.repeat(np.eye(2, dtype=bool), [4, 6], axis=1),
    )
    solve = jax.jit(lambda Q, b, first: multipliers(Q, b, groups, first))
    for _ in range(200):
        # Fewer parameters than rows, a row twice, one of zeros, and one that is padding.
        J, b = rng.normal(size=(10, 3)) * 10 ** rng.uniform(-2, 2), rng.normal(size=10)
        J[1], J[-1], b[-1], b[5] = J[0], 0, 0, -np.inf
        first = np.eye(10)[0] + 10 ** rng.uniform(0, 4) * np.eye(10)[-1]
        with jax.enable_x64(True):
            w = np.asarray(solve(J @ J.T, b, first))
        np.testing.assert_allclose(groups @ w, groups @ first)
        levels = b - J @ J.T @ w
        tops = np.max(np.where(groups, levels, -np.inf), axis=1) @ groups
        assert w.min() >= 0 and np.all(tops[w > 0] - levels[w > 0] < 1e-7)


@pytest.mark.parametrize("dt", [None, 1e-3])
def test_a_scan_finds_the_norm_however_narrow_its_peak(dt):
    rng, scan = np.random.default_rng(0), jax.jit(peak_gains, static_argnums=1)
    for _ in range(30):
        rates, damping = 10 ** rng.uniform(-1, 3, 3), 10 ** rng.uniform(-6, 0, 3)
        A = np.kron(np.diag(rates), [[0, 1], [-1, 0]]) - np.diag(
            np.repeat(rates * damping, 2)
        )
        plant = jp.System(
            A, rng.normal(size=6) * np.repeat(rates * damping, 2), rng.normal(size=6)
        )
        plant = plant if dt is None else jp.discretize(plant, dt)
        with jax.enable_x64(True):
            found = float(scan(plant.matrices, dt is not None).max())
        assert found == pytest.approx(judge.peak_gain(plant), rel=1e-5)


def test_a_system_with_many_ports_gives_its_norm_alone():
    rng, scan = np.random.default_rng(0), jax.jit(peak_gains, static_argnums=1)
    A, B, C = rng.normal(size=(3, 8, 8))
    stable, unstable = (jp.System(A - A.T + x * np.eye(8), B, C) for x in (-0.1, 0.1))
    with jax.enable_x64(True):
        found, none = (np.asarray(scan(x.matrices, False)) for x in (stable, unstable))
    assert found == pytest.approx([judge.peak_gain(stable)], rel=1e-8)
    assert none == [np.inf]
