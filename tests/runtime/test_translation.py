"""Every rule of the NumPy route beside XLA, on ordinary and on awkward input."""

import itertools
from functools import partial

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive

from jaxpole.runtime.members import each_member
from jaxpole.runtime.translation import writer
from jaxpole.runtime.translation.arrays import Untranslatable, to_numpy, type_of
from jaxpole.runtime.translation.rules import RULES
from jaxpole.runtime.translation.running import Translation

REALS, COMPLEXES = (np.float64, np.float32), (np.complex128, np.complex64)
INTEGERS = np.int64, np.int32, np.uint32
MODES = "clip", "fill", "promise_in_bounds"


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


def awkward(dtype):
    kind = np.dtype(dtype).kind
    if kind == "b":
        return np.array([True, False])
    if kind in "iu":
        limits = np.iinfo(dtype)
        plain = np.array([0, 1, 2, 7, 33, -1, -7]).astype(dtype)
        return np.array([*plain, limits.min, limits.max], dtype)
    if kind == "c":
        parts = itertools.product([0, 1, -2.5, 0.3], [0, 1.5, -0.7])
        return np.array(
            [*(complex(*x) for x in parts), np.nan, np.inf, complex(0, np.inf)], dtype
        )
    plain = [0, -0.0, 1, -1, 0.5, -0.5, 1.5, 2.5, -3, 0.3, 1e-9, 40.25, 3e9, -1e30]
    return np.array([*plain, np.nan, np.inf, -np.inf], dtype)


def drawn(rng, shape, dtype=np.float64, spoilt=False):
    x = rng.normal(size=shape) * 3 + 1j * rng.normal(size=shape)
    kind = np.dtype(dtype).kind
    x = np.array(x if kind == "c" else x.real > 0 if kind == "b" else x.real)
    x = x.astype(int).astype(dtype) if kind in "iu" else x.astype(dtype)
    if spoilt and kind == "f" and x.size:
        x.flat[rng.integers(x.size, size=3)] = np.nan, np.inf, -np.inf
    return x


def assert_alike(found, expected, name, roundings=64):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype), name
    if found.dtype.kind not in "fc":
        return np.testing.assert_array_equal(found, expected, name)
    if found.dtype.kind == "c":
        # Libraries differ in the parts that they give to infinity.
        found, expected = (
            np.where(np.isfinite(x), x, abs(x)) for x in (found, expected)
        )
    share = roundings * np.finfo(found.dtype).eps
    # XLA takes subnormal numbers for zero.
    least = share if roundings > 64 else np.finfo(found.dtype).tiny
    np.testing.assert_allclose(found, expected, share, least, True, name)


def compare(function, *inputs, roundings=64, all_numpy=True):
    """`function` gives a dictionary of results. Each input is a tuple of arguments."""
    code, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs[0])
    translation, run = Translation(code), jax.jit(function)
    assert translation.is_all_numpy == all_numpy
    names = [jax.tree_util.keystr(x) for x, _ in jax.tree.leaves_with_path(shapes)]
    for arguments in inputs:
        before = [np.array(x) for x in jax.tree.leaves(arguments)]
        found = translation(jax.tree.leaves(arguments))
        expected = jax.tree.leaves(run(*arguments))
        for name, x, y, aval in zip(
            names, found, expected, code.out_avals, strict=True
        ):
            assert_alike(x, to_numpy(y, type_of(aval).dtype), name, roundings)
        np.testing.assert_equal(jax.tree.leaves(arguments), before)


