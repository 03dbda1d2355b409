"""Enclosures hold the values that NumPy and JAX compute, and are tight on small boxes."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.linalg.enclosures.arithmetic import Enclosure
from jaxpole.linalg.enclosures.formulas import Unsupported
from jaxpole.linalg.enclosures.functions import reciprocal
from jaxpole.linalg.enclosures.matrices import geometric_sum
from jaxpole.linalg.enclosures.quadratic import Quadratic
from jaxpole.model.plants.family import formula_of


def elementary(x):
    a, b = x
    unary = (
        "exp exp2 expm1 log log1p sqrt cbrt sin cos tan arctan sinh cosh tanh square"
    )
    return jnp.array(
        [
            *(getattr(jnp, name)(a * b) for name in unary.split()),
            *(f(a - b) for f in (jnp.abs, jnp.tanh, jnp.arctan, jax.nn.sigmoid)),
            *(f(a / 3 - b / 4) for f in (jnp.arcsin, jnp.arccos, jnp.arctanh)),
            *(f(a + 2 * b) for f in (jnp.log2, jnp.arcsinh, jnp.arccosh)),
            *(
                a**b,
                a**-3,
                (a - b) ** 5,
                (a - b) ** 2.0,
                2**a,
                a**0.3,
                jax.lax.rsqrt(a),
            ),
            *(
                jnp.clip(a, b, 1.5),
                jnp.arctan2(a, b - 1),
                jnp.sin(20 * a) * jnp.cos(9 * b),
            ),
            jnp.where((a > 0.1) & ~(b > 5), a, -a) * jnp.sign(b),
        ]
    )


def rearranged(x):
    a, b = x
    M = (
        jnp.diag(jnp.array([2 + a, 3.0, 1 + b]))
        .at[0, 2]
        .set(a * b)
        .at[1:, 0]
        .add(x / 3)
    )
    parts = [
        jnp.linalg.solve(M, jnp.array([1, a, b])),
        jnp.linalg.inv(M).T[::-1, jnp.array([2, 0])],
        jnp.einsum("ij,kj,k->i", M, M[1:], x),
        jnp.convolve(jnp.array([1, a]), jnp.array([b, 2, a])),
        jnp.cumsum(jnp.kron(x, M[0])) + jnp.trace(M),
    ]
    return jnp.concatenate([part.ravel() for part in parts])


def modelled(x):
    a, b = x

    def pendulum(x, u):
        inertia = jnp.array([[2 + a, jnp.cos(x[0])], [jnp.cos(x[0]), 1 + b]])
        return jnp.linalg.solve(
            inertia, jnp.array([u[0] - b * jnp.sin(x[1]), -(x[0] ** 3)])
        )

    stiff = jp.tf([1e7 * a], [1, 1e4 * b, 1e7]) * jp.tf(1, [a, 1])
    systems = [
        jp.linearize(pendulum, [a, 0.3], [0.0]),
        jp.linearize(pendulum, [0.1, 0.3], [0.0]),  # Only f knows the parameters.
        jp.discretize(stiff, 1e-3),
        jp.discretize(jp.tf([a, 1], [b, 1, 2]), 0.5, "tustin"),
    ]
    return jnp.concatenate([X.ravel() for system in systems for X in system.matrices])


@pytest.mark.parametrize("function", [elementary, rearranged, modelled])
def test_an_enclosure_holds_the_function_and_closes_in_on_it(function):
    rng = np.random.default_rng(0)
    half = np.repeat([0.4, 0.1, 1e-2, 1e-4], 10)[:, None] * rng.uniform(0.1, 1, (40, 2))
    middle = rng.uniform(0.6, 1.1, (40, 2))
    d = np.clip(rng.uniform(-1.3, 1.3, (50, 40, 2)), -1, 1)
    with jax.enable_x64(), np.errstate(all="ignore"):
        box = Quadratic.of_parameters(middle - half, middle + half)
        (found,) = formula_of(function, 2)(box)
        points = (box.centre + box.terms[1:].sum(0) * d).reshape(-1, 2)
        values = np.asarray(jax.lax.map(function, points)).reshape(50, 40, -1)
    a, b = d.transpose(2, 0, 1)
    sides = np.stack([0 * a + 1, a, b, 2 * a * a - 1, a * b, 2 * b * b - 1])
    error = np.abs(values - np.einsum("spn,snk->pnk", sides, found.terms))
    rest, size = found.rest.sum(0), np.abs(values).max((0, 1)) + 1e-9
    # The last term is JAX's own rounding.
    assert not np.any(error > rest + 1e-13 * size)
    assert np.isfinite(rest).mean() > 0.8
    assert np.all(rest[30:] < 1e-5 * size)


def test_rounding_is_enclosed():
    x = np.random.default_rng(1).uniform(0.5, 2, (200, 2))
    box = Enclosure.of_boxes(x, x)
    found = (box[0] * 1e8 + box[1]) * reciprocal(box[1]) - 1e8 * box[0] * reciprocal(
        box[1]
    )
    errors = [abs(Fraction(value) - 1) for value in found.centre]
    assert max(errors) > 1e-9
    assert all(e <= Fraction(r) for e, r in zip(errors, found.radius, strict=True))


def test_a_geometric_sum_is_bounded_only_if_it_converges():
    rng = np.random.default_rng(2)
    G, b = rng.random((200, 5, 5)) ** 4, rng.random((200, 5, 1))
    radii = np.linspace(0.01, 1.5, 200)
    G *= (radii / np.abs(np.linalg.eigvals(G)).max(1))[:, None, None]
    units = 10 ** rng.uniform(-15, 15, (200, 5, 1))
    found = geometric_sum(G * units / units.mT, b * units) / units
    exact = np.linalg.solve(np.eye(5) - G, b)
    assert np.isnan(found[radii >= 1]).all() and not np.any(found < exact)
    np.testing.assert_allclose(found[radii < 0.7], exact[radii < 0.7], rtol=0.1)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1 / (x[0] - 1),
        lambda x: jnp.sqrt(x[0] - 1),
        lambda x: jnp.tan(x[0] * np.pi / 2),
        lambda x: jnp.where(x[0] > 1, 1.0, 2.0),
        lambda x: jnp.arctan2(x[0] - 1, -1.0),
    ],
)
def test_a_jump_or_a_pole_has_no_bound(function):
    with jax.enable_x64(), np.errstate(all="ignore"):
        box = Quadratic.of_parameters(np.array([[0.99]]), np.array([[1.02]]))
        assert not np.isfinite(formula_of(function, 1)(box)[0].magnitude)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (jnp.floor, "floor"),
        (lambda x: x.astype(jnp.float32), "float32"),
        (lambda x: jnp.arange(3.0)[x.astype(int)], "getitem"),
        (lambda x: jnp.abs(x + 1j), "complex"),
    ],
)
def test_what_has_no_rule_is_refused(function, name):
    with jax.enable_x64(), pytest.raises(Unsupported, match=name):
        formula_of(function, 1)(
            Quadratic.of_parameters(np.ones((1, 1)), np.ones((1, 1)))
        )
