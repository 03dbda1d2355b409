"""Translated code, ready to run or to keep."""

import marshal
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from ...linalg.jaxprs import Code
from ..threads import one_thread
from .arrays import OnXla, to_numpy, type_of
from .translator import translate

# The calls of NumPy between two looks at the clock. They take about 10 ms.
_CALLS_A_LOOK = 20_000
# Arrays of up to so many entries gain nothing from more threads.
_SMALL = 512**2


class _Long(Exception):
    pass


class _Meter:
    """The count of NumPy's calls, by which loops know when to look up from their work."""

    def __init__(self, watch: Callable[[], None]):
        self.spent, self.limit, self._watch = 0, _CALLS_A_LOOK, watch

    def look(self) -> None:
        self.limit = self.spent + _CALLS_A_LOOK
        self._watch()


class Translation:
    """Traced code as Python functions on NumPy's arrays.

    Each of JAX's operations has a rule, which writes it as expressions. Calls are
    inlined, constants folded, repeats shared and dead lines dropped. An operation with no
    rule, or with a parameter that its rule does not know, is compiled by itself. Code
    with an effect raises `Untranslatable`.

    Cost: about 25 us to translate an operation, which XLA takes a millisecond to compile,
    and 0.5 us to run one on small arrays. Results differ from XLA's by rounding alone,
    but that XLA takes subnormal numbers for zero.
    """

    def __init__(self, code: Code):
        module = translate(code)
        self.source = "\n".join(module.source)
        self.constants = dict(sorted(module.constants.items()))
        self._dtypes = [type_of(x).dtype for x in code.in_avals]  # pyright: ignore
        self._is_small = all(x.size <= _SMALL for x in code.in_avals)  # pyright: ignore
        self._bytecode = marshal.dumps(compile(self.source, "<jaxpole>", "exec"))
        self._main: Callable[..., Any] | None = None

    @property
    def is_all_numpy(self) -> bool:
        return not any(isinstance(x, OnXla) for x in self.constants.values())

    def is_brief(self, arrays: Sequence[Any]) -> bool:
        """Whether a run on these ends before it first looks up."""

        def stop() -> None:
            raise _Long

        with suppress(_Long):
            self(arrays, stop)
            return True
        return False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": "", "_main": None}

    def __call__(
        self, arrays: Sequence[Any], watch: Callable[[], None] = lambda: None
    ) -> Sequence[Any]:
        """The code's results. Its loops call `watch` now and then, which may raise."""
        if self._main is None:
            names = {**self.constants, "np": np}
            exec(marshal.loads(self._bytecode), names)
            self._main = names["main"]
        main: Any = self._main
        with (
            np.errstate(all="ignore"),
            one_thread() if self._is_small else nullcontext(),
        ):
            return main(_Meter(watch), *map(to_numpy, arrays, self._dtypes))
