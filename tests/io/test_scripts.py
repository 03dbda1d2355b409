import json
from pathlib import Path

import numpy as np
import pytest

import jaxpole as jp
from jaxpole.io.scripts.workspace import parse_script
from tests import judge

OCTAVE = Path(__file__).with_name("octave")
ANSWERS = json.loads((OCTAVE / "answers.json").read_text())
MODELS = (OCTAVE / "models.txt").read_text().splitlines()
PLANT = "A = [0 1; -2 -3];\nB = [0; 1];\n"
SCRIPT = """% Pendel, Länge in m
%{
A = [9 9; 9 9];
%}
m = 0.2, b = .1;  # friction
A = [0, 1 % first row
     -2 ... the rest is ignored
     -3.e0];
B = [0 1]';
C = [[1] 0]; D = 0
Ts = 0e-2;
"""


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252", "cp850"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_script_is_a_plant(tmp_path, encoding, line_end):
    path = tmp_path / "plant.M"
    path.write_bytes(SCRIPT.replace("\n", line_end).encode(encoding))
    plant = jp.load(path)
    assert (plant.A.tolist(), plant.B.tolist()) == ([[0, 1], [-2, -3]], [[0], [1]])
    assert (plant.C.tolist(), plant.D.tolist(), plant.dt) == ([[1, 0]], [[0]], None)


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "x.m").write_text(text)
        return jp.load(tmp_path / "x.m", **options)

    return load


def unpacked(text):
    rows, columns, *parts = map(float, text.split())
    real, imag = np.reshape(parts, (2, int(rows), int(columns)))
    return real + 1j * imag


def assert_as_in_octave(plant, answer):
    A, B, C, D = (unpacked(answer[x]).real for x in "ABCD")
    assert (plant.dt or 0) == answer["dt"] and plant.n_states == len(A)
    if answer["states"]:
        for found, expected in zip(judge.matrices(plant), (A, B, C, D), strict=True):
            np.testing.assert_allclose(found, expected, 1e-12, strict=True)
    response = C @ np.linalg.solve(2j * np.eye(len(A)) - A, B) + D
    np.testing.assert_allclose(judge.response(plant, 2j), response, 1e-9, 1e-15)


@pytest.mark.parametrize("name", ANSWERS["scripts"])
def test_scripts_give_the_plant_that_octave_does(name):
    assert_as_in_octave(jp.load(OCTAVE / f"{name}.m"), ANSWERS["scripts"][name])


@pytest.mark.parametrize(
    ("line", "answer"), list(zip(MODELS, ANSWERS["models"], strict=True)), ids=MODELS
)
def test_the_plant_is_the_model_that_the_script_builds(load, line, answer):
    assert_as_in_octave(load(PLANT + line), answer)


def test_expressions_mean_what_they_do_in_octave():
    lines = (OCTAVE / "expressions.txt").read_text().splitlines()
    for line, answer in zip(lines, ANSWERS["expressions"], strict=True):
        text = "a = 5; v = [1 2 3]; M = [1 2; 3 4];\nx = " + line.replace("\\n", "\n")
        found = parse_script(text.encode())["x"] + 0j
        np.testing.assert_allclose(
            found, unpacked(answer), 1e-13, 0, err_msg=line, strict=True
        )


@pytest.mark.parametrize(
    "line",
    [
        *(
            "A = f(A)",
            "k = f(2); B = [0; k]",
            "A(1, 2) = k",
            "[~, C] = f(1)",
            "D = A > 0",
        ),
        *(
            "A(:, 1) = []",
            "C{1} = 2",
            "C [1 0]",
            "C 1",
            "= [1 0]",
            "A(1)++",
            "B = B/0*x",
            "Ts = f(1)",
        ),
        *("if x, A(1) = 3; end", "if x A(1) = 3; end", "for C = 1:2, end"),
        *(
            "while x, B *= 2; end",
            "try, [x, A] = f(); catch, end",
            "if x, clear B; end",
        ),
        *("switch x, case 1, A = 1; end", "if x, return; end, C = [1 0]"),
        *("load data", "load('data.mat', 'B')", "load -ascii data x", "syms A"),
        *("eval('A = 1')", "x = evalc(y)", "other", "other()", "run other.m"),
        *("if (x) other; end", "clear A*", "clearvars -except x"),
        "global k; k = 1; f(2); A(1) = k",
        "f(1); function f(x), assignin('caller', 'A', x); end",
        "A(1) = sqrt(4); function y = sqrt(x), y = 1; end",
        *("sys = ss(A, B, eye(2), 0, f(1))", "A = [1 2; 3]", "A = A*[1 2 3]"),
        *(
            "A = inv([1 2; 2 4])",
            "A = B\\B",
            "A = A^0.5",
            "A(0) = 1",
            "B = [1 -...\n2]",
            "A(5) = 1",
        ),
        *("A = zeros(1e5)", "A(1e5, 1e5) = 1", "A = 1:1e12", "A = (1:1e5)'*(1:1e5)"),
        *("A = eye(2000)^1e9", "A = " + "-" * 5000 + "1", "x = " + "[" * 10**4),
        *("x = [1 2", "x = 1)", "k = 0,5;", "%{", "if x", "end"),
    ],
    ids=lambda line: line[:24],
)
def test_a_plant_that_is_not_known_is_refused_by_its_line(load, line):
    with pytest.raises(ValueError, match=r"x\.m: .*line 3\b"):
        load(f"{PLANT}{line}\n")


