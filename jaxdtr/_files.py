"""Writing files so that a reader sees the old contents or the new, never a part."""

import os
import uuid
from pathlib import Path

from jaxdtr._errors import InputError

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, contents: str | bytes) -> None:
    target = Path(os.path.realpath(Path(path).expanduser()))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    data = contents.encode() if isinstance(contents, str) else contents
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is not an ordinary file. Give a file name.")
        partial.write_bytes(data)
        os.replace(partial, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        if os.path.lexists(partial):
            partial.unlink()
