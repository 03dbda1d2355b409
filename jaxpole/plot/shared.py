"""What every picture starts from."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy.linalg import matrix_balance

from ..model.loop import plane_origin
from ..model.plants.delays import DelaySystem
from ..model.plants.foreign import require
from ..model.plants.system import as_system
from ..model.precision import precision_of
from ..model.servo import Servo
from ..results.design import Design
from ..runtime.compiling import compiled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FREQUENCY = "frequency (radians per unit of time)"
# The rounding error of a computed matrix, relative to its size.
NOISE = 1e-14


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def one_design(design: Design) -> Design:
    if not isinstance(design, Design) or design.plant is None or np.ndim(design.status):
        raise TypeError(
            "design must be one Design, not a batch or one from place_delay"
        )
    return design


def one_loop(value: Design | Servo) -> Any:
    """A design or a servo: each has a `plant` and a `controller`."""
    return value if isinstance(value, Servo) else one_design(value)


def poles_of(system: Any) -> np.ndarray:
    """With dead time, the rightmost."""
    if not isinstance(system, DelaySystem):
        return np.linalg.eigvals(as_system(system).A)
    with precision_of(system) as precision:
        roots = np.asarray(_rightmost(precision.cast(system)))
    return roots[np.isfinite(roots)]


@compiled()
def _rightmost(system: DelaySystem) -> Any:
    return cast(Any, system.examined().spectrum).listed()


def rates(system: Any, roots: Any = None) -> Any:
    """The poles, or other `roots`, in the s-plane, without those at zero or infinity."""
    if isinstance(system, DelaySystem):
        longest = np.max(np.asarray(system.matrices.spans))
        return np.append(rates(system.undelayed()), -1 / longest)
    if not system.n_states:
        return np.zeros(0, complex)
    A, origin = np.asarray(system.A), plane_origin(system)
    roots = np.linalg.eigvals(A) if roots is None else roots
    s = np.array(sorted(roots - origin, key=abs), complex)
    size = np.linalg.norm(matrix_balance(A, permute=False)[0])
    noise = NOISE * np.finfo(A.dtype).eps / np.finfo(float).eps
    # Rounding spreads k integrators by the k-th root of its error, but keeps their sum.
    k = np.arange(1, len(s) + 1)
    at_zero = (abs(s) <= noise ** (1 / k) * size) & (abs(np.cumsum(s)) <= noise * size)
    s = s[k[:4][at_zero[:4]].max(initial=0) :]
    s = s[s != 0]
    if system.dt is None:
        return s
    return np.log(1 + s[np.abs(1 + s) > 1e-6]) / float(system.dt)


def frequencies(roots: Any, dt: Any, reach: float) -> np.ndarray:
    """A grid `reach` times wider than these `rates`, and dense at their resonances."""
    # Tustin's method leaves zeros at the Nyquist frequency itself.
    highest = np.inf if dt is None else 0.99 * np.pi / float(dt)
    sizes = np.abs(roots) if len(roots) else np.array([1 / float(dt or 1)])
    low, high = min(sizes.min(), highest) / reach, min(reach * sizes.max(), highest)
    # A few plants' resonances show the shape of all.
    sharp = roots[roots.imag > 5 * np.abs(roots.real)][:40, None]
    widths = np.maximum(np.abs(sharp.real), 1e-6 * sharp.imag)
    near = sharp.imag + widths * np.tan(np.linspace(-1.54, 1.54, 60))
    omega = np.union1d(np.geomspace(low, high, 1200), near)
    return omega[(omega >= low) & (omega <= high)]
