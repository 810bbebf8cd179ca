"""Tables as LaTeX that fits the page. Whatever a cell says stays text."""

import math
import re
from collections.abc import Sequence
from typing import Any

from evojax_suite.study.output.findings import Table
from evojax_suite.study.output.text import Best, is_prose, shown

# A float cannot break across pages, so a longer table becomes several.
_MOST_ROWS, _MOST_PROSE_ROWS = 36, 8

# pdfLaTeX stops at a character that it does not know.
_SYMBOLS = r"""
≈\approx ±\pm ∞\infty ≤\leq ≥\geq ≠\neq ×\times √\surd →\rightarrow −- α\alpha β\beta γ\gamma δ\delta
ε\epsilon ζ\zeta η\eta θ\theta ι\iota κ\kappa λ\lambda μ\mu ν\nu ξ\xi π\pi ρ\rho σ\sigma ς\varsigma τ\tau
υ\upsilon φ\phi χ\chi ψ\psi ω\omega Γ\Gamma Δ\Delta Θ\Theta Λ\Lambda Ξ\Xi Π\Pi Σ\Sigma Φ\Phi Ψ\Psi Ω\Omega
<< >> ||
"""
_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " "}
    # After a row's \\, a bare [ or * would be read as its argument; ?` would become ¿.
    | {character: f"{{{character}}}" for character in "[]*`"}
    | {pair[0]: f"${pair[1:]}$" for pair in _SYMBOLS.split()}
)


def as_latex(table: Table) -> bytes:
    """One or more `table` environments for `\\input`, which need the booktabs and graphicx packages."""
    prose = is_prose(table)
    layout = _paragraphs(table) if prose else "l" + "r" * (len(table.columns) - 1)
    parts = math.ceil(len(table.rows) / (_MOST_PROSE_ROWS if prose else _MOST_ROWS)) or 1
    size = math.ceil(len(table.rows) / parts)
    lines = []
    for part in range(parts):
        caption = f"{table.title}, continued." if part else f"{table.title}. {table.note}".strip()
        lines += [
            r"\begin{table}",
            r"\centering\small",
            rf"\caption{{{_escaped(caption)}}}",
            r"\smallskip",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{layout}}}",
            r"\toprule",
            _line(table.columns),
            r"\midrule",
            *map(_line, table.rows[part * size : (part + 1) * size]),
            r"\bottomrule",
            r"\end{tabular}}",
            r"\end{table}",
        ]
    return "\n".join([*lines, ""]).encode()


def _paragraphs(table: Table) -> str:
    """Columns that wrap. The root of their longest cell's length leaves short ones room for a word."""
    columns = zip(table.columns, *table.rows, strict=True)
    needs = [math.sqrt(max(len(shown(cell)) for cell in column) + 1) for column in columns]
    return "".join(rf"p{{{need / sum(needs):.2f}\linewidth}}" for need in needs)


def _line(row: Sequence[Any]) -> str:
    cells = (rf"\textbf{{{_escaped(cell)}}}" if isinstance(cell, Best) else _escaped(cell) for cell in row)
    return " & ".join(cells) + r" \\"


def _escaped(cell: Any) -> str:
    return re.sub("-(?=-)", "-{}", shown(cell).translate(_ESCAPES))  # two signs are not one dash
