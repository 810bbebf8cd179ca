"""What runs on an executor's workers. Imports no JAX, so that they start quickly."""

import contextlib
import functools
import os
import pickle
import signal
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

import cloudpickle

from evojax_suite.core import loading
from evojax_suite.evaluate import modules

MARK = "EVOJAX_SUITE_WORKER"
"""A variable in a worker's environment, by which all that it starts can be found."""

_load_once = functools.cache(loading.load)
_function: Any = None
_began: Any = None


class Raised:
    """The function's own failure. It is returned, so that whatever a future raises is the executor's."""

    def __init__(self, error: BaseException, trace: str | None = None) -> None:
        self.error = error
        if trace:
            vars(error)["__notes__"] = [*getattr(error, "__notes__", ()), f"In the worker:\n{trace}"]

    def __reduce__(self) -> tuple[Any, ...]:
        """By its class and attributes if need be, since its own pickle may fail to load, or change it."""
        error, trace = self.error, "".join(traceback.format_tb(self.error.__traceback__))
        parts = [(error, None), (type(error), (error.args, vars(error))), (type(error), ((str(error),), {}))]
        pickles = []
        for part in parts:
            with contextlib.suppress(Exception):
                pickles.append(cloudpickle.dumps(part))
        return _raised, (pickles, f"{type(error).__name__}: {error}", trace)


def _raised(pickles: list[bytes], text: str, trace: str) -> Raised:
    for data in pickles:
        with contextlib.suppress(Exception):
            error, state = pickle.loads(data)
            if state is not None:
                error = error.__new__(error)
                BaseException.__init__(error, *state[0])
                vars(error).update(state[1])
            if state is not None or f"{type(error).__name__}: {error}" == text or " at 0x" in text:
                return Raised(error, trace)
    return Raised(RuntimeError(text), trace)


def call(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    keywords: dict[str, Any],
    retries: int = 0,
    token: str = "",
) -> tuple[Any, float]:
    """What `fun` returns, and the seconds that took.

    A unique token stops executors such as Dask's from merging equal calls.
    """
    began = time.perf_counter()
    for tries_left in reversed(range(1 + retries)):
        try:
            answer = fun(copy_of(args[0]) if tries_left else args[0], *args[1:], **keywords)
            break
        except (Exception, SystemExit) as error:
            answer = Raised(error)
    return answer, time.perf_counter() - began


def copy_of(point: Any) -> Any:
    """Of its containers and arrays, for a try that may change them and fail. `copied` would need JAX."""
    if type(point) is dict:
        return {name: copy_of(part) for name, part in point.items()}
    if type(point) in (list, tuple):
        return type(point)(map(copy_of, point))
    return point.copy() if type(point).__name__ == "ndarray" else point


class Named:
    """The function `file.py:name`, which each process loads for itself."""

    def __init__(self, reference: str) -> None:
        self.__name__ = reference

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return _load_once(self.__name__)(*args, **keywords)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _load_once(self.__name__)  # now, so that a call's timeout does not have to cover the imports


# In the library's own pool.


def prepare(driver: int, began: Any) -> None:
    """Set a new process up, in a session of its own, so that it can be ended with all that it starts."""
    global _began
    _began = began
    signal.signal(signal.SIGINT, lambda *_: None)  # a death by Ctrl-C would be blamed on the point
    if hasattr(os, "setsid"):
        os.setsid()
    threading.Thread(target=_end_with, args=(driver,), daemon=True).start()


def load(function: bytes, changes: list[Any]) -> int:
    """Take the caller's function, and what it has set in its modules. Returns this process's id."""
    global _function
    modules.restore(changes)
    _function = pickle.loads(function)
    return os.getpid()


def call_own(args: tuple[Any, ...], keywords: dict[str, Any]) -> bytes:
    """That function's answer, pickled here. A bad pickle would break the executor."""
    _began.release()
    answer, _ = call(_function, args, keywords)
    try:
        return cloudpickle.dumps(answer)
    except Exception as error:
        return cloudpickle.dumps(Raised(TypeError(f"its answer cannot be pickled: {error}")))


def end_all(marks: dict[str, int | None], since: float) -> None:
    """Kill whatever these workers, given by mark and process id, have started and left behind."""
    import psutil

    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process.pid == os.getpid() or process.create_time() < since - 1:
                continue
            # A child may leave its session, or be given another environment, but hardly both.
            in_session = hasattr(os, "getsid") and os.getsid(process.pid) in marks.values()
            if in_session or process.environ().get(MARK) in marks:
                process.kill()


def _end_with(driver: int) -> None:
    """A driver that is killed cannot close its pool, and nobody would take the answers."""
    import psutil

    with contextlib.suppress(psutil.NoSuchProcess):
        watched = psutil.Process(driver)
        while watched.is_running() and watched.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.1)
    end_all({os.environ[MARK]: os.getpid()}, psutil.Process().create_time())
    os._exit(1)
