"""One function as traced code, in NumPy and as machine code, each made once and kept."""

import contextlib
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ..linalg.jaxprs import shapes_of, size_of
from . import background, cache, machine_code
from .machine_code import MachineCode
from .shipping import shipped
from .translation.arrays import Untranslatable, is_default_key, to_jax
from .translation.running import Translation


def settings() -> dict[str, bool]:
    """Those of JAX's that change what a trace gives, or how it is compiled."""
    config: Any = jax.config
    return {
        "jax_enable_x64": config.jax_enable_x64,
        "jax_threefry_partitionable": config.jax_threefry_partitionable,
    }


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Scanning the objects that tracing makes, which all stay, is a fifth of its time."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


class Forms:
    """The forms of `function(*leaves)`, for leaves of these types.

    On disk they go by `identity`, which must settle what the function traces to. If that
    holds a function or a class of the caller's, only the trace shows what it does. They
    then go by the translation, which holds all of that with every constant.
    """

    def __init__(
        self, function: Callable[..., Any], identity: Any, types: Sequence[Any]
    ):
        self.translation: Translation | None = None
        self.machine_code: MachineCode | None = None
        self.size = 0
        """The number of its traced operations."""
        self.tree: Any = None
        """Of its result."""
        self._function, self._identity = function, identity
        self._shapes, self._settings = shapes_of(types), settings()
        self._code: Any = None
        self._are_keys: list[bool] = []
        self._name: str | None = None
        self._needs_trace = True
        """Whether its name on disk comes from the translation."""

    def find_machine_code(self) -> bool:
        """Whether there is any, in memory or on disk."""
        if self.machine_code is None and cache.folder():
            self._find_name()
            # Whatever cannot be loaded is made again.
            with contextlib.suppress(Exception):
                self.machine_code = machine_code.unpacked(*self._kept("xla"))
        return self.machine_code is not None

    def translate(self) -> bool:
        """Whether it can run in NumPy."""
        self._find_name()
        if self.translation is None and not self._needs_trace:
            self.translation = self._kept("numpy")
        if self.translation is None and (made := self._translated()):
            self.translation = made
            if made.is_all_numpy and not self._needs_trace:
                self._keep("numpy", made)
        return self.translation is not None

    def trace(self) -> None:
        def strongly_typed(*leaves: Any) -> Any:
            """NumPy has no weak types, and all forms must give the same."""
            return jax.tree.map(_without_weak_type, self._function(*leaves))

        if self._code is None:
            with without_collecting():
                trace = jax.make_jaxpr(strongly_typed, return_shape=True)
                code, result = trace(*self._shapes)
            leaves, self.tree = jax.tree.flatten(result)
            self._are_keys = [is_default_key(x.dtype) for x in leaves]
            self._code, self.size = code, size_of(code)

    def compile_here(self) -> None:
        self.trace()
        self.machine_code = compiled = machine_code.compile_code(self._code)
        if self._name and (packed := machine_code.packed(compiled)):
            self._keep("xla", packed)

    def compile_elsewhere(self) -> None:
        """In another process, if one can be had and the code can go there."""
        # A script may end before its compiler, and would then trace anew in every run.
        if (job := self._kept("jaxpr")) is None:
            self.trace()
            self._keep("jaxpr", job := shipped(self._code))
        if packed := job and background.compile_job(job, self._settings):
            self.machine_code = machine_code.unpacked(*packed)
            self._keep("xla", packed)
        elif not background.is_closing():
            self.compile_here()

    def as_jax(self, results: Sequence[Any]) -> list[jax.Array]:
        """The translation's results, as the machine code gives them."""
        # JAX may go on to use an array's own memory, and a result may be an argument.
        pairs = zip(map(np.array, results), self._are_keys, strict=True)
        return jax.device_put([to_jax(*x) for x in pairs])

    def for_a_thread(self, job: Callable[..., Any]) -> Callable[..., Any]:
        """The job under JAX's settings of this function, which belong to one thread."""

        def run(*arguments: Any) -> Any:
            x64, partitionable = self._settings.values()
            with (
                jax.enable_x64(x64),
                jax.threefry_partitionable(partitionable),
                jax.debug_nans(False),
            ):
                return job(*arguments)

        return run

    def _translated(self) -> Translation | None:
        with without_collecting(), contextlib.suppress(Untranslatable):
            self.trace()
            return Translation(self._code)

    def _find_name(self) -> None:
        if self._name or self.translation or not cache.folder():
            return
        types = [(x.shape, str(x.dtype), x.weak_type) for x in self._shapes]
        self._name = cache.key_of(self._identity, types, self._settings)
        self._needs_trace = self._name is None
        if self._needs_trace and (made := self._translated()):
            self.translation = made
            if made.is_all_numpy:
                self._name = cache.key_of(
                    made.source, made.constants, types, self._settings
                )

    def _keep(self, form: str, code: Any) -> None:
        if self._name is None or code is None:
            return
        # A sample of the result: a pickled tree would copy equinox's sentinels.
        zeros = [0] * len(self._are_keys)
        sample = None if self._needs_trace else self.tree.unflatten(zeros)
        cache.store(f"{self._name}-{form}", (code, sample, self._are_keys, self.size))

    def _kept(self, form: str) -> Any:
        if self._name is None or not (entry := cache.load(f"{self._name}-{form}")):
            return None
        code, sample, self._are_keys, self.size = entry
        if not self._needs_trace:
            self.tree = jax.tree.structure(sample)
        return code


def _without_weak_type(x: Any) -> Any:
    type = jax.typeof(x)
    return jax.lax.convert_element_type(x, type.dtype) if type.weak_type else x
