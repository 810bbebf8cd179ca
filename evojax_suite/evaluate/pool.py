"""The library's own worker processes, which outlive one that dies or hangs.

Each is a `loky` executor of one process, minded by a thread. In a shared executor a death would fail every
call under way, and nobody could tell which point had caused it.
"""

import contextlib
import os
import pickle
import queue
import sys
import threading
import time
import uuid
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import cloudpickle
import loky
import psutil

from evojax_suite.evaluate import modules, worker


@dataclass(eq=False)
class _Process:
    executor: Any
    began: Any
    """A semaphore that it releases as a call begins, so that no point is blamed for an earlier death."""
    mark: str
    pid: int | None = None


class Pool:
    """Calls one function. A call gives what `worker.call` does, and fails if its process dies or overruns."""

    def __init__(self, host: Any, args: Any, x64: bool) -> None:
        """`args` are those of one call, which show what modules the others need."""
        self._fun, self._timeout, self._since = host.fun, host.timeout, time.time()
        self._retries = host.retries
        # By default, each process that uses JAX on a GPU claims three quarters of its memory.
        preallocate = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        self._environment = {"JAX_ENABLE_X64": str(int(x64)), "XLA_PYTHON_CLIENT_PREALLOCATE": preallocate}
        self._pickled, self._modules = cloudpickle.dumps(host.fun), modules.described((host.fun, args))
        self._threads, self._lock = ThreadPoolExecutor(host.workers or 1), threading.Lock()
        self._changes: list[Any] | None = None
        self._comparing = threading.Lock()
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
        self._kill(processes)

    def _call(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Any, float]:
        total = 0.0
        for _ in range(1 + self._retries):
            answer, seconds = self._try(args, keywords)
            total += seconds
            if type(answer) is not worker.Raised:
                break
        return answer, total

    def _try(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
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
        if process.pid is None:
            changes = self._changed_modules(process)
            process.pid = process.executor.submit(worker.load, self._pickled, changes).result()
        call, began = process.executor.submit(worker.call_own, args, keywords), False
        while not began:  # the call's timeout does not cover the imports
            was_over, began = call.done(), process.began.acquire(timeout=0.05)
            if was_over and not began:
                raise call.exception()
        since = time.perf_counter()
        try:  # from here on it counts as a try
            answer = call.result(self._timeout)
        except Exception as error:
            seconds = time.perf_counter() - since
            self._end(process)
            return worker.Raised(self._failure(error)), seconds
        seconds = time.perf_counter() - since
        self._idle.put(process)
        try:
            return pickle.loads(answer), seconds
        except Exception as error:
            return worker.Raised(TypeError(f"its answer cannot be unpickled: {error!r}")), seconds

    def _changed_modules(self, process: _Process) -> list[Any]:
        """What the caller has changed in them, as the first process to start finds it."""

        def imported(process: _Process) -> dict[Any, Any]:
            return process.executor.submit(modules.described, None, {path[0] for path in callers}).result()

        with self._comparing:
            if self._changes is None:
                own = imported(process) if (callers := self._modules) else {}
                paths = [path for path in callers if path[:1] in own]
                changed = [path for path in paths if callers[path] not in (None, own.get(path))]
                if changed:  # what two imports make differently, such as a scratch folder, is left alone
                    others = imported(other := self._started())
                    self._end(other)
                    changed = [path for path in changed if others.get(path) == own.get(path)]
                self._changes = modules.changes(changed, callers, own)
            return self._changes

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
            whole = [
                module for name, module in [*sys.modules.items()] if f"{name}.".startswith(f"{package}.")
            ]
            for module in whole:
                cloudpickle.register_pickle_by_value(module)
            try:
                self._pickled = cloudpickle.dumps(self._fun)
            finally:
                for module in whole:
                    cloudpickle.unregister_pickle_by_value(module)

    def _started(self) -> _Process:
        with self._lock:
            if self._processes is None:
                raise RuntimeError("the pool is closed")
            began, mark = loky.backend.get_context().Semaphore(0), uuid.uuid4().hex
            environment = self._environment | {worker.MARK: mark}
            executor = loky.ProcessPoolExecutor(
                1, initializer=worker.prepare, initargs=(os.getpid(), began), env=environment
            )
            self._processes.add(process := _Process(executor, began, mark))
        return process

    def _end(self, process: _Process) -> None:
        self._kill({process})
        with self._lock:
            if self._processes is not None:
                self._processes.discard(process)

    def _kill(self, processes: set[_Process]) -> None:
        for process in processes:
            process.executor.shutdown(kill_workers=True)
        # An id that is in use again is no longer that of the worker's session.
        marks = {
            each.mark: None if each.pid and psutil.pid_exists(each.pid) else each.pid for each in processes
        }
        worker.end_all(marks, self._since)
