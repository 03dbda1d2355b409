"""No batch of LAPACK's calls is large enough for jaxlib to share among its threads."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpole.runtime.machine_code import lower
from jaxpole.runtime.members import each_member

MATRICES = np.random.default_rng(0).normal(size=(8, 43, 10, 10))
# The largest batches of these shapes that jaxlib 0.10.2 was seen to keep on one thread.
MOST = dict(dgetrf=200, dtrsm=200, zgetrf=67, ztrsm=67, dgeev=20, dgesdd=20)


def factorised(A):
    solution = jnp.linalg.solve(A, A.mT) + jnp.linalg.solve(1j * A, A.mT)
    return solution, jnp.linalg.eigvals(A).real.max(-1), jnp.linalg.svdvals(A)


def assert_cut(code):
    calls = re.findall(r"@lapack_(\w+)_ffi.* : \(tensor<([\dx]+)x", code.as_text())
    assert {name for name, _ in calls} == set(MOST)
    for name, shape in calls:
        assert math.prod(map(int, shape.split("x")[:-2])) <= MOST[name], name


def assert_solved(solution):
    found = MATRICES @ np.asarray(solution)
    np.testing.assert_allclose(found, (1 - 1j) * MATRICES.mT, atol=1e-9)


def in_a_batch(matrices=MATRICES):
    batch = jax.vmap(lambda A: each_member(factorised, A))
    return jax.jit(batch).lower(matrices)


def in_a_plain_call():
    return lower(jax.make_jaxpr(factorised)(MATRICES))


def with_a_closure():
    batch = jax.vmap(lambda A: each_member(lambda x: factorised(x * A), 1.0))
    return jax.jit(batch).lower(MATRICES)


@pytest.mark.parametrize("lowered", [in_a_batch, with_a_closure, in_a_plain_call])
def test_large_batches_are_cut_and_give_the_same(lowered):
    with jax.enable_x64(True):
        code = lowered()
        solution, abscissa, sizes = code.compile()(MATRICES)
    assert_cut(code)
    assert_solved(solution)
    np.testing.assert_allclose(abscissa, np.linalg.eigvals(MATRICES).real.max(-1))
    np.testing.assert_allclose(sizes, np.linalg.svdvals(MATRICES), atol=1e-12)
