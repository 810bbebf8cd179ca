"""`evojax-suite reproduce`."""

import collections
import pkgutil
from importlib import import_module
from pathlib import Path

import click

from evojax_suite import papers
from evojax_suite.cli.arguments import FOLDER
from evojax_suite.core import registry, validation
from evojax_suite.papers._settings import Settings
from evojax_suite.study.output.findings import Claim

_PAPERS = [m.name.replace("_", "-") for m in pkgutil.iter_modules(papers.__path__) if m.name[0] != "_"]


@click.command("reproduce", epilog=f"Papers: {', '.join(_PAPERS)}.")
@click.argument("paper")
@click.option("--quick", is_flag=True, help="Fewer runs and smaller experiments.")
@click.option("--runs", type=click.IntRange(2), metavar="N", help="Runs for each cell.")
@click.option("--only", multiple=True, metavar="PART", help="Run just this part; may be repeated.")
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path),
              help="A suite's data files.")  # fmt: skip
@click.option("--out", type=FOLDER, help="Save the tables and figures here.")
def command(
    paper: str, quick: bool, runs: int | None, only: tuple[str, ...], data: Path | None, out: Path | None
) -> None:
    """Run a paper's experiments, and judge its claims by them."""
    from evojax_suite.cli.findings import show
    from evojax_suite.study.output import text
    from evojax_suite.study.output.folder import Document

    paper = _named("paper", paper, _PAPERS)
    module = import_module(f"{papers.__name__}.{paper.replace('-', '_')}")
    parts = tuple(_named("part", part, list(module.PARTS)) for part in only)
    lead = (module.__doc__ or "").partition("\n\n")[0] + (" A quick run." if quick else "")
    document = None if out is None else Document(out, f"Reproduction: {paper}", lead)
    verdicts = collections.Counter[str]()
    try:
        for finding in module.reproduce(Settings(quick=quick, runs=runs, only=parts, data=data)):
            show(finding)
            if isinstance(finding, Claim):
                verdicts[text.verdict(finding)] += 1
            if document is not None:
                document.add(finding)
    finally:
        page = None if document is None else document.finish()
    if verdicts:
        click.echo("Claims: " + ", ".join(f"{verdict} ({count})" for verdict, count in verdicts.items()))
    click.echo("Add --out DIR to save the tables and draw the figures." if page is None else f"Saved {page}")


def _named(kind: str, name: str, known: list[str]) -> str:
    for candidate in known:
        if registry.plain(candidate) == registry.plain(name):
            return candidate
    raise ValueError(validation.unknown(kind, name, known))
