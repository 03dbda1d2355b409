import json
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import step

import jaxpole as jp
from jaxpole.cli import main
from jaxpole.cli.parsing import parse_poles
from tests import judge

PLANT = {"A": [[0, 1], [0, 0]], "B": [[0], [1]]}
MINUS = "\N{MINUS SIGN}"


@pytest.fixture
def write(tmp_path):
    def write(content, name="plant.json"):
        path = tmp_path / name
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        return str(path)

    return write


def test_region_on_an_example_with_its_files(capsys, tmp_path):
    saved, picture = tmp_path / "design.mat", tmp_path / "poles.png"
    assert main(["region", "f8", "--output", str(saved), "--plot", str(picture)]) == 0
    assert "success: margin" in capsys.readouterr().out
    case = jp.examples.load("f8")
    assert judge.inside(
        judge.poles_of(case.plant, jp.load(saved).K), **judge.bounds(case.region)
    )
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_place_prints_gain_poles_and_verdict(write, capsys):
    assert main(["place", write(PLANT), "--poles", f"{MINUS}1", "±", "2i"]) == 0
    out = capsys.readouterr().out
    assert "[[ 5  2]]" in out and "-1 ± 2j" in out and "success" in out


@pytest.mark.slow
def test_a_limit_on_the_sensitivity_and_the_margins(write, capsys):
    plant = {"A": [[0, 1], [0, -1]], "B": [[0], [1]], "C": [[1, 0]]}
    words = [
        "region",
        write(plant),
        "--min-decay",
        "0.3",
        "--json",
        "--max-sensitivity",
    ]
    assert main([*words, "1.16"]) == 0
    found = json.loads(capsys.readouterr().out)
    system = jp.System(*plant.values())
    peak = judge.peak_sensitivity(system, jp.System(-1, 0, 0, found["K"]))
    assert peak <= 1.16 and found["limits"][0]["value"] == pytest.approx(peak)
    assert found["margins"]["peak_sensitivity"] == pytest.approx([peak])
    assert main([*words, "1.05"]) == 1
    assert "over its limit of 1.05" in capsys.readouterr().out


@pytest.mark.slow
def test_a_pi_is_tuned_under_margins_and_step_limits(capsys):
    words = ["region", "--num", "-2", "--den", "1 3 3 1", "--pid", "PI", "--json"]
    limits = ["--min-phase-margin", "65", "--max-overshoot", "2"]
    assert main([*words, "--maximize", "ki", *limits]) == 0
    found = json.loads(capsys.readouterr().out)
    above = [-2 * found["params"][x][0] for x in ("kp", "ki")]
    _, y = step((above, np.polyadd([1, 3, 3, 1, 0], above)), T=np.linspace(0, 40, 4000))
    assert 1.019 < y.max() <= 1.02 and above[1] > 0.25
    assert found["limits"][0]["lower"] and found["margins"]["phase"][0] >= 65


def test_a_failed_design_exits_with_1(write, capsys):
    assert main(["place", write({**PLANT, "B": [[1], [0]], "poles": [-1, -2]})]) == 1
    assert "mode at 0.0 is uncontrollable" in capsys.readouterr().out


@pytest.mark.slow
def test_several_plants_with_a_structure_an_order_and_an_objective(write, capsys):
    plants = [{**PLANT, "B": [[0], [b]]} for b in (1, 2)]
    names = [write(plant, f"{k}.json") for k, plant in enumerate(plants)]
    options = "--station 0:0 --order 1 --min-decay 0.5 "
    options += "--objective lq_cost --R 2 --starts 2 --json"
    assert main(["region", *names, *options.split()]) == 0
    controller = jp.System(**json.loads(capsys.readouterr().out)["controller"])
    assert controller.n_states == 1 and controller.D[0, 1] == controller.B[0, 1] == 0
    for plant in plants:
        assert judge.inside(judge.poles_with((plant["A"], plant["B"]), controller), 0.5)


