"""The analysis calls, given the `Loop` that an objective sees."""

import jax
import numpy as np
import pytest

import jaxpole as jp
from jaxpole.model.loop import close
from jaxpole.model.structures.parametric import as_block

from .. import judge

OMEGA = 2.0
PLANT = jp.System([[0.9, 0.1], [0, 0.8]], [0, 0.2], [1, 0], 0.1, dt=0.1)
PI = jp.System(1, 0.1, 0.3, 0.5, dt=0.1)


def loop_of(gain):
    return close(PLANT, gain * as_block(PI, 1.0), 1, feedthrough=True)


def test_a_loop_has_its_controller_and_stands_for_its_closed_loop():
    with jax.enable_x64(True):
        loop = jax.tree.map(np.asarray, loop_of(1.0))
        closed = jax.tree.map(np.asarray, loop.system)
    G, K = (judge.response(x, np.exp(0.1j * OMEGA)) for x in (PLANT, PI))
    np.testing.assert_allclose(
        judge.response(closed, np.exp(0.1j * OMEGA)), G / (1 + G * K)
    )
    found = jp.frequency_response(loop, OMEGA)[0]
    assert isinstance(found, np.ndarray)
    np.testing.assert_allclose(found, G / (1 + G * K))
    np.testing.assert_allclose(jp.feedback(PLANT, loop).A, closed.A)
    np.testing.assert_allclose(jp.output_servo(loop).controller.D, PI.D)


@pytest.mark.slow
def test_margins_responses_and_norms_take_a_traced_loop():
    def figures(system, *pair):
        return (
            jp.loop_margins(*pair).phase,
            jp.step_response(system, [0.5]),
            jp.h2_norm(system),
        )

    with jax.enable_x64(True):
        traced = jax.jit(lambda loop: figures(loop, loop))(loop_of(1.0))
    plain = figures(jp.feedback(PLANT, PI), PLANT, PI)
    for found, expected in zip(traced, plain, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7)
