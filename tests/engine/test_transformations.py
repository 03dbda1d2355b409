import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpole as jp
from benchmarks.planted import planted_poles
from jaxpole.runtime import compiling
from tests import judge

MASK = jp.Pattern([[1, 1], [0, 1]])


def region(poles):
    return jp.Region(min_decay=-0.5 * jnp.max(poles.real))


VERBS = {
    "place": lambda A, B, C, p, **k: jp.place(A, B, p, **k),
    "output": lambda A, B, C, p, **k: jp.place_output(
        (A, B, C), p, structure=MASK, **k
    ),
    "continuation": lambda A, B, C, p, **k: jp.place_region((A, B, C), region(p), **k),
    "homotopy": lambda A, B, C, p, **k: jp.place_region(
        (A, B, C), region(p), solver=jp.GradientProjectionFlow(), **k
    ),
}
EACH_VERB = pytest.mark.parametrize("name", VERBS)


def problem(seed):
    rng = np.random.default_rng(seed)
    (_, B, C), _ = planted_poles(rng, 3, 2)
    M = rng.normal(size=(3, 3)) / 3 - 1.5 * np.eye(3)
    return M + B @ np.triu(rng.normal(size=(2, 2))) @ C, B, C, np.linalg.eigvals(M) + 0j


def is_right(name, A, B, C, poles, K, tolerance):
    if name in ("place", "output"):
        return (
            judge.pole_error((A, B, C if name == "output" else None), K, poles)
            < tolerance
        )
    return judge.inside(judge.poles_of((A, B, C), K), -0.5 * poles.real.max())


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@EACH_VERB
@pytest.mark.slow
def test_a_bad_member_leaves_its_batch_right(name):
    members = [problem(seed) for seed in range(5)]
    A, B, C, poles = map(np.stack, zip(*members, strict=True))
    A[1, 0, 0], B[3] = np.nan, 0
    A[3] += 9 * np.eye(3)
    # Single precision under the x64 flag: no constant may promote it.
    single = [x.astype("F" if x.dtype.kind == "c" else "f") for x in (A, B, C, poles)]
    with jax.enable_x64(True):
        batch = jax.jit(jax.vmap(lambda *x: VERBS[name](*x, throw=False)))(*single)
    assert batch.K.dtype == np.float32
    S = jp.Status
    expected = [S.SUCCESS, S.NON_FINITE_INPUT, S.SUCCESS, S.FIXED_MODE, S.SUCCESS]
    assert batch.status.tolist() == expected
    assert batch.success.tolist() == [status == S.SUCCESS for status in expected]
    assert np.isnan(batch.K[1]).all() and "3 success" in repr(batch)
    for k in (0, 2, 4):
        assert is_right(name, *members[k], batch.K[k], 1e-3)


@pytest.mark.slow
def test_an_approximate_design_stays_in_single_precision():
    parts = [[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [-1, -2]
    *plant, poles = (jnp.array(x, jnp.float32) for x in parts)
    with jax.enable_x64(True):
        design = jp.place_output(tuple(plant), poles, approximate="poles", starts=1)
    assert design.status == jp.Status.APPROXIMATE and design.K.dtype == np.float32


@pytest.mark.slow
def test_a_success_does_not_trip_debug_nans():
    verb, given = VERBS["continuation"], problem(0)
    with jax.debug_nans(True):
        designs = verb(*given), jax.jit(verb)(*given)
        assert all("success" in repr(design) for design in designs)
    assert np.isnan(designs[1].stats.t) and len(designs[1].fixed_modes) == 0


def test_new_values_are_not_traced_again(monkeypatch):
    def design(seed):
        A, B, C, poles = problem(seed)
        mask = jp.Pattern([[1, 1], [seed % 2, 1 - seed % 2]])
        common = {"seed": seed, "starts": 40 + seed, "rtol": 1e-3 / (1 + seed)}
        jp.place(A, B, poles if seed else [-1, -2, -3], **common)
        jp.place_output(
            (A, B, C),
            [-1, -2] if seed else [-1 + 1j, -1 - 1j],
            structure=mask,
            **common,
        )
        jp.place_region((A, B, C), jp.Region(0.1 * seed), relax=seed > 0, **common)

    monkeypatch.setattr(compiling, "programs", {})
    design(0)
    assert (kinds := set(compiling.programs))
    with compilations() as seen:
        design(1)
    assert not seen and set(compiling.programs) == kinds


def test_a_failure_raises_under_jit_and_malformed_poles_have_a_status():
    A, B, _, poles = problem(0)

    @jax.jit
    def gain(B, poles):
        return jp.place(A, B, poles, solver=jp.Deflation(), seed=jax.random.key(1)).K

    assert judge.pole_error((A, B), gain(B, poles), poles) < 1e-4
    with pytest.raises(Exception, match="uncontrollable"):
        gain(0 * B, poles).block_until_ready()
    with pytest.raises(Exception, match="without its conjugate"):
        gain(B, np.array([-1 + 1j, -2, -3])).block_until_ready()


def test_concrete_input_inside_jit_is_designed_at_once_in_double_precision():
    A, B, _, poles = problem(0)
    designs = []
    jax.jit(lambda: designs.append(jp.place(A, B, poles)))()
    assert judge.pole_error((A, B), designs[0].K, poles) < 1e-12


def test_integer_jax_arrays_are_numbers_like_any_other():
    A, B = jnp.array([[0, 1], [0, 0]]), jnp.array([0, 1])
    K = jp.place(A, B, jnp.array([-1, -2])).K
    assert isinstance(K, jax.Array) and np.allclose(K, [[2, 3]])
    K = jp.place_region((A, B), jp.Region(jnp.array(1))).K
    assert judge.inside(judge.poles_of((A, B[:, None]), K), min_decay=1)
    # A mask that a traced function closes over is still concrete.
    assert jax.jit(lambda: jp.Pattern(A).size)() == 1


def test_import_changes_no_setting():
    code = (
        "import jax, equinox; before = dict(jax.config.values); import jaxpole; "
        "jaxpole.place_region; assert dict(jax.config.values) == before"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
