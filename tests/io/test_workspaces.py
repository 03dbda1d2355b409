"""Which of a file's variables are the plant, and in which time domain."""

import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat
from scipy.signal import cont2discrete

import jaxpole as jp
from jaxpole.io import contents
from jaxpole.io.files import read_file
from tests import judge
from tests.io.test_files import EACH_FORMAT, A, B, C, store

Ad, Bd, *_ = cont2discrete((A, B, C, 0), 0.01)
PLANT, SAMPLED = {"A": A, "B": B, "C": C}, {"A": Ad, "B": Bd, "C": C}


def matrices(plant):
    return [x.tolist() for x in judge.matrices(plant)]


@pytest.mark.parametrize("ending", [".mat", ".npz"])
@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (PLANT | {"m": 1, "k": 2, "d": 3}, (A, B, C)),
        (PLANT | {"D": 0, "M": 0.5, "a": 2, "b": 0.1, "E": 2e11, "e": 1}, (A, B, C)),
        ({"A": A, "B": B, "m": 1, "c": 3}, (A, B)),
        (
            PLANT | {"d": np.ones(100), "t": np.arange(100), "T": 10, "h": 0.1},
            (A, B, C),
        ),
        (PLANT | {"T_s": 350, "delta_T": 20, "time_step": 0.01}, (A, B, C)),
        (PLANT | {"Ts": 0.01, "Ad": Ad, "Bd": Bd}, (A, B, C)),
        (PLANT | {"Ts": 0.01, "F": Ad, "G": Bd}, (A, B, C)),
        (PLANT | {"num": [1], "den": [1, 1]}, (A, B, C)),
        ({"a": A, "b": B, "c": C, "d": 3}, (A, B, C, [[3]])),
        ({"a": A, "b": B, "c": C, "C": 1e-6}, (A, B, C)),
        ({"a": -1, "b": 2, "c": 3, "d": 4}, ([[-1]], [[2]], [[3]], [[4]])),
    ],
)
def test_a_workspace_holds_other_things_too(tmp_path, ending, variables, expected):
    plant = jp.load(store(tmp_path / f"x{ending}", variables))
    assert matrices(plant) == matrices(expected) and plant.dt is None


@pytest.mark.parametrize("key", ["sample_time", "SampleTime", "T_s", "T", "h", "fs"])
def test_other_names_of_the_sampling_time(tmp_path, key):
    variables = SAMPLED | {key: 100 if key == "fs" else 0.01}
    assert jp.load(store(tmp_path / "x.json", variables)).dt == 0.01


@pytest.mark.parametrize(
    ("name", "variables", "dt", "remark"),
    [
        ("x.json", PLANT | {"regoin": {}}, None, "'regoin' is ignored: .*'region'"),
        ("x.json", PLANT | {"sampel_time": 1}, None, "did you mean 'sample_time'"),
        ("x.json", PLANT | {"d": 3}, None, "'d' is ignored"),
        ("x.json", PLANT | {"E": 3}, None, "'E' is ignored"),
        ("x.json", PLANT | {"T": 10}, None, "'T' is ignored, .* continuous"),
        ("x.json", {"plant": PLANT, "mass": 2}, None, "'mass' is ignored"),
        ("x.json", {"plant": PLANT, "other": {"k": 2}}, None, "'other' is ignored"),
        ("x.mat", SAMPLED | {"h": 0.01}, 0.01, "'h' is taken to give the sampling"),
        ("x.mat", PLANT | {"Ts": 1, "Ad": Ad, "Bd": Bd}, None, "taken as continuous"),
        ("x.mat", {"A": A, "B": B, "c": [1, 2]}, None, "'c' is taken as C"),
    ],
)
def test_a_guess_or_an_unread_key_is_told(tmp_path, name, variables, dt, remark):
    with pytest.warns(UserWarning, match=remark) as caught:
        assert jp.load(store(tmp_path / name, variables)).dt == dt
    assert [x.filename for x in caught] == [__file__]