def entrywise(x, y):
    kind = x.dtype.kind
    names = {
        "b": "max min eq ne lt le gt ge bitwise_and bitwise_or bitwise_xor",
        "c": "add sub mul div eq ne",
        "f": "add sub mul div rem max min eq ne lt le gt ge pow atan2 nextafter complex",
        "i": "add sub mul div rem max min eq ne lt le gt ge bitwise_and bitwise_or "
        "shift_left shift_right_arithmetic",
        "u": "add sub mul div rem max min bitwise_xor shift_left shift_right_logical",
    }[kind]
    found = {name: getattr(lax, name)(x, y) for name in names.split()}
    names = {
        "b": "bitwise_not",
        "c": "neg abs square real imag conj sign exp log sqrt expm1",
        "f": "neg abs square sign is_finite rsqrt logistic exp log sqrt expm1 exp2 log1p "
        "cbrt floor ceil sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh "
        "erf_inv stop_gradient",
        "i": "neg abs square sign bitwise_not",
        "u": "sign bitwise_not",
    }[kind]
    found |= {name: getattr(lax, name)(x) for name in names.split()}
    targets = [np.complex128] if kind == "c" else [bool, *REALS, *COMPLEXES, *INTEGERS]
    found |= {f"to {np.dtype(t)}": lax.convert_element_type(x, t) for t in targets}
    found["chosen"] = lax.select(x == y, x, y), jnp.where(x != y, x, x.dtype.type(1))
    found["copy"] = jnp.copy(x)
    if kind != "b":
        powers = range(-3 if kind in "fc" else 0, 6)
        found["powers"] = [lax.integer_pow(x, k) for k in powers]
        found["neutral"] = x + 0, 0 + x, x - 0, 0 - x, x * 1, 1 * x
    if kind in "fiu":
        found["clamp"] = lax.clamp(y, x, x.dtype.type(2))
    if kind == "i":
        found["of three"] = lax.select_n(jnp.clip(y, 0, 2), x, y, x * y)
    if kind == "f":
        kept = jnp.finfo(x.dtype).nexp
        found["rounded"] = [lax.reduce_precision(x, kept, k) for k in (1, 9, 60)]
        # With no bit left to mark it, versions of XLA differ on what NaN becomes.
        found["power of two"] = lax.reduce_precision(jnp.where(x == x, x, 0), kept, 0)
        found["bits"] = lax.bitcast_convert_type(x, f"u{x.dtype.itemsize}")
        found["more"] = jnp.round(x), jnp.log2(x), x ** jnp.int32(3), x / 1, x**0.5
        found["searched"] = [
            jnp.searchsorted(awkward(x.dtype), x, side) for side in ("left", "right")
        ]
        found["derivative"] = jax.jvp(lambda x: x * x + x, (x,), (y,))
        found["on the line"] = lax.complex(x, jnp.zeros_like(x))
    return found


def check_entrywise(dtype):
    def on_arrays_and_scalars(x, y):
        return entrywise(x, y), lax.map(lambda pair: entrywise(*pair), (x, y))

    x, y = np.meshgrid(awkward(dtype), awkward(dtype))
    compare(on_arrays_and_scalars, (x.ravel(), y.ravel()))


def moves(x, filler):
    wide = lax.broadcast_in_dim(x[0], (2, 3, 5, 4), (1, 3))
    return {
        "lazy": (
            wide + x[1, :, None],
            wide.transpose(2, 0, 3, 1).reshape(10, 12)[1::3],
        ),
        "alike": (
            x.T * x.T,
            x[1].T - x[0].T,
            x[:, ::-1] + x[0, 0, 0],
            jnp.tile(x, (2, 1, 2)),
        ),
        "reshape": lax.reshape(x, (4, 6), (2, 0, 1)),
        "parts": (jnp.split(x, [0, 1, 3], 2), jnp.unstack(x, axis=1), x[:, :0]),
        "joined": [
            jnp.concatenate([x, x[:, :0], x[:, :1]], 1),
            jnp.stack([x[0], x[1]], 1),
            jnp.stack([x[0, 0, :1], filler[None], x[1, 2, 3:]], 1),
        ],
        "padded": [
            lax.pad(x, filler, [(0, 0, 0), middle, (1, 0, 0)])
            for middle in itertools.product((-2, -1, 0, 2), (-1, 0, 1), (0, 2))
        ],
        "padded lone": [
            jnp.pad(x[:1, :k, :1], 1, constant_values=filler) for k in (0, 1)
        ],
        "made": (jnp.eye(3, 4, 1) * x, jnp.triu(x), jnp.empty(2).shape[0] * filler),
    }


def check_moves(dtype):
    rng = np.random.default_rng(0)
    compare(moves, (drawn(rng, (2, 3, 4), dtype, True), dtype(7)))


