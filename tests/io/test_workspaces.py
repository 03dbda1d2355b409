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
        (PLANT | {"d": np.ones(100), "t": np.arange(100)}, (A, B, C)),
        (PLANT | {"Ts": 0.01, "Ad": Ad, "Bd": Bd}, (A, B, C)),
        (PLANT | {"Ts": 0.01, "F": Ad, "G": Bd}, (A, B, C)),
        (PLANT | {"num": [0, 0, 1], "den": [1, 3, 2]}, (A, B, C)),
        ({"a": A, "b": B, "c": C, "d": 3}, (A, B, C, [[3]])),
        ({"a": A, "b": B, "c": C, "C": 1e-6}, (A, B, C)),
        ({"a": -1, "b": 2, "c": 3, "d": 4}, ([[-1]], [[2]], [[3]], [[4]])),
    ],
)
def test_a_workspace_holds_other_things_too(tmp_path, ending, variables, expected):
    plant = jp.load(store(tmp_path / f"x{ending}", variables))
    assert matrices(plant) == matrices(expected) and plant.dt is None


@EACH_FORMAT
@pytest.mark.parametrize("key", ["dt", "Ts", "sample_time", "SampleTime"])
def test_a_sampling_time_saved_with_the_plant_alone(tmp_path, key, ending):
    variables = SAMPLED | {key: 0.01, "title": "rig", "poles": [0.5, 0.6]}
    assert jp.load(store(tmp_path / f"x{ending}", variables)).dt == 0.01


@pytest.mark.parametrize("plant", [PLANT, SAMPLED], ids=["continuous", "sampled"])
@pytest.mark.parametrize(
    ("name", "others"),
    [
        ("x.mat", {"dt": 0.01, "t": np.arange(9.0)}),
        ("x.npz", {"Ts": 4, "zeta": 0.7}),
        ("x.mat", {"Ts": 1, "Ad": 2 * Ad}),
        ("x.mat", {"h": 0.01}),
        ("x.json", {"T": 0.01}),
        ("x.json", {"fs": 100}),
    ],
)
def test_a_time_that_may_mean_something_else_is_a_question(
    tmp_path, plant, name, others
):
    path = store(tmp_path / name, plant | others)
    with pytest.raises(ValueError, match=f"{next(iter(others))}.*pass dt=0"):
        jp.load(path)
    assert [jp.load(path, dt=x).dt for x in (0, 0.01)] == [None, 0.01]


@pytest.mark.parametrize(
    ("name", "others", "cause"),
    [
        ("x.json", {"regoin": {"min_decay": 5}}, "did you mean 'region'"),
        ("x.json", {"maks": [[1]]}, "did you mean 'mask'"),
        ("x.json", {"sampel_time": 1}, "did you mean 'sample_time'"),
        ("x.json", {"delay": 3}, "did you mean 'InputDelay'"),
        ("x.json", {"time": "discrete"}, "'time' is not read"),
        ("x.json", {"domain": "z"}, "'domain' is not read"),
        ("x.json", {"d": 3}, "'d' is not read"),
        ("x.json", {"limits": {"min_decay": 5}}, "'limits' is not read"),
        ("x.mat", {"regoin": {"min_decay": 5}}, "did you mean 'region'"),
        ("x.npz", {"maks": [[1, 0]]}, "did you mean 'mask'"),
        ("x.mat", {"num": [1], "den": [1, 1]}, "several plants, A, num"),
    ],
)
def test_what_may_have_been_meant_is_not_passed_over(tmp_path, name, others, cause):
    path = store(tmp_path / name, PLANT | others)
    with pytest.raises(ValueError, match=f"{cause}.*variable='A'"):
        read_file(path)
    assert matrices(read_file(path, variable="A")[0].plant) == matrices((A, B, C))


def test_other_doubts_about_a_workspace(tmp_path):
    path = tmp_path / "x.mat"
    with pytest.raises(ValueError, match="'c' may or may not be C"):
        jp.load(store(path, {"A": A, "B": B, "c": [1, 2], "m": 3}))
    with pytest.raises(ValueError, match="region has 'min_decey'"):
        read_file(store(path, PLANT | {"region": {"min_decey": 1}}))


def test_remarks_and_a_dead_time_in_json(tmp_path):
    content = {
        "num": [1],
        "den": [5, 1],
        "input_delay": 3,
        "site": "hall",
        "version": 2,
    }
    content |= {"K": [[1]], "witness": PLANT, "reference": {"kappa": 2}}
    assert jp.load(store(tmp_path / "x.json", content)).delays.tolist() == [3]


def test_the_caller_may_state_the_time_domain(tmp_path):
    path = store(tmp_path / "x.mat", SAMPLED | {"dt": 0.01})
    assert [jp.load(path, dt=x).dt for x in (None, 0, 0.5)] == [0.01, None, 0.5]


@EACH_FORMAT
def test_num_and_den(tmp_path, ending):
    content = {"num": [2, 1], "den": [1, -1, 0.5], "Ts": 0.1}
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
    with pytest.warns(UserWarning, match="no order is taken"):
        assert read_file(path)[0].order == 0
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


def test_load_passes_over_numbers_that_cannot_be_of_the_plant(tmp_path):
    told = PLANT | {"states": 2, "max_gain": 40}
    assert matrices(jp.load(store(tmp_path / "x.json", told))) == matrices((A, B, C))
    for others in (
        {"lag": 3},
        {"M": [[2, 0], [0, 1]]},
        {"domain": "z"},
        {"InputDealy": 5},
    ):
        with pytest.raises(ValueError, match="is not read"):
            jp.load(store(tmp_path / "x.json", told | others))
