"""Replicates in chunks over threads, devices or executors, with progress and checkpoints."""

from jaxdtr._batch.cache import keep_size, kept_sizes
from jaxdtr._batch.checkpoint import Arrays, Identity, digest
from jaxdtr._batch.devices import Cost, bundle_size, call_size
from jaxdtr._batch.kernel import Resident, Tuning, call, float64
from jaxdtr._batch.lanes import Lanes, joined
from jaxdtr._batch.runner import Execution, Job, check_memory, run

__all__ = [
    "Arrays",
    "Cost",
    "Execution",
    "Identity",
    "Job",
    "Lanes",
    "Resident",
    "Tuning",
    "bundle_size",
    "call",
    "call_size",
    "check_memory",
    "digest",
    "float64",
    "joined",
    "keep_size",
    "kept_sizes",
    "run",
]
