"""The exact sampled form of dead times at a plant's inputs and outputs."""

from collections import defaultdict
from collections.abc import Container
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ...linalg.delays.realisation import Delayed
from ...linalg.exponential import jaxpole_hold
from ...linalg.realisation import Realisation
from ...runtime.compiling import compiled
from ..arrays import AnyArray, is_traced, namespace
from ..precision import precision_of
from .delays import DelaySystem, outline_of
from .system import System

# A delay this near a whole number of samples is that number.
_WHOLE = 1e-9
_MAX_STATES = 5000
_ASK = "to sample a Pade model in its place, give discretize an order, such as pade=24"


def terms_of(system: Delayed) -> dict[float, Realisation] | None:
    """The four matrices that act after each delay; None if a delay is inside a loop."""
    core = Realisation(*(np.asarray(X, float) for X in system.core))
    terms = _expanded(Delayed(core, np.asarray(system.delays, float)))
    looped = terms is None or any(X.A.any() for late, X in terms.items() if late)
    return None if looped else terms


def _expanded(
    system: Delayed, known: Container[float] | None = None
) -> dict[float, Realisation] | None:
    """For a traced core, the delays after which anything acts must be `known`."""
    (A, B, C, D), (p, m) = system.core, system.shape
    xp, n, delays = namespace(system.core), len(A), system.delays
    terms: Any = defaultdict(
        float, {0.0: xp.block([[A, B[:, :m]], [C[:p], D[:p, :m]]])}
    )
    leaving = xp.vstack([B[:, m:], D[:p, m:]])
    # What is on its way into the delays, by how late it is already.
    entering = {0.0: xp.hstack([C[p:], D[p:, :m]])}
    for _ in delays:
        later: Any = defaultdict(float)
        for late, signals in entering.items():
            for k, total in enumerate(late + delays):
                if signals[k].any() if known is None else total in known:
                    terms[total] += xp.outer(leaving[:, k], signals[k])
                    later[total] += xp.outer(D[p:, m + k], signals[k])
        entering = later
    if known is None and any(X.any() for X in entering.values()):
        return None
    return {
        late: Realisation(X[:n, :n], X[:n, n:], X[n:, :n], X[n:, n:])
        for late, X in terms.items()
    }


def _terms_and_outlines(system: DelaySystem) -> tuple[Any, dict[float, Realisation]]:
    """The terms, and concrete ones that have zeros only where those have."""
    outline = outline_of(system) if is_traced(system) else system.matrices
    if outline is None:
        raise TypeError(
            "a dead time decides how many states the sampled plant has, so it must be a "
            f"plain number, given to delayed in the traced function itself: {_ASK}"
        )
    if (outlines := terms_of(outline)) is None:
        raise ValueError(
            "a dead time inside a loop, or between two sets of states, has no exact "
            f"sampled form: {_ASK}"
        )
    if not is_traced(system):
        return outlines, outlines
    whole = Delayed(system.matrices.core, np.asarray(outline.delays, float))
    return _expanded(whole, outlines), outlines


def _hold(A: AnyArray, B: AnyArray, t: float) -> tuple[AnyArray, AnyArray]:
    """exp(A t), and its integral times B."""
    from scipy.linalg import expm

    n, m = B.shape
    if not (t and n):
        return np.eye(n), np.zeros((n, m))
    if is_traced(A, B):
        with precision_of((A, B)) as precision:
            return _traced_hold(*precision.cast((A, B, t)))
    both = expm(np.pad(np.hstack([A, B]), ((0, m), (0, 0))) * t)
    return both[:n, :n], both[:n, n:]


@compiled()
def _traced_hold(A: Array, B: Array, t: Array | float) -> tuple[Array, Array]:
    return jax.jit(jaxpole_hold)(A, B, t)


def sampled(system: DelaySystem, dt: Any, discrete: bool = False) -> System:
    """Behind a hold (Astrom and Wittenmark 1997), or for a core that is `discrete` already.

    The core's states come first, then the past inputs, and then the outputs on their way.
    The core may be traced, but the delays and dt decide a shape.
    """
    if is_traced(dt):
        raise TypeError(
            "with dead time, dt decides how many states the sampled plant has, so it must "
            "be a plain number" + f": {_ASK}" * (not discrete)
        )
    (terms, outlines), dt = _terms_and_outlines(system), float(dt)
    xp = namespace(terms)
    A, (p, m) = terms[0].A, system.matrices.shape
    n, spans = len(A), {late: _in_samples(late, dt) for late in terms}
    if discrete and (odd := [late for late in terms if spans[late][1]]):
        raise ValueError(
            f"a delay of {odd[0]:g} is no whole number of samples of dt={dt:g}: delay the "
            "continuous plant, and discretize that"
        )
    past, ahead = np.zeros(m, int), np.zeros(p, int)
    for late, (_, B, C, D) in outlines.items():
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

    def state_after(share: float) -> AnyArray:
        if discrete:
            pushed = sum(X.B @ earlier(spans[late][0]) for late, X in terms.items())
            return A @ x + pushed if share else x

        moved, pushed = np.eye(n), []
        for late, X in terms.items():
            count, spare = spans[late]
            moved, whole = _hold(A, X.B, share * dt)
            # The next input arrives `spare` of a sample before the sample ends.
            _, fresh = _hold(A, X.B, max(share + spare - 1, 0) * dt)
            pushed += [
                (whole - fresh) @ earlier(count),
                fresh @ earlier(max(count - 1, 0)),
            ]
        return moved @ x + sum(pushed)

    # What reaches the outputs after so many samples.
    due: Any = defaultdict(lambda: np.zeros((p, size + m)))
    for late, (_, _, C, D) in terms.items():
        count, spare = spans[late]
        due[0] = due[0] + D @ earlier(count)
        if outlines[late].C.any():
            due[count] = due[count] + C @ state_after(spare)
    rates = [state_after(1.0), *(line[:-1] for line in lines)]
    # Each chain passes its entries on towards the output, and takes in what is due.
    heads = np.zeros((p, size + m))
    for i, chain in enumerate(chains[m:]):
        heads[i] = chain[:1].sum(0)
        places = np.arange(1, len(chain) + 1)[:, None]
        taken = sum((places == count) * X[i] for count, X in due.items())
        rates.append(np.vstack([chain[1:], 0 * chain[:1]]) + taken)
    top, y = xp.vstack(rates), due[0] + heads
    if is_traced(terms):
        top, y = (xp.asarray(X, A.dtype) for X in (top, y))
    return System(top[:, :-m], top[:, -m:], y[:, :-m], y[:, -m:], dt)


def _in_samples(delay: float, dt: float) -> tuple[int, float]:
    """The whole samples that cover it, and the share of one that they have to spare."""
    count = int(np.ceil(delay / dt * (1 - _WHOLE)))
    spare = count - delay / dt
    return count, spare if spare > _WHOLE * count else 0.0
