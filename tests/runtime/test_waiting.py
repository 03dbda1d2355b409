"""Progress and Ctrl-C."""

import signal
import sys
import threading

import numpy as np
import pytest

import jaxpole as jp
from jaxpole.cli import main
from jaxpole.engine import pipeline
from jaxpole.model.precision import precision_of
from jaxpole.runtime import progress
from jaxpole.runtime.compiling import compiled
from tests import judge

F8 = jp.examples.load("f8")
# Through the roll angle alone no gain changes the trace, which is -3.1.
HOPELESS = (F8.plant.A, F8.plant.B, F8.plant.C[[1, 1]]), jp.Region(2, min_damping=0.01)


@pytest.fixture
def interrupt_after(monkeypatch):
    def arrange(starts):
        keep = pipeline.keep_best

        def interrupted(task, best):
            keep(task, best)
            if best.starts == starts:
                raise KeyboardInterrupt

        monkeypatch.setattr(pipeline, "keep_best", interrupted)

    return arrange


def test_an_interrupt_keeps_the_best_attempt(interrupt_after):
    best = jp.place_region(*HOPELESS, starts=3, throw=False)
    interrupt_after(3)
    with pytest.raises(KeyboardInterrupt) as stop:
        jp.place_region(*HOPELESS)
    design = stop.value.design
    assert not design.success and "interrupted" in design.message
    np.testing.assert_array_equal(design.K, best.K)
    assert judge.pole_error(HOPELESS[0], design.K, design.poles) < 1e-6


def test_an_interrupted_observer_is_not_left_transposed(interrupt_after):
    A, C, poles = F8.plant.A, F8.plant.C, [-1, -2, -3, -4]
    interrupt_after(1)
    with pytest.raises(jp.DesignInterrupted) as stop:
        jp.place_observer(A, C, poles)
    assert judge.pole_error((A, np.eye(4), C), stop.value.design.K, poles) < 1e-6


def test_the_command_writes_what_it_has(interrupt_after, tmp_path):
    jp.save(tmp_path / "plant.json", jp.System(*HOPELESS[0]))
    interrupt_after(2)
    flags = ["--min-decay", "2", "--min-damping", "0.01", "--output"]
    arguments = ["region", tmp_path / "plant.json", *flags, tmp_path / "design.json"]
    assert main([str(x) for x in arguments]) == 130
    design = jp.load(tmp_path / "design.json")
    assert design.stats.starts == 2 and not design.success


def test_an_interrupt_does_not_wait_for_compiled_code(monkeypatch):
    released, ended = threading.Event(), []

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(progress.Work, "show", interrupt)
    with pytest.raises(KeyboardInterrupt):
        progress.Work().wait_for(lambda: ended.append(released.wait(60)))
    assert not ended
    released.set()


@pytest.mark.parametrize(
    ("terminal", "setting", "shown"),
    [(True, "", True), (True, "0", False), (False, "", False)],
)
def test_long_work_is_shown_on_a_terminal(
    monkeypatch, capsys, terminal, setting, shown
):
    monkeypatch.setattr(progress, "_SILENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setenv("JAXPOLE_PROGRESS", setting)
    design = jp.place_region(*HOPELESS, starts=2, throw=False)
    text = capsys.readouterr().err
    assert (f"best margin {design.margin:.3g}" in text) if shown else (text == "")


def test_a_stream_without_isatty_is_not_watched(monkeypatch):
    monkeypatch.setattr(progress, "_SILENCE", 0)
    monkeypatch.setattr(sys, "stderr", object())
    assert jp.place_region(*HOPELESS, starts=2, throw=False).stats.starts == 2


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_an_interrupt_inside_a_finaliser_is_not_lost():
    class Garbage:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    @compiled()
    def traced_slowly(x):
        Garbage()
        return x + 1

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), precision_of(()):
            traced_slowly(np.ones(2))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