def indexing(x, rows, columns):
    at = x.at[rows, :, columns]
    new = 10 + jnp.arange(3 * len(rows), dtype=x.dtype).reshape(-1, 3)
    found = {
        f"{name} {mode}": getattr(at, name)(new, mode=mode)
        for name in ("set", "add", "subtract", "multiply", "min", "max")
        for mode in MODES
    }
    for mode in MODES:
        found[f"get {mode}"] = [
            at.get(mode=mode),
            x.at[:, rows[:, None], columns].get(mode=mode),
            x.at[rows[0], 1, columns[0]].get(mode=mode),
            x.at[np.array([0, 9, 3])].get(mode=mode),
            x.at[rows[:0]].get(mode=mode),
        ]
        found[f"one {mode}"] = [
            x.at[rows[0]].set(1, mode=mode),
            x.at[rows[0], 1, columns[0]].add(2, mode=mode),
            x.at[np.array([0, 9])].set(x[1], mode=mode),
            x.at[rows[:0]].set(1, mode=mode),
        ]

    def window(x, row, column):
        read = lax.dynamic_slice(x, (row, column), (2, 1), allow_negative_indices=False)
        return read, lax.dynamic_update_slice(x, -read, (column, row))

    found["window"] = window(x[0], rows[0], columns[0])
    found["windows"] = jax.vmap(window)(x, rows[:4], columns[:4])
    found["shared"] = jax.vmap(window, (None, 0, None))(x[0], rows, columns[0])
    found["along"] = jnp.take_along_axis(x, rows[:4, None, None], axis=2)
    return found


def check_indexing(dtype):
    rng = np.random.default_rng(0)
    indices = rng.integers(-7, 8, (30, 2, 6)).astype(np.int32)
    compare(indexing, *((drawn(rng, (4, 3, 5), dtype, True), *x) for x in indices))


def reductions(x):
    kind = x.dtype.kind
    names = {"b": "and or max min", "c": "sum prod", "f": "sum prod max min"}
    names = names.get(kind, "and or sum prod max min").split()
    arrays = x, x[:1, :3, :1], x[:, :0], x[0, :2]
    found = {
        f"{name} {k} {axes}": getattr(lax, f"reduce_{name}")(y, axes)
        for name in names
        for k, y in enumerate(arrays)
        for axes in ((), (0,), (1,), (1, 0), tuple(range(y.ndim)))
    }
    for name in sorted({*names} - {"and", "or"}) if kind != "b" else ():
        cumulate = getattr(lax, f"cum{name}")
        found[f"cum{name}"] = cumulate(x, 1), cumulate(x, 2, reverse=True)
    if kind != "c":
        for extreme in (lax.argmax, lax.argmin):
            cases = itertools.product((x, x[:1, :, :1]), range(3), (np.int32, np.int64))
            found[extreme.__name__] = [extreme(*case) for case in cases]
        ties = (x > 0).astype(x.dtype)
        found["sorted"] = [
            jnp.sort(x, 1),
            jnp.argsort(ties, 0),
            jnp.argsort(x[0, :, 0], descending=True),
            lax.sort((ties, x, x[::-1]), 2, num_keys=2),
        ]
    if kind == "b":
        found["batch"] = eqxi.unvmap_all(x), eqxi.unvmap_any(x)
    if kind == "i":
        found["batch"] = eqxi.unvmap_max(x)
    return found


def products(x, y):
    formulas = (
        "abc,abd->acd abc,dbc->ad abc,abc-> abc,abc->ba abc,dec->bade abc,def->abcdef "
        "abc,abc->abc abc,dbe->acde"
    )
    cuts = np.s_[:], np.s_[:1, :, :1], np.s_[:, :1], np.s_[:, :0]
    found = {
        f"{formula} {k}": jnp.einsum(formula, x[cut], y[cut])
        for formula in formulas.split()
        for k, cut in enumerate(cuts)
    }
    return found | {"mixed": x[0].real.T @ y[0]}


def check_reductions(dtype):
    rng = np.random.default_rng(0)
    x, y, z = (drawn(rng, (2, 5, 3), dtype, spoilt) for spoilt in (False, False, True))
    compare(reductions, (x,), (z,), (np.where(x > 0, z, dtype(0)),), roundings=500)
    compare(products, (x, y), (z, y * (x > 0)), roundings=500)


