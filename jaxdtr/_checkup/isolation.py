"""Work in processes of its own, within a budget of time.

A fault on a card can abort its process, hang it, or spoil all its later work. JAX also keeps only
one peak of memory for a process.
"""

import multiprocessing
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from jaxdtr._common.errors import Error

Findings = dict[str, Any]
_MOST_SHARE = 1 / 3  # of the budget for one job, so that a hang leaves time for the others
_TIME_TO_EXIT = 5  # seconds


class Budget:
    """The time that is left of some `minutes`."""

    def __init__(self, minutes: float) -> None:
        self._longest, self._end = 60 * minutes * _MOST_SHARE, time.monotonic() + 60 * minutes

    def run(self, function: Callable[..., Findings], *arguments: Any) -> Findings:
        """What the function returns in a new process, or else the `error` that stopped it."""
        if (seconds := min(self._longest, self._end - time.monotonic())) <= 0:
            return {"error": "There was no time left to start it. Give more --minutes."}
        context = multiprocessing.get_context("spawn")
        here, there = context.Pipe(duplex=False)
        process = context.Process(target=_answer, args=(there, function, *arguments))
        process.start()
        there.close()
        try:
            if not here.poll(seconds):
                return {
                    "error": f"It was stopped after {seconds:.0f} seconds. Give more --minutes."
                }
            findings = here.recv()
            process.join(_TIME_TO_EXIT)
            return findings
        except EOFError:
            process.join()
            return {"error": f"Its process died, with exit code {process.exitcode}."}
        finally:
            process.kill()
            process.join()
            here.close()


def _answer(pipe: Connection, function: Callable[..., Findings], *arguments: Any) -> None:
    try:
        pipe.send(function(*arguments))
    except Exception as error:
        kind = "" if isinstance(error, Error) else f"{type(error).__name__}: "
        pipe.send({"error": f"{kind}{error}"})
