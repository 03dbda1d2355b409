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
    "radians": table(
        "omega_rad_s,mag_abs,phase_rad", 2 * np.pi * HZ, abs(G), np.angle(G)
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
    "moku": table(
        "% Moku:Go\n% Frequency (Hz), Channel A Magnitude (dBm), Channel A Phase (deg), "
        "Math (B / A) Magnitude (dBm), Math (B / A) Phase (deg)",
        *(HZ, N, N, DB, DEG),
    ),
    "waveforms": table(
        "#Relative: yes\n\nFrequency (Hz),Channel 1 Magnitude (dB),"
        "Channel 2 Magnitude (X),Channel 2 Phase (*)",
        *(HZ, N, abs(G), DEG),
    ),
    "microhertz": table(
        "f (\N{MICRO SIGN}Hz),Gain (dBV/V),-Phase (°)", HZ * 1e6, DB, -DEG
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
        ("10.0,", "nan,", "line 3 has 'nan'"),
        ("10.0,", "ten,", "line 3 has 'ten'"),
        ("\n1.0,", "\n#N/A,", "line 2 has '#N/A'"),
        ("\n1.0,", "\n,", "line 2 has ''"),
        ("\n1.0,", "\n", "line 2 has 2 cell"),
        ("10.0,", "", "line 3 has 2 cell"),
        ("10.0,", '"10,0",', "line 3 has '10,0'"),
        ("(dB)", "(linear)", "magnitude is negative"),
        ("Phase (deg)", "Coherence", "has no partner"),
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
    plants = {x.stem: jp.load(x) for x in sorted(folder.iterdir())}
    assert {x.response.shape[1:] for x in plants.values()} == {(1, 1)}
    starts = [x.omega[0] / 2 / np.pi for x in plants.values()]
    assert starts == pytest.approx([100, 1, 1, 10, 450e6, 10, 100])
    for name, first in {
        "moku_go": 1.479395 + 0.002799j,
        "nanovna": 0.089079 - 0.039607j,
        "waveforms_flyback_loop": 10 ** (34.92597033 / 20) * np.exp(-1.54301550j),
    }.items():
        assert plants[name].response[0, 0, 0] == pytest.approx(first, rel=1e-5)


@pytest.mark.parametrize(
    ("names", "first", "second"),
    [
        ("Magnitude (deg/V),Phase (deg)", abs(G), DEG),
        ("Gain (rad/s/A),Phase (rad)", abs(G), np.angle(G)),
        ("Gain [(rad/s)/A],Phase / °", abs(G), DEG),
        ("Magnitude (dB) (m/s^2/N),Phase in degrees", DB, DEG),
        ("Gain (dBV/V),Phase (-deg)", DB, -DEG),
        ("Loop gain (dB),- Phase (deg)", DB, -DEG),
        ("|Z| (Ω),Phase(Z) (deg)", abs(G), DEG),
        ("Re(Z)/Ohm,-Im(Z)/Ohm", G.real, -G.imag),
        ("Real (deg/V),Imag (deg/V)", G.real, G.imag),
        ("|Z|/Ohm,Phase(Z)/deg", abs(G), DEG),
        ("S21 (dB),S21 (deg)", DB, DEG),
    ],
)
def test_signs_and_the_signals_own_units(tmp_path, names, first, second):
    plant = loaded(tmp_path, table(f"Frequency (Hz),{names}", HZ, first, second))
    np.testing.assert_allclose(plant.response.ravel(), G)


@pytest.mark.parametrize(
    "header",
    [
        "log10 Frequency (Hz),Gain (dB),Phase (deg)",
        "log10(f/Hz),Gain (dB),Phase (deg)",
        "lg f [Hz],Gain (dB),Phase (deg)",
        "Frequency (x1000 Hz),Gain (dB),Phase (deg)",
        "Normalised frequency (rad/s),Gain (dB),Phase (deg)",
        "Frequency (THz),Gain (dB),Phase (deg)",
        "Frequency (Hz),Attenuation (dB),Phase (deg)",
        "Frequency (Hz),1/Gain (dB),Phase (deg)",
        "Frequency (Hz),-Gain (dB),Phase (deg)",
        "Frequency (Hz),Gain (dBm),Phase (deg)",
        "Frequency (Hz),Gain (dB),Phase lag (deg)",
        "Frequency (Hz),Gain (dB),Phase (deg/V)",
        "Frequency (Hz),CH1 Gain (dB),CH2 Phase (deg)",
        "Frequency (Hz),Re (x10),Im (x10)",
    ],
)
def test_a_header_that_is_not_wholly_understood_is_a_question(tmp_path, header):
    text = table(header, HZ, DB, DEG)
    for units in None, "Hz dB deg":
        with pytest.raises(ValueError, match=r"columns=|units"):
            loaded(tmp_path, text, units=units)
    plant = loaded(tmp_path, text, columns="Hz dB -deg")
    np.testing.assert_allclose(plant.response.ravel(), G.conj())


def test_magnitudes_and_phases_are_paired_by_name(tmp_path):
    values = HZ, DB, DB + 20, -DEG, DEG
    for a, b in ("Trace 1 {}", "Trace 2 {}"), ("{} (a)", "{} (b)"), ("{}1", "{}2"):
        names = [x.format("Mag") + " (dB)" for x in (a, b)]
        names += [x.format("Phase") + " (deg)" for x in (b, a)]
        plant = loaded(tmp_path, table(",".join(["Hz", *names]), *values))
        np.testing.assert_allclose(plant.response[..., 0], np.c_[G, 10 * G.conj()])
    for header in "Hz,dB,dB,deg,deg", "Hz,Mag dB,Mag std dB,Phase std deg,Phase deg":
        with pytest.raises(ValueError, match="columns="):
            loaded(tmp_path, table(header, *values))


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ("Hz S RI R 50", (HZ, G.real, G.imag)),
        ("db mhz", (HZ / 1e6, DB, DEG)),
        ("", (HZ / 1e9, abs(G), DEG)),
    ],
)
def test_touchstone(tmp_path, options, columns):
    rows = {"s1p": "{} {} {} ! note", "s2p": "{} 1 2 {} {} 3 4 5 6"}
    for ending, row in rows.items():
        text = table(f"! analyser\n# {options}", *columns, row=row)
        noise = "1 2.5 0.5 45 10\n" * (ending == "s2p")
        (path := tmp_path / f"x.{ending}").write_text(text + noise)
        np.testing.assert_allclose(jp.load(path).omega, 2 * np.pi * HZ)
        np.testing.assert_allclose(jp.load(path).response.ravel(), G)


def test_the_command_names_its_own_flag_for_units(tmp_path, capsys):
    (path := tmp_path / "sweep.csv").write_text(table("", HZ, DB, DEG))
    assert main(["region", str(path)]) == 2
    assert "--units" in capsys.readouterr().err
