"""A dead time that is a plain number is sampled exactly, whatever else is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxpole as jp
from jaxpole.objectives import abscissa

RINGING = np.array([[0, 60.0], [-60, -2.4]])


def test_a_family_keeps_its_dead_time():
    def plant(k):
        G = jp.System(jnp.array(RINGING), [0, 60], [1, 0])
        return jp.discretize(jp.delayed(G, 1.04), 0.01) * k

    held = expm(np.pad(np.c_[RINGING, [0, 60]], ((0, 1), (0, 0))) * 0.01)
    A, B = held[:2, :2], held[:2, 2:]
    num = np.poly(A - B @ [[1, 0]]) - np.poly(A)
    roots = np.roots(np.polyadd(np.r_[np.poly(A), np.zeros(104)], 0.1 * 1.1 * num))
    family = jp.Family(plant, k=(0.9, 1.1))
    found = jp.worst_case(abscissa, family, 0.1, max_boxes=1)
    assert (
        found.value == pytest.approx(np.abs(roots).max(), 1e-9) and found.value > 1.003
    )
    assert not jp.parameter_margin(family, 0.1).proved


def test_a_short_one_is_proved():
    family = jp.Family(
        lambda a: jp.discretize(jp.delayed(jp.tf(a, [1, a]), 0.15), 0.1), a=(1, 2)
    )
    found = jp.worst_case(abscissa, family, 1)
    # Half of each sample has the input from two samples ago.
    half = np.exp(-0.05)
    roots = np.roots([1, -(half**2), 1 - half, half * (1 - half)])
    assert found.proved and found.value == pytest.approx(np.abs(roots).max())


def coupled(k):
    A = k * np.array([[-1, 2, 0], [0, -3, 1], [1, 0, -2.0]])
    return jp.System(A, [[1, 0], [0, 1], [1, 1]], [[1, 0, 1], [0, 1, 0]], k * np.eye(2))


def in_series(k):
    valve, pipe = (
        jp.delayed(jp.tf(k, [1, 1]), 0.13),
        jp.delayed(jp.tf([1, 2], [1, 3]), 0.2),
    )
    return pipe * valve * jp.delayed(jp.tf(1, [1, 0]), 0.04)


PLANTS = {
    "inputs": lambda k: jp.delayed(coupled(k), [0.25, 0]),
    "entries": lambda k: jp.delayed(coupled(k), [[0.1, 0.37], [0.52, 0]]),
    "both ends": lambda k: (
        jp.delayed(np.eye(2), [0.13, 0]) * jp.delayed(coupled(k), 0.2)
    ),
    "sums": lambda k: (
        k * jp.delayed(jp.tf(1, [1, 1]), 0.25) - jp.delayed(2 * k, 0.1) + k
    ),
    "series": in_series,
    "integrals": lambda k: jp.add_integrators(jp.delayed(coupled(k), 0.2)),
    "terms": lambda k: jp.DelaySystem(-k, [[[1.0]], [[2.0]]], delays=[0, 0.33]),
}


def step(system, count=9):
    A, B, C, D = system.matrices
    x, outputs = 0 * B, []
    for _ in range(count):
        outputs.append(C @ x + D)
        x = A @ x + B
    return outputs


@pytest.mark.parametrize("name", [*PLANTS, "discrete"])
def test_a_traced_plant_has_the_samples_of_a_concrete_one(name):
    def matrices(k):
        if name == "discrete":
            return jp.delayed(jp.System(*coupled(k).matrices, 0.1), [0.2, 0.1]).matrices
        return jp.discretize(PLANTS[name](k), 0.1).matrices

    with jax.enable_x64():
        traced = jp.System(*map(np.asarray, jax.jit(matrices)(0.7)))
    np.testing.assert_allclose(step(traced), step(jp.System(*matrices(0.7))), 0, 1e-12)


def test_dead_times_in_series_add():
    whole = jp.delayed(jp.tf([0.7, 1.4], [1, 4, 3, 0]), 0.37)
    found, expected = (step(jp.discretize(x, 0.1)) for x in (in_series(0.7), whole))
    np.testing.assert_allclose(found, expected, 0, 1e-12)


def test_it_has_derivatives_in_single_precision_too():
    def gain(a):
        system = jp.discretize(jp.delayed(jp.tf(a, [1, a]), 0.25), 0.1)
        return step(system)[5][0, 0]

    value, slope = jax.value_and_grad(gain)(2.0)
    assert value.dtype == np.float32
    assert (value, slope) == pytest.approx((1 - np.exp(-0.5), np.exp(-0.5) / 4), 1e-4)


@pytest.mark.parametrize(
    ("plant", "dt", "error"),
    [
        (lambda k: jp.delayed(jp.tf(1, [1, 1]), k), lambda k: 0.1, TypeError),
        (lambda k: jp.delayed(jp.tf(1, [1, 1]), 0.3), lambda k: k, TypeError),
        (
            lambda k: jp.DelaySystem([-1, -k], 1, delays=[0, 1]),
            lambda k: 0.1,
            ValueError,
        ),
    ],
)
def test_without_an_exact_form_a_model_must_be_asked_for(plant, dt, error):
    def sampled(k, **options):
        return jp.discretize(plant(k), dt(k), **options).A

    with pytest.raises(error, match="pade=24"):
        jax.eval_shape(sampled, 0.5)
    assert len(jax.eval_shape(lambda k: sampled(k, pade=4), 0.5)) == 5


def test_a_family_over_the_delay_says_how_to_ask_for_a_model():
    def plant(h):
        return jp.discretize(jp.delayed(jp.tf(1, [1, 1]), h), 0.1)

    with pytest.raises(ValueError, match=r"numbers of states.*pade=24"):
        jp.Family(plant, h=(0.1, 0.5)).at(h=0.5)
