"""Objectives of the gain, the poles and the eigenvectors, and the quadratic cost."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg.balance import response_scales
from ..linalg.basics import or_one, soft_max, squared
from ..linalg.delays.norms import MODELS, between_models
from ..linalg.delays.realisation import Delayed
from ..linalg.determinant import invert
from ..linalg.eigen import eig
from ..linalg.frequency.energy import gramian
from ..linalg.realisation import Realisation, about_origin
from ..linalg.stability import Spectrum
from ..model.arrays import MatrixLike, as_numbers, is_traced
from ..model.loop import Loop, as_counted, close, plane_origin
from ..model.plants.system import unchecked_system
from ..model.targets.ignored_modes import without
from .base import Function, Objective, builder

# A search that ends at a tie of poles leaves them within this share of each other.
_TIED = 0.02
# A pair of poles at a smaller angle than this is nearly a double pole.
_ABOUT_TO_MEET = 0.05


def _of_eigenvectors(function: Callable[[Loop], Array]) -> Objective:
    return Function(function, distinct=True)


def _of_matrix(function: Callable[[Loop], Array]) -> Objective:
    return Function(function, norm=True)


def _norm(X: Any, axis: int | None = None) -> Array:
    """The Frobenius norm, with a zero gradient at zero."""
    total = jnp.sum(squared(jnp.asarray(X)), axis=axis)
    return jnp.where(total == 0, 0, jnp.sqrt(or_one(total)))


def _eigenvectors(A: Array) -> tuple[Array, Array]:
    """Right eigenvectors as columns, and the left ones as the rows of the inverse."""
    V = eig(A)[1]
    return V, invert(V)


@_of_matrix
def gain_norm(loop: Loop) -> Array:
    """The Frobenius norm of K."""
    return _norm(loop.K)


@_of_matrix
def sensitivity(loop: Loop) -> Array:
    """|A - BKC|, Frobenius. For given poles it measures the loop's non-normality."""
    return _norm(loop.A)


@_of_eigenvectors
def conditioning(loop: Loop) -> Array:
    """The Frobenius condition number of the eigenvectors, each of unit length.

    Undefined at repeated poles.
    """
    V, W = _eigenvectors(loop.A)
    return len(V) ** 0.5 * _norm(_norm(V, axis=0)[:, None] * W)


@_of_eigenvectors
def modal_controllability(loop: Loop) -> Array:
    """Minus the least norm of a pole's residue (Tarokh 2008, equation 24).

    Minimising it maximises that measure. Undefined at repeated poles.
    """
    return soft_max(-_residues(loop)[1])


def _residues(loop: Loop) -> tuple[Array, Array]:
    """The poles, and the norms of their residues."""
    poles, V = eig(loop.A)
    return poles, _norm(loop.C @ V, axis=0) * _norm(invert(V) @ loop.B, axis=1)


@Function
def abscissa(loop: Loop) -> Array:
    """The greatest real part of a pole or, in discrete time, the greatest modulus.

    It has a kink where poles tie, which is where its minima lie. It passes over the
    fixed modes that a design ignores. With dead time it speaks of every root.
    """
    if isinstance(loop._paths, Delayed):
        return cast(Spectrum, loop._paths.spectrum).abscissa
    poles = eig(loop.A)[0]
    if loop._ignored is not None:
        poles = without(loop._ignored, poles)
    return soft_max(poles.real if loop.dt is None else _norm(poles[:, None], axis=1))


def has_pole_ties(term: Objective) -> bool:
    """Whether it is the worst over the poles, and so has a kink where two tie."""
    return is_named(term, abscissa) or is_named(term, modal_controllability)


def is_at_tie(term: Objective, loop: Loop) -> Array:
    """For such a term. A pole ties with its conjugate only if they are about to meet."""
    if is_named(term, modal_controllability):
        poles, residues = _residues(loop)
        values = -residues
        poles = poles - plane_origin(loop.plant)
    else:
        poles = eig(loop.A)[0] if loop._paths is None else loop._paths.spectrum.listed()
        poles = poles if loop.dt is None else jnp.log(poles)
        values = poles.real
    worst = jnp.argmax(values)
    pole, value = poles[worst], values[worst]
    paired = jnp.abs(pole.imag) > _ABOUT_TO_MEET * jnp.abs(pole)
    return jnp.sum(values >= value - _TIED * jnp.abs(value)) > 1 + paired


def is_named(objective: Objective, named: Any) -> bool:
    """Whether it is this one of jaxpole's own functions, or a copy."""
    return getattr(objective, "rest", None) is named.rest


NAMED: dict[str, Any] = {
    str(x): x
    for x in (gain_norm, sensitivity, conditioning, modal_controllability, abscissa)
}


class LQCost(Objective):
    Q: Any
    R: Any

    def __call__(self, loop: Loop) -> Array:
        if not isinstance(loop._paths, Delayed):
            return self._of(loop, len(loop.A) - loop.order)
        models = (unchecked_system(*loop.plant.model(x), None) for x in MODELS)
        loops = (close(x, loop.K, loop.controller.n_states, True) for x in models)
        return between_models(
            loop._paths, [self._of(x, loop.plant.n_states) for x in loops]
        )

    def _of(self, loop: Loop, n: int) -> Array:
        """The first n states start, and are charged for."""
        A, F = jnp.asarray(loop.A), loop.F
        weight = jnp.pad(_weight("Q", self.Q, n), (0, len(A) - n))
        weight = weight + F.T @ _weight("R", self.R, len(F)) @ F
        discrete, started = loop.dt is not None, jnp.arange(len(A))[:, None] < n
        A = as_counted(
            loop, Realisation(A, jnp.diag(started[:, 0]), weight, 0 * weight)
        ).A
        charged = jnp.sqrt(jnp.abs(jnp.diagonal(weight)))[None]
        ports = about_origin(A, discrete), started.astype(A.dtype), charged
        t, _ = response_scales(*jax.lax.stop_gradient(ports))
        X = gramian((A * (t / t[:, None])).T, weight * t * t[:, None], discrete)
        return jnp.sum((jnp.diagonal(X) / t / t)[:n])

    def __str__(self) -> str:
        return "lq_cost"


def _weight(name: str, W: Any, size: int) -> Array:
    W = jnp.asarray(W)
    if W.ndim == 0:
        return W * jnp.eye(size, dtype=W.dtype)
    if W.shape != (size, size):
        raise ValueError(f"{name} must be {size} by {size}, but has shape {W.shape}")
    return W


@builder
def lq_cost(Q: MatrixLike, R: MatrixLike) -> Objective:
    """The integral, or sum, of x'Qx + u'Ru, for a first state of unit covariance.

    A number stands for that multiple of the identity. An unstable loop costs infinity.
    With dead time, nothing is on its way through the delays at the start.
    """
    Q, R = as_numbers("Q", Q), as_numbers("R", R)
    for name, W in (("Q", Q), ("R", R)):
        if W.ndim not in (0, 2) or W.shape != W.shape[::-1]:
            raise ValueError(
                f"{name} must be a number or square, but has shape {W.shape}"
            )
        if not is_traced(W):
            W = np.atleast_2d(W)
            values = np.linalg.eigvalsh(W + W.T)
            if values[0] < -1e-6 * abs(values[-1]):
                raise ValueError(f"{name} must be positive semidefinite")
    return LQCost(Q, R)
