"""`minimize` and `minimize_pareto`: from their arguments to a task. Every refusal names its argument."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from evojax_suite import algorithms
from evojax_suite.core import carry as carries
from evojax_suite.core import known as knowns
from evojax_suite.core import validation
from evojax_suite.core.aliases import Count, Flags, Key, Rows
from evojax_suite.core.answer import EQUALITY_TOLERANCE
from evojax_suite.core.carry import Carry
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.optimizer import Optimizer, check_cells, check_objectives, checked_target
from evojax_suite.core.per_run import is_per_run
from evojax_suite.core.record import Record, recorder, without_calls
from evojax_suite.core.result import ParetoResult, Result
from evojax_suite.core.space import Space
from evojax_suite.core.state import as_count
from evojax_suite.core.task import Task, refuse_pairs
from evojax_suite.core.trees import is_traced
from evojax_suite.dynamic.changes import Changes
from evojax_suite.engine.programs import passes_arguments
from evojax_suite.evaluate.feed import require_iterable
from evojax_suite.evaluate.host import Host
from evojax_suite.kernels import random
from evojax_suite.problems.problem import Problem
from evojax_suite.runner.keywords import check_key, check_keywords, naming_ours
from evojax_suite.runner.solve import solve
from evojax_suite.storage.files import PathLike

# The keywords that say how a job is run, and not what it is.
_CONTROLS = ("seconds", "progress", "callback", "checkpoint", "checkpoint_every", "devices")


@naming_ours
def minimize(
    fun: Callable[..., Any],
    space: Space | None = None,
    algorithm: str | Optimizer[Any] = "auto",
    *,
    budget: Count,
    runs: int | None = None,
    key: Key = 0,
    args: tuple[Any, ...] = (),
    target: ArrayLike | None = None,
    maximize: bool = False,
    constraints: Callable[..., Any] | bool | None = None,
    equalities: Callable[..., Any] | bool | None = None,
    equality_tolerance: float = EQUALITY_TOLERANCE,
    keep_feasible: bool = False,
    noisy: bool | str = False,
    changes: Changes | None = None,
    known: Iterable[Any] | None = None,
    has_aux: bool = False,
    carry: Carry | None = None,
    data: Iterable[Any] | None = None,
    record: bool | int | str | Sequence[str] | Record | None = None,
    seconds: float | None = None,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    devices: int | jax.Device | Sequence[jax.Device] | None = None,
) -> Result:
    """Find the lowest value of `fun(x, *args)` within `budget` evaluations a run.

    Ctrl-C returns the best so far, and any exception that ends the search has it as its `result`. The call
    can also stand inside `jax.jit` or `jax.vmap`, unless it has a `host` function, `seconds`, `progress`,
    `callback`, `checkpoint` or `devices`.

    Args:
        fun: takes one point, shaped like the space. A JAX function, `host(...)` or a problem.
        space: where to search; a problem brings its own.
        algorithm: a name from `algorithms.names()`, or an optimizer such as `algorithms.DE(population=50)`.
        budget: evaluations for each run.
        runs: how many independent runs; the result then has a leading axis of this length.
        key: an integer or a JAX key.
        args: further arguments of `fun`. Its numbers and arrays are traced, so other values of the same
            shapes do not recompile; bind a size or a switch with `functools.partial`.
        target: stop a run at a feasible value this good.
        maximize: look for the highest value instead. `result.fun` and `target` keep their own sign.
        constraints: a function of x whose values are <= 0 when feasible, or True if `fun` returns
            `(value, constraint values)`.
        equalities: the same for values that must be 0. With True, `fun` returns them last.
        equality_tolerance: how far from 0 they may be.
        keep_feasible: ask `constraints` first. Where they are broken a host function is not called, and no
            evaluation is counted; a JAX function's value is ignored. Equalities are not kept.
        noisy: call `fun(x, *args, key=key)` with a fresh key each time; "shared" gives a generation's rows
            one key. `result.x` is then what the search believes best, and `result.fun` an unbiased estimate
            with a `standard_error`. "raw" only hands out keys, and takes each draw at face value.
        changes: for an objective that changes over the run, a `Changes` that says when.
        known: earlier evaluations, which are used, free and not repeated: `(points, values)`, with a leading
            axis, then optionally the constraints' and the equalities' values. Or rows, such as
            `result.calls()`.
        has_aux: `fun` returns a pair: what it otherwise would, and a pytree, which `result.aux` holds for
            `result.x`. A host function's may be any object.
        carry: a `Carry`: state that the aux updates after each batch, for `fun(x, *args, carry=carry)`.
        data: any iterable, such as a loader of minibatches, for `fun(x, *args, data=item)`. A generation's
            rows share an item, and the result is audited on fresh ones. If they run out, the job ends with
            `Status.DATA`. Inside `jit` it must be a list of like items, or an array.
        record: the history to keep: True, a number of snapshots, field names or a `Record`. The name "calls"
            keeps every evaluation of a host function.
        seconds: stop after so long, compiling aside, with `Status.TIME`.
        progress: show a bar; by default on a terminal, once the work has taken a second.
        callback: called with the result so far after every generation. Returning True, or a mask that is true
            for every run, stops the call.
        checkpoint: a file to save to and to resume from.
        checkpoint_every: seconds between saves; by default as often as costs under 5% of the time.
        devices: a count or a list; by default all. Naming several for one run splits its rows.

    Returns:
        A `Result`, with each run's best point `x` and its value `fun`.

    Example:
        >>> import evojax_suite as ejs
        >>> space = ejs.Space.box(-5, 5, dim=2)
        >>> def loss(x):
        ...     return (x[0] - 1) ** 2 + 10 * (x[1] + 2) ** 2
        >>> result = ejs.minimize(loss, space, "cmaes", budget=500, runs=8)
        >>> print(result.x.shape, result.best().x.round(2))
        (8, 2) [ 1. -2.]
    """
    return from_keywords(**locals(), objectives=1)


@naming_ours
def minimize_pareto(
    fun: Callable[..., Any],
    space: Space | None = None,
    algorithm: str | Optimizer[Any] = "auto",
    *,
    budget: Count,
    runs: int | None = None,
    key: Key = 0,
    args: tuple[Any, ...] = (),
    objectives: int | None = None,
    target: Rows | float | None = None,
    maximize: Flags = False,
    constraints: Callable[..., Any] | bool | None = None,
    equalities: Callable[..., Any] | bool | None = None,
    equality_tolerance: float = EQUALITY_TOLERANCE,
    keep_feasible: bool = False,
    noisy: bool | str = False,
    known: Iterable[Any] | None = None,
    has_aux: bool = False,
    carry: Carry | None = None,
    data: Iterable[Any] | None = None,
    record: bool | int | str | Sequence[str] | Record | None = None,
    seconds: float | None = None,
    progress: bool | None = None,
    callback: Callable[[ParetoResult], Any] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    devices: int | jax.Device | Sequence[jax.Device] | None = None,
) -> ParetoResult:
    """Find the trade-offs between the values that `fun(x, *args)` returns.

    Args:
        fun: takes one point, and returns a value for each objective.
        algorithm: a name from `algorithms.names(multi=True)`, or such an optimizer.
        objectives: how many there are; by default that is read from what `fun` returns.
        target: a value for each objective. A run stops once its front has a feasible point as good in all.
        maximize: one flag for all objectives, or one for each.
        space, budget, runs, key, args: as in `minimize`.
        constraints, equalities, equality_tolerance, keep_feasible: as in `minimize`.
        noisy, known, has_aux, carry, data, record: as in `minimize`.
        seconds, progress, callback, checkpoint, checkpoint_every, devices: as in `minimize`.

    Returns:
        A `ParetoResult`, with each run's front.

    Example:
        >>> import jax.numpy as jnp
        >>> import evojax_suite as ejs
        >>> def cost_and_yield(x):
        ...     return jnp.stack([x[0], jnp.sqrt(x[0])])
        >>> space = ejs.Space.box(0, 1, dim=1)
        >>> front = ejs.minimize_pareto(cost_and_yield, space, "nsga2", budget=2_000, maximize=[False, True])
        >>> print(front.fun.shape, front.pick().fun[1].round(1))
        (100, 2) 0.5
    """
    objectives = objectives_of(maximize, target) if objectives is None else objectives
    if objectives is not None:
        objectives = validation.whole_number("objectives", objectives, 2)
    return from_keywords(**locals())


def objectives_of(maximize: Any, target: Any) -> int | None:
    """How many there are, if there is a flag or a target for each."""
    if np.ndim(maximize) == 1:
        return np.size(maximize)
    shape = np.shape(target.values)[1:] if is_per_run(target) else np.shape(target)
    return shape[0] if len(shape) == 1 and shape[0] > 1 else None


def from_keywords(**keywords: Any) -> Any:
    """The job of an entry point."""
    controls = _checked_controls(**{name: keywords.pop(name) for name in _CONTROLS})
    task = task_of(**keywords, timed=controls["seconds"] is not None)
    return solve(task, _is_hosted(task.fun, task.constraints, task.equalities), **controls)


def task_of(
    *,
    fun: Any,
    space: Any,
    algorithm: Any,
    budget: Any,
    runs: Any,
    key: Any,
    args: Any,
    objectives: int | None,
    maximize: Any,
    constraints: Any,
    equalities: Any,
    equality_tolerance: Any,
    keep_feasible: Any,
    noisy: Any,
    known: Any,
    has_aux: Any,
    carry: Any,
    data: Any,
    record: Any,
    target: Any,
    timed: bool,
    changes: Any = None,
    loss: Any = None,
    cells: Any = None,
) -> Task:
    """From an entry point's keywords. `objectives` is None for several, if only `fun` can tell how many."""
    _check_functions(fun, constraints, equalities, equality_tolerance, args)
    noisy = validation.noise("noisy", noisy)
    if isinstance(problem := fun.fun if isinstance(fun, Host) else fun, Problem):
        if (problem.cells is None) != (cells is None):
            has, entry = ("no measures", "minimize") if cells else ("measures", "minimize_diverse")
            raise ValueError(f"{problem.name} has {has}; use {entry}")
        if (problem.objectives == 1) != (objectives == 1):
            entry = "minimize" if problem.objectives == 1 else "minimize_pareto"
            raise ValueError(f"{problem.name} has {problem.objectives} objective(s); use {entry}")
        space = problem.space if space is None else space
        constraints = problem.constraints if constraints is None else constraints
        changes = problem.changes if changes is None else changes
        objectives, noisy = objectives or problem.objectives, noisy or problem.noisy
    if not isinstance(space, Space):
        raise TypeError(f"space must come from Space.box, Space.of or Space.around, got {space!r}")
    hosted = _is_hosted(fun, constraints, equalities)
    if target is not None and not is_per_run(target):
        target = _as_array(checked_target(target, objectives), np.float64 if hosted else space.dtype)
    if not is_traced(maximize) and (maximize := np.asarray(maximize)).dtype != bool:
        raise TypeError(f"maximize must be True or False, got {maximize.tolist()!r}")
    budget, multi = as_count("budget", budget), objectives != 1
    record, keeps_calls = without_calls(record)
    if keeps_calls and not hosted:
        raise ValueError('record="calls" is for a host function; for a JAX function, record "batch"')

    if changes is not None and (noisy == "shared" or known is not None):
        what = "known" if known is not None else 'noisy="shared"'
        raise ValueError(
            f"{what} is not for an objective that changes" + "; give noisy=True" * (known is None)
        )
    if noisy and changes is not None:
        noisy = "raw"  # an estimate needs an objective that holds still
    optimizer = _optimizer(algorithm, multi, cells is not None, space.dtype, changes)
    check_objectives(optimizer, objectives or 2, maximize)
    check_key(problem, bool(noisy), None if passes_arguments(optimizer) else 1 + len(args))
    check_keywords(problem, carry=carry, data=data)
    if carry is not None and not has_aux:
        raise ValueError("carry is updated from what fun returns beside its value; give has_aux=True too")
    if data is not None:
        require_iterable(data)
    if known is not None:
        known = knowns.read(known, space, objectives, cells)
        objectives = objectives or (known.answer.value.shape[1] if len(known.x) else None)
    task = Task(
        space=space,
        optimizer=optimizer,
        key=_key(key),
        budget=budget,
        target=target,
        maximize=maximize,
        args=tuple(args),
        known=known,
        record=None if record is None or record is False else recorder(record, budget, multi),
        carry=None if carry is None else carries.first_of(carry, wide=hosted),
        supply=None if data is None else np.int32(validation.MAX_COUNT),
        cells=cells,
        fun=fun,
        has_aux=validation.flag("has_aux", has_aux),
        update=carry and carry.update,
        data=data,
        constraints=constraints,
        equalities=equalities,
        tolerance=float(equality_tolerance),
        keeps_feasible=validation.flag("keep_feasible", keep_feasible),
        loss=loss,
        noisy=noisy,
        runs=None if runs is None else validation.whole_number("runs", runs),
        timed=timed,
        keeps_calls=keeps_calls,
        objectives=objectives,
        columns=int(constraints is not None or equalities is not None),
        # A built-in problem's values are what they are, and benchmarks should not pay for the watch.
        watched=space.dtype == np.float32
        and not (hosted or multi or noisy or changes or loss or cells or isinstance(fun, Problem))
        and carry is data is None,
    )
    refuse_pairs(task, known, task.has_aux, changes)
    for leaf in jax.tree.leaves(list(filter(is_per_run, jax.tree.leaves((task, fun), is_per_run)))):
        if np.shape(leaf)[:1] != (task.count,):
            raise ValueError(
                f"per_run needs a leading axis of length runs={task.count}, got shape {np.shape(leaf)}; "
                "stack the runs' values, leaf by leaf"
            )
    return task


