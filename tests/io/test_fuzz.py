"""Damaged files give a result, or an error that names the file."""

import random
import re

import numpy as np
import pytest

import jaxpole as jp
from jaxpole.io.matrices import read_matrices
from tests.io.test_scripts import MODELS, OCTAVE, PLANT
from tests.io.test_tables import CSV, MARKET

PIECES = [
    *"[](){}';:,=+-*/^.%#\n\t\\\" 019eij\0é@~",
    *("...", "%{\n", "\n%}\n", "A", "A.B", "end", "if ", "[]", "Inf", "1e999", "99999"),
    *(
        "zeros(",
        "ss(",
        "tf(",
        "clear ",
        "function ",
        " 000",
        "# name: A\n",
        "# rows: 9\n",
    ),
]
SCRIPTS = [path.read_text("utf-8") for path in sorted(OCTAVE.glob("*.m"))]
SCRIPTS += [PLANT + line for line in MODELS]
SCRIPTS += ["s = tf('s'); G = tf(1, [5 1], 'InputDelay', 2)*exp(-3*s);"]
TABLES = [
    CSV,
    '"";"V1";"V2"\n"1";0,5;1 000,25\n"2";-2,5;3\n',
    "1 000,5\n2 000,5\n",
    f"{MARKET}2 2 2\n1 1 0.5\n2 1 -3\n",
    (OCTAVE / "workspace.txt").read_text(),
]


def damaged(text, rng):
    words = re.findall(r"\w+|\W", text)
    for _ in range(rng.randint(1, 4)):
        piece = rng.choice(rng.choice([PIECES, words]))
        words[rng.randrange(len(words))] = piece * rng.choice([0, 1, 1, 1, 2, 300])
    return "".join(words[: rng.choice([None, None, None, rng.randrange(len(words))])])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("samples", "read"),
    [
        (SCRIPTS, lambda path: np.eye(jp.load(path).n_inputs)),
        (TABLES, lambda path: read_matrices({"B": path}, states=2)["B"]),
    ],
    ids=["scripts", "tables"],
)
def test_damaged_files_are_answered_or_refused(tmp_path, samples, read):
    rng, path, answered = random.Random(0), tmp_path / "x.m", 0
    for _ in range(400):
        path.write_text(damaged(rng.choice(samples), rng), "utf-8")
        try:
            answered += np.ndim(read(path)) == 2
        except ValueError as error:
            assert str(error).startswith(str(path))
    assert 25 < answered < 360
