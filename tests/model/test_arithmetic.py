"""`tf`, and products and sums of systems, against their responses in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpole as jp

S = 0.3 + 1.7j


def at(system, s=S):
    A, B, C, D = (np.asarray(X, float) for X in system.matrices)
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D


def drawn(rng, p, m, dt=None):
    n = rng.integers(1, 4)
    return jp.System(*map(rng.standard_normal, [(n, n), (n, m), (p, n), (p, m)]), dt)


@pytest.mark.parametrize("seed", range(10))
def test_arithmetic_is_that_of_the_responses(seed):
    rng = np.random.default_rng(seed)
    p, k, m = rng.integers(1, 4, 3)
    G, H, K, w = (drawn(rng, *x) for x in [(p, k), (p, k), (k, m), (1, 1)])
    M, N = rng.standard_normal((p, k)), rng.standard_normal((k, m))
    g, h = at(G), at(H)
    for system, expected in [
        (G * K, g @ at(K)),
        (G * N, g @ N),
        (M * K, M @ at(K)),
        (M.tolist() * K, M @ at(K)),
        (w * G * w, at(w) ** 2 * g),
        (np.float64(2) * G / 8 - H * 3, g / 4 - 3 * h),
        (M - G, M - g),
        (-G + M, M - g),
        (sum([G, H, G]), 2 * g + h),
        (1 - w, 1 - at(w)),
        (w * [2, 3], at(w) * [[2, 3]]),
        ([2, 3] * w, at(w) * [[2], [3]]),
    ]:
        np.testing.assert_allclose(at(system), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("num", "den"),
    [(2, [1, 3]), ([0, 0, 1, 2], [0, 4, 1]), ([1, 250, 6e6], [1, 2500, 6e6]), (3, 2)],
)
def test_tf_is_the_ratio_whether_traced_or_not(num, den):
    expected = np.polyval(np.ravel(num), S) / np.polyval(np.ravel(den), S)

    def scaled(k):
        return jp.tf([k * x if x else 0 for x in np.ravel(num)], den)

    with jax.enable_x64():
        traced = jax.jit(scaled)(1.0)
    for system in (jp.tf(num, den), traced):
        assert system.n_states == len(np.trim_zeros(np.ravel(den), "f")) - 1
        np.testing.assert_allclose(at(system), expected, rtol=1e-12)


def test_a_cascade_has_derivatives_and_keeps_single_precision():
    def gain(k):
        system = jnp.ones((1, 1), k.dtype) * jp.tf([k], [1, k**2]) * [k, 1] + [0, k]
        assert system.A.dtype == system.D.dtype == jnp.float32
        return jnp.sum(system.D - system.C @ system.B / system.A)  # 1 + 1 / k + k

    with jax.enable_x64():
        assert jax.jit(jax.grad(gain))(jnp.float32(2)) == pytest.approx(0.75)


def test_sampling_times_are_joined():
    lag = jp.tf(1, [1, -0.5], 0.1)
    assert (2 * lag).dt == (jp.tf(1, [1, 0], True) * lag).dt == (lag + 1).dt == 0.1
    assert (jp.tf(2, 1) * lag).dt == (3 * jp.tf(2, 1, 0.1)).dt == 0.1
    for other in (jp.tf(1, [1, 1]), jp.tf(1, [1, 1], 0.2)):
        with pytest.raises(ValueError, match="differ in dt"):
            lag * other


WIDE = jp.System([[-1]], [[1, 2]], [[1], [3]])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jp.tf([1, 0, 0], [1, 1]), ValueError, "improper.*degree 2"),
        (lambda: jp.tf(1, [0, 0]), ValueError, "den is zero"),
        (lambda: jp.tf([], [1]), ValueError, "num must be a flat list"),
        (lambda: jp.tf([[1], [2]], [1, 1]), ValueError, "num must be a flat list"),
        (lambda: jp.tf(1, [1, np.nan]), ValueError, "den must be finite"),
        (lambda: jp.tf(1, [1, 1], -1), ValueError, "dt must be positive"),
        (lambda: WIDE * np.ones((3, 3)), ValueError, "3 output.*2 input"),
        (lambda: 1 + WIDE, ValueError, "np.eye"),
        (lambda: WIDE / WIDE, TypeError, "feedback"),
        (lambda: WIDE / 0, ZeroDivisionError, "zero"),
        (lambda: WIDE * "2", TypeError, "operand must hold numbers"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
