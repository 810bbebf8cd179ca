"""The library as a `method` of `scipy.optimize.minimize`."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from evojax_suite.core import validation
from evojax_suite.core.aliases import Key
from evojax_suite.core.answer import unmasked
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.result import Result
from evojax_suite.core.space import Space
from evojax_suite.core.status import Status
from evojax_suite.evaluate.caller import Caller
from evojax_suite.evaluate.host import ObjectiveError, as_its_cause, host
from evojax_suite.runner import scipy_forms
from evojax_suite.runner.drive import ENOUGH, carrying, uninterrupted
from evojax_suite.runner.minimize import minimize

# Evaluations a variable: in the default budget, and in an iteration of SciPy's differential evolution.
_BUDGET, _ITERATION = 1_000, 15
_UNUSED = ("jac", "hess", "hessp", "tol")
# SciPy's status and a message.
_ENDINGS = {
    Status.BUDGET: (0, "The budget was spent."),
    Status.TARGET: (0, "The target was reached."),
    Status.CONVERGED: (0, "The search converged."),
    Status.TIME: (0, "The time was used up."),
    Status.INFEASIBLE: (2, "No point met the constraints."),
    Status.NO_FINITE_VALUE: (3, "The function gave no finite value."),
    Status.INTERRUPTED: (99, "Stopped by the callback."),
}
_RAN_AWAY = 4, "The search ran away: the function seems to have no minimum. Give bounds or constraints."
_STALLED = 5, "The search found nothing better than x0, which is no minimum. Give a scale, or tighter bounds."
_UNTRIED = 1, "The search found nothing better than x0 before its end. Give a larger maxfev, or more seconds."
_AT_A_MINIMUM = 0, "The search found nothing better than x0, and no short step along a variable is better."
# As multiples of a variable's size: that step, and a distance beside which x0 is lost to rounding.
_SHORT, _FAR = 1e-4, 1e15
_BLOCK = 256  # neighbours of x0 in memory at once


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    bounds: Bounds | Sequence[Sequence[float | None]] | np.ndarray | None = None,
    constraints: scipy_forms.Constraint | Sequence[scipy_forms.Constraint] | None = (),
    callback: Callable[..., Any] | None = None,
    algorithm: str | Optimizer[Any] = "auto",
    maxfev: int | None = None,
    maxiter: int | None = None,
    seed: Key = 0,
    scale: ArrayLike | None = None,
    target: float | None = None,
    equality_tolerance: float = 1e-8,
    seconds: float | None = None,
    workers: int | None = None,
    disp: bool = False,
    **others: Any,
) -> OptimizeResult:
    """A global search to give to `scipy.optimize.minimize` as its `method`.

    The function is ordinary Python, and gets float64 arrays. The arguments from `algorithm` on come from
    SciPy's `options`. `jac`, `hess`, `hessp` and `tol` are accepted and unused: the search needs no
    derivatives, and goes on looking for a better optimum until its budget is spent. Ctrl-C is raised. So is
    the function's own exception, which is an `ObjectiveError` too.

    Args:
        fun: `fun(x, *args)` returns one number.
        x0: the first point; it is moved into the bounds.
        args: further arguments of `fun`.
        bounds: a `Bounds`, or a `(low, high)` pair for each variable, with None for no bound.
        constraints: one or a list of `LinearConstraint`, `NonlinearConstraint`, `Bounds`, and dicts with
            "type" ("eq" or "ineq"), "fun" and optionally "args". `fun` is called at points that break them,
            unless one has `keep_feasible`: then only where all the inequalities hold.
        callback: `callback(xk)`, `callback(intermediate_result)` or `callback(xk, state)`, after each
            iteration, with the best point so far. To stop, raise `StopIteration`; or from the last two kinds,
            return True.
        algorithm: a name or an optimizer.
        maxfev: the budget of evaluations; by default 1,000 for each variable.
        maxiter: the budget in iterations of 15 evaluations a variable, as in `differential_evolution`.
        seed: an integer or a JAX key.
        scale: about how long the first steps are, as in `Space.box`.
        target: stop at a feasible value this low.
        equality_tolerance: how far an equality may be missed.
        seconds: stop after so long.
        workers: call the functions in so many processes.
        disp: show a progress bar.

    Returns:
        SciPy's `OptimizeResult`, with `x`, `fun`, `nfev`, `nit`, `message`, `status`, `success` and `maxcv`,
        the largest violation of a constraint. `success` means a finite, feasible point from a search that
        was not stopped, did not run away, and either improved on x0 or found it a local minimum. No global
        method can know that it is the best.

    Example:
        >>> import evojax_suite as ejs
        >>> from scipy.optimize import LinearConstraint, minimize, rosen
        >>> line = LinearConstraint([[2, 1]], 1, 1)
        >>> found = minimize(rosen, [0.5, 0], method=ejs.scipy_method, bounds=[(0, 1)] * 2, constraints=line)
        >>> print(found.success, found.x.round(3))
        True [0.415 0.17 ]
    """
    if unknown := [name for name in others if name not in _UNUSED]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    start = np.atleast_1d(np.asarray(x0, float))
    lower, upper = scipy_forms.box(bounds, start.size)
    start = np.clip(start, lower, upper)
    space = Space.box(lower, upper, x0=start, scale=scale, dtype=np.float64)
    limits = scipy_forms.Limits(constraints, start)

    if not (isinstance(seed, int | np.integer) or hasattr(seed, "dtype")):
        raise TypeError(f"seed must be an integer or a JAX key, got {seed!r}")

    def evaluate(x: np.ndarray) -> Any:
        value = np.asarray(unmasked(returned := fun(np.array(x), *args)))
        if value.size != 1 or returned is None:
            raise ValueError(f"fun must return one number, got {returned!r}")
        # Inequalities that are kept have been asked already.
        both = limits(x) if limits.has_equalities or not limits.keeps_feasible else ()
        parts = [part for part in both[limits.keeps_feasible :] if part.size]
        return (value.reshape(()), *parts) if parts else value.reshape(())

    budget, function = _budget(maxfev, maxiter, start.size), host(evaluate, workers=workers)
    watch = _Watch(callback, start, last=budget - 2 * start.size if budget > 4 * start.size else budget)
    size = np.maximum(abs(start), 1 if scale is None else scale)
    try:
        result = minimize(
            function,
            space,
            algorithm,
            budget=budget,
            key=seed,
            target=target,
            constraints=limits.inequalities if limits.keeps_feasible else limits.has_inequalities or None,
            keep_feasible=limits.keeps_feasible,
            equalities=limits.has_equalities or None,
            equality_tolerance=equality_tolerance,
            seconds=seconds,
            progress=bool(disp),
            callback=watch,
        )
        found = _so_far(result if watch.stopped is not None else uninterrupted(result))
        ending = Status.BUDGET if watch.stopped == "idle" else Status(int(result.status))
        status, message = _ENDINGS[ending]
        if status == 0 and ending != Status.TARGET:
            is_open = np.isinf(np.where(found.x < start, lower, upper))
            if found.fun == -np.inf or (is_open & (abs(found.x) > _FAR * size)).any():
                status, message = _RAN_AWAY
            elif np.array_equal(found.x, start):
                steps = _short_steps(start, size, lower, upper)
                if limits.keeps_feasible:
                    steps = [
                        step for step in steps if (limits.inequalities(_stepped(start, *step)) <= 0).all()
                    ]
                status, message = _UNTRIED
                if ending != Status.TIME and found.nfev + len(steps) <= budget:
                    with carrying(lambda: result):
                        status, message = _tried(found, steps, function, limits, equality_tolerance)
    except ObjectiveError as error:
        raise as_its_cause(error) from error.__cause__
    with carrying(lambda: result):
        found.update(status=status, success=status == 0, message=message, maxcv=limits.largest_miss(found.x))
    return found


def _short_steps(x: np.ndarray, size: np.ndarray, lower: Any, upper: Any) -> list[tuple[int, float]]:
    """The neighbours of x within the bounds, each as a variable and its new value."""
    ends = np.clip([x + _SHORT * size, x - _SHORT * size], lower, upper)
    return [(variable, ends[side, variable]) for side, variable in np.argwhere(ends != x)]


def _stepped(x: np.ndarray, variable: int, value: float) -> np.ndarray:
    return np.where(np.arange(x.size) == variable, value, x)


def _tried(
    found: OptimizeResult, steps: list[Any], function: Any, limits: scipy_forms.Limits, tolerance: float
) -> tuple[int, str]:
    """Count these neighbours of x0 in, and tell from them whether it is a minimum."""
    start, least = found.x, found.fun - 1e-12 * abs(found.fun)

    def point(index: int) -> np.ndarray:
        return _stepped(start, *steps[index])

    def store(first: int, index: int, answer: Any, *_: Any) -> None:
        value, *parts = answer if isinstance(answer, tuple) else [answer]
        misses = [abs(parts.pop()) - tolerance, *parts] if limits.has_equalities else parts
        found.nfev += 1
        if value < min(least, found.fun) and all((each <= 0).all() for each in misses):
            found.update(x=point(first + index), fun=float(value))

    with contextlib.closing(Caller(function)) as caller:
        for first in range(0, len(steps), _BLOCK):
            block = range(first, min(first + _BLOCK, len(steps)))
            caller.call([((point(index),), {}) for index in block], functools.partial(store, first))
    return _STALLED if found.fun < least else _AT_A_MINIMUM


def _budget(maxfev: int | None, maxiter: int | None, dim: int) -> int:
    given = {"maxfev": (maxfev, 1), "maxiter": (maxiter, _ITERATION * dim)}
    limits = [
        validation.whole_number(name, n) * cost
        for name, (n, cost) in given.items()
        if n not in (None, np.inf)
    ]
    return min([*limits, validation.MAX_COUNT]) if limits else _BUDGET * dim


def _so_far(result: Result) -> OptimizeResult:
    x, spent = np.array(result.x), int(result.evaluations)
    return OptimizeResult(x=x, fun=float(result.fun), nfev=spent, nit=spent // (_ITERATION * x.size))


class _Watch:
    """Calls SciPy's callback. While nothing beats x0, it keeps enough of the budget to try its neighbours."""

    def __init__(self, callback: Callable[..., Any] | None, start: np.ndarray, last: int) -> None:
        self._callback, self._start, self._last = callback, start, last
        self._reported = self._spent = self._stride = 0
        self.stopped: str | None = None
        """Why it did, if it has: "callback" or "idle"."""

    def __call__(self, result: Result) -> Any:
        now = _so_far(result)
        self._spent, self._stride = now.nfev, max(self._stride, now.nfev - self._spent)
        is_only = not now.nit and result.status != Status.RUNNING  # the budget is less than an iteration
        if self._callback is not None and (now.nit > self._reported or is_only):
            self._reported = now.nit
            state = OptimizeResult(now, niter=now.nit, status=0, constr_violation=float(result.violation))
            self.stopped = "callback" if _says_stop(self._callback, state) else None
        is_idle = np.array_equal(now.x, self._start) and result.violation == 0 and np.isfinite(now.fun)
        if is_idle and self._last - self._stride < now.nfev <= self._last and result.status == Status.RUNNING:
            self.stopped = self.stopped or "idle"
        return ENOUGH if self._callback is None and not is_idle else self.stopped is not None


def _says_stop(callback: Callable[..., Any], now: OptimizeResult) -> bool:
    """SciPy tells its kinds of callback apart by their parameters."""
    parameters: Any = {}
    with contextlib.suppress(ValueError):  # a built-in
        parameters = inspect.signature(callback).parameters
    needed = sum(
        each.default is each.empty and each.kind < each.VAR_POSITIONAL for each in parameters.values()
    )
    try:
        if needed == 2 or [*parameters][1:] == ["state"]:
            return bool(callback(now.x, now))
        if set(parameters) == {"intermediate_result"}:
            return callback(intermediate_result=now) is True
        callback(now.x)
    except StopIteration:
        return True
    return False
