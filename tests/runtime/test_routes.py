"""A call starts in NumPy, and machine code takes over without a wait."""

import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxpole as jp
from jaxpole.model.precision import precision_of
from jaxpole.objectives import hinf, param
from jaxpole.runtime import background, compiling, forms, members, programs
from jaxpole.runtime.compiling import compiled
from jaxpole.runtime.threads import one_thread
from jaxpole.runtime.translation.running import Translation
from tests import judge

PLANT = jp.System([[0, 1], [2, 0]], [0, 1])


@pytest.fixture(autouse=True)
def default_route(monkeypatch):
    monkeypatch.delenv("JAXPOLE_ROUTE")
    monkeypatch.setenv("JAXPOLE_CACHE", "0")
    monkeypatch.setattr(compiling, "programs", {})
    yield
    background.finish()


@pytest.fixture
def compiled_here():
    """What XLA has compiled in this process."""
    names = []

    def note(event, seconds, **told):
        if event.endswith("backend_compile_duration"):
            names.append(told.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


def call(function, *arguments):
    with precision_of(()):
        return np.asarray(function(*arguments))


def test_a_first_design_and_its_report_compile_nothing(compiled_here, monkeypatch):
    monkeypatch.setattr(programs, "_PATIENCE", np.inf)
    A = np.diag([-1.0, -2, -3, -4, -5, -6, -7]) + np.eye(7, k=1)
    design = jp.place_region(jp.System(A, np.eye(7)[6], np.eye(7)[0]), jp.Region(1.05))
    assert "margins" in str(design)
    assert compiled_here == []


def test_a_batch_and_a_derivative_start_at_once_and_are_traced_once(monkeypatch):
    def stiffness(mass):
        B = jnp.array([0, 1 / mass])
        return jp.place([[0, 1], [0, 0]], B, [-1, -2], throw=False).K[0, 0]

    monkeypatch.setattr(programs, "_PATIENCE", np.inf)
    monkeypatch.setattr(programs.Program, "_in_machine_code", None)
    for masses in (np.array([1.0, 3.0]), np.array([2.0, 5.0])):
        np.testing.assert_allclose(jax.vmap(stiffness)(masses), 2 * masses, 1e-5)
        np.testing.assert_allclose(jax.grad(stiffness)(masses[0]), 2, 1e-5)
        monkeypatch.setattr(forms.Forms, "trace", None)
        monkeypatch.setattr(members, "_traced", None)


def test_a_tuned_sweep_needs_no_operation_of_xlas():
    """One would keep its code off the disk."""

    def cost(bound):
        limits, plant = [hinf("S") <= bound], jp.tf(1, [1, 3, 3, 1])
        goal = dict(structure=jp.PID(terms="PI"), objective=-param("ki"), limits=limits)
        return jp.place_region(plant, **goal, throw=False).cost

    code = jax.make_jaxpr(cost)(1.4)
    assert Translation(code).is_all_numpy


def test_a_kind_in_steady_use_is_compiled_elsewhere(compiled_here, monkeypatch):
    def design():
        return jp.place_region(PLANT, jp.Region(1), seed=jax.random.key(0))

    monkeypatch.setattr(programs, "_PATIENCE", np.inf)
    first = [design() for _ in range(3)]
    np.testing.assert_array_equal(first[0].K, first[1].K)
    compiled_here.clear()
    background.finish()
    (search,) = (x for x in compiling.programs.values() if x.size > 1000)
    monkeypatch.setattr(search, "_in_numpy", None)
    np.testing.assert_allclose(design().K, first[0].K, 1e-4)
    assert compiled_here == []


@pytest.mark.parametrize("executable", [sys.executable, "/no/such/python", "program"])
def test_machine_code_overtakes_a_long_run(monkeypatch, executable):
    """XLA works this sum out in a second, and NumPy would take an hour."""
    monkeypatch.setattr(sys, "executable", executable)
    monkeypatch.setattr(programs, "_PATIENCE", 0)
    monkeypatch.setenv("XLA_FLAGS", "")

    @compiled()
    def count(x):
        return jax.lax.fori_loop(0, 10**8, lambda _, x: jax.nn.relu(x) + 1, x)

    assert call(count, np.zeros(2)).tolist() == [1e8, 1e8]


def test_a_function_with_an_effect_is_compiled_whole(capsys):
    def noisy(loop):
        jax.debug.print("seen")
        return jnp.sum(loop.K)

    design = jp.place(PLANT, [-1, -2])
    found = jp.robustness(design, [PLANT], limits=[jp.objectives.Limit(noisy, 10)])
    jax.effects_barrier()
    assert (
        found.limits[0].value == pytest.approx(7) and "seen" in capsys.readouterr().out
    )


def test_an_operation_without_a_rule_gives_the_right_design():
    def cost(loop):
        return jax.scipy.special.gammaln(loop.K[0, 0] / 4) + (loop.K[0, 1] - 2) ** 2

    design = jp.place_region(PLANT, objective=cost, starts=1)
    # The gamma function is least at 1.46163.
    np.testing.assert_allclose(design.K[0], [4 * 1.46163, 2], 2e-3)
    assert judge.inside(judge.poles_of(PLANT, design.K), min_decay=0)


def test_a_result_shares_no_memory_with_an_argument():
    x = np.ones(64)
    with precision_of(()):
        same = compiled()(lambda x: x)(x)
    x[:] = 2
    assert np.array(same).tolist() == [1] * 64


def test_blas_has_one_thread_during_a_run_and_its_own_after_it():
    def counts():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    with one_thread():
        pass
    with threadpool_limits(2, "blas"):
        before = counts()
        with one_thread():
            jp.hinf_norm(jp.tf(1, [1, 1]))
            assert counts() <= {1}
        assert counts() == before


def test_an_unknown_route_is_refused(monkeypatch):
    monkeypatch.setenv("JAXPOLE_ROUTE", "fast")
    with pytest.raises(ValueError, match="JAXPOLE_ROUTE must be numpy or compiled"):
        jp.place(PLANT, [-1, -2])


def test_two_threads_design_at_once():
    found = {}

    def design(bound):
        plant, limits = jp.tf(1, [1, 3, 3, 1]), [hinf("S") <= bound]
        found[bound] = jp.place_region(
            plant,
            structure=jp.PID(terms="PI"),
            objective=-param("ki"),
            limits=limits,
            starts=1,
        )

    threads = [threading.Thread(target=design, args=(x,)) for x in (1.4, 2.0)]
    for act in ("start", "join"):
        for thread in threads:
            getattr(thread, act)()
    for bound in (1.4, 2.0):
        assert found[bound].limits[0].value == pytest.approx(bound, 1e-3)


LEAVING = """
import atexit, time
atexit.register(lambda: print(queue.compiler.poll()))
import jaxpole as jp
from jaxpole.runtime.background import _QUEUE as queue
for k in range(3):
    jp.place_region(([[0, 1], [k, 0]], [[0], [1]]), jp.Region(1))
while queue.compiler is None:
    time.sleep(0.01)
"""


def test_python_exits_without_waiting_for_the_compiler():
    done = subprocess.run(
        [sys.executable, "-c", LEAVING], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert int(done.stdout) != 0, "the compiler was not stopped"
