"""Writing files so that a reader sees the old contents or the new, never a part."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from jaxdtr._common.errors import InputError

PathLike = str | os.PathLike[str]

_FORMATS = (
    *(".csv", ".json", ".htm", ".html", ".md", ".tex", ".rtf"),
    *(".doc", ".docx", ".odt", ".pdf", ".ppt", ".pptx", ".ods", ".xls", ".xlsx"),
    *(".dta", ".parquet", ".rds", ".sav", ".eps", ".jpeg", ".jpg", ".png", ".svg", ".tif", ".tiff"),
)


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


def write_atomically(path: PathLike, contents: str | bytes) -> None:
    target = Path(os.path.realpath(Path(path).expanduser()))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    data = contents.encode() if isinstance(contents, str) else contents
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is not an ordinary file. Give a file name.")
        partial.touch(0o600 if target.exists() else 0o666)
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())  # Otherwise a crash could leave an empty file in its place.
        if target.exists():
            _copy_permissions(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy a file's mode, and its owner and group as far as this user is allowed to."""
    status = old.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError, AttributeError):  # Windows has no chown.
            os.chown(new, owner, group)
    shutil.copymode(old, new)