def _is_hosted(*functions: Any) -> bool:
    return any(isinstance(function, Host) for function in functions)


def _checked_controls(progress: Any, seconds: Any, **controls: Any) -> dict[str, Any]:
    if not (controls["callback"] is None or callable(controls["callback"])):
        raise TypeError(f"callback must be a function of the result so far, got {controls['callback']!r}")
    if controls["checkpoint_every"] is not None and controls["checkpoint"] is None:
        raise ValueError("checkpoint_every needs a file to save to; give checkpoint=path too")
    return controls | {
        "progress": None if progress is None else validation.flag("progress", progress),
        "seconds": None if seconds is None else validation.seconds("seconds", seconds),
    }


def _check_functions(fun: Any, constraints: Any, equalities: Any, tolerance: Any, args: Any) -> None:
    if not callable(fun):
        advice = "; make it with problems.make" if isinstance(fun, str) else ""
        raise TypeError(f"fun must be a function or a problem, got {fun!r}{advice}")
    for name, given in (("constraints", constraints), ("equalities", equalities)):
        if not (given is None or given is True or callable(given)):
            raise TypeError(f"{name} must be one function of x that returns them all, got {given!r}")
    if isinstance(tolerance, bool) or not (
        isinstance(tolerance, numbers.Real) and 0 < float(tolerance) < np.inf
    ):
        raise ValueError(f"equality_tolerance must be a number above 0, got {tolerance!r}")
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}; for one argument write args=(value,)"
        )


