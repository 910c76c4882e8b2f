"""Long work shows a clock to someone who is watching, and to nobody else."""

import io
import sys
import time

import pytest
from helpers import SCENARIO, fit

from jaxdtr._common import progress
from jaxdtr._results import fit as fitting


class Terminal(io.StringIO):
    def isatty(self):
        return True


def slowly(*_, **__):
    time.sleep(0.2)


@pytest.fixture
def shown(monkeypatch):
    """What some work writes to a stream, if the clock has no patience."""
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(progress, "_TICK", 0.01)
    monkeypatch.setattr(progress.multiprocessing, "parent_process", lambda: None)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)

    def run(work, kind=Terminal):
        monkeypatch.setattr(sys, "stderr", stream := kind())
        work()
        return stream.getvalue()

    return run


def test_a_slow_question_shows_a_clock_and_then_wipes_it(shown, fitted, monkeypatch):
    monkeypatch.setattr(fitting, "regimes_test", slowly)
    *clocks, wiped, end = shown(fitted.test_regimes).split("\r")
    assert clocks[0] == "Working on test_regimes: 0 s"
    assert (wiped, end) == (" " * len(clocks[-1]), "")


def test_only_the_outermost_call_is_named(shown):
    outer = progress.shows_work(lambda: progress.shows_work(slowly, "inner")(), "outer")
    assert "outer" in (text := shown(outer))
    assert "inner" not in text


def test_a_log_file_a_quick_call_and_a_user_who_declines_get_nothing(shown, monkeypatch):
    work = progress.shows_work(slowly)
    assert shown(work, io.StringIO) == shown(lambda: work(progress=False)) == ""
    with progress.no_clock():
        assert shown(work) == ""
    monkeypatch.setattr(progress, "_PATIENCE", 600.0)
    assert shown(lambda: fit(SCENARIO.sample(1))) == ""


def test_an_error_leaves_no_clock_behind(shown):
    with pytest.raises(ZeroDivisionError):
        shown(progress.shows_work(lambda: 1 / 0))
    assert "slowly" in shown(progress.shows_work(slowly))
