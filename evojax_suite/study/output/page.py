"""One HTML page that needs no other file, no script and no network."""

import base64
from collections.abc import Sequence
from html import escape
from typing import Any

from evojax_suite.study.output.findings import Table
from evojax_suite.study.output.text import Best, is_prose, shown

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 78rem;
       margin: 2rem auto; padding: 0 1.5rem }
h1 { font-size: 1.7rem; margin-bottom: .3rem }
h2 { font-size: 1.15rem; margin: 2.4rem 0 .4rem }
p { color: #556070; max-width: 52rem; margin: .3rem 0 .8rem }
nav a { color: #0b62a4; margin-right: 1.1rem; text-decoration: none; display: inline-block }
div { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .65rem; text-align: right; white-space: nowrap }
th { border-bottom: 1.5px solid #1c2430 }
th:first-child, td:first-child, .prose th, .prose td { text-align: left }
.prose td { white-space: normal; vertical-align: top; min-width: 7rem }
tbody tr:nth-child(even) { background: #f3f5f8 }
img { max-width: 100% }
"""


def as_html(title: str, lead: str, sections: Sequence[Table | tuple[str, bytes]]) -> bytes:
    """The page, from tables and from titled SVG images."""
    titles = [escape(s.title if isinstance(s, Table) else s[0]) for s in sections]
    links = "".join(f'<a href="#s{number}">{text}</a>' for number, text in enumerate(titles))
    body = "\n".join(
        f'<h2 id="s{number}">{text}</h2>\n' + (_table(s) if isinstance(s, Table) else _image(text, s[1]))
        for number, (text, s) in enumerate(zip(titles, sections, strict=True))
    )
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style></head>\n"
        f"<body>\n<h1>{escape(title)}</h1>\n<p>{escape(lead)}</p>\n<nav>{links}</nav>\n{body}\n</body></html>\n"
    ).encode()


def _table(table: Table) -> str:
    def row(cells: Sequence[Any], tag: str) -> str:
        texts = (f"<b>{escape(c)}</b>" if isinstance(c, Best) else escape(shown(c)) for c in cells)
        return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"

    rows = "\n".join(row(cells, "td") for cells in table.rows)
    return (
        f'<p>{escape(table.note)}</p>\n<div class="{"prose" if is_prose(table) else "numbers"}"><table>\n'
        f"<thead>{row(table.columns, 'th')}</thead>\n<tbody>\n{rows}\n</tbody></table></div>"
    )


def _image(description: str, svg: bytes) -> str:
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