def factorisations(A):
    found, linalg = {}, lax.linalg
    square, eye = A[..., : A.shape[-2]], jnp.eye(A.shape[-2], dtype=A.dtype)
    hermitian = square @ square.conj().mT
    for name, X in {"wide": A, "tall": A.mT}.items():
        factors, pivots, order = linalg.lu(X)
        again = linalg.lu_pivots_to_permutation(pivots, X.shape[-2])
        found[name] = factors, pivots, order, again, linalg.svd(X, compute_uv=False)
        found[f"{name} reflectors"] = jnp.linalg.qr(X, "raw")
        for full in (True, False):
            U, values, Vh = linalg.svd(X, full_matrices=full)
            Q, R = linalg.qr(X, full_matrices=full)
            found[f"{name} {full}"] = U, values, Vh, Q, R
    names = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"
    for options in itertools.product((False, True), repeat=5):
        given, B = dict(zip(names, options, strict=True)), A if options[0] else A.mT
        found[str(given)] = linalg.triangular_solve(square, B, **given)
    # The order of the eigenvalues, and the phase of each vector, are anyone's choice.
    values, V = jnp.linalg.eig(square)
    found["eig"] = V * values[..., None, :] @ jnp.linalg.inv(V), (abs(V) ** 2).sum(-2)
    found["eigvals"] = jnp.sort(abs(jnp.linalg.eigvals(square) - 1j))
    found["eigh"] = [
        linalg.eigh(square, lower=x, symmetrize_input=False) for x in (True, False)
    ]
    found["cholesky"] = [linalg.cholesky(hermitian + k * eye) for k in (1, -1e3)]
    found["solve"] = jnp.linalg.solve(square, A), jnp.linalg.slogdet(square)
    return found


def undefined(A):
    square = A[..., : A.shape[-2]]
    results = jnp.linalg.eigvals(square), jnp.linalg.solve(square, A), jnp.linalg.qr(A)
    results += jnp.linalg.svd(A)[1], jnp.linalg.eigvalsh(square)
    return jax.tree.map(lambda x: jnp.isfinite(x).reshape(len(A), -1).all(1), results)


def check_factorisations(dtype):
    rng = np.random.default_rng(0)
    for shape in ((2, 3, 4), (1, 2), (4, 5, 3, 4)):
        compare(factorisations, (drawn(rng, shape, dtype),), roundings=5000)
    A = drawn(rng, (20, 3, 4), dtype)
    spoilt = (
        np.where(np.eye(3, 4) * (A[:, :1, :1].real > 0), x, A) for x in (np.nan, np.inf)
    )
    compare(undefined, *((x,) for x in (*spoilt, 0 * A)))


def flow(x, count):
    def halved(x, count):
        return lax.while_loop(
            lambda state: state[0] < count,
            lambda state: (state[0] + 1, state[2] / 2, state[1] + x[0]),
            (0, x, 2 * x),
        )

    def step(carry, row):
        return (carry[1], carry[0] * row + x[0]), (
            carry[0].sum(),
            row[:1],
            row[:0],
            1.0,
        )

    def written(state):
        return state[0] + 1, state[1].at[state[0]].set(x[0])

    branches = [lambda x: x, jnp.sin, lambda x: x * 0 + 3]
    return {
        "while": (halved(x, count), jax.vmap(halved)(x, count + jnp.arange(3))),
        "scan": [
            lax.scan(step, (x[0], x[1]), x[:length], reverse=reverse)
            for length in (0, 1, 3)
            for reverse in (False, True)
        ],
        "bare": lax.scan(lambda y, _: (y * y, None), x[0, 0], length=3),
        "switch": [lax.switch(k, branches, x) for k in (count, jnp.asarray(1))],
        "platform": lax.platform_dependent(
            x, tpu=jnp.cos, cpu=jnp.sin, default=jnp.tan
        ),
        "derivative": jax.grad(lambda x: lax.scan(step, (x[0], x[1]), x)[1][0].sum())(
            x
        ),
        "calls": (jax.checkpoint(jnp.sin)(x), jax.nn.relu(x)),
        "buffer": eqxi.while_loop(
            lambda state: state[0] < count,
            written,
            (0, x),
            max_steps=3,
            kind="lax",
            buffers=lambda state: state[1],
        ),
        "members": jax.vmap(partial(each_member, halved), (0, None))(x, count),
        "guarded": eqxi.nontraceable(
            eqxi.nondifferentiable_backward(eqxi.nonbatchable(x))
        ),
        # It runs its `solve`, whatever the product is.
        "solve": lax.custom_linear_solve(
            lambda y: x[0] * y, x[1], lambda _, y: y / x[2]
        ),
    }


def check_flow(dtype):
    x = drawn(np.random.default_rng(0), (3, 2), dtype)
    compare(flow, *((x, np.int64(count)) for count in (-1, 0, 1, 2, 9)))


