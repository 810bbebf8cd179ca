"""What runs on an executor's workers. Imports no JAX, so that they start quickly."""

import functools
import multiprocessing
import os
import signal
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from evojax_suite.core import loading

_load_once = functools.cache(loading.load)


def call(fun: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any], token: str) -> Any:
    """Call `fun`. The unique token stops executors such as Dask's from merging equal calls."""
    return fun(*args, **keywords)


def pool(workers: int, float64: bool) -> ProcessPoolExecutor:
    """The command line's worker processes."""
    spawn = multiprocessing.get_context("spawn")  # a fork would copy JAX's threads mid-step
    return ProcessPoolExecutor(workers, spawn, _prepare, (float64,))


def _prepare(float64: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it without a traceback
    if float64:
        os.environ["JAX_ENABLE_X64"] = "1"


class Named:
    """The function `file.py:name`, which each process loads for itself."""

    def __init__(self, reference: str) -> None:
        self.__name__ = reference

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return _load_once(self.__name__)(*args, **keywords)
