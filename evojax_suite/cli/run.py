"""`evojax-suite run`."""

import contextlib
import dataclasses
import math
import time
from importlib import util
from pathlib import Path
from typing import Any

import click

import evojax_suite as ejs
from evojax_suite.cli import arguments
from evojax_suite.cli.arguments import FILE, count, settings
from evojax_suite.core import loading, registry
from evojax_suite.evaluate import worker


@click.command("run", short_help="Optimise a built-in problem or your own function.")
@click.argument("function")
@arguments.space_options
@click.option("--algorithm", "-a", default="auto", show_default=True, help="A name, or file.py:Class.")
@click.option("--option", "-o", "options", multiple=True, callback=settings, metavar="NAME=VALUE",
              help="An option of the algorithm; repeat for more.")  # fmt: skip
@click.option("--budget", default="10000", callback=count, metavar="N", show_default=True,
              help="Evaluations for each run.")  # fmt: skip
@click.option("--runs", default="1", callback=count, metavar="N", help="How many independent runs.")
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same result.")
@click.option("--target", type=float, help="Stop a run at a value this good.")
@click.option("--maximize", is_flag=True, help="Look for the highest value.")
@click.option("--constraints", metavar="FILE.py:NAME", help="A function whose values are <= 0 when feasible.")
@click.option("--equalities", metavar="FILE.py:NAME", help="A function whose values are 0 when feasible.")
@click.option("--equality-tolerance", type=float, help="How far from 0 they may be.  [default: 0.0001]")
@click.option("--seconds", type=float, help="Stop after so long.")
@click.option("--instance", type=int, help="Which instance of a built-in problem.")
@click.option("--data", metavar="FOLDER", help="Where a built-in suite's official data files are.")
@click.option("--problem-option", "-p", "problem_options", multiple=True, callback=settings,
              metavar="NAME=VALUE", help="Another option of a built-in problem.")  # fmt: skip
@click.option("--float64", is_flag=True, help="Compute in double precision.")
@click.option("--host", is_flag=True, help="Call the function as ordinary Python, with NumPy arrays.")
@click.option("--workers", callback=count, metavar="N", help="With --host, call it in so many processes.")
@click.option("--timeout", type=float, metavar="SECONDS", help="With --host, kill a call that takes longer.")
@click.option("--on-error", type=click.Choice(["raise", "nan"]), default="raise", show_default=True,
              help="With --host, nan counts a call that raises, dies or overruns as failed.")  # fmt: skip
@click.option("--remember", is_flag=True, help="With --host, never call it twice at one point.")
@click.option("--retries", callback=count, metavar="N", help="With --host, repeat a call that fails N times.")
@click.option("--asynchronous", is_flag=True, help="With --workers, let none wait for a generation's end.")
@click.option("--objectives", callback=count, metavar="N", help="How many values a --host function returns.")
@click.option(
    "--directions", callback=arguments.directions, metavar="min,max", help="One for each objective."
)
@click.option("--measure", "measures", multiple=True, callback=arguments.measures, metavar="LOW:HIGH:N",
              help="Fill a grid with N intervals of this; repeat for each measure returned.")  # fmt: skip
