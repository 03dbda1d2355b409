"""Damaged files give a result, or an error that names the file."""

import random
import re

import numpy as np
import pytest

import jaxpole as jp
from jaxpole.io.tables import read_tables
from tests.io.test_scripts import OCTAVE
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
SCRIPTS = [path.read_text() for path in sorted(OCTAVE.glob("*.m"))]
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
        (SCRIPTS, lambda path: jp.load(path).A),
        (TABLES, lambda path: read_tables({"B": path}, states=2)["B"]),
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
    assert 40 < answered < 360
