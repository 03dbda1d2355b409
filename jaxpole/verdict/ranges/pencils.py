"""A closed loop on boxes of parameters and frequency: any pole there, and its gain."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...linalg.enclosures.arithmetic import EPS, UP, Enclosure, Operand
from ...linalg.enclosures.boxes import Assessment
from ...linalg.enclosures.matrices import (
    blame,
    finite,
    near_inverse,
    residual,
    solve,
)
from ...linalg.enclosures.quadratic import Quadratic
from ...linalg.enclosures.regularity import avoids_gain, modal_coordinates, regularity
from ...model.plants.channels import Channel
from ...model.plants.system import System
from .edges import Curve

# A box's frequency, over its distance from a pole, at which each dearer test pays.
_RESONANT, _SHARP = 3, 30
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
    outputs: int = 0
    owners: Float[np.ndarray, "k products"] = np.zeros((0, 0))
    """A's sides are k parameters, some products of these owners, and the frequency."""

    def by_parameter(self, shares: Float[np.ndarray, "1+sides N"]) -> np.ndarray:
        """The shares of the parameters and the frequency, with those of the products."""
        k = len(self.owners)
        return np.vstack(
            [shares[1 : 1 + k] + self.owners @ shares[1 + k : -1], shares[-1]]
        )


def pencil(
    like: Quadratic,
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
    A, owners = Quadratic(A.terms, A.rest).condensed()
    return Pencil(A, sum(states.values()), B, [*signals.values()][-1], owners)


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


def _nearness(M: np.ndarray, n: int) -> Float[np.ndarray, " N"]:
    """The resolvent's trace is the sum of 1 / (s - pole)."""
    return np.abs(np.trace(near_inverse(M)[:, :n, :n], axis1=1, axis2=2))


def assess_poles(loop: Pencil, curve: Curve, t: Enclosure) -> Assessment:
    """A bound of 0 where no member has a pole on the box's stretch of the curve."""
    M, n = _on_curve(loop, curve, t), loop.states
    proved, shares = regularity(M, n)
    return Assessment(
        np.where(proved, 0, np.nan), loop.by_parameter(shares), _nearness(M.centre, n)
    )


def assess_gain(loop: Pencil, curve: Curve, t: Enclosure, level: float) -> Assessment:
    """A bound on the largest singular value. Where there is one, there is no pole.

    It is strict, or it is the `level` itself, which says only that the gain nowhere equals
    that. Boxes that fail beside a resonance get two dearer tests. In the coordinates of
    the modes, terms of A that cancel in a slow mode no longer add up. And `avoids_gain`
    follows a very sharp peak.
    """
    M, n = _on_curve(loop, curve, t), loop.states
    bounds, shares, gains = _gain(loop, M, loop.B)
    sharpness = np.zeros(len(bounds))
    if not curve.tail and (failed := ~(bounds <= level) & (gains < level)).any():
        sharpness[failed] = _nearness(M.centre[failed], n) * t.centre[failed]
    if len(boxes := np.flatnonzero(sharpness > _RESONANT)):
        L, R, distinct = modal_coordinates(M.centre[boxes], n)
        R[:, n:, :n] = 0  # The response stays among the variables.
        if len(boxes := boxes[distinct]):
            L, R, near = L[distinct], R[distinct], M.among(boxes)
            found = _gain(loop, L @ near @ R, L @ near.lifted(loop.B))
            bounds[boxes], shares[:, boxes], _ = found
    if (sharp := (sharpness > _SHARP) & ~(bounds <= level)).any():
        C = np.eye(M.shape[0])[-loop.outputs :]
        avoids, shares[:, sharp] = avoids_gain(
            M.among(sharp), n, loop.B, C, level, shares[:, sharp]
        )
        bounds[sharp] = np.where(avoids, level, np.nan)
    return Assessment(bounds, loop.by_parameter(shares), gains)


def _gain(loop: Pencil, M: Enclosure, B: Operand) -> Assessment:
    """For the response in M^-1 B, with the blame of each of its sides.

    With V the singular vectors at the centre, H = (F V)' (F V) is nearly diagonal. Its
    largest eigenvalue is at most that of its entries' magnitudes P, and that is at most
    the greatest (P v)_i / v_i, for any v > 0 (Collatz and Wielandt). V is unitary but for
    an error that is measured.
    """
    F = solve(M, B, slice(-loop.outputs, None))
    F = F.adjoint if F.shape[0] < F.shape[1] else F
    size = F.shape[1]
    squares, V = np.linalg.eigh(finite(F.centre.conj().mT @ F.centre))
    skew = size * (
        np.abs(V.conj().mT @ V - np.eye(size)).max((1, 2)) + (size + 4) * EPS
    )
    turned = F @ V
    H = turned.adjoint @ turned
    v = np.abs(np.linalg.eigh(finite(H.magnitude))[1][..., -1:]) + 1e-8
    largest = (H.magnitude @ v / v).max((1, 2))
    bounds = np.sqrt(largest / (1 - skew) * UP) * UP
    # A slope on the diagonal is a true change of the gain, which splitting does not lessen.
    true = np.arange(len(H.terms)) <= len(loop.owners)
    true[-1] = True
    excess = np.where(
        true[:, None, None, None] & np.eye(size, dtype=bool), H.rest, H.spreads
    )
    shares = (v.mT @ excess @ v)[..., 0, 0]
    if (lost := np.isnan(bounds)).any():
        shares[:, lost] = blame(residual(M.among(lost))[1].spreads)
    return Assessment(bounds, shares, np.sqrt(squares[:, -1]))
