"""Taking a job's runs to their ends: in waves, and in stretches between which Python gets a turn."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from evojax_suite.core.status import Status
from evojax_suite.core.trees import join, take
from evojax_suite.engine.search import Wave
from evojax_suite.evaluate.host import ObjectiveError
from evojax_suite.storage.checkpoints import Checkpoint

T = TypeVar("T", bound=Any)

# Long enough to cost nothing, short enough for the bar and for Ctrl-C.
_STRETCH_SECONDS = 0.4
_STRIDE_IN_STEP = 64
# Under a time limit, the runs are told their pace at least so many times.
_PACINGS = 40


@dataclasses.dataclass
class Driver:
    """Takes the runs with these indices to their ends, a wave at a time."""

    wave: Wave
    indices: np.ndarray
    budget: int
    seconds: float | None
    checkpoint: Checkpoint | None
    callback: Callable[[Any], Any] | None
    report: Callable[[float], None]
    """Takes the share of the evaluations that is done, with a run that has ended counted in full."""
    present: Callable[[Any, bool], Any]
    """Turns results into what the user sees, given whether they are the last."""
    unresolved: list[bool] = dataclasses.field(default_factory=list)
    """For each watched run that this call has ended, whether its values ran out of digits."""
    stride: int = 1
    """Generations in a stretch."""
    _others: tuple[Any, Any] = (None, None)
    """The results of the runs before the wave's, and any saved states of those from its first on. The pair is
    only ever replaced whole, so Ctrl-C cannot leave it half changed."""
    _wave_follows: tuple[Any, Any] | None = None
    """The pair whose next runs the wave holds."""
    _timer: "_Timer | None" = None
    """Of the wave, under a time limit."""

    def run(self) -> Any:
        """Every run's result. However this ends, the checkpoint has all that was done."""
        with contextlib.closing(self.wave):
            self._resume()
            try:
                self._run_waves()
            except KeyboardInterrupt:
                pass
            except ObjectiveError as error:
                error.result = self.present(self._conclude(), True)
                raise
            return self._conclude()

    def attend(self, stake: float = 0.0) -> bool:
        """Show the progress, and save if it is time. Returns whether any of the wave's runs goes on."""
        evaluations, status = self._own(self.wave.spent())
        running = status == Status.RUNNING
        share = np.maximum(evaluations / self.budget, self._timer.share if self._timer else 0)
        done = self._first + np.where(running, share, 1).sum()
        self.report(done / len(self.indices))
        if self.checkpoint is not None and self.checkpoint.is_due(stake):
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
        """False if the callback asked to stop, or the last wave's time is over: its runs can be resumed."""
        self._open_wave()
        if self.seconds is not None:
            self._timer = _Timer(self.wave, self.seconds * self._count / len(self.indices))
        while self.attend():
            if self._timer and self._timer.share >= 1:
                return self._first + self._count < len(self.indices)
            if self._timer:
                self._timer.pace(self.budget)
            if self.callback is None:
                self._stretch()
                continue
            self.wave.run(1, self._timer.deadline if self._timer else math.inf)
            if _says_stop(self.callback(self.present(self._results_so_far(), False))):
                return False
        return True

    def _stretch(self) -> None:
        mesh, pace = self.wave.plan.mesh, self.wave.loop or self  # a compiled loop remembers its own
        if mesh is not None and mesh.is_multi_process:  # the hosts make each call together
            return self.wave.run(_STRIDE_IN_STEP)
        began, timer, wanted = time.monotonic(), self._timer, _STRETCH_SECONDS
        self.wave.run((pace := self if timer else pace).stride, timer.deadline if timer else math.inf)
        if timer:
            wanted = min(wanted, timer.seconds / _PACINGS, timer.deadline - time.monotonic())
        growth = wanted / max(time.monotonic() - began, 1e-6)
        # A stretch that the runs' end cut short says little about the pace.
        if growth < 1 or (self.wave.spent()[1] == Status.RUNNING).any():
            pace.stride = max(1, min(int(pace.stride * growth), self.budget))

    def _close_wave(self) -> None:
        results = self._results_so_far()
        if self._timer and self._timer.share >= 1:
            results = _timed_out(results)
        if self.wave.job.watched:
            self.unresolved += self._own(self.wave.unresolved()).tolist()
        self._others, self._timer = (results, _after(self._others[1], self._count)), None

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


class _Timer:
    """A wave's share of the time limit. Compiling does not count, so a cold cache costs no search."""

    def __init__(self, wave: Wave, seconds: float) -> None:
        self.seconds, self._wave, self._first = seconds, wave, wave.spent()[0]
        self._end = time.monotonic() + seconds - wave.compiling

    @property
    def deadline(self) -> float:
        """By `time.monotonic`."""
        return self._end + self._wave.compiling

    @property
    def share(self) -> float:
        """Of the time that is over."""
        return min(1 - (self.deadline - time.monotonic()) / self.seconds, 1)

    def pace(self, budget: int) -> None:
        """Tell the runs how far they will get at the speed that they have had."""
        made = self._wave.spent()[0] - self._first
        horizons = np.where(made > 0, self._first + made / max(self.share, 1e-9), budget)
        self._wave.pace(np.minimum(horizons, budget).astype(np.int32))


def _timed_out(results: Any) -> Any:
    """With the unfinished runs marked. As at the end of a budget, a failure to find anything comes first."""
    runs = len(results.status)
    value = results.fun.reshape(runs, -1)[:, 0] * np.where(results.maximize.reshape(runs, -1)[:, 0], -1, 1)
    status = np.where(results.violation.reshape(runs, -1)[:, 0] > 0, Status.INFEASIBLE, Status.TIME)
    status = np.where(value < np.inf, status, Status.NO_FINITE_VALUE)
    status = np.where(results.evaluations == 0, Status.TIME, status)
    return dataclasses.replace(
        results, status=np.where(results.status == Status.RUNNING, status, results.status).astype(np.int32)
    )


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
