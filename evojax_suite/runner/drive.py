"""From a job to its result: waves of runs, in stretches between which Python gets a turn."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from evojax_suite.core import validation
from evojax_suite.core.guest import inside_a_trace
from evojax_suite.core.status import Status
from evojax_suite.core.trees import join, take
from evojax_suite.runner import lapack, tracing
from evojax_suite.runner.host import Host, ObjectiveError
from evojax_suite.runner.host_wave import HostWave
from evojax_suite.runner.identity import identity
from evojax_suite.runner.job import Job
from evojax_suite.runner.plan import Plan, choose_loop, place
from evojax_suite.runner.progress import bar
from evojax_suite.runner.wave import Wave
from evojax_suite.storage.checkpoints import Checkpoint

T = TypeVar("T", bound=Any)

# Long enough to cost nothing, short enough for the bar and for Ctrl-C.
_STRETCH_SECONDS = 0.4
_STRIDE_IN_STEP = 64


def solve(job: Job, functions: Any, progress: Any, callback: Any, path: Any, every: Any, devices: Any) -> Any:
    """Run a job, given `(fun, constraints, args)` and the last five keywords of `minimize`."""
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}")
    if every is not None and path is None:
        raise ValueError("checkpoint_every needs a file to save to; give checkpoint=path too")
    progress = None if progress is None else validation.flag("progress", progress)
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
        return as_asked(embedded.solve(tracing.attach(job, *functions)))

    def present(result: Any) -> Any:
        return jax.device_put(as_asked(result))

    plan, checkpoint = place(devices, job.count), None if path is None else Checkpoint(path, every)
    if checkpoint is not None and checkpoint.noisy == "raw" and job.noisy is True:
        job = dataclasses.replace(job, noisy="raw")
        warnings.warn(
            f'{checkpoint.path} was begun with noisy="raw", or by a release that had no other kind, and '
            "goes on that way: result.fun is the luckiest draw",
            stacklevel=3,
        )
    with bar(progress, type(job.optimizer).__name__, total=1) as report:
        if hosted:
            wave: Wave = HostWave.of(job, plan, functions, checkpoint.objectives if checkpoint else None)
        else:
            wave = _wave(tracing.attach(job, *functions), plan, devices is not None)
        indices = wave.plan.own_runs(job.count)
        if checkpoint is not None:
            known = dataclasses.replace(job, objectives=wave.job.objectives)
            checkpoint.claim(identity(known, functions[2], indices, hosted), wave.first_values())
        driver = Driver(wave, indices, int(job.budget), checkpoint, callback, report, present)
        if isinstance(wave, HostWave):
            wave.meanwhile = driver.attend
        result = driver.run()
    if wave.plan.processes > 1:
        from evojax_suite.runner.processes import gather

        result = gather(result)
    return present(result)


def _wave(job: Job, plan: Plan, devices_given: bool) -> Wave:
    """Trace the objective, and choose from it where and how the job runs."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        raise ValueError(
            "jax.disable_jit is on, but runs are compiled; to debug fun, pass evojax_suite.host(fun)"
        )
    job, jaxpr, mesh = tracing.trace_outside(job, devices_given)
    if tracing.calls_lapack(jaxpr):
        job = dataclasses.replace(job, objective=lapack.guarded(job.objective, jaxpr, alone=True))
    if mesh is not None:
        plan = Plan(devices=tuple(mesh.local_devices[:1]), mesh=mesh)
    return Wave.within_memory(job, choose_loop(plan, job, jaxpr, devices_given))


