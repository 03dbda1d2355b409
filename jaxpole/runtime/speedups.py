"""Speed-ups that rest on experimental parts of JAX, and that jaxpole can do without."""

import importlib
import warnings
from types import ModuleType

import jax

dropped: set[str] = set()


def drop(speedup: str, cause: Exception) -> None:
    """Go on without it for the rest of the process, and say so once."""
    if speedup not in dropped:
        dropped.add(speedup)
        warnings.warn(
            f"with JAX {jax.__version__}, jaxpole does without {speedup} "
            f"({cause!s:.200}). Results are the same, but may take longer",
            stacklevel=2,
        )


def offered(speedup: str, module: str, *names: str) -> ModuleType | None:
    """The module that a speed-up needs, if JAX still has it with these names."""
    if speedup in dropped:
        return None
    try:
        found = importlib.import_module(module)
        for name in names:
            getattr(found, name)
    except (ImportError, AttributeError) as error:
        return drop(speedup, error)
    return found
