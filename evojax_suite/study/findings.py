"""What a paper's reproduction is given, and what it yields. Imports no JAX."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


@dataclasses.dataclass(frozen=True)
class Settings:
    """How to run a reproduction."""

    quick: bool = False
    """Fewer runs and smaller experiments, to finish within minutes."""
    runs: int | None = None
    """Runs for each cell, instead of the paper's or the quick number."""
    only: tuple[str, ...] = ()
    """Names from the module's `PARTS`; all of them when empty."""
    data: Path | None = None
    """A folder with a suite's data files."""
    key: int = 0

    def wants(self, part: str) -> bool:
        """Whether to run this part."""
        return not self.only or part in self.only

    def run_count(self, full: int, quick: int) -> int:
        """Runs for each cell, unless `runs` says otherwise."""
        return self.runs or (quick if self.quick else full)


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells are text or numbers."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    note: str = ""


@dataclasses.dataclass(frozen=True)
class Claim:
    """A paper's statement beside what was measured."""

    statement: str
    ours: str
    holds: bool | None
    """None when it cannot be tested."""


@dataclasses.dataclass(frozen=True)
class Figure:
    """A plot, drawn only if matplotlib is installed."""

    name: str
    draw: Callable[[Any], None]
    """Draws on the empty `matplotlib.figure.Figure` that it is given."""


Finding = Table | Claim | Figure
