"""Pickling objects that hold a user's functions, for workers and for results that leave them."""

import io
import pickle
from functools import lru_cache
from types import BuiltinFunctionType
from typing import Any

import cloudpickle

_FUNCTIONS_KEPT = 64


class PicklesFunctions:
    """Plain pickle cannot hold a lambda or a notebook's function, so cloudpickle packs these."""

    def __reduce__(self) -> Any:
        return _rebuilt, (type(self), pack(vars(self)))


def pack(thing: Any) -> bytes:
    """A function that is unpacked twice is the same object, so what it compiled is found again."""
    buffer = io.BytesIO()
    _Packer(buffer).dump(thing)
    return buffer.getvalue()


def unpack(packed: bytes) -> Any:
    return _Unpacker(io.BytesIO(packed)).load()


class _Packer(cloudpickle.Pickler):
    def persistent_id(self, thing: Any) -> tuple[int, bytes] | None:
        if not callable(thing) or isinstance(thing, type | BuiltinFunctionType):
            return None
        is_ours = str(getattr(thing, "__module__", "")).startswith("jaxdtr.")
        # With its identity, as a function that was edited and reloaded can pickle to the same.
        return None if is_ours else (id(thing), cloudpickle.dumps(thing))


class _Unpacker(pickle.Unpickler):
    def persistent_load(self, packed: tuple[int, bytes]) -> Any:
        return _function(*packed)


@lru_cache(_FUNCTIONS_KEPT)
def _function(_: int, packed: bytes) -> Any:
    return cloudpickle.loads(packed)


def _rebuilt(kind: type, packed: bytes) -> Any:
    instance: Any = object.__new__(kind)
    vars(instance).update(unpack(packed))
    return instance