@dataclasses.dataclass
class Driver:
    """Takes the runs with these indices to their ends, a wave at a time."""

    wave: Wave
    indices: np.ndarray
    budget: int
    checkpoint: Checkpoint | None
    callback: Callable[[Any], Any] | None
    report: Callable[[float], None]
    """Takes the share of the evaluations that is done, with a run that has ended counted in full."""
    present: Callable[[Any], Any]
    """Turns results into what the user sees."""
    stride: int = 1
    """Generations in a stretch."""
    _others: tuple[Any, Any] = (None, None)
    """The results of the runs before the wave's, and any saved states of those from its first on. The pair is
    only ever replaced whole, so Ctrl-C cannot leave it half changed."""
    _wave_follows: tuple[Any, Any] | None = None
    """The pair whose next runs the wave holds."""

    def run(self) -> Any:
        """Every run's result. However this ends, the checkpoint has all that was done."""
        with contextlib.closing(self.wave):
            self._resume()
            try:
                self._run_waves()
            except KeyboardInterrupt:
                pass
            except ObjectiveError as error:
                error.result = self.present(self._conclude())
                raise
            return self._conclude()

    def attend(self) -> bool:
        """Show the progress, and save if it is time. Returns whether any of the wave's runs goes on."""
        evaluations, status = self._own(self.wave.spent())
        running = status == Status.RUNNING
        done = self._first + np.where(running, evaluations / self.budget, 1).sum()
        self.report(done / len(self.indices))
        if self.checkpoint is not None and self.checkpoint.due:
            self._save()
        return bool(running.any())

    # The life of a wave.

    def _run_waves(self) -> None:
        try:
            while self._count and self._run_wave():
                self._close_wave()
        finally:
            self._save()

    def _open_wave(self) -> None:
        if self._wave_follows is self._others:
            return
        size, saved = self.wave.size, self._others[1]
        self.wave.start(np.pad(self.indices[self._first :], (0, size), constant_values=-1)[:size])
        if saved is not None:  # they may be fewer or more than this wave holds
            self.wave.restore(take(_overlay(saved, self.wave.export()), slice(size)))
        self._wave_follows = self._others

    def _run_wave(self) -> bool:
        """False if the callback asked to stop."""
        self._open_wave()
        while self.attend():
            if self.callback is None:
                self._stretch()
                continue
            self.wave.run(1)
            if _says_stop(self.callback(self.present(self._results_so_far()))):
                return False
        return True

    def _stretch(self) -> None:
        mesh, pace = self.wave.plan.mesh, self.wave.loop or self  # a compiled loop remembers its own
        if mesh is not None and mesh.is_multi_process:  # the hosts make each call together
            return self.wave.run(_STRIDE_IN_STEP)
        began = time.monotonic()
        self.wave.run(pace.stride)
        growth = _STRETCH_SECONDS / max(time.monotonic() - began, 1e-6)
        # A stretch that the runs' end cut short says little about the pace.
        if growth < 1 or (self.wave.spent()[1] == Status.RUNNING).any():
            pace.stride = max(1, min(int(pace.stride * growth), self.budget))

    def _close_wave(self) -> None:
        self._others = (self._results_so_far(), _after(self._others[1], self._count))

    def _conclude(self) -> Any:
        """All the results as they stand, with the unfinished runs marked."""
        while self._count:
            self._open_wave()
            self._close_wave()
        results = self._others[0]
        status = np.where(results.status == Status.RUNNING, np.int32(Status.INTERRUPTED), results.status)
        return dataclasses.replace(results, status=status)

    # Checkpoints.

    def _resume(self) -> None:
        self._open_wave()
        if self.checkpoint is None:
            return
        results = self.checkpoint.saved("results", like=self.wave.result())
        states = self.checkpoint.saved("states", like=self.wave.export())
        if results is not None or states is not None:
            self._others = (results, states)
        self._save()  # a path that cannot be written fails now, not hours in

    def _save(self) -> None:
        if self.checkpoint is None:
            return
        states = self._others[1]
        if self._wave_follows is self._others:
            states = _overlay(self._own(self.wave.export()), states)
        self.checkpoint.save(self._others[0], states)

    # Which runs are where.

    @property
    def _first(self) -> int:
        """The place of the wave's first run."""
        return _length(self._others[0])

    @property
    def _count(self) -> int:
        """The runs in the wave, padding aside; 0 once all are over."""
        return min(self.wave.size, len(self.indices) - self._first)

    def _own(self, tree: Any) -> Any:
        return take(tree, slice(self._count))

    def _results_so_far(self) -> Any:
        return _joined(self._others[0], self._own(self.wave.result()))


def _says_stop(verdict: Any) -> bool:
    """Only a truth value stops the runs, not the count that `file.write` returns."""
    is_truth = isinstance(verdict, bool) or getattr(verdict, "dtype", None) == np.bool_
    return is_truth and bool(np.all(verdict))


# Pytrees with an axis of runs, where None stands for no runs.


def _length(runs: Any) -> int:
    return 0 if runs is None else len(jax.tree.leaves(runs)[0])


def _after(runs: Any, count: int) -> Any:
    return take(runs, slice(count, None)) if count < _length(runs) else None


def _joined(head: Any, tail: Any) -> Any:
    return tail if head is None else head if tail is None else join([head, tail])


def _overlay(top: Any, bottom: Any) -> Any:
    """`top`, followed by as much of `bottom` as reaches beyond it."""
    return _joined(top, _after(bottom, _length(top)))


def uninterrupted(result: T) -> T:
    """Pass on the Ctrl-C that `minimize` caught, so that a larger job never uses runs cut short."""
    if (np.asarray(result.status) == Status.INTERRUPTED).any():
        raise KeyboardInterrupt
    return result
