"""The two entry points, and the choice of the loop that serves a call."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import lax

from evojax_suite.core import checks
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.result import ParetoResult, Result
from evojax_suite.core.space import Space
from evojax_suite.core.trees import take
from evojax_suite.runner import job as jobs
from evojax_suite.runner import plan as plans
from evojax_suite.runner.checkpoint import Checkpoint
from evojax_suite.runner.compiled import CompiledWave
from evojax_suite.runner.devices import place
from evojax_suite.runner.drive import Driver, Wave
from evojax_suite.runner.hosted import HostedWave
from evojax_suite.runner.job import Job
from evojax_suite.runner.progress import bar
from evojax_suite.runner.request import Request

# The keywords that need Python between generations.
_HOST_SIDE = ("progress", "callback", "checkpoint", "devices")


def minimize(
    fun: Callable[..., Any],
    space: Space | None = None,
    algorithm: str | Optimizer[Any] = "auto",
    *,
    budget: Any,
    runs: int | None = None,
    key: Any = 0,
    args: tuple[Any, ...] = (),
    target: Any = None,
    maximize: bool = False,
    constraints: Callable[..., Any] | bool | None = None,
    noisy: bool = False,
    changes: Any = None,
    record: Any = None,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: Any = None,
    checkpoint_every: float | None = None,
    devices: Any = None,
) -> Result:
    """Find the lowest value of `fun(x, *args)` within `budget` evaluations a run.

    Without a `host` function and the last five keywords, this call is traceable. Otherwise Ctrl-C
    returns the best so far.

    Args:
        fun: takes one point, shaped like the space. A JAX function, `host(...)` or a problem.
        space: where to search; a problem brings its own.
        algorithm: a name or an optimizer.
        budget: evaluations for each run.
        runs: how many independent runs; the result then has a leading axis of this length.
        key: an integer or a JAX key.
        args: further arguments of `fun`. Other values of the same shapes do not recompile.
        target: stop a run at a feasible value this good.
        maximize: look for the highest value instead.
        constraints: a function of x whose values are <= 0 when feasible, or True if `fun` returns
            `(value, constraint values)`.
        noisy: call `fun(x, *args, key=key)` with a fresh key each time.
        changes: for an objective that changes over the run, a `Changes` that says when.
        record: the history to keep: True, a number of snapshots, field names or a `Record`.
        progress: show a bar; by default on a terminal, once the work has taken a second.
        callback: called with the result so far after every generation; returns True to stop.
        checkpoint: a file to save to and to resume from.
        checkpoint_every: seconds between saves; by default as often as costs under 5% of the time.
        devices: a count or a list; by default all. Naming several for one run splits its rows.
    """
    return _solve(Request(**locals()))


def minimize_pareto(
    fun: Callable[..., Any],
    space: Space | None = None,
    algorithm: str | Optimizer[Any] = "auto",
    *,
    budget: Any,
    runs: int | None = None,
    key: Any = 0,
    args: tuple[Any, ...] = (),
    objectives: int | None = None,
    maximize: Any = False,
    constraints: Callable[..., Any] | bool | None = None,
    noisy: bool = False,
    record: Any = None,
    progress: bool | None = None,
    callback: Callable[[ParetoResult], Any] | None = None,
    checkpoint: Any = None,
    checkpoint_every: float | None = None,
    devices: Any = None,
) -> ParetoResult:
    """Find the trade-offs between the values that `fun(x, *args)` returns.

    The arguments are those of `minimize`. `maximize` may hold a flag for each objective, and
    `objectives` is read from what `fun` returns unless it is given.
    """
    if objectives is None and np.ndim(maximize) == 1:
        objectives = len(maximize)
    if objectives is not None:
        objectives = checks.whole_number("objectives", objectives, 2)
    return _solve(Request(**locals()))


def _solve(request: Request) -> Any:
    job = request.job()
    if request.objectives is None and not request.hosted:
        job = _with_objectives(job, plans.count_objectives(plans.Signature.of(job)))
    return _solve_traced(request, job) if _inside_a_trace() else _solve_driven(request, job)


def _solve_traced(request: Request, job: Job) -> Any:
    """As part of the caller's own program."""
    asked = [name for name in _HOST_SIDE if getattr(request, name) not in (None, False)]
    if asked or request.hosted:
        what = asked[0] if asked else "a host function"
        raise ValueError(f"{what} needs Python between generations; leave it out inside jit, vmap or scan")
    job = jax.tree.map(jnp.asarray, job)  # traced indices cannot pick from NumPy's arrays

    def wave(indices: Any) -> Any:
        return jobs.finish(job, indices, jobs.advance(job, indices, jobs.start(job, indices), job.budget))

    size = plans.plan(plans.Signature.of(job), request.count, devices=1, threads=1).chunk
    indices = np.pad(np.arange(request.count, dtype=np.int32), (0, -request.count % size), constant_values=-1)
    if len(indices) == size:
        return _as_asked(request, wave(jnp.asarray(indices)))
    waves = lax.map(wave, indices.reshape(-1, size))
    return _as_asked(request, jax.tree.map(lambda leaf: leaf.reshape(len(indices), *leaf.shape[2:]), waves))


def _solve_driven(request: Request, job: Job) -> Any:
    """From Python, which gets a turn between stretches of generations."""
    placement = place(request.devices, request.count)
    indices = placement.own_runs(request.count)
    checkpoint = (
        None if request.checkpoint is None else Checkpoint(request.checkpoint, request.checkpoint_every)
    )

    def present(result: Any) -> Any:
        return jax.device_put(_as_asked(request, result))

    budget = int(job.budget)
    with bar(request.progress, type(job.optimizer).__name__, total=len(indices) * budget) as report:
        wave: Wave
        if request.hosted:
            job, wave = _hosted_wave(request, job, len(indices), checkpoint)
        else:
            wave = CompiledWave(job, placement, len(indices))
        if checkpoint is not None:
            checkpoint.claim(job, request.args, indices)
        driver = Driver(wave, indices, budget, checkpoint, request.callback, report, present)
        if isinstance(wave, HostedWave):
            wave.meanwhile = driver.attend
        result = driver.run()
    return present(placement.gather(result))


def _hosted_wave(
    request: Request, job: Job, runs: int, checkpoint: Checkpoint | None
) -> tuple[Job, HostedWave]:
    """Only a call tells how many values a host function returns, and no call may be wasted."""
    wave = HostedWave(job, request.fun, request.constraint_function, request.args, runs)
    if request.objectives is None:
        saved = checkpoint.objectives if checkpoint else None
        job = wave.job = _with_objectives(job, max(saved, 2) if saved else wave.count_objectives())
    return job, wave


def _with_objectives(job: Job, count: int) -> Job:
    if count < 2:
        raise ValueError("fun must return two or more values for minimize_pareto, got one; use minimize")
    return dataclasses.replace(job, objectives=count)


def _as_asked(request: Request, result: Any) -> Any:
    """Without the runs that were only padding, and without the axis of runs if `runs` was left out."""
    return take(result, 0 if request.runs is None else slice(request.runs))


def _inside_a_trace() -> bool:
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current != jax.extend.core.get_opaque_trace_state()
