"""A caller's functions count by what they compute now, and programs stay few."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.model.precision import precision_of
from jaxpole.objectives import Limit, Objective
from jaxpole.runtime import compiling
from jaxpole.runtime.snapshots import snapshot

PLANT = jp.System([[0, 1], [2, 0]], [0, 1])
SETTINGS = {"cap": 100.0, "weights": np.ones(2)}


def effort(loop):
    return jnp.sum(SETTINGS["weights"] * loop.K**2) / SETTINGS["cap"]


class Effort(Objective):
    def __call__(self, loop):
        return effort(loop)


def test_a_design_sees_a_changed_global(monkeypatch):
    limits = [Limit(effort, 1)]
    for cap, met in ((100.0, True), (1.0, False)):
        monkeypatch.setitem(SETTINGS, "cap", cap)
        design = jp.place_region(
            PLANT, jp.Region(1), limits=limits, starts=1, relax=True
        )
        assert design.limits[0].value == pytest.approx(np.sum(design.K**2) / cap)
        assert design.success == met


@pytest.mark.parametrize(
    "objective",
    [effort, Effort(), functools.wraps(jp.objectives.hinf)(lambda loop: effort(loop))],
)
def test_robustness_sees_a_changed_global_also_in_a_batch(monkeypatch, objective):
    design, limits = jp.place(PLANT, [-1, -2]), [Limit(objective, 1)]

    def value(A):
        return jp.robustness(design, [(A, PLANT.B)], limits=limits).limits[0].value

    monkeypatch.setitem(SETTINGS, "weights", np.ones(2))
    for weight in (1.0, 1 + 1e-9, 3.0):
        SETTINGS["weights"][:] = weight
        assert value(PLANT.A) == pytest.approx(0.25 * weight, 1e-12)
        assert jax.vmap(value)(jnp.array([PLANT.A])) == pytest.approx(
            0.25 * weight, 1e-5
        )


def test_a_parametric_sees_a_changed_global(monkeypatch):
    structure = jp.Parametric(lambda p: SETTINGS["cap"] * p[None], np.ones(2))
    for cap in (100.0, 1.0):
        monkeypatch.setitem(SETTINGS, "cap", cap)
        design = jp.place_region(PLANT, jp.Region(1), structure=structure)
        np.testing.assert_allclose(design.K[0], cap * design.params)


def test_a_cell_that_is_run_again_compiles_nothing():
    def cell():
        structure = jp.Parametric(lambda p: 1.0 * p[None], np.ones(2))
        design = jp.place_region(PLANT, jp.Region(1), structure=structure)
        limit = Limit(lambda loop: jnp.sum(jax.nn.relu(loop.K)), 100)
        assert jp.robustness(design, [PLANT], limits=[limit]).share == 1
        return set(map(id, compiling.programs.values()))

    assert cell() == cell()


def code_of(function):
    return snapshot(lambda _, x: function(x), None, np.ones(2, np.float32)).code


def test_functions_differ_by_all_that_they_compute():
    def with_slope(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return function

    def in_loop(factor):
        return lambda x: jax.lax.fori_loop(0, 3, lambda _, y: factor * y, x)

    def in_jit(factor):
        return jax.jit(lambda x: np.array([1, factor], np.float32) * x)

    for make in (with_slope, in_loop, in_jit):
        assert code_of(make(1.5)) == code_of(make(1.5)) != code_of(make(2.5))


def test_the_programs_used_longest_ago_are_dropped(monkeypatch):
    monkeypatch.setattr(compiling, "programs", {})
    monkeypatch.setattr(compiling, "_MAX_OPERATIONS", 2)
    double = compiling.compiled()(lambda x: 2 * x)
    with precision_of(()):
        for size in (1, 2, 3, 1, 4, 5):
            assert np.array_equal(double(np.ones(size)), np.full(size, 2))
    assert [types[0].size for _, _, types, *_ in compiling.programs] == [1, 4, 5]