@pytest.mark.parametrize(
    "line",
    [
        *("K = f(A, B)", "x = A(1) > 0;", "for k = 1:2, y(k) = A(k); end", "A", "A'"),
        *("disp('A = 1; load x')", "disp A=1", "f = @(A) A*2;", "S = load('x.mat');"),
        *(
            "load x.mat y",
            "clear x y",
            "[V, D] = eig(A);",
            "C = ctrb(A, B);",
            "run = 1",
            "do = 1; x = do;",
        ),
        *("return\nA = 1", "function f, A = 1; end", "x = zeros(1e6);", "!ls 'A = 1"),
        *("plot(A, B, LineWidth=2)", "Ts = 0.1; [F, G] = c2d(A, B, Ts);", "A(3) = 1;"),
        "dt = f(1); sys = c2d(ss(A, B, eye(2), 0), dt, 'tustin');",
        "K = lqr(A, B, 1, 1); T = 10; closed = ss(A - B*K, B, [1 0], 0);",
        "[num, den] = ss2tf(A, B, eye(2), [0; 0]);",
    ],
)
def test_what_cannot_touch_the_plant_is_passed_over(load, line):
    plant = load(f"{PLANT}{line}\n")
    assert plant.A.tolist() == [[0, 1], [-2, -3]] and plant.B.tolist() == [[0], [1]]
    assert plant.C.tolist() == [[1, 0], [0, 1]] and not plant.D.any() and not plant.dt


@pytest.mark.parametrize(
    ("text", "cause", "settled", "corner"),
    [
        (f"{PLANT}K = f(A, B);\nA(1) = 7;", "line 4.* changes A after", "A", 7),
        (f"{PLANT}A = A - [1 1; 0 0];", "line 3.* changes A after", "A", -1),
        ("p.A = 1; p.B = 1; f(p.A); p.A = 2;", "changes A after", "p", 2),
        (f"constants\n{PLANT}", "line 1.* may assign any variable, C too", "A", 0),
        ("D = 2; A = -D; B = 1; C = 1;", "D may be a constant", "A", -2),
        ("a = 1; b = 2; F = eye(2);", "or be in F", "a", 1),
        ("G = ss(4, 1, 1, 0); P = series(G, G);", "several plants, G, P", "G", 4),
        ("G = ss(4, 1, 1, 0); P = k*G;", "several plants, G, P", "G", 4),
        ("G = tf(1, [1 1]); P = minreal(5*G);", "several plants, G, P", "G", -1),
        ("G = tf(1, [1 1]); H = zpk([], -2, 1);", "several plants, G, H", "H", -2),
        (f"{PLANT}H = ss(A - B*[1 2], B, B', 0);", "several plants, H, A", "A", 0),
        (f"{PLANT}num = 1; den = [1 5]; K = tf(num, den);", "several", "K", -5),
    ],
)
def test_a_doubt_about_the_plant_is_a_question(load, text, cause, settled, corner):
    with pytest.raises(ValueError, match=f"{cause}.* variable="):
        load(text)
    assert load(text, variable=settled).A[0, 0] == corner


@pytest.mark.parametrize(
    "line",
    [
        "dt = 0.01; t = 0:dt:9;",
        "Ts = 4;",
        "T = 0.1;",
        "K = dlqr(A, B, 1, 1);",
        "F = A; A = expm(F);",
    ],
)
def test_a_doubt_about_the_time_domain_is_a_question(load, line):
    text = f"{PLANT}C = [1 0]; {line}"
    with pytest.raises(ValueError, match=r"pass (dt=0|variable)"):
        load(text)
    assert [load(text, dt=x, variable="A").dt for x in (0, 0.1)] == [None, 0.1]


@pytest.mark.parametrize(
    "line",
    [
        "G = ss(A, f(B), B', 0)",
        "step(ss(A, f(B), B', 0))",
        "x = k*dcgain(ss(A, 5*B, B', 0))",
        "G = ss(A, B, B', 0); G = f(G)",
        "G = ss(A, B, B', 0); if x, G.InputDelay = 2; end",
        "G = ss(A, B, B', 0); set(G, 'InputDelay', f(2))",
        "p.G = ss(A, B, B', 0); p.G.InputDelay = f(2)",
        "if x, G = ss(A, 5*B, B', 0); end",
        "G = ss(A, B, B', 0); if x, set(G, 'InputDelay', 2); end",
        "G = idss(A, 5*B, B', 0)",
        "[n, d] = ss2tf(A, B, B', 0); G = tf(d, n)",
        "[n, d] = ss2tf(A, B, B', 0); n = 5*n; G = tf(n, d)",
        "[n, d] = ss2tf(A, B, B', 0); n(1) = 5; G = tf(n, d)",
        "[n, d] = ss2tf(A, B, B', 0); G = tf(5*n, d)",
        "[n, d] = ss2tf(A, B, B', 0); G = tf(n, d, 'InputDelay', 2)",
        "G = 5*ss(A, B, B', 0)",
        "G = dss(A, B, B', 0, [1 0; 0 0])",
        "clear; G = tf(1, [1 2 3], 0.1, 'Variable', 'z^-1')",
        "clear; s = tf('s'); G = 1/(s + 1) + exp(-s)/s",
        "clear; s = tf('s'); G = exp(-s^2)/s",
    ],
)
def test_a_model_that_is_not_known_is_not_replaced_by_loose_variables(load, line):
    with pytest.raises(ValueError, match=r"depends on line 3\b"):
        load(PLANT + line)


