"""Building a study's problems: built-in ones, and users' functions, problems and makers of problems."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from evojax_suite import problems
from evojax_suite.core import registry, validation
from evojax_suite.core.answer import KINDS
from evojax_suite.core.objective import takes
from evojax_suite.dynamic.changes import Changes
from evojax_suite.engine.digest import of_data
from evojax_suite.evaluate.host import Host, host
from evojax_suite.problems.problem import Problem
from evojax_suite.study.cells import Case
from evojax_suite.study.spec import keys, maps, spaces
from evojax_suite.study.spec.fingerprint import fingerprint
from evojax_suite.study.spec.listing import COMMON_KEYS, FUNCTION_KEYS, MAX_RUNS, SPACE_KEYS, Request
from evojax_suite.study.spec.sources import Sources

_USUAL_RUNS = 15


@dataclasses.dataclass(frozen=True, eq=False)
class ProblemSpec:
    """All that every algorithm is given for one case."""

    case: Case
    instances: dict[int, Problem]
    runs: int
    """For each instance."""
    maximize: np.ndarray
    calls: list[tuple[Callable[..., Any], dict[str, Any]]] | None
    """Each instance's function, and its keywords for constraints, if they must be called as they are."""
    fingerprint: str
    worst: float | None
    """With cells, that of `Archive.qd_score`, if it is known."""

    @property
    def first(self) -> Problem:
        """The instance that stands for all."""
        return next(iter(self.instances.values()))

    @property
    def objectives(self) -> int:
        """How many values a point has."""
        return self.first.objectives

    @property
    def kind(self) -> str:
        """What it needs an algorithm for, in words."""
        return keys.kind(self.objectives > 1, self.first.cells is not None)


@dataclasses.dataclass(frozen=True)
class _Found:
    """What an entry's name and options stand for."""

    instances: dict[int, Problem]
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Those that made the instances."""
    calls: list[Any] | None = None
    built_in: str = ""


def build(request: Request, sources: Sources) -> ProblemSpec:
    """Make every instance of the problem."""
    entry, sizes = request.entry, request.sizes
    with keys.about("problem", entry):
        found = _find(request, sources)
        instances = {number: _widened(problem) for number, problem in found.instances.items()}
        first, calls = next(iter(instances.values())), found.calls
        if (hosted := _host_options(entry.get("host", False))) is not None:
            calls = calls or [
                (problem, {"constraints": problem.constraints}) for problem in instances.values()
            ]
            calls = [
                (_on_host(fun, hosted), {name: _on_host(given, hosted) for name, given in limits.items()})
                for fun, limits in calls
            ]
        maximize = _directions(entry.get("maximize", first.maximize), first.objectives)
        worst = _worst(entry, first, found)
        if maximize.any() and "optimum" not in entry:
            # A problem's own optimum and front are those of minimising.
            unknown: dict[str, Any] = dict.fromkeys(("optimum", "optimum_x", "true_front"))
            instances = {number: dataclasses.replace(p, **unknown) for number, p in instances.items()}
        _refuse_unlike(list(instances.values()))
        runs = sizes.runs or math.ceil(_USUAL_RUNS / len(instances))
        validation.whole_number("runs x instances", runs * len(instances), 1, MAX_RUNS)
        assert sizes.budget is not None
        budget = validation.whole_number("budget", sizes.budget * (first.dim if sizes.per_dim else 1))
        files = _files(entry.get("files"), sources.folder)

    label = entry.get("label") or keys.default_label(entry["name"], found.options)
    content: Any = (instances, calls, sources.contents)
    if found.built_in:  # its code is the library's, so its numbers say the rest
        content = (found.built_in, found.options, jax.tree.leaves(instances))
    identity = fingerprint(label, (content, list(instances), runs, budget, maximize, hosted, files, worst))
    case = Case(label, first.dim, budget, found.built_in)
    return ProblemSpec(case, instances, runs, maximize, calls, identity, worst)


def _worst(entry: dict[str, Any], problem: Problem, found: _Found) -> float | None:
    if problem.cells is None:
        if "worst" in entry and "worst" not in found.options:
            raise ValueError("worst is for the QD-score, and so needs cells")
        return None
    if problem.objectives > 1 or "optimum" in entry:
        raise ValueError("with cells there is one objective, and no optimum to stop at")
    if "worst" in entry:
        return keys.number("worst", entry["worst"])
    return 0.0 if found.built_in and entry.get("maximize", True) else None


def _find(request: Request, sources: Sources) -> _Found:
    """A built-in problem, a user's `Problem`, a function with its box, or a maker of problems."""
    given, options = sources.load(request.entry["name"]), keys.without(request.entry, COMMON_KEYS)
    if isinstance(given, str):
        listed = registry.find(problems.__name__, "problem", given)
        make = functools.partial(listed.load(), **listed.preset)
        known = [option for option in keys.parameters(make) if option not in (*listed.preset, "dtype")]
        options = sources.located(keys.respelt(options, known))
        keys.refuse_others(options, [*known, *COMMON_KEYS])
        return _Found(_instances(make, request, options), options, built_in=listed.name)
    if not callable(given):
        raise TypeError(f'name must be a name, "file.py:function", a function or a problem, got {given!r}')

    problem = given.fun if isinstance(given, Host) else given
    if isinstance(problem, Problem):
        keys.refuse_others(options, COMMON_KEYS)
        _refuse_instances(request)
        return _Found(
            {0: problem},
            calls=[(given, {"constraints": problem.constraints})] if isinstance(given, Host) else None,
        )
    if options.keys() & {*SPACE_KEYS}:
        keys.refuse_others(options, (*FUNCTION_KEYS, *COMMON_KEYS))
        _refuse_instances(request)
        limits = {kind: _constraints(kind, options.get(kind), sources) for kind in KINDS}
        if "equality_tolerance" in options:
            limits["equality_tolerance"] = keys.number("equality_tolerance", options["equality_tolerance"])
        return _Found({0: _described(given, request, sources)}, calls=[(given, limits)])
    if takes(given, "worst"):  # a maker may have an option of that name
        options = keys.without(request.entry, {*COMMON_KEYS} - {"worst"})
    options = keys.respelt(options, keys.parameters(given))
    return _Found(_instances(given, request, options), options)


