"""`evojax-suite list`."""

import itertools
import json
from collections.abc import Iterable, Iterator

import click
from rich.console import Console
from rich.table import Table

from evojax_suite.algorithms import DIVERSE_DEFAULT, PARETO_DEFAULT
from evojax_suite.core import registry

_JOBS = {(False, False): "one objective", (True, False): "several objectives", (False, True): "diversity"}


@click.command("list")
@click.argument("what", required=False, type=click.Choice(["algorithms", "problems"], case_sensitive=False))
@click.option("--json", "as_json", is_flag=True, help="Print the names as JSON.")
def command(what: str | None, as_json: bool) -> None:
    """List the algorithms and the built-in problems."""
    kinds = [what] if what else ["algorithms", "problems"]
    listed = {kind: registry.entries(f"evojax_suite.{kind}") for kind in kinds}
    if as_json:
        click.echo(json.dumps({kind: [entry.name for entry in entries] for kind, entries in listed.items()}))
        return
    console = Console()
    if not console.is_terminal:
        console.width = 200  # a line for each name, for grep
    for (kind, entries), (flags, job) in itertools.product(listed.items(), _JOBS.items()):
        title = f"{kind.capitalize()} for {job}"
        table = Table(title=title, title_justify="left", title_style="bold", box=None, show_header=False)
        table.add_column(style="cyan", no_wrap=True)
        chosen = [entry for entry in entries if (entry.multi, entry.diverse) == flags]
        chosen.sort(key=lambda entry: entry.name not in ("auto", PARETO_DEFAULT, DIVERSE_DEFAULT))
        for row in _rows(chosen, fold_suites=what is None):
            table.add_row(*row)
        console.print(table, "")


def _rows(entries: Iterable[registry.Entry], fold_suites: bool) -> Iterator[tuple[str, str]]:
    """Names and summaries. Folded, a numbered suite takes one row."""

    def group(entry: registry.Entry) -> str:
        return entry.name.partition("/f")[0] if fold_suites else entry.name

    for _, (first, *others) in itertools.groupby(entries, group):
        if others:
            yield f"{first.name} to {others[-1].name.partition('/')[2]}", "see: evojax-suite list problems"
        else:
            yield first.name, first.summary + (f" (also {', '.join(first.aliases)})" if first.aliases else "")
