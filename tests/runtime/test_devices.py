"""What the verbs lower to on each kind of device."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpole as jp
from benchmarks.planted import planted_poles
from jaxpole import objectives as o
from jaxpole.runtime import devices, members
from tests import judge

# Each is one kernel for the whole batch.
BATCHED_ON_CUDA = {"cu_lu_pivots_to_permutation", "cu_threefry2x32_ffi"}
REGION = jp.Region(min_decay=0.5, min_damping=0.5)


def in_region(**options):
    return lambda A, B, C, _: jp.place_region((A, B, C), REGION, throw=False, **options)


def by_output(**options):
    return lambda A, B, C, p: jp.place_output((A, B, C), p[:3], throw=False, **options)


def by_state(count=None, **options):
    return lambda A, B, _, p: jp.place(A, B, p[:count], throw=False, **options)


VERBS = {"place": by_state(), "output": by_output(), "region": in_region()}
OTHERS = {
    "observer": lambda A, _, C, p: jp.place_observer(A, C, p, throw=False),
    "deflation": by_state(solver=jp.Deflation()),
    "partial": by_state(2),
    "nearest": by_output(approximate="poles", order=1),
    "flow": in_region(solver=jp.GradientProjectionFlow(), relax=True),
    "measures": by_output(
        objective=o.conditioning
        + o.modal_controllability
        + o.lq_cost(np.eye(3), np.eye(2))
        + o.gain_norm
        + o.sensitivity
    ),
    "abscissa": in_region(objective=o.abscissa),
    "norms": in_region(objective=o.h2("SG") + o.gain_norm, limits=[o.hinf("S") <= 2]),
}


def traced(verb, derivative, n=3, dtype=np.float32):
    def total(*problem):
        design = verb(*problem)
        return jnp.sum(design.K) + jnp.sum(design.poles.real) + design.status

    plant, poles = planted_poles(np.random.default_rng(0), n, 2)
    batch = [np.stack([x, x]).astype(dtype) for x in (*plant, poles.real)]
    return jax.jit(jax.vmap(jax.grad(total) if derivative else total)).trace(*batch)


def text_for(platform, code):
    return code.lower(lowering_platforms=(platform,)).as_text()


def custom_calls(text):
    return set(re.findall(r"custom_call @(\w+)", text))


def check_cuda(code):
    text = text_for("cuda", code)
    assert custom_calls(text) <= BATCHED_ON_CUDA
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert all("HIGHEST" in x for x in products)
    return len(products)


@pytest.mark.parametrize(
    "derivative", [False, pytest.param(True, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", VERBS)
@pytest.mark.slow
def test_cuda_gets_batched_calls_and_exact_products(name, derivative):
    assert check_cuda(traced(VERBS[name], derivative))


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_so_do_other_solvers_objectives_and_limits(name):
    assert check_cuda(traced(OTHERS[name], derivative=True))


@pytest.mark.slow
@pytest.mark.parametrize("name", VERBS)
def test_so_do_32_states_in_double_precision(name):
    with jax.enable_x64(True):
        assert check_cuda(traced(VERBS[name], True, 32, np.float64))


@pytest.mark.slow
@pytest.mark.parametrize("name", VERBS)
def test_a_tpu_needs_no_library(name):
    text = text_for("tpu", traced(VERBS[name], derivative=True))
    assert custom_calls(text) == set() and "f64" not in text


@pytest.mark.parametrize("name", VERBS)
def test_a_cpu_gets_the_default_solver_as_one_kernel(name):
    assert "xla_cpu_small_call" in text_for("cpu", traced(VERBS[name], False))


@pytest.mark.parametrize("n", [15, 16, 63, 64])
@pytest.mark.parametrize("function", [lambda x: x @ x, jnp.max, lambda x: x.cumsum(0)])
def test_what_is_too_large_for_one_kernel_runs_all_the_same(function, n):
    def member(x):
        return members.each_member(function, x, schedule=devices.Schedule(fused=4000))

    batch = np.random.default_rng(0).normal(size=(2, n, n)).astype(np.float32)
    found = jax.jit(jax.vmap(member))(batch)
    np.testing.assert_allclose(found, [function(x) for x in batch], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*VERBS, "norms"])
def test_the_code_for_accelerators_gives_the_same_designs_and_slopes(name):
    def total(*problem):
        design = (VERBS | OTHERS)[name](*problem)
        return jnp.sum(design.K**2), design

    def run():
        return jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(*batch)

    rng, poles = np.random.default_rng(1), np.array([-1.0, -2, -3])
    # The second of these needs gains of hundreds, which rounding alone changes.
    plants = [planted_poles(rng, 3, 2)[0] for _ in range(3)][::2]
    plants = [(A + np.eye(3), B, C) for A, B, C in plants]
    batch = [*map(np.stack, zip(*plants, strict=True)), np.stack([poles] * 2)]
    with jax.enable_x64(True):
        slopes, designs = run()
        members.lower_with(devices.on_accelerator, "cpu")
        try:
            other_slopes, others = run()
        finally:
            members.lower_with(devices.on_cpu, "cpu")
    assert all(designs.success) and all(others.success)
    assert not np.array_equal(others.K, designs.K), "the same code ran twice"
    np.testing.assert_allclose(others.K, designs.K, rtol=1e-2, atol=1e-3)
    np.testing.assert_allclose(other_slopes, slopes, rtol=5e-2, atol=1e-2)
    for k, (A, B, C) in enumerate(plants):
        if name in VERBS:
            found = judge.poles_of((A, B, None if name == "place" else C), others.K[k])
            assert judge.distance(found, others.poles[k]) < 1e-10
