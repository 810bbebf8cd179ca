"""Objectives that JAX cannot trace: NumPy code, subprocesses, outside simulators."""

import contextlib
import dataclasses
import types
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from evojax_suite.core import validation


class ObjectiveError(RuntimeError):
    """A host function raised, or its worker or executor failed. That exception is this one's `__cause__`.

    Example:
        >>> import evojax_suite as ejs
        >>> try:
        ...     ejs.minimize(ejs.host(lambda x: 1 / 0), ejs.Space.box(0, 1, dim=2), "de", budget=100)
        ... except ejs.ObjectiveError as error:
        ...     print(repr(error.__cause__), error.point.shape)
        ZeroDivisionError('division by zero') (2,)
    """

    point: Any = None
    """The point that was being evaluated; for a batched function, the batch."""
    result: Any = None
    """The best so far, with every finished evaluation counted."""


def as_its_cause(error: ObjectiveError) -> ObjectiveError:
    """The function's own exception, in a class that is an `ObjectiveError` too, if there can be one."""
    cause: Any = error.__cause__
    kind = type(cause)
    bases = (ObjectiveError,) if issubclass(ObjectiveError, kind) else (kind, ObjectiveError)
    members = {"__module__": kind.__module__, "__reduce__": lambda self: cause.__reduce__()}
    try:
        both: Any = type(kind.__name__, bases, members)
        twin = both.__new__(both, *cause.args)
    except TypeError:
        return error
    BaseException.__init__(twin, *cause.args)
    for slot in (each for base in kind.__mro__ for each in vars(base).values()):
        with contextlib.suppress(AttributeError, TypeError):  # what `vars` lacks, such as a file's name
            is_slot = isinstance(slot, types.MemberDescriptorType)
            if is_slot and getattr(twin, slot.__name__, ...) is not slot.__get__(cause):
                slot.__set__(twin, slot.__get__(cause))
    vars(twin).update({"point": error.point, "result": error.result} | vars(cause))
    return twin.with_traceback(cause.__traceback__)


@dataclasses.dataclass(frozen=True)
class Host:
    """See `host`."""

    fun: Callable[..., Any]
    executor: Executor | None = None
    batched: bool | int = False
    on_error: str = "raise"
    workers: int | None = None
    timeout: float | None = None
    remember: bool = False
    asynchronous: bool = False
    retries: int = 0

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.fun(*args, **keywords)


def is_asynchronous(task: Any) -> bool:
    """Whether any of a `Task`'s functions is."""
    return any(isinstance(each, Host) and each.asynchronous for each in (task.fun, *task.called.values()))


def host(
    fun: Callable[..., Any],
    *,
    executor: Executor | None = None,
    batched: bool | int = False,
    on_error: str = "raise",
    workers: int | None = None,
    timeout: float | None = None,
    remember: bool = False,
    asynchronous: bool = False,
    retries: int = 0,
) -> Host:
    """Mark an objective or constraint as ordinary Python, to be called with NumPy arrays.

    Args:
        fun: called exactly once for each evaluation that the budget counts, but for `retries`.
        executor: any `concurrent.futures` executor, on which a generation's calls run in parallel.
        batched: True to pass all of a generation's rows in one call (with `workers`, in one call each), or
            the most rows a call may take.
        on_error: what happens when `fun` raises, ends its process or exceeds `timeout`. "raise" stops with an
            `ObjectiveError`; "nan" counts the evaluation as failed.
        workers: how many calls to keep under way, on `executor` or else in processes of the library's own.
            The default algorithm widens its batches to match.
        timeout: the seconds after which a call's process is killed. Not for an `executor`.
        remember: never call twice at one point. A run is not charged for a point that it asks for again.
        asynchronous: give a worker its next point as soon as it is free, and not when its generation is over.
            The result then depends on the order in which calls end. It implies `remember`.
        retries: how many more times to make a call that raises, ends its process or exceeds `timeout`, before
            `on_error` applies. All the tries at a point are one evaluation.

    Returns:
        What to give to `minimize` in place of `fun`.

    Example:
        >>> import evojax_suite as ejs
        >>> simulate = ejs.host(lambda x: abs(x - 3).sum(), workers=2, timeout=60, remember=True)
        >>> ejs.minimize(simulate, ejs.Space.box(0, 4, dim=2, integer=True), "de", budget=100).x.tolist()
        [3.0, 3.0]
    """
    if not callable(fun):
        raise TypeError(f"host needs a function, got {fun!r}")
    if isinstance(executor, type) or (executor is not None and not hasattr(executor, "submit")):
        advice = f"; for so many processes, give workers={executor}" if isinstance(executor, int) else ""
        raise TypeError(f"executor must be a concurrent.futures executor, got {executor!r}{advice}")
    if on_error not in ("raise", "nan"):
        raise ValueError(f"on_error must be 'raise' or 'nan', got {on_error!r}")
    if not isinstance(batched, bool):
        batched = validation.whole_number("batched", batched)
    if workers is not None:
        workers = validation.whole_number("workers", workers)
    if timeout is not None:
        timeout = validation.seconds("timeout", timeout)
        if executor is not None:
            raise ValueError("timeout cannot end a call on your executor; give workers= in its place")
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()  # type: ignore[union-attr]
    if asynchronous := validation.flag("asynchronous", asynchronous):
        if batched:
            raise ValueError("asynchronous hands out one point at a time, so it is not for batched")
        workers = workers or getattr(executor, "_max_workers", None)
        if workers is None and executor is not None:
            raise ValueError("asynchronous needs to know how many calls to keep under way; give workers= too")
    remember, retries = validation.flag("remember", remember), validation.whole_number("retries", retries, 0)
    return Host(fun, executor, batched, on_error, workers, timeout, remember, asynchronous, retries)
