"""A closed loop on boxes of parameters and frequency: any pole there, and its gain."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...linalg.enclosures.arithmetic import EPS, UP, Enclosure, Operand
from ...linalg.enclosures.boxes import Assessment
from ...linalg.enclosures.matrices import (
    blame,
    geometric_sum,
    near_inverse,
    residual,
    solve,
)
from ...model.plants.channels import Channel
from ...model.plants.system import System
from .edges import Curve

# For each function of the loop: where w enters, the signal that is read, and w's own
# share in the result. Signs do not change a gain.
_FUNCTIONS = {
    "S": ("y", "y", 0),
    "T": ("y", "y", -1),
    "KS": ("y", "u", 0),
    "SG": ("u", "y", 0),
    "Si": ("u", "u", 0),
    "Ti": ("u", "u", -1),
}


class Pencil(NamedTuple):
    """E dv/dt = A v + B w, where E is the identity on the first `states` of v, and else 0.

    The signals u and y stay variables of their own. So no entry of the plant is
    multiplied by one of the controller, whose large terms would cancel only in exact
    arithmetic. The last entries of v, the `outputs`, are the response.
    """

    A: Enclosure
    states: int
    B: Float[np.ndarray, "size w"]
    outputs: int


def pencil(
    like: Enclosure,
    plant: Sequence[Operand],
    controller: Sequence[Operand],
    subject: str | Channel | None = None,
    weight: System | None = None,
) -> Pencil:
    """The loop under u = -controller(y), with a channel's response if there is one."""
    (A, B, C, D), (F, G, H, J) = (map(like.lifted, x) for x in (plant, controller))
    signals = dict(zip("yu", D.shape, strict=True))
    states = {"x": A.shape[0], "q": F.shape[0]}
    # Each key names an equation, and the variable that enters it.
    parts: dict[str, Any] = {"xx": A, "xu": B, "yx": C, "yu": D}
    parts |= {"qq": F, "qy": G, "uq": -H, "uy": -J}
    if isinstance(subject, str):
        enters, read, share = _FUNCTIONS[subject]
        fed, z = np.eye(signals[enters]), np.eye(signals[read])
        parts |= {
            f"{enters}w": fed,
            f"z{read}": z,
            "zw": share * np.eye(len(z), len(fed)),
        }
    elif subject is not None:
        parts |= {"xw": subject.B, "zx": subject.C, "zw": subject.D}
        parts |= {"zu": subject.Du, "yw": subject.Dy}
    signals["z"], inputs = np.shape(parts.get("zw", np.zeros((0, 0))))
    if weight is not None:
        copies = np.eye(signals["z"] if weight.D.shape == (1, 1) else 1)
        filtered = (np.kron(copies, X) for X in weight.matrices)
        parts |= zip(("ff", "fz", "vf", "vz"), filtered, strict=True)
        signals["v"], states["f"] = parts["vf"].shape
    parts |= {2 * name: -np.eye(size) for name, size in signals.items()}

    sizes = states | signals | {"w": inputs}
    ends = dict(zip(sizes, np.cumsum(list(sizes.values())), strict=True))
    whole = like.lifted(np.zeros((ends["w"] - inputs, ends["w"])))
    for names, X in parts.items():
        place = ..., *(slice(ends[x] - sizes[x], ends[x]) for x in names)
        if isinstance(X, Enclosure):
            whole.terms[place], whole.rest[place] = X.terms, X.rest
        elif X is not None:
            whole.terms[0][place] = X
    A, B = whole[:, : whole.shape[0]], whole.centre[0, :, whole.shape[0] :]
    return Pencil(A, sum(states.values()), B, [*signals.values()][-1])


def state_matrix(loop: Pencil) -> Enclosure:
    """The closed loop's A, with the signals solved for."""
    A, n = loop.A, loop.states
    return A[:n, :n] - A[:n, n:] @ solve(A[n:, n:], A[n:, :n])


def _on_curve(loop: Pencil, curve: Curve, t: Enclosure) -> Enclosure:
    """s E - A. On a tail the states' columns are multiplied by t, which keeps it finite.

    That scales the states, and so changes neither a pole nor the response.
    """
    A, n = loop.A, loop.states
    M = Enclosure(-A.terms.astype(complex), A.rest.copy())
    if curve.tail:
        scaled = -A[:, :n] * t[None, None]
        M.terms[..., :n], M.rest[..., :n] = scaled.terms, scaled.rest
    k = np.arange(n)
    diagonal = M[k, k] + curve.above(t)[None]
    M.terms[..., k, k], M.rest[..., k, k] = diagonal.terms, diagonal.rest
    return M


