"""Sending chunks to threads, a ``concurrent.futures`` executor or a Dask cluster.

Each takes ``(label, task, argument)`` chunks lazily, keeps a bounded number in flight, and yields
``(label, result)`` as they finish.
"""

import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from jaxdtr._common.errors import Error, InputError
from jaxdtr._common.notes import warn
from jaxdtr._common.pickling import pack, unpack_to_run
from jaxdtr._fit.batch import devices
from jaxdtr._fit.batch.devices import Cost
from jaxdtr._fit.batch.kernel import chosen_devices, chosen_platform

Task = Callable[[Any, Any], Any]
Chunk = tuple[Any, Task, Any]
_TASKS_KEPT = 8
_LOOK_EVERY = 0.5  # seconds between checks of a cluster's size
_PATIENCE = 10.0  # seconds with no worker, before the user is told
_CALLS_PER_MESSAGE = 16  # A scheduler handles about a thousand messages a second.

_worker_tasks: OrderedDict[str, Task] = OrderedDict()
_worker_lock = threading.Lock()


def usable(executor: Any) -> Any:
    """The user's `executor`, or None if the work must run on this process's threads."""
    if executor is not None and not any(hasattr(executor, a) for a in ("scheduler_info", "submit")):
        raise InputError(
            f"executor must be a Dask Client or a concurrent.futures executor, not {executor!r}."
        )
    context = getattr(executor, "_mp_context", None)
    # A fork server is no safer, since it imports the user's script, which may start JAX.
    if context is None or context.get_start_method() not in ("fork", "forkserver"):
        return executor
    warn(
        "This ProcessPoolExecutor forks, which can hang once JAX has started, so the work runs "
        "on this process's threads instead, with the same results. To use the pool, create "
        'it with mp_context=multiprocessing.get_context("spawn").'
    )
    return None


def backend(executor: Any, costs: list[Cost]) -> "_Workers":
    """The workers for a `usable` executor, or for this process's threads if there is none."""
    if executor is None:
        return _Threads(devices.slots(costs))
    return _Cluster(executor) if hasattr(executor, "scheduler_info") else _Pool(executor)


class _Workers(ABC):
    @abstractmethod
    def chunk_size(self, cost: Cost, count: int) -> int:
        """The items in one chunk of a job of `count`, given the workers that there are now."""

    @abstractmethod
    def in_flight(self) -> int: ...

    @abstractmethod
    def submit(self, task: Task, argument: Any, with_data: bool = False) -> Any: ...

    def finished(self, pending: list[Any]) -> Iterable[Any]:
        return futures.wait(pending, return_when="FIRST_COMPLETED").done

    def run(self, chunks: Iterator[Chunk]) -> Generator[Any, None, None]:
        pending: dict[Any, Chunk] = {}
        try:
            while True:
                for chunk in islice(chunks, max(self.in_flight() - len(pending), 0)):
                    pending[self.submit(*chunk[1:])] = chunk
                if not pending:
                    return
                for future in self.finished(list(pending)):
                    chunk, result = pending.pop(future), future.result()
                    if result is None:  # The worker lacks the task's data.
                        pending[self.submit(*chunk[1:], with_data=True)] = chunk
                    else:
                        yield chunk[0], result
        finally:
            for future in pending:
                future.cancel()


class _Threads(_Workers):
    def __init__(self, slots: list[Any]) -> None:
        self._slots, self._pool = slots, futures.ThreadPoolExecutor(len(slots), "jaxdtr")

    def chunk_size(self, cost: Cost, count: int) -> int:
        first = self._slots[0]
        workers = len(self._slots if first.platform == "cpu" else set(map(id, self._slots)))
        return devices.chunk_size(count, devices.call_size(first, cost), workers)

    def in_flight(self) -> int:
        return 2 * len(self._slots)

    def submit(self, task: Task, argument: Any, with_data: bool = False) -> Any:
        return self._pool.submit(self._work, task, argument)

    def run(self, chunks: Iterator[Chunk]) -> Generator[Any, None, None]:
        with self._pool:
            yield from super().run(chunks)

    def _work(self, task: Task, argument: Any) -> Any:
        with devices.least_busy(self._slots) as device:
            return task(argument, device)


