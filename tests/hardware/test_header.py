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


def in_c(text, precision, u, w, folder, program=PROGRAM, flags="-O2"):
    (folder / "law.h").write_text(text)
    (folder / "main.c").write_text(program)
    options = "-std=c99", *flags.split(), *STRICT, f"-DREAL={precision}", "main.c"
    subprocess.run([compiler("cc"), *options, "-o", "main"], cwd=folder, check=True)
    dtype = np.float32 if precision == "float" else float
    given = np.append(u, w).astype(dtype).tobytes()
    done = subprocess.run(
        [folder / "main"], input=given, capture_output=True, check=True
    )
    return np.frombuffer(done.stdout, dtype).reshape(len(w) - 1, -1)


def by_step(law, state, w):
    k = len(law.track)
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
    expected = by_step(law, law.start(1, w[0, :k], w[0, k:]), w)
    assert 0.005 < np.isin(expected, [-4, 3]).mean() < 0.6
    for precision, error in ("double", 1e-10), ("float", 1e-3):
        found = in_c(law.to_c("law", precision), precision, np.ones(m), w, tmp_path)
        np.testing.assert_allclose(found, expected, 0, error)


@pytest.fixture(scope="module")
def creeping():
    """A PI whose steps, of its integral and at its rate, are all below a float's digit."""
    servo = jp.output_servo(jp.tf(1, [1, 1]), jp.System(0, 1, 1, 0.2))
    law = jp.DigitalController(servo, 1e-5, saturation=(999, 1001), rate=(-2, 1))
    w = np.zeros((10**6 + 1, 2))
    w[1:, 0] = np.repeat([64, -64, 2**-4, 2**-4], 250_000)
    return law, w, by_step(law, law.start()._replace(u=np.array([999.0])), w)[:, 0]


@pytest.mark.parametrize("precision", ["float", "double"])
@pytest.mark.parametrize(
    "flags",
    [
        "-O0",
        "-O2",
        "-O2 -funsafe-math-optimizations",
        "-Ofast -fno-finite-math-only",
        "-O2 -mfpmath=387 -fexcess-precision=fast",
    ],
)
def test_no_compiler_option_stops_a_ramp_or_an_integral(
    flags, precision, creeping, tmp_path
):
    probe = compiler("cc"), *flags.split(), "-Werror", "-E", "-"
    if subprocess.run(probe, input=b"", capture_output=True).returncode:
        pytest.skip(f"cc does not take {flags}")
    law, w, expected = creeping
    # From rest, the integral has to carry all of u.
    program = PROGRAM.replace(
        "law_start(&s, u, w, w + law_REFERENCES);", "s.u[0] = u[0];"
    )
    text = law.to_c("law", precision)
    u = in_c(text, precision, [999], w, tmp_path, program, flags)[:, 0].astype(float)
    # A float of this size has steps of 6e-5.
    error = 1e-3 if precision == "float" else 1e-9
    np.testing.assert_allclose(u, expected, 0, error)
    assert (u.min(), u.max()) == (999, 1001)
    for first, slope in (50_000, 1), (260_000, -2), (900_000, 2**-4):
        assert u[first + 50_000] - u[first] == pytest.approx(slope / 2, abs=error)


def test_a_narrower_double_does_not_compile(tmp_path):
    (tmp_path / "use.c").write_text('#include <math.h>\n#include "law.h"\n')
    (tmp_path / "avr").mkdir()
    (tmp_path / "avr" / "float.h").write_text(
        "#define FLT_RADIX 2\n#define FLT_MANT_DIG 24\n#define DBL_MANT_DIG 24\n"
    )

    def errors(precision, *flags):
        (tmp_path / "law.h").write_text(limited("pid").to_c("law", precision))
        command = compiler("cc"), *flags, "-fsyntax-only", "use.c"
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True
        ).stderr

    assert "checked for a double of 53 binary digits" in errors("double", "-Iavr")
    assert "constants_are_double" in errors("double", "-fsingle-precision-constant")
    assert not errors("float", "-Iavr")
    assert "fast math" in errors("float", "-ffast-math")


def test_numpys_print_options_change_no_digit(design):
    for law in limited("pid"), jp.DigitalController(design, 0.001):
        texts = [law.to_c("law", x) for x in ("float", "double")]
        with np.printoptions(legacy="1.13", precision=2, floatmode="fixed"):
            assert [law.to_c("law", x) for x in ("float", "double")] == texts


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
