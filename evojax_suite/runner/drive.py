"""The outer loop: waves of runs, advanced in stretches between which Python gets a turn."""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np

from evojax_suite.core.status import Status
from evojax_suite.core.trees import join, take
from evojax_suite.runner.checkpoint import Checkpoint
from evojax_suite.runner.host import ObjectiveError

# Long enough to cost nothing, short enough for the bar and for Ctrl-C.
_STRETCH_SECONDS = 0.4
_STRIDE_IN_STEP = 64


class Wave(Protocol):
    """As many runs as fit in memory at once. Whatever it returns is in NumPy, with an axis of runs."""

    size: int

    def start(self, indices: np.ndarray) -> None:
        """Begin these runs; negative indices are padding."""

    def advance(self, generations: int) -> None:
        """Go on for at most so many generations."""

    def spent(self) -> tuple[np.ndarray, np.ndarray]:
        """Each run's evaluations and status."""

    def result(self) -> Any:
        """Each run's result so far."""

    def export(self) -> Any:
        """All that `restore` needs."""

    def restore(self, saved: Any) -> None:
        """Go on from an export."""

    def close(self) -> None:
        """Let go of any threads."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Ledger:
    """The runs outside the wave. It is only ever replaced whole, so Ctrl-C cannot leave it half changed."""

    results: Any = None
    """Of the first runs, whose waves are over."""
    states: Any = None
    """Of the runs after those, as far as a checkpoint had them."""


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
    in_step: bool = False
    """Whether several hosts make each call together, so that no clock may decide its length."""
    _stride: int = 1
    """Generations in a stretch."""
    _ledger: _Ledger = dataclasses.field(default_factory=_Ledger)
    _wave_follows: _Ledger | None = None
    """The ledger whose next runs the wave holds."""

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
        if self._wave_follows is self._ledger:
            return
        size, saved = self.wave.size, self._ledger.states
        self.wave.start(np.pad(self.indices[self._first :], (0, size), constant_values=-1)[:size])
        if saved is not None:  # they may be fewer or more than this wave holds
            self.wave.restore(take(_overlay(saved, self.wave.export()), slice(size)))
        self._wave_follows = self._ledger

    def _run_wave(self) -> bool:
        """False if the callback asked to stop."""
        self._open_wave()
        while self.attend():
            if self.callback is None:
                self._stretch()
                continue
            self.wave.advance(1)
            if _says_stop(self.callback(self.present(self._results_so_far()))):
                return False
        return True

    def _stretch(self) -> None:
        began = time.monotonic()
        self.wave.advance(_STRIDE_IN_STEP if self.in_step else self._stride)
        growth = _STRETCH_SECONDS / max(time.monotonic() - began, 1e-6)
        # A stretch that the runs' end cut short says little about the pace.
        if growth < 1 or (self.wave.spent()[1] == Status.RUNNING).any():
            self._stride = max(1, min(int(self._stride * growth), self.budget))

    def _close_wave(self) -> None:
        self._ledger = _Ledger(self._results_so_far(), _after(self._ledger.states, self._count))

    def _conclude(self) -> Any:
        """All the results as they stand, with the unfinished runs marked."""
        while self._count:
            self._open_wave()
            self._close_wave()
        results = self._ledger.results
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
            self._ledger = _Ledger(results, states)
        self._save()  # a path that cannot be written fails now, not hours in

    def _save(self) -> None:
        if self.checkpoint is None:
            return
        states = self._ledger.states
        if self._wave_follows is self._ledger:
            states = _overlay(self._own(self.wave.export()), states)
        self.checkpoint.save(self._ledger.results, states)

    # Which runs are where.

    @property
    def _first(self) -> int:
        """The place of the wave's first run."""
        return _length(self._ledger.results)

    @property
    def _count(self) -> int:
        """The runs in the wave, padding aside; 0 once all are over."""
        return min(self.wave.size, len(self.indices) - self._first)

    def _own(self, tree: Any) -> Any:
        return take(tree, slice(self._count))

    def _results_so_far(self) -> Any:
        return _joined(self._ledger.results, self._own(self.wave.result()))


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
