"""A CSV file as a spreadsheet or a person saves it. What could be read in two ways is refused."""

import codecs
import csv
import dataclasses
import decimal
import io
import re
import unicodedata

from evojax_suite.core import registry

_DELIMITERS = (",", ";", "\t", "|")
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d{1,4})?", re.IGNORECASE | re.ASCII)
_BROKEN = ["\0"]
_WORDS = {"inf": "inf", "+inf": "inf", "infinity": "inf", "-inf": "-inf", "-infinity": "-inf", "nan": "nan"}


@dataclasses.dataclass
class Sheet:
    """The rows beneath a header."""

    columns: list[str]
    rows: list[tuple[int, dict[str, str]]]
    """Each one's line, and its cells in those columns, without the space round them."""
    mark: str | None
    """The decimal mark, unless nothing shows it."""

    def number(self, text: str) -> tuple[float, float]:
        """A cell's value, and the unit of its last digit."""
        text = _plain(text)
        if text.lower() in _WORDS:
            return float(_WORDS[text.lower()]), 0.0
        if not _NUMBER.fullmatch(text):
            raise ValueError(f"{text!r} is no plain number, such as 1234.5 or 1.2e-3")
        if (mark := _mark(text)) and self.mark is None:
            raise ValueError(
                f"{text} may be a fraction or thousands; say which mark is decimal with --decimal"
            )
        if mark not in (None, self.mark):
            raise ValueError(
                f"{text} has a {mark!r}, but the decimal mark is {self.mark!r}; mend it, or give --decimal"
            )
        exact = decimal.Decimal(text.replace(",", "."))
        return float(exact), float(decimal.Decimal(1).scaleb(exact.as_tuple().exponent))  # type: ignore[arg-type]


def read(data: bytes, known: list[str], needed: str, numeric: set[str], mark: str | None) -> Sheet:
    """Of the `known` columns that it has, whatever their case and order.

    The header is the first line with the `needed` one. The `numeric` ones may show the decimal mark.
    """
    text = _decoded(data)
    for delimiter in _DELIMITERS:
        lines = _lines(text, delimiter)
        header = next((i for i, (_, cells) in enumerate(lines) if needed in map(registry.plain, cells)), None)
        if header is not None and len(lines[header][1]) > 1:
            break
    else:
        raise ValueError(f"no line is a header with the column {needed}, beside id or the variables")
    (_, heads), rows = lines[header], []
    names = _names(heads, known)
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise ValueError(f"it has the column {twice[0]} twice")
    for line, cells in lines[header + 1 :]:
        if cells == _BROKEN:
            raise ValueError(f"line {line} has a quotation mark that is not closed where its cell ends")
        if any(cell and not (i < len(heads) and heads[i]) for i, cell in enumerate(cells) if i > 0):
            advice = "; numbers with a decimal comma need quotes" * (delimiter == ",")
            raise ValueError(f"line {line} has a cell beneath no heading{advice}")
        own = dict.fromkeys(filter(None, names), "") | {n: c for n, c in zip(names, cells, strict=False) if n}
        if any(own.values()) and cells != heads:
            rows.append((line, own))
    cells = [cell for _, row in rows for name, cell in row.items() if name in numeric]
    shown = {_mark(cell) for cell in cells if _NUMBER.fullmatch(_plain(cell)) and not may_be_thousands(cell)}
    shown.discard(None)
    usual = "." if delimiter == "," or len(shown) > 1 else None
    return Sheet([*filter(None, names)], rows, mark or (shown.pop() if len(shown) == 1 else usual))


def may_be_thousands(text: str) -> bool:
    """Whether it is like 1.234, which may be a fraction or over a thousand."""
    return bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", _plain(text)))


def as_typed(text: str) -> str:
    """In the form that cells are compared in."""
    return unicodedata.normalize("NFC", text).strip()


def _decoded(data: bytes) -> str:
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook; save the sheet as CSV")
    try:
        return data.decode(
            "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
    except UnicodeError:
        return data.decode("cp1252", "replace")  # text is only matched with names that the campaign has


def _lines(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """As far as they can be read."""
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    lines: list[tuple[int, list[str]]] = []
    while True:
        line = reader.line_num + 1
        try:
            lines.append((line, [*map(as_typed, next(reader))]))
        except csv.Error:
            lines.append((line, _BROKEN))
        except StopIteration:
            return lines


def _names(cells: list[str], known: list[str]) -> list[str | None]:
    """The known column that each heading is: as it is spelt, or else but for case, spaces, `-` and `_`."""
    exact = {spelling: name for name in known for spelling in (f"'{as_typed(name)}", as_typed(name))}
    loose = {registry.plain(as_typed(name)): name for name in known if as_typed(name) not in cells}
    return [exact.get(cell) or loose.get(registry.plain(cell)) for cell in cells]


def _plain(text: str) -> str:
    return text.replace("\N{MINUS SIGN}", "-")


def _mark(number: str) -> str | None:
    return next((mark for mark in ".," if mark in number), None)
