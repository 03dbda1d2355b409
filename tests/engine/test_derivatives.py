import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpole as jp
from benchmarks.planted import planted_poles
from jaxpole.objectives import gain_norm, lq_cost


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def poles(x):
    return jnp.array([x[0] + 1j * x[1], x[0] - 1j * x[1], x[2], x[3]])


def data(m, p):
    rng = np.random.default_rng(2)
    (A, B, C), _ = planted_poles(rng, 4, m, p)
    return A, B, C, 0.1 * rng.normal(size=(p, m)), np.array([-1.0, 0.7, -2, -2.6])


# A named solver has no fallback to compile.
FLOW, ROBUST = jp.PseudoInverseFlow(), jp.RobustPlacement()
DESIGNS = {
    "single input": ((1, 1), lambda A, B, C, D, x: jp.place(A, B, poles(x))),
    "partial": ((1, 1), lambda A, B, C, D, x: jp.place(A + A.T, B, x[2:])),
    "robust": ((2, 1), lambda A, B, C, D, x: jp.place(A, B, poles(x), solver=ROBUST)),
    "square": ((1, 4), lambda *x: jp.place_output(x[:4], poles(x[4]), solver=FLOW)),
    "least gain": (
        (2, 3),
        lambda *x: jp.place_output(
            x[:4], poles(x[4]), objective=gain_norm, solver=FLOW, starts=4
        ),
    ),
    "regional": (
        (2, 3),
        lambda *x: jp.place_region(
            x[:4], jp.Region(-1.3 * x[4][0]), objective=lq_cost(1, x[4][1]), starts=1
        ),
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.slow
def test_reverse_mode_agrees_with_central_differences(name):
    shape, design = DESIGNS[name]
    point, rng = data(*shape), np.random.default_rng(0)

    def probe(*inputs):
        found = design(*inputs)
        weights = np.cos(np.arange(found.K.size)).reshape(found.K.shape)
        return jnp.sum(weights * found.K) + jnp.sum(found.poles.real**2)

    both = jax.jit(jax.value_and_grad(probe, argnums=range(5)))
    _, slopes = both(*point)
    for k, slope in enumerate(slopes):
        # A minimum is placed to only half of the digits.
        step = (1e-4 if name == "regional" else 1e-5) * rng.normal(size=slope.shape)
        up, down = (
            both(*point[:k], point[k] + h, *point[k + 1 :])[0] for h in (step, -step)
        )
        assert float(np.sum(slope * step)) == pytest.approx(
            float(up - down) / 2, rel=1e-3, abs=1e-10
        )


@pytest.mark.slow
def test_forward_and_second_derivatives_of_a_known_gain():
    def gain(pole):
        return jp.place([[0, 1], [0, 0]], [0, 1], jnp.array([pole, pole])).K[0]

    both = jax.jit(lambda x: (jax.jacfwd(gain)(x), jax.hessian(gain)(x)))
    np.testing.assert_allclose(both(-3.0), [[-6, -2], [2, 0]], atol=1e-9)


@pytest.mark.slow
def test_a_failed_member_never_poisons_the_gradient_of_its_batch():
    B = np.array([[0, 1.0], [1, 0], [np.nan, 1], [0, 2]])

    def total(A):
        batch = jax.vmap(lambda b: jp.place(A, b, [-1, -2], throw=False))(B)
        return jnp.sum(jnp.where(batch.success, batch.K[:, 0, 0], 0))

    slope = jax.jit(jax.grad(total))(np.array([[0, 1.0], [0, 0]]))
    # K[0] = (2 + a00^2 + 3 a00 + a01 a10) / (a01 b) for the two that succeed.
    np.testing.assert_allclose(slope, [[4.5, -3], [1.5, 0]], atol=1e-9)


def test_an_actuators_position_is_tuned_through_place():
    """Two modes of a pinned beam, damped by one force: where is the gain least?"""
    A = np.block(
        [[np.zeros((2, 2)), np.eye(2)], [-np.diag([1.0, 16]), np.zeros((2, 2))]]
    )
    targets = [-0.5 + 1j, -0.5 - 1j, -0.5 + 4j, -0.5 - 4j]

    def effort(position):
        B = jnp.append(jnp.zeros(2), jnp.sin(jnp.pi * position * jnp.array([1, 2])))
        return jnp.log(jnp.linalg.norm(jp.place(A, B, targets).K))

    both, position = jax.jit(jax.value_and_grad(effort)), np.float64(0.08)
    for _ in range(100):
        position -= 0.01 * np.float64(both(position)[1])
    grid = np.linspace(0.05, 0.45, 201)
    assert position == pytest.approx(
        grid[np.argmin([both(x)[0] for x in grid])], abs=3e-3
    )


@pytest.mark.slow
def test_an_objective_may_close_over_a_traced_weight():
    def gain(weight):
        def objective(loop):
            return weight * loop.K[0, 0] ** 2 + (loop.A[0, 0] + 5) ** 2

        return jp.place_region(([[1]], [[1]]), objective=objective, starts=1).K[0, 0]

    weights = np.array([0.5, 1])
    K, slopes = jax.jit(jax.vmap(jax.value_and_grad(gain)))(weights)
    np.testing.assert_allclose(
        [K, slopes], [6 / (1 + weights), -6 / (1 + weights) ** 2], 1e-5
    )
