"""A schedule as a digital controller, in Python and in C."""

import subprocess
import warnings

import jax
import numpy as np
import pytest

import jaxpole as jp

from .test_checks import comment
from .test_header import PROGRAM, STRICT, compiler, in_c

pytestmark = pytest.mark.slow
DT = 0.02


def car(speed, load=1.0):
    return jp.tf([speed], [load, 2, 1])


@pytest.fixture(scope="module", params=[1, 2])
def design(request):
    knots = dict(list({"speed": [1, 2, 5], "load": [1, 2]}.items())[: request.param])
    family = jp.Family(car, **{k: (x[0], x[-1]) for k, x in knots.items()})
    structure = jp.Scheduled(
        jp.PID(terms="PID" if request.param == 1 else "PI"), **knots
    )
    return jp.place_region(family, jp.Region(0.15), structure=structure)


def law_of(design, **limits):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A schedule that is tight misses once sampled.
        return jp.DigitalController(design, DT, **limits)


def test_between_knots_it_is_the_law_of_that_member(design):
    law, values = (
        law_of(design),
        dict(zip(design.schedule.names, (3.3, 1.2), strict=False)),
    )
    A, B, C, D = jp.discretize(design.at(**values).controller, DT, "tustin").matrices
    state, z = law.start(), np.zeros(len(A))
    for r, y in np.random.default_rng(0).normal(size=(50, 2)):
        u, state = law.step(state, r, y, **values)
        assert u == pytest.approx(C @ z + D @ [r - y], 1e-8)
        z = A @ z + B @ [r - y]
    with pytest.raises(TypeError, match="follows speed"):
        law.step(state, 0, 0)
    assert law.step(state, 1, 0, **values | {"speed": np.nan})[0] == u


def test_the_sampled_schedule_is_proved_again(design, tmp_path):
    law = jp.DigitalController(design, 0.001, reference_weights=(1, 0))
    assert design.proved and law.lost == ()
    assert comment(law).count("proved for every member") == 2
    jp.save(tmp_path / "law.json", design)
    with pytest.raises(ValueError, match="has no plant to be checked on"):
        jp.DigitalController(jp.load(tmp_path / "law.json").at(speed=2), DT)


def test_a_change_of_gains_moves_no_output_at_rest(design):
    law, values = (
        law_of(design, saturation=5),
        dict.fromkeys(design.schedule.names, 1.5),
    )
    run = jp.simulate(
        car(1.5, 1.5),
        law,
        150,
        reference=1,
        **values | {"speed": lambda t, y: 1 + 3 * (t > 100) + 0 * y[0]},
    )
    assert np.ptp(run.u[run.t > 90]) < 1e-4 and run.y[-1] == pytest.approx(1, 1e-4)


def test_the_header_agrees_with_step_over_10000_samples(design, tmp_path):
    law, names = law_of(design, saturation=(-4, 3), rate=50), design.schedule.names
    rng, k = np.random.default_rng(0), np.arange(10001)[:, None]
    swell = 10 ** np.sin(k / 500) * np.sin(k / [31, 47]) + 0.01 * rng.normal(
        size=(10001, 2)
    )
    w = np.hstack([swell, 2.5 + 3 * np.sin(k / [700, 300][: len(names)])])
    w = w.astype(np.float32).astype(float)
    w[900, -1] = np.nan

    def step(state, row):
        return law.step(state, *row[:2], **dict(zip(names, row[2:], strict=True)))[::-1]

    state = law.start(1, *w[0, :2], **dict(zip(names, w[0, 2:], strict=True)))
    with jax.enable_x64(True):
        expected = np.asarray(jax.lax.scan(step, state, w[1:])[1])
    program = PROGRAM.replace("MEASUREMENTS]", "MEASUREMENTS + law_VARIABLES]")
    program = program.replace("w + law_REFERENCES", "w + 1, w + 2")
    for precision, error in ("double", 1e-9), ("float", 1e-3):
        found = in_c(law.to_c("law", precision), precision, [1], w, tmp_path, program)
        np.testing.assert_allclose(found, expected, 0, error)
        options = "-x", "c++", *STRICT, f"-DREAL={precision}", "-c", "main.c"
        subprocess.run([compiler("c++"), *options], cwd=tmp_path, check=True)
