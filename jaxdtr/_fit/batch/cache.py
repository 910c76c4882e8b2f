"""Compiled programs that outlive the process, found again without tracing anything.

A program's name covers all that went into it. No name can cover a user's function, which may read
anything and may hold patients' data, so a program with one is never kept. jaxdtr's own functions
take all data as arguments.
"""

import dataclasses
import hashlib
import os
import pickle
import platform
import re
import subprocess
import sys
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import takewhile
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxdtr._common.sources import __version__, are_as_imported
from jaxdtr._fit.batch import store
from jaxdtr._fit.batch.dependencies import dependencies_of

_PROCESSOR = ("vendor_id", "model name", "flags", "CPU implementer", "CPU part", "Features", "cpu")
_this_thread = threading.local()


class _NotOursError(Exception):
    pass


def name_of(program: Any, device: Any) -> str | None:
    """None if it is not to be kept. `program` holds its function, options and arguments' shapes."""
    try:
        if store.location() is None or not are_as_imported():
            return None
        described = [_describe(program), _surroundings(), _settings(), _describe_device(device)]
        described.append(_describe_source(program))
    except (_NotOursError, OSError):
        return None
    return hashlib.sha256(repr(described).encode()).hexdigest()


def load(name: str, device: Any) -> Any:
    if (contents := store.read(name)) is None:
        return None
    with suppress(Exception):  # XLA refuses a program in many ways, and each means compiling it.
        program, inputs, outputs = pickle.loads(zlib.decompress(contents))
        if b"lapack_" in program:
            # JAX links LAPACK only as it lowers a call of it. Until then, such a program crashes.
            one = jax.ShapeDtypeStruct((1, 1), "float32")
            jax.jit(jax.lax.linalg.cholesky).trace(one).lower(lowering_platforms=("cpu",))
        return serialize_executable.deserialize_and_load(
            program, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    return None


def compile_and_save(name: str, compile_program: Callable[[], Any]) -> Any:
    """A program that JAX takes from a cache of its own is not saved, as it would have no code."""
    _listen_to_jax()
    _this_thread.used_jax_cache = False
    compiled = compile_program()
    if not _this_thread.used_jax_cache:
        with suppress(Exception):  # Not every backend can serialise a program.
            contents = pickle.dumps(serialize_executable.serialize(compiled))
            store.write(name, zlib.compress(contents, 1))
    return compiled


@cache
def _listen_to_jax() -> None:
    def listen(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _this_thread.used_jax_cache = True

    jax.monitoring.register_event_listener(listen)


def kept_sizes(kind: Any) -> list[int]:
    """The padded sizes of study that any process has chosen and compiled, the oldest first."""
    prefix = name_of(kind, None)
    found = (re.search(r"-(\d+)-(\d+)$", name) for name in (store.names(prefix) if prefix else ()))
    return [size for _, size in sorted((int(m[1]), int(m[2])) for m in found if m)]


def keep_size(kind: Any, size: int) -> None:
    if prefix := name_of(kind, None):
        store.write(f"{prefix}-{time.time_ns()}-{size}", b"")


def _describe(thing: Any) -> Any:
    """In terms that mean the same in another process."""
    if thing is None or type(thing) in (bool, int, float, str) or isinstance(thing, np.dtype):
        return repr(thing)
    if isinstance(thing, tuple | list):
        return [_describe(each) for each in thing]
    if isinstance(thing, dict):
        return _describe(list(thing.items()))
    if isinstance(thing, set | frozenset):
        return sorted(repr(_describe(each)) for each in thing)
    if isinstance(thing, np.ndarray | np.generic | re.Pattern):
        return _describe(thing.pattern if isinstance(thing, re.Pattern) else thing.tolist())
    if isinstance(thing, FunctionType | type):
        home = sys.modules.get(thing.__module__)
        is_ours = (
            str(thing.__module__).startswith("jaxdtr.") and vars(home).get(thing.__name__) is thing
        )
        if is_ours or thing in (bool, int, float):
            return thing.__module__, thing.__name__
    elif isinstance(thing, jax.tree_util.PyTreeDef):
        return str(thing)
    elif dataclasses.is_dataclass(thing):
        compared = [getattr(thing, f.name) for f in dataclasses.fields(thing) if f.compare]
        return _describe([type(thing), *compared])
    raise _NotOursError


def _describe_source(program: Any) -> list[Any]:
    """The files whose code the program runs, and the constants that this code reads."""
    files, constants = dependencies_of(program)
    described: list[Any] = sorted(map(_file_digest, files))
    for name in sorted(constants):
        with suppress(_NotOursError):  # Another library's object is covered by its version.
            described.append(_describe(constants[name]))
    return described


@cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


@cache
def _surroundings() -> tuple[str, ...]:
    versions = __version__, jax.__version__, jaxlib.__version__, np.__version__, sys.version
    return *versions, platform.machine(), *_processor(), os.environ.get("XLA_FLAGS", "")


def _processor() -> list[str]:
    """A cluster shares one home between unlike machines, and a program suits only its own."""
    if sys.platform == "darwin":
        command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
        return [subprocess.run(command, capture_output=True, text=True).stdout]
    with open("/proc/cpuinfo") as file:
        first = takewhile(str.strip, file)
        return [line for line in first if line.partition(":")[0].strip() in _PROCESSOR]


def _settings() -> list[str]:
    """JAX's own, some of which change what it compiles."""
    values = sorted(jax.config.values.items())
    return [
        f"{name}={value}" for name, value in values if "cache" not in name and "log" not in name
    ]


def _describe_device(device: Any) -> Any:
    return device and (device.id, device.device_kind, device.client.platform_version)
