"""Eigenvalues by Francis's QR iteration, and eigenvectors by inverse iteration."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from ..balance import power_of_two
from ..basics import or_one, select, squared
from ..lanes import entry
from ..tolerances import epsilon
from .factors import householder, largest_from, lu, rough_abs, scaled, swapped

# Sweeps for each row, after which the iteration has failed. Two are usual.
MAX_SWEEPS = 40
# After each so many sweeps with no eigenvalue found, the shifts are unrelated ones.
_STUCK = 10
_MAX_BALANCINGS = 100


def by_qr(A: Inexact[Array, "n n"], vectors: bool) -> tuple[Array, ...]:
    """The eigenvalues and, if asked, unit eigenvectors. All are NaN after a failure.

    The matrix is cut into its irreducible blocks, balanced (Parlett and Reinsch 1969),
    and reduced to Hessenberg form. Implicit double shifts (Francis 1961) then split it
    into blocks of one or two rows, by the test of Ahues and Tisseur (1997), which suits
    graded matrices. A real matrix gets exact conjugates, the upper one first.

    Cost: O(n^3), and O(n^4) with vectors. Limit: the result is exact for a matrix
    within a few roundings, in norm, of the balanced one.
    """
    finite = jnp.all(jnp.isfinite(A))
    A = jnp.where(finite, A, 0)
    blocks = jnp.where(_in_one_block(A), A, 0)
    t = _balancing(rough_abs(blocks))
    blocks = scaled(blocks, t / t[:, None])
    size = power_of_two(jnp.max(rough_abs(blocks)))
    H, converged = _split(_hessenberg(scaled(blocks, 1 / size)))
    values = jnp.where(finite & converged, _of_blocks(H), jnp.nan)
    if not vectors:
        return (scaled(values, size),)
    A = scaled(A, t / t[:, None] / size)
    V = scaled(jax.vmap(_vector, (None, 0, 0), 1)(A, values, _starts(A)), t[:, None])
    V = scaled(V, 1 / jnp.max(rough_abs(V), axis=0))
    return scaled(values, size), scaled(V, 1 / jnp.sqrt(jnp.sum(squared(V), axis=0)))


def _in_one_block(A: Array) -> Bool[Array, "n n"]:
    """Whether each of two states leads to the other. No other entry moves a mode."""

    def through(k: Array, leads: Array) -> Array:
        return leads | entry(leads, k, 1)[:, None] & entry(leads, k)

    leads = jax.lax.fori_loop(0, len(A), through, A != 0)
    return leads & leads.T


def _balancing(sizes: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Powers of two t that make the rows and columns of `sizes * t / t[:, None]` alike."""
    index = jnp.arange(len(sizes))

    def improve(k: Array, t: Array) -> Array:
        own = entry(t, k)
        row = jnp.sum(entry(sizes, k) * t) / own
        column = jnp.sum(entry(sizes, k, 1) / t) * own
        factor = power_of_two(jnp.sqrt(row) / jnp.sqrt(or_one(column)))
        better = column * factor + row / factor < 0.95 * (column + row)
        return jnp.where(better & (index == k), own * factor, t)

    def sweep(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        t, _, count = state
        moved = jax.lax.fori_loop(0, len(t), improve, t)
        return moved, jnp.any(moved != t) & (count < _MAX_BALANCINGS), count + 1

    start = jnp.ones_like(sizes[0]), jnp.array(True), 0
    return jax.lax.while_loop(lambda state: state[1], sweep, start)[0]


def _hessenberg(A: Array) -> Array:
    def reduce(k: Array, A: Array) -> Array:
        # With the largest entry first, no reflection mixes two blocks.
        pivot = largest_from(k, entry(A, k - 1, 1))
        A = swapped(swapped(A, k, pivot), k, pivot, 1)
        P = householder(entry(A, k - 1, 1), k)
        return P.after(P.undo(A))

    return jax.lax.fori_loop(1, len(A) - 1, reduce, A) if len(A) > 2 else A


def _bands(H: Array) -> tuple[Array, Array, Array, Array]:
    """The entries a, b, c, d of each two by two block on the diagonal."""
    flat, step = H.ravel(), len(H) + 1
    end = (len(H) - 1) * step
    a, b, c, d = (
        jax.lax.slice(flat, (k,), (end + k - step + 1,), (step,))
        for k in (0, 1, step - 1, step)
    )
    return a, b, c, d


def _split(H: Array) -> tuple[Array, Bool[Array, ""]]:
    """H with no two subdiagonal entries in a row, padded; and whether that was reached."""
    n, eps = len(H), epsilon(H)
    # A bulge can then leave at the end of the matrix as it does at the end of a block.
    H = jnp.pad(H, (0, 2))
    index = jnp.arange(n + 1, dtype=np.int32)
    depth = np.subtract.outer(np.arange(n + 2), np.arange(n + 2))

    def pruned(H: Array, age: Array) -> tuple[Array, Array, Array]:
        """H without negligible links, and the ends of its last block of over two rows."""
        a, b, c, d = _bands(H)
        above, link, gap = rough_abs(b), rough_abs(c), rough_abs(a - d)
        small = link <= eps * (rough_abs(a) + rough_abs(d))
        harmless = link * above <= eps * rough_abs(d) * gap
        # A stubborn block is held to the norm of the whole, which is near 1.
        cut = small & harmless | (link <= jnp.where(age > 2 * _STUCK, eps, eps**4))
        kept = jnp.pad(~cut, (1, 0))
        last = jnp.max(jnp.where(kept[1:] & kept[:-1], index + 1, 0))
        first = jnp.max(jnp.where(~kept[:-1] & (index < last), index, 0))
        return jnp.where((depth < 1) | (depth == 1) & kept[:, None], H, 0), first, last

    def chase(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        H, bulge = state
        P = householder(bulge, 0)
        H = _with_slice(H, P.undo(_slice(H, k, 0)), k, 0)
        H = _with_slice(H, P.after(_slice(H, k, 1)), k, 1)
        return H, _slice(entry(H, k, 1), k + 1, 0)

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        H, first, last, age, count = state
        H, _ = jax.lax.fori_loop(first, last, chase, (H, _bulge(H, first, last, age)))
        H, first, end = pruned(H, age)
        return H, first, end, jnp.where(end == last, age + 1, 1), count + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[2] > 0) & (state[4] < MAX_SWEEPS * n)

    one = jnp.ones((), np.int32)
    H, _, last, *_ = jax.lax.while_loop(unfinished, sweep, (*pruned(H, one), one, one))
    return H, last == 0


def _slice(X: Array, k: Array, axis: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(X, k, 3, axis, allow_negative_indices=False)


def _with_slice(X: Array, part: Array, k: Array, axis: int) -> Array:
    update = jax.lax.dynamic_update_slice_in_dim
    return update(X, part, k, axis, allow_negative_indices=False)


def _bulge(H: Array, first: Array, last: Array, age: Array) -> Inexact[Array, " 3"]:
    """The direction of the block's first column of (H - a)(H - d) - b c."""
    head, tail = (_slice(_slice(H, k, 0), k, 1) for k in (first, last - 2))
    a, b, c, d = tail[1, 1], tail[1, 2], tail[2, 1], tail[2, 2]
    # Of two shifts that are no pair, the nearer one is taken twice.
    offset, height = _offsets(a, b, c, d)
    a, b, d = select(height > 0, (a, b, d), (d - offset, 0 * b, d - offset))
    w = (rough_abs(c) + rough_abs(tail[1, 0])).astype(H.dtype)
    unrelated = tail[2, 2] + 0.75 * w, -0.4375 * w, w, tail[2, 2] + 0.75 * w
    a, b, c, d = select(age % _STUCK == 0, unrelated, (a, b, c, d))
    p, q, link = head[0, 0] - a, head[0, 0] - d, head[1, 0]
    unit = 1 / (rough_abs(q) + rough_abs(link) + rough_abs(c))
    q, c, link = (scaled(x, unit) for x in (q, c, link))
    top = p * q - b * c + head[0, 1] * link
    return jnp.stack([top, link * (p + (head[1, 1] - d)), link * head[2, 1]])


def _offsets(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array]:
    """x and y, where [[a, b], [c, d]] has the eigenvalues a + x + iy and d - x - iy."""
    half = (a - d) / 2
    size = or_one(jnp.maximum(rough_abs(half), jnp.maximum(rough_abs(b), rough_abs(c))))
    product = scaled(b, 1 / size) * c
    square = scaled(half, 1 / size) * half + product
    if jnp.iscomplexobj(a):
        root = jnp.sqrt(square) * jnp.sqrt(size)
        root = jnp.where((jnp.conj(half) * root).real < 0, -root, root)
        return product * (size / or_one(half + root)), jnp.zeros_like(size)
    root = jnp.sqrt(jnp.abs(square)) * jnp.sqrt(size)
    apart = product * (size / or_one(half + jnp.where(half < 0, -root, root)))
    return jnp.where(square < 0, -half, apart), jnp.where(square < 0, root, 0)


def _of_blocks(H: Array) -> Complex[Array, " n"]:
    a, b, c, d = (x[:-1] for x in _bands(H))
    x, y = _offsets(a, b, c, d)
    upper = a + x + 1j * y
    lower = jnp.where(y > 0, jnp.conj(upper), d - x)
    return jnp.where(
        jnp.roll(c != 0, 1), jnp.roll(lower, 1), jnp.where(c != 0, upper, a)
    )


def _starts(A: Array) -> Float[Array, "n n"]:
    """Unrelated vectors, so that a repeated eigenvalue gets independent ones."""
    return jnp.asarray(np.random.default_rng(0).normal(size=A.shape), A.real.dtype)


def _vector(A: Array, value: Array, start: Array) -> Complex[Array, " n"]:
    """One step is the best that inverse iteration can do (Wilkinson 1965, chapter 9)."""
    n, eps, index = len(A), epsilon(A), jnp.arange(len(A))
    U, *_ = lu(A - value * (1 + eps) * jnp.eye(n, dtype=value.dtype))

    def substitute(step: Array, x: Array) -> Array:
        k = n - 1 - step
        column = entry(U, k, 1)
        pivot = entry(column, k)
        own = entry(x, k) / jnp.where(rough_abs(pivot) < eps**2, eps, pivot)
        x = jnp.where(index == k, own, jnp.where(index < k, x - column * own, x))
        # The tiny pivots of a Jordan block would overflow together.
        return scaled(x, 1 / jnp.max(rough_abs(x)))

    return jax.lax.fori_loop(0, n, substitute, start.astype(value.dtype))
