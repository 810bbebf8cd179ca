"""Versioned files of plain arrays: a NumPy .npz with a JSON header, never a pickle."""

import contextlib
import functools
import json
import os
import time
import uuid
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np

PathLike = str | os.PathLike[str]

VERSIONS = {
    "result": 3,
    "checkpoint": 3,
    "design checkpoint": 1,
    "study": 1,
    "cell": 1,
    "operator": 1,
    "run": 1,
    "campaign": 1,
    "archive": 1,
}
"""What is written today, by kind. Every earlier version must still be read: see CONTRIBUTING.md."""

_PARTIAL, _ABANDONED_SECONDS = ".ejs-partial", 3600


@contextlib.contextmanager
def atomic(path: PathLike, durable: bool = True) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once it is whole and, if `durable`, on disk.

    Of several writers, in any process or on any host, the last to finish wins.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(path.parent)
    partial = path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex}{_PARTIAL}")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@functools.lru_cache(maxsize=64)  # once a process, since a folder may be large
def _remove_abandoned(folder: Path) -> None:
    """Clear away what killed writers left."""
    for partial in folder.glob(f".*{_PARTIAL}"):
        with contextlib.suppress(OSError):
            if time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                partial.unlink()


def heading(kind: str) -> dict[str, Any]:
    """What every file, and the command line's JSON, begins with."""
    return {"format": f"evojax_suite {kind}", "version": VERSIONS[kind]}


def refuse_newer(path: PathLike, kind: str, version: int) -> None:
    """Refuse a file that a later release wrote."""
    if version > VERSIONS[kind]:
        raise ValueError(
            f"{path} has {kind} format version {version}, newer than the {VERSIONS[kind]} that this "
            "evojax_suite reads; upgrade the package"
        )


def write(path: PathLike, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Store named arrays under a header that says what they are."""
    # NumPy writes the types that it does not know, such as bfloat16, as bare bytes.
    if foreign := {name: a.dtype.name for name, a in arrays.items() if np.asarray(a).dtype.isbuiltin == 2}:
        header = header | {"dtypes": foreign}
        arrays = arrays | {
            name: np.asarray(arrays[name]).view(f"V{arrays[name].itemsize}") for name in foreign
        }
    text = json.dumps(heading(kind) | {"contents": [*arrays]} | header)
    with atomic(path) as file:
        np.savez(file, allow_pickle=False, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read(path: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays of a file of this kind, of today's version or an earlier one."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(arrays.pop("header").tobytes())
            found, found_version = header["format"], int(header["version"])
            # A damaged directory can hide arrays from the zip reader, whose checksums cover only data.
            arrays = {name: arrays[name] for name in header.pop("contents", arrays)}
            for name, dtype in header.pop("dtypes", {}).items():
                arrays[name] = arrays[name].view(getattr(import_module("ml_dtypes"), dtype))
        except MemoryError:
            raise
        except Exception as error:  # damage shows up in any of the zip, array and JSON readers
            raise ValueError(f"{path} is truncated, damaged or not an evojax_suite {kind} file") from error
    if found != f"evojax_suite {kind}":
        raise ValueError(f"{path} is an {found} file, not a {kind} file")
    refuse_newer(path, kind, found_version)
    return header, arrays
