"""The folder in which compiled programs are kept between processes.

Its files are code. So it is used only if it is this user's and nobody else can write to it, and
each file is judged by the descriptor that it is read from. A failure here costs only time.
"""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_path

_MOST_BYTES = 256 * 2**20
_LEAST_BYTES = 4096  # what even an empty file is counted as
_SUFFIX = ".jaxdtr"  # Nothing else is ever deleted, since the user may name any folder.
_DIGEST = hashlib.sha256().digest_size


def location() -> Path | None:
    """None if it is turned off, or if this system cannot say who may write to a folder."""
    given = os.environ.get("JAXDTR_CACHE", "")
    if given.lower() in ("off", "0", "false", "no") or not hasattr(os, "geteuid"):
        return None
    return Path(os.path.expanduser(given)) if given else user_cache_path("jaxdtr")


def read(name: str) -> bytes | None:
    with suppress(OSError), _folder() as folder:
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        with open(os.open(name + _SUFFIX, flags, dir_fd=folder), "rb") as file:
            _require_ours(file.fileno())
            digest, contents = file.read(_DIGEST), file.read()
            with suppress(OSError):
                os.utime(file.fileno())  # It is now the last to be let go.
            return contents if digest == _digest(name, contents) else None
    return None


def write(name: str, contents: bytes) -> None:
    with suppress(OSError), _folder(create=True) as folder:
        partial = f"{uuid.uuid4().hex}.partial{_SUFFIX}"
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        try:
            with open(os.open(partial, flags, 0o600, dir_fd=folder), "wb") as file:
                file.write(_digest(name, contents) + contents)
            os.replace(partial, name + _SUFFIX, src_dir_fd=folder, dst_dir_fd=folder)
        except OSError:
            os.unlink(partial, dir_fd=folder)
        _trim(folder)


def names(prefix: str) -> list[str]:
    with suppress(OSError), _folder() as folder:
        found = (name for name in os.listdir(folder) if name.endswith(_SUFFIX))
        return [name.removesuffix(_SUFFIX) for name in found if name.startswith(prefix)]
    return []


@contextmanager
def _folder(create: bool = False) -> Iterator[int]:
    if (path := location()) is None:
        raise FileNotFoundError
    if create:
        path.mkdir(0o700, parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        _require_ours(descriptor)
        yield descriptor
    finally:
        os.close(descriptor)


def _require_ours(descriptor: int) -> None:
    status = os.fstat(descriptor)
    if status.st_uid != os.geteuid() or status.st_mode & 0o022:
        raise PermissionError


def _digest(name: str, contents: bytes) -> bytes:
    """With the name, so that one program cannot pass for another."""
    return hashlib.sha256(name.encode() + contents).digest()


def _trim(folder: int) -> None:
    """Let the least recently used go. Another process may be doing the same."""
    files = []
    for name in os.listdir(folder):
        with suppress(OSError):
            if name.endswith(_SUFFIX):
                status = os.stat(name, dir_fd=folder, follow_symlinks=False)
                files.append((status.st_mtime, max(status.st_size, _LEAST_BYTES), name))
    total = 0
    for _, size, name in sorted(files, reverse=True):
        total += size
        if total > _MOST_BYTES:
            with suppress(OSError):
                os.unlink(name, dir_fd=folder)
