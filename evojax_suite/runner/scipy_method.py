"""The library as a `method` of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from evojax_suite.core import validation
from evojax_suite.core.aliases import Key
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.result import Result
from evojax_suite.core.space import Space
from evojax_suite.core.status import Status
from evojax_suite.evaluate.host import host
from evojax_suite.runner import scipy_forms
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
    Status.INTERRUPTED: (99, "Stopped by the callback or by Ctrl-C."),
}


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
    derivatives, and goes on looking for a better optimum until its budget is spent.

    Args:
        fun: `fun(x, *args)` returns one number.
        x0: the first point; it is moved into the bounds.
        args: further arguments of `fun`.
        bounds: a `Bounds`, or a `(low, high)` pair for each variable, with None for no bound.
        constraints: one or a list of `LinearConstraint`, `NonlinearConstraint`, `Bounds`, and dicts with
            "type" ("eq" or "ineq"), "fun" and optionally "args". `fun` is called at points that break them.
        callback: `callback(xk)` or `callback(intermediate_result)`, after each iteration, with the best
            point so far. Raise `StopIteration` to stop.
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
        was not interrupted; no global method can know that it is the best.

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

    def evaluate(x: np.ndarray) -> Any:
        value = np.asarray(fun(np.array(x), *args))
        value, parts = value.reshape(()) if value.size == 1 else value, [p for p in limits(x) if p.size]
        return (value, *parts) if parts else value

    result = minimize(
        host(evaluate, workers=workers),
        space,
        algorithm,
        budget=_budget(maxfev, maxiter, start.size),
        key=seed,
        target=target,
        constraints=limits.has_inequalities or None,
        equalities=limits.has_equalities or None,
        equality_tolerance=equality_tolerance,
        seconds=seconds,
        progress=bool(disp),
        callback=None if callback is None else _watching(callback),
    )
    found, (status, message) = _so_far(result), _ENDINGS[Status(int(result.status))]
    found.update(status=status, success=status == 0, message=message, maxcv=limits.largest_miss(found.x))
    return found


def _budget(maxfev: int | None, maxiter: int | None, dim: int) -> int:
    given = {"maxfev": (maxfev, 1), "maxiter": (maxiter, _ITERATION * dim)}
    limits = [validation.whole_number(name, n) * cost for name, (n, cost) in given.items() if n is not None]
    return min([*limits, validation.MAX_COUNT]) if limits else _BUDGET * dim


def _so_far(result: Result) -> OptimizeResult:
    x, spent = np.array(result.x), int(result.evaluations)
    return OptimizeResult(x=x, fun=float(result.fun), nfev=spent, nit=spent // (_ITERATION * x.size))


def _watching(callback: Callable[..., Any]) -> Callable[[Result], bool]:
    """SciPy tells its two kinds of callback apart by the parameter's name."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in
        wants_result = False

    reported = 0

    def stops(result: Result) -> bool:
        nonlocal reported
        now = _so_far(result)
        if now.nit == reported:
            return False
        reported = now.nit
        try:
            callback(intermediate_result=now) if wants_result else callback(now.x)
        except StopIteration:
            return True
        return False

    return stops