def assess_poles(loop: Pencil, curve: Curve, t: Enclosure) -> Assessment:
    """A bound of 0 where no member has a pole on the box's stretch of the curve."""
    M, n = _on_curve(loop, curve, t), loop.states
    N, G = residual(M)
    regular = _contracts(G.magnitude)
    if (again := ~regular & np.isfinite(M.magnitude).all((1, 2))).any():
        regular[again] = _regular_by_modes(M.moved(lambda x: x[:, again]), n)
    # The resolvent's trace is the sum of 1 / (s - pole).
    nearness = np.abs(np.trace(N[:, :n, :n], axis1=1, axis2=2))
    return Assessment(np.where(regular, 0, np.nan), blame(G)[1:], nearness)


def _contracts(G: Float[np.ndarray, "N n n"]) -> Bool[np.ndarray, " N"]:
    return np.isfinite(geometric_sum(G, np.ones_like(G[..., :1]))[:, 0, 0])


def _regular_by_modes(M: Enclosure, n: int) -> Bool[np.ndarray, " N"]:
    """A second test, which lets a lightly damped pole slide along the edge beside it.

    For any L and R, M is regular if L M R is. They are chosen to make that diagonal at
    the centre. It is regular if each row off the diagonal, divided by the diagonal
    entry's least size, gives a spectral radius under 1. That size is at least the entry's
    least part in one direction: its own, or that across the edge.
    """
    centre, identity = M.centre, np.eye(M.shape[0])
    L, R = (np.broadcast_to(identity + 0j, centre.shape).copy() for _ in range(2))
    L[:, n:, n:] = near_inverse(centre[:, n:, n:])
    L[:, :n, n:] = -centre[:, :n, n:] @ L[:, n:, n:]
    R[:, n:, :n] = -L[:, n:, n:] @ centre[:, n:, :n]
    V = np.linalg.eig(_finite(L[:, :n] @ centre[:, :, :n]))[1]
    L[:, :n], R[:, :, :n] = near_inverse(V) @ L[:, :n], R[:, :, :n] @ V
    modal, k = L @ M @ R, np.arange(len(identity))
    diagonal, least = modal[k, k], 0
    for direction in (diagonal.centre, 1j * diagonal.terms[-1]):
        part = (diagonal * np.exp(-1j * np.angle(direction))).moved(np.real)
        least = np.fmax(least, (np.abs(part.centre) - part.radius) / UP)
    return _contracts(modal.magnitude * (1 - identity) / least[..., None] * UP)


def assess_gain(loop: Pencil, curve: Curve, t: Enclosure) -> Assessment:
    """A bound on the largest singular value. Where there is one, there is no pole.

    With V the singular vectors at the centre, H = (F V)' (F V) is nearly diagonal. Its
    largest eigenvalue is at most that of its entries' magnitudes P, and that is at most
    the greatest (P v)_i / v_i, for any v > 0 (Collatz and Wielandt). V is unitary but for
    an error that is measured.
    """
    M = _on_curve(loop, curve, t)
    F = solve(M, loop.B, slice(-loop.outputs, None))
    F = F.adjoint if F.shape[0] < F.shape[1] else F
    size = F.shape[1]
    squares, V = np.linalg.eigh(_finite(F.centre.conj().mT @ F.centre))
    skew = size * (
        np.abs(V.conj().mT @ V - np.eye(size)).max((1, 2)) + (size + 4) * EPS
    )
    turned = F @ V
    H = turned.adjoint @ turned
    v = np.abs(np.linalg.eigh(_finite(H.magnitude))[1][..., -1:]) + 1e-8
    largest = (H.magnitude @ v / v).max((1, 2))
    bounds = np.sqrt(largest / (1 - skew) * UP) * UP
    # A slope on the diagonal is a true change of the gain, which splitting does not lessen.
    excess = np.where(np.eye(size, dtype=bool), H.rest, H.spreads)
    shares = (v.mT @ excess @ v)[1:, :, 0, 0]
    if (lost := np.isnan(bounds)).any():
        shares[:, lost] = blame(residual(M.moved(lambda x: x[:, lost]))[1])[1:]
    return Assessment(bounds, shares, np.sqrt(squares[:, -1]))


def _finite(X: np.ndarray) -> np.ndarray:
    """For LAPACK, whose answers here are only guesses."""
    return np.where(np.isfinite(X), X, 0)
