"""Writing findings to a folder as they come."""

import io
import itertools
from importlib import util
from pathlib import Path

from evojax_suite.storage import files
from evojax_suite.study.output import latex, page, spreadsheet, text
from evojax_suite.study.output.findings import Claim, Figure, Finding, Table


def can_draw() -> bool:
    """Whether matplotlib is installed."""
    return util.find_spec("matplotlib") is not None


class Document:
    """A folder with each table as CSV and LaTeX, each figure as SVG and PNG, and all of it in index.html."""

    def __init__(self, folder: Path, title: str, lead: str = "") -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._title, self._lead = folder, title, lead
        self._claims: list[Claim] = []
        self._sections: list[Table | tuple[str, bytes]] = []
        self._names: set[str] = set()

    def add(self, finding: Finding) -> None:
        """Write one finding's own files."""
        if isinstance(finding, Claim):
            self._claims.append(finding)
        elif isinstance(finding, Table):
            self._write(finding.title, csv=spreadsheet.as_csv(finding), tex=latex.as_latex(finding))
            self._sections.append(finding)
        elif can_draw():
            images = _drawn(finding)
            self._write(finding.name, **images)
            self._sections.append((finding.name, images["svg"]))

    def attach(self, table: Table) -> None:
        """Write a table that is too long to read, as CSV only."""
        self._write(table.title, csv=spreadsheet.as_csv(table))

    def finish(self) -> Path:
        """Write the claims and the page, and return the page's path."""
        if self._claims:
            rows = [(claim.statement, claim.ours, text.verdict(claim)) for claim in self._claims]
            self.add(Table("Claims", ("the paper", "measured", "verdict"), rows))
            self._sections.insert(0, self._sections.pop())
        self._write("index", html=page.as_html(self._title, self._lead, self._sections))
        return self._folder / "index.html"

    def _write(self, title: str, **contents: bytes) -> None:
        """A file for each suffix, numbered if the title has been used."""
        for suffix, content in contents.items():
            names = (f"{text.slug(title)}{f'-{n}' if n > 1 else ''}.{suffix}" for n in itertools.count(1))
            name = next(name for name in names if name not in self._names)
            self._names.add(name)
            with files.atomic(self._folder / name) as file:
                file.write(content)


def _drawn(figure: Figure) -> dict[str, bytes]:
    import matplotlib.figure

    canvas, images = matplotlib.figure.Figure(figsize=(8, 5), layout="constrained"), {}
    figure.draw(canvas)
    for suffix in ("svg", "png"):
        file = io.BytesIO()
        canvas.savefig(file, format=suffix, dpi=130)
        canvas.set_layout_engine("none")  # the first layout serves both
        images[suffix] = file.getvalue()
    return images
