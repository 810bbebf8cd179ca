"""`evojax-suite ask`."""

import types
from pathlib import Path
from typing import Any

import click

from evojax_suite.cli import arguments
from evojax_suite.cli.arguments import FILE, count


@click.command("ask", short_help="Get a campaign's next points, as CSV.")
@click.argument("campaign", type=FILE)
@click.option("--count", "-n", default="1", callback=count, metavar="N", help="How many points.")
@click.option("--csv", type=FILE, help="Write them to this new file, in place of printing them.")
@click.option("--budget", callback=count, metavar="N", help="The most evaluations. A larger one raises it.")
@arguments.space_options
@click.option("--algorithm", "-a", help="A name.  [default: auto]")
@click.option("--seed", type=int, help="The same seed and answers give the same points.")
@click.option("--maximize", is_flag=True, help="Look for the highest value.")
@click.option(
    "--directions", callback=arguments.directions, metavar="min,max", help="One for each objective."
)
@click.option(
    "--constraints", callback=count, metavar="N", help="How many values that must be <= 0 you will tell."
)
@click.option("--target", type=float, help="End at a value this good.")
@click.option("--noisy", is_flag=True, help="Spend the last evaluations on measuring the best point.")
def command(campaign: Path, count: int, csv: Path | None, budget: int | None, **given: Any) -> None:
    """Hand out the next points of CAMPAIGN, an SQLite file. Fill in their values, and give them to tell.

    The first call makes the file, and needs a space and a budget. Later ones need neither.

    \b
    evojax-suite ask lab.sqlite -v heat=real:20:90 -v salt=choice:none,some --budget 40 -n 4 --csv first.csv
    evojax-suite ask lab.sqlite -n 4 --csv second.csv
    """
    from evojax_suite.campaign.desk import Desk
    from evojax_suite.cli.trials import Form
    from evojax_suite.storage import files

    arguments.require_writable({"CAMPAIGN": campaign, "--csv": csv})
    if csv is not None and csv.exists():
        raise ValueError(f"{csv} exists, and may hold answers; give --csv a new file")
    is_described = any(value is not None and value is not False and value != {} for value in given.values())
    if is_described or not campaign.exists():
        desk = _described(campaign, budget, types.SimpleNamespace(function="a campaign", **given))
    else:
        desk = Desk.at(campaign, budget)
    places = [id - 1 for id, _ in desk.ask(count)]
    with desk.synced():
        sheet = Form(desk).sheet(places, is_full=False)
        if len(places) < count:
            click.echo(
                f"{len(places)} of {count} points: {_reason(desk)}; {len(desk.account.pending)} pending",
                err=True,
            )
    if csv is None:
        click.echo(sheet.decode("utf-8-sig").replace("\r\n", "\n"), nl=False)
    elif places:
        with files.atomic(csv) as file:
            file.write(sheet)


def _reason(desk: Any) -> str:
    """Why it has no more points."""
    if desk.dispatcher.has_reached:
        return "the target is reached"
    if desk.account.spent >= desk.task.budget:
        return f"the budget of {desk.task.budget} is handed out, and --budget raises it"
    is_waiting = desk.terms["noisy"] and desk.account.pending
    return "the last ones wait for the answers" if is_waiting else "the space has no new point"


def _described(path: Path, budget: int | None, request: Any) -> Any:
    """The desk of the campaign that the options describe."""
    from evojax_suite.campaign import campaign as campaigns
    from evojax_suite.core.answer import EQUALITY_TOLERANCE

    space = arguments.named_space(request)
    if budget is None or (space is None and not (request.lower and request.upper)):
        lead = (
            "to describe a campaign again"
            if path.exists()
            else f"there is no campaign at {path}; to make one"
        )
        raise ValueError(f"{lead}, give --budget, and --variable for each variable or --lower and --upper")
    if request.maximize and request.directions:
        raise ValueError("give --maximize or --directions, not both")
    task = campaigns.checked(
        space=space or arguments.space(request, None, request.x0, request.scale),
        algorithm=request.algorithm or "auto",
        budget=budget,
        key=request.seed or 0,
        target=request.target,
        maximize=request.directions or request.maximize,
        constraints=request.constraints and True,
        equality_tolerance=EQUALITY_TOLERANCE,
        noisy=request.noisy,
        **dict.fromkeys(("objectives", "equalities", "known")),
        **dict.fromkeys(("keep_feasible", "has_aux"), False),
    )
    return campaigns.desk_for(task, path, request.constraints and {"constraints": request.constraints})