@click.option("--voronoi", callback=count, metavar="N", help="Fill N such cells, of --measure LOW:HIGH.")
@click.option("--worst", type=float, help="For the QD-score, the value that is worth an empty cell.")
@click.option("--checkpoint", type=FILE, help="Save to this file, and resume from it.")
@click.option("--save", type=FILE, help="Write the result, for Result.load or Archive.load.")
@click.option("--csv", type=FILE, help="Write a row for each run, point of a front or elite.")
@click.option("--plot", type=FILE, help="Draw the runs' progress, front or map (.png, .pdf, .svg).")
@click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")
def command(**given: Any) -> None:
    """Optimise FUNCTION: a built-in problem, or your own as file.py:name.

    \b
    evojax-suite run rastrigin --dim 10 --algorithm de -o population=50
    evojax-suite run mine.py:loss --dim 6 --lower -3 --upper 4 --budget 2e4 --runs 32
    evojax-suite run qd/arm --dim 10 --budget 1e5 --plot map.png
    """
    request = _Request(**given)
    import jax

    from evojax_suite.cli import outcome

    with jax.enable_x64(True) if request.float64 else contextlib.nullcontext():
        with outcome.output_to_stderr() if request.as_json else contextlib.nullcontext():
            fun = arguments.function(request)
            began = time.perf_counter()
            result, algorithm = _solve(request, fun)
        seconds = time.perf_counter() - began
        problem = fun if isinstance(fun, ejs.problems.Problem) else None
        setting = outcome.Setting(
            request.function, algorithm, request.budget, request.seed, seconds, problem, request.worst
        )
        (outcome.print_json if request.as_json else outcome.print_text)(result, setting)
        if request.save:
            result.save(request.save)
        if request.csv:
            outcome.write_csv(result, request.csv)
        if request.plot:
            outcome.write_plot(result, problem, request.plot)
        if (result.status == ejs.Status.INTERRUPTED).any():
            raise click.Abort


@dataclasses.dataclass(frozen=True)
class _Request:
    """The command's arguments. What can be refused without running anything is refused here."""

    function: str
    dim: int | None
    lower: list[float] | None
    upper: list[float] | None
    integer: list[int] | str | None
    log: list[int] | str | None
    x0: list[float] | None
    scale: list[float] | None
    variables: dict[str, Any]
    space: str | None
    algorithm: str
    options: dict[str, Any]
    budget: int
    runs: int
    seed: int
    target: float | None
    maximize: bool
    constraints: str | None
    equalities: str | None
    equality_tolerance: float | None
    seconds: float | None
    instance: int | None
    data: str | None
    problem_options: dict[str, Any]
    float64: bool
    host: bool
    workers: int | None
    timeout: float | None
    on_error: str
    remember: bool
    retries: int | None
    asynchronous: bool
    objectives: int | None
    directions: list[bool] | None
    measures: list[list[float]]
    voronoi: int | None
    worst: float | None
    checkpoint: Path | None
    save: Path | None
    csv: Path | None
    plot: Path | None
    as_json: bool

    def __post_init__(self) -> None:
        if ":" not in self.algorithm:
            registry.find("evojax_suite.algorithms", "algorithm", self.algorithm)
        for_hosts = {"workers": self.workers, "timeout": self.timeout, "remember": self.remember}
        for_hosts |= {"retries": self.retries, "asynchronous": self.asynchronous}
        for name, given in (for_hosts | {"on-error": self.on_error != "raise"}).items():
            if given and not self.host:
                raise ValueError(f"--{name} is for ordinary Python functions; add --host, or leave it out")
        if self.maximize and self.directions:
            raise ValueError("give --maximize (for every objective) or --directions, not both")
        if self.worst is not None and not math.isfinite(self.worst):
            raise ValueError(f"--worst must be a finite value, got {self.worst}")
        for_problems = self.instance is not None or self.data or self.problem_options
        if for_problems and not arguments.is_built_in(self.function):
            raise ValueError("--instance, --data and --problem-option are for built-in problems")
        outputs = ("checkpoint", "save", "csv", "plot")
        arguments.require_writable({f"--{name}": getattr(self, name) for name in outputs})
        if self.plot and self.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"--plot must end in .png, .pdf or .svg, got {self.plot.name!r}")
        if self.plot and not util.find_spec("matplotlib"):
            raise ValueError("--plot needs matplotlib: pip install 'evojax_suite[plot]'")


def _optimizer(request: _Request, multi: bool, diverse: bool = False) -> tuple["ejs.Optimizer[Any]", str]:
    """The algorithm and its name. The flags say what "auto" stands for."""
    name = request.algorithm
    if ":" in name:
        kind = loading.load(name)
        if not (isinstance(kind, type) and issubclass(kind, ejs.Optimizer)):
            raise TypeError(f"--algorithm {name} must be a subclass of Optimizer, got {kind!r}")
        return kind(**request.options), name
    name = ejs.algorithms.resolve(name, multi, diverse)
    return ejs.algorithms.make(name, **request.options), name