def test_analyze(capsys):
    assert (
        main(["analyze", "misra1987_fixed_modes_ex1", "--rtol", "1e-4", "--json"]) == 0
    )
    np.testing.assert_allclose(
        json.loads(capsys.readouterr().out)["fixed_modes"], [[2, 0]], atol=1e-3
    )
    assert main(["analyze", "f8"]) == 0
    assert "fixed modes               none" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "poles"),
    [
        ("-1 -2", [-1, -2]),
        ("[-1, -2.5e-1]", [-1, -0.25]),
        ("0.5,0.6", [0.5, 0.6]),
        ("-1+2j -1-2j", [-1 + 2j, -1 - 2j]),
        ("-1 + 2i, -1 - 2i; -3", [-1 + 2j, -1 - 2j, -3]),
        (f"{MINUS}1±2j {MINUS}3", [-1 + 2j, -1 - 2j, -3]),
        ("-1 +/- j2.5", [-1 + 2.5j, -1 - 2.5j]),
        ("-1+-j ±2e1j", [-1 + 1j, -1 - 1j, 20j, -20j]),
        ("(-1+2*i)", [-1 + 2j]),
    ],
)
def test_poles_as_people_type_them(text, poles):
    assert parse_poles(text) == poles


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("{", "", "not valid JSON"),
        (PLANT, "", "give --poles"),
        (PLANT, "--poles -1 x", "'x' is not a number"),
        (PLANT, "--poles -1,5", "ambiguous"),
        (PLANT, "--poles -1+2j -3", "without its conjugate"),
        (PLANT, "--poles -1 --mask 1;x", "--mask must be rows"),
        (PLANT, "--poles -1 --station 0", "INPUTS:OUTPUTS"),
        (PLANT, "--poles -1 --order x", "--order must be"),
        (PLANT, "--poles -1 --Q 2", "need --objective lq_cost"),
        (PLANT, "--poles -1 --output design.txt", "must end in .json"),
        (PLANT, "--poles -1 --output nowhere/design.json", "does not exist"),
        (PLANT, "--poles -1 --output {}", "would overwrite the plant"),
        (PLANT, "--poles -1 -2 --rtol 42", "--rtol must lie between 0 and 1"),
        (PLANT, "--poles -1 --A 1", "or --A, not both"),
        (PLANT, "--pols -1", "unrecognized arguments"),
    ],
)
def test_bad_input_is_one_line(write, capsys, content, options, cause):
    name = write(content)
    assert main(["place", name, *(word.format(name) for word in options.split())]) == 2
    error = capsys.readouterr().err
    assert cause in error and error.count("\n") == 1


def test_every_example_is_listed_with_its_source(capsys):
    assert main(["examples"]) == 0
    out = capsys.readouterr().out
    assert len(out.splitlines()) == len(jp.examples.names())
    assert "tarokh2008_ex1" in out and "Tarokh 2008, Example 1" in out


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "jaxpole", "place", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "examples:" in done.stdout and "numpy" not in done.stderr


@pytest.mark.slow
def test_advice_names_the_commands_own_flags(write, capsys):
    plant = write(PLANT | {"C": [[1, 0]], "poles": [-1, -2]})
    assert main(["place", plant, "--starts", "1"]) == 1
    out = capsys.readouterr().out
    assert "--approximate poles" in out and "approximate=" not in out


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"jaxpole {jp.__version__}\n"


def test_a_plant_in_parts(write, capsys):
    A, B = write("Matrix A;\r\n0;1\r\n-0,5;0\r\n", "a.csv"), write("0\n2\n", "b.txt")
    for parts in (["--A", A, "--B", B], ["--A", "0 1; -0.5 0", "--B", B]):
        assert main(["place", *parts, "--poles", "-1", "-2", "--json"]) == 0
        found = json.loads(capsys.readouterr().out)
        np.testing.assert_allclose(found["K"], [[0.75, 1.5]])
        assert found["time"] == "continuous"
    assert main(["analyze", "--num", B, "--den", "1 -0.5", "--dt", "0.1"]) == 0
    assert re.search(
        r"time +discrete\ndt +0.1\n(.*\n)*poles +0.5", capsys.readouterr().out
    )


def test_a_sampled_plant_is_not_stabilised_as_a_continuous_one(write, capsys):
    plant = {"A": [[1, 0.1], [0, 1]], "B": [[0], [0.1]], "sample_time": 0.1}
    assert main(["region", write(plant), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert abs(judge.poles_of((plant["A"], plant["B"]), found["K"])).max() < 1
    assert found["time"] == "discrete"


@pytest.mark.parametrize(
    ("content", "name", "advice"),
    [
        (PLANT | {"regoin": {"min_decay": 5}}, "x.json", "--variable A"),
        (PLANT | {"maks": [[1, 0]]}, "x.json", "--variable A"),
        ("A = [0 1; 0 0]; B = [0; 1]; Ts = 2;", "x.m", "--dt 0"),
        ("G = tf(1, [1 1]); H = 2*G;", "x.m", "--variable G"),
    ],
)
def test_a_question_names_the_flag_that_settles_it(
    write, capsys, content, name, advice
):
    assert main(["analyze", write(content, name)]) == 2
    error = capsys.readouterr().err
    assert advice in error and error.count("\n") == 1
    assert main(["analyze", write(content, name), *advice.split()]) == 0


def test_a_warning_about_the_request_stands_beside_the_result(write, capsys):
    plant = write("A = [0 1; 0 0]; B = [0; 1]; poles = [-1 -2]; order = 2.5;", "x.m")
    assert main(["place", plant, "--json"]) == 0
    (warning,) = json.loads(capsys.readouterr().out)["warnings"]
    assert "no order is taken" in warning


def test_a_scripts_line_is_quoted_as_it_stands(write, capsys):
    assert main(["analyze", write("m=1; dt=f(m); A=dt; B=1", "plant.m")]) == 2
    assert (
        "A depends on line 1, 'm=1; dt=f(m); A=dt; B=1': f is"
        in capsys.readouterr().err
    )


def test_unstable_discrete_targets_need_a_flag(write, capsys):
    arguments = ["place", write(PLANT | {"dt": 0.1}), "--poles", "-2", "-3"]
    assert main(arguments) == 2 and "--plane z" in " ".join(
        capsys.readouterr().err.split()
    )
    assert main([*arguments, "--plane", "z"]) == 0
