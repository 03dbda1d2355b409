"""Rules for the factorisations, by the routines of LAPACK that XLA calls too."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .entrywise import applied, entrywise
from .rules import Type, rule
from .writer import Value, Writer

# With so many matrices for each of their few rows, NumPy is sooner done with all of them
# at once than LAPACK is with one after another.
_MANY, _FEW_ROWS = 6, 16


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
    batch, size = arrays[0].shape[:-2], min(arrays[0].shape[-2:])
    if function in _IN_STEP and size <= _FEW_ROWS and math.prod(batch) > _MANY * size:
        return _IN_STEP[function](*arrays, *options)
    results = [np.empty(*x) for x in types]
    for place in _places(batch):
        found = function(*[x[place] for x in arrays], *options)
        for k, result in enumerate(results):
            result[place] = _nan(result.dtype) if found is None else found[k]
    return results


@functools.lru_cache(maxsize=64)
def _places(batch: tuple[int, ...]) -> list[tuple[int, ...]]:
    return list(np.ndindex(batch))


def _nan(dtype: np.dtype) -> complex:
    return complex(np.nan, np.nan) if dtype.kind == "c" else np.nan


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


def _all_eliminated(A: np.ndarray) -> list[np.ndarray]:
    """With LAPACK's choice of pivots."""
    *batch, rows, columns = A.shape
    A, each = A.reshape(-1, rows, columns).copy(), np.arange(math.prod(batch))
    pivots = np.empty((len(A), min(rows, columns)), np.int32)
    order = np.tile(np.arange(rows, dtype=np.int32), (len(A), 1))
    for k in range(min(rows, columns)):
        column = A[:, k:, k]
        pivots[:, k] = best = k + (abs(column.real) + abs(column.imag)).argmax(1)
        for X in (A, order):
            X[each, best], X[:, k] = X[:, k].copy(), X[each, best]
        column[:, 1:] /= np.where(column[:, :1] == 0, 1, column[:, :1])
        A[:, k + 1 :, k + 1 :] -= column[:, 1:, None] * A[:, k, None, k + 1 :]
    return [X.reshape(*batch, *X.shape[1:]) for X in (A, pivots, order)]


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
    return found[0] if found else None


def _substituted(
    T: np.ndarray, B: np.ndarray, left: bool, *options: bool
) -> tuple[Any]:
    return (_routine("trsm", T.dtype)(1, T, B, not left, *options),)


def _all_substituted(
    T: np.ndarray, B: np.ndarray, left: bool, lower: bool, turned: bool, unit: bool
) -> list[np.ndarray]:
    if turned == left:
        T, lower = T.mT, not lower
    # The batch comes last, where NumPy's loops are long.
    T, X = (np.moveaxis(Y, (-2, -1), (0, 1)) for Y in (T, B if left else B.mT))
    X = X.copy()
    for k in range(len(T)) if lower else reversed(range(len(T))):
        rest = slice(k + 1, None) if lower else slice(k)
        X[k] = X[k] if unit else X[k] / T[k, k]
        X[rest] -= T[rest, k, None] * X[k]
    return [np.moveaxis(X, (0, 1), (-2, -1) if left else (-1, -2))]


_IN_STEP = {_eliminated: _all_eliminated, _substituted: _all_substituted}


@rule("cholesky")
def _cholesky(w: Writer, type: Type, A: Value) -> Value | None:
    found = _call(w, _cholesky_factor, [A], [type])
    return found[0] if found else None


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
    if not A.layout.size:
        return None
    expression = f"{{0}}({{1}}, {bool(compute_right_eigenvectors)})"
    return list(map(w.value, w.write_all(expression, w.named([_eigenpairs, A]), types)))


def _eigenpairs(A: np.ndarray, with_vectors: bool) -> list[np.ndarray]:
    dtype = np.result_type(A, np.complex64)
    try:
        found = np.linalg.eig(A) if with_vectors else [np.linalg.eigvals(A)]
    except np.linalg.LinAlgError:
        if A.ndim == 2:
            found = [
                np.full(x, _nan(dtype)) for x in (len(A), A.shape)[: 1 + with_vectors]
            ]
        else:
            found = zip(*(_eigenpairs(x, with_vectors) for x in A), strict=True)
    return [np.asarray(x, dtype) for x in found]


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
