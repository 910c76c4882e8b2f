"""Writing files so that a reader sees the old contents or the new, never a part."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from traceback import clear_frames

from jaxdtr._common.errors import InputError

PathLike = str | os.PathLike[str]

_FORMATS = (
    *(".csv", ".json", ".htm", ".html", ".md", ".tex", ".rtf"),
    *(".doc", ".docx", ".odt", ".pdf", ".ppt", ".pptx", ".ods", ".xls", ".xlsx"),
    *(".tsv", ".dta", ".parquet", ".rds", ".rdata", ".sas7bdat", ".sav", ".xpt"),
    *(".eps", ".jpeg", ".jpg", ".png", ".svg", ".tif", ".tiff"),
)
_TABLES_READ: set[tuple[int, int, int]] = set()


def _identity(path: PathLike) -> tuple[int, int, int]:
    """What a file is, under any name or link. A deleted file's number may be used again."""
    status = Path(path).expanduser().stat()
    return status.st_dev, status.st_ino, status.st_mtime_ns


def remember_table(path: PathLike) -> None:
    _TABLES_READ.add(_identity(path))


def check_not_a_table(path: PathLike) -> None:
    """Refuse to put a regime or a report in the place of data that this process has read."""
    with suppress(OSError):
        if _identity(path) in _TABLES_READ:
            raise InputError(f"Will not write to {path}, which is an input. Give another name.")


def check_ending(path: PathLike, what: str, *endings: str, remedy: str = "") -> None:
    """Refuse a name that promises a format other than the one that would be written."""
    ending = Path(path).suffix.lower()
    if ending in _FORMATS and ending not in endings:
        raise InputError(
            f"{what}, so it cannot be written as {ending}. "
            f"Give a name that ends in {' or '.join(endings)}.{remedy}"
        )


def check_report_name(path: PathLike) -> None:
    remedy = " For a PDF, print that page from a browser; Word can open it too."
    check_ending(path, "The report is a web page", ".html", ".htm", remedy=remedy)
    check_not_a_table(path)


def check_regime_name(path: PathLike) -> None:
    check_not_a_table(path)
    if Path(path).expanduser().exists():  # It could be data that pandas or R read.
        check_ending(path, "That file exists, and a regime is JSON", ".json")


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        clear_frames(error.__traceback__)  # A half-written workbook must close before its buffer.
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error


def write_atomically(path: PathLike, contents: str | bytes) -> None:
    target = Path(os.path.realpath(Path(path).expanduser()))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    with writing(path), ExitStack() as cleanup:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is not an ordinary file. Give a file name.")
        # Renaming would replace even a file that its owner has protected.
        if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
            raise InputError(f"Cannot write {path}: it is read-only. Give another name.")
        partial.touch(0o600 if target.exists() else 0o666)
        cleanup.callback(partial.unlink, missing_ok=True)
        with partial.open("wb") as file:
            file.write(contents.encode() if isinstance(contents, str) else contents)
            file.flush()
            os.fsync(file.fileno())  # Otherwise a crash could leave an empty file in its place.
        if target.exists():
            _copy_permissions(target, partial)
        os.replace(partial, target)


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy a file's mode, and its owner and group as far as this user is allowed to."""
    status = old.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError, AttributeError):  # Windows has no chown.
            os.chown(new, owner, group)
    shutil.copymode(old, new)