class _Pool(_Workers):
    """A ``concurrent.futures`` executor.

    It cannot address a particular worker, so a task's data are sent only when a worker asks.
    """

    _keeps_data = False

    def __init__(self, executor: Any) -> None:
        self._executor, self._platform = executor, chosen_platform()
        self._packed: dict[Task, tuple[str, Any]] = {}
        self._call_sizes: dict[Cost, int] = {}

    def chunk_size(self, cost: Cost, count: int) -> int:
        if cost not in self._call_sizes:  # A worker's device may be quite unlike this machine's.
            asked = self._send("", None, cost)
            while not self.finished([asked]):
                continue
            self._call_sizes[cost] = asked.result()
        per_call, workers = self._call_sizes[cost], self._threads()
        # Several rounds leave work for workers that join late, and lose little if one dies.
        calls = min(max(count // (8 * workers * per_call), 1), _CALLS_PER_MESSAGE)
        return devices.chunk_size(count, per_call, workers, calls)

    def in_flight(self) -> int:
        return self._threads()

    def submit(self, task: Task, argument: Any, with_data: bool = False) -> Any:
        if task not in self._packed:
            token = uuid.uuid4().hex
            self._packed[task] = token, self._stored(token, pack(task))
        token, data = self._packed[task]
        return self._send(token, data if with_data or self._keeps_data else None, argument)

    def run(self, chunks: Iterator[Chunk]) -> Generator[Any, None, None]:
        try:
            yield from super().run(chunks)
        except futures.BrokenExecutor as error:
            raise Error(
                f"The executor stopped working ({error}). Chunks in a checkpoint= are kept: repeat "
                "the call with a new executor."
            ) from error

    def _stored(self, token: str, data: bytes) -> Any:
        return data

    def _threads(self) -> int:
        return getattr(self._executor, "_max_workers", 32)

    def _send(self, token: str, data: Any, argument: Any) -> Any:
        return self._executor.submit(_run_on_worker, token, data, argument, self._platform)


class _Cluster(_Pool):
    """A Dask cluster, whose workers come and go."""

    _keeps_data = True  # The cluster stores a task's data, so a message needs only their key.

    def __init__(self, client: Any) -> None:
        super().__init__(client)
        self._count, self._counted_at, self._has_warned = 0, -np.inf, False
        self._seen_at = time.monotonic()

    def in_flight(self) -> int:
        return max(64, 4 * self._threads())  # A queue is what makes an adaptive cluster grow.

    def _stored(self, token: str, data: bytes) -> Any:
        # A result, unlike scattered data, is made again if the workers that hold it die.
        return self._executor.submit(bytes, data, key=f"data-{token}")

    def finished(self, pending: list[Any]) -> Iterable[Any]:
        from distributed import wait

        with suppress(TimeoutError), self._executor.as_current():
            return wait(pending, _LOOK_EVERY, "FIRST_COMPLETED").done
        self._threads()  # This updates when a worker was last seen.
        if time.monotonic() - self._seen_at > _PATIENCE and not self._has_warned:
            self._has_warned = True
            warn("The Dask cluster has no workers. The run will go on as soon as one joins.")
        return ()

    def _threads(self) -> int:
        if (now := time.monotonic()) - self._counted_at > _LOOK_EVERY or not self._count:
            self._count, self._counted_at = sum(self._executor.nthreads().values()), now
            self._seen_at = now if self._count else self._seen_at
        return max(self._count, 1)

    def _send(self, token: str, data: Any, argument: Any) -> Any:
        return self._executor.submit(
            _run_on_worker, token, data, argument, self._platform, pure=False
        )


def _run_on_worker(token: str, data: bytes | None, argument: Any, platform: str | None) -> Any:
    """Run a chunk, or return None to ask for the task's data.

    With an empty `token`, `argument` is a Cost, and the result is the call size on this worker.
    """
    if not token:
        return devices.call_size(chosen_devices(platform)[0], argument)
    with _worker_lock:
        if token not in _worker_tasks:
            if data is None:
                return None
            _worker_tasks[token] = unpack_to_run(data)
            if len(_worker_tasks) > _TASKS_KEPT:
                _worker_tasks.popitem(last=False)
        task = _worker_tasks[token]
    with devices.least_busy(chosen_devices(platform)) as device:
        return task(argument, device)
