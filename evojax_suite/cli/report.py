"""`evojax-suite report`."""

from pathlib import Path
from typing import Any

import click

from evojax_suite.cli.arguments import FOLDER


@click.command("report", short_help="Print and write the tables and plots of a study.")
@click.argument("results", type=click.Path(path_type=Path))
@click.option("--out", type=FOLDER, help="Where to write them.  [default: RESULTS/report]")
@click.option("--reference", metavar="LABEL", help="The algorithm to test against.  [default: the first]")
@click.option("--target", type=float, help="The error for expected evaluations.  [default: the study's]")
@click.option("--alpha", type=float, default=0.05, show_default=True, help="The significance level.")
@click.option("--export", "formats", multiple=True, type=click.Choice(["coco", "ioh"], case_sensitive=False),
              help="Also write the runs for cocopp or IOHanalyzer.")  # fmt: skip
def command(results: Path, out: Path | None, formats: tuple[str, ...], **options: Any) -> None:
    """Print the tables of a results folder or study file, and write them as CSV, LaTeX and HTML."""
    from evojax_suite.study.exporting import export
    from evojax_suite.study.results import opened

    loaded = opened(results)
    show_report(loaded, out, **options)
    for name in formats:
        click.echo(f"Exported for {name}: {' '.join(map(str, export(loaded, name, out and out / name)))}")


def show_report(results: Any, out: Path | None = None, **options: Any) -> None:
    """Write the report, and print its tables."""
    from evojax_suite.cli.findings import note_undrawn, show
    from evojax_suite.study.reporting import report

    made = report(results, out, **options)
    for table in made.tables.values():
        show(table)
    if made.figures:
        note_undrawn("Figures")
    click.echo(f"Report: {made.page}")
