"""From a checked call to its result: choosing how the job runs, and handing its result back."""

import contextlib
import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from evojax_suite import algorithms
from evojax_suite.core.bounds import require_width
from evojax_suite.core.layers import digits as resolution
from evojax_suite.core.trees import take
from evojax_suite.engine import lapack
from evojax_suite.engine.plan import Plan, choose_loop, place, stretch
from evojax_suite.engine.search import Wave
from evojax_suite.engine.steps import Job
from evojax_suite.evaluate import traced as tracing
from evojax_suite.evaluate.python import HostWave
from evojax_suite.jax_private import inside_a_trace
from evojax_suite.kernels.platforms import as_accelerator
from evojax_suite.runner.drive import Driver
from evojax_suite.runner.hosting import host_wave
from evojax_suite.runner.identity import identity
from evojax_suite.runner.progress import bar
from evojax_suite.runner.request import Request
from evojax_suite.storage.checkpoints import Checkpoint


def solve(request: Request) -> Any:
    """Run the job."""
    if inside_a_trace():
        return _embedded(request)
    plan, checkpoint = place(request.devices, request.job.count), None
    if request.checkpoint is not None:
        checkpoint = Checkpoint(request.checkpoint, request.checkpoint_every)
        request = _as_begun(request, checkpoint)
    with contextlib.ExitStack() as stack:
        report = stack.enter_context(bar(request.progress, type(request.job.optimizer).__name__, total=1))
        wave = (
            stack.enter_context(host_wave(request, plan, checkpoint))
            if request.hosted
            else _wave(request, plan)
        )
        indices = wave.plan.own_runs(request.job.count)
        if checkpoint is not None:
            earlier = _first_values_then(request, plan) if checkpoint.version == 1 else None
            checkpoint.claim(identity(request, wave.job.objectives, indices), wave.first_values(), earlier)

        def present(result: Any, final: bool) -> Any:
            if final and request.keeps_calls and isinstance(wave, HostWave) and wave.hosted.ledger:
                calls = wave.hosted.ledger.by_run(len(indices), request.space)
                result = dataclasses.replace(result, history=(result.history or {}) | {"calls": calls})
            return _on_device(_as_asked(result, request.job))

        driver = Driver(
            wave,
            indices,
            int(request.job.budget),
            request.seconds,
            checkpoint,
            request.callback,
            report,
            present,
        )
        if isinstance(wave, HostWave):
            wave.meanwhile = driver.attend
        result = driver.run()
    resolution.warn_if_usual(np.array(driver.unresolved))
    if wave.plan.processes > 1:
        from evojax_suite.engine.processes import gather

        result = gather(result)
    return present(result, final=True)


def _embedded(request: Request) -> Any:
    from evojax_suite.engine import embedded

    given = {
        name: getattr(request, name) for name in ("progress", "callback", "checkpoint", "devices", "seconds")
    }
    for what, value in (given | {"a host function": request.hosted}).items():
        if value not in (None, False):
            raise ValueError(
                f"{what} needs Python between generations; leave it out inside jit, vmap or scan"
            )
    job = dataclasses.replace(_attached(request), watched=False)
    return _as_asked(embedded.solve(job), job)


def _attached(request: Request) -> Job:
    require_width(request.space.dtype)
    return tracing.attach(request.seeded(request.job, request.completed()), request.functions)


def _wave(request: Request, plan: Plan) -> Wave:
    """Trace the objective, and choose from it where and how the job runs."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        raise ValueError(
            "jax.disable_jit is on, but runs are compiled; to debug fun, pass evojax_suite.host(fun)"
        )
    devices_given = request.devices is not None
    job, jaxpr, mesh = tracing.trace_outside(_attached(request), devices_given)
    if lapack.calls_lapack(jaxpr):
        job = dataclasses.replace(job, objective=lapack.guarded(job.objective, jaxpr, alone=True))
    if mesh is not None:
        if mesh.is_multi_process and job.timed:
            raise ValueError("seconds is not for a mesh over several hosts, whose clocks would disagree")
        plan = Plan(devices=tuple(mesh.local_devices[:1]), mesh=mesh)
        job = dataclasses.replace(job, watched=job.watched and not mesh.is_multi_process)
    plan = choose_loop(plan, job, jaxpr, devices_given)
    is_accelerator = plan.devices[0].platform != "cpu" or as_accelerator.value
    if is_accelerator and plan.fused and request.callback is None:
        job = dataclasses.replace(job, stretch=stretch(job, jaxpr))
    return Wave.within_memory(job, plan)


def _as_begun(request: Request, checkpoint: Checkpoint) -> Request:
    """The request, with what an earlier release did in its own way."""
    job, (name, options) = request.job, checkpoint.algorithm
    if checkpoint.version == 1 and name == "NSGA2Plus" and type(job.optimizer) is algorithms.AutoPareto:
        former = algorithms.NSGA2Plus(**{option: getattr(job.optimizer, option) for option in options})
        former = jax.tree.map(lambda number: np.asarray(number, job.space.dtype), former)  # the default then
        request = dataclasses.replace(request, job=dataclasses.replace(job, optimizer=former, pruned=former))
    if checkpoint.noisy == "raw" and request.job.noisy is True:
        warnings.warn(
            f'{checkpoint.path} was begun with noisy="raw", or by a release that had no other kind, and '
            "goes on that way: result.fun is the luckiest draw",
            stacklevel=5,
        )
        return dataclasses.replace(request, job=dataclasses.replace(request.job, noisy="raw"))
    return request


def _first_values_then(request: Request, plan: Plan) -> list[np.ndarray] | None:
    """The answers for the first batch as version 1 drew it, if that was another."""
    from evojax_suite.algorithms.portfolio.version_1 import with_first_batch

    optimizer = with_first_batch(request.job.optimizer)
    if optimizer is None or request.hosted:
        return None
    job = dataclasses.replace(request.job, optimizer=optimizer, pruned=optimizer, recorder=None)
    return _wave(dataclasses.replace(request, job=job), plan).first_values()


def _as_asked(result: Any, job: Job) -> Any:
    """Without the runs that were only padding, and without the axis of runs if `runs` was left out."""
    return take(result, 0 if job.runs is None else slice(job.runs))


def _on_device(result: Any) -> Any:
    """Arrays that JAX's mode would narrow stay in NumPy."""
    structure: Any
    leaves, structure = jax.tree.flatten(result)
    fits = [jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype for leaf in leaves]
    placed = iter(jax.device_put([leaf for leaf, fit in zip(leaves, fits, strict=True) if fit]))
    return structure.unflatten(
        next(placed) if fit else np.asarray(leaf) for leaf, fit in zip(leaves, fits, strict=True)
    )
