import io
import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat, savemat
from scipy.io.matlab import MatlabObject

import jaxpole as jp
from jaxpole.io import contents
from tests import judge

A, B, C = np.array([[0, 1], [-2, -3]]), np.array([[0], [1]]), np.array([[1, 0]])
EACH_FORMAT = pytest.mark.parametrize("ending", [".json", ".npz", ".mat"])


def store(path, variables):
    if isinstance(variables, bytes):
        path.write_bytes(variables)
    elif path.suffix.lower() == ".mat":
        savemat(path, variables, appendmat=False, do_compression=True)
    elif path.suffix.lower() == ".npz":
        with path.open("wb") as file:
            np.savez(file, **variables)
    else:
        path.write_text(json.dumps(variables, default=np.ndarray.tolist))
    return path


def encoded(encoding):
    return json.dumps({"A": A, "B": B, "C": C}, default=np.ndarray.tolist).encode(
        encoding
    )


@pytest.mark.parametrize(
    ("name", "variables"),
    [
        ("lower.JSON", {"a": A, "b": [0, 1], "c": [1, 0], "d": 0, "dt": None}),
        ("nested.json", {"name": "x", "plant": {"A": A, "B": B, "C": C}}),
        ("bom.json", encoded("utf-8-sig")),
        ("wide.json", encoded("utf-16")),
        (
            "single.NPZ",
            {"A": A.astype("f"), "B": B.ravel(), "C": C, "D": 0, "note": {}},
        ),
        (
            "sparse.MAT",
            {"A": sparse.csc_array(A * 1.0), "B": B.ravel(), "C": C, "D": []},
        ),
        (
            "struct.mat",
            {"sys": {"a": A.astype("i2"), "b": B, "c": C.T, "d": 0, "Ts": 0}},
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_plants_as_people_save_them(tmp_path, name, variables):
    plant = jp.load(store(tmp_path / name, variables))
    assert [x.tolist() for x in (plant.A, plant.B, plant.C, plant.D)] == [
        A.tolist(),
        B.tolist(),
        C.tolist(),
        [[0]],
    ]
    assert plant.dt is None and plant.A.dtype == np.float64


def test_a_sampling_time_beside_the_struct_is_not_lost(tmp_path):
    path = store(tmp_path / "x.mat", {"sys": {"A": np.eye(2), "B": B}, "Ts": 0.1})
    assert jp.load(path).dt == 0.1


def lying_npz():
    header, archive = io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("A.npy", header.getvalue())
    return archive.getvalue()


@pytest.mark.parametrize(
    ("name", "variables", "cause"),
    [
        ("x.json", b"[]", "expected a JSON object"),
        ("x.json", {"A": A}, "B is missing"),
        ("x.json", {"A": A, "a": -A, "B": B}, "several plants, A, a"),
        ("x.json", {"A": A, "B": B, "poles": [[1, 2, 3]]}, "poles must be a list"),
        ("x.json", {"A": A, "B": B, "stations": [[0, 0]]}, "stations must be"),
        ("x.json", {"A": A, "B": B, "region": {"decay": 1}}, "region has 'decay'"),
        ("x.json", {"format": "jaxpole design", "version": 99}, "upgrade jaxpole"),
        ("x.json", {"format": "jaxpole design", "version": 1, "design": {}}, "damaged"),
        ("x.npz", {"A": np.array([[None]]), "B": B}, "never unpickled"),
        ("x.npz", b"not a zip", "not a readable NPZ"),
        ("x.npz", lying_npz(), "over the limit"),
        (
            "x.mat",
            {"p": {"A": A, "B": B}, "q": {"A": A, "B": B}},
            "several plants, p.A, q.A",
        ),
        ("x.mat", {"A": A, "B": B, "E": 2 * np.eye(2)}, "descriptor"),
        (
            "x.mat",
            {"sys": MatlabObject(np.zeros((1, 1), [("a", float)]), "ss")},
            "ssdata",
        ),
        ("x.mat", {"A": sparse.csc_array((10**5, 10**5)), "B": B}, "limit"),
        ("x.mat", b"MATLAB 7.3 MAT-file".ljust(200), "'-v7'"),
        ("x.mat", b"Octave-1-L\0", "-binary"),
        ("x.mat", b"junk", "not a readable MAT"),
        ("x.xlsx", b"1,2", "must end in .json"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_cannot_be_read_is_named(tmp_path, name, variables, cause):
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        jp.load(store(tmp_path / name, variables))


def test_a_small_file_that_unpacks_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "MAX_BYTES", 10**5)
    path = store(tmp_path / "x.mat", {"s": {"A": np.zeros((200, 200)), "B": B}})
    with pytest.raises(ValueError, match="unpacked file is over the limit"):
        jp.load(path)


@EACH_FORMAT
def test_a_plant_reloads(tmp_path, ending):
    plant = jp.System(A / 3, B, D=[[0.1], [0]], dt=0.1)
    jp.save(tmp_path / f"x{ending}", plant)
    assert_same(jp.load(tmp_path / f"x{ending}"), plant)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@EACH_FORMAT
def test_designs_reload_exactly(tmp_path, ending):
    path = tmp_path / f"design{ending}"
    flow = jp.PseudoInverseFlow(save_path=True)
    for design in (
        jp.place_output((A, B, C), [-1, -2 + 1j, -2 - 1j], order=1, solver=flow),
        jp.place_region(
            [(A, B), (A, 0 * B)],
            jp.Region(2) & jp.Disc(-3, 2),
            structure=jp.Pattern([[1, 0]]),
            throw=False,
        ),
        jp.place_delay([A, A], B, coefficients=[[1, 1], [2], [1]], throw=False),
    ):
        jp.save(path, design)
        assert_same(jp.load(path), design)
        assert repr(jp.load(path)) == repr(design)
    if ending == ".mat":
        np.testing.assert_array_equal(loadmat(path)["K"], design.K)


@EACH_FORMAT
def test_version_1_still_opens(ending):
    design = jp.load(Path(__file__).with_name(f"design_v1{ending}"))
    assert design.success and design.status is jp.Status.SUCCESS
    assert design.order == 1 and design.stats.method == "RegionContinuation"
    assert design.structure == jp.Decentralized([([0], [0])])
    assert repr(design.region) == "Region(min_decay=2) & Disc(-4, 4)"
    assert (
        judge.distance(judge.poles_with(design.plant, design.controller), design.poles)
        < 1e-9
    )


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = store(tmp_path / "x.json", b"old")

    def full_disk(_):
        raise OSError("no space left")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        jp.save(path, (A, B))
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]
