"""Objectives that JAX cannot trace: NumPy code, subprocesses, outside simulators."""

import dataclasses
import logging
import uuid
from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

from evojax_suite.core import validation
from evojax_suite.runner import worker

Call = tuple[tuple[Any, ...], dict[str, Any]]

_log = logging.getLogger("evojax_suite")


class ObjectiveError(RuntimeError):
    """A host function raised. Its exception is this one's `__cause__`."""

    point: Any = None
    """The point that it raised on; for a batched function, the batch."""
    result: Any = None
    """The best so far, with every finished evaluation counted."""


@dataclasses.dataclass(frozen=True)
class Host:
    """See `host`."""

    fun: Callable[..., Any]
    executor: Executor | None = None
    batched: bool | int = False
    on_error: str = "raise"
    _tolerated: set[type] = dataclasses.field(default_factory=set, compare=False, repr=False)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.fun(*args, **keywords)

    def answers(self, calls: list[Call]) -> Generator[tuple[int, Any], None, None]:
        """Each call's index with what it returned, or with None for a tolerated failure.

        Before an error is raised, every answer that has come or is under way is handed over.
        """
        if self.executor is None:
            for index, (args, keywords) in enumerate(calls):
                yield index, self._outcome(args[0], self.fun, args, keywords)
            return
        waiting: dict[int, Future[Any]] = {}
        try:
            for index, call in enumerate(calls):
                # A pool that an earlier call has broken refuses the later ones.
                task = (worker.call, self.fun, *call, uuid.uuid4().hex)
                waiting[index] = self._submitted(call[0][0], task)
            for index, future in list(waiting.items()):
                answer = self._outcome(calls[index][0][0], future.result, (), {})
                del waiting[index]
                yield index, answer
        except (ObjectiveError, KeyboardInterrupt) as stop:
            patient = isinstance(stop, ObjectiveError)
            kept = {i: f for i, f in waiting.items() if f.done() or (not f.cancel() and patient)}
            for index, future in kept.items():
                if not future.cancelled() and future.exception() is None:
                    yield index, future.result()
            raise
        finally:
            for future in waiting.values():
                future.cancel()

    def _submitted(self, point: Any, task: tuple[Any, ...]) -> Any:
        return dataclasses.replace(self, on_error="raise")._outcome(point, self.executor.submit, task, {})  # type: ignore[union-attr]

    def _outcome(self, point: Any, compute: Callable[..., Any], args: Any, keywords: Any) -> Any:
        try:
            answer = compute(*args, **keywords)
        except Exception as cause:
            name = getattr(self.fun, "__name__", "the function")
            message = f"{name} raised {type(cause).__name__}: {cause} at x = {point!r}"
            if self.on_error == "nan" and not isinstance(cause, BrokenExecutor):
                if type(cause) not in self._tolerated:  # or a typing slip would pass for a hard problem
                    self._tolerated.add(type(cause))
                    _log.warning("%s; this and any more of its kind count as failed evaluations", message)
                return None
            error = ObjectiveError(message)
            error.point = point
            raise error from cause
        if answer is None:
            raise TypeError(f"a host function must return numbers, got None at x = {point!r}")
        return answer


def host(
    fun: Callable[..., Any],
    *,
    executor: Executor | None = None,
    batched: bool | int = False,
    on_error: str = "raise",
) -> Host:
    """Mark an objective or constraint as ordinary Python, to be called with NumPy arrays.

    Args:
        fun: called exactly once for each evaluation that the budget counts.
        executor: any `concurrent.futures` executor, on which a generation's calls run in parallel.
        batched: True to pass all of a generation's rows in one call, or the most rows a call may take.
        on_error: "raise" stops with an `ObjectiveError`; "nan" counts the evaluation as failed.
    """
    if not callable(fun):
        raise TypeError(f"host needs a function, got {fun!r}")
    if isinstance(executor, type) or (executor is not None and not hasattr(executor, "submit")):
        raise TypeError(f"executor must be a concurrent.futures executor, got {executor!r}")
    if on_error not in ("raise", "nan"):
        raise ValueError(f"on_error must be 'raise' or 'nan', got {on_error!r}")
    if not isinstance(batched, bool):
        batched = validation.whole_number("batched", batched)
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()  # type: ignore[union-attr]
    return Host(fun, executor, batched, on_error)