@pytest.mark.parametrize("before", ["", "sys = ss(A, 5*B, [1 0], 0);"])
def test_the_transfer_function_of_ss2tf_is_its_model_again(load, before):
    plant = load(
        f"{PLANT}{before}[num, den] = ss2tf(A, 5*B, [1 0], 0); G = tf(num, den)"
    )
    assert plant.A.tolist() == [[0, 1], [-2, -3]]
    assert (plant.B.tolist(), plant.C.tolist()) == ([[0], [5]], [[1, 0]])


def test_zpk_gives_the_variable_as_tf_does(load):
    assert load("s = zpk('s'); G = 3/(s + 2)").A.tolist() == [[-2]]
    assert load("z = zpk('z', 0.5); G = 3/(z + 2)").dt == 0.5


def test_the_scripts_own_calls_tell_the_time_domain(load):
    assert load(f"{PLANT}Ts = 4; step(ss(A, B, B', 0, 0.1))").dt == 0.1
    assert load("G = ss(4, 1, 1, 0); H = c2d(G, 0.1);").A.tolist() == [[4]]
    assert load("z = tf('z', 0.5); G = 1/(z + 2);").dt == 0.5
    assert load("[A, B] = c2d([0 1; 0 0], [0; 1], 0.1);").dt == 0.1


@pytest.mark.parametrize(
    "text",
    [
        "G = tf(num, den, 'InputDelay', 3)",
        "G = tf(num, den); G.ioDelay = 3",
        "G = tf(num, den); set(G, 'OutputDelay', 3)",
        "p.G = tf(num, den); set(p.G, 'InputDelay', 3); set(gca, 'XLim', [0 1])",
        "G = tf(num, den, 'InputDelay', 1, 'OutputDelay', 2)",
        "G = tf(num, den, 'InputDelay', 9); G.InputDelay = 3",
        "step(tf(num, den, 'InputDelay', 3))",
        "s = tf('s'); G = tf(num, den, 'InputDelay', 1)*exp(-s)^2",
        "clear; s = tf('s'); G = exp(-3*s)/(5*s + 1)",
        "clear; s = tf('s'); G = exp(-s*6/2)*ss(-0.2, 1, 0.2, 0)",
        "clear; G = zpk([], -0.2, 0.2, 'IODelay', 3)",
    ],
)
def test_a_dead_time_is_read(load, text):
    """Octave has none, so the answer is the formula."""
    omega = np.array([0.1, 1.0])
    found = jp.frequency_response(load(f"num = 1; den = [5 1]; {text}"), omega)
    np.testing.assert_allclose(found.ravel(), np.exp(-3j * omega) / (5j * omega + 1))


def test_dead_times_by_port_and_in_samples(load):
    text = "G = ss(-eye(2), ones(2), eye(2), 0, 'InputDelay', [1; 2], 'OutputDelay', [0 4])"
    found = jp.frequency_response(load(text), [1.0])[0]
    np.testing.assert_allclose(
        found, np.exp(-1j * np.array([[1, 2], [5, 6]])) / (1 + 1j)
    )
    plant = load("G = tf(1, [1 -0.5], 0.1, 'InputDelay', 3)")
    assert plant.dt == 0.1 and judge.response(plant, 2.0) == pytest.approx(1 / 1.5 / 8)


@pytest.mark.parametrize(
    "text", ["x = ones(2000);\n" * 100, "x.a = 1;\n" + "x.a = x; x.b = x;\n" * 100]
)
def test_a_short_script_cannot_fill_the_memory(load, text):
    with pytest.raises(ValueError, match="over the limit"):
        load(f"{text}A = ones(2000); B = x;")


def test_random_matrices_in_random_layouts_are_read_exactly():
    rng = np.random.default_rng(0)
    gaps, ends = (
        [" ", ",", " , ", "\t", " ... 1\n"],
        [";", "\n", "; % 1 ]\n", ";\r\n\n"],
    )
    for _ in range(200):
        shape = rng.integers(1, 5, 2)
        M = rng.normal(size=shape) * 10.0 ** rng.integers(-30, 30, shape)
        rows = (rng.choice(gaps).join(map(repr, row)) for row in M.tolist())
        turns = rng.integers(3)
        text = f"M = [{rng.choice(ends).join(rows)}]" + "'" * turns
        assert np.array_equal(parse_script(text.encode())["M"], M.T if turns % 2 else M)
