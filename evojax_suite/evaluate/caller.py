"""Making a host function's calls, here or on workers, and telling its failures from an executor's."""

import collections
import logging
import math
import queue
import time
import uuid
from collections.abc import Generator
from concurrent.futures import Future
from typing import Any

import jax

from evojax_suite.evaluate import worker
from evojax_suite.evaluate.host import Host, ObjectiveError

Call = tuple[tuple[Any, ...], dict[str, Any]]
Answers = Generator[tuple[int | None, Any], None, None]

_log = logging.getLogger("evojax_suite")
_WAKE_SECONDS = 0.2


class Caller:
    """A host function for the length of one job."""

    def __init__(self, function: Any) -> None:
        self.host = function if isinstance(function, Host) else Host(function)
        self.is_parallel = any(
            x is not None for x in (self.host.executor, self.host.workers, self.host.timeout)
        )
        self._name = getattr(self.host.fun, "__name__", "the function")
        self._pool: Any = None
        self._tolerated: set[type] = set()

    def answers(self, calls: list[Call], deadline: float = math.inf) -> Answers:
        """Each call's index with what it returned, or with None for a tolerated failure, as they finish.

        No call begins after the deadline. On workers, the index None says that there is time for other
        things, and before an error is raised every answer that has come or is under way is handed over.
        """
        return self._on_workers(calls, deadline) if self.is_parallel else self._here(calls, deadline)

    def close(self) -> None:
        """End the processes that were started for it."""
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close()

    def _here(self, calls: list[Call], deadline: float) -> Answers:
        fun = self.host.fun
        for index, (args, keywords) in enumerate(calls):
            if deadline < math.inf and time.monotonic() > deadline:
                return
            try:
                answer = fun(*args, **keywords)
            except Exception as error:
                answer = worker.Raised(error)
            yield index, self._outcome(answer, args[0])

    def _on_workers(self, calls: list[Call], deadline: float) -> Answers:
        # Our own pool queues calls itself, so that its processes never wait for a checkpoint to be written.
        most = (self.host.workers if self.host.executor is not None else None) or len(calls)
        waiting, stop = collections.deque(range(len(calls))), None
        under_way: dict[Future[Any], int] = {}
        finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        try:
            while waiting or under_way:
                try:
                    if stop is not None or time.monotonic() > deadline:
                        waiting.clear()
                        under_way = {
                            future: i for future, i in under_way.items() if not self._withdrawn(future)
                        }
                    while waiting and len(under_way) < most:
                        index = waiting.popleft()
                        under_way[future := self._submit(calls[index])] = index
                        future.add_done_callback(finished.put)
                    if under_way and finished.empty():
                        yield None, None
                    if under_way and (future := finished.get(timeout=_WAKE_SECONDS)) in under_way:
                        index = under_way.pop(future)
                        yield index, self._outcome(self._result(future, calls[index]), calls[index][0][0])
                except queue.Empty:
                    continue
                except (ObjectiveError, TypeError) as error:
                    stop = stop or error
            if stop is not None:
                raise stop
        except KeyboardInterrupt:
            for future, index in under_way.items():
                came = future.done() and not future.cancelled() and future.exception() is None
                if came and not isinstance(future.result(), worker.Raised | None):
                    yield index, future.result()
            raise
        finally:
            for future in under_way:
                future.cancel()

    def _withdrawn(self, future: Future[Any]) -> bool:
        """Dask's futures never say that they run, so cancelling one could throw a finished call away."""
        is_dasks = type(self.host.executor).__module__.partition(".")[0] == "distributed"
        return not is_dasks and not future.done() and future.cancel()

    def _submit(self, call: Call) -> Future[Any]:
        host = self.host
        try:
            if host.executor is not None:
                return host.executor.submit(worker.call, host.fun, *call, uuid.uuid4().hex)
            if self._pool is None:
                from evojax_suite.evaluate.pool import Pool

                self._pool = Pool(
                    host.fun, host.workers or 1, host.timeout, jax.config.read("jax_enable_x64")
                )
            return self._pool.submit(*call)
        except Exception as cause:
            raise self._executor_error(cause, call) from cause

    def _result(self, future: Future[Any], call: Call) -> Any:
        try:
            return future.result()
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

    def _outcome(self, answer: Any, point: Any) -> Any:
        if answer is None:
            raise TypeError(f"a host function must return numbers, got None at x = {point!r}")
        if type(answer) is not worker.Raised:
            return answer
        cause = answer.error
        message = f"{self._name} raised {type(cause).__name__}: {cause} at x = {point!r}"
        if self.host.on_error == "raise":
            error = ObjectiveError(f'{message}; on_error="nan" would count it as a failed evaluation')
            error.point = point
            raise error from cause
        if type(cause) not in self._tolerated:  # or a typing slip would pass for a hard problem
            self._tolerated.add(type(cause))
            _log.warning("%s; this and any more of its kind count as failed evaluations", message)
        return None
