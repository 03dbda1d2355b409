"""The command loses no file."""

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import jaxpole as jp
from jaxpole.cli import main
from jaxpole.objectives import hinf


def place(path, *more, B="0; 1", pole="-2"):
    plant = ["--A", "0 1; 0 0", "--B", B]
    return main(["place", *plant, "--poles", "-1", pole, "--output", str(path), *more])


@pytest.mark.parametrize("name", ["design.json", "design.npz", "design.mat"])
def test_a_failure_never_replaces_a_success(tmp_path, capsys, name):
    path = tmp_path / name
    assert place(path, B="1; 0") == 1 and not jp.load(path).success
    assert place(path) == 0
    good = path.read_bytes()
    for more in ([], ["--overwrite"]):
        assert place(path, *more, B="1; 0") == 1 and path.read_bytes() == good
        assert "holds a successful design" in capsys.readouterr().err
    assert place(path, pole="-3") == 0
    np.testing.assert_allclose(jp.load(path).K, [[3, 4]])


def test_an_interrupt_never_replaces_a_success(tmp_path, monkeypatch):
    path = tmp_path / "design.json"
    assert place(path) == 0
    good, attempt = path.read_bytes(), jp.place([[0, 1], [0, 0]], [[0], [1]], [-5, -6])

    def interrupted(*_, **__):
        raise jp.DesignInterrupted(attempt)

    monkeypatch.setattr("jaxpole.api.place", interrupted)
    assert place(path) == 130 and path.read_bytes() == good


@pytest.mark.parametrize("with_design", [False, True])
def test_a_workspace_is_replaced_only_on_request(tmp_path, capsys, with_design):
    path, variables = tmp_path / "lab.mat", {"recording": np.arange(9.0)}
    if with_design:
        place(path)
        variables["jaxpole_design"] = loadmat(path)["jaxpole_design"]
    savemat(path, variables)
    old = path.read_bytes()
    assert place(path) == 2 and path.read_bytes() == old
    assert "--overwrite" in capsys.readouterr().err
    assert place(path, "--overwrite") == 0 and jp.load(path).success


def test_an_empty_file_holds_nothing_to_lose(tmp_path):
    (path := tmp_path / "design.json").touch()
    assert place(path) == 0 and jp.load(path).success


def test_export_replaces_only_a_header(tmp_path):
    design, other, header = (tmp_path / x for x in ("a.json", "b.json", "a.h"))
    assert place(design) == place(other) == 0
    words, old = (
        ["export", str(design), "--dt", "0.001", "--output"],
        other.read_bytes(),
    )
    assert main([*words, str(other)]) == 2 and other.read_bytes() == old
    assert main([*words, str(header)]) == main([*words, str(header)]) == 0
    assert main([*words, str(other), "--overwrite"]) == 0
    assert other.read_bytes() == header.read_bytes()


def test_a_law_that_sampling_spoils_replaces_no_header(tmp_path):
    design, header = tmp_path / "a.json", tmp_path / "a.h"
    plant = jp.System([[0, 1], [0, 0]], [[0], [1]])
    jp.save(design, jp.place_region(plant, limits=[hinf("Si") <= 1.1]))
    words = ["export", str(design), "--output", str(header), "--dt"]
    assert main([*words, "0.001"]) == 0
    good = header.read_bytes()
    for dt in "0.4", "5":
        assert main([*words, dt]) != 0 and header.read_bytes() == good
