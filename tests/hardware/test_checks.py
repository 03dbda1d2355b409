"""What is written as C is what was checked, and the header says no more."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import signal

import jaxpole as jp
from jaxpole.cli import main
from jaxpole.objectives import hinf, overshoot

from .laws import SERVOS

LAGS = jp.tf(1, [1, 2, 1])


def comment(law, precision="double"):
    return re.sub(r"\s*\n \*\s*", " ", law.to_c("x", precision).split("*/")[0])


def radius(plant, controller, dt):
    """Of the loop of a continuous plant behind a hold, and a sampled controller."""
    A, B, C, *_ = signal.cont2discrete(tuple(plant.matrices), dt)
    F, G, H, J = controller.matrices
    return np.abs(
        np.linalg.eigvals(np.block([[A - B @ J @ C, -B @ H], [G @ C, F]]))
    ).max()


def test_an_unstable_servo_is_refused():
    controller = jp.tf([100, -90], [1, -1], 0.1)
    size = f"{radius(LAGS, controller, 0.1):.6f}"[:-1]
    with pytest.warns(UserWarning, match=f"unstable, with a pole at .z. = {size}"):
        law = jp.DigitalController(
            jp.output_servo(jp.discretize(LAGS, 0.1), controller)
        )
    assert size.startswith("1.1") and len(law.lost) == 1
    with pytest.raises(
        ValueError, match="no C is written, because the loop is unstable"
    ):
        law.to_c("x")


def test_a_pole_on_the_circle_is_refused_however_it_is_rounded():
    for seed in range(8):
        T = np.random.default_rng(seed).normal(size=(2, 2))
        A = T @ np.diag([1, 0.5]) @ np.linalg.inv(T)
        plant = jp.System(A, T[:, 1], [1, 1], dt=1)
        with pytest.warns(UserWarning, match="unstable"):
            assert jp.DigitalController(jp.output_servo(plant, 0.0)).lost


def test_the_command_writes_nothing_for_an_unstable_or_a_failed_design(
    tmp_path, capsys
):
    A, B = np.diag([0.5, 0.6]), np.array([[1.0], [1]])
    designs = {
        "the loop is unstable": jp.place(A, B, [-1, 0.1]),
        "the design failed": jp.place(A, B * [[1], [0]], [-1, -2], throw=False),
    }
    saved, target = tmp_path / "law.json", tmp_path / "law.h"
    for cause, design in designs.items():
        jp.save(saved, design)
        for flags in [], ["--output", str(target)]:
            assert main(["export", str(saved), "--dt", "0.01", *flags]) == 2
            printed = capsys.readouterr()
            assert f"no C is written, because {cause}" in printed.err
            assert not printed.out and not target.exists()
        saved.unlink()


def test_a_design_whose_gain_was_changed_is_judged_anew():
    design = jp.place(np.diag([0.5, 0.6]), [[1.0], [1]], [0.2, 0.3], dt=0.1)
    assert "the poles are at their targets" in comment(jp.DigitalController(design))
    changed = replace(design, controller=0.5 * design.controller)
    with pytest.warns(UserWarning, match="off their targets"):
        text = comment(jp.DigitalController(changed))
    assert "LOST: the poles are up to" in text and "are at their" not in text


def test_a_law_from_traced_code_says_so_and_is_checked_when_it_is_written():
    plant = jp.System(0.75, 1, 1, dt=1)
    build = jax.jit(lambda k: jp.DigitalController(jp.output_servo(plant, k)))
    assert "nothing was checked" in build(0.5).lost[0]
    assert "is stable, with its slowest pole at |z| = 0.25." in comment(build(0.5))
    with pytest.raises(ValueError, match="unstable"):
        build(3.0).to_c("x")


def test_a_long_dead_time_is_checked_exactly_or_not_at_all():
    """The resonance is at 62 radians of the delay, of which a Pade model knows nothing."""
    G, dt = jp.System([[0, 60.0], [-60, -2.4]], [0, 60], [1, 0]), 0.01
    top, bottom, _ = signal.cont2discrete(([3600], [1, 2.4, 3600]), dt)
    size = np.abs(np.roots(np.polyadd(np.r_[bottom, [0] * 104], 0.1 * top[0]))).max()
    servo = jp.output_servo(jp.delayed(G, 1.04), 0.1)
    with pytest.warns(UserWarning, match=f"unstable.* = {str(size)[:7]}"):
        assert jp.DigitalController(servo, dt).servo.plant.n_states == 106
    with pytest.warns(UserWarning, match="unchecked: the delays are too long"):
        law = jp.DigitalController(servo, 1e-5)
    with pytest.raises(ValueError, match=r"pass output_servo\(discretize"):
        law.to_c("x")
    model = jp.discretize(jp.delayed(LAGS, 1.04), 1e-5, pade=24)
    assert "x_step" in jp.DigitalController(jp.output_servo(model, 0.1)).to_c("x")


@pytest.mark.parametrize("kind", ["observer", "state"])
def test_the_robustness_of_a_servo_is_that_of_its_own_law(kind):
    servo = SERVOS[kind]()
    plants = [servo._plant * k for k in (1, 0.7, 40)]
    loops = [servo.on(x).loop for x in plants]
    stable = [np.abs(np.linalg.eigvals(x.A)).max() < 1 for x in loops]
    assert jp.robustness(servo, plants).met.tolist() == stable == [True, True, False]
    peaks = [signal.dstep((*x.matrices, 1), n=2000)[1][0].max() for x in loops[:2]]
    found = jp.robustness(servo, plants, limits=[overshoot() <= 0.1, hinf("Si") <= 9])
    np.testing.assert_allclose(1 + found.limits[0].values[:2] / 100, peaks, 1e-6)
    met = [*(x < 1.001 for x in peaks), False]
    assert found.met.tolist() == met and found.share == np.mean(met)
    with pytest.raises(TypeError, match="a Design or a Servo"):
        jp.robustness(servo.controller, plants)


def resonant(w):
    return jp.System(
        [[-1, 0, 0], [0, 0, w], [0, -w, -0.01 * w]], [1, 0, 1], [1, 0.9, 0]
    )


@pytest.fixture(scope="module")
def proved():
    pi = jp.PID(terms="PI", ranges={"kp": (0.49, 0.51), "ki": (0.1, 0.2)})
    family = jp.Family(resonant, w=(45, 60))
    design = jp.place_region(family, structure=pi, limits=[hinf("S") <= 2])
    assert design.proved
    return design


@pytest.mark.slow
def test_a_family_is_searched_again_once_it_is_sampled(proved):
    with pytest.warns(UserWarning, match="unstable") as caught:
        law = jp.DigitalController(proved, 0.058)
    found = float(re.search(r"w=([\d.]+)", str(caught[0].message))[1])
    assert law.lost[-1].endswith("does not carry over: a member is unstable")
    sizes = [radius(x, law.servo.controller, 0.058) for x in proved.plant]
    assert max(sizes) < 1 < radius(resonant(found), law.servo.controller, 0.058)
    with pytest.raises(ValueError, match="unstable"):
        law.to_c("x")


@pytest.mark.slow
def test_a_family_is_proved_again_unless_its_file_lacks_it(proved, tmp_path):
    law = jp.DigitalController(proved, 0.002)
    text = comment(law, "float")
    assert law.lost == () and text.count("proved for every member") == 3
    assert "Rounded to float they keep it on the listed and the worst members" in text
    jp.save(tmp_path / "law.json", proved)
    loaded = jp.load(tmp_path / "law.json")
    with pytest.warns(UserWarning, match="proof for w=.* does not carry over"):
        text = comment(jp.DigitalController(loaded, 0.058))
    assert "proved" not in text and "only listed members were checked" in text
    with pytest.raises(ValueError, match=r"no plant.*output_servo\(plant, source\)"):
        jp.DigitalController(loaded.at(w=50), 0.002)
