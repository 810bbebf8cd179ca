"""`evojax-suite tell`."""

from pathlib import Path
from typing import IO, Any

import click

from evojax_suite.cli.arguments import FILE


@click.command("tell", short_help="Give a campaign the answers in a CSV file.")
@click.argument("campaign", type=FILE)
@click.argument("sheet", type=click.File("rb"))
@click.option(
    "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the file leaves it open."
)
@click.option("--skip-told", is_flag=True, help="Pass over rows whose very answers have been told before.")
def command(campaign: Path, sheet: IO[bytes], decimal: str | None, skip_told: bool) -> None:
    """Give CAMPAIGN the answers in SHEET, a CSV file from ask with its values filled in, or - for stdin.

    It needs only the columns id and fun. A row with an empty value stays pending, the word failed marks a
    trial that has no answer, and a row without an id is a point of your own. If any row is refused, nothing
    is changed.

    \b
    evojax-suite tell lab.sqlite first.csv
    printf 'id,fun\\n3,0.37\\n' | evojax-suite tell lab.sqlite -
    """
    from evojax_suite.campaign.desk import Desk
    from evojax_suite.cli.trials import Form

    desk, data, read = Desk.at(campaign), sheet.read(), {}  # type: ignore[var-annotated]
    if desk.terms["has_aux"]:
        click.echo("warning: these trials will have no aux", err=True)

    def entries() -> Any:
        try:
            read["entries"], read["unanswered"] = Form(desk).entries(data, decimal, skip_told)
        except ValueError as error:
            raise ValueError(f"{getattr(sheet, 'name', 'the sheet')}: {error}. Nothing was changed") from None
        return read["entries"]

    desk.enter(entries)
    added = sum(entry.id is None for entry in read["entries"])
    counts = {
        "of them failed": sum(not entry.parts for entry in read["entries"]),
        "of them added": added,
        "without a value yet": read["unanswered"],
    }
    click.echo(
        ", ".join([f"{len(read['entries'])} told", *(f"{n} {what}" for what, n in counts.items() if n)])
    )
