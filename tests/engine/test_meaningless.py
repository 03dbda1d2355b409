"""What has no value is an error or NaN, and never a number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.objectives import abscissa, lq_cost


@pytest.mark.parametrize(
    "derivative", [jax.grad, pytest.param(jax.jacfwd, marks=pytest.mark.slow)]
)
def test_the_derivative_of_a_failed_design_raises(derivative):
    def gain(b):
        A = jnp.diag(jnp.array([1.0, 2]))
        return jp.place(A, jnp.array([b, b - 1]), [-1, -2]).K[0, 0]

    slope = jax.jit(derivative(gain))
    assert slope(2.0) == pytest.approx(6 / 2**2, 1e-4)
    with pytest.raises(Exception, match="jaxpole: fixed mode"):
        slope(1.0).block_until_ready()


def test_an_infinite_cost_is_no_success():
    with pytest.raises(jp.PlacementError, match="objective is infinite"):
        jp.place(np.eye(2, k=1), np.eye(2), [1, -1], objective=lq_cost(1, 1), starts=1)


@pytest.mark.slow
def test_a_tuned_abscissa_has_no_derivative_where_poles_tie():
    def least(a, most):
        """Of s^2 + k s + a. It is a double pole at -sqrt(a), if k can reach that."""
        plant = jp.System(jnp.array([[0, 1], [-a, 0]]), [0, 1], [0, 1])
        limits = [jp.objectives.gain_norm <= most]
        return jp.place_region(
            plant, objective=abscissa, limits=limits, throw=False
        ).cost

    with jax.enable_x64():
        slopes = jax.jit(jax.value_and_grad(least, (0, 1)))
        tied, apart = slopes(4.0, 10.0), slopes(4.0, 1.0)
    assert tied[0] == pytest.approx(-2, 1e-2) and np.isnan(tied[1]).all()
    np.testing.assert_allclose([apart[0], *apart[1]], [-0.5, 0, -0.5], atol=1e-3)


@pytest.mark.slow
def test_nor_has_a_minimum_at_a_kink_of_the_callers_own():
    def least(a):
        """For a under 2 it lies at k = 2, where the slope jumps, and else at k = a."""

        def cost(loop):
            k = loop.K[0, 0]
            return 1 + (k - a) ** 2 + 4 * jnp.maximum(2 - k, 0)

        return jp.place_region(jp.tf(1, [1, 1]), objective=cost, throw=False).K[0, 0]

    with jax.enable_x64():
        slope = jax.jit(jax.grad(least))
        assert np.isnan(slope(1.0)) and slope(3.0) == pytest.approx(1, 1e-4)
