"""Tables as CSV. Whatever a cell says stays text."""

import csv
import io
import re
from typing import Any

from evojax_suite.study.output.findings import Table
from evojax_suite.study.output.text import plain

_FORMULA = re.compile(r"\s*[=+\-@].|[\t\r]", re.DOTALL)
_NUMBER = re.compile(r"[+-]?\d+\.?\d*(e[+-]?\d+)?|-inf", re.IGNORECASE)


def as_csv(table: Table) -> bytes:
    """With its header."""
    return rows_as_csv([table.columns, *table.rows])


def rows_as_csv(rows: list[Any]) -> bytes:
    """Numbers keep every digit. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
        return f"'{cell}" if risky else plain(cell)

    file = io.StringIO()
    csv.writer(file).writerows(map(inert, row) for row in rows)
    # Without the byte-order mark, Excel misreads anything beyond ASCII.
    return file.getvalue().encode("utf-8" if file.getvalue().isascii() else "utf-8-sig")
