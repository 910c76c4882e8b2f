"""Running jobs chunk by chunk and gathering their results."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np

from jaxdtr._common.checks import whole_number
from jaxdtr._common.files import PathLike
from jaxdtr._common.limits import require_memory
from jaxdtr._common.notes import warn
from jaxdtr._common.progress import progress_bar
from jaxdtr._fit.batch.checkpoint import Arrays, Checkpoint, Identity
from jaxdtr._fit.batch.devices import Cost, KernelTask
from jaxdtr._fit.batch.executors import Chunk, Task, backend, usable

_RECOMPUTED = 8  # stored items of each job
_COPIES_OF_RESULTS = 4  # as arrays, as a frame, and while summarising


@dataclass(frozen=True)
class Job:
    """`count` items. ``task(arguments(items), device)`` returns arrays with a row for each.

    An item's result must depend only on its number, so that chunks can run anywhere, in any order.
    A chunk from an older format of checkpoint is kept if it `is_still_right`. A job that runs the
    user's code gives its main `figures`, so that stored results can be checked by recomputing them.
    """

    name: str
    count: int
    task: Task
    arguments: Callable[[np.ndarray], Any]
    cost: Cost
    result_bytes: int
    is_still_right: Callable[[int, Arrays], bool] = lambda version, chunk: True
    figures: Callable[[Arrays], np.ndarray] | None = None


@dataclass(frozen=True)
class Execution:
    """The user's choices of where and how to run."""

    executor: Any = None
    checkpoint: PathLike | None = None
    chunk_size: int | None = None
    progress: bool | None = None


def run(
    jobs: Sequence[Job],
    execution: Execution,
    label: str,
    identity: Callable[[], Identity] | None = None,
) -> list[Arrays]:
    """The results of each job. Only a run with an `identity` is checkpointed."""
    total = sum(job.count for job in jobs)
    kept = _COPIES_OF_RESULTS * total * max(job.result_bytes for job in jobs)
    needed = kept + max(job.cost.memory for job in jobs)
    require_memory(needed, f"{total:,} replicates", "Ask for fewer.")
    if execution.chunk_size is not None:
        size = whole_number("chunk_size", execution.chunk_size, least=1)
        execution = replace(execution, chunk_size=size)
    execution = replace(execution, executor=usable(execution.executor))
    for job in jobs:
        if isinstance(job.task, KernelTask):
            job.task.chunk_size = execution.chunk_size
    gathered = [_Gathered(job) for job in jobs]
    store = None
    if execution.checkpoint is not None and identity is not None:
        store = Checkpoint(execution.checkpoint, identity())
        for results in gathered:
            for start, arrays in store.chunks(results.job.name, results.job.is_still_right):
                results.add(start, arrays)
    workers = backend(execution.executor, [job.cost for job in jobs])

    def chunk_size(job: Job) -> int:
        return execution.chunk_size or workers.chunk_size(job.cost, job.count)

    if store is not None:
        _check_stored(store, gathered, execution)
    queues = [results.missing_chunks(chunk_size) for results in gathered]
    # Each job's first chunk goes first, so that different kernels compile side by side.
    chunks = chain(*(islice(queue, 1) for queue in queues), *queues)

    done = sum(int(results.have.sum()) for results in gathered)
    with (
        progress_bar(label, total, done, execution.progress) as bar,
        closing(workers.run(chunks)) as finished,
    ):
        for (results, start, stop), arrays in finished:
            if store is not None:
                store.save(results.job.name, start, stop, arrays)
            results.add(start, arrays)
            bar.update(stop - start)
    return [results.arrays for results in gathered]


def _check_stored(store: Checkpoint, gathered: list["_Gathered"], execution: Execution) -> None:
    """Recompute a few stored items, since the user's code may have been edited since they were."""
    checked = [each for each in gathered if each.job.figures and each.have.any()]
    if not checked:
        return
    items = {each: np.flatnonzero(each.have)[:_RECOMPUTED] for each in checked}

    def recomputed(some: list[_Gathered]) -> dict[_Gathered, Arrays]:
        chunks = ((each, each.job.task, each.job.arguments(items[each])) for each in some)
        workers = backend(execution.executor, [each.job.cost for each in some])
        with closing(workers.run(chunks)) as finished:
            return dict(finished)

    fresh = recomputed(checked)
    for each in checked:
        stored = {name: values[items[each]] for name, values in each.arrays.items()}
        changed = _differ(each.job, stored, fresh[each])
        # A function that draws its own random numbers differs every time, and cannot be checked.
        if not changed.any() or _differ(each.job, fresh[each], recomputed([each])[each]).any():
            continue
        if changed.mean() > 0.25:
            raise store.refusal()
        warn(
            f"Of {len(changed)} replicates in the checkpoint that were recomputed, {changed.sum()} "
            "now give other numbers. That can follow an upgrade, or an edit to the estimator or "
            "scenario. To be safe, start a new folder."
        )


def _differ(job: Job, first: Arrays, second: Arrays) -> np.ndarray:
    """For each item, whether its figures differ by far more than a solver's tolerance."""
    one, other = (np.nan_to_num(job.figures(arrays)) for arrays in (first, second))  # type: ignore[misc]
    size = np.maximum(np.abs(one), np.abs(other)).mean(axis=0)
    return (np.abs(one - other) > 1e-4 * size).any(axis=1)


class _Gathered:
    """One job's results so far. `have` marks the items that are done."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.arrays: Arrays = {}
        self.have = np.zeros(job.count, bool)

    def add(self, start: int, arrays: Arrays) -> None:
        for name, values in arrays.items():
            if name not in self.arrays:
                self.arrays[name] = np.zeros((self.job.count, *values.shape[1:]), values.dtype)
            # A checkpoint may hold more than is now asked for.
            span = slice(start, start + len(values))
            self.arrays[name][span] = values[: len(self.have[span])]
            self.have[span] = True

    def missing_chunks(self, size: Callable[[Job], int]) -> Iterator[Chunk]:
        """The chunks still to run. `size` is asked for each, since a cluster may grow."""
        edges = np.flatnonzero(np.diff(~self.have, prepend=False, append=False))
        for start, end in edges.reshape(-1, 2).tolist():
            while start < end:
                stop = min(start + size(self.job), end)
                yield (self, start, stop), self.job.task, self.job.arguments(np.arange(start, stop))
                start = stop
