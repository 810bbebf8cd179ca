"""What every format shares: how a table's cell and a claim's verdict read."""

import math
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

from evojax_suite.study.output.findings import Claim, Table

VERDICTS = {True: "holds", False: "does not hold", None: "not tested"}
_PROSE_LENGTH = 60


class Best(str):
    """A table's cell that is set in bold."""


def marked(texts: Iterable[str], losses: Iterable[float]) -> list[str]:
    """With the cells of the lowest finite loss in bold."""
    losses = list(losses)
    best = min(losses)
    return [Best(text) if loss == best < math.inf else text for text, loss in zip(texts, losses, strict=True)]


def tally(signs: Sequence[str]) -> str:
    """How many are +, - and ≈, as in 3/0/1."""
    return "/".join(str(signs.count(sign)) for sign in "+-≈")


def is_prose(table: Table) -> bool:
    """Whether it has cells too long for one line."""
    return any(len(shown(cell)) > _PROSE_LENGTH for row in table.rows for cell in row)


def shown(cell: Any) -> str:
    """Text as it is, a whole number in full, and any other number to four digits."""
    cell = plain(cell)
    if cell is None:
        return ""
    if isinstance(cell, numbers.Integral) and not isinstance(cell, bool):
        return f"{cell:,}"
    return f"{cell:.4g}" if isinstance(cell, float) else str(cell)


def plain(cell: Any) -> Any:
    """A NumPy or JAX scalar as a Python number."""
    return cell.item() if getattr(cell, "shape", None) == () else cell


def slug(title: str) -> str:
    """A file name that is safe on every system."""
    words = title.lower().replace("+", " plus ")  # or IGD+ would pass for IGD
    return re.sub(r"[^a-z0-9]+", "-", words)[:60].strip("-") or "untitled"


def verdict(claim: Claim) -> str:
    """Whether it holds, in words."""
    return VERDICTS[plain(claim.holds)]
