"""What a study found, and the folder that keeps it. Imports no JAX.

The folder holds `study.json`, which lists the study's cells, and `cells/<fingerprint>.npz`.
"""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any, Self

import numpy as np

from evojax_suite.core import storage

_FORMAT, _VERSION = "evojax_suite study", 1


@dataclasses.dataclass(frozen=True)
class Case:
    """A problem in one dimension: a row of the tables."""

    label: str
    dim: int
    budget: int
    name: str
    """The built-in problem's, else empty."""

    def __str__(self) -> str:
        return f"{self.label} {self.dim}-D"


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """One algorithm's runs on one case. `cell["fun"]` is an array with a leading axis of runs."""

    runs: dict[str, np.ndarray]
    shared: dict[str, np.ndarray]
    """Arrays that are the same for every run."""
    run_seconds: float
    compile_seconds: float

    def __getitem__(self, name: str) -> np.ndarray:
        return self.runs[name] if name in self.runs else self.shared[name]

    def __contains__(self, name: str) -> bool:
        return name in self.runs or name in self.shared

    def save(self, path: Path) -> None:
        """Write it atomically."""
        header = {"run_seconds": self.run_seconds, "compile_seconds": self.compile_seconds}
        storage.write(path, "cell", _VERSION, header | {"shared": list(self.shared)}, self.runs | self.shared)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read what `save` wrote."""
        header, arrays = storage.read(path, "cell", _VERSION)
        shared = {name: arrays.pop(name) for name in header["shared"]}
        return cls(arrays, shared, header["run_seconds"], header["compile_seconds"])


Key = tuple[str, Case]
"""An algorithm's label and a case."""


@dataclasses.dataclass(eq=False, repr=False)
class Results:
    """A study's finished cells."""

    name: str
    target: float
    algorithms: list[str]
    cases: list[Case]
    fingerprints: dict[Key, str]
    cells: dict[Key, Cell] = dataclasses.field(default_factory=dict)
    failures: dict[Key, str] = dataclasses.field(default_factory=dict)
    """The error that stopped each failed cell."""
    folder: Path | None = None

    def row(self, case: Case) -> dict[str, Cell]:
        """A case's finished cells, by algorithm."""
        return {label: self.cells[label, case] for label in self.algorithms if (label, case) in self.cells}

    def rows(self) -> list[dict[str, Any]]:
        """A dict for each run, with its measures: `pandas.DataFrame(results.rows())`."""
        from evojax_suite.study import measures

        return [row for case in self.cases for row in measures.run_rows(self, case)]

    def failure_note(self) -> str:
        """How many cells failed, and why the first did."""
        (label, case), error = next(iter(self.failures.items()))
        share = f"{len(self.failures)} of {len(self.fingerprints)}"
        return f"{share} cells failed, first {label} on {case}: {error}"

    def resume(self) -> None:
        """Take up the stored cells that are this study's. A damaged one counts as unfinished."""
        for key in self.fingerprints:
            if self.folder is not None and self._path(key).is_file():
                try:
                    self.cells[key] = Cell.load(self._path(key))
                    self.failures.pop(key, None)
                except ValueError as error:
                    self.failures[key] = str(error)

    def add(self, key: Key, outcome: Cell | str) -> None:
        """Keep a finished cell, or the error that stopped one."""
        if isinstance(outcome, str):
            self.failures[key] = outcome
            self.save_index()
            return
        if self.folder is not None:
            outcome.save(self._path(key))
        self.cells[key] = outcome
        self.failures.pop(key, None)

    def save_index(self) -> None:
        """Say in the folder which cells make up the study."""
        if self.folder is None:
            return
        place = {case: number for number, case in enumerate(self.cases)}
        cells = [
            {"algorithm": key[0], "case": place[key[1]], "file": digest, "failure": self.failures.get(key)}
            for key, digest in self.fingerprints.items()
        ]
        index = {"format": _FORMAT, "version": _VERSION, "name": self.name, "target": self.target}
        index |= {"algorithms": self.algorithms, "cases": list(map(vars, self.cases)), "cells": cells}
        with storage.atomic(self.folder / "study.json") as file:
            file.write(json.dumps(index, indent=1).encode())

    @classmethod
    def load(cls, folder: storage.PathLike) -> Self:
        """Read a results folder, finished or not."""
        folder = Path(folder)
        index = read_index(folder)
        if index is None:
            raise ValueError(f"{folder} is not a results folder: it has no study.json; run compare first")
        try:
            cases = [Case(**case) for case in index["cases"]]
            cells = {(cell["algorithm"], cases[cell["case"]]): cell for cell in index["cells"]}
            digests = {key: re.findall("^[0-9a-f]+$", cell["file"])[0] for key, cell in cells.items()}
            failures = {key: cell["failure"] for key, cell in cells.items() if cell["failure"]}
            name, target, labels = index["name"], float(index["target"]), index["algorithms"]
        except (LookupError, TypeError, ValueError):
            raise ValueError(f"{folder / 'study.json'} is damaged; run compare again to restore it") from None
        results = cls(name, target, labels, cases, digests, failures=failures, folder=folder)
        results.resume()
        return results

    def _path(self, key: Key) -> Path:
        assert self.folder is not None
        return self.folder / "cells" / f"{self.fingerprints[key]}.npz"

    def __repr__(self) -> str:
        return f"Results({self.name!r}, {len(self.cells)} of {len(self.fingerprints)} cells)"


def read_index(folder: Path) -> dict[str, Any] | None:
    """The folder's study.json, if it has one. Refuses another program's file, or a newer version's."""
    path = folder / "study.json"
    if not path.exists():
        return None
    try:
        index = json.loads(path.read_bytes())
    except ValueError:
        index = None
    if not isinstance(index, dict) or index.get("format") != _FORMAT or type(index.get("version")) is not int:
        raise ValueError(f"{path} is damaged or another program's; remove it, and compare will write it anew")
    if index["version"] > _VERSION:
        raise ValueError(
            f"{path} has format version {index['version']}, newer than the {_VERSION} that this evojax_suite "
            "reads; upgrade the package"
        )
    return index


def default_folder(study: Path) -> Path:
    """Where a study file's results go."""
    return study.with_name(f"{study.stem}-results")


def opened(results: Results | storage.PathLike) -> Results:
    """Results, or those of a folder or of a study file."""
    if isinstance(results, Results):
        return results
    path = Path(results)
    return Results.load(default_folder(path) if path.is_file() and path.suffix != ".json" else path)
