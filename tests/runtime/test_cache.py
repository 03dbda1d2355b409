"""Code on disk. Forgetting a function's programs stands for a new process."""

import os
import subprocess
import sys
import zipfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxpole as jp
from jaxpole.model.precision import precision_of
from jaxpole.objectives import Limit, gain_norm
from jaxpole.runtime import cache, compiling, forms, machine_code, speedups
from jaxpole.runtime.compiling import compiled
from jaxpole.runtime.devices import Schedule
from jaxpole.runtime.members import each_member
from tests import judge

X = np.arange(25.0).reshape(5, 5)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXPOLE_CACHE", raising=False)
    monkeypatch.setenv("JAXPOLE_ROUTE", "compiled")
    jaxs_own = jax.config.jax_compilation_cache_dir
    compilation_cache.set_cache_dir(None)
    compilation_cache.reset_cache()
    yield tmp_path / "jaxpole" / "code"
    compilation_cache.set_cache_dir(jaxs_own)
    compilation_cache.reset_cache()


@pytest.fixture
def compiles(monkeypatch):
    """The options of each compilation."""
    seen, original = [], jax.stages.Lowered.compile

    def counted(self, options):
        seen.append(options)
        return original(self, options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", counted)
    return seen


def applied(function, x):
    return function(x)


def call(program, function=abs, x=X):
    with precision_of(x):
        return np.asarray(program(function, x))


def afresh(*arguments):
    return call(compiled(static_argnums=(0,))(applied), *arguments)


def test_kept_code_is_used_again_and_is_private(folder, compiles):
    for x in (X, -2 * X):
        np.testing.assert_array_equal(afresh(abs, x), np.abs(x))
    assert len(compiles) == 1
    (file,) = folder.iterdir()
    assert (
        os.name != "posix" or not (folder.stat().st_mode | file.stat().st_mode) & 0o77
    )


def test_kept_code_returns_modules_whole(folder, compiles):
    for decay in (1.0, 2.0):
        region = jp.Region(decay) & jp.Disc(-3, 4)
        with precision_of(X):
            assert repr(compiled()(lambda x: x)(region)) == repr(region)
    assert len(compiles) == 1


@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[: len(x) // 2], lambda x: x[:99] + b"?!" + x[101:]],
)
def test_a_damaged_file_costs_one_compilation(folder, compiles, damage):
    afresh()
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    for _ in range(2):
        np.testing.assert_array_equal(afresh(), X)
    assert len(compiles) == 2


@pytest.mark.parametrize(
    "trouble", ["off", "no folder", "read-only", "shared", "JAX's"]
)
def test_without_a_usable_folder_nothing_is_kept(
    folder, compiles, monkeypatch, trouble
):
    def refuse(**_):
        raise PermissionError

    if trouble == "off":
        monkeypatch.setenv("JAXPOLE_CACHE", "0")
    elif trouble == "no folder":
        folder.parent.write_text("a file in the way")
    elif trouble == "read-only":
        monkeypatch.setattr("tempfile.mkstemp", refuse)
    elif trouble == "JAX's":
        compilation_cache.set_cache_dir(str(folder.parent / "jax"))
    else:
        folder.mkdir(parents=True)
        folder.chmod(0o777)
    for _ in range(2):
        np.testing.assert_array_equal(afresh(), X)
    assert len(compiles) == 2 and not (folder.is_dir() and any(folder.iterdir()))


def test_another_version_or_processor_gets_no_stale_code(folder, compiles, monkeypatch):
    afresh()
    monkeypatch.setattr(cache, "_environment", cache._environment.__wrapped__)
    monkeypatch.setattr(cache, "_SOURCE", b"another jaxpole")
    afresh()
    monkeypatch.setattr(cache, "_processor", lambda: "another processor")
    afresh()
    monkeypatch.setattr("importlib.metadata.version", lambda _: "99")
    afresh()
    assert len(compiles) == 4


SCALE = [1.0]


def users_own(x):
    return jnp.asarray(SCALE[0] * X) + x


def test_a_change_to_a_users_function_is_seen(folder, compiles, monkeypatch):
    assert cache.key_of(jax.jit(users_own)) is None
    for scale in (1.0, 1.0 + 1e-12, 1.0):
        monkeypatch.setitem(globals(), "SCALE", [scale])
        np.testing.assert_array_equal(afresh(users_own), scale * X + X)
    assert len(compiles) == 2


@pytest.mark.parametrize("route", ["compiled", ""])
def test_a_change_to_a_large_table_is_seen(folder, monkeypatch, route):
    """From JAX 0.12.2, the text of lowered code leaves out constants over 1,024 bytes."""
    design = jp.place([[0, 1], [2, 0]], [0, 1], [-1, -2])
    for entry in (1.0, 100.0):
        table = np.full(200, entry)
        limit = Limit(lambda loop, x=table: jnp.max(x * abs(loop.K[0, 0])), 10)
        compiling.programs.clear()
        found = jp.robustness(design, [design.plant], limits=[limit]).limits[0]
        assert found.value == pytest.approx(4 * entry)
        monkeypatch.setenv("JAXPOLE_ROUTE", route)


def test_a_change_to_a_familys_large_matrix_is_seen(folder):
    for rate in (1.0, 7.0):
        A = -rate * np.eye(12) + np.eye(12, k=1)
        family = jp.Family(lambda k, A=A: jp.System(k * A, np.ones(12)), k=(1, 2))
        compiling.programs.clear()
        np.testing.assert_allclose(family.at(k=2.0).A, 2 * A)


def test_a_translation_is_kept_too(folder, monkeypatch):
    monkeypatch.setenv("JAXPOLE_ROUTE", "")
    afresh()
    monkeypatch.setattr(forms.Forms, "trace", None)
    np.testing.assert_array_equal(afresh(abs, -2 * X), 2 * X)


def test_the_files_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    assert cache.folder() == folder
    for age, name in enumerate("ab"):
        cache.write(folder / name, bytes(1000))
        os.utime(folder / name, (age, age))
    assert cache.read(folder / "a") == bytes(1000)
    cache.write(folder / "c", bytes(1000))
    assert sorted(x.name for x in folder.iterdir()) == ["a", "c"]


@pytest.mark.parametrize("gone", ["serialize_executable", "option"])
def test_a_speed_up_that_jax_lacks_is_dropped_with_one_warning(
    folder, monkeypatch, gone
):
    monkeypatch.setattr(speedups, "dropped", dropped := set())
    monkeypatch.setattr(machine_code, "dropped", dropped)
    if gone == "option":
        monkeypatch.setattr(
            machine_code, "_options", lambda *_: {"xla_no_such_option": 1}
        )
    else:
        monkeypatch.setitem(sys.modules, f"jax.experimental.{gone}", None)
    with pytest.warns(UserWarning, match="jaxpole does without") as warned:
        for x in (X, -X[:2]):
            np.testing.assert_array_equal(afresh(abs, x), abs(x))
    assert len(warned) == 1


def test_a_batch_does_without_the_single_kernel(monkeypatch):
    monkeypatch.setattr(speedups, "dropped", set())
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    double = partial(each_member, lambda x: 2 * x, schedule=Schedule(fused=100))
    with pytest.warns(UserWarning, match="does without one kernel"):
        np.testing.assert_array_equal(jax.jit(jax.vmap(double))(X), 2 * X)


def test_the_version_is_read_from_a_zip_and_past_an_editors_link(tmp_path):
    def code_of(text):
        with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
            archive.writestr("package/inner/module.py", text)
        return list(cache._code_in(zipfile.Path(tmp_path / "package.zip")))

    assert (code_of("old"), code_of("new")) == ([b"old"], [b"new"])
    (tmp_path / "module.py").write_text("code")
    for name in (".#module.py", "gone.py"):
        (tmp_path / name).symlink_to("nowhere")
    assert list(cache._code_in(tmp_path)) == [b"code"]


def test_code_is_kept_only_in_a_place_of_the_users_own(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    with monkeypatch.context() as windows:
        windows.delattr(os, "getuid", raising=False)
        assert cache.folder() is None
        windows.setenv("XDG_CACHE_HOME", "relative")
        assert cache.folder() == tmp_path / "home" / ".cache" / "jaxpole" / "code"


@pytest.mark.slow
def test_strict_promotion_is_the_callers_own_business():
    def cost(a):
        plant = jp.System(jnp.array([[0, 1], [a, 0]]), [0, 1], dt=None)
        design = jp.place_region(
            plant, jp.Region(1.0), objective=gain_norm, starts=1, throw=False
        )
        return design.cost

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        plant = jp.System([[0, 1], [2, 0]], [0, 1], dt=0.37)
        assert "margins" in repr(jp.place_region(plant, jp.Region(0.1, 50.0), order=1))
        # The least gain puts both poles on the edge: it is (a + 1, 2).
        assert jax.grad(cost)(2.0) == pytest.approx(3 / 13**0.5, 0.05)


NEW_PROCESS = """
import jax, jaxpole.engine.search, jaxpole as jp
if {warm}:
    jaxpole.engine.search.make_start = jax.stages.Lowered.compile = None
print(*jp.place_region(([[0, 1], [{a}, 0]], [[0], [1]]), jp.Region(1)).K[0])
assert not jax.config.jax_compilation_cache_dir
"""


@pytest.mark.slow
@pytest.mark.parametrize("route", ["compiled", ""])
def test_a_new_process_neither_traces_nor_compiles(folder, monkeypatch, route):
    monkeypatch.setenv("JAXPOLE_ROUTE", route)
    env = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    for a, warm in ((1, False), (2, True)):
        command = [sys.executable, "-c", NEW_PROCESS.format(a=a, warm=warm)]
        done = subprocess.run(command, env=env, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        plant = jp.System([[0, 1], [a, 0]], [[0], [1]])
        K = [[float(x) for x in done.stdout.split()]]
        assert judge.inside(judge.poles_of(plant, K), min_decay=1)
