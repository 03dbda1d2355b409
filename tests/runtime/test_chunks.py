"""No batch of LAPACK's calls is large enough for jaxlib to share among its threads."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpole.runtime.members import each_member
from jaxpole.runtime.programs import Program

MATRICES = np.random.default_rng(0).normal(size=(7, 43, 12, 12))


def factorised(A):
    solution = jnp.linalg.solve(A, A.mT)
    return solution, jnp.linalg.eigvals(A).real.max(-1), jnp.linalg.svdvals(A)


def assert_cut(code):
    shapes = re.findall(r"@lapack_.* : \(tensor<([\dx]+)xf64>", code.as_text())
    work = [12 * math.prod(map(int, x.split("x"))) for x in shapes]
    assert len(work) >= 4 and max(work) <= 200_000


def in_a_batch(matrices=MATRICES):
    batch = jax.vmap(lambda A: each_member(factorised, A))
    return jax.jit(batch).lower(matrices)


def in_a_plain_call():
    return Program(factorised, None, [MATRICES])._lowered([MATRICES])


@pytest.mark.parametrize("lowered", [in_a_batch, in_a_plain_call])
def test_large_batches_are_cut_and_give_the_same(lowered):
    with jax.enable_x64(True):
        code = lowered()
        solution, abscissa, sizes = code.compile()(MATRICES)
    assert_cut(code)
    np.testing.assert_allclose(MATRICES @ np.asarray(solution), MATRICES.mT, atol=1e-9)
    np.testing.assert_allclose(abscissa, np.linalg.eigvals(MATRICES).real.max(-1))
    np.testing.assert_allclose(sizes, np.linalg.svdvals(MATRICES), atol=1e-12)
