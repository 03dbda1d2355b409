"""Long chains of states: rods, rows of masses, and samples of delay."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import ZerosPolesGain

import jaxpole as jp


def second_differences(n):
    return np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)


def test_the_norms_of_a_heat_rod():
    A, unit = second_differences(150) * 151**2, np.eye(150)
    B, C = 150 * unit[:, [37]], unit[[112]]
    rod = jp.System(A, B, C)
    assert jp.hinf_norm(rod) == pytest.approx(-(C @ np.linalg.solve(A, B)).item(), 1e-8)
    rates, V = np.linalg.eigh(A)
    residues = (C @ V).ravel() * (V.T @ B).ravel()
    energy = residues @ (-1 / (rates + rates[:, None])) @ residues
    assert jp.h2_norm(rod) == pytest.approx(np.sqrt(energy), 1e-6)


@pytest.mark.slow
def test_the_peak_of_a_row_of_masses():
    K, unit = second_differences(75), np.eye(75)
    A = np.block([[0 * K, unit], [K, 0.02 * K - 0.01 * unit]])
    row = jp.System(A, np.eye(150)[:, [75]], np.eye(150)[[74]])
    squares, V = np.linalg.eigh(-K)
    s = 1j * np.linspace(0, 2, 50_000)[:, None]
    G = np.sum(V[0] * V[74] / (s**2 + (0.02 * squares + 0.01) * s + squares), axis=1)
    assert jp.hinf_norm(row) == pytest.approx(np.abs(G).max(), 1e-5)


def sampled_loop(samples, gain=1.0):
    plant = jp.delayed(jp.tf([1], [1, 2, 1]), 1 - 0.4 / samples)
    dt = 1 / samples
    return jp.discretize(plant, dt), gain * jp.System(1, dt, 0.3, 0.5, dt)


def test_the_margins_with_a_thousand_samples_of_delay():
    plant, controller = sampled_loop(1000)
    found = jp.loop_margins(plant, controller)
    omega = np.linspace(0.05, 5, 500_000)
    s, z = 1j * omega, np.exp(1e-3j * omega)
    # So far below the sampling rate, the hold is half a sample of delay.
    L = (0.5 + 0.3e-3 / (z - 1)) * np.exp(-s * (0.9996 + 0.0005)) / (s + 1) ** 2
    crossover, turned = np.argmin(abs(abs(L) - 1)), np.argmax(L.imag > 0)
    assert found.phase == pytest.approx(np.degrees(np.angle(-L[crossover])), 1e-4)
    assert found.gain_up == pytest.approx(1 / abs(L[turned]), 1e-4)
    assert found.peak_sensitivity == pytest.approx(np.max(1 / abs(1 + L)), 1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_long_delays_have_the_stable_gains_that_the_poles_show(seed):
    rng, dt = np.random.default_rng(seed), 0.02
    A = rng.normal(size=(3, 3)) - rng.uniform(1, 3) * np.eye(3)
    core = jp.System(A, rng.normal(size=(3, 2)), rng.normal(size=(2, 3)))
    delays = np.add.outer(rng.uniform(0, 0.5, 2), rng.uniform(0.7, 1, 2))
    plant = jp.discretize(jp.delayed(core, delays), dt)
    K = rng.normal(size=(2, 2)) * 10 ** rng.uniform(-1, 0.5)

    def is_stable(factor):
        poles = np.linalg.eigvals(jp.feedback(plant, K * [[factor], [1]]).A)
        return np.abs(poles).max() < 1

    found = jp.loop_margins(plant, K)
    assert np.isfinite(found.peak_sensitivity[0]) == is_stable(1)
    if is_stable(1):
        up = found.gain_up[0]
        assert is_stable(0.999 * up) and not is_stable(1.001 * up)
        return
    for factor in np.linspace(-2, 2, 16):
        inside = any(low < factor < high for low, high in found.stable_gains[0])
        assert inside == is_stable(factor)


def test_a_cancelled_integrator_leaves_a_long_delay_no_margins():
    plant, controller = sampled_loop(100)
    washout = jp.System(0.9, 1, -0.1, 1, 0.01)
    assert jp.loop_margins(plant * washout, controller).peak_sensitivity == np.inf


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: jp.Scheduled(v=np.arange(100_000)), "100,000 knots, and the limit"),
        (lambda: jp.Scheduled(u=range(400), v=range(250)), "100,000 knots"),
        (lambda: jp.tf([1], np.ones(100_001)), "degree 100,000, and the limit"),
        (lambda: jp.tf([1], jnp.ones(100_001)), "degree 100,000, and the limit"),
        (
            lambda: jp.hinf_norm(ZerosPolesGain([], -np.ones(100_000), 1)),
            "degree 100,000",
        ),
    ],
)
def test_what_is_far_too_large_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()
