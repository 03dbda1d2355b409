"""Eigenvalues with their multiplicities, and how strongly each port meets them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ...linalg.realisation import Realisation
from .decisions import EPS
from .graphs import components

# Eigenvalues that a perturbation of this relative size can join are one repeated mode.
ROUNDING = 200 * EPS


class Spectrum(NamedTuple):
    """The distinct modes on or above the real axis.

    `drive` is w'B and `observed` is C v, for unit eigenvectors. They describe a mode only
    if its count is 1.
    """

    modes: Complex[np.ndarray, " k"]
    counts: Int[np.ndarray, " k"]
    drive: Complex[np.ndarray, "k m"]
    observed: Complex[np.ndarray, "k p"]

    def nearest(self, mode: complex) -> int:
        return int(np.argmin(np.abs(self.modes - complex(mode.real, abs(mode.imag)))))


def spectrum(plant: Realisation) -> Spectrum:
    """Rounding spreads a k-fold mode by eps^(1/k), but leaves the cluster's mean."""
    A, B, C, _ = plant
    if not len(A):
        return Spectrum(np.zeros(0, complex), np.zeros(0, int), B, C.T)
    noise = ROUNDING * max(float(np.linalg.norm(A, 2)), 1)
    # Each irreducible block has its own eigenvalues, however strong the links between.
    values = np.concatenate(
        [_cluster_means(A[np.ix_(part, part)], noise) for part in components(A != 0)]
    )
    groups = components(np.abs(values - values[:, None]) <= 10 * noise)
    means = np.array([values[group].mean() for group in groups])
    real, imag = (
        np.where(np.abs(x) > noise, x, 0) for x in (np.real(means), np.imag(means))
    )
    modes, counts = real + 1j * imag, np.array([len(group) for group in groups])
    modes, counts = modes[imag >= 0], counts[imag >= 0]

    values, left, right = _eigenvectors(A)
    own = np.abs(values - modes[:, None]).argmin(axis=1)
    return Spectrum(modes, counts, left[:, own].conj().T @ B, (C @ right[:, own]).T)


def _eigenvectors(A: Float[np.ndarray, "n n"]) -> tuple[np.ndarray, ...]:
    """The eigenvalues, and the left and right eigenvectors as unit columns."""
    import scipy.linalg

    return tuple(np.asarray(part) for part in scipy.linalg.eig(A, left=True))


def _cluster_means(
    A: Float[np.ndarray, "n n"], noise: float
) -> Complex[np.ndarray, " n"]:
    """Each eigenvalue, replaced by the mean of those that the noise can join to it."""
    n = len(A)
    if n == 1:
        return A[0].astype(complex)
    values, left, right = _eigenvectors(A)
    radii = noise / np.maximum(np.abs(np.sum(left.conj() * right, axis=0)), EPS)
    gaps = np.abs(values - values[:, None])
    labels = np.arange(n)
    pairs = np.argwhere(np.triu(gaps <= radii + radii[:, None], 1))
    for i, j in pairs[np.argsort(gaps[tuple(pairs.T)])]:
        middle = (values[i] + values[j]) / 2
        if labels[i] == labels[j] or np.abs(values - middle).min() < 0.49 * gaps[i, j]:
            continue
        # The first-order radii overstate a defective mode's reach, so look between.
        if np.linalg.norm(A - middle * np.eye(n), -2) <= noise:
            labels[labels == labels[j]] = labels[i]
    return np.array([values[labels == label].mean() for label in labels])
