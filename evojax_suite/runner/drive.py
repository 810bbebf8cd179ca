"""The one Python loop: a job's runs go to their ends in waves, and in stretches between which Python acts."""

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from evojax_suite.core.archive import Archive
from evojax_suite.core.score import standing
from evojax_suite.core.status import Status
from evojax_suite.core.trees import join, take
from evojax_suite.engine.search import Search
from evojax_suite.evaluate.evaluator import Evaluator
from evojax_suite.storage.checkpoints import Checkpoint

T = TypeVar("T", bound=Any)

ENOUGH = object()
"""What a callback of the library's own returns once it need not be called again."""

# Long enough to cost nothing, short enough for the bar and for Ctrl-C.
_STRETCH_SECONDS = 0.4
_STRIDE_IN_STEP = 64
# Under a time limit, the runs are told their pace at least so many times.
_PACINGS = 40


@dataclasses.dataclass
class Driver:
    """Takes this process's runs to their ends, a wave at a time."""

    search: Search
    evaluator: Evaluator
    seconds: float | None = None
    checkpoint: Checkpoint | None = None
    callback: Callable[[Any], Any] | None = None
    report: Callable[[float], None] = dataclasses.field(default=lambda share: None)
    """Takes the share of the evaluations that is done, with a run that has ended counted in full."""
    unresolved: list[bool] = dataclasses.field(default_factory=list)
    """For each watched run that this call has ended, whether its values ran out of digits."""
    stride: int = 1
    """Generations in a stretch."""
    _others: tuple[Any, Any] = (None, None)
    """The results of the runs before the wave's, and any saved states of those from its first on. The pair is
    only ever replaced whole, so Ctrl-C cannot leave it half changed."""
    _wave_follows: tuple[Any, Any] | None = None
    """The pair whose next runs the search holds."""
    _clock: tuple[float, float] | None = None
    """Under a time limit, the wave's seconds, and when they end if compiling is left out."""
    _has_warned: bool = False

    def begin(self, results: Any = None, states: Any = None) -> None:
        """From a checkpoint's finished runs and the states that follow them, if there are any."""
        self._indices, self._budget = self.search.own_runs, int(self.search.task.budget)
        self.stride = 1 if self.seconds else self.search.stride
        self._others = (results, states)
        self._open_wave()
        self._write()  # a path that cannot be written fails now, not hours in

    def run(self) -> Any:
        """Every run's result. However this ends, the checkpoint has all that was done."""
        with contextlib.suppress(KeyboardInterrupt):
            try:
                while self._count:
                    goes_on = self._run_wave()
                    self.evaluator.finish(self._attend)
                    if not goes_on or self._is_last_wave:
                        break
                    self._close_wave()
            except Exception:
                with contextlib.suppress(Exception):  # the first is the one to report
                    self.evaluator.finish(self._attend)
                raise
            finally:
                self.evaluator.abandon()
                self._save()
            return self.conclude()
        return self.conclude()

    def conclude(self) -> Any:
        """All the results as they stand, with the unfinished runs marked."""
        while self._count:
            self._open_wave()
            self._close_wave()
        return _marked(self._others[0], Status.INTERRUPTED)

    # Generations.

    def _generations(self, count: int, deadline: float = math.inf) -> None:
        """So many, or fewer if the runs end. No call of a host function begins after the deadline."""
        if self.search.loops:
            return self.search.loop(count)
        while count and self.search.is_running:
            if (answer := self.evaluator.answer(self.search, deadline, self._attend)) is not None:
                self.search.tell(*answer)
                count -= 1
            elif not self._follow_task():
                return

    def _follow_task(self) -> bool:
        """Whether the first sound answers have changed the task. The runs then go on in the new one."""
        if is_new := self.search.task is not self.evaluator.task:
            self.search = self.search.begun_again(self.evaluator.task)
        return is_new

    def _stretch(self, deadline: float) -> None:
        """About as many generations as take a stretch's time."""
        if self.search.is_in_step:
            return self._generations(_STRIDE_IN_STEP)
        began, wanted = time.monotonic(), _STRETCH_SECONDS
        self._generations(self.stride, deadline)
        if self._clock:
            wanted = min(wanted, self._clock[0] / _PACINGS, deadline - time.monotonic())
        growth = wanted / max(time.monotonic() - began, 1e-6)
        if growth < 1 or self.search.is_running:  # one that the runs' end cut short says little
            self.stride = max(1, min(int(self.stride * growth), self._budget))

    # The life of a wave.

    def _open_wave(self) -> None:
        if self._wave_follows is self._others:
            return
        size, saved = self.search.size, self._others[1]
        indices = np.pad(self._indices[self._first :], (0, size), constant_values=-1)[:size]
        self.search.start(indices)
        if saved is not None:  # they may be fewer or more than this wave holds
            self.search.start(indices, take(_overlay(saved, self.search.export()), slice(size)))
        self._wave_follows = self._others

    def _run_wave(self) -> bool:
        """Until its runs or its time are over. False if the callback asked to stop."""
        self._open_wave()
        if self.seconds is not None:
            seconds = self.seconds * self._count / len(self._indices)
            self._clock = (seconds, time.monotonic() + seconds - self.search.compiling)
        before = self._evaluations()
        while (share := self._time_used) < 1:
            if self.search.task.timed:  # how far the runs will get at the speed that they have had
                made = self._evaluations() - before
                horizons = np.where(made * share > 0, before + made / max(share, 1e-9), self._budget)
                self.search.pace(np.minimum(horizons, self._budget).astype(np.int32))
            if not self._attend():
                return True
            if self.callback is None:
                self._stretch(self._deadline)
                continue
            self._generations(1, self._deadline)
            if _says_stop(verdict := self.callback(self._results_so_far())):
                return False
            self.callback = None if verdict is ENOUGH else self.callback
        if self.search.task.is_audited or self.search.task.loss:
            self._wind_up()
        return True

    def _wind_up(self) -> None:
        """When time is over, a run leaves its batch for any last audit or survey that it lacks."""
        self._follow_task()
        self.search.pace(horizons := self._evaluations().astype(np.int32))
        if answer := self.evaluator.so_far(self.search):
            self.search.tell(*answer)
        else:
            self.search.edit(lambda state, _: dataclasses.replace(state, live=state.live & False))
        while self._attend():
            self._stretch(math.inf)
            self.search.pace(horizons)

    def _close_wave(self) -> None:
        results = self._results_so_far()
        if self._time_used >= 1:
            results = _marked(results, _at_the_time_limit(results))
        if self.search.task.watched:
            self.unresolved += self._own(self.search.read(lambda state: state.unresolved)).tolist()
        self._others, self._clock = (results, _after(self._others[1], self._count)), None

    # Between stretches.

    def _attend(self, stake: float = 0.0) -> bool:
        """Show the progress, and save if it is time. Returns whether any of the wave's runs goes on."""
        running = self._own(self.search.read(lambda state: state.status)) == Status.RUNNING
        share = np.maximum(self._own(self._evaluations()) / self._budget, self._time_used)
        self.report((self._first + np.where(running, share, 1).sum()) / len(self._indices))
        if self.checkpoint is not None and self.checkpoint.is_due(stake):
            self._save()
        return bool(running.any())

    def _save(self) -> None:
        """A full disk is no reason to stop: the result is in memory, and the next save may succeed."""
        try:
            self._write()
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(f"the job goes on, but could not be saved: {error}", stacklevel=2)

    def _write(self) -> None:
        if self.checkpoint is None:
            return
        (results, states), search, evaluator = self._others, self.search, self.evaluator
        if self._wave_follows is self._others and evaluator.is_counted and search.task is evaluator.task:
            states = _overlay(self._own(search.export()), states)
        setup = evaluator.setup()
        if (trials := evaluator.trials(search)) is not None:
            trials, setup["messages"] = trials.coded()
        self.checkpoint.save(setup, evaluator.objects(), results=results, states=states, trials=trials)

    # Where the runs are, and when.

    @property
    def _first(self) -> int:
        """The place of the wave's first run."""
        return _length(self._others[0])

    @property
    def _count(self) -> int:
        """The runs in the wave, padding aside; 0 once all are over."""
        return min(self.search.size, len(self._indices) - self._first)

    @property
    def _is_last_wave(self) -> bool:
        """Its states are saved even when it is over, to go on with more time or a larger budget."""
        return self._first + self._count == len(self._indices)

    @property
    def _deadline(self) -> float:
        """Compiling does not count, so a cold cache costs no search."""
        return self._clock[1] + self.search.compiling if self._clock else math.inf

    @property
    def _time_used(self) -> float:
        return min(1 - (self._deadline - time.monotonic()) / self._clock[0], 1) if self._clock else 0

    def _evaluations(self) -> np.ndarray:
        return self.search.read(lambda state: state.run.evaluations) + self.evaluator.owed(self.search)

    def _own(self, tree: Any) -> Any:
        return take(tree, slice(self._count))

    def _results_so_far(self) -> Any:
        self._follow_task()
        return _joined(self._others[0], self._own(self.evaluator.result(self.search)))


