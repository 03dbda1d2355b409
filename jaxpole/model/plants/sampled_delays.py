"""The exact sampled form of dead times at a plant's inputs and outputs."""

from collections import defaultdict
from typing import Any

import numpy as np

from ...linalg.delays.realisation import Delayed
from ...linalg.realisation import Realisation
from ..arrays import is_traced
from .system import System

# A delay this near a whole number of samples is that number.
_WHOLE = 1e-9
_MAX_STATES = 5000


def terms_of(system: Delayed) -> dict[float, Realisation] | None:
    """The four matrices that act after each delay; None if a delay is inside a loop."""
    (A, B, C, D), (p, m) = (np.asarray(X, float) for X in system.core), system.shape
    n, delays = len(A), np.asarray(system.delays, float)
    terms: Any = defaultdict(
        float, {0.0: np.block([[A, B[:, :m]], [C[:p], D[:p, :m]]])}
    )
    leaving = np.vstack([B[:, m:], D[:p, m:]])
    # What is on its way into the delays, by how late it is already.
    entering = {0.0: np.hstack([C[p:], D[p:, :m]])}
    for _ in delays:
        later: Any = defaultdict(float)
        for late, signals in entering.items():
            for k in np.flatnonzero(signals.any(axis=1)):
                terms[late + delays[k]] += np.outer(leaving[:, k], signals[k])
                later[late + delays[k]] += np.outer(D[p:, m + k], signals[k])
        entering = later
    looped = any(X[:n, :n].any() for late, X in terms.items() if late)
    if looped or any(X.any() for X in entering.values()):
        return None
    return {
        late: Realisation(X[:n, :n], X[:n, n:], X[n:, :n], X[n:, n:])
        for late, X in terms.items()
    }


def sampled(system: Delayed, dt: Any, discrete: bool = False) -> System:
    """Behind a hold (Astrom and Wittenmark 1997), or for a core that is `discrete` already.

    The core's states come first, then the past inputs, and then the outputs on their way.
    """
    from scipy.linalg import expm

    if is_traced(system, dt):
        raise TypeError(
            "a delay in samples decides a shape, so it needs concrete input"
        )
    terms, dt = terms_of(system), float(dt)
    assert terms is not None
    A, (p, m) = terms[0].A, system.shape
    n, spans = len(A), {late: _in_samples(late, dt) for late in terms}
    if discrete and (odd := [late for late in terms if spans[late][1]]):
        raise ValueError(
            f"a delay of {odd[0]:g} is no whole number of samples of dt={dt:g}: delay the "
            "continuous plant, and discretize that"
        )
    past, ahead = np.zeros(m, int), np.zeros(p, int)
    for late, (_, B, C, D) in terms.items():
        past = np.maximum(past, spans[late][0] * (B.any(axis=0) | D.any(axis=0)))
        ahead = np.maximum(ahead, spans[late][0] * C.any(axis=1))
    if (size := n + past.sum() + ahead.sum()) > _MAX_STATES:
        raise ValueError(
            f"the delays are too long for dt={dt:g}: they need {size} states, and the "
            f"limit is {_MAX_STATES}. Sample more slowly"
        )

    # Each signal is a matrix over the states and the inputs.
    x, *chains, u = np.split(np.eye(size + m), np.cumsum([n, *past, *ahead]))
    lines = [np.vstack([u[j], chain]) for j, chain in enumerate(chains[:m])]

    def earlier(count: int) -> np.ndarray:
        return np.array([x[count] if count < len(x) else 0 * x[0] for x in lines])

    def state_after(share: float) -> np.ndarray:
        if discrete:
            pushed = sum(X.B @ earlier(spans[late][0]) for late, X in terms.items())
            return A @ x + pushed if share else x

        def held(B: np.ndarray, share: float) -> np.ndarray:
            return expm(np.pad(np.hstack([A, B]), ((0, m), (0, 0))) * share * dt)[
                :n, n:
            ]

        state = expm(A * share * dt) @ x
        for late, (_, B, _, _) in terms.items():
            count, spare = spans[late]
            # The next input arrives `spare` of a sample before the sample ends.
            fresh = held(B, max(share + spare - 1, 0))
            state += (held(B, share) - fresh) @ earlier(count) + fresh @ earlier(
                max(count - 1, 0)
            )
        return state

    due = np.zeros((ahead.max() + 2, p, size + m))
    for late, (_, _, C, D) in terms.items():
        due[0] += D @ earlier(spans[late][0])
        if C.any():
            due[spans[late][0]] += C @ state_after(spans[late][1])
    rates = [state_after(1.0), *(line[:-1] for line in lines)]
    for i, chain in enumerate(chains[m:]):
        due[: len(chain), i] += chain
        rates.append(due[1 : len(chain) + 1, i])
    top, y = np.vstack(rates), due[0]
    return System(top[:, :-m], top[:, -m:], y[:, :-m], y[:, -m:], dt)


def _in_samples(delay: float, dt: float) -> tuple[int, float]:
    """The whole samples that cover it, and the share of one that they have to spare."""
    count = int(np.ceil(delay / dt * (1 - _WHOLE)))
    spare = count - delay / dt
    return count, spare if spare > _WHOLE * count else 0.0
