"""lqr and kalman, against SciPy and against the cost of the gain itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxpole as jp

# A cart with a pole, whose position and speed are free: x, v, angle, rate.
CART = (
    np.array([[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 11, 0.0]]),
    np.array([[0, 0], [1, 0], [0, 0], [-1, 0.5]]),
)


def drawn(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(6, 6))
    cost = root @ root.T
    A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    return A, B, cost[:4, :4], cost[4:, 4:], cost[:4, 4:]


def reference(A, B, Q, R, N, dt=None):
    if dt is None:
        X = linalg.solve_continuous_are(A, B, Q, R, s=N)
        return np.linalg.solve(R, B.T @ X + N.T), X
    X = linalg.solve_discrete_are(A, B, Q, R, s=N)
    return np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + N.T), X


@pytest.mark.parametrize("dt", [None, 0.1])
def test_the_gain_is_scipys_in_any_units(dt):
    for seed in range(10):
        A, B, Q, R, N = drawn(seed)
        K, X = reference(A, B, Q, R, N, dt)
        rng = np.random.default_rng(seed)
        t, u = (
            10.0 ** rng.uniform(-6, 6, k) * (seed % 2) + 1 - seed % 2 for k in (4, 2)
        )
        x = t[:, None]
        plant = jp.System(A * t / x, B * u / x, np.ones((1, 4)), dt=dt)
        design = jp.lqr(plant, Q * t * x, R * u * u[:, None], N=N * u * x)
        np.testing.assert_allclose(design.K * u[:, None] / t, K, 1e-8, 1e-10)
        np.testing.assert_allclose(design.riccati / t / x, X, 1e-8, 1e-10)
        assert design.success is True
        assert design.cost == pytest.approx(np.trace(X * t * x))


@pytest.mark.parametrize("dt", [None, 0.1])
def test_an_unstable_mode_that_costs_nothing_is_mirrored(dt):
    A, B, _, R, N = drawn(3)
    design = jp.lqr(A, B, 0, R, 0 * N, dt=dt)
    np.testing.assert_allclose(design.K, reference(A, B, 0 * A, R, 0 * N, dt)[0], 1e-8)


def test_fast_sampling_tends_to_the_continuous_gain():
    weights = np.eye(4), np.eye(2), np.zeros((4, 2))
    design = jp.lqr(jp.discretize(jp.System(*CART), 1e-7), *weights)
    np.testing.assert_allclose(design.K, reference(*CART, *weights)[0], 1e-4)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_kalman_is_the_dual_and_both_make_a_servo(dt, tmp_path):
    A, B, W, V, N = drawn(1)
    plant = jp.System(A, B, N.T, dt=dt)
    observer, regulator = jp.kalman(plant, W, V), jp.lqr(plant, 1, 1)
    L, P = reference(A.T, N, W, V, 0 * N, dt)
    np.testing.assert_allclose(observer.K, L.T, 1e-8)
    controller = jp.state_servo(plant, regulator, observer).controller
    loop = np.block([[A - B @ controller.D @ N.T, -B @ controller.C],
                     [controller.B @ N.T, controller.A]])  # fmt: skip
    np.testing.assert_allclose(
        np.poly(loop), np.poly([*regulator.poles, *observer.poles]), 1e-6, 1e-9
    )
    jp.save(tmp_path / "observer.json", observer)
    again = jp.load(tmp_path / "observer.json")
    np.testing.assert_allclose(again.riccati, P, 1e-8)
    assert repr(again) == repr(observer)


def test_a_failure_has_its_true_cause():
    A, B = np.diag([1.0, -1, -2, -3]), np.eye(4)[:, 1:3]
    with pytest.raises(jp.PlacementError, match=r"at 1.0 is uncontrollable.*actuator"):
        jp.lqr(A, B, 1, 1)
    with pytest.raises(jp.PlacementError, match=r"at 1.0 is unobservable.*sensor"):
        jp.kalman(A, B.T, 1, 1)
    assert jp.lqr(-abs(A), B, 1, 1).success
    for weights in ([0, 0, 1, 1], [0, 1, 1, 1]):
        with pytest.raises(jp.PlacementError, match="edge of stability, and Q leaves"):
            jp.lqr(*CART, np.diag(weights), 1)
    assert jp.lqr(*CART, np.diag([1e-10, 0, 1, 1]), 1).success


@pytest.mark.parametrize(
    ("weights", "text"),
    [
        ((np.triu(np.ones((4, 4))), 1), "Q must be symmetric"),
        ((np.diag([1e9, -1e-9, 1, 1]), 1), "Q must be positive semidefinite"),
        ((1, np.ones((2, 2))), "R must be positive definite"),
        ((1, 0), "R must be positive definite"),
        ((1, np.eye(3)), "R must be a number or 2 by 2"),
        ((1, 1, np.ones((4, 2))), "N is too large"),
        ((1, 1, np.ones((2, 4))), "N must be 4 by 2"),
        ((1,), "give a system, Q and R"),
    ],
)
def test_bad_weights_are_named(weights, text):
    with pytest.raises((ValueError, TypeError), match=text):
        jp.lqr(*CART, *weights)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_derivatives_are_those_of_scipys_gain(dt):
    problem, change = drawn(2), drawn(5)

    def moved(s):
        return [x + s * y for x, y in zip(problem, change, strict=True)]

    def ours(s):
        return jp.lqr(*moved(s), dt=dt, throw=False).K.sum()

    low, middle, high = (reference(*moved(s), dt)[0].sum() for s in (-1e-4, 0, 1e-4))
    with jax.enable_x64():
        slope, curvature = jax.jvp(jax.grad(ours), (0.0,), (1.0,))
    assert float(slope) == pytest.approx((high - low) / 2e-4, 1e-5)
    assert float(curvature) == pytest.approx((high - 2 * middle + low) / 1e-8, 1e-3)


def test_a_batch_keeps_its_failures_apart_and_lowers_for_cuda():
    def cost(scale, weights):
        design = jp.lqr(*CART, scale * jnp.diag(weights), 1, throw=False)
        return jnp.where(design.success, design.cost, 0), design.status

    weights = [[1, 1, 1, 1], [0, 0, 1, 1], [-1, 1, 1, 1], [np.nan, 1, 1, 1.0]]
    batch = jax.vmap(jax.value_and_grad(cost, 1, has_aux=True), (None, 0))
    weights = jnp.array(weights, jnp.float32)
    (costs, status), slopes = batch(jnp.float32(1), weights)
    failures = jp.Status.INACCURATE, jp.Status.INVALID_INPUT, jp.Status.NON_FINITE_INPUT
    assert status.tolist() == [jp.Status.SUCCESS, *failures]
    X = reference(*CART, np.eye(4), np.eye(2), np.zeros((4, 2)))[1]
    assert float(costs[0]) == pytest.approx(np.trace(X), 1e-4)
    assert np.all(slopes[0] > 0) and not np.any(slopes[1:])
    jax.jit(batch).trace(jnp.float32(1), weights).lower(lowering_platforms=("cuda",))
