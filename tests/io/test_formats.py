"""Workspaces as Octave saves them, and MAT files of version 7.3."""

import sys

import h5py
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.io import formats
from jaxpole.io.contents import Unreadable
from jaxpole.io.matrices import read_matrices
from tests import judge
from tests.io.test_scripts import ANSWERS, OCTAVE, assert_as_in_octave


@pytest.mark.parametrize("name", ["workspace.txt", "workspace.mat"])
def test_a_workspace_that_octave_saved(name):
    plant = jp.load(OCTAVE / name)
    expected = [[[0, 1], [-2, -3]], [[1, 0], [0, 1]], [[1, 0.5]], [[0, 2]]]
    assert [x.tolist() for x in judge.matrices(plant)] == expected and plant.dt is None


@pytest.mark.parametrize("name", ANSWERS["files"])
def test_a_workspace_is_what_octave_loads(name):
    assert_as_in_octave(jp.load(OCTAVE / name), ANSWERS["files"][name])


def test_a_string_of_the_wrong_length_swallows_nothing(tmp_path):
    text = (OCTAVE / "dashes.txt").read_text("utf-8")
    (path := tmp_path / "x.txt").write_text(text.replace("\N{EN DASH}", "-"), "utf-8")
    with pytest.raises(ValueError, match="not as long as it says"):
        jp.load(path)
    for encoding in "cp1252", "utf-16":
        path.write_text(text, encoding, newline="\r\n")
        assert jp.load(path).dt == 0.1


def test_every_type_of_octaves_text():
    found = formats.read(OCTAVE / "workspace.txt")
    for name, expected in {
        "turn": np.eye(3)[:, [1, 2, 0]],
        "back": np.eye(3)[[1, 2, 0]],
        "z": [[1 + 2j, 3]],
        "t": [[0, 0.1, 0.2, 0.3]],
        "flags": [[1, 0]],
        "yes": [[1]],
        "shared": [[2]],
        "cube": np.arange(1, 9).reshape(2, 2, 2, order="F"),
    }.items():
        assert np.array_equal(found[name], expected), name
    assert found["cells"][1, 0].tolist() == [[1, 2]] and found["rows_"] == "ab\ncd"
    assert found["list"] == [{"k": 1}, {"k": 2}] and found["p"] == {"q": {"A": 7}}
    unread = {name for name, x in found.items() if isinstance(x, Unreadable)}
    assert unread == {"handle", "object", "large"}


def test_the_command_takes_a_matrix_by_its_name_from_octaves_text():
    path = OCTAVE / "workspace.txt"
    assert read_matrices({"B": path})["B"].tolist() == [[1, 0], [0, 1]]
    with pytest.raises(ValueError, match="and no num"):
        read_matrices({"num": path})


def tagged(item, kind, **attributes):
    item.attrs.update(MATLAB_class=np.bytes_(kind), **attributes)
    return item


def matrix(group, name, value):
    return tagged(group.create_dataset(name, data=np.atleast_2d(value).T), "double")


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "x.mat", "w", userblock_size=512) as file:
        yield file


def loaded(file):
    file.flush()
    return jp.load(file.filename)


def test_version_73(file, monkeypatch):
    plant = tagged(file.create_group("plant"), "struct")
    A = tagged(plant.create_group("A"), "double", MATLAB_sparse=2)
    A.update(data=[0.9, 0.1, 0.8], ir=[0, 0, 1], jc=[0, 1, 3])
    matrix(plant, "B", [[1, 2, 3], [4, 5, 6]])
    tagged(plant.create_dataset("C", data=[0, 0]), "double", MATLAB_empty=1)
    matrix(plant, "Ts", 0.1)
    tagged(file.create_dataset("film", (10**6, 10**6), "u1", chunks=True), "uint8")
    tagged(file.create_dataset("G", data=[1]), "ss")
    loop = tagged(file.create_dataset("loop", (1, 1), h5py.ref_dtype), "cell")
    loop[0, 0] = loop.ref
    found = loaded(file)
    assert found.A.tolist() == [[0.9, 0.1], [0, 0.8]] and found.dt == 0.1
    assert found.B.tolist() == [[1, 2, 3], [4, 5, 6]] and found.n_outputs == 2
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"\[hdf5\]"):
        loaded(file)


def test_version_73_opens_no_other_file(file, tmp_path):
    (tmp_path / "other").write_bytes(bytes(8))
    matrix(file, "B", 1)
    outside = file.create_dataset("A", (1, 1), float, external=str(tmp_path / "other"))
    tagged(outside, "double")
    with pytest.raises(ValueError, match=r"A cannot be read: .* not in this file"):
        loaded(file)
    file["C"] = h5py.ExternalLink("other", "C")
    with pytest.raises(ValueError, match=r"C .* is a link"):
        loaded(file)
