"""The C header, compiled and compared with `step`."""

import shutil
import subprocess
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import signal

import jaxpole as jp
from jaxpole.cli import main
from jaxpole.results.limits import MeasuredLimit

from .laws import SERVOS, limited, sizes

STRICT = [
    "-Wall",
    "-Wextra",
    "-pedantic",
    "-Werror",
    "-Wdouble-promotion",
    "-Wconversion",
]
# It starts from the first row of u, r and y, and steps through the rest.
PROGRAM = """
#include <stdio.h>
#include "law.h"
#include "law.h"
int main(void) {
    static law_state s;
    REAL u[law_OUTPUTS], w[law_REFERENCES + law_MEASUREMENTS];
    if (!fread(u, sizeof u, 1, stdin) || !fread(w, sizeof w, 1, stdin)) return 1;
    law_start(&s, u, w, w + law_REFERENCES);
    while (fread(w, sizeof w, 1, stdin)) {
        law_step(&s, w, w + law_REFERENCES, u);
        fwrite(u, sizeof u, 1, stdout);
    }
    return 0;
}
"""


def compiler(name):
    return shutil.which(name) or pytest.skip(f"needs the compiler {name}")


def in_c(text, precision, u, w, folder, program=PROGRAM):
    (folder / "law.h").write_text(text)
    (folder / "main.c").write_text(program)
    options = "-std=c99", "-O2", *STRICT, f"-DREAL={precision}", "main.c", "-o", "main"
    subprocess.run([compiler("cc"), *options], cwd=folder, check=True)
    dtype = np.float32 if precision == "float" else float
    given = np.append(u, w).astype(dtype).tobytes()
    done = subprocess.run(
        [folder / "main"], input=given, capture_output=True, check=True
    )
    return np.frombuffer(done.stdout, dtype).reshape(len(w) - 1, -1)


def by_step(law, u, w):
    k = len(law.track)
    state = law.start(u, w[0, :k], w[0, k:])
    with jax.enable_x64(True):
        steps = jax.lax.scan(lambda s, w: law.step(s, w[:k], w[k:])[::-1], state, w[1:])
    return np.asarray(steps[1])


@pytest.mark.parametrize("kind", SERVOS)
def test_each_kind_agrees_with_step_over_10000_samples(kind, tmp_path):
    law, rng = limited(kind), np.random.default_rng(0)
    k, p, m = sizes(law)
    swell = 0.02 * 10 ** (2.5 * np.sin(np.arange(10001) / 500))[:, None]
    w = signal.lfilter([0.1], [1, -0.95], swell * rng.normal(size=(10001, k + p)), 0)
    w = w.astype(np.float32).astype(float)
    w[[900, 901, 5000], -1], w[7000, 0] = np.nan, np.inf
    expected = by_step(law, np.ones(m), w)
    assert 0.005 < np.isin(expected, [-4, 3]).mean() < 0.6
    for precision, error in ("double", 1e-10), ("float", 1e-3):
        found = in_c(law.to_c("law", precision), precision, np.ones(m), w, tmp_path)
        np.testing.assert_allclose(found, expected, 0, error)


def test_float_survives_a_companion_form_at_fast_sampling(tmp_path):
    dt = 1e-4
    z = np.exp(dt * np.array([-20 + 50j, -20 - 50j, -30]))
    controller = jp.System(*signal.tf2ss(np.prod(1 - z).real, np.poly(z)), dt=dt)
    # Rounding its own coefficients would change its gain by far.
    assert (
        abs(np.poly(z).astype(np.float32).sum(dtype=float) / np.poly(z).sum() - 1) > 0.1
    )
    law = jp.DigitalController(
        jp.output_servo(jp.System(0.9, 0.05, 1, dt=dt), controller)
    )
    w = np.r_[[[0, 0]], [[1.0, 0]] * 10000]
    expected = signal.lfilter([0, 0, 0, np.prod(1 - z).real], np.poly(z), w[1:, :1], 0)
    found = in_c(law.to_c("law", "float"), "float", [0], w, tmp_path)
    np.testing.assert_allclose(found, expected, 0, 1e-5)


def test_float_is_refused_where_it_breaks_the_loop():
    # The gain must all but cancel the plant's pole.
    plant = jp.System(1e8 + 3.5, 1, 1, dt=1)
    law = jp.DigitalController(jp.output_servo(plant, 1e8 + 3))
    assert "100000003.0" in law.to_c("law", "double")
    with pytest.raises(
        ValueError, match="to float breaks the request: the loop is unst"
    ):
        law.to_c("law", "float")
    law = jp.DigitalController(jp.output_servo(jp.System(1, 1e-50, 1, dt=1), 1e50))
    with pytest.raises(ValueError, match="float cannot hold"):
        law.to_c("law", "float")


@pytest.fixture(scope="module")
def design():
    return jp.place([[0, 1], [0, 0]], [[0], [1]], [-1, -2])


def test_no_text_leaves_the_comment_and_it_is_cpp_too(design, tmp_path):
    name = "*/ #error a /* b \\\n#error c ??/\n **// é"
    design = replace(design, limits=(MeasuredLimit(np.ones(1), 2.0, None, name),))
    with pytest.warns(UserWarning, match="is unchecked"):
        text = jp.DigitalController(design, 0.001, rate=5).to_c("law", "float")
    assert "#error a" in text
    (tmp_path / "law.h").write_text(text, "ascii")
    (tmp_path / "use.c").write_text('#include "law.h"\n')
    for tool, language in ("cc", ["-std=c99"]), ("c++", ["-std=c++11", "-xc++"]):
        command = compiler(tool), *language, *STRICT, "-fsyntax-only", "use.c"
        subprocess.run(command, cwd=tmp_path, check=True)


@pytest.mark.parametrize("name", ["", "2nd", "a b", "a*/", "é", "law\n", None])
def test_the_name_is_an_identifier(name):
    with pytest.raises(ValueError, match="C identifier"):
        limited("pid").to_c(name)


def test_the_command_exports_a_saved_design(design, tmp_path, capsys):
    saved, target = tmp_path / "law.json", tmp_path / "out.h"
    jp.save(saved, design)
    flags = ["--saturation", "-1", "3", "--track", "0", "--precision", "float"]
    assert (
        main(["export", str(saved), "--dt", "0.001", *flags, "--output", str(target)])
        == 0
    )
    assert "Request: poles at -1, -2." in target.read_text()
    w = np.array([[0, 0, 0], [1, 0.5, 0.1], [9, 0, 0], [0, 9, 0]])
    found = in_c(target.read_text(), "float", [0], w, tmp_path)
    np.testing.assert_allclose(found[:, 0], [2 * 0.5 - 3 * 0.1, 3, -1], 1e-6)

    assert main(["export", str(saved), "--dt", "0.2"]) == 1
    printed = capsys.readouterr()
    assert "law_step(" in printed.out
    assert "off their targets" in printed.err
    assert main(["export", str(saved)]) == 2
    assert "the sampling time, must be given" in capsys.readouterr().err
    assert main(["export", str(saved), "--dt", "1", "--output", str(saved)]) == 2
