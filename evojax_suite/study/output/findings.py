"""What a report or a paper's reproduction is made of. Imports no JAX."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any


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
