"""Setting up a job whose functions are called from Python."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from evojax_suite.core import objective
from evojax_suite.core.known import Evaluations
from evojax_suite.core.options import holds_foreign_code
from evojax_suite.core.space import Space
from evojax_suite.engine.compiler import tracing_under
from evojax_suite.engine.plan import Plan, without_hand_over
from evojax_suite.engine.programs import shapes_of
from evojax_suite.engine.steps import Job, is_per_run
from evojax_suite.evaluate.caller import Caller
from evojax_suite.evaluate.calls import calls_of, rows_of
from evojax_suite.evaluate.python import Hosted, HostWave
from evojax_suite.evaluate.traced import counted
from evojax_suite.runner.ledger import Ledger
from evojax_suite.runner.request import Request
from evojax_suite.storage.checkpoints import Checkpoint


@contextlib.contextmanager
def host_wave(request: Request, plan: Plan, checkpoint: Checkpoint | None) -> Iterator[HostWave]:
    """The wave, while its worker processes live. A resumed job keeps the shapes that it began with."""
    job, functions, saved = request.job, request.functions, checkpoint.setup if checkpoint else {}
    given = {name: function for name, function in functions.limits.items() if function is not True}
    callers = {name: Caller(function) for name, function in (given | {"fun": functions.fun}).items()}
    remember = any(caller.host.remember for caller in callers.values())
    if remember and (job.noisy or hasattr(job.optimizer, "changes")):
        raise ValueError("remember=True is for a function that has one value at a point; leave it out")
    if request.keeps_calls and plan.processes > 1:
        raise ValueError('record="calls" is for one process; give devices=jax.local_devices()')
    with contextlib.ExitStack() as stack:
        for caller in callers.values():
            stack.callback(caller.close)
        workers = saved.get("workers", max(caller.host.workers or 0 for caller in callers.values()))
        if workers:
            job = dataclasses.replace(
                job, optimizer=job.optimizer.for_workers(workers), pruned=job.pruned.for_workers(workers)
            )
        known = request.completed(lambda kind, known: _limits_at(known, kind, callers[kind], request.space))
        recalled = None if job.noisy else known
        job, ledger = dataclasses.replace(job, recalls=remember or recalled is not None), None
        if job.recalls or request.keeps_calls:
            personal = any(map(is_per_run, jax.tree.leaves(functions.args, is_per_run)))
            ledger = Ledger(recalled, remember, request.keeps_calls, personal)
            ledger.restore(checkpoint.table("calls") if checkpoint else {})

        job = request.seeded(_widened(job) if saved.get("float64", True) else job, known)
        guess = 1 if job.known is None or job.known.constraints is None else job.known.constraints.shape[1]
        job = job.with_constraints(saved.get("constraints") or guess, saved.get("equalities", 0), check=False)
        is_counted = not job.reads_constraints or bool(saved.get("constraints"))
        hosted = Hosted(functions, callers, request.space, ledger, is_counted)
        plan = dataclasses.replace(plan, devices=(without_hand_over(plan.devices[0]),))
        wave = _wave(job, plan, hosted, checkpoint.objectives if checkpoint else None)
        if checkpoint is not None:
            checkpoint.extras = lambda: (
                {
                    "workers": workers,
                    "float64": bool(job.space.dtype == np.float64),
                    "constraints": wave.job.constraints if wave.hosted.counted else None,
                    "equalities": wave.job.equalities,
                },
                {"calls": ledger.table()} if ledger else {},
            )
        yield wave


def _wave(job: Job, plan: Plan, hosted: Hosted, objectives: int | None) -> HostWave:
    """`objectives` is their number as a checkpoint knows it, in case the job does not."""
    first, x64 = None, job.space.dtype == np.float64 or jax.config.read("jax_enable_x64")
    if job.objectives is None:
        job = dataclasses.replace(job, objectives=max(2, objectives or 0))
        if not objectives:
            with jax.enable_x64(x64), tracing_under(None):
                trial = HostWave(job, plan, shapes_of(job), hosted)
            job = dataclasses.replace(job, objectives=counted(trial.count_objectives()))
            first = trial.first_answer
    with jax.enable_x64(x64):
        wave = HostWave.within_memory(job, plan, hosted)
    wave.first_answer = first
    return wave


def _widened(job: Job) -> Job:
    """Searched in float64, whatever the points' width, so that the values keep all their digits."""
    wide = dataclasses.replace(job, space=job.space.widened())
    if job.space.dtype == np.float32 and holds_foreign_code(job.optimizer):
        try:
            with jax.enable_x64(True), tracing_under(None):
                shapes_of(dataclasses.replace(wide, objectives=job.objectives or 2))
        except (TypeError, ValueError) as error:
            with tracing_under(None):
                shapes_of(dataclasses.replace(job, objectives=job.objectives or 2))
            name = type(job.optimizer).__name__
            warnings.warn(
                f"fun's values are cut to float32, since {name} fails in float64: {error}", stacklevel=7
            )
            return job
    return wide


def _limits_at(known: Evaluations, kind: str, caller: Caller, space: Space) -> np.ndarray:
    """The constraints' values at the known points; NaN where a call fails."""
    x = jax.tree.leaves(space.as_points(known.x.astype(space.point_dtype)))
    answered, calls = calls_of(caller.host, space, list(range(len(known.x))), x)
    rows: dict[int, Any] = {}
    for index, answer in caller.answers(calls):
        if index is not None and answer is not None:
            places = np.atleast_1d(answered[index]).tolist()
            values = (
                objective.constraint_values(kind, row, np)
                for row in rows_of(caller.host, answer, len(places))
            )
            rows.update(zip(places, values, strict=True))
    failed = np.full(len(next(iter(rows.values()), [0])), np.nan)
    return np.array([rows.get(place, failed) for place in range(len(known.x))], float)
