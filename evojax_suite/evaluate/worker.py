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

from evojax_suite.core import loading

_load_once, _unpickle_once = functools.cache(loading.load), functools.cache(pickle.loads)
_pickled_function = b""
_began: Any = None


class Raised:
    """The function's own failure. It is returned, so that whatever a future raises is the executor's."""

    def __init__(self, error: BaseException, trace: str | None = None) -> None:
        self.error = error
        if trace:
            error.add_note(f"In the worker:\n{trace}")

    def __reduce__(self) -> tuple[Any, ...]:
        error = self.error
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:  # it would take the pool down
            error = RuntimeError(f"{type(error).__name__}: {error}")
        return Raised, (error, "".join(traceback.format_tb(self.error.__traceback__)))


def call(fun: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any], token: str = "") -> Any:
    """Call `fun`. A unique token stops executors such as Dask's from merging equal calls."""
    try:
        return fun(*args, **keywords)
    except (Exception, SystemExit) as error:
        return Raised(error)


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


def prepare(pickled_function: bytes, driver: int, began: Any) -> None:
    """Set a new process up."""
    global _pickled_function, _began
    _pickled_function, _began = pickled_function, began
    signal.signal(signal.SIGINT, lambda *_: None)  # a death by Ctrl-C would be blamed on the point
    threading.Thread(target=_end_with, args=(driver,), daemon=True).start()


def call_own(args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Call the function that `prepare` was given."""
    fun = _unpickle_once(_pickled_function)
    _began.release()
    return call(fun, args, keywords)


def _end_with(driver: int) -> None:
    """A driver that is killed cannot close its pool, and nobody would take the answers."""
    import psutil

    with contextlib.suppress(psutil.NoSuchProcess):
        watched = psutil.Process(driver)
        while watched.is_running() and watched.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.1)
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            child.kill()
    os._exit(1)
