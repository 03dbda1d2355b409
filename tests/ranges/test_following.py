"""A proof follows the code that a function runs, or there is none."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg as sl
import numpy as np
import pytest
from jax.scipy.sparse.linalg import cg, gmres

import jaxpole as jp
from jaxpole.linalg.enclosures import rules
from jaxpole.objectives import hinf
from jaxpole.verdict.ranges.proof import Proof

PI = jp.tf([1, 1], [1, 0])


def peak(gain):
    """Of S, for gain / (s + 1)^2 under the PI, which leaves gain / (s^2 + s)."""
    s = 1j * np.linspace(0.1, 10, 200_001)
    return np.abs(1 / (1 + gain / (s * s + s))).max()


def worst(gain):
    family = jp.Family(lambda v: jp.tf(gain(v), [1, 2, 1]), v=(1, 3))
    return jp.worst_case(hinf("S"), family, PI)


def written(v):
    ref = jax.new_ref(jnp.ones(1))
    ref[0] = v * v
    return ref[0]


def lopsided(v):
    return jnp.array([[2, v / 2], [v / 8, 2]])


B = np.array([4.0, -4.0])
UNFOLLOWED = {
    "mutable array": written,
    "solve": lambda v: sl.solve(lopsided(v), B, assume_a="pos")[0],
    "cg": lambda v: cg(jnp.diag(jnp.array([1 / v, 0.1])), B, maxiter=1)[0][0],
    "gmres": lambda v: gmres(lopsided(v), B * [1, -3], maxiter=1, restart=1)[0][0],
    ".at[].apply": lambda v: jnp.array([v]).at[0].apply(jnp.square),
    "polyval": lambda v: jnp.polyval(jnp.array([1.0, 0]), v),
}


@pytest.mark.parametrize("name", UNFOLLOWED)
def test_nothing_is_proved_through_an_unknown_operation(name):
    gain = UNFOLLOWED[name]
    found = worst(gain)
    assert not found.proved and found.bound == np.inf
    assert name in found.reason and "of test_following.py" in found.reason
    with jax.enable_x64():
        highest = float(np.squeeze(gain(found.at["v"])))
    assert found.value == pytest.approx(peak(highest), 1e-6)


def printed(v):
    jax.debug.print("v is {}", v)
    jax.debug.print("a constant")
    return v


def slope(f):
    return lambda v: jp.linearize(lambda x, u: f(x, v) + u, [v], [0.0]).A[0, 0]


def half_solve(v):
    """JAX runs the solver that it is given, whatever the matrix is."""
    return jax.lax.custom_linear_solve(lambda x: 3 * x, v, lambda _, b: b)


# Each comes to v.
FOLLOWED = {
    "print": printed,
    "diag": lambda v: jnp.diag(v * np.ones((2, 2)))[1],
    "prod": lambda v: jnp.prod(jnp.array([v, 2, 0.5])),
    "hypot": lambda v: jnp.hypot(0.6 * v, 0.8 * v),
    "maximum": slope(lambda x, v: v * jnp.maximum(x, 0.5)),
    "limits": slope(lambda x, v: v * jnp.clip(x, -v * np.ones(1), np.inf)),
    "active limit": slope(
        lambda x, v: v * x + jnp.minimum(x, v / 2) + jnp.maximum(x, 9)
    ),
    "one triangle": lambda v: sl.solve_triangular(lopsided(v), B * [0, -4])[0] / -2,
    "own solver": half_solve,
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_ordinary_operations_keep_the_proof(name):
    found = worst(FOLLOWED[name])
    assert found.proved, found.reason
    assert found.value == pytest.approx(peak(3), 1e-6)
    assert peak(3) <= found.bound <= 1.01 * peak(3)


@pytest.mark.parametrize("place", [2, 3])
def test_a_wrong_rule_is_caught_by_a_plain_call(place, monkeypatch):
    """The rule is right at one of the middle and the worst member, but not at both."""
    right = 5 - place
    monkeypatch.setitem(rules.ENTRYWISE, "sinh", lambda x: 0 * x)
    found = worst(lambda v: v + 0.1 * jnp.sinh(v - right))
    assert not found.proved and f"at v={place}, a plain call" in found.reason


def test_no_bound_is_below_a_value_that_was_found(monkeypatch):
    monkeypatch.setattr(Proof, "_cover", lambda *_: 0.99 * peak(3))
    found = worst(lambda v: v)
    assert not found.proved and "v=3 is worse than the proof" in found.reason


def test_a_function_that_changes_when_it_is_traced_is_called_with_numbers():
    found = worst(lambda v: v * v if isinstance(v, float) else v)
    assert found.value == pytest.approx(peak(9), 1e-6)
    assert not found.proved and "another plant when JAX traces it" in found.reason
