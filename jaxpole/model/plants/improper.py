"""The two uses of a transfer function that has no state space, such as an ideal PID."""

import jax
import numpy as np
from jaxtyping import Float

from ...linalg.delays.realisation import Delayed, as_delayed
from ...linalg.realisation import Realisation
from ..arrays import AnyArray, is_traced, namespace
from .delays import DelaySystem, delay_system
from .system import System, unchecked_system
from .transfer.functions import Improper

# An entry this small, beside the terms that it is the sum of, is rounding error.
_ROUNDING = 1e-12
# A signal that passes through more delays than this, and through no state, is in a loop.
_DEEPEST = 8


def _rates(
    plant: Delayed, signals: AnyArray, improper: str, depth: int = 0
) -> tuple[Delayed, AnyArray]:
    """The derivatives of signals, which are rows over the core's states and inputs.

    That of a delayed signal is its source's, delayed alike, so the plant may gain ports.
    """
    xp, n, (p, m) = namespace(plant), len(plant.core.A), plant.shape
    direct, late = signals[:, n : n + m], signals[:, n + m :]
    if is_traced(signals):
        # What cannot raise must not pass for a number.
        signals, ports = xp.where(xp.any(signals[:, n:] != 0), xp.nan, signals), []
    elif np.any(direct) or depth > _DEEPEST:
        raise ValueError(improper)
    else:
        ports = np.flatnonzero(np.any(late, axis=0))
    A, B, C, D = plant.core
    moved = xp.hstack([A, B])
    rates = _rounded(signals[:, :n] @ moved, abs(signals[:, :n]) @ abs(moved))
    if not len(ports):
        return plant, rates
    sources = xp.hstack([C, D])[p:][ports]
    plant, sources = _rates(plant, sources, improper, depth + 1)
    (A, B, C, D), added = plant.core, ((0, 0), (0, len(ports)))
    C, D = xp.vstack([C, sources[:, :n]]), xp.vstack([D, sources[:, n:]])
    core = Realisation(A, xp.pad(B, added), C, xp.pad(D, added))
    rates = xp.hstack([_widened(rates, sources.shape[1]), late[:, ports]])
    return Delayed(core, xp.append(plant.delays, plant.delays[ports])), rates


def _rounded(total: AnyArray, terms: AnyArray) -> AnyArray:
    """Without what is only the rounding of its terms. It keeps its derivatives."""
    noise = (abs(total) <= _ROUNDING * terms) * total
    return total - (jax.lax.stop_gradient(noise) if is_traced(noise) else noise)


def _widened(rows: AnyArray, width: int) -> AnyArray:
    return namespace(rows).pad(rows, ((0, 0), (0, width - rows.shape[1])))


def with_derivatives(
    plant: System | DelaySystem, controller: Improper
) -> tuple[System | DelaySystem, System]:
    """A plant and a proper controller that close the same loop at the plant's inputs.

    The plant gets further outputs: what the controller's derivatives add to each input.
    """
    (F, G, H, J), powers = controller.split()
    whole = as_delayed(plant.matrices)
    xp, n, (p, m) = namespace(plant), plant.n_states, whole.shape
    if J.shape != (m, p):
        raise ValueError(
            f"controller must have the gain's shape {(m, p)}, inputs by outputs, "
            f"but has shape {J.shape}"
        )
    if plant.dt is not None:
        raise ValueError(f"{controller}: for a discrete plant, sample it with 'tustin'")
    improper = (
        f"{controller}, and the plant does not roll off enough to make the loop proper: "
        "give the derivative a filter"
    )
    y = xp.hstack(whole.core[2:])[:p]
    added = xp.zeros((m, y.shape[1]))
    for P in powers[::-1]:
        # Horner's rule: add P y and differentiate, which only a part with no u allows.
        y = _widened(y, added.shape[1])
        total = _rounded(added + P @ y, abs(added) + abs(P) @ abs(y))
        whole, added = _rates(whole, total, improper)
    A, B, C, D = whole.core
    C = xp.vstack([C[:p], added[:, :n], C[p:]])
    D = xp.vstack([D[:p], added[:, n:], D[p:]])
    whole = Delayed(Realisation(A, B, C, D), whole.delays)
    G, J = np.pad(G, ((0, 0), (0, m))), np.hstack([J, np.eye(m)])
    if isinstance(plant, DelaySystem):
        return delay_system(whole), System(F, G, H, J)
    return unchecked_system(*whole.core, None), System(F, G, H, J)


def plus_tustin_of_powers(
    system: Realisation, powers: Float[np.ndarray, "degree p m"], step: AnyArray
) -> Realisation:
    """Add the sum of powers[k - 1] s^k, with (2 / step) (z - 1) / (z + 1) for s.

    Each input is differentiated as often as it needs, and each time adds a pole at -1.
    """
    xp, (n, m) = namespace(system), system.B.shape
    degrees = np.max(powers.any(axis=1).T * np.arange(1, len(powers) + 1), axis=1)
    # Each signal is a matrix over the system's states, the new ones and the inputs.
    x, added, u = np.split(np.eye(n + degrees.sum() + m), [n, -m])
    rates, y, states = (
        [system.A @ x + system.B @ u],
        system.C @ x + system.D @ u,
        iter(added),
    )
    for j, signal in enumerate(u):
        for column, state in zip(powers[: degrees[j], :, j], states, strict=False):
            rates.append(signal - state)
            signal = 2 / step * (signal - 2 * state)
            y = y + xp.outer(column, signal)
    top = xp.vstack(rates)
    return Realisation(top[:, :-m], top[:, -m:], y[:, :-m], y[:, -m:])
