"""`evojax-suite status`."""

from pathlib import Path

import click

from evojax_suite.cli import arguments
from evojax_suite.cli.arguments import FILE

_MOST_SHOWN = 10


@click.command("status", short_help="Show how far a campaign has come, and its best point.")
@click.argument("campaign", type=FILE)
@click.option("--csv", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path),
              help="Write every trial to this file, the pending ones too; - prints only them.")  # fmt: skip
def command(campaign: Path, csv: Path | None) -> None:
    """Show the counts of CAMPAIGN, its pending trials and the best so far.

    \b
    evojax-suite status lab.sqlite --csv all.csv
    """
    import numpy as np

    from evojax_suite.campaign.desk import Desk
    from evojax_suite.campaign.outcome import fields_of
    from evojax_suite.cli.trials import Form
    from evojax_suite.core.status import Status
    from evojax_suite.core.trials import DONE
    from evojax_suite.storage import files

    is_printed = str(csv) == "-"
    if csv is not None and csv.resolve() == campaign.resolve():
        raise ValueError("CAMPAIGN and --csv each need a file of their own")
    arguments.require_writable({"--csv": None if is_printed else csv})
    desk = Desk.at(campaign)
    with desk.synced():
        form, account, table = Form(desk), desk.account, desk.ledger.table[: desk.ledger.count]
        sheet, (places, fields) = csv and form.sheet(account.places, is_full=True), fields_of(desk)
        if csv is not None and not is_printed and csv.exists() and form.has_news(csv.read_bytes()):
            raise ValueError(f"{csv} may hold answers that have not been told; give --csv another file")
    if csv is not None and sheet:
        if is_printed:
            return click.echo(sheet.decode("utf-8-sig").replace("\r\n", "\n"), nl=False)
        with files.atomic(csv) as file:
            file.write(sheet)
    has_failed = np.isnan(table.answer.value.reshape(len(table.x), desk.task.objectives)).any(1) & (
        table.state == DONE
    )
    pending = [str(place + 1) for place in account.pending]
    listed = f": {', '.join(pending[:_MOST_SHOWN])}{', ...' * (len(pending) > _MOST_SHOWN)}" * bool(pending)
    click.echo(f"{campaign}: {Status(fields['status']).name}")
    click.echo(f"{account.paid} of {desk.task.budget} told, {has_failed.sum()} of them failed")
    click.echo(f"{len(pending)} pending{listed}")
    values, violations = fields["fun"].reshape(-1, desk.task.objectives), np.ravel(fields["violation"])
    for place, value, violation in [*zip(places, values, violations, strict=False)][:_MOST_SHOWN]:
        if not np.isnan(value).any():
            notes = [f" +- {fields['standard_error']:.2g}"] if "standard_error" in fields else []
            notes += [f", with a violation of {violation:g}"] * bool(violation)
            cells = zip(form.names, form.shown(table.x[place]), strict=True)
            point = ", ".join(f"{name} = {cell}" for name, cell in cells if cell != "")
            fun = ", ".join(f"{each:.10g}" for each in value)
            click.echo(f"best: trial {place + 1}, fun = {fun}{''.join(notes)} at {point}")
    if len(places) > _MOST_SHOWN:
        click.echo(f"and {len(places) - _MOST_SHOWN} more on the front")
    return None
