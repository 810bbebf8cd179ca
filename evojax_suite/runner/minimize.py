"""The two entry points, and the choice of the loop that serves a call."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojax_suite.core import checks
from evojax_suite.core.guest import inside_a_trace
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.result import ParetoResult, Result
from evojax_suite.core.space import Space
from evojax_suite.core.trees import take
from evojax_suite.runner import lapack, objective
from evojax_suite.runner.arguments import make_job
from evojax_suite.runner.checkpoint import Checkpoint
from evojax_suite.runner.compiled import CompiledWave
from evojax_suite.runner.compiler import tracing
from evojax_suite.runner.drive import Driver
from evojax_suite.runner.host import Host
from evojax_suite.runner.hosted import HostedWave
from evojax_suite.runner.job import Job
from evojax_suite.runner.plan import Plan, is_small, place, without_hand_over
from evojax_suite.runner.programs import Programs
from evojax_suite.runner.progress import bar
from evojax_suite.runner.shapes import leading_shapes, plain_shape, shapes_of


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
    job, functions = make_job(
        fun, space, algorithm, budget=budget, runs=runs, key=key, args=args, objectives=1,
        target=target, maximize=maximize, constraints=constraints, noisy=noisy, changes=changes,
        record=record,
    )  # fmt: skip
    return _solve(job, functions, progress, callback, checkpoint, checkpoint_every, devices)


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
    job, functions = make_job(
        fun, space, algorithm, budget=budget, runs=runs, key=key, args=args, objectives=objectives,
        maximize=maximize, constraints=constraints, noisy=noisy, record=record,
    )  # fmt: skip
    return _solve(job, functions, progress, callback, checkpoint, checkpoint_every, devices)


def _solve(
    job: Job, functions: Any, progress: Any, callback: Any, path: Any, every: Any, devices: Any
) -> Any:
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}")
    if every is not None and path is None:
        raise ValueError("checkpoint_every needs a file to save to; give checkpoint=path too")
    progress = None if progress is None else checks.flag("progress", progress)
    hosted = any(isinstance(function, Host) for function in functions[:2])

    def as_asked(result: Any) -> Any:
        """Without the runs that were only padding, and without the axis of runs if `runs` was left out."""
        return take(result, 0 if job.runs is None else slice(job.runs))

    if inside_a_trace():
        from evojax_suite.runner import embedded

        given = {"progress": progress, "callback": callback, "checkpoint": path, "devices": devices}
        for what, value in (given | {"a host function": hosted}).items():
            if value not in (None, False):
                raise ValueError(
                    f"{what} needs Python between generations; leave it out inside jit, vmap or scan"
                )
        return as_asked(embedded.solve(objective.attach(job, *functions)))

    def present(result: Any) -> Any:
        return jax.device_put(as_asked(result))

    plan, budget = place(devices, job.count), int(job.budget)
    checkpoint = None if path is None else Checkpoint(path, every)
    wave: Any
    with bar(progress, type(job.optimizer).__name__, total=1) as report:
        if hosted:
            programs, wave = _hosted(job, functions, plan, checkpoint)
        else:
            programs = _compiled(objective.attach(job, *functions), plan, functions[1], devices is not None)
            wave = CompiledWave(programs)
        plan, indices = programs.plan, programs.plan.own_runs(job.count)
        if checkpoint is not None:
            checkpoint.claim(programs.job, functions[2], indices, [] if hosted else programs.first_answers())
        in_step = plan.mesh is not None and plan.mesh.is_multi_process
        driver = Driver(wave, indices, budget, checkpoint, callback, report, present, in_step)
        wave.meanwhile = driver.attend
        result = driver.run()
    if plan.processes > 1:
        from evojax_suite.runner.processes import gather

        result = gather(result)
    return present(result)


def _compiled(job: Job, plan: Plan, constraints: Any, devices_given: bool) -> Programs:
    """Trace the objective, and choose from it where and how the job runs."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        raise ValueError(
            "jax.disable_jit is on, but runs are compiled; to debug fun, pass evojax_suite.host(fun)"
        )
    traced, jaxpr, mesh = _traced(job, devices_given)
    traced = dataclasses.replace(traced, objective=lapack.guarded(traced.objective, jaxpr, alone=True))
    if mesh is not None:
        plan = Plan(devices=tuple(mesh.local_devices[:1]), mesh=mesh)
    if not is_small(job, jaxpr) or (devices_given and len(plan.devices) > 1):
        plan = dataclasses.replace(plan, fused=True)
    else:
        device = plan.devices[0] if mesh or jaxpr.effects else without_hand_over(plan.devices[0])
        plan = dataclasses.replace(plan, devices=(device,))
    return Programs.within_memory(traced, plan, constraints is not None)


def _traced(job: Job, devices_given: bool) -> tuple[Job, Any, Any]:
    """The traced job, its jaxpr, and the caller's mesh if the objective needs it."""
    ambient = None if jax.sharding.get_mesh().empty else jax.sharding.get_mesh()
    meshes = [] if devices_given else [a.sharding.mesh for a in job.operands if _is_spread(a)]
    if not meshes:
        # Under a mesh, an objective that fails without it may be naming its axes.
        with tracing(None), contextlib.suppress(*([Exception] if ambient else [])):
            traced, jaxpr = objective.trace(job, leading_shapes(job), plain_shape)
            consts = traced.operands[: len(traced.operands) - len(job.operands)]
            meshes = [a.sharding.mesh for a in consts if hasattr(getattr(a, "sharding", None), "mesh")]
            if not meshes or (devices_given and not ambient):
                return traced, jaxpr, None
    mesh = ambient or meshes[0]
    with tracing(mesh):

        def type_of(array: Any) -> Any:
            return (
                array
                if getattr(getattr(array, "sharding", None), "mesh", None) == mesh
                else plain_shape(array)
            )

        return *objective.trace(job, leading_shapes(job), type_of), mesh


def _is_spread(array: Any) -> bool:
    return hasattr(getattr(array, "sharding", None), "mesh") and not array.is_fully_replicated


def _hosted(
    job: Job, functions: Any, plan: Plan, checkpoint: Checkpoint | None
) -> tuple[Programs, HostedWave]:
    plan, constrained, first = (
        dataclasses.replace(plan, devices=(without_hand_over(plan.devices[0]),)),
        functions[1] is not None,
        None,
    )
    if job.objectives is None:
        job = dataclasses.replace(job, objectives=max(2, (checkpoint and checkpoint.objectives) or 0))
        if not (checkpoint and checkpoint.objectives):
            with tracing(None):
                trial = HostedWave(Programs(job, plan, shapes_of(job), constrained), *functions)
            job = dataclasses.replace(job, objectives=objective.counted(trial.count_objectives()))
            first = trial.first_answer
    programs = Programs.within_memory(job, plan, constrained)
    wave = HostedWave(programs, *functions)
    wave.first_answer = first
    return programs, wave
