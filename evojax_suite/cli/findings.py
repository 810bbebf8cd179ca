"""Findings on the terminal."""

import sys

from rich import box, table
from rich.console import Console, JustifyMethod
from rich.text import Text

from evojax_suite.study.output import text
from evojax_suite.study.output.findings import Claim, Finding, Table
from evojax_suite.study.output.folder import can_draw

_COLOURS = {True: "green", False: "red", None: "yellow"}
_WIDEST_CELL = 60
_ASCII = str.maketrans({"≈": "~", "±": "+-", "∞": "inf"})


def show(finding: Finding) -> None:
    """Print a table or a claim; a figure can only be saved."""
    console = Console(highlight=False)
    if isinstance(finding, Claim):
        style = f"bold {_COLOURS[text.plain(finding.holds)]}"
        console.print(_text(text.verdict(finding), style), _text(finding.statement), sep=": ", soft_wrap=True)
        console.print(_text(f"  measured: {finding.ours}\n"), soft_wrap=True)
    elif isinstance(finding, Table):
        console.print(_text(finding.title, "bold"), soft_wrap=True)
        _show_table(console, finding)
        console.print(_text(f"{finding.note}\n" if finding.note else "", "dim"), soft_wrap=True)
    else:
        note_undrawn(finding.name)


def note_undrawn(name: str) -> None:
    """Without matplotlib, say what is missing."""
    if not can_draw():
        Console().print(_text(f"{name}: not drawn; pip install 'evojax_suite[plot]'\n", "yellow"))


def _show_table(console: Console, finding: Table) -> None:
    """A table wider than the terminal goes in blocks that repeat the first column, so no figure is cut."""
    rows = [
        [_text(text.shown(cell), "bold" if isinstance(cell, text.Best) else "") for cell in row]
        for row in (finding.columns, *finding.rows)
    ]
    rows = [row + [Text()] * (len(rows[0]) - len(row)) for row in rows]
    widths = [min(_WIDEST_CELL, max(cell.cell_len for cell in column)) for column in zip(*rows, strict=False)]
    if not console.is_terminal:
        console.width = sum(widths) + 3 * len(widths) + 80
    blocks = [[0]]
    for column in range(1, len(widths)):
        if len(blocks[-1]) > 1 and sum(widths[c] + 3 for c in (*blocks[-1], column)) - 3 > console.width:
            blocks.append([0])
        blocks[-1].append(column)
    for block in blocks:
        grid = table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for column in block:
            numeric = column > 0 and widths[column] < _WIDEST_CELL
            side: JustifyMethod = "right" if numeric else "left"
            grid.add_column(rows[0][column], justify=side, max_width=_WIDEST_CELL, overflow="fold")
        for row in rows[1:]:
            grid.add_row(*(row[column] for column in block))
        console.print(grid)


def _text(content: str, style: str = "") -> Text:
    """Never read as markup, and printable where the output is not Unicode, as in a pipe on Windows."""
    encoding = (getattr(sys.stdout, "encoding", None) or "utf-8").lower()
    if not encoding.startswith("utf"):
        content = content.translate(_ASCII).encode(encoding, "replace").decode(encoding)
    return Text(content, style)
