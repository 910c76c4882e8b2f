"""Pickling objects that hold a user's functions, for workers and for results that leave them."""

import hashlib
import inspect
import io
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from contextvars import ContextVar
from functools import lru_cache
from types import BuiltinFunctionType, CodeType, FunctionType
from typing import Any

import cloudpickle

from jaxdtr._common.errors import Error

_is_to_run = ContextVar("is_to_run", default=False)


class PicklesFunctions:
    """A mixin that pickles by cloudpickle, as pickle refuses lambdas and notebooks' functions."""

    def __reduce__(self) -> Any:
        return _rebuilt, (type(self), pack(vars(self)))


def pack(thing: Any) -> bytes:
    """Pickle an object that may hold a user's functions.

    A function that is unpacked twice is the same object, so its compiled programs are reused.
    """
    buffer = io.BytesIO()
    _Packer(buffer).dump(thing)
    return buffer.getvalue()


def unpack(packed: bytes) -> Any:
    return _Unpacker(io.BytesIO(packed)).load()


def unpack_to_run(packed: bytes) -> Any:
    """Unpack on a worker, and raise an error if it has another version of one of the functions.

    A module's function is pickled by name, so the worker imports its own copy of the code.
    """
    token = _is_to_run.set(True)
    try:
        return unpack(packed)
    finally:
        _is_to_run.reset(token)


class _Packer(cloudpickle.Pickler):
    def persistent_id(self, thing: Any) -> tuple[int, bytes, str] | None:
        if not callable(thing) or isinstance(thing, type | BuiltinFunctionType) or is_ours(thing):
            return None
        # The id tells apart a function that was edited and reloaded, whose pickle may not change.
        return id(thing), cloudpickle.dumps(thing), _fingerprint(thing)


class _Unpacker(pickle.Unpickler):
    def persistent_load(self, packed: tuple[Any, ...]) -> Any:
        function = _function(*packed[:2])
        if _is_to_run.get() and packed[2] and _fingerprint(function) != packed[2]:
            raise Error(
                f"A worker has another version of {getattr(function, '__name__', 'a function')}, "
                "which has been edited since. Restart the workers, with this version of its file."
            )
        return function


def _fingerprint(function: Any) -> str:
    """A hash of a function's code, and of the functions and numbers that it uses from its package.

    It is empty for a function whose code is in its pickle.
    """
    function = getattr(function, "func", function)
    home = sys.modules.get(getattr(function, "__module__", ""))
    is_named = getattr(home, getattr(function, "__name__", ""), None) is function
    if not is_named or _package(function) == "__main__":
        return ""
    parts: list[Any] = []
    for each in reachable_functions(function):
        for code in codes_in(each.__code__):
            named = [each.__globals__.get(name) for name in code.co_names]
            values = (*code.co_consts, *(each.__defaults__ or ()))
            parts += [code.co_code, code.co_names, [v for v in values if type(v) is str]]
            parts += [v for v in (*values, *named) if _is_numeric(v)]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def as_it_stands(function: Any) -> Any:
    """A copy of a user's function that keeps the values which it reads now.

    A bootstrap traces the function long after the fit did, when a loop's variable may have moved
    on. While nothing changes the copy is the same object, so compiled programs are reused. A
    function of an imported module is pickled by name, and so is not copied.
    """
    if callable(function) and not is_ours(getattr(function, "func", function)):
        with suppress(Exception):  # One that cannot be hashed or pickled is used as it is.
            return _copy(function, version_of(function))
    return function


@lru_cache(maxsize=64)
def _copy(function: Any, version: str) -> Any:
    return cloudpickle.loads(cloudpickle.dumps(function))


def version_of(function: Any) -> str:
    """A hash that changes with the code of a function and with the values that it reads.

    A compiled program keeps the values that it was traced with, so it must not outlive them.
    """
    hashed = hashlib.sha256(_fingerprint(function).encode())
    for each in reachable_functions(function):
        names = {name for code in codes_in(each.__code__) for name in code.co_names}
        read = {name: each.__globals__[name] for name in sorted(names & each.__globals__.keys())}
        for value in (read | closed_over(each)).values():
            with suppress(Exception):  # What cannot be pickled is hardly a setting.
                hashed.update(cloudpickle.dumps(value))
    return hashed.hexdigest()


def is_ours(thing: Any) -> bool:
    return _package(thing) == "jaxdtr"


def reachable_functions(function: Any) -> Iterator[FunctionType]:
    """Yield a function and all those of its package that it refers to, directly or indirectly."""
    waiting, seen = [function], set()
    while waiting:
        each = waiting.pop()
        each = inspect.unwrap(getattr(each, "func", each))
        if not isinstance(each, FunctionType):  # A method, or an object that can be called.
            each = getattr(each, "__func__", type(each).__call__)
        if not isinstance(each, FunctionType) or each in seen:
            continue
        seen.add(each)
        yield each
        named = [each.__globals__.get(k) for c in codes_in(each.__code__) for k in c.co_names]
        named += closed_over(each).values()
        waiting += [v for v in named if callable(v) and _package(v) == _package(each)]


def closed_over(function: FunctionType) -> dict[str, Any]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # It has no value yet.
            values[name] = cell.cell_contents
    return values


def codes_in(code: CodeType) -> list[CodeType]:
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    return [code, *(nested for each in inner for nested in codes_in(each))]


def _is_numeric(value: Any) -> bool:
    return all(map(_is_numeric, value)) if type(value) is tuple else type(value) in (int, float)


def _package(thing: Any) -> str:
    return str(getattr(thing, "__module__", "")).partition(".")[0]


@lru_cache(maxsize=64)
def _function(_: int, packed: bytes) -> Any:
    return cloudpickle.loads(packed)


def _rebuilt(kind: type, packed: bytes) -> Any:
    instance: Any = object.__new__(kind)
    vars(instance).update(unpack(packed))
    return instance
