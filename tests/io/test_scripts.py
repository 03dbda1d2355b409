import numpy as np
import pytest

import jaxpole as jp
from jaxpole.io.scripts.workspace import parse_script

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
Ts = 1e-2;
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
    assert (plant.C.tolist(), plant.D.tolist(), plant.dt) == ([[1, 0]], [[0]], 0.01)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("[1 -2 +3]", [[1, -2, 3]]),
        ("[1, - 2]", [[1, -2]]),
        ("-[1 2;]'", [[-1], [-2]]),
        ("[1...\n2]", [[1, 2]]),
        ("[[1; 2] [3 4].']", [[1, 3], [2, 4]]),
        ("[-1+2i -1 - 2j]", [[-1 + 2j, -1 - 2j]]),
        ("[-1 +2i]'", [[-1], [-2j]]),
        ("1; x = 2", [[2]]),
        ("[]", []),
    ],
)
def test_values_mean_what_they_do_in_matlab(text, value):
    assert parse_script(f"x = {text}".encode())["x"].tolist() == value


@pytest.mark.parametrize(
    "line",
    [
        *("x = [1 - 2]", "x = [1-2]", "x = 1/3", "x = 2*pi", "x = 1:3", "x = [1 2]^2"),
        *("x = -k", "x = eye(2)", "A(1, 2) = 3", "x == 1", "x = 'text'", "x = 1 2"),
        *(
            "clear all",
            "if 0",
            "x = [1 2; 3]",
            "x = [1 2",
            "x = 1.2.3",
            "x = 0,5",
            "%{",
        ),
        "x = " + "[" * 10**4,
    ],
    ids=lambda line: line[:20],
)
def test_anything_else_is_refused_by_its_line(line):
    with pytest.raises(ValueError, match=r"^line 3\b"):
        parse_script(f"A = [1 ...\n2];\n{line}\n".encode())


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


def test_damaged_scripts_are_answered_or_refused(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "plant.m"
    pieces = [
        *"[]';,=+-.%\n 1eij\0é",
        "...",
        "%{\n",
        "\n%}\n",
        "A",
        "A.B",
        "Inf",
        "1e999",
    ]
    answered = 0
    for _ in range(1000):
        text = list(SCRIPT)
        for at in rng.integers(len(text), size=rng.integers(1, 5)):
            text[at] = pieces[rng.integers(len(pieces))] * rng.choice([0, 1, 1, 2, 300])
        path.write_bytes("".join(text).encode())
        try:
            answered += np.isfinite(jp.load(path).A).all()
        except ValueError as error:
            assert str(error).startswith(str(path))
    assert 100 < answered < 900
