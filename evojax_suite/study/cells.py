"""A study is a table: a `Case` is a row, and a `Cell` is one algorithm's runs in it. Imports no JAX."""

import dataclasses
from pathlib import Path
from typing import Self

import numpy as np

from evojax_suite.storage import studies

USUAL_TARGETS = 10.0 ** (np.arange(10, -41, -1) / 5)
"""COCO's 51 errors, from 1e2 to 1e-8."""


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
        studies.write_cell(path, self.runs, self.shared, self.run_seconds, self.compile_seconds)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read what `save` wrote."""
        return cls(*studies.read_cell(path))
