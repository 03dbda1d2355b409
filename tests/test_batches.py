import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.linalg.batching import while_each
from jaxpole.runtime import compiling, cores
from jaxpole.runtime.shipping import shipped
from tests import judge

SHARDED = """
import sys, jax, numpy as np
if len(sys.argv) > 1:
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import jaxpole as jp
assert jax.device_count() == 2
a = np.linspace(1, 2, 11)
K = jp.sweep(lambda a: jp.place(a, 2.0, [-1], throw=False).K[0, 0], a, chunk_size=3)
np.testing.assert_allclose(K, (a + 1) / 2, rtol=1e-14)
"""


def gain(b):
    return jp.place(1.0, b, [-1]).K[0, 0]


def test_a_failed_design_stops_a_sweep_that_names_it():
    np.testing.assert_allclose(jp.sweep(gain, [1.0, 2, 4], chunk_size=2), [2, 1, 0.5])
    with pytest.raises(RuntimeError, match=r"^member 2 failed: fixed mode"):
        jp.sweep(gain, [1.0, 2, 0], chunk_size=2)
    # Only code that does not call back can be compiled by a process that an exit stops.
    forms = next(reversed(compiling.programs.values()))._forms
    forms.trace()
    assert forms.for_a_thread(shipped)(forms._code) is not None


def test_a_failed_design_in_an_inner_trace_stops_a_sweep_too():
    slope = jax.grad(gain)
    np.testing.assert_allclose(jp.sweep(slope, [1.0, 2]), [-2, -0.5])
    with pytest.raises(RuntimeError, match="fixed mode"):
        jp.sweep(slope, [1.0, 0])


def test_designs_come_in_order_and_in_double_precision():
    rng, poles = np.random.default_rng(0), [-1, -2]
    A, B = rng.normal(size=(10, 2, 2)), rng.normal(size=(10, 2, 1))
    A[3] = np.nan
    batch = jp.sweep(
        lambda A, B: jp.place(A, B, poles, throw=False), A, B, chunk_size=4
    )
    assert batch.success.tolist() == [k != 3 for k in range(10)]
    for k in np.flatnonzero(batch.success):
        assert judge.pole_error((A[k], B[k]), batch.K[k], poles) < 1e-11


@pytest.mark.parametrize("chunk_size", [1, 3, 7, 100, None])
def test_the_chunk_size_changes_nothing_and_fn_is_traced_once(chunk_size, capsys):
    traces = []

    def fn(x, tree):
        traces.append(x)
        return {"sum": x + tree["y"].sum()}

    y = np.arange(14.0).reshape(7, 2)
    found = jp.sweep(fn, range(7), {"y": y}, chunk_size=chunk_size, progress=True)
    np.testing.assert_array_equal(found["sum"], np.arange(7) + y.sum(axis=1))
    assert len(traces) == 1 and "7/7" in capsys.readouterr().err


SCALE = np.ones(200)


@pytest.mark.parametrize("route", ["", "compiled"])
def test_a_sweep_keeps_its_code_and_sees_a_changed_global(monkeypatch, tmp_path, route):
    def swept(count):
        x = np.arange(float(count))
        found = jp.sweep(lambda x: jnp.sum(SCALE * x), x)
        np.testing.assert_allclose(found, SCALE.sum() * x)
        return set(map(id, compiling.programs.values()))

    if jax.config.jax_compilation_cache_dir:
        pytest.skip("code from JAX's own cache is not kept again")
    monkeypatch.setenv("JAXPOLE_ROUTE", route)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compiling, "programs", {})
    assert swept(300) == swept(9000)
    monkeypatch.setitem(globals(), "SCALE", np.full(200, 3.0))
    swept(300)
    # A new process finds the code on disk.
    compiling.programs.clear()
    monkeypatch.setattr(jax.stages.Lowered, "compile", None)
    swept(500)


def test_the_number_of_cores_changes_nothing(monkeypatch):
    monkeypatch.setenv("JAXPOLE_ROUTE", "compiled")
    A, found = np.random.default_rng(0).normal(size=(200, 3, 3)), []
    for count in (1, 3):
        monkeypatch.setattr(cores, "core_count", lambda count=count: count)
        found.append(jp.sweep(jnp.linalg.inv, A, chunk_size=4))
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(found[0], np.linalg.inv(A), atol=1e-9)


def test_an_interrupt_keeps_the_finished_chunks(monkeypatch):
    counts = []

    def interrupt(_, count):
        counts.append(count)
        if sum(counts) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.tqdm.update", interrupt)
    with pytest.raises(jp.SweepInterrupted) as stop:
        jp.sweep(jnp.square, np.arange(9.0), chunk_size=2)
    assert (stop.value.done, stop.value.results.tolist()) == (4, [0, 1, 4, 9])


@pytest.mark.parametrize(
    "stacked", [(), (1.0,), (np.ones(2), np.ones(3)), (np.ones(0),)]
)
def test_arguments_must_share_a_first_axis(stacked):
    with pytest.raises(ValueError, match="stacked"):
        jp.sweep(lambda *x: x, *stacked)


@pytest.mark.slow
def test_two_devices():
    env = {**os.environ, "JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED], env=env, check=True, timeout=200)


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    env["JAX_PLATFORMS"] = "cpu"
    workers = [
        subprocess.Popen([sys.executable, "-c", SHARDED, address, str(k)], env=env)
        for k in range(2)
    ]
    try:
        assert [worker.wait(timeout=200) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


def test_finished_members_take_no_further_steps():
    calls = []

    def step(count, _, wanted):
        jax.debug.callback(calls.append, wanted)
        return count + 1

    def run(limit):
        return while_each(lambda count, limit: count < limit, step, 0, limit)

    limits = jnp.ones(40, int).at[7].set(10)
    np.testing.assert_array_equal(jax.vmap(run)(limits), limits)
    jax.effects_barrier()
    assert (sum(calls), len(calls)) == (40 + 9, (3 + 9) * 16)
    nested = limits.reshape(8, 5)
    np.testing.assert_array_equal(jax.vmap(jax.vmap(run))(nested), nested)
