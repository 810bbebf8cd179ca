"""Compiled programs, kept in memory and, between processes, in a folder that only the user can touch.

Loading a program runs its code, so no other folder is read. Whatever goes wrong with the folder costs only
the time to compile again.
"""

import collections
import contextlib
import functools
import hashlib
import itertools
import logging
import os
import pickle
import platform
import sys
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from evojax_suite import version
from evojax_suite.engine.digest import Digest
from evojax_suite.storage import files

_MOST_IN_MEMORY = 256
_MEGABYTES = 512
_FORMAT = b"evojax_suite program 1\n"

_log = logging.getLogger("evojax_suite")
_memory: collections.OrderedDict[str, Any] = collections.OrderedDict()


def recall(key: Digest) -> Any:
    """What `remember` was given in this process, or None."""
    with contextlib.suppress(KeyError):
        _memory.move_to_end(key.text)
    return _memory.get(key.text)


def remember(key: Digest, value: Any) -> None:
    """Keep a value, though no longer than the key's owners live: it may refer to what they do."""
    owners = [owner() for owner in key.owners]
    if any(owner is None for owner in owners):
        return
    _memory[key.text] = value
    for owner in owners:
        weakref.finalize(owner, _memory.pop, key.text, None)
    while len(_memory) > _MOST_IN_MEMORY:
        _memory.popitem(last=False)


def kept(key: Digest, make: Callable[[], Any]) -> Any:
    """`make()`, from memory or from disk if it is there."""
    if (value := recall(key) or load(entry(key))) is None:
        value = make()
        store(entry(key), lambda: value)
    remember(key, value)
    return value


def entry(key: Digest) -> Path | None:
    """The file for this key. None if the key holds only in this process, or if there is no cache on disk."""
    if key.owners or (folder := _folder()) is None or (environment := _environment()) is None:
        return None
    parts = (key.text, environment, os.environ.get("XLA_FLAGS"), os.environ.get("LIBTPU_INIT_ARGS"))
    return folder / f"{hashlib.sha256(repr(parts).encode()).hexdigest()[:40]}.program"


def load(path: Path | None, rebuild: Callable[[Any], Any] = lambda value: value) -> Any:
    """`rebuild` of what `store` wrote, or None."""
    if path is None:
        return None
    try:
        content = path.read_bytes()
        payload = content[len(_FORMAT) + 32 :]
        if not content.startswith(_head(path, payload)):
            raise ValueError("it is damaged")
        value = rebuild(pickle.loads(payload))
    except Exception as error:
        _log.debug("cannot load %s: %r", path, error)
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the entries that were used longest ago go first
    return value


def store(path: Path | None, describe: Callable[[], Any]) -> None:
    """Write `describe()`, and remove old entries until the folder is within its limit."""
    if path is None:
        return
    limit = _limit()
    try:
        payload = pickle.dumps(describe())
        if len(payload) <= limit and _sources() is not None:
            with files.atomic(path, durable=False) as file:
                file.write(_head(path, payload) + payload)
        _trim(path.parent, limit)
    except Exception as error:
        _log.debug("cannot store %s: %r", path, error)


def _head(path: Path, payload: bytes) -> bytes:
    return _FORMAT + hashlib.sha256(path.name.encode() + payload).digest()


def _trim(folder: Path, limit: float) -> None:
    entries = []
    for path in folder.glob("*.program"):
        with contextlib.suppress(OSError):  # another process may be trimming too
            entries.append((path.stat().st_mtime, path.stat().st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            path.unlink(missing_ok=True)


def _limit() -> float:
    text = os.environ.get("EVOJAX_SUITE_CACHE_MB") or str(_MEGABYTES)
    if not text.strip().replace(".", "", 1).isdecimal():
        raise ValueError(f"EVOJAX_SUITE_CACHE_MB must be a number of megabytes, got {text!r}")
    return float(text) * 2**20


def _folder() -> Path | None:
    chosen, jaxs = os.environ.get("EVOJAX_SUITE_CACHE", ""), jax.config.values["jax_compilation_cache_dir"]
    if chosen.lower() in ("off", "0", "false") or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    try:
        if chosen:
            home = Path(chosen).expanduser()
        elif jaxs and "://" not in str(jaxs):
            home = Path(jaxs) / "evojax_suite"
        else:
            home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "evojax_suite"
        folder = home / "programs"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError) as error:
        _log.debug("no folder for compiled programs: %r", error)
        return None
    is_private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if is_private else None


@functools.cache
def _environment() -> str | None:
    """This library's code, the packages that compile it, and the processor that it is compiled for."""
    if (sources := _sources()) is None:
        return None
    code = hashlib.sha256(b"".join(hashlib.sha256(path.read_bytes()).digest() for path in sources))
    return repr(
        (code.hexdigest(), sys.version, jax.__version__, jaxlib.__version__, np.__version__, _processor())
    )


def _sources() -> list[Path] | None:
    """This library's files; None if one has changed since the import, and so may not be what runs."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    with contextlib.suppress(OSError):
        if paths and all(path.stat().st_mtime <= version.IMPORTED_AT for path in paths):
            return paths
    return None


def _processor() -> list[str]:
    """A home folder may be shared by machines whose processors know different instructions."""
    try:
        with open("/proc/cpuinfo") as file:
            lines = list(itertools.takewhile(str.strip, file))  # the first core's
    except OSError:
        return [platform.machine(), platform.processor(), platform.node()]
    return [
        platform.machine(),
        *(line for line in lines if line.startswith(("model", "flags", "Features", "CPU", "isa"))),
    ]
