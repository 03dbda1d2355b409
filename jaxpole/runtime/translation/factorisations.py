"""Rules for the factorisations, by the routines of LAPACK that XLA calls too."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .entrywise import applied, entrywise
from .rules import Type, rule
from .writer import Value, Writer


def _call(
    w: Writer,
    function: Callable[..., Any],
    arrays: Sequence[Value],
    types: Sequence[Type],
    *options: bool,
) -> list[Value] | None:
    """`function` takes one matrix of each array, and then the options."""
    if not all(x.layout.size for x in arrays):
        return None
    names = "".join(f"{{{k + 2}}}, " for k in range(len(arrays)))
    options = tuple(map(bool, options))
    shapes = tuple((x.shape, x.dtype.str) for x in types)
    expression = f"{{0}}({{1}}, ({names}), {options}, {shapes})"
    operands = w.named([_each_matrix, function, *arrays])
    return list(map(w.value, w.write_all(expression, operands, types)))


def _each_matrix(
    function: Callable[..., Any],
    arrays: Sequence[np.ndarray],
    options: Sequence[bool],
    types: Sequence[Any],
) -> list[np.ndarray]:
    """Where `function` fails and gives None, the results are NaN."""
    results = [np.empty(*x) for x in types]
    for place in _places(arrays[0].shape[:-2]):
        found = function(*[x[place] for x in arrays], *options)
        for k, result in enumerate(results):
            result[place] = _nan(result) if found is None else found[k]
    return results


@functools.lru_cache(maxsize=64)
def _places(batch: tuple[int, ...]) -> list[tuple[int, ...]]:
    return list(np.ndindex(batch))


def _nan(like: np.ndarray) -> complex:
    return complex(np.nan, np.nan) if like.dtype.kind == "c" else np.nan


@functools.cache
def _routine(name: str, dtype: np.dtype) -> Callable[..., Any]:
    from scipy.linalg import get_blas_funcs, get_lapack_funcs

    find: Any = get_blas_funcs if name == "trsm" else get_lapack_funcs
    return find(name, dtype=dtype)


@rule("lu", several=True)
def _lu(w: Writer, types: list[Type], A: Value) -> list[Value] | None:
    return _call(w, _eliminated, [A], types)


def _eliminated(A: np.ndarray) -> tuple[Any, ...]:
    factors, pivots, _ = _routine("getrf", A.dtype)(A)
    return factors, pivots, _permutation(pivots.tolist(), len(A))


def _permutation(pivots: list[int], size: int) -> list[int]:
    rows = list(range(size))
    for k, pivot in enumerate(pivots):
        if 0 <= pivot < size:
            rows[k], rows[pivot] = rows[pivot], rows[k]
    return rows


@rule("lu_pivots_to_permutation")
def _pivots(
    w: Writer, type: Type, pivots: Value, *, permutation_size: int
) -> Value | None:
    if not pivots.layout.size:
        return None
    return w.call(f"{{0}}({{1}}, {type.shape})", [_permutations, pivots], *type)


def _permutations(pivots: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    rows = pivots.reshape(-1, pivots.shape[-1]).tolist()
    return np.array([_permutation(x, shape[-1]) for x in rows], np.int32).reshape(shape)


@rule("triangular_solve")
def _triangular_solve(
    w: Writer,
    type: Type,
    T: Value,
    B: Value,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Value | None:
    if conjugate_a and T.dtype.kind == "c":
        T = entrywise(w, "{0}.conjugate()", T.dtype, T)
    if T.shape[-1] == 1:
        return B if unit_diagonal else applied(w, "div", B, T)
    options = left_side, lower, transpose_a, unit_diagonal
    found = _call(w, _substituted, [T, B], [type], *options)
    return found and found[0]


def _substituted(
    T: np.ndarray, B: np.ndarray, left: bool, *options: bool
) -> tuple[Any]:
    return (_routine("trsm", T.dtype)(1, T, B, not left, *options),)


@rule("cholesky")
def _cholesky(w: Writer, type: Type, A: Value) -> Value | None:
    found = _call(w, _cholesky_factor, [A], [type])
    return found and found[0]


def _cholesky_factor(A: np.ndarray) -> tuple[Any] | None:
    factor, failed = _routine("potrf", A.dtype)(A, lower=True, clean=False)
    return None if failed else (factor,)


@rule("eig", several=True)
def _eig(
    w: Writer,
    types: list[Type],
    A: Value,
    *,
    compute_left_eigenvectors: bool,
    compute_right_eigenvectors: bool,
    enable_eigvec_derivs: bool = False,
) -> list[Value] | None:
    if compute_left_eigenvectors:
        return None
    return _call(w, _eigenpairs, [A], types, compute_right_eigenvectors)


def _eigenpairs(A: np.ndarray, with_vectors: bool) -> tuple[Any, ...] | None:
    if not np.isfinite(A).all():
        return None
    # With the least workspace that it takes, LAPACK would not work in blocks.
    *parts, _, V, failed = _routine("geev", A.dtype)(
        A, False, with_vectors, 64 * len(A)
    )
    if failed:
        return None
    if len(parts) == 1:
        return parts[0], V
    real, imag = parts
    if with_vectors and (first := np.flatnonzero(imag > 0)).size:
        # Two columns hold the real and the imaginary part of a pair's vectors.
        pairs, V = V[:, first] + 1j * V[:, first + 1], V + 0j
        V[:, first], V[:, first + 1] = pairs, pairs.conj()
    return real + 1j * imag, V


@rule("eigh", several=True)
def _eigh(
    w: Writer,
    types: list[Type],
    A: Value,
    *,
    lower: bool,
    sort_eigenvalues: bool,
    subset_by_index: Any,
) -> list[Value] | None:
    return None if subset_by_index else _call(w, _hermitian_pairs, [A], types, lower)


def _hermitian_pairs(A: np.ndarray, lower: bool) -> tuple[Any, ...] | None:
    name = "heevd" if A.dtype.kind == "c" else "syevd"
    values, vectors, failed = _routine(name, A.dtype)(A, lower=lower)
    return None if failed else (vectors, values)


@rule("svd", several=True)
def _svd(
    w: Writer,
    types: list[Type],
    A: Value,
    *,
    full_matrices: bool,
    compute_uv: bool,
    subset_by_index: Any,
) -> list[Value] | None:
    if subset_by_index:
        return None
    return _call(w, _singular_triples, [A], types, compute_uv, full_matrices)


def _singular_triples(A: np.ndarray, *options: bool) -> tuple[Any, ...] | None:
    if not np.isfinite(A).all():
        return None
    U, values, Vh, failed = _routine("gesdd", A.dtype)(A, *options)
    return None if failed else (values, U, Vh)


@rule("geqrf", several=True)
def _geqrf(w: Writer, types: list[Type], A: Value) -> list[Value] | None:
    return _call(w, _reflectors, [A], types)


def _reflectors(A: np.ndarray) -> tuple[Any, ...]:
    return _routine("geqrf", A.dtype)(A, 64 * A.shape[1])


@rule("qr", several=True)
def _qr(
    w: Writer, types: list[Type], A: Value, *, pivoting: bool, full_matrices: bool
) -> list[Value] | None:
    return (
        None if pivoting else _call(w, _unitary_and_triangle, [A], types, full_matrices)
    )


def _unitary_and_triangle(A: np.ndarray, full: bool) -> tuple[Any, ...]:
    packed, factors, *_ = _reflectors(A)
    size = len(A) if full else len(factors)
    Q = np.zeros((len(A), size), A.dtype)
    Q[:, : len(factors)] = packed[:, : len(factors)]
    name = "ungqr" if A.dtype.kind == "c" else "orgqr"
    return _routine(name, A.dtype)(Q, factors, 64 * size)[0], np.triu(packed[:size])
