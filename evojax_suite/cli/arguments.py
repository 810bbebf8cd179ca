"""Arguments that several commands take: click callbacks for values, and the function and its box."""

import ast
import contextlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import evojax_suite as ejs
from evojax_suite.core import loading, validation

FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
_KINDS = (
    "real:LOWER:UPPER[:log][:step=STEP], the same with integer, choice:A,B, ordered:A,B or permutation:SIZE"
)


def numbers(ctx: click.Context, option: click.Parameter, text: str | None) -> list[float] | None:
    """One number or a comma list."""
    try:
        return None if text is None else [float(part) for part in text.strip("[]() ").split(",")]
    except ValueError:
        raise click.BadParameter(f"give one number or a comma list such as -1,0,2.5, got {text!r}") from None


def positions(ctx: click.Context, option: click.Parameter, text: str | None) -> list[int] | str | None:
    """Some variables, counted from 0, or "all"."""
    if text is None:
        return None
    if text.lower() == "all":
        return "all"
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() for part in parts):
        raise click.BadParameter(f"give variables counted from 0, such as 0,2, or all, got {text!r}")
    return [int(part) for part in parts]


def settings(ctx: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, Any]:
    """NAME=VALUE pairs; a value is a Python literal, or else text."""
    parsed: dict[str, Any] = {}
    for pair in pairs:
        name, _, text = (part.strip() for part in pair.partition("="))
        if not name or not text:
            raise click.BadParameter(f"give NAME=VALUE, such as population=50, got {pair!r}")
        parsed[name.replace("-", "_")] = _literal(text)
    return parsed


def variables(ctx: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, Any]:
    """NAME=KIND, as in `_KINDS`. The name CHOICE[OPTION].NAME puts a variable inside an option."""
    parsed: dict[str, Any] = {}
    for pair in pairs:
        name, _, text = (part.strip() for part in pair.partition("="))
        if name in parsed:
            raise click.BadParameter(f"{name} is given twice")
        try:
            parsed[name] = _variable(text if name else "", as_typed=ctx.command.name == "ask")
        except ValueError as error:
            raise click.BadParameter(f"{pair!r}: {error}") from None
    for name in sorted(parsed, key=len, reverse=True):  # from the inside out
        inner = re.fullmatch(r"(.+)\[(.+?)\]\.(.+)", name)
        if inner and isinstance(choice := parsed.get(inner[1]), ejs.Choice):
            parsed[inner[1]] = _with_inner(choice, inner[2], inner[3], parsed.pop(name), name)
        elif inner and not inner[2].isdecimal() and any(isinstance(v, ejs.Choice) for v in parsed.values()):
            raise click.BadParameter(f"{name}: there is no choice {inner[1]}")
    return parsed


def _variable(text: str, as_typed: bool) -> Any:
    kind, _, rest = (part.strip() for part in text.partition(":"))
    parts, kind = [part.strip().lower() for part in rest.split(":")], kind.lower()
    if kind in ("choice", "ordered") and all(words := [word.strip() for word in rest.split(",")]):
        options = [_literal(word) for word in words]
        if as_typed:  # as a sheet must show them
            options = [each if str(each) == word else word for each, word in zip(options, words, strict=True)]
        return ejs.Choice(options, ordered=kind == "ordered")
    if kind == "permutation" and rest.isdecimal():
        return ejs.Permutation(int(rest))
    more = dict(part.replace(" ", "").partition("=")[::2] for part in parts[2:])
    is_sound = len(more) == len(parts) - 2 and more.keys() <= {"log", "step"} and not more.get("log")
    if kind not in ("real", "integer") or not is_sound or more.get("step") == "":
        raise ValueError(f"give NAME={_KINDS}")
    make, step = ejs.Real if kind == "real" else ejs.Integer, float(more["step"]) if "step" in more else None
    return make(float(parts[0]), float(parts[1]), log="log" in more, step=step)


def _with_inner(choice: Any, word: str, key: str, variable: Any, name: str) -> Any:
    """Each option becomes a dict, with itself as "kind"."""
    options = [each if isinstance(each, dict) else {"kind": each} for each in choice.options]
    words = [str(each.get("kind")) for each in options]
    if (word := word if word in words else str(_literal(word))) not in words or key == "kind":
        cause = "kind is the option itself" if key == "kind" else f"the options are {', '.join(words)}"
        raise click.BadParameter(f"{name}: {cause}")
    options[words.index(word)] = options[words.index(word)] | {key: variable}
    return ejs.Choice(options, ordered=choice.ordered)