def _may_want_a_front(request: _Request) -> bool:
    """For a host function whose values have not been counted. Its first answer can still say no."""
    options = {field.name for field in dataclasses.fields(ejs.algorithms.AutoPareto)}  # type: ignore[arg-type]
    return request.plot is not None and request.target is None and options.issuperset(request.options)


def _solve(request: _Request, fun: Any) -> tuple[Any, str]:
    """The result, and the algorithm's name."""
    from evojax_suite.core.answer import OneObjective

    space = arguments.named_space(request) or arguments.space(request, fun, request.x0, request.scale)
    if (cells := arguments.cells(request, fun)) is not None:
        return _map(request, fun, space, cells)
    if request.worst is not None:
        raise ValueError("--worst is for the QD-score, and so needs --measure")
    objectives = arguments.objectives(request, fun, space)
    multi = objectives > 1 if objectives else _may_want_a_front(request)
    optimizer, name = _optimizer(request, multi)
    if optimizer.diverse:
        raise ValueError(f"{name} fills cells; add --measure LOWER:UPPER:INTERVALS for each measure")
    if objectives and optimizer.multi != multi:
        raise ValueError(
            f"{request.function} returns {objectives} value(s), but {name} is for "
            f"{'several objectives' if optimizer.multi else 'one objective'}; see: evojax-suite list"
        )
    if request.target is not None and optimizer.multi:
        raise ValueError("--target is for one objective; leave it out")

    fun, keywords = _call(request, fun)
    if optimizer.multi:
        try:
            return ejs.minimize_pareto(fun, space, optimizer, objectives=objectives, **keywords), name
        except OneObjective:
            optimizer, name = _optimizer(request, multi=False)  # "auto" was only a guess, from --plot
            if optimizer.multi:
                raise
    record = ("fun", "violation") if request.plot else None
    return ejs.minimize(fun, space, optimizer, target=request.target, record=record, **keywords), name


def _map(request: _Request, fun: Any, space: "ejs.Space", cells: Any) -> tuple[Any, str]:
    if request.objectives or request.directions:
        raise ValueError("a map has one objective; leave out --objectives and --directions")
    (optimizer, name), (fun, keywords) = _optimizer(request, False, diverse=True), _call(request, fun)
    keywords |= {"cells": cells, "target": request.target, "maximize": request.maximize or None}
    return ejs.minimize_diverse(fun, space, optimizer, **keywords), name


def _call(request: _Request, fun: Any) -> tuple[Any, dict[str, Any]]:
    """The function as it is to be called, and the keywords that every kind of job takes."""
    references = {"constraints": request.constraints, "equalities": request.equalities}
    keywords: dict[str, Any] = {
        name: arguments.users_function(text) for name, text in references.items() if text
    }
    if request.host:
        pooled = bool(request.workers or request.timeout)
        options: Any = {"workers": request.workers, "timeout": request.timeout, "on_error": request.on_error}
        options |= {"retries": request.retries or 0, "asynchronous": request.asynchronous}
        # Workers load the user's file themselves, so what it defines need not be picklable.
        by_name = pooled and not isinstance(fun, ejs.problems.Problem)
        fun = ejs.host(
            worker.Named(request.function) if by_name else fun, remember=request.remember, **options
        )
        for kind, own in keywords.items():
            keywords[kind] = ejs.host(worker.Named(references[kind] or "") if pooled else own, **options)
    keywords |= {
        "budget": request.budget,
        "runs": request.runs,
        "key": request.seed,
        "maximize": request.directions or request.maximize,
        "seconds": request.seconds,
        "checkpoint": request.checkpoint,
    }
    if request.equality_tolerance is not None:
        keywords["equality_tolerance"] = request.equality_tolerance
    return fun, keywords
