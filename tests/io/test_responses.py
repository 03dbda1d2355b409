"""Measured responses, in the layouts of instruments and of plain tables."""

from pathlib import Path

import numpy as np
import pytest

import jaxpole as jp
from jaxpole.cli import main

HZ = np.array([1, 10, 1500, 20000.5])
G = np.array([2 - 0.1j, 1 - 1j, -0.5 - 0.01j, -0.01 + 0.02j])
DB, DEG, N = 20 * np.log10(abs(G)), np.degrees(np.angle(G)), np.arange(1, 5)


def table(header, *columns, row=None, delimiter=","):
    row = row or delimiter.join(["{}"] * len(columns))
    return "\n".join(
        [header, *(row.format(*x) for x in zip(*columns, strict=True)), ""]
    )


def loaded(tmp_path, text, encoding="utf-8", **options):
    (path := tmp_path / "sweep.csv").write_text(text, encoding)
    return jp.load(path, **options)


POLAR = "{:.14e}\t({:.14e}dB,{:.14e}°)"
LAYOUTS = {
    "plain": table("Frequency (Hz),Gain (dB),Phase (deg)", HZ, DB, DEG),
    "snake case": table(
        "freq_khz;mag_db;phase_rad", HZ / 1e3, DB, np.angle(G), delimiter=";"
    ),
    "spaces": table(
        "# omega [rad/s]  Re  Im", 2 * np.pi * HZ, G.real, G.imag, delimiter="  "
    ),
    "units below": table("Phase,Frequency,Magnitude\n°,Hz,V/V", DEG, HZ, abs(G)),
    "decimal commas": table("f/Hz;Gain/dB;Phase/°", HZ, DB, DEG, delimiter=";").replace(
        ".", ","
    ),
    "falling": table(
        "Hz\tdB\tdeg", HZ[::-1], DB[::-1], DEG[::-1] - 720, delimiter="\t"
    ),
    "keysight": table(
        "#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)",
        N,
        HZ,
        0.2 * N,
        DB,
        DEG,
    ),
    "bode 100": table(
        "Frequency (Hz),Trace 1: Gain: Magnitude (dB),Trace 2: Gain: Phase (°)",
        HZ,
        DB,
        DEG,
    ),
    "older bode 100": table(
        "---Setup---\nStart Frequency (Hz): 1\n-----\nFrequency (Hz),TR1: Gain (Real),"
        "TR1: Gain (Imag),TR1: Gain (dB),TR2: Gain (Real),TR2: Gain (Imag),"
        "TR2: Gain (Degree)",
        *(HZ, G.real, G.imag, DB, G.real, G.imag, DEG),
    ),
    "siglent": table(
        "Start Frequency,1Hz\nBode Data\nNumber of Points,4\n"
        "Frequency(Hz),CH3 Amplitude(dB),CH3 Phase(Deg)",
        *(HZ, DB, DEG),
    ),
    "ltspice": table("Freq.\tV(out)", HZ, DB, DEG, row=POLAR),
    "ltspice, cartesian": table("Freq.\tV(out)", HZ, G.real, G.imag, row="{}\t{},{}"),
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_each_layout_gives_the_response(name, encoding, tmp_path):
    plant = loaded(tmp_path, LAYOUTS[name], encoding)
    np.testing.assert_allclose(plant.omega, 2 * np.pi * HZ)
    np.testing.assert_allclose(plant.response, G[:, None, None])


def test_channels_are_outputs_and_runs_are_plants(tmp_path):
    names = "Frequency(Hz)" + "".join(
        f",CH{k} Amplitude(dB),CH{k} Phase(Deg)" for k in "23"
    )
    plant = loaded(tmp_path, table(names, HZ, DB, DEG, DB + 20, -DEG), unstable=1)
    np.testing.assert_allclose(plant.response[..., 0], np.c_[G, 10 * G.conj()])
    assert plant.unstable == 1
    runs = [
        table(f"Step Information: R={k}", HZ, DB + k, DEG, row=POLAR) for k in (0, 20)
    ]
    plants = loaded(tmp_path, "Freq.\tV(a)\n" + "".join(runs))
    np.testing.assert_allclose([x.response.ravel() for x in plants], [G, 10 * G])


def test_units_are_asked_for_and_never_guessed(tmp_path):
    for header in "", "Frequency,Gain (dB),Phase (deg)", "f (Hz),Magnitude,Phase (deg)":
        with pytest.raises(ValueError, match="pass units"):
            loaded(tmp_path, table(header, HZ, DB, DEG))
        plant = loaded(tmp_path, table(header, HZ, DB, DEG), units="Hz dB deg")
        np.testing.assert_allclose(plant.response.ravel(), G)
    with pytest.raises(ValueError, match="units says rad/s, but the file says"):
        loaded(tmp_path, LAYOUTS["plain"], units="rad/s")


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("10.0,", "1.0,", "repeats the frequency"),
        ("10.0,", "-10.0,", "must not be negative"),
        ("10.0,", "nan,", "line 3 has nan"),
        ("10.0,", "ten,", "line 3 has 'ten'"),
        ("\n1.0,", "\n#N/A,", "line 2 has '#N/A'"),
        ("\n1.0,", "\n,", "line 2 has ''"),
        ("\n1.0,", "\n", "line 2 has 2 cell"),
        ("10.0,", "", "line 3 has 2 cell"),
        ("10.0,", '"10,0",', "line 3 a decimal comma"),
        ("(dB)", "(linear)", "magnitude is negative"),
        ("Phase (deg)", "Coherence", "no magnitude with its phase"),
    ],
)
def test_a_damaged_file_is_refused_by_its_line(old, new, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        loaded(tmp_path, LAYOUTS["plain"].replace(old, new, 1))


def test_any_damage_gives_a_result_or_a_clear_error(tmp_path):
    rng, read = np.random.default_rng(0), 0
    for text in [*LAYOUTS.values()] * 40:
        k = rng.integers(len(text))
        text = (
            text[:k] + rng.choice([*',;.\t\n"(-e9 ', ""]) + text[k + rng.integers(3) :]
        )
        try:
            read += np.isfinite(loaded(tmp_path, text).response).all()
        except ValueError as error:
            assert "sweep.csv: " in str(error)
        except UserWarning as warning:
            assert "omega=0" in str(warning)
    assert 50 < read < 400


def test_the_files_of_real_instruments():
    folder = Path(__file__).parents[3] / "shared" / "data" / "measured"
    if not folder.is_dir():
        pytest.skip("needs other people's data in ../shared/data/measured")
    plants = [jp.load(x) for x in sorted(folder.iterdir())]
    assert [x.response.shape for x in plants] == [
        (k, 1, 1) for k in (801, 51, 181, 143)
    ]
    assert [x.omega[0] / 2 / np.pi for x in plants] == pytest.approx([100, 1, 1, 10])


def test_the_command_names_its_own_flag_for_units(tmp_path, capsys):
    (path := tmp_path / "sweep.csv").write_text(table("", HZ, DB, DEG))
    assert main(["region", str(path)]) == 2
    assert "--units" in capsys.readouterr().err
