"""State space from python-control's and SciPy's systems, and the way back."""

import importlib
from typing import Any

import numpy as np

from .transfer.functions import Factored, Ratios


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}: run `pip install {package}`, or "
            f"`pip install '.[{extra}]'` in the jaxpole checkout"
        ) from error


def is_foreign(system: Any) -> bool:
    return _has(system, *"ABCD") or _has(system, "to_ss") or _has(system, "num", "den")


def _has(system: Any, *names: str) -> bool:
    return all(hasattr(system, name) for name in names)


def _sampling_time(system: Any) -> Any:
    # python-control marks continuous time with dt=0, and SymPy has a name of its own.
    return getattr(system, "dt", getattr(system, "sampling_time", None)) or None


def single_input(num: Any, den: Any, discrete: bool) -> Ratios:
    """SciPy's form: a row of `num` for each output, over one `den`."""
    rows = np.atleast_2d(num)
    return Ratios([[row] for row in rows], [[den]] * len(rows), discrete)


def state_space(system: Any, own_states: bool = False) -> tuple[Any, ...]:
    """A, B, C, D and dt.

    SciPy's polynomials get the states of their `to_ss()`, where those pass the check.
    Its zeros and poles get them only for `own_states`, as state feedback needs.
    """
    dt = _sampling_time(system)
    discrete = dt is not None
    if _has(system, *"ABCD"):
        parts = system.A, system.B, system.C, system.D
    elif _has(system, "gain", "zeros", "poles"):
        factored = Factored(system.zeros, system.poles, system.gain, discrete)
        parts = factored.realise(own_states)
    elif not _has(system, "num", "den"):
        return state_space(system.to_ss())
    elif _has(system, "var"):  # SymPy's
        num, den = (
            x.as_poly(system.var).all_coeffs() for x in (system.num, system.den)
        )
        parts = single_input(num, den, discrete).realise()
    elif np.iterable(system.den[0]):
        parts = Ratios(system.num, system.den, discrete).realise()
    else:
        parts = single_input(system.num, system.den, discrete).realise(True)
    return (*parts, dt)
