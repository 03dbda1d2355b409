import json
from pathlib import Path

import numpy as np
import pytest

import jaxpole as jp
from jaxpole.io.scripts.workspace import parse_script
from tests import judge

OCTAVE = Path(__file__).with_name("octave")
ANSWERS = json.loads((OCTAVE / "answers.json").read_text())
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


@pytest.mark.parametrize("name", ANSWERS["scripts"])
def test_scripts_give_the_plant_that_octave_does(name):
    plant, answer = jp.load(OCTAVE / f"{name}.m"), ANSWERS["scripts"][name]
    A, B, C, D = (unpacked(answer[x]).real for x in "ABCD")
    assert (plant.dt or 0) == answer["dt"] and plant.n_states == len(A)
    if answer["states"]:
        for found, expected in zip(judge.matrices(plant), (A, B, C, D), strict=True):
            np.testing.assert_allclose(found, expected, 1e-12, strict=True)
    response = C @ np.linalg.solve(2j * np.eye(len(A)) - A, B) + D
    np.testing.assert_allclose(judge.response(plant, 2j), response, 1e-9, 1e-15)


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
        *("if (x) other; end", "clear", "clear A*", "clearvars -except x"),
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
        "dt = f(1); sys = c2d(ss(A, B, C0, 0), dt, 'tustin');",
    ],
)
def test_what_cannot_touch_the_plant_is_passed_over(load, line):
    plant = load(f"{PLANT}{line}\n")
    assert plant.A.tolist() == [[0, 1], [-2, -3]] and plant.B.tolist() == [[0], [1]]
    assert plant.C.tolist() == [[1, 0], [0, 1]] and not plant.D.any() and not plant.dt


@pytest.mark.parametrize(
    ("text", "corner", "remark"),
    [
        (f"{PLANT}K = f(A, B);\nA(1) = 7;", 7, "line 4.* changes A after its use"),
        (f"{PLANT}A = A - [1 1; 0 0];", -1, "line 3.* changes A after its use"),
        ("p.A = 1; p.B = 1; f(p.A); p.A = 2;", 2, "changes A after its use"),
        (f"constants\n{PLANT}", 0, "line 1.* not to give C or D or a sampling time"),
        ("D = 2; A = -D; B = 1; C = 1;", -2, "though A is made from it"),
        ("a = 1; b = 2; F = eye(2);", 1, "a and b are taken as the plant, and not F"),
        ("A = 0.9; B = 1; K = dlqr(A, B, 1, 1);", 0.9, "poles look sampled"),
        ("G = ss(4, 1, 1, 0); P = series(G, G);", 4, "G is taken.* P could not"),
        ("num = 1; den = [1 2]; G = 5*tf(num, den);", -2, "not those of G"),
        (f"{PLANT}G = ss(A, B, B', 0, 'InputDelay', 2);", 0, "line 3.* dead time"),
        (f"{PLANT}G = ss(A, B, B', 0); G.InputDelay = 2;", 0, "line 3.* dead time"),
    ],
)
def test_a_doubt_is_told(load, text, corner, remark):
    with pytest.warns(UserWarning, match=remark):
        assert load(text).A[0, 0] == corner


def test_the_scripts_own_models_tell_the_time_domain(load):
    assert load(f"{PLANT}Ts = 4; step(ss(A, B, B', 0, 0.1))").dt == 0.1
    assert load("G = ss(4, 1, 1, 0); H = c2d(G, 0.1);").A.tolist() == [[4]]
    assert load("z = tf('z', 0.5); G = 1/(z + 2);").dt == 0.5
    assert load("A = 1; B = 1; step = 0.1; Ts = step;").dt == 0.1
    both = f"{PLANT}G = ss(A, B, B', 0); H = ss(A, B, B', 0, 0.1);"
    with pytest.raises(ValueError, match=r"times 0 and 0\.1: pass dt=0"):
        load(both)
    assert load(both, dt=0.1).dt == 0.1
    with pytest.raises(ValueError, match="several plants, G, H"):
        load("G = tf(1, [1 1]); H = zpk([], -2, 1);")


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
