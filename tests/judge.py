"""Judge a gain with NumPy and SciPy alone."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment


def matrices(plant):
    if isinstance(plant, tuple):
        A, B, C, D = (*plant, None, None)[:4]
    else:
        A, B, C, D = plant.A, plant.B, plant.C, plant.D
    A, B = np.asarray(A, float), np.asarray(B, float)
    C = np.eye(len(A)) if C is None else np.asarray(C, float)
    return (
        A,
        B,
        C,
        np.zeros((len(C), B.shape[1])) if D is None else np.asarray(D, float),
    )


def closed_loop(plant, K):
    A, B, C, D = matrices(plant)
    K = np.asarray(K, float)
    return A - B @ K @ np.linalg.solve(np.eye(len(C)) + D @ K, C)


def poles_of(plant, K):
    return np.linalg.eigvals(closed_loop(plant, K))


def exact_polynomial(M):
    """Of a matrix of fractions, by Faddeev and LeVerrier's recurrence."""
    coefficients, product, identity = [Fraction(1)], M, np.eye(len(M), dtype=object)
    for k in range(1, len(M) + 1):
        coefficients.append(-np.trace(product) / k)
        product = M @ (product + coefficients[-1] * identity)
    return np.array(coefficients)


def exact_poles(plant, K):
    """From the polynomial in rational numbers, for loops too sensitive for `eigvals`."""
    A, B, C, K = (np.vectorize(Fraction, [object])(x) for x in (*plant, K))
    return np.roots(exact_polynomial(A - B @ K @ C).astype(float))


def distance(poles, targets):
    """The worst relative error under the best one-to-one pairing."""
    targets = np.asarray(targets, complex)
    sizes = np.where(targets == 0, 1, np.abs(targets))
    errors = np.abs(np.asarray(poles) - targets[:, None]) / sizes[:, None]
    return errors[linear_sum_assignment(errors)].max()


def pole_error(plant, K, targets):
    return distance(poles_of(plant, K), targets)


def coefficient_error(plant, K, targets):
    """The worst error of a coefficient, relative where that is above 1."""
    wanted = np.poly(targets).real
    found = np.poly(closed_loop(plant, K))
    return np.max(np.abs(found - wanted) / np.maximum(np.abs(wanted), 1))


def inside(s, min_decay=0, max_decay=None, min_damping=None, max_frequency=None):
    s = np.asarray(s, complex)
    return bool(
        (min_decay is None or np.all(-s.real > min_decay))
        and (max_decay is None or np.all(-s.real < max_decay))
        and (min_damping is None or np.all(-s.real > min_damping * np.abs(s)))
        and (max_frequency is None or np.all(np.abs(s) < max_frequency))
    )


def bounds(region):
    names = ("min_decay", "max_decay", "min_damping", "max_frequency")
    return {name: getattr(region, name) for name in names}


def change_units(rng, A, B, C, decades):
    """The same plant with its states reordered and all its signals in other units."""
    x, u, y = (10 ** rng.uniform(-decades, decades, k) for k in (*B.shape, len(C)))
    order = rng.permutation(len(A))
    A, B, C = A * x / x[:, None], B * u / x[:, None], C * x * y[:, None]
    return A[np.ix_(order, order)], B[order], C[:, order]


def as_complex(pairs):
    return np.array([complex(*pair) for pair in pairs])


def kappa(M):
    V = np.linalg.eig(M)[1]
    return np.linalg.cond(V / np.linalg.norm(V, axis=0), "fro")


def loop_with(plant, controller):
    """The closed loop under u = -controller(y)."""
    A, B, C, D = matrices(plant)
    F, G, H, J = (np.asarray(getattr(controller, name), float) for name in "ABCD")
    u = -np.linalg.solve(np.eye(len(J)) + J @ D, np.hstack([J @ C, H]))
    y = np.hstack([C, np.zeros((len(C), len(F)))]) + D @ u
    return block_diag(A, F) + np.vstack([B @ u, G @ y])


def poles_with(plant, controller):
    return np.linalg.eigvals(loop_with(plant, controller))


