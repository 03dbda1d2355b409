"""Compiling that no one waits for.

It is done in a process of its own. A thread would hold Python's lock for the second that
lowering takes, and could not be stopped: Python would wait for it to exit, or crash.
"""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from . import machine_code
from .speedups import drop

# How far the compiler's process yields to the caller's.
_NICENESS = 10


class _Queue:
    """Jobs that one thread does in turn, the newest first."""

    def __init__(self) -> None:
        self.jobs: list[Callable[[], None]] = []
        self.lock, self.closed = threading.Lock(), False
        self.thread: threading.Thread | None = None
        self.compiler: subprocess.Popen[bytes] | None = None

    def add(self, job: Callable[[], None]) -> None:
        with self.lock:
            self.jobs.append(job)
            if self.thread is None or not self.thread.is_alive():
                # Python would wait for any other thread before it calls `close`.
                self.thread = threading.Thread(
                    target=self._work, name="jaxpole", daemon=True
                )
                self.thread.start()

    def _work(self) -> None:
        while True:
            with self.lock:
                if self.closed or not self.jobs:
                    self.thread = None
                    return
                job = self.jobs.pop()
            try:
                job()
            except Exception as error:
                drop("some of its machine code", error)

    def finish(self) -> None:
        if thread := self.thread:
            thread.join()

    def close(self) -> None:
        with self.lock:
            self.closed = True
            if self.compiler is not None:
                self.compiler.kill()
        self.finish()


_QUEUE = _Queue()
atexit.register(_QUEUE.close)
later, finish = _QUEUE.add, _QUEUE.finish


def is_closing() -> bool:
    return _QUEUE.closed


def compile_job(job: bytes, settings: dict[str, Any]) -> Any:
    """Shipped code as `machine_code.packed`, from another process; None if that failed."""
    # In a frozen program, or one that embeds Python, this is that program itself.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if not is_python or not machine_code.serializer():
        return None
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "JAX_PLATFORMS": "cpu",
        "JAX_COMPILATION_CACHE_DIR": "",
    }
    with contextlib.suppress(OSError):
        with _QUEUE.lock:
            if _QUEUE.closed:
                return None
            _QUEUE.compiler = compiler = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=environment,
                # Ctrl-C is meant for the search, and the code will still be of use.
                start_new_session=True,
            )
        answer, _ = compiler.communicate(pickle.dumps((settings, job)))
        if compiler.returncode == 0:
            with contextlib.suppress(pickle.UnpicklingError, EOFError):
                return pickle.loads(answer)
    return None


def _serve() -> None:
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    settings, job = pickle.load(sys.stdin.buffer)
    for name, value in settings.items():
        jax.config.update(name, value)
    compiled = machine_code.compile_code(pickle.loads(job))
    pickle.dump(machine_code.packed(compiled), sys.stdout.buffer)


if __name__ == "__main__":
    _serve()
