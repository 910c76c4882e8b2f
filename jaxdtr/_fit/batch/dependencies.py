"""Which of jaxdtr's source a compiled program depends on, found without tracing it.

The search starts from the program's function and static arguments, and follows every name that
their code mentions. A method counts only if its class was reached and some code that was reached
has its name. So editing a message or a plot leaves the compiled fits valid.
"""

import sys
from collections.abc import Iterable, Mapping
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import jax

from jaxdtr._common.pickling import closed_over, codes_in, is_ours

# Where a property, a partial, a jitted function or a custom derivative keeps what it wraps.
_WRAPPED = ("__wrapped__", "__func__", "fget", "func", "args", "keywords", "jvp")


class Dependencies(NamedTuple):
    """Source files, and the global values that their code reads, which may come from others."""

    files: set[str]
    globals: dict[tuple[str, str], Any]


def dependencies_of(program: Any) -> Dependencies:
    found = Dependencies(set(), {})
    names: set[str] = set()
    namespaces: list[Any] = []  # classes and modules, whose members are reached by name
    seen: dict[int, Any] = {}
    waiting = [program]
    while waiting:
        thing = waiting.pop()
        if id(thing) not in seen:
            seen[id(thing)] = thing
            if isinstance(thing, FunctionType) and is_ours(thing):
                own_names = {name for code in codes_in(thing.__code__) for name in code.co_names}
                read = {k: thing.__globals__[k] for k in own_names & thing.__globals__.keys()}
                names |= own_names
                found.files.add(sys.modules[thing.__module__].__file__ or "")
                found.globals.update({(thing.__module__, k): value for k, value in read.items()})
                waiting += [read, closed_over(thing), thing.__defaults__, thing.__kwdefaults__]
            elif isinstance(thing, type) and is_ours(thing):
                found.files.add(sys.modules[thing.__module__].__file__ or "")
                namespaces.append(thing)
            elif isinstance(thing, ModuleType) and thing.__name__.startswith("jaxdtr."):
                found.files.add(thing.__file__ or "")
                namespaces.append(thing)
            waiting += _parts(thing)
        if not waiting:  # The names just found may lead to more members.
            waiting = [m for each in namespaces for m in _members(each, names) if id(m) not in seen]
    return found


def _members(namespace: Any, names: set[str]) -> list[Any]:
    """Python calls special methods, such as ``__post_init__``, without anyone naming them."""
    return [
        member
        for name, member in vars(namespace).items()
        if name in names or (name.startswith("__") and isinstance(member, FunctionType))
    ]


def _parts(thing: Any) -> Iterable[Any]:
    if isinstance(thing, type):
        return thing.__bases__
    if isinstance(thing, jax.tree_util.PyTreeDef):
        return [thing.node_data(), *thing.children()]
    if isinstance(thing, Mapping):
        return [*thing, *thing.values()]
    if isinstance(thing, tuple | list | set | frozenset):
        return [type(thing), *thing]
    if is_ours(type(thing)):
        return [type(thing), *getattr(thing, "__dict__", {}).values()]
    if isinstance(thing, ModuleType):
        return ()
    return [getattr(thing, name) for name in _WRAPPED if hasattr(thing, name)]
