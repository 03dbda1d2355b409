"""Sharded input. It needs a process that starts with several devices."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxpole as jp
from tests import judge

from .test_chunks import MATRICES, assert_cut, assert_solved, in_a_batch

SPLIT = PartitionSpec("x")


def designs(A, B, poles):
    return jax.vmap(lambda A, B: jp.place(A, B, poles, throw=False).K)(A, B)


def check(kind):
    """The poles are common to all, so that their slopes are sums over the devices."""
    mesh = jax.make_mesh((2,), ("x",), (AxisType[kind],))
    rng, poles = np.random.default_rng(0), np.array([-1.0, -2])
    A, B = rng.normal(size=(6, 2, 2)), rng.normal(size=(6, 2, 1))
    given = *jax.device_put((A, B), NamedSharding(mesh, SPLIT)), poles
    by_hand = jax.shard_map(
        designs, mesh=mesh, in_specs=(SPLIT, SPLIT, PartitionSpec()), out_specs=SPLIT
    )
    for batch, ambient in (designs, None), (by_hand, mesh):

        def trace_sum(A, B, poles, batch=batch):
            K = batch(A, B, poles)
            return jnp.sum(K * B.mT), K

        with jax.set_mesh(ambient):
            code = jax.jit(jax.grad(trace_sum, 2, has_aux=True)).lower(*given).compile()
            slopes, K = code(*given)
        assert K.sharding.spec[0] == "x" and "all-gather" not in code.as_text()
        for a, b, k in zip(A, B, np.asarray(K), strict=True):
            assert judge.pole_error((a, b), k, poles) < 1e-10
        # The trace of B K is that of A less the poles.
        np.testing.assert_allclose(slopes, -6, rtol=1e-8)


def check_one_gain_for_sharded_plants():
    mesh = jax.make_mesh((2,), ("x",))
    A = np.arange(4.0).reshape(4, 1, 1)
    parts = jax.device_put((A, 1 + A, 1 + 0 * A, 0 * A), NamedSharding(mesh, SPLIT))

    @jax.jit
    def gain(*parts):
        plants = jax.vmap(jp.System)(*parts)
        return jp.place_region(plants, jp.Region(1), throw=False).K

    with jax.set_mesh(mesh):
        assert np.all(A - (1 + A) * np.asarray(gain(*parts)) < -1)


def check_each_share_is_cut():
    mesh = jax.make_mesh((2,), ("x",))
    A = jax.device_put(MATRICES, NamedSharding(mesh, SPLIT))
    code = in_a_batch(A)
    assert_cut(code)
    assert_solved(code.compile()(A)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "check('Explicit')",
        "check('Auto')",
        "check_one_gain_for_sharded_plants()",
        "check_each_share_is_cut()",
    ],
)
def test_on_two_devices(call):
    env = {**os.environ, "JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    script = f"from {__name__} import *; {call}"
    subprocess.run([sys.executable, "-c", script], env=env, check=True, timeout=600)