def test_the_caller_may_state_the_time_domain(tmp_path):
    path = store(tmp_path / "x.mat", SAMPLED | {"dt": 0.01})
    assert [jp.load(path, dt=x).dt for x in (None, 0, 0.5)] == [0.01, None, 0.5]


@pytest.mark.parametrize("ending", [".json", ".npz", ".mat", ".m"])
def test_num_and_den(tmp_path, ending):
    content = {"num": [2, 1], "den": [1, -1, 0.5], "Ts": 0.1}
    if ending == ".m":
        content = "".join(f"{key} = {x};\n" for key, x in content.items()).encode()
    plant = jp.load(store(tmp_path / f"x{ending}", content))
    assert plant.n_states == 2 and plant.dt == 0.1
    assert judge.response(plant, 2.0) == pytest.approx(2)


@pytest.mark.parametrize("ending", [".json", ".mat"])
def test_a_transfer_matrix_as_nested_lists_or_cells(tmp_path, ending):
    num, den = [[[1], [2, 0]]], [[[1, 1], [1, 3, 2]]]
    if ending == ".mat":
        num, den = (np.array([[*map(np.array, x[0])]], object) for x in (num, den))
    plant = jp.load(store(tmp_path / f"x{ending}", {"num": num, "den": den}))
    np.testing.assert_allclose(judge.response(plant, 1.0), [[1 / 2, 1 / 3]])
    assert plant.n_states == 2


@pytest.mark.parametrize("as_cells", [False, True])
def test_stations_in_a_mat_file(tmp_path, as_cells):
    stations = [([0.0], [0.0, 1.0]), ([1.0], [1.0])]
    saved = np.array(stations, [("inputs", object), ("outputs", object)])
    if as_cells:
        saved = [{"inputs": i, "outputs": o} for i, o in stations]
    path = store(tmp_path / "x.mat", {"A": A, "B": np.eye(2), "stations": saved})
    assert read_file(path)[0].structure == jp.Decentralized([([0], [0, 1]), ([1], [1])])


@pytest.mark.parametrize("ending", [".mat", ".npz", ".json"])
def test_a_loose_sampling_time_that_the_poles_speak_against(tmp_path, ending):
    # An axis of a quadcopter: A is singular and has a pole at -0.5, as no exp(A Ts) does.
    path = store(
        tmp_path / f"x{ending}", {"A": [[0, 1], [0, -0.5]], "B": B, "Ts": 0.05}
    )
    with pytest.warns(UserWarning, match="'Ts' makes the plant discrete.*pass dt=0"):
        assert jp.load(path).dt == 0.05
    assert [jp.load(path, dt=x).dt for x in (0, 0.05)] == [None, 0.05]
    delayed = {"A": [[0.9, 0.1], [0, 0]], "B": B, "Ts": 0.05}
    assert jp.load(store(path, delayed)).dt == 0.05


def test_unrelated_variables_do_not_spoil_a_mat_file(tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "MAX_BYTES", 10**5)
    others = {
        "image": np.zeros((400, 400), np.uint8),
        "laplacian": sparse.eye_array(6000, format="csc"),
        "ts": np.arange(5.0),
        "order": 2.5,
        "region": "north",
    }
    path = store(tmp_path / "x.mat", others | PLANT)
    assert matrices(jp.load(path)) == matrices((A, B, C))
    with pytest.warns(UserWarning, match="no (order|region) is taken") as caught:
        assert read_file(path)[0].order == 0
    assert len(caught) == 2
    with pytest.raises(ValueError, match=r"C cannot be read.*limit"):
        jp.load(store(path, PLANT | {"C": others["image"]}))
    with pytest.raises(ValueError, match="cut short"):
        jp.load(store(path, store(path, PLANT).read_bytes()[:-5]))


@EACH_FORMAT
def test_a_saved_design_keeps_its_sampling_time(tmp_path, ending):
    path = tmp_path / f"x{ending}"
    jp.save(path, jp.place(Ad, Bd, [0.9, 0.8], dt=0.01))
    assert "discrete time, dt = 0.01" in repr(jp.load(path))
    if ending == ".mat":
        assert loadmat(path)["Ts"] == 0.01
