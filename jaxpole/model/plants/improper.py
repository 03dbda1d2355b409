"""The two uses of a transfer function that has no state space, such as an ideal PID."""

import numpy as np
from jaxtyping import Float

from ...linalg.realisation import Realisation
from ..arrays import AnyArray, is_traced, namespace
from .system import System, unchecked_system
from .transfer.functions import Improper

# An entry this small, beside the terms that it is the sum of, is rounding error.
_ROUNDING = 1e-12


def with_derivatives(plant: System, controller: Improper) -> tuple[System, System]:
    """A plant and a proper controller that close the same loop at the plant's inputs.

    The plant gets further outputs: what the controller's derivatives add to each input.
    """
    (F, G, H, J), powers = controller.split()
    if J.shape != plant.D.T.shape:
        raise ValueError(
            f"controller must have the gain's shape {plant.D.T.shape}, inputs by outputs, "
            f"but has shape {J.shape}"
        )
    if plant.dt is not None:
        raise ValueError(f"{controller}: for a discrete plant, sample it with 'tustin'")
    xp, A, B = namespace(plant), plant.A, plant.B
    C, D = 0 * B.T, xp.zeros((len(J), len(J)))
    size = D
    for P in powers[::-1]:
        # Horner's rule: add P y and differentiate, which only a part with no u allows.
        C, D, size = C + P @ plant.C, D + P @ plant.D, size + abs(P) @ abs(plant.D)
        if is_traced(plant):
            # What cannot raise must not pass for a number.
            C = xp.where(xp.any(abs(D) > _ROUNDING * size), xp.nan, C)
        elif np.any(abs(D) > _ROUNDING * size):
            raise ValueError(
                f"{controller}, and the plant does not roll off enough to make the loop "
                "proper: give the derivative a filter"
            )
        C, D, size = C @ A, C @ B, abs(C) @ abs(B)
    measured = unchecked_system(
        A, B, xp.vstack([plant.C, C]), xp.vstack([plant.D, D]), None
    )
    G, J = np.pad(G, ((0, 0), (0, len(J)))), np.hstack([J, np.eye(len(J))])
    return measured, System(F, G, H, J)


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