def response(system, s):
    A, B, C, D = (np.asarray(getattr(system, name)) for name in "ABCD")
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D


def sweep(system, points=600):
    """Frequencies around the poles and through each resonance, and the map to s or z."""
    poles = np.linalg.eigvals(system.A) + 0j
    if system.dt is not None:
        poles = np.log(np.where(np.abs(poles) < 1e-3, 1e-3, poles))
    sizes = np.abs(poles)
    top = 1e3 * sizes.max() if system.dt is None else np.pi
    near = np.abs(poles.imag)[:, None] + poles.real[:, None] * np.linspace(-3, 3, 25)
    omega = np.union1d(np.geomspace(sizes.min() / 1e3, top, points), np.abs(near))
    point = (lambda w: 1j * w) if system.dt is None else (lambda w: np.exp(1j * w))
    return np.append(0, omega[omega <= top]), point


def peak_gain(system):
    """The H-infinity norm, by a sweep that closes in on each of its highest peaks."""
    A, B, C, D = matrices(system)
    omega, point = sweep(system)

    def gains(omega):
        G = C @ np.linalg.solve(point(omega)[:, None, None] * np.eye(len(A)) - A, B) + D
        return np.linalg.norm(G, 2, axis=(1, 2))

    found = gains(omega)
    padded = np.pad(found, 1)
    (peaks,) = np.nonzero((found >= padded[:-2]) & (found >= padded[2:]))
    best = np.linalg.norm(D, 2) if system.dt is None else 0
    for k in peaks[np.argsort(-found[peaks])[:5]]:
        grid = omega
        for _ in range(5):
            grid = np.linspace(grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)], 21)
            k = np.argmax(values := gains(grid))
        best = max(best, values[k])
    return best


def closed_channel(plant, controller, B, C, D=0, Du=None, Dy=None):
    """The closed loop from w to z under u = -controller(y)."""
    A, Bu, Cy, Dp = matrices(plant)
    F, G, H, J = (np.asarray(getattr(controller, name), float) for name in "ABCD")
    B, C = np.asarray(B, float), np.asarray(C, float)
    Du = np.zeros((len(C), Bu.shape[1])) if Du is None else Du
    Dy = np.zeros((len(Cy), B.shape[1])) if Dy is None else Dy
    n, q = len(A), len(F)
    x, c, w = np.split(np.eye(n + q + B.shape[1]), [n, n + q])
    u = -np.linalg.solve(np.eye(len(J)) + J @ Dp, H @ c + J @ (Cy @ x + Dy @ w))
    y = Cy @ x + Dp @ u + Dy @ w
    rates = np.vstack([A @ x + Bu @ u + B @ w, F @ c + G @ y])
    z = C @ x + Du @ u + (D + np.zeros((len(C), len(w)))) @ w
    (A, B), (C, D) = (np.hsplit(X, [n + q]) for X in (rates, z))
    return SimpleNamespace(A=A, B=B, C=C, D=D, dt=controller.dt)


def peak_sensitivity(plant, controller):
    """The peak of (I + GK)^-1, for a stable loop."""
    A, _, C, D = matrices(plant)
    unit = np.eye(len(C))
    S = closed_channel(plant, controller, np.zeros((len(A), len(C))), C, unit, D, unit)
    poles = np.linalg.eigvals(S.A)
    assert np.all(poles.real < 0 if S.dt is None else np.abs(poles) < 1)
    return peak_gain(S)


def loop_peaks(plant, controller):
    """The peak of 1 / (1 + L) at each input, with the other loops closed."""
    A, B, _, D = matrices(plant)
    unit = np.eye(B.shape[1])
    S = closed_channel(
        plant, controller, B, np.zeros((len(unit), len(A))), unit, unit, D
    )
    loops = [
        SimpleNamespace(A=S.A, B=S.B[:, [k]], C=S.C[[k]], D=S.D[[k]][:, [k]], dt=S.dt)
        for k in range(len(unit))
    ]
    return np.array([peak_gain(loop) for loop in loops])