@contextlib.contextmanager
def carrying(result: Callable[[], Any]) -> Iterator[None]:
    """Whatever is raised within gets that result, so that nothing paid for is lost."""
    try:
        yield
    except BaseException as error:
        with contextlib.suppress(Exception):  # the device itself may have failed
            error.result = result()  # type: ignore[attr-defined]
        raise


def uninterrupted(result: T) -> T:
    """Pass on the Ctrl-C that `minimize` caught, so that a larger job never uses runs cut short."""
    with carrying(lambda: result):
        if (np.asarray(result.status) == Status.INTERRUPTED).any():
            raise KeyboardInterrupt
    return result


def as_slots(results: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their points, values and violations with axes (run, slot), as if a single best point were a front."""
    violation = results.violation.reshape(len(results.status), -1)
    return results.x.reshape(*violation.shape, -1), results.fun.reshape(*violation.shape, -1), violation


def _at_the_time_limit(results: Any) -> np.ndarray:
    """Each run's status. As at the end of a budget, a failure to find anything comes first."""
    value, violation = (rows[:, 0] for rows in as_slots(results)[1:])
    if isinstance(results, Archive):  # which has no values but those of its elites
        value = np.where(results.filled.any(1) | (violation > 0), 0, np.nan)[:, None]
    value = value * np.where(results.maximize.reshape(value.shape), -1, 1)
    statuses = np.array([Status.TIME, Status.INFEASIBLE, Status.NO_FINITE_VALUE, Status.NO_FINITE_VALUE])
    return np.where(results.evaluations == 0, Status.TIME, statuses[standing(value, violation, np)])


def _marked(results: Any, status: Any) -> Any:
    """With this status for the unfinished runs."""
    status = np.where(results.status == Status.RUNNING, status, results.status)
    return dataclasses.replace(results, status=status.astype(np.int32))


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
