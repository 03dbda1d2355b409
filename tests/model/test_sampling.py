import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.objectives import abscissa, hinf

A, B, C = [[1, 0.1], [0, 1]], [[0], [0.1]], [[1, 0]]
PLANT, SLOWER = (jp.System(A, B, C, dt=dt) for dt in (0.1, 0.2))
POLES = [0.1, 0.2, 0.3]


def test_a_controller_runs_at_its_own_sampling_time_only():
    design = jp.place_output(PLANT, POLES, order=1)
    for call in (
        lambda: jp.feedback(SLOWER, design.controller),
        lambda: jp.robustness(design, [SLOWER]),
        lambda: jp.place_output(SLOWER, POLES, order=1, init=design.controller),
    ):
        with pytest.raises(ValueError, match=r"differ in dt .*0\.[12].*0\.[12]"):
            call()


def test_what_has_no_sampling_time_of_its_own_fits_any():
    unspecified, gain = control.tf(1, [1, 0], True), jp.place(A, B, [0.1, 0.2], dt=0.1)
    single = jp.System(0, 1, dt=np.float32(0.1))
    assert [jp.feedback(PLANT, x).dt for x in (unspecified, single)] == [0.1, 0.1]
    assert jp.robustness(gain, [jp.System(A, B, dt=0.2)]).share == 1


@pytest.mark.parametrize("poles", [[-2, -3], [-1 + 1j, -1 - 1j], [-1, -0.5]])
def test_s_plane_targets_for_a_discrete_plant_are_refused_unless_meant(poles):
    full = jp.System(A, B, dt=0.1)
    for verb in (jp.place, jp.place_output, jp.find_solutions):
        with pytest.raises(ValueError, match=r"s-plane poles.*plane='z'"):
            verb(full, poles)
    with pytest.raises(ValueError, match="s-plane poles"):
        jp.place_observer(PLANT, poles)
    design = jp.place(full, poles, plane="z")
    found = np.linalg.eigvals(full.A - full.B @ design.K)
    np.testing.assert_allclose(np.sort(found), np.sort(poles))
    with pytest.raises(ValueError, match="needs a discrete plant"):
        jp.place(A, B, poles, plane="z")


def test_in_a_sweep_they_fail():
    def status(poles):
        return jp.place(A, B, poles, dt=0.1, throw=False).status

    found = jp.sweep(status, [[-2, -3], [-0.2, 0.3]])
    assert found.tolist() == [jp.Status.INVALID_INPUT, jp.Status.SUCCESS]


@pytest.mark.parametrize(
    ("dt", "text"), [(None, "continuous time"), (0.1, "discrete time, dt = 0.1")]
)
def test_reports_name_their_time_domain(dt, text):
    design = jp.place(A, B, [-0.1, -0.2], dt=dt)
    assert text in repr(design) and text in design._repr_html_()
    with pytest.raises(jp.PlacementError, match=text):
        jp.place(A, [1, 0], [-0.1, -0.2], dt=dt)


@pytest.mark.parametrize("free", ["plant", "controller"])
def test_an_unspecified_sampling_time_takes_its_partners(free):
    def pair(dt, other):
        return jp.System(A, B, C, dt=dt), jp.System(0.1, 1, -8, 10, other)

    timed = pair(0.1, 0.1)
    plant, controller = pair(*((True, 0.1) if free == "plant" else (0.1, True)))
    for given in (plant, plant.to_control(), plant.to_scipy()):
        assert jp.feedback(given, controller).dt == 0.1
        assert jp.output_servo(given, controller).loop.dt == 0.1
        assert (
            jp.loop_margins(given, controller).delay
            == jp.loop_margins(*timed).delay
            > 0
        )
    assert jax.jit(jp.feedback)(plant, controller).dt == np.float32(0.1)
    assert jp.interconnect([plant], controller).plant.dt == 0.1