def _instances(make: Callable[..., Any], request: Request, options: dict[str, Any]) -> dict[int, Problem]:
    """What a suite or a user's maker makes, given `dim` and `instance` if it takes them."""
    signature = inspect.signature(make)
    for key in options.keys() & {"dim", "instance"}:
        raise ValueError(f"unknown key {key!r}; write {key}s = [{options[key]!r}]")
    if request.dim is not None and "dim" in signature.parameters:
        options = options | {"dim": request.dim}
    instance = signature.parameters.get("instance")
    if instance is None:
        _refuse_instances(request)
        keywords = {0: options}
    elif request.sizes.instances or instance.default is instance.empty:
        keywords = {number: options | {"instance": number} for number in request.sizes.instances or [1]}
    else:
        keywords = {instance.default if isinstance(instance.default, int) else 1: options}
    try:
        signature.bind(**next(iter(keywords.values())))
    except TypeError as error:
        raise TypeError(
            f"a function to minimise needs lower and upper, or a space; as a maker of problems: {error}"
        ) from None
    instances = {number: make(**own) for number, own in keywords.items()}
    for problem in instances.values():
        if not isinstance(problem, Problem):
            raise TypeError(f"without lower and upper, it must return a problems.Problem, got {problem!r}")
    return instances


def _refuse_instances(request: Request) -> None:
    if "instances" in request.entry:
        raise ValueError("it has no instances; give it runs instead")


def _refuse_unlike(instances: list[Problem]) -> None:
    """A cell's runs are measured together, whichever instance each is on."""
    if len({(p.dim, p.objectives, p.optimum is None, p.changes is None) for p in instances}) > 1:
        raise ValueError("its instances must agree in size, objectives and whether the optimum is known")
    if len({of_data(problem.cells) for problem in instances}) > 1:
        raise ValueError("its instances must share their cells; else list each under its own label")
    if len(instances) > 1 and instances[0].objectives > 1:
        first, *others = (problem.front for problem in instances)
        if first is None or not all(np.array_equal(first, np.asarray(other)) for other in others):
            raise ValueError("its instances must share one true front; else list each under its own label")


def _described(fun: Any, request: Request, sources: Sources) -> Problem:
    """What the entry says about a user's function."""
    entry = request.entry
    optimum: Any = np.asarray(keys.number("optimum", entry["optimum"])) if "optimum" in entry else None
    return Problem(
        name=keys.default_label(entry["name"], {}),
        function=fun,
        space=spaces.build(entry, request.dim, sources),
        optimum=optimum,
        noisy=validation.noise("noisy", entry.get("noisy", False)),
        objectives=validation.whole_number("objectives", entry.get("objectives", 1)),
        changes=_changes(entry.get("changes")),
        cells=maps.build(entry.get("cells"), sources),
    )


def _changes(value: Any) -> Changes | None:
    if isinstance(value, dict):
        value = Changes(**keys.respelt(value, keys.parameters(Changes)))
    if not isinstance(value, Changes | None):
        raise TypeError(f"changes must be a table such as {{every = 5000}}, or a Changes, got {value!r}")
    return value


def _constraints(kind: str, value: Any, sources: Sources) -> Any:
    constraints = sources.load(value)
    if not (constraints is None or isinstance(constraints, bool) or callable(constraints)):
        raise TypeError(f'{kind} must be a function, "file.py:function" or true, got {value!r}')
    return constraints or None


def _host_options(value: Any) -> dict[str, Any] | None:
    """None unless the functions are to be called as Python."""
    if not isinstance(value, dict):
        return {} if validation.flag("host", value) else None
    known = ["workers", "timeout", "on_error", "remember", "batched"]
    keys.refuse_others(options := keys.respelt(value, known), known)
    return options


def _on_host(function: Any, options: dict[str, Any]) -> Any:
    return host(function, **options) if callable(function) and not isinstance(function, Host) else function


def _widened(problem: Problem) -> Problem:
    """In the study's float width, even if it was made where JAX's mode was 32 bits."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    if problem.space.dtype == dtype:
        return problem
    if dtype == np.float32:
        raise ValueError('its space is float64; leave out dtype = "float32"')
    return jax.tree.map(lambda x: x.astype(dtype) if getattr(x, "dtype", None) == np.float32 else x, problem)


def _directions(maximize: Any, objectives: int) -> np.ndarray:
    flags = [validation.flag("maximize", flag) for flag in keys.listed("maximize", maximize)]
    if len(flags) not in (1, objectives):
        raise ValueError(
            f"maximize must be one flag, or one for each of {objectives} objectives, got {maximize!r}"
        )
    return np.array(flags[0]) if objectives == 1 else np.broadcast_to(flags, objectives).copy()


def _files(names: Any, folder: Path) -> list[bytes]:
    """The contents of the files that the function is said to read."""
    paths = [] if names is None else keys.listed("files", names)
    for path in paths:
        if not isinstance(path, str | Path) or not (folder / path).is_file():
            raise ValueError(f"files must name files that exist, got {path!r}")
    return [(folder / path).read_bytes() for path in paths]
