"""Traced code as bytes, for another process of the same installation to compile."""

import importlib
import io
import pickle
import sys
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Primitive, new_jaxpr_eqn
from jax.extend.core.primitives import closed_call_p

from ..linalg.jaxprs import WITH_RULES, Code, called, shapes
from .devices import Schedule, in_step

_HOMES = ("jax", "equinox", "lineax", "jaxpole")


def _is_jaxs(module: str) -> bool:
    return module.partition(".")[0] in _HOMES


def _named(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


class _Shipper(pickle.Pickler):
    def __init__(self, file: io.BytesIO):
        super().__init__(file)
        # JAX tells its primitives, and other objects that it makes once, by their identity.
        self._names = {
            id(x): (home, name)
            for home, module in list(sys.modules.items())
            if _is_jaxs(home)
            for name, x in list(vars(module).items())
            if _is_jaxs(str(type(x).__module__)) and not callable(x)
        }

    def reducer_override(self, obj: Any) -> Any:
        if id(obj) in self._names or isinstance(obj, Primitive):
            return _named, self._names[id(obj)]
        if isinstance(obj, np.ndarray) and type(obj) is not np.ndarray:
            # JAX's own kind of array does not come back whole.
            return np.asarray(obj).__reduce__()
        if not isinstance(obj, JaxprEqn):
            return NotImplemented
        primitive, given = obj.primitive, obj.params
        if primitive.name in WITH_RULES and (code := called(obj)) is not None:
            # Code that is only compiled needs no rules.
            primitive, given = closed_call_p, {"call_jaxpr": code}
        elif primitive.name == "each_member" and given["schedule"] == Schedule():
            # Such a batch would need its rules when it is lowered.
            code = in_step(given["code"], shapes(obj.invars))
            primitive, given = closed_call_p, {"call_jaxpr": code}
        parts = obj.invars, obj.outvars, primitive, given, obj.effects
        return new_jaxpr_eqn, (*parts, None, obj.ctx)


def shipped(code: Code) -> bytes | None:
    """What `pickle.loads` makes the code of again; None if only this process knows it."""
    file = io.BytesIO()
    try:
        _Shipper(file).dump(code)
    except Exception:
        return None
    return file.getvalue()
