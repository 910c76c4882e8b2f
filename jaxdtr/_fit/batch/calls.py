"""Running a kernel over a chunk's lanes, in calls of one shape that suit the device."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdtr._fit.batch import devices
from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.batch.devices import Cost
from jaxdtr._fit.batch.kernel import Resident, call

_FEW = 64  # stragglers in one vmap on an accelerator


class KernelTask:
    """The base of a task whose kernels are ``kernel(*static, batch, shared, inputs, count)``."""

    def __init__(self, shared: Resident, cost: Cost) -> None:
        self.shared, self.cost = shared, cost
        self._most_at_once, self._longest = np.inf, 1

    def run(
        self,
        kernel: Callable[..., Any],
        static: tuple[Any, ...],
        inputs: Any,
        device: Any,
        only: np.ndarray | None = None,
    ) -> Arrays:
        """Its output as flat arrays, named by their paths, for every lane or `only` for some."""
        items = np.arange(len(jax.tree.leaves(inputs)[0])) if only is None else only
        parts, self._longest = [], max(self._longest, len(items))  # A last, short chunk is padded.
        while len(items):
            batch, size = self._shape(device, self._longest if only is None else _FEW)
            now = items[:size]
            padded = now[np.minimum(np.arange(size), len(now) - 1)]
            arrays = self.shared.on(device), jax.tree.map(lambda a, k=padded: a[k], inputs)
            try:
                output = call(
                    kernel,
                    (*static, batch),
                    *arrays,
                    np.int32(len(now)),
                    tuning="many_threads",
                    device=device,
                )
            except jax.errors.JaxRuntimeError as error:
                if batch == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                self._most_at_once = batch // 2
                continue
            parts.append(_flat(output, len(now)))
            items = items[size:]
        return joined(parts)

    def _shape(self, device: Any, wanted: int) -> tuple[int, int]:
        """The lanes in one vmap, and in one call. On a CPU neither depends on the chunk."""
        batch = int(min(devices.batch_size(device, self.cost), self._most_at_once))
        if device.platform == "cpu":
            return batch, devices.call_size(device, self.cost) // batch * batch
        return (min(batch, devices.rounded_up(wanted)),) * 2


def joined(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _flat(output: Any, count: int) -> Arrays:
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): values[:count]
        for path, values in jax.tree.leaves_with_path(output)
    }
