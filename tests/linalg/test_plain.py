"""The array code that stands in for LAPACK, against NumPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun
from scipy.linalg import block_diag, companion, solve_triangular
from scipy.optimize import linear_sum_assignment

from jaxpole.linalg.jaxprs import operations
from jaxpole.linalg.plain import eigenvalues, factors, singular
from jaxpole.runtime.rewriting import flow_form, rewritten

EPS = np.finfo(float).eps


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def over(function, *stacks, **settings):
    found = jax.jit(jax.vmap(partial(function, **settings)))(*stacks)
    return jax.tree.map(np.asarray, found)


def gaussian(rng, shape, kind=float):
    return rng.normal(size=shape) + (
        1j * rng.normal(size=shape) if kind is complex else 0
    )


def adjoint(X):
    return X.conj().mT


def gaps(found, wanted):
    distances = np.abs(found - wanted[:, None])
    return distances[linear_sum_assignment(distances)]


def hard_matrices(rng, n):
    """Those on which shifts stall, scales overflow, or eigenvalues repeat."""
    identity, dense = np.eye(n), rng.normal(size=(n, n))
    Q = np.linalg.qr(dense)[0]
    turns = block_diag(*[[[0, 1], [-1, 0]]] * n)[:n, :n]
    return np.array(
        [
            *(0 * dense, identity, np.eye(n, k=1), np.roll(identity, 1, 0), turns, Q),
            *(np.ones((n, n)), np.triu(dense), dense - dense.T, Q @ turns @ Q.T),
            *(Q @ (np.eye(n, k=1) - identity) @ Q.T, 1e150 * dense, 1e-150 * dense),
            turns + 1e-9 * np.roll(identity, 2, 0),
            *rng.integers(-1, 2, (200, n, n)),
            *rng.normal(size=(50, n, n)),
        ]
    )


@pytest.mark.parametrize(
    "n, dtype", [(1, "d"), (2, "d"), (3, "d"), (6, "d"), (6, "f"), (5, "D"), (32, "d")]
)
def test_eigenvalues_are_those_of_a_matrix_within_rounding(n, dtype):
    rng = np.random.default_rng(n)
    A = hard_matrices(rng, n)[: 16 if n > 8 else None]
    A = (np.clip(A, -1e30, 1e30) * (0.6 + 0.8j if dtype == "D" else 1)).astype(dtype)
    values, vectors = over(eigenvalues.by_qr, A, vectors=True)
    allowed = 20 * n * np.finfo(dtype).eps * np.abs(A).max((1, 2))
    A = A.astype(complex)
    shifted = A[:, None] - values[..., None, None] * np.eye(n)
    assert np.all(allowed >= np.linalg.svd(shifted, compute_uv=False)[..., -1].T)
    assert np.all(np.abs(values.sum(1) - np.trace(A, 0, 1, 2)) <= n * allowed)
    residuals = np.abs(A @ vectors - vectors * values[:, None]).max((1, 2))
    assert np.all(residuals <= 1e3 * allowed)
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), 1, rtol=1e-5)
    if dtype != "D":
        assert np.array_equal(np.sort(values), np.sort(values.conj()))


def test_stiff_plants_in_any_units_keep_their_slow_modes():
    rng = np.random.default_rng(0)
    wanted = -np.geomspace(1e-3, 1e6, 6)
    forms = [companion(np.poly(wanted)), np.diag(wanted) + np.eye(6, k=1)] * 20
    units = 10 ** rng.uniform(-8, 8, (40, 6))
    (values,) = over(
        eigenvalues.by_qr, forms * units[:, None] / units[..., None], vectors=False
    )
    assert max(np.max(gaps(x, wanted) / -wanted) for x in values) < 1e-10


def test_no_convergence_and_bad_input_give_nan(monkeypatch):
    A = np.random.default_rng(0).normal(size=(2, 4, 4))
    A[0, 1, 2] = np.inf
    (values,) = over(eigenvalues.by_qr, A, vectors=False)
    assert np.isnan(values).sum(1).tolist() == [4, 0]
    monkeypatch.setattr(eigenvalues, "MAX_SWEEPS", 0)
    assert np.isnan(over(eigenvalues.by_qr, A, vectors=False)).all()


@pytest.mark.parametrize("shape, kind", [((5, 3), float), ((3, 4), complex)])
def test_factors_multiply_back(shape, kind):
    X = gaussian(np.random.default_rng(0), (20, *shape), kind)
    X[0], X[1, :, 0], X[2, 1], X[3] = 0, 0, X[2, 0], np.eye(*shape)
    (m, n), k = shape, min(shape)
    close = partial(np.testing.assert_allclose, atol=50 * EPS)

    both, _, order = over(factors.lu, X)
    L, U = np.tril(both, -1)[..., :k] + np.eye(m, k), np.triu(both)[:, :k]
    close(L @ U, np.take_along_axis(X, order[..., None], 1))
    assert np.abs(L).max() <= 2**0.5

    Q, R = over(factors.qr, X, full_matrices=True)
    close(Q @ R, X)
    close(adjoint(Q) @ Q - np.eye(m), 0)

    packed = over(factors.packed_qr, X)
    close(over(factors.times_packed, *packed, X, left=True, transpose=True), R)
    from_right = over(factors.times_packed, *packed, X.mT, left=False, transpose=False)
    close(from_right, X.mT @ Q)

    sizes, U, V = over(singular.svd, X, full_matrices=True, compute_uv=True)
    close(sizes, np.linalg.svd(X, compute_uv=False))
    close(U[..., :k] * sizes[:, None] @ V[:, :k], X)
    close(adjoint(U) @ U - np.eye(m), 0)
    close(adjoint(V) @ V - np.eye(n), 0)

    H = (adjoint(X) @ X - np.eye(n)) / 10
    V, values = over(singular.eigh, np.tril(H), lower=True)
    close(values, np.linalg.eigvalsh(H))
    close(V * values[:, None] @ adjoint(V), H)

    L = over(factors.cholesky, np.concatenate([H + np.eye(n), H[:1]]))
    close(L[:-1], np.linalg.cholesky(H + np.eye(n)))
    assert np.isnan(L[-1]).all()


@pytest.mark.parametrize(
    "left, lower, flipped", [(1, 1, 0), (1, 0, 1), (0, 1, 1), (0, 0, 0)]
)
def test_triangular_solves(left, lower, flipped):
    T, Y = gaussian(np.random.default_rng(0), (2, 4, 4), complex)
    inverse = solve_triangular(T, np.eye(4), "NC"[flipped], lower, unit_diagonal=lower)
    X = factors.triangular_solve(
        *(T, Y),
        left_side=left,
        lower=lower,
        transpose_a=flipped,
        conjugate_a=flipped,
        unit_diagonal=lower,
    )
    np.testing.assert_allclose(X, inverse @ Y if left else Y @ inverse, atol=1e-12)


def test_products_sorts_scatters_and_branches_keep_their_meaning():
    def mixed(x, index):
        return [
            jnp.einsum("bij,kbj->bki", x, x.transpose(1, 0, 2)),
            (x[0] > 0) @ (x[1] > 0).T,
            jnp.argsort(x.at[0, 0, 0].set(jnp.nan).round(), axis=1),
            jnp.lexsort(x[0].round()),
            jnp.sort(x[0].round() + 1j * x[1]),
            x.at[:, index].add(x[:, :1], mode="drop"),
            x.at[0, index].max(0.5, mode="clip"),
            jax.vmap(lambda row, k: row.at[k].set(7))(x[0], index),
            jax.lax.switch(index[0], [jnp.sin, jnp.cos, jnp.exp], x),
        ]

    def plainly(*arrays):
        return jaxpr_as_fun(rewritten(mixed, flow_form, arrays))(*arrays)

    given = np.random.default_rng(0).normal(size=(2, 3, 4)), np.array([1, 9, 1])
    left = {x.primitive.name for x in operations(jax.make_jaxpr(plainly)(*given))}
    assert not left & {"dot_general", "sort", "scatter", "scatter-add", "cond"}
    pairs = zip(jax.jit(plainly)(*given), jax.jit(mixed)(*given), strict=True)
    for found, wanted in pairs:
        np.testing.assert_allclose(found, wanted, atol=1e-14)
