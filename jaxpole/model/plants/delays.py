"""Plants with dead time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import jax
import numpy as np

from ...linalg.delays.norms import swept
from ...linalg.delays.realisation import SEARCHED, Delayed, as_delayed
from ...linalg.delays.roots import with_roots
from ...linalg.realisation import Realisation
from ..arrays import AnyArray, Checked, MatrixLike, as_numbers, is_traced, namespace
from ..precision import in_one_precision
from .arithmetic import conforming, require_one_shape
from .nonrational import NonRational, as_operand
from .system import System, unchecked_system


@dataclass(frozen=True, init=False, repr=False, eq=False)
class DelaySystem(NonRational):
    """dx/dt = the sum over k of A[k] x(t - delays[k]) + B[k] u(t - delays[k]).

    C and D are matrices, as in a `System`, or have a term for each delay too. Any of A, B,
    C and D that is one matrix has no delay. For dead time at a plant's inputs or in the
    entries of a transfer matrix, `delayed` is shorter.

    It takes `*`, `+` and `-` as a `System` does, and is a pytree, delays included.
    """

    _core: System
    """Its last outputs come back to its last inputs, each after one of `delays`."""
    delays: AnyArray

    _outline = None
    """If it was built from traced numbers and plain delays, its `outline_of`."""

    dt = None
    lack = "has dead time, and with it infinitely many states"
    remedy = "sample it with discretize"
    doubt = (
        "the system rings, or a loop in it has a gain of 1 or more, at frequencies too far "
        "above its dead time's own to follow, or it is within rounding of being unstable"
    )

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike | None = None,
        D: MatrixLike | None = None,
        *,
        delays: MatrixLike,
    ):
        times = as_delays(delays)
        if times.ndim != 1 or not len(times):
            raise ValueError(
                f"delays must list a time for each term, but has shape {times.shape}"
            )
        # For one state, a term may be a number.
        scalar = as_numbers("A", A).shape == times.shape != (1,)
        given = zip("ABCD", (A, B, C, D), strict=True)
        stacks: list[Any] = [_as_terms(*x, len(times), scalar) for x in given]
        # A System checks the shapes, and fills in C and D.
        terms: Any = (X if X is None or X.ndim < 3 else X[0] for X in stacks)
        first = System(*terms)
        stacked = [X is not None and X.ndim == 3 for X in stacks]
        if not any(stacked):
            raise ValueError(
                "A, B, C or D must list a matrix for each delay; for a dead time at the "
                "inputs, call delayed(system, delays)"
            )
        stacks = [
            X if own else Y
            for X, Y, own in zip(stacks, first.matrices, stacked, strict=True)
        ]
        # In a list, a plain 0 beside a traced delay is still known to be 0.
        entries = delays if isinstance(delays, list | tuple) else times
        instant = [not is_traced(x) and x == 0 for x in entries]
        *stacks, times = in_one_precision(*stacks, times)
        system = delay_system(_from_terms(stacks, times, instant))
        if is_traced(system) and not is_traced(times):
            links = list(map(_links, stacks))
            outlined(system, _from_terms(links, np.asarray(times), instant))
        vars(self).update(vars(system))

    @property
    def n_states(self) -> int:
        """Without what the delays hold."""
        return self._core.n_states

    @property
    def matrices(self) -> Delayed:
        return Delayed(self._core.matrices, self.delays)

    def like(self, matrices: Delayed) -> "DelaySystem":
        return delay_system(matrices)

    def model(self, order: int = SEARCHED) -> Realisation:
        return self.matrices.pade(order)

    def undelayed(self) -> System:
        return unchecked_system(*self.matrices.undelayed(), None)

    def with_roots(
        self, matrices: Delayed, controller: Realisation, judged: bool
    ) -> Delayed:
        return swept(with_roots(matrices, judged))

    def examined(self) -> Delayed:
        return with_roots(self.matrices)

    def _times(self, other: Any, after: bool) -> "DelaySystem":
        if isinstance(other, NonRational) and not isinstance(other, DelaySystem):
            return NotImplemented

        fed = [_fed_by_one_delay(x) for x in (self, other)]
        if None not in fed:
            return _joined(partial(_with_delays_first, fed), self, other)

        def product(own: Delayed, other: Delayed) -> Delayed:
            # Two single loops commute, and so the dead time stays at the input.
            commutes = own.shape == other.shape == (1, 1) and not len(other.delays)
            pair = (other, own) if after or commutes else (own, other)
            left, right = conforming(*pair)
            return right.then(left)

        return _joined(product, self, other)

    def __neg__(self) -> "DelaySystem":
        return _joined(lambda x: x.affine(-1, 0), self)

    def __add__(self, other: Any) -> "DelaySystem":
        if isinstance(other, int) and other == 0:  # what `sum` starts from
            return self
        flat = (-1, 1) if self.n_inputs == 1 else (1, -1)
        return _joined(_total, self, as_operand(other, flat))

    __radd__ = __add__

    def __sub__(self, other: Any) -> "DelaySystem":
        return -(-self + other)

    def __rsub__(self, other: Any) -> "DelaySystem":
        return -self + other

    def __repr__(self) -> str:
        times = "traced" if is_traced(self.delays) else np.unique(self.delays).tolist()
        return (
            f"DelaySystem({self.n_states} states, {self.n_inputs} input(s), "
            f"{self.n_outputs} output(s), delays {times})"
        )


def _assembled(core: System, delays: AnyArray) -> DelaySystem:
    system = object.__new__(DelaySystem)
    vars(system).update(_core=core, delays=delays)
    return system


jax.tree_util.register_pytree_node(
    DelaySystem, lambda x: ((x._core, x.delays), None), lambda _, x: _assembled(*x)
)


def delay_system(matrices: Delayed) -> DelaySystem:
    return _assembled(unchecked_system(*matrices.core, None), matrices.delays)


def outline_of(system: System | DelaySystem) -> Delayed | None:
    """A concrete system with the same delays, and zeros only where this one has them.

    Tracing hides the zeros, which say where the delays lie. None if those are traced.
    """
    known = getattr(system, "_outline", None) or as_delayed(system.matrices)
    if is_traced(known.delays):
        return None
    return Delayed(Realisation(*map(_links, known.core)), np.asarray(known.delays))


def _links(X: AnyArray) -> np.ndarray:
    """Entries of one sign cannot cancel, and below 1 they are never a pivot."""
    return 0.5 * (np.ones(X.shape) if is_traced(X) else np.asarray(X) != 0)


def outlined(system: DelaySystem, outline: Delayed) -> DelaySystem:
    """The system, with an outline that was built in the same way."""
    if outline.core.D.shape == system.matrices.core.D.shape:
        vars(system).update(_outline=outline)
    return system


def _joined(join: Callable[..., Delayed], *systems: Any) -> DelaySystem:
    system = delay_system(join(*_continuous(*systems)))
    if is_traced(system) and all(outlines := list(map(outline_of, systems))):
        return outlined(system, join(*outlines))
    return system


def _fed_by_one_delay(system: Any) -> int | None:
    """For a single loop whose dead time is all at its input, the last of its delays."""
    outline = outline_of(system) if isinstance(system, DelaySystem) else None
    if outline is None or outline.shape != (1, 1):
        return None
    _, B, C, D = outline.core
    fed = np.flatnonzero(B.any(axis=0) | (D[0] != 0))
    return int(fed[0]) if len(fed) == 1 and fed[0] and not C[1:].any() else None


def _with_delays_first(fed: list[Any], *factors: Delayed) -> Delayed:
    """Single loops commute, and a dead time between states could not be sampled."""
    waits, rests = [], []
    for k, ((A, B, C, D), delays, *_) in zip(fed, factors, strict=True):
        links = namespace(D).vstack([np.eye(1, len(D), k, D.dtype), D[1:]])
        waits.append(Delayed(gain_of(links), delays))
        rests.append(Realisation(A, B[:, k : k + 1], C[:1], D[:1, k : k + 1]))
    return reduce(Delayed.then, [*waits, *rests])


def _total(own: Delayed, other: Delayed) -> Delayed:
    require_one_shape(own, other)
    (p, m), dtype = own.shape, own.core.D.dtype
    split, add = (np.tile(np.eye(k, dtype=dtype), 2) for k in (m, p))
    return as_delayed(gain_of(split.T)).then(own.beside(other)).then(gain_of(add))


def gain_of(D: AnyArray) -> Realisation:
    return Realisation(D[:0, :0], D[:0], D[:, :0], D)


def as_delays(value: Any) -> Checked:
    delays = as_numbers("delays", value)
    if not is_traced(delays) and np.any(np.asarray(delays) < 0):
        raise ValueError(
            f"delays must not be negative, but one is {np.min(np.asarray(delays)):g}: no "
            "plant answers before its input"
        )
    return delays


def lags(delays: AnyArray) -> Delayed:
    """Each signal after its own delay. Those known to be zero need none."""
    late = np.ones(len(delays), bool) if is_traced(delays) else np.asarray(delays) > 0
    picked = np.eye(len(delays), dtype=delays.dtype)[late]
    D = np.block([[np.diag(~late), picked.T], [picked, 0 * picked @ picked.T]])
    return Delayed(gain_of(D.astype(delays.dtype)), delays[late])


def _continuous(*systems: Any) -> list[Delayed]:
    for system in systems:
        if system.dt is not None:
            raise ValueError(
                "a plant with dead time is continuous, and joins only continuous systems: "
                "sample it first, with discretize"
            )
    return list(in_one_precision(*(as_delayed(x.matrices) for x in systems)))


def _as_terms(name: str, value: Any, count: int, scalar: bool) -> AnyArray | None:
    if value is None:
        return None
    X = as_numbers(name, value)
    if scalar and X.shape == (count,):
        return X[:, None, None]
    if X.ndim > 3 or (X.ndim == 3 and len(X) != count):
        raise ValueError(
            f"{name} must be a matrix, or list one for each of the {count} delays, but "
            f"has shape {X.shape}"
        )
    return X


def _from_terms(stacks: list[AnyArray], times: AnyArray, instant: list[Any]) -> Delayed:
    """Each term delays the signals that it reads or, if they are fewer, that it gives."""
    xp, (n, m), p = namespace(stacks, times), stacks[1].shape[-2:], stacks[2].shape[-2]

    def whole(parts: Any) -> Any:
        A, B, C, D = parts
        return namespace(parts).block([[A, B], [C, D]])

    def zero(X: Any) -> np.ndarray:
        return np.zeros(X.shape[-2:], X.dtype)

    now = whole([X if X.ndim == 2 else zero(X) for X in stacks])
    into, out_of, delays = [now[:, :0]], [now[:0]], [times[:0]]
    for k, own in enumerate(instant):
        parts = [zero(X) if X.ndim == 2 else X[k] for X in stacks]
        if own:
            now = now + whole(parts)
            continue
        used = whole(
            [
                np.ones(X.shape, bool) if is_traced(X) else np.asarray(X) != 0
                for X in parts
            ]
        )
        rows, columns, term = used.any(axis=1), used.any(axis=0), whole(parts)
        if rows.sum() < columns.sum():
            into.append(np.eye(n + p, dtype=term.dtype)[:, rows])
            out_of.append(term[rows])
        else:
            into.append(term[:, columns])
            out_of.append(np.eye(n + m, dtype=term.dtype)[columns])
        delays.append(xp.full(len(out_of[-1]), times[k]))
    top = xp.hstack([now, *into])
    M = xp.vstack([top, xp.pad(xp.vstack(out_of), ((0, 0), (0, top.shape[1] - n - m)))])
    core = Realisation(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])
    return Delayed(core, reduce(xp.append, delays))
