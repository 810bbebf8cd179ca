"""`evojax-suite tell`."""

from pathlib import Path
from typing import IO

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

    desk, data = Desk.at(campaign), sheet.read()
    with desk.synced(writes=True):
        try:
            entries, unanswered = Form(desk).entries(data, decimal, skip_told)
            desk.entered(entries)
        except ValueError as error:
            message = str(error).removesuffix("; nothing was changed")
            raise ValueError(
                f"{getattr(sheet, 'name', 'the sheet')}: {message}. Nothing was changed"
            ) from None
    counts = {
        "of them failed": sum(not entry.parts for entry in entries),
        "of them added": sum(entry.id is None for entry in entries),
        "without a value yet": unanswered,
    }
    click.echo(", ".join([f"{len(entries)} told", *(f"{n} {what}" for what, n in counts.items() if n)]))