@pytest.mark.slow
def test_a_design_takes_the_sampling_time_of_any_part_of_its_request():
    free = jp.System(A, B, C, dt=True)
    design = jp.place_output(free, POLES, order=1)
    assert (
        design.controller.dt == 1 and jp.feedback(SLOWER, design.controller).dt == 0.2
    )
    timed = jp.place_output(free, POLES, order=1, init=jp.System(0, 1, 1, 1, 0.1))
    assert timed.plant.dt == timed.controller.dt == 0.1
    # The slowest pole, 0.3, decays at 12 with dt=0.1, and at 1.2 with dt=1.
    region, limit = (
        jp.Region(min_decay=5),
        hinf("S", jp.System(0.5, 1, 1, dt=0.1)) <= 1e3,
    )
    assert jp.robustness(design, [free], region).share == 0
    assert jp.robustness(timed, [free], region).share == 1
    assert jp.robustness(design, [free, PLANT], region).share == 1
    assert jp.robustness(design, [free], region, limits=[limit]).share == 1
    with pytest.raises(ValueError, match=r"plant\[2\] and plant\[1\] differ in dt"):
        jp.robustness(design, [free, PLANT, SLOWER])


def test_sampling_at_an_unspecified_time_is_refused():
    with pytest.raises(ValueError, match="dt=True names no sampling time"):
        jp.discretize(jp.System(-1, 1), True)


@pytest.mark.parametrize("name", ["free.json", "free.npz", "free.mat"])
def test_an_unspecified_sampling_time_stays_one_in_a_file(tmp_path, name):
    free = jp.System(A, B, C, dt=True)
    jp.save(tmp_path / name, free)
    assert jp.feedback(jp.load(tmp_path / name), jp.System(0, 1, 1, dt=0.2)).dt == 0.2
    jp.save(tmp_path / name, jp.place_output(free, POLES, order=1))
    assert jp.feedback(SLOWER, jp.load(tmp_path / name).controller).dt == 0.2


def integrator(gain, dt):
    return jp.System(1, dt, gain, dt=dt)


@pytest.mark.parametrize(
    ("fn", "args", "words"),
    [
        (lambda p: integrator(p, 0.001), None, "differ in dt"),
        (integrator, 0.001, "differ in dt"),
        (lambda p, x: integrator(p, jnp.sum(x)), np.array([0.001]), "differ in dt"),
        (lambda p: integrator(1, p), None, "must not depend on params"),
    ],
)
def test_a_parametric_at_another_sampling_time_is_refused(fn, args, words):
    with pytest.raises(ValueError, match=words):
        jp.place_region(PLANT, structure=jp.Parametric(fn, 0.1, args))


def lag(dt):
    return jp.System(0.5, 1, 1, dt=dt)


def through_a_servo(dt):
    return jp.output_servo(lag(0.1), lag(0.1)).on(lag(dt)).loop.A


@pytest.mark.parametrize(
    "joined",
    [
        lambda dt: (lag(0.1) * lag(dt)).A,
        lambda dt: (lag(dt) + lag(0.1)).A,
        lambda dt: jp.feedback(lag(dt), lag(0.1)).A,
        lambda dt: jp.output_servo(lag(0.1), lag(dt)).loop.A,
        through_a_servo,
        lambda dt: (jp.Measured([1, 2, 3], [3, 2, 1], dt=0.1) * lag(dt)).response,
        lambda dt: jp.worst_case(abscissa, [lag(0.1), lag(dt)], 0.1).value,
        lambda dt: jp.worst_case(abscissa, lag(0.1), lag(dt)).value,
    ],
)
def test_traced_sampling_times_that_differ_give_nan(joined):
    same, other = jax.jit(jax.vmap(joined))(np.array([0.1, 0.001]))
    np.testing.assert_allclose(same, joined(0.1), 1e-5)
    assert np.isnan(other).any()


@pytest.mark.slow
def test_and_they_fail_a_design():
    def success(dt):
        law = jp.Parametric(integrator, 0.1, dt)
        return jp.place_region(lag(0.1), structure=law, throw=False).success

    assert jp.sweep(success, [0.1, 0.001]).tolist() == [True, False]
