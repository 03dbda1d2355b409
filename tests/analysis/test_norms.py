"""Norms against sweeps and closed forms, and margins against python-control."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import jaxpole as jp
from tests import judge

KINDS = {
    "plain": (0.5, 0.2),
    "stiff": (3.5, 0.2),
    "light": (1, 1e-5),
    "stiff and light": (2, 1e-4),
}


def modal_system(rng, kind, dt, m=2, p=3):
    """Six stable states, and their H2 norm without D, from the poles and residues."""
    decades, damping = KINDS[kind]
    rates = 10 ** rng.uniform(-decades, decades, 4)
    rates *= 1 if dt is None else 3 / rates.max() / dt
    zeta = damping * rng.uniform(1, 4, 2)
    pairs = [
        w * np.array([[-z, 1], [-1, -z]]) for w, z in zip(rates, zeta, strict=False)
    ]
    A = block_diag(*pairs, -np.diag(rates[2:]))
    A = A if dt is None else expm(A * dt)
    B = rng.normal(size=(6, m)) * np.sqrt(rates[[0, 0, 1, 1, 2, 3], None] * (dt or 1))
    C = rng.normal(size=(p, 6))
    s, V = np.linalg.eig(A)
    left, right = C @ V, np.linalg.solve(V, B)
    gaps = -(s[:, None] + s.conj()) if dt is None else 1 - np.outer(s, s.conj())
    energy = np.trace(left @ (right @ right.conj().T / gaps) @ left.conj().T).real
    Q = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    units = 10 ** rng.uniform(-3, 3, 6)
    T, inverse = Q * units, Q.T / units[:, None]
    return inverse @ A @ T, inverse @ B, C @ T, energy


@pytest.mark.parametrize("dt", [None, 0.01])
@pytest.mark.parametrize("kind", KINDS)
def test_norms_of_seeded_systems(kind, dt):
    rng = np.random.default_rng(0)
    for k in range(8):
        A, B, C, energy = modal_system(rng, kind, dt)
        D = rng.normal(size=(3, 2)) * (k % 2) * 10.0 ** (k // 2 - 1)
        system = jp.System(A, B, C, D, dt)
        assert jp.hinf_norm(system) == pytest.approx(judge.peak_gain(system), rel=1e-5)
        direct = np.sum(D**2) if dt or not D.any() else np.inf
        assert jp.h2_norm(system) == pytest.approx((energy + direct) ** 0.5, rel=1e-5)


def test_the_norm_of_a_nearly_flat_response_in_poor_coordinates():
    """An optimal loop is nearly all-pass, which leaves its crossings few digits."""
    rng, rates = np.random.default_rng(0), np.geomspace(0.5, 8, 6)
    B = np.sqrt(2 * rates)[:, None]
    A = -np.diag(rates) - np.tril(B @ B.T, -1)
    for _ in range(30):
        C = 1e-5 * rng.normal(size=(1, 6)) - B.T
        Q = np.linalg.qr(rng.normal(size=(2, 6, 6)))[0]
        T = Q[0] * np.geomspace(1, 1e3, 6) @ Q[1]
        # Padded to the shape of the other tests.
        ports = (
            np.linalg.solve(T, B * [1, 0]),
            np.eye(3, 1) @ C @ T,
            np.eye(3, 2) * [1, 0],
        )
        found = jp.hinf_norm(jp.System(np.linalg.solve(T, A @ T), *ports))
        assert found == pytest.approx(judge.peak_gain(jp.System(A, B, C, 1)), rel=2e-6)


def resonance(zeta, w=3.0):
    return jp.System([[0, 1], [-(w**2), -2 * zeta * w]], [0, w**2], [1, 0])


def test_norms_at_the_edges():
    for norm in (jp.hinf_norm, jp.h2_norm):
        assert norm(resonance(0)) == norm(resonance(-0.1)) == np.inf
        assert norm(resonance(0.1, w=0)) == np.inf
        assert norm(jp.System(-np.eye(2), [1, 0], [0, 1])) == 0
        assert (
            norm(jp.System(1, 1, 1, dt=1)) == norm(jp.System(-1, 1, 1, dt=1)) == np.inf
        )
        assert norm(jp.System(0, 1, 2, dt=1)) == pytest.approx(2)
    static = jp.System(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((1, 0)), [3, 4])
    assert jp.hinf_norm(static) == pytest.approx(5)
    # Peaks at infinite frequency, and everywhere.
    assert jp.hinf_norm(jp.System(-np.eye(2), [1, 0], [-1, 0], 1)) == pytest.approx(1)
    assert jp.hinf_norm(jp.System(-np.eye(2), [1, 0], [-2, 0], 1)) == pytest.approx(1)


@pytest.mark.slow
def test_norms_under_transformations():
    def exact(zeta):
        return jnp.stack([0.5 / zeta / jnp.sqrt(1 - zeta**2), jnp.sqrt(0.75 / zeta)])

    def found(zeta):
        return jnp.stack([jp.hinf_norm(resonance(zeta)), jp.h2_norm(resonance(zeta))])

    def with_slopes(f):
        return jax.jit(jax.vmap(lambda x: (f(x), jax.jacrev(f)(x), jax.hessian(f)(x))))

    with jax.enable_x64(True):
        zeta = jnp.array([1e-5, 0.1, 0.6])
        np.testing.assert_allclose(
            with_slopes(found)(zeta), with_slopes(exact)(zeta), 1e-3
        )
        single = jax.jit(found).trace(jnp.float32(0.1))
        assert "callback" not in single.lower(lowering_platforms=("cuda",)).as_text()
        value = single.lower().compile()(jnp.float32(0.1))
        assert value.dtype == jnp.float32 and np.allclose(value, exact(0.1), 1e-4)


def reference_margins(plant, K, input):
    """By python-control, for the loop at one input with the others closed."""
    others = np.diag(np.arange(len(K)) != input) * 1.0
    sampled = L = control.feedback(K * plant.to_control(), others)[input, input]
    if plant.dt is not None:
        # Its margins are surer in continuous time, and Tustin's map keeps them.
        R = np.linalg.inv(L.A + np.eye(L.nstates))
        L = control.ss(
            np.eye(L.nstates) - 2 * R, R @ L.B, 2 * L.C @ R, L.D - L.C @ R @ L.B
        )
    gains, phases, _, _, omega, _ = control.stability_margins(L, returnall=True)
    direct = L.D.item()
    gains = np.append(gains, [-1 / direct] if direct < 0 else [])
    omega = omega if plant.dt is None else 2 * np.arctan(omega) / plant.dt
    delay = np.min(np.radians(phases % 360) / omega, initial=np.inf)
    S = control.feedback(1, L)
    if abs(direct) >= 1 and plant.dt is not None:
        late = jp.System(0, 1, 1, 0, plant.dt)
        assert np.abs(judge.poles_with(sampled, late)).max() > 1
        delay = min(delay, plant.dt)
    return (
        np.max(gains[gains < 1], initial=0),
        np.min(gains[(gains > 1) & (gains < 1e9)], initial=np.inf),
        np.min(np.abs(phases), initial=np.inf),
        0 if plant.dt is None and abs(direct) >= 1 else delay,
        judge.peak_gain(jp.System(S.A, S.B, S.C, S.D)),
    )


def is_stable(plant, K, input, factor):
    """With the loop at one input multiplied by a factor, which may be complex."""
    K = K * np.where(np.arange(len(K)) == input, factor, 1)[:, None]
    feedback = K @ np.linalg.solve(np.eye(len(K)) + plant.D @ K, plant.C)
    poles = np.linalg.eigvals(plant.A - plant.B @ feedback)
    return np.all(poles.real < 0 if plant.dt is None else np.abs(poles) < 1)


@pytest.mark.parametrize("dt", [None, 0.01])
@pytest.mark.parametrize("kind", ["plain", "stiff", "light"])
def test_margins_of_seeded_loops(kind, dt):
    rng, finite = np.random.default_rng(1), 0
    for k in range(6):
        # A stable loop, opened: the plant is often unstable, and crosses over often.
        M, B, C, _ = modal_system(rng, kind, dt, 2, 2)
        K, D = 0.3 * rng.normal(size=(2, 2)), 0.3 * rng.normal(size=(2, 2)) * (k % 2)
        plant = jp.System(
            M + B @ K @ np.linalg.solve(np.eye(2) + D @ K, C), B, C, D, dt
        )
        found = np.array(jp.loop_margins(plant, K))
        for input in range(2):
            # python-control goes through polynomials, which cost a hard loop digits.
            rtol = 1e-5 if kind == "plain" else 0.05
            expected = reference_margins(plant, K, input)
            np.testing.assert_allclose(found[:, input], expected, rtol, 1e-9)
            down, up, phase = found[:3, input]
            for change in (down or np.inf, up, 1j ** min(phase / 90, 2)):
                if np.isfinite(change) and not np.isclose(change, -1):
                    assert is_stable(plant, K, input, change ** (1 - 1e-5))
                    assert not is_stable(plant, K, input, change ** (1 + 1e-5))
        finite += np.sum((found > 0) & np.isfinite(found), axis=1)
    assert np.all(finite > 0)


def lagged(a):
    """1 / ((s - a)(s + 2)(s + 3)), whose loop is stable for gains from 6 a upward."""
    return jp.System([[a, 1, 0], [0, -2, 1], [0, 0, -3]], [0, 0, 1], [1, 0, 0])


def test_an_unstable_plant_has_both_gain_margins():
    found = jp.loop_margins(lagged(1), 8)
    assert (found.gain_down, found.gain_up) == pytest.approx((6 / 8, 10 / 8))
    assert np.ravel(jp.loop_margins(lagged(1), 11)).tolist() == [1, 1, 0, 0, np.inf]
    assert jp.loop_margins(lagged(0), 8).gain_down == 0
    assert jp.loop_margins(lagged(-1), 1).phase == np.inf
    with pytest.raises(ValueError, match="controller must have the gain's shape"):
        jp.loop_margins(lagged(1), [1, 2])
    with pytest.raises(TypeError, match="a plant and a controller"):
        jp.loop_margins(jp.System(lagged(1).A, lagged(1).B))


@pytest.mark.slow
def test_margins_have_derivatives():
    def margins(a):
        return jnp.concatenate(jp.loop_margins(lagged(a), 8))

    def concrete(a):
        return np.ravel(jp.loop_margins(lagged(a), 8))

    with jax.enable_x64(True):
        slopes = jax.jit(jax.vmap(jax.jacrev(margins)))(jnp.array([0.5, 1.0]))
    for a, slope in zip((0.5, 1.0), slopes, strict=True):
        expected = (concrete(a + 1e-5) - concrete(a - 1e-5)) / 2e-5
        np.testing.assert_allclose(slope, expected, 1e-4)
