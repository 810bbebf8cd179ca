"""A campaign's SQLite file. Every change is one transaction, so processes may share it and be killed."""

import contextlib
import itertools
import json
import logging
import math
import os
import sqlite3
import threading
import zlib
from collections.abc import Iterable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evojax_suite.storage import files, trees

_log = logging.getLogger("evojax_suite")
# Ctrl-C works between two tries for the file. Another process may hold it while it compiles a search.
_TRY_SECONDS, _QUIET_TRIES = 0.25, 120
_TABLES = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE trials (id INTEGER PRIMARY KEY, x BLOB NOT NULL, asked REAL, turn INTEGER UNIQUE, "
    "is_free INTEGER NOT NULL, value BLOB, constraints BLOB, equalities BLOB, aux BLOB, seconds REAL, "
    "error TEXT)",
    "CREATE TABLE search (name TEXT PRIMARY KEY, value BLOB NOT NULL)",
)


class Row(NamedTuple):
    """A trial. Its vectors are little-endian float64s."""

    id: int
    x: bytes
    asked: float | None = None
    """When, in seconds since 1970."""
    turn: int | None = None
    """Its place among those that are over, from 1; None while it is pending."""
    is_free: bool = False
    value: bytes | None = None
    constraints: bytes | None = None
    equalities: bytes | None = None
    aux: bytes | None = None
    seconds: float | None = None
    error: str | None = None


class CampaignFile:
    """All but `transaction` is for use within one. Without a path it is held in memory."""

    def __init__(self, path: files.PathLike | None, may_create: bool = True) -> None:
        if path is not None and not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be a file's path, got {path!r}")
        if path == ":memory:":
            raise ValueError("for a campaign in memory, leave path out")
        self.name = "the campaign" if path is None else os.fspath(path)
        self.path = None if path is None else Path(path).expanduser().resolve()
        self.lock = threading.RLock()
        """For threads that share this object."""
        self._connection: Any = None
        if self.path is None:
            self._connection = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        elif self.path.is_dir():
            raise ValueError(f"a campaign's path must be a file's, but {self.name} is a folder")
        elif may_create and not self.path.exists():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._connect("rwc").close()

    @contextlib.contextmanager
    def transaction(self, writes: bool) -> Iterator[None]:
        """One that `writes` has the file to itself. An exception undoes all of it.

        No connection outlasts it, so the file can be copied, and the process forked.
        """
        with self.lock, self._naming_the_file(), contextlib.ExitStack() as ending:
            if self.path is not None:
                self._connection = ending.enter_context(contextlib.closing(self._connect("rw")))
            ending.callback(self._connection.rollback)
            self._patiently("BEGIN IMMEDIATE" if writes else "BEGIN")
            self._patiently("SELECT count(*) FROM sqlite_master")  # which takes a reader's lock
            yield
            self._patiently("COMMIT")

    def settings(self) -> dict[str, Any]:
        """Empty for a file that is."""
        tables = {name for (name,) in self._connection.execute("SELECT name FROM sqlite_master")}
        if not tables:
            return {}
        try:
            settings = {
                name: json.loads(text) for name, text in self._connection.execute("SELECT * FROM settings")
            }
        except (sqlite3.OperationalError, ValueError, TypeError):
            settings = {}
        if settings.get("format") != files.heading("campaign")["format"]:
            raise ValueError(
                f"{self.name} is a database, but not an evojax_suite campaign; give another path"
            )
        files.refuse_newer(self.name, "campaign", settings["version"])
        return settings

    def setting(self, name: str) -> Any:
        """One of them, or None."""
        found = self._connection.execute("SELECT value FROM settings WHERE name = ?", (name,)).fetchone()
        return found and json.loads(found[0])

    def create(self, settings: dict[str, Any]) -> None:
        """In an empty file."""
        for statement in _TABLES:
            self._connection.execute(statement)
        self.set(files.heading("campaign") | settings)

    def set(self, settings: dict[str, Any]) -> None:
        """Add or replace these."""
        texts = [(name, json.dumps(value)) for name, value in settings.items()]
        self._connection.executemany("REPLACE INTO settings VALUES (?, ?)", texts)

    def rows(self, after_id: int, after_turn: int) -> list[Row]:
        """Those that are newer than the first, or have ended since the second."""
        query = "SELECT * FROM trials WHERE id > ? UNION ALL SELECT * FROM trials WHERE turn > ? AND +id <= ?"
        return [*map(Row._make, self._connection.execute(query, (after_id, after_turn, after_id)))]

    def row(self, id: int) -> Row:
        """One that there is."""
        return Row(*self._connection.execute("SELECT * FROM trials WHERE id = ?", (id,)).fetchone())

    def put(self, rows: Iterable[Row]) -> None:
        """Add these, or replace those with their ids."""
        self._connection.executemany(
            f"REPLACE INTO trials VALUES ({', '.join('?' * len(Row._fields))})", rows
        )

    def saved(self, name: str) -> Any:
        """That part of the search."""
        return unpacked(
            self._connection.execute("SELECT value FROM search WHERE name = ?", (name,)).fetchone()[0]
        )

    def save(self, **parts: Any) -> None:
        """Replace these parts of the search."""
        blobs = [(name, packed(tree)) for name, tree in parts.items()]
        self._connection.executemany("REPLACE INTO search VALUES (?, ?)", blobs)

    def _patiently(self, statement: str) -> None:
        for tries in itertools.count():
            try:
                self._connection.execute(statement).fetchall()
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 255 != sqlite3.SQLITE_BUSY:
                    raise
            if tries == _QUIET_TRIES:
                _log.warning("waiting for %s, which another program holds", self.name)

    def _connect(self, mode: str) -> sqlite3.Connection:
        assert self.path is not None
        if mode == "rw" and not self.path.exists():
            raise FileNotFoundError(f"there is no campaign at {self.name}")
        with self._naming_the_file():
            address = f"{self.path.as_uri()}?mode={mode}"
            return sqlite3.connect(address, timeout=_TRY_SECONDS, isolation_level=None, uri=True)

    @contextlib.contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise OSError(f"{self.name} could not be used, and is as it was: {error}") from error
        except (sqlite3.DatabaseError, zlib.error) as error:
            raise ValueError(f"{self.name} is truncated, damaged or not an evojax_suite campaign") from error


def packed(tree: Any) -> bytes:
    """Compressed: a line of JSON that describes the tree and its arrays, and then their bytes."""
    arrays: dict[str, Any] = {}
    header = {"tree": trees.described(tree, arrays)}
    header["arrays"] = [
        (name, a.dtype.name if a.dtype.isbuiltin == 2 else a.dtype.str, a.shape) for name, a in arrays.items()
    ]
    return zlib.compress(
        b"".join([json.dumps(header).encode(), b"\n", *(a.tobytes() for a in arrays.values())]), 1
    )


def unpacked(blob: bytes) -> Any:
    """That tree."""
    line, _, data = zlib.decompress(blob).partition(b"\n")
    header, arrays, offset = json.loads(line), {}, 0
    for name, kind, shape in header["arrays"]:
        dtype = getattr(import_module("ml_dtypes"), kind) if kind[0].isalpha() else kind
        arrays[name] = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[name].nbytes
    return trees.rebuilt(header["tree"], arrays)
