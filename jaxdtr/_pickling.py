"""Pickling objects that hold a user's functions, so that results can leave a process pool."""

from typing import Any

import cloudpickle


class PicklesFunctions:
    """Plain pickle cannot hold a lambda or a notebook's function, so cloudpickle packs these."""

    def __reduce__(self) -> Any:
        return _unpack, (type(self), cloudpickle.dumps(vars(self)))


def _unpack(kind: type, packed: bytes) -> Any:
    instance: Any = object.__new__(kind)
    vars(instance).update(cloudpickle.loads(packed))
    return instance
