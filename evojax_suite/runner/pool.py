"""The library's own worker processes, which outlive one that dies or hangs.

Each is a `loky` executor of one process, minded by a thread. In a shared executor a death would fail every
call under way, and nobody could tell which point had caused it.
"""

import os
import queue
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from typing import Any

import cloudpickle
import loky
from loky.process_executor import TerminatedWorkerError

from evojax_suite.runner import worker


class Pool:
    """Calls one function. A call whose process dies or overruns gives a `worker.Raised`."""

    def __init__(self, fun: Callable[..., Any], workers: int, timeout: float | None, x64: bool) -> None:
        self._fun, self._timeout, self._environment = fun, timeout, {"JAX_ENABLE_X64": str(int(x64))}
        self._pickled = cloudpickle.dumps(fun)
        self._threads, self._lock = ThreadPoolExecutor(workers), threading.Lock()
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._processes: set[Any] | None = set()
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
            process.shutdown(kill_workers=True)

    def _call(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        process = self._ready()
        try:
            answer = process.submit(worker.call_own, args, keywords).result(self._timeout)
        except TimeoutError:
            answer = worker.Raised(TimeoutError(f"no answer within {self._timeout:g} s"))
        except TerminatedWorkerError as error:
            codes = str(error).partition("exit codes of the workers are ")[2].partition("\n")[0].strip("{}")
            answer = worker.Raised(ChildProcessError(f"its process died: {codes or 'no exit code'}"))
        else:
            self._idle.put(process)
            return answer
        self._end(process)
        return answer

    def _ready(self) -> Any:
        """A process that has just answered, so that no point is blamed for a death that came before it."""
        for last_try in (False, False, True):
            try:
                process = self._started() if last_try else self._idle.get_nowait()
            except queue.Empty:
                process = self._started()
            try:
                process.submit(worker.get_ready).result()
                return process
            except (BrokenExecutor, ModuleNotFoundError) as error:
                self._end(process)
                if last_try:
                    raise
                if isinstance(error, ModuleNotFoundError):
                    self._send_whole(error.name or "")
        raise AssertionError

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

    def _started(self) -> Any:
        with self._lock:
            if self._processes is None:
                raise RuntimeError("the pool is closed")
            process = loky.ProcessPoolExecutor(
                1, initializer=worker.prepare, initargs=(self._pickled, os.getpid()), env=self._environment
            )
            self._processes.add(process)
        return process

    def _end(self, process: Any) -> None:
        process.shutdown(kill_workers=True)
        with self._lock:
            if self._processes is not None:
                self._processes.discard(process)
