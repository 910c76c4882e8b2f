"""Sending chunks to threads, a ``concurrent.futures`` executor or a Dask cluster.

Each backend takes ``(label, task, argument)`` chunks lazily, keeps a bounded number in flight,
and yields ``(label, result)`` as they finish.
"""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent import futures
from itertools import islice
from queue import SimpleQueue
from typing import Any

import cloudpickle
import jax

from jaxdtr._errors import Error, InputError, warn

Task = Callable[[Any, Any], Any]
Chunk = tuple[Any, Task, Any]
_TASKS_KEPT = 8

_worker_tasks: OrderedDict[str, Task] = OrderedDict()
_worker_lock = threading.Lock()


def backend(executor: Any, devices: list[Any]) -> Callable[[Iterator[Chunk]], Iterator[Any]]:
    if _would_fork(executor):
        warn(
            "This ProcessPoolExecutor forks, which can hang once JAX has started, so the work runs "
            "on this process's threads instead, with the same results. To use the pool, create "
            'it with mp_context=multiprocessing.get_context("spawn").'
        )
        executor = None
    if executor is None:
        return lambda chunks: _on_threads(chunks, devices)
    if hasattr(executor, "scheduler_info"):
        return lambda chunks: _on_dask(chunks, executor)
    if hasattr(executor, "submit"):
        return lambda chunks: _on_executor(chunks, executor)
    raise InputError(
        f"executor must be a Dask Client or a concurrent.futures executor, not {executor!r}."
    )


def _would_fork(executor: Any) -> bool:
    context = getattr(executor, "_mp_context", None)
    return context is not None and context.get_start_method() == "fork"


def _on_threads(chunks: Iterator[Chunk], devices: list[Any]) -> Iterator[Any]:
    idle: SimpleQueue[Any] = SimpleQueue()
    for device in devices:
        idle.put(device)

    def work(task: Task, argument: Any) -> Any:
        device = idle.get()
        try:
            return task(argument, device)
        finally:
            idle.put(device)

    with futures.ThreadPoolExecutor(len(devices), "jaxdtr") as pool:
        yield from _drain(chunks, lambda *chunk: pool.submit(work, *chunk), 2 * len(devices))


def _on_executor(chunks: Iterator[Chunk], executor: Any) -> Iterator[Any]:
    """A pool cannot address its workers, so a task's data follow only when a worker lacks them."""
    packed: dict[Task, tuple[str, bytes]] = {}

    def submit(task: Task, argument: Any, with_data: bool = False) -> Any:
        if task not in packed:
            packed[task] = uuid.uuid4().hex, cloudpickle.dumps(task)
        token, data = packed[task]
        return executor.submit(_run_on_worker, token, data if with_data else None, argument)

    try:
        yield from _drain(chunks, submit, getattr(executor, "_max_workers", 32))
    except futures.BrokenExecutor as error:
        raise Error(
            f"The executor stopped working ({error}). Chunks in a checkpoint= are kept: repeat "
            "the call with a new executor."
        ) from error


def _on_dask(chunks: Iterator[Chunk], client: Any) -> Iterator[Any]:
    from distributed import wait

    packed: dict[Task, tuple[str, Any]] = {}

    def submit(task: Task, argument: Any) -> Any:
        if task not in packed:
            # A result, unlike scattered data, is made again if the workers that hold it die.
            token = uuid.uuid4().hex
            packed[task] = token, client.submit(bytes, cloudpickle.dumps(task), key=f"data-{token}")
        return client.submit(_run_on_worker, *packed[task], argument, pure=False)

    in_flight = max(64, 4 * sum(client.nthreads().values()))
    yield from _drain(chunks, submit, in_flight, lambda pending, **how: wait(list(pending), **how))


def _drain(
    chunks: Iterator[Chunk],
    submit: Callable[..., Any],
    in_flight: int,
    wait: Callable[..., Any] = futures.wait,
) -> Iterator[Any]:
    pending: dict[Any, Chunk] = {}
    try:
        while True:
            for chunk in islice(chunks, in_flight - len(pending)):
                pending[submit(*chunk[1:])] = chunk
            if not pending:
                return
            for future in wait(pending, return_when="FIRST_COMPLETED").done:
                chunk, result = pending.pop(future), future.result()
                if result is None:
                    pending[submit(*chunk[1:], True)] = chunk
                else:
                    yield chunk[0], result
    finally:
        for future in pending:
            future.cancel()


def _run_on_worker(token: str, data: bytes | None, argument: Any) -> Any:
    """Run a chunk, or return None to ask for the task's data."""
    with _worker_lock:
        if token not in _worker_tasks:
            if data is None:
                return None
            _worker_tasks[token] = cloudpickle.loads(data)
            if len(_worker_tasks) > _TASKS_KEPT:
                _worker_tasks.popitem(last=False)
        task = _worker_tasks[token]
    return task(argument, jax.local_devices()[0])
