"""A folder of finished chunks, from which a run resumes.

``manifest.json`` says what the run is, and ``<job>.<start>-<stop>.npz`` holds the arrays of items
``start`` to ``stop - 1``. Nothing is pickled, and zip checksums show damage. From format 2 each
chunk also records its version, since new chunks may be added to an older folder. Format 3 has the
same arrays, and marks the corrected errors for clusters and the search for higher peaks.
"""

import hashlib
import io
import json
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdtr._common.errors import InputError
from jaxdtr._common.files import PathLike, write_atomically
from jaxdtr._common.notes import warn

FORMAT = "jaxdtr checkpoint"
VERSION = 3
_PAUSES = (0.05, 0.5)  # seconds between attempts to read
_EDITED = "the estimator or scenario now gives other numbers"
_REMEDY = "Give another checkpoint folder, or delete this one to start again."
Arrays = dict[str, np.ndarray]


class Identity(NamedTuple):
    """What a run is. `settings` must match exactly, and `probe` to rounding.

    The probe is numbers that the user's own functions give, since code has no stable fingerprint.
    """

    settings: dict[str, Any]
    probe: list[float]


def digest(arrays: list[np.ndarray]) -> str:
    hashed = hashlib.sha256()
    for array in arrays:
        numbers = np.asarray(array, "<f8")
        hashed.update(np.where(np.isnan(numbers), np.inf, numbers + 0.0).tobytes())
    return hashed.hexdigest()


class Checkpoint:
    def __init__(self, folder: PathLike, identity: Identity) -> None:
        self._folder = Path(folder).expanduser()
        manifest = self._folder / "manifest.json"
        wanted = json.loads(json.dumps(identity._asdict()))
        if manifest.exists():
            self._run = self._check(manifest, wanted)
            return
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the checkpoint folder {folder}: {error}.") from error
        self._run = hashlib.sha256(json.dumps(wanted, sort_keys=True).encode()).hexdigest()
        header = {"format": FORMAT, "version": VERSION, "run": self._run}
        write_atomically(manifest, json.dumps(header | wanted, indent=1))

    def _check(self, manifest: Path, wanted: dict[str, Any]) -> str:
        """The stored run's hash, after checking that the folder belongs to the `wanted` run."""
        try:
            contents = _read_patiently(manifest)
        except OSError as error:
            raise InputError(f"Cannot read {manifest}: {error.strerror}. Try again.") from error
        try:
            stored = json.loads(contents)
            if stored["format"] != FORMAT:
                raise KeyError("format")
            newer = stored["version"] > VERSION
            differences = [] if newer else _differences(stored, wanted)
            run = "" if newer else str(stored["run"])
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{manifest} is damaged, or not jaxdtr's. {_REMEDY}") from error
        if newer:
            raise InputError(f"The checkpoint {self._folder} needs a newer jaxdtr. Upgrade it.")
        if differences:
            raise self.refusal("; ".join(differences))
        return run

    def refusal(self, reasons: str = _EDITED) -> InputError:
        return InputError(
            f"The checkpoint {self._folder} is from another run: {reasons}. {_REMEDY}"
        )

    def save(self, job: str, start: int, stop: int, arrays: Arrays) -> None:
        name, buffer = f"{job}.{start}-{stop}.npz", io.BytesIO()
        np.savez(buffer, _source=np.array([self._run, name]), _version=VERSION, **arrays)  # type: ignore[arg-type]
        write_atomically(self._folder / name, buffer.getvalue())

    def chunks(
        self, job: str, is_still_right: Callable[[int, Arrays], bool]
    ) -> Iterator[tuple[int, Arrays]]:
        """The start and arrays of each intact chunk. Damaged ones are removed, with a warning.

        One that cannot be read just now may be intact, so it is kept. A chunk of an older format is
        passed over unless it `is_still_right`.
        """
        damaged, unread = list[str](), list[str]()
        for path in sorted(self._folder.glob(f"{job}.*.npz")):
            if not (span := re.fullmatch(r".*\.(\d+)-(\d+)\.npz", path.name)):
                continue
            try:
                # After one has failed for good, the others are not waited for.
                contents = path.read_bytes() if unread else _read_patiently(path)
            except OSError as error:
                unread.append(f"{path.name} ({error.strerror})")
                continue
            if (arrays := self._unpack(contents, path.name)) is None:
                damaged.append(path.name)
                path.unlink(missing_ok=True)
            elif (version := int(arrays.pop("_version", 1))) == VERSION or is_still_right(
                version, arrays
            ):
                yield int(span[1]), arrays
        for names, what in ((damaged, "damaged"), (unread, "unreadable")):
            if names:
                warn(f"Recomputing {len(names)} {what} checkpoint chunk(s), first {names[0]}.")

    def _unpack(self, contents: bytes, name: str) -> Arrays | None:
        try:
            with np.load(io.BytesIO(contents), allow_pickle=False) as stored:
                if stored.zip.testzip() is not None:
                    return None
                arrays = dict(stored)
            return arrays if arrays.pop("_source").tolist() == [self._run, name] else None
        except Exception:  # Damage surfaces as many kinds of error, from zipfile, zlib and NumPy.
            return None


def _read_patiently(path: Path) -> bytes:
    """The file's bytes, with retries, since a network file system can fail for a moment."""
    for pause in _PAUSES:
        with suppress(OSError):
            return path.read_bytes()
        time.sleep(pause)
    return path.read_bytes()


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    before, now = stored["settings"], wanted["settings"]
    reasons = [
        "the data differ"
        if name == "data"
        else f"{name} was {before.get(name)!r} and is now {now.get(name)!r}"
        for name in before | now
        if before.get(name) != now.get(name) and (name in before or now[name])
    ]
    old, new = np.array(stored["probe"], float), np.array(wanted["probe"], float)
    same = old.shape == new.shape and np.allclose(old, new, rtol=1e-6, atol=1e-6, equal_nan=True)
    return reasons or ([] if same else [_EDITED])
