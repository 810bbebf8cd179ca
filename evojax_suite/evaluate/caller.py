"""Making a host function's calls, here or on workers, and telling its failures from an executor's."""

import collections
import contextlib
import logging
import math
import queue
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax

from evojax_suite.evaluate import worker
from evojax_suite.evaluate.calls import Call
from evojax_suite.evaluate.host import Host, ObjectiveError

_log = logging.getLogger("evojax_suite")
PAUSE_SECONDS, BRIEF_SECONDS = 0.2, 0.005

Store = Callable[[int, Any, float, str | None], None]
"""Takes a call's index, what it returned or None for a tolerated failure, its seconds, and any message."""


class Caller:
    """A host function for the length of one job."""

    def __init__(self, function: Any) -> None:
        self.host = function if isinstance(function, Host) else Host(function)
        self._name = getattr(self.host.fun, "__name__", "the function")
        self._pool: Any = None
        self._tolerated: set[type] = set()
        self._is_parallel = bool(self.host.executor is not None or self.host.workers or self.host.timeout)

    def call(
        self,
        calls: list[Call],
        store: Store,
        deadline: float = math.inf,
        pause: Callable[[float], Any] = lambda stake: None,
    ) -> bool:
        """Make the calls, and say whether all of them began before the deadline.

        Args:
            calls: their arguments.
            store: gets them as they finish. Before an error is raised, it has had every answer that has come
                or was under way.
            deadline: by `time.monotonic`.
            pause: called now and then, with the seconds of work that a save would keep.
        """
        return (self._on_workers if self._is_parallel else self._here)(calls, store, deadline, pause)

    def begin(self, call: Call) -> Future[Any]:
        """One call. Without workers it is made now."""
        if self._is_parallel:
            return self._submit(call)
        future: Future[Any] = Future()
        future.set_result(self._tried(call))
        return future

    def outcome(self, future: Future[Any], call: Call) -> tuple[Any, float, str | None]:
        """What a `Store` takes of a call that has ended. A failure that is not tolerated is raised."""
        try:
            answer, seconds = future.result()
        except Exception as cause:
            raise self._executor_error(cause, call) from cause
        return self._outcome(answer, seconds, call[0][0])

    def withdrawn(self, future: Future[Any]) -> bool:
        """Whether it could be cancelled. Dask's futures never say that they run, and so are left alone."""
        is_dasks = type(self.host.executor).__module__.partition(".")[0] == "distributed"
        return not is_dasks and not future.done() and future.cancel()

    def close(self) -> None:
        """End the processes that were started for it."""
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close()

    def _here(self, calls: list[Call], store: Any, deadline: float, pause: Any) -> bool:
        fun, retries, now = self.host.fun, self.host.retries, time.monotonic()
        due = now + PAUSE_SECONDS
        for index, (args, keywords) in enumerate(calls):
            if now > deadline:
                return False
            try:
                answer = self._tried((args, keywords))[0] if retries else fun(*args, **keywords)
            except Exception as error:
                answer = worker.Raised(error)
            last, now = now, time.monotonic()
            if isinstance(answer, float):
                store(index, answer, now - last, None)
            else:
                store(index, *self._outcome(answer, now - last, args[0]))
            if (stake := (now - last) / 10) > BRIEF_SECONDS or now > due:  # a save holds the next call up
                pause(stake)
                due = (now := time.monotonic()) + PAUSE_SECONDS
        return True

    def _tried(self, call: Call) -> tuple[Any, float]:
        """Here, where an exit ends the job."""
        answer, seconds = worker.call(self.host.fun, *call, self.host.retries)
        if type(answer) is worker.Raised and isinstance(answer.error, SystemExit):
            raise answer.error
        return answer, seconds

    def _on_workers(self, calls: list[Call], store: Any, deadline: float, pause: Any) -> bool:
        # Our own pool queues calls itself, so that its processes never wait for a checkpoint to be written.
        most = (self.host.workers if self.host.executor is not None else None) or len(calls)
        waiting, stop, stored, saved = collections.deque(range(len(calls))), None, 0, 0
        under_way: dict[Future[Any], int] = {}
        finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        due = (began := time.monotonic()) + PAUSE_SECONDS

        def take(future: Future[Any]) -> None:
            index = under_way.pop(future)
            store(index, *self.outcome(future, calls[index]))

        try:
            while waiting or under_way:
                try:
                    if stop is not None or time.monotonic() > deadline:
                        waiting.clear()
                        for future in [*filter(self.withdrawn, under_way)]:
                            del under_way[future]
                    while waiting and len(under_way) < most:
                        index = waiting.popleft()
                        under_way[future := self._submit(calls[index])] = index
                        future.add_done_callback(finished.put)
                    stake = ((now := time.monotonic()) - began) * (stored > saved and finished.empty())
                    if now > due or stake > BRIEF_SECONDS:
                        due, saved = now + PAUSE_SECONDS, stored if stake else saved
                        pause(stake)
                    with contextlib.suppress(queue.Empty):
                        if under_way and (future := finished.get(timeout=PAUSE_SECONDS)) in under_way:
                            take(future)
                            stored += 1
                except Exception as error:
                    stop = stop or error
        finally:  # on Ctrl-C too
            for future in [*under_way]:
                with contextlib.suppress(Exception):
                    take(future) if future.done() else future.cancel()
        if stop is not None:
            raise stop
        if stored > saved and (stake := time.monotonic() - began) > BRIEF_SECONDS:
            pause(stake)  # the search may have to compile before there is another
        return stored == len(calls)

    def _submit(self, call: Call) -> Future[Any]:
        host = self.host
        try:
            if host.executor is not None:
                return host.executor.submit(worker.call, host.fun, *call, host.retries, uuid.uuid4().hex)
            if self._pool is None:
                from evojax_suite.evaluate.pool import Pool

                self._pool = Pool(host, call[0], jax.config.read("jax_enable_x64"))
            return self._pool.submit(*call)
        except Exception as cause:
            raise self._executor_error(cause, call) from cause

    def _executor_error(self, cause: Exception, call: Call) -> ObjectiveError:
        advice = "; with workers= and no executor, the job outlives its workers and can take a lambda"
        error = ObjectiveError(
            f"the executor could not call {self._name} ({type(cause).__name__}: {cause}); no evaluation was "
            f"charged for it{advice if self.host.executor is not None else ''}"
        )
        error.point = call[0][0]
        return error

    def _outcome(self, answer: Any, seconds: float, point: Any) -> tuple[Any, float, str | None]:
        if answer is None and self.host.on_error == "raise":
            raise TypeError(f"a host function must return numbers, got None at x = {point!r}")
        if answer is not None and type(answer) is not worker.Raised:
            return answer, seconds, None
        cause: Any = answer and answer.error
        what = "returned None" if answer is None else f"raised {type(cause).__name__}: {cause}"
        message = f"{self._name} {what} at x = {point!r}"
        if self.host.on_error == "raise":
            error = ObjectiveError(f'{message}; on_error="nan" would count it as a failed evaluation')
            error.point = point
            raise error from cause
        if type(cause) not in self._tolerated:  # or a typing slip would pass for a hard problem
            self._tolerated.add(type(cause))
            _log.warning("%s; this and any more of its kind count as failed evaluations", message)
        return None, seconds, what.removeprefix("raised ")
