"""The library's own worker processes, which outlive one that dies or hangs.

Each is a `loky` executor of one process, minded by a thread. In a shared executor a death would fail every
call under way, and nobody could tell which point had caused it.
"""

import contextlib
import os
import queue
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import cloudpickle
import loky
from loky.process_executor import TerminatedWorkerError

from evojax_suite.evaluate import worker


@dataclass(eq=False)
class _Process:
    executor: Any
    began: Any
    """A semaphore that it releases as a call begins, so that no point is blamed for an earlier death."""


class Pool:
    """Calls one function. A call whose process dies or overruns gives a `worker.Raised`."""

    def __init__(self, fun: Callable[..., Any], workers: int, timeout: float | None, x64: bool) -> None:
        self._fun, self._timeout, self._environment = fun, timeout, {"JAX_ENABLE_X64": str(int(x64))}
        self._pickled = cloudpickle.dumps(fun)
        self._threads, self._lock = ThreadPoolExecutor(workers), threading.Lock()
        self._idle: queue.SimpleQueue[_Process] = queue.SimpleQueue()
        self._processes: set[_Process] | None = set()
        """None once it is closed."""

    def submit(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> Future[Any]:
        """Begin a call, or queue it."""
        return self._threads.submit(self._call, args, keywords)

    def close(self) -> None:
        """End every process, with any that it has started."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            processes, self._processes = self._processes or set(), None
        for process in processes:
            process.executor.shutdown(kill_workers=True)

    def _call(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        for tries_left in (2, 1, 0):
            process = self._next(may_be_used=tries_left > 0)
            try:
                return self._answer(process, args, keywords)
            except (BrokenExecutor, ModuleNotFoundError) as error:  # before the call began: not its fault
                self._end(process)
                if not tries_left:
                    raise
                if isinstance(error, ModuleNotFoundError):
                    self._send_whole(error.name or "")

    def _answer(self, process: _Process, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        call = process.executor.submit(worker.call_own, args, keywords)
        began = False
        while not began:  # the call's timeout does not cover the imports
            was_over, began = call.done(), process.began.acquire(timeout=0.05)
            if was_over and not began:
                raise call.exception()
        try:
            answer = call.result(self._timeout)
        except (TimeoutError, TerminatedWorkerError) as error:
            self._end(process)
            return worker.Raised(self._failure(error))
        self._idle.put(process)
        return answer

    def _failure(self, error: Exception) -> Exception:
        if isinstance(error, TimeoutError):
            return TimeoutError(f"no answer within {self._timeout:g} s")
        codes = str(error).partition("exit codes of the workers are ")[2].partition("\n")[0].strip("{}")
        return ChildProcessError(f"its process died: {codes or 'no exit code'}")

    def _next(self, may_be_used: bool) -> _Process:
        with contextlib.suppress(queue.Empty):
            if may_be_used:
                return self._idle.get_nowait()
        return self._started()

    def _send_whole(self, package: str) -> None:
        """For a function whose module was loaded from a path that the workers do not search."""
        with self._lock:
            modules = [
                module for name, module in [*sys.modules.items()] if f"{name}.".startswith(f"{package}.")
            ]
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            try:
                self._pickled = cloudpickle.dumps(self._fun)
            finally:
                for module in modules:
                    cloudpickle.unregister_pickle_by_value(module)

    def _started(self) -> _Process:
        with self._lock:
            if self._processes is None:
                raise RuntimeError("the pool is closed")
            began = loky.backend.get_context().Semaphore(0)
            setup = (self._pickled, os.getpid(), began)
            executor = loky.ProcessPoolExecutor(
                1, initializer=worker.prepare, initargs=setup, env=self._environment
            )
            self._processes.add(process := _Process(executor, began))
        return process

    def _end(self, process: _Process) -> None:
        process.executor.shutdown(kill_workers=True)
        with self._lock:
            if self._processes is not None:
                self._processes.discard(process)
