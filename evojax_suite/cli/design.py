"""`evojax-suite design`."""

import inspect
import shlex
import time
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import click

import evojax_suite as ejs
from evojax_suite.cli import arguments
from evojax_suite.cli.arguments import FILE, count
from evojax_suite.core import registry

if TYPE_CHECKING:
    from evojax_suite.design import Design

_NOT_IN_ORIGIN = ("functions", "out", "checkpoint", "devices", "data")


def _size(name: str, default: int, text: str) -> Any:
    return click.option(name, default=str(default), callback=count, metavar="N", show_default=True, help=text)


@click.command("design", short_help="Design a variation operator for your problems.")
@click.argument("functions", nargs=-1, required=True, metavar="FUNCTION...")
@click.option("--out", type=FILE, default="operator.json", show_default=True, help="Where the winner goes.")
@arguments.box_options
@click.option("--instance", type=int, help="Of built-in problems; by default 1, whose optimum is off-centre.")
@click.option("--data", metavar="FOLDER", help="Where a built-in suite's official data files are.")
@click.option("--maximize", is_flag=True, help="Look for the highest values.")
@click.option("--constraints", metavar="FILE.py:NAME", help="A function whose values are <= 0 when feasible.")
@click.option("--host", is_flag=True, help="Call the functions as ordinary Python, which is far slower.")
@click.option("--form", type=click.Choice(["h1", "h2", "h3", "h4", "h5"]), default="h3", show_default=True,
              help="Which parents and bounds the operator uses.")  # fmt: skip
@click.option("--draws", type=click.Choice(["variable", "offspring"]), default="variable", show_default=True,
              help="What its weights are drawn for.")  # fmt: skip
@_size("--sets", 10, "Its parameter sets.")
@_size("--candidates", 40, "Operators in each generation.")
@_size("--runs", 3, "Runs of each candidate on each function.")
@_size("--generations", 160, "Generations of operators.")
@_size("--population", 100, "The population of each run.")
@_size("--budget", 10_000, "Evaluations for each run.")
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same operator.")
@click.option("--checkpoint", type=FILE, help="Save to this file, and resume from it.")
@click.option("--devices", callback=count, metavar="N", help="How many devices to use; by default all.")
def command(**given: Any) -> None:
    """Design one variation operator for all the FUNCTIONs: built-in problems, or your own as file.py:name.

    \b
    evojax-suite design rastrigin --dim 30
    evojax-suite design mine.py:drag mine.py:mass --dim 6 --lower -3 --upper 4 --out mine.json
    evojax-suite run mine.py:drag --dim 6 --lower -3 --upper 4 -a autov -o operator=mine.json
    """
    request = SimpleNamespace(**given)
    arguments.require_writable({"--checkpoint": request.checkpoint, "--out": request.out})

    tasks = [_task(function, given) for function in request.functions]
    shared = "form draws sets candidates runs generations population budget maximize checkpoint devices"
    began = time.perf_counter()
    design = ejs.design.design_operator(
        tasks,
        key=request.seed,
        constraints=request.constraints and arguments.users_function(request.constraints),
        **{name: given[name] for name in shared.split()},
    )
    design.operator.save(request.out, origin=_origin(given | {"generations": design.generations}))
    _print(design, request.functions, time.perf_counter() - began)
    usage = f"--algorithm autov -o operator={shlex.quote(str(request.out))}"
    click.echo(f"Saved {request.out}. Use it with: {usage}")
    if design.generations < request.generations:
        raise click.Abort


def _task(function: str, given: dict[str, Any]) -> tuple[Any, "ejs.Space"]:
    request = SimpleNamespace(**given, function=function, problem_options={})
    if arguments.is_built_in(function) and request.instance is None:
        # An operator designed on a centred optimum learns to rely on that.
        build = registry.find("evojax_suite.problems", "problem", function).load()
        request.instance = 1 if "instance" in inspect.signature(build).parameters else None
    fun = arguments.function(request)
    return ejs.host(fun) if request.host else fun, arguments.space(request, fun)


def _origin(given: dict[str, Any]) -> str:
    """The command that designs the same operator."""
    words = ["evojax-suite", "design", *given["functions"]]
    for name in (option.name for option in command.params if option.name not in _NOT_IN_ORIGIN):
        value = given[str(name)]
        if value is True:
            words.append(f"--{name}")
        elif value is not None and value is not False:
            words += [f"--{name}", ",".join(map(str, value)) if isinstance(value, list) else str(value)]
    return shlex.join(words)


def _print(design: "Design", names: tuple[str, ...], seconds: float) -> None:
    import numpy as np

    from evojax_suite.cli.findings import show
    from evojax_suite.study.output.findings import Table

    columns = (design.history[-1], np.median(design.fun, 1), np.median(design.default_fun, 1))
    rows = [[name, *map(float, medians)] for name, *medians in zip(names, *columns, strict=True)]
    note = f"Medians; the last two of {design.fun.shape[1]} runs on fresh seeds."
    if infeasible := np.count_nonzero(design.violation):
        note += f" {infeasible} of the winner's runs found no feasible point."
    title = f"The winner after {design.generations} generations ({seconds:.0f} s)"
    show(Table(title, ["function", "in the search", "re-scored", "default operator"], rows, note))
