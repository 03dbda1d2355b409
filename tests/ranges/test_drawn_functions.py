"""Whatever JAX offers a plant: its enclosure holds the plain call, or there is none."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import pytest

from jaxpole.linalg.enclosures.formulas import Unsupported
from jaxpole.linalg.enclosures.quadratic import Quadratic
from jaxpole.model.plants.family import formula_of

# These touch files or settings, or give whatever is in memory.
LEFT_OUT = ("load", "save", "from", "print", "empty")
INDICES = [
    1,
    (0, 2),
    7,
    (slice(None, None, -2), -1),
    np.array([2, 0]),
    (np.array([0, 5]), np.array([1, 1])),
    np.array([True, False, True]),
]
# The arguments to try, by their letters in `operands`, and the options.
FORMS = "M v MN Mv vw vM Ma aM vk Mk Mt MNM vwv bvw Mi vi Mab Lv S SN Mn Mr Mzo"
UPDATES = "get set add subtract multiply divide power min max apply"
OPTIONS = [
    {},
    {"axis": 0},
    {"axis": -1, "keepdims": True},
    {"k": 1},
    {"mode": "same"},
    {"mode": "edge"},
    {"lower": True},
    {"trans": 1},
    {"lower": True, "unit_diagonal": True},
    {"assume_a": "pos"},
    {"assume_a": "sym"},
    {"ord": 1},
    {"ddof": 1},
    {"dtype": jnp.float32},
    {"where": np.array([True, False, True]), "initial": 0.5},
]


def operands(x):
    base = np.random.default_rng(0).uniform(-0.9, 0.9, (5, 3, 3))
    M = base[0] + np.eye(3) * 2 + 0.2 * (x[0] * base[1] + x[1] * base[2])
    N = 0.5 * base[3] + 0.2 * x[0] * x[1] * base[4]
    return {
        "M": M,
        "N": N,
        "S": M @ M.T,
        "L": jax.scipy.linalg.lu_factor(M),
        "v": 0.5 + 0.4 * N[0],
        "w": M[:, 1],
        "a": x[0],
        "b": N[1] > 0,
        "k": 2,
        "n": 3,
        "z": 0,
        "o": 1,
        "r": (1, 3, 3),
        "t": (1, 0),
        "i": np.array([2, 0, 2]),
    }


def updated(method, index, mode, M, a):
    value = {"get": (), "apply": (jnp.square,)}.get(method, (a,))
    return getattr(M.at[index], method)(*value, mode=mode)


def calls():
    """For each public name, the ways to call it."""
    found = {}
    for module in (jnp, jnp.linalg, jax.scipy.linalg):
        for name, f in vars(module).items():
            plain = name[0] != "_" and not any(x in name for x in LEFT_OUT)
            if plain and callable(f) and not isinstance(f, type):
                ways = [(partial(f, **x), y) for x in OPTIONS for y in FORMS.split()]
                found[f"{module.__name__}.{name}"] = ways
    for method in UPDATES.split():
        found[f"at.{method}"] = [
            (partial(updated, method, index, mode), "Ma")
            for index in INDICES
            for mode in (None, "clip", "drop")
        ]
    return found


def as_function(f, form):
    def function(x):
        given = operands(x)
        results = jax.tree.leaves(f(*(given[letter] for letter in form)))
        return jnp.concatenate([1.0 * jnp.ravel(y) for y in results])

    return function


def is_valid(f, form, types):
    arrays = {x: types[x] for x in form if x not in "knzorti"}
    try:
        jax.eval_shape(lambda y: f(*((types | y)[x] for x in form)), arrays)
        jax.eval_shape(as_function(f, form), np.ones(2))
    except Exception:
        return False
    return True


def is_enclosed(function, rng):
    """False if there is no bound. A wrong one fails the test."""
    middle = rng.uniform(0.6, 1.1, (3, 2))
    half = np.array([[0.2], [0.02], [1e-4]])
    box = Quadratic.of_parameters(middle - half, middle + half)
    try:
        (found,) = formula_of(function, 2)(box)
    except Unsupported:
        return False
    found, plain = box.lifted(found), jax.jit(function)
    for a, b in np.clip(rng.uniform(-1.5, 1.5, (6, 2)), -1, 1):
        values = np.array([plain(x) for x in middle + half * [a, b]])
        sides = [1, a, b, 2 * a * a - 1, a * b, 2 * b * b - 1]
        error = np.abs(values - np.tensordot(sides, found.terms, 1))
        # The last term is JAX's own rounding.
        held = error <= found.rest.sum(0) + 1e-12 * (1 + np.abs(values))
        assert (held | ~np.isfinite(found.magnitude)).all()
    return bool(np.isfinite(found.magnitude).any())


def trial(names, seed, each=1):
    """For each of some calls of each name, whether it has a bound."""
    rng, ways, results = np.random.default_rng(seed), calls(), []
    with jax.enable_x64(), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        types = operands(np.ones(2))
        for name in names:
            drawn = (ways[name][k] for k in rng.permutation(len(ways[name])))
            valid = (way for way in drawn if is_valid(*way, types))
            for _, (f, form) in zip(range(each), valid, strict=False):
                print(name, form, f.keywords or f.args)  # Shown if it fails.
                results.append(is_enclosed(as_function(f, form), rng))
    return results


@pytest.mark.parametrize(
    ("seed", "count"), [(0, 20), pytest.param(1, 120, marks=pytest.mark.slow)]
)
def test_a_drawn_function_is_enclosed_or_has_no_proof(seed, count):
    names = np.random.default_rng(seed).choice(sorted(calls()), count, replace=False)
    results = trial(names, seed)
    assert len(results) > 0.6 * count and np.mean(results) > 0.4


def test_so_is_each_update_of_entries_and_each_solve():
    names = [x for x in calls() if x.startswith("at.") or "solve" in x]
    assert sum(trial(names, 2)) >= 6