def random(words, dtype):
    key = jax.random.wrap_key_data(words)
    keys = jax.random.split(key, 3)
    normal = partial(jax.random.normal, shape=(2, 3), dtype=dtype)
    seeds = (words[0].astype(x) * -3 for x in (np.int32, np.int64))
    keys = jnp.concatenate([keys, *(jax.random.key(x)[None] for x in seeds)])
    picked = keys[words[0] % 3]
    return (
        keys,
        jax.random.key_data(keys),
        jax.vmap(normal)(keys),
        normal(picked, shape=()),
    )


def check_random(dtype):
    words = np.array([[0, 0], [2**32 - 1, 5], [7, 2**31]], np.uint32)
    compare(partial(random, dtype=dtype), *((x,) for x in words), roundings=500)


CHECKS = [
    *((check_entrywise, x) for x in (*REALS, *COMPLEXES, *INTEGERS, bool)),
    *((check_reductions, x) for x in (*REALS, np.complex128, np.int32, bool)),
    *((check_factorisations, x) for x in (*REALS, np.complex128)),
    *itertools.product([check_moves, check_indexing, check_flow], [np.float64]),
    (check_moves, np.int32),
    *((check_random, x) for x in REALS),
]


def test_every_rule_does_what_xla_does(subtests, monkeypatch):
    tried = set()

    def noted(name, write, /, *operands, **parameters):
        if (found := write(*operands, **parameters)) is not None:
            tried.add(name)
        return found

    for name, rule in list(RULES.items()):
        noting = rule._replace(write=partial(noted, name, rule.write))
        monkeypatch.setitem(RULES, name, noting)
    for check, dtype in CHECKS:
        with subtests.test(check.__name__, dtype=np.dtype(dtype).name):
            check(dtype)
    # Each of these belongs to some versions of JAX only.
    assert set(RULES) - tried <= {"log2", "empty", "empty2", "le_to"}


@pytest.mark.parametrize("check", [check_moves, check_indexing, check_flow])
def test_large_arrays_are_moved_as_small_ones_are(check, monkeypatch):
    for module in ("writer", "indexing"):
        monkeypatch.setattr(f"{writer.__package__}.{module}.LARGE", 4)
    check(np.float64)


@pytest.mark.parametrize(
    "function",
    [
        jax.scipy.special.gammaln,
        lambda x: x.at[0].apply(jnp.square),
        lambda x: lax.reduce_precision(x * 1e9, 5, 3),
        lambda x: lax.round(x + 0.5),
        lambda x: jnp.sort(x * 1j - x % 2),
        lambda x: jax.random.uniform(
            jax.random.fold_in(jax.random.key(0), x[0].astype(int))
        ),
        lambda x: jax.pure_callback(
            np.sin, jax.ShapeDtypeStruct((3,), "f4"), x.astype("f4")
        ),
    ],
)
def test_what_no_rule_covers_is_compiled(function):
    compare(function, (np.array([2.0, 3.0, 4.0]),), all_numpy=False)


def test_a_long_sum_keeps_its_digits():
    x = np.full(2_000_000, 0.1, np.float32)
    (total,) = Translation(jax.make_jaxpr(jnp.sum)(x))([x])
    assert total == pytest.approx(200_000, 1e-5)


def test_a_parameter_that_a_rule_does_not_know_is_compiled():
    later = Primitive("neg")
    later.def_abstract_eval(lambda x, twice: x)
    rule = jax.interpreters.mlir.lower_fun(lambda x, twice: x, multiple_results=False)
    jax.interpreters.mlir.register_lowering(later, rule)
    compare(partial(later.bind, twice=True), (np.ones(2),), all_numpy=False)


def test_effects_and_short_floats_are_left_to_xla():
    def written(x):
        cell = jax.new_ref(x)
        cell[...] = 2 * x
        return cell[...]

    def printed(x):
        jax.debug.print("{}", x)
        return x

    for function in (written, printed, jax.jit(printed), jnp.bfloat16):
        with pytest.raises(Untranslatable):
            Translation(jax.make_jaxpr(function)(1.0))


def test_an_error_in_a_users_function_is_raised():
    code = jax.make_jaxpr(lambda x: eqx.error_if(x, x < 0, "below zero"))(1.0)
    assert Translation(code)([2.0]) == (2.0,)
    with pytest.raises(Exception, match="below zero"):
        Translation(code)([-2.0])