def _literal(text: str) -> Any:
    """A Python literal, or else the text."""
    try:
        return ast.literal_eval(text.capitalize() if text.lower() in ("true", "false") else text)
    except (ValueError, SyntaxError, TypeError):
        return text


def count(ctx: click.Context, option: click.Parameter, text: str | None) -> int | None:
    """A positive whole number, also as 2e4."""
    if text is None:
        return None
    try:
        number = float(text)
    except ValueError:
        raise click.BadParameter(f"give a whole number such as 200 or 2e4, got {text!r}") from None
    return validation.whole_number(f"--{option.name}", int(number) if number.is_integer() else number)


def directions(ctx: click.Context, option: click.Parameter, text: str | None) -> list[bool] | None:
    """For each objective, whether it is maximised."""
    if text is None:
        return None
    words = [word.strip() for word in text.lower().split(",")]
    if len(words) < 2 or not {"min", "max"}.issuperset(words):
        raise click.BadParameter(f"give min or max for each objective, such as min,max, got {text!r}")
    return [word == "max" for word in words]


def measures(ctx: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> list[list[float]]:
    """For each, LOWER:UPPER and perhaps :INTERVALS."""
    with contextlib.suppress(ValueError):
        parsed = [[float(part) for part in text.split(":")] for text in texts]
        if all(len(each) in (2, 3) for each in parsed):
            return parsed
    raise click.BadParameter(f"give LOWER:UPPER:INTERVALS, such as 0:1:20, got {' and '.join(texts)}")


def cells(request: Any, fun: Any) -> "ejs.Grid | ejs.Voronoi | None":
    """Those that `--measure` and `--voronoi` give. A problem supplies whatever is left out."""
    own = fun.cells if isinstance(fun, ejs.problems.Problem) else None
    if not request.measures:
        if request.voronoi and own is None:
            raise ValueError("--voronoi needs each measure's bounds; add --measure LOWER:UPPER for each")
        return ejs.Voronoi(own.lower, own.upper, request.voronoi) if own and request.voronoi else own
    if any(len(each) != (2 if request.voronoi else 3) for each in request.measures):
        raise ValueError("give each --measure as LOWER:UPPER:INTERVALS, or with --voronoi as LOWER:UPPER")
    lower, upper, *shape = zip(*request.measures, strict=True)
    return ejs.Grid(lower, upper, shape[0]) if shape else ejs.Voronoi(lower, upper, request.voronoi)


def box_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options that `space` reads."""
    for name, callback, metavar, text in reversed([
        ("--dim", count, "N", "The number of variables."),
        ("--lower", numbers, "X[,X...]", "One lower bound, or one a variable."),
        ("--upper", numbers, "X[,X...]", "One upper bound, or one a variable."),
        ("--integer", positions, "I[,I...]|all", "The variables that are whole numbers, counted from 0."),
        ("--log", positions, "I[,I...]|all", "The variables to search on a logarithmic scale."),
    ]):  # fmt: skip
        command = click.option(name, callback=callback, metavar=metavar, help=text)(command)
    return command


def space_options(command: Callable[..., None]) -> Callable[..., None]:
    """Those, and the ones that `named_space` reads."""
    for option in reversed([
        click.option("--x0", callback=numbers, metavar="X[,X...]", help="A first point."),
        click.option("--scale", callback=numbers, metavar="X[,X...]", help="The first steps' length."),
        click.option("--variable", "-v", "variables", multiple=True, callback=variables, metavar="NAME=KIND",
                     help="In place of a box, such as rate=real:1e-5:1:log, depth=integer:0:40:step=5, "
                     "kernel=choice:poly,rbf, size=ordered:S,M,L, route=permutation:20 or, inside an option, "
                     "'kernel[poly].degree=integer:1:6'; repeat for more."),
        click.option("--space", metavar="FILE.py:NAME", help="In place of a box: a Space of your own."),
    ]):  # fmt: skip
        command = option(command)
    return box_options(command)


def require_writable(paths: dict[str, Path | None]) -> None:
    """Refuse, before the work is done, files that could not take its results. The keys are options."""
    owners: dict[Path, str] = {}
    for option, path in paths.items():
        if path is None:
            continue
        if (owner := owners.setdefault(path.resolve(), option)) != option:
            raise ValueError(f"{owner} and {option} each need a file of their own")
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"cannot write {path}: {folder} is not a folder that you may write to")


def function(request: Any) -> Callable[..., Any]:
    """The problem or the user's function that a command's arguments name."""
    if not is_built_in(request.function):
        return users_function(request.function)
    given = {"dim": request.dim, "instance": request.instance, "data": request.data}
    options = {name: value for name, value in given.items() if value is not None}
    return ejs.problems.make(request.function, **options | request.problem_options)


def users_function(reference: str) -> Callable[..., Any]:
    """The function `file.py:name`."""
    if not callable(fun := loading.load(reference)):
        raise TypeError(f"{reference} must be a function, got {type(fun).__name__}")
    return fun


def named_space(request: Any) -> "ejs.Space | None":
    """The space that `--variable` or `--space` gives, if either does."""
    given = [
        name for name in ("dim", "lower", "upper", "integer", "log", "x0", "scale") if getattr(request, name)
    ]
    named = ["variable"] * bool(request.variables) + ["space"] * bool(request.space)
    if not named:
        return None
    if len(named + given) > 1:
        raise ValueError(f"--{named[0]} describes the whole space; leave --{(named + given)[1]} out")
    found = loading.load(request.space) if request.space else ejs.Space.of(request.variables)
    if not isinstance(found, ejs.Space):
        raise TypeError(f"--space {request.space} must be a Space, got {type(found).__name__}")
    return found


def space(
    request: Any, fun: Any, x0: list[float] | None = None, scale: list[float] | None = None
) -> "ejs.Space":
    """The box on the command line. A problem supplies whatever is left out."""
    own = fun.space if isinstance(fun, ejs.problems.Problem) else None
    if own and request.dim not in (None, own.dim):
        raise ValueError(f"{request.function} has {own.dim} variables, but --dim is {request.dim}")
    bounds = {"--lower": request.lower, "--upper": request.upper}
    given = {name: bound for name, bound in bounds.items() if bound}
    if own and not (given or request.integer or request.log or x0 or scale):
        return own
    if not own and len(given) < 2:
        raise ValueError(f"{request.function} needs --lower and --upper, such as --lower -5 --upper 5")
    given |= {name: numbers for name, numbers in {"--x0": x0, "--scale": scale}.items() if numbers}
    longest = max(map(len, given.values()), default=1)
    if not own and request.dim is None and longest == 1:
        raise ValueError("give the number of variables with --dim, or a comma list for --lower or --upper")
    dim = own.dim if own else request.dim or longest
    for name, bound in given.items():
        if len(bound) not in (1, dim):
            raise ValueError(f"{name} has {len(bound)} numbers; give one, or {dim} (one a variable)")
    masks = {name: _mask(name, getattr(request, name), own, dim) for name in ("integer", "log")}
    lower, upper = (own.lower, own.upper) if own else (None, None)
    return ejs.Space.box(request.lower or lower, request.upper or upper, x0=x0, scale=scale, dim=dim, **masks)


def is_built_in(name: str) -> bool:
    """Whether the name is a problem's, rather than a reference to the user's code."""
    return ":" not in name and not name.endswith(".py")


def _mask(name: str, chosen: list[int] | str | None, own: "ejs.Space | None", dim: int) -> Any:
    if chosen is None:
        inherited = own and getattr(own, name)
        return False if inherited is None else inherited
    if isinstance(chosen, str):
        return True
    if max(chosen) >= dim:
        raise ValueError(f"--{name} names variable {max(chosen)}, but they are counted from 0 to {dim - 1}")
    return [index in chosen for index in range(dim)]


def objectives(request: Any, fun: Any, space: "ejs.Space") -> int | None:
    """How many values a point has. None for a host function, which is not called just to find out."""
    from evojax_suite.core import objective

    found = fun.objectives if isinstance(fun, ejs.problems.Problem) else None
    if found is None and not request.host:
        found = objective.count_values(fun, space)
    stated = request.objectives or (request.directions and len(request.directions)) or None
    if found and stated and found != stated:
        raise ValueError(f"{request.function} returns {found} value(s), but the options are for {stated}")
    return found or stated
