"""Show that long work goes on, and stay open to Ctrl-C while it does."""

import contextlib
import contextvars
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

# Seconds before work is shown, and between two looks at it.
_SILENCE, _TICK = 2.0, 0.1


def is_switched_off(variable: str) -> bool:
    return os.environ.get(variable, "").strip().lower() in ("0", "off", "false", "no")


def is_watched() -> bool:
    """Whether someone looks at a terminal or a notebook, and wants progress there."""
    if is_switched_off("JAXPOLE_PROGRESS") or jax.process_index() > 0:
        return False
    # A logger that stands in for the stream may have no `isatty`, or a closed file.
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return sys.stderr.isatty() or "ipykernel" in sys.modules
    return False


def bar(**options: Any) -> Any:
    """tqdm's text bar, which needs no widgets in a notebook."""
    from tqdm import tqdm

    return tqdm(file=sys.stderr, **options)


class Work:
    """One concrete call, from its arguments to its result."""

    def __init__(self) -> None:
        self.began, self.line = time.monotonic(), None
        self.note = "working"
        self.kept: tuple[Any, Any] = (None, None)
        """A task and its best result so far, in case the work is interrupted."""
        self.interrupted = False

    def heed_interrupt(self) -> None:
        """Raise a Ctrl-C again that came while a finaliser ran, where Python drops it."""
        if self.interrupted:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def noting_interrupts(self) -> Iterator[None]:
        def note(*_: object) -> None:
            self.interrupted = True
            raise KeyboardInterrupt

        main = threading.current_thread() is threading.main_thread()
        if (
            not main
            or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        ):
            yield
            return
        signal.signal(signal.SIGINT, note)
        try:
            yield
            self.heed_interrupt()
        finally:
            self.interrupted = False
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def show(self, note: str | None = None) -> None:
        seconds = time.monotonic() - self.began
        if seconds < _SILENCE or not is_watched():
            return
        text = f"jaxpole: {note or self.note} [{seconds:.0f} s]"
        if self.line is None:
            self.line = bar(desc=text, bar_format="{desc}", leave=False)
        elif text != self.line.desc:
            self.line.set_description_str(text)

    def wait_for(self, job: Callable[[], Result], note: str | None = None) -> Result:
        """`job()`, on a thread of its own, since compiled code cannot be interrupted.

        After an interrupt the job runs to its end there, and its result is dropped.
        Python waits for that before it exits, or the thread would crash it.
        """
        self.heed_interrupt()
        done, outcome = threading.Event(), {}

        def run() -> None:
            try:
                outcome["result"] = job()
            except BaseException as error:
                outcome["error"] = error
            done.set()

        threading.Thread(target=run, name="jaxpole").start()
        while not done.wait(_TICK):
            self.heed_interrupt()
            self.show(note)
        if "error" in outcome:
            raise outcome["error"]
        return outcome["result"]


_WORK: contextvars.ContextVar[Work | None] = contextvars.ContextVar(
    "work", default=None
)


def current_work() -> Work | None:
    """None where the input is traced."""
    return _WORK.get()


@contextlib.contextmanager
def working(concrete: bool) -> Iterator[None]:
    """The extent of a call. One inside another is part of that one's work."""
    outer = _WORK.get()
    work = (outer or Work()) if concrete else None
    token = _WORK.set(work)
    try:
        yield
    finally:
        _WORK.reset(token)
        if work is not None and work is not outer and work.line is not None:
            work.line.close()