def _optimizer(algorithm: Any, multi: bool, diverse: bool, dtype: Any, changes: Any) -> Optimizer[Any]:
    if isinstance(algorithm, str):
        algorithm = algorithms.make(algorithms.resolve(algorithm, multi, diverse))
    if not isinstance(algorithm, Optimizer):
        raise TypeError(
            f"algorithm must be a name or an optimizer such as algorithms.DE(), got {algorithm!r}"
        )
    check_cells(algorithm, diverse)
    if changes is not None and not hasattr(changes, "wrap"):
        raise TypeError(f"changes must be a Changes, such as Changes(every=5000), got {changes!r}")
    # One type for every number, so that f=1 and f=0.5 share a compiled program.
    algorithm = jax.tree.map(lambda number: _as_array(number, dtype), algorithm)
    return algorithm if changes is None else changes.wrap(algorithm)


def _key(key: Any) -> Any:
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return random.seed_words(key)
    with standard_promotion(), jax.transfer_guard("allow"):  # a few constants of `as_key`'s
        return random.as_key(key)


def _as_array(number: Any, dtype: Any) -> Any:
    """In NumPy where it can be, which needs no compiling."""
    return jnp.asarray(number, dtype) if is_traced(number) else np.asarray(jax.device_get(number), dtype)
