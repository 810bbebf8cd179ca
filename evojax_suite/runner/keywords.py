"""Errors about keywords: those that `minimize` lacks, and the `key` that a noisy function needs."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from evojax_suite.core import validation
from evojax_suite.core.objective import takes

P = ParamSpec("P")
R = TypeVar("R")

# What to give, for the keywords of SciPy, pycma, pymoo and evosax.
_INSTEAD = {
    "key=": "seed rng random_state",
    "space=Space.box(lower, upper)": "bounds lower upper lb ub xl xu",
    "space=Space.box(lower, upper, x0=...), or Space.around(x0, scale)": "x0 mean",
    "space=Space.around(x0, scale), or Space.box(lower, upper, scale=...)": "sigma sigma0 CMA_stds std_init",
    "space=Space.box(lower, upper, integer=mask)": "integrality integer_variables",
    "budget= (evaluations)": "maxiter maxfev maxfun maxfevals niter iters n_gen num_generations termination",
    "known=(points, values), or the space's x0": "init sampling",
    "algorithm=": "method strategy",
    "algorithm=algorithms.make(name, population=...)": "popsize pop_size population population_size",
    "algorithm=algorithms.make(name, **options)": "options mutation recombination",
    "target=, a value at which to stop": "ftarget tol atol ftol xtol tolfun tolx f_min",
    "fun=host(fun, workers=...)": "workers parallel_objective",
    "fun=host(fun, batched=True), or a JAX function of one point": "vectorized",
    "progress=": "disp verbose verb_disp",
    "record=": "save_history",
    "seconds=": "timeout",
    'algorithm="bipop-cmaes", or the default, which restarts too': "restarts bipop",
    "noisy=True": "noise_handler",
    "only the function, since no derivative is used": "jac hess hessp gradf",
}


def naming_ours(function: Callable[P, R]) -> Callable[P, R]:
    """The function, with those errors. They come before Python's own for a missing `budget`."""
    ours = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> R:
        if foreign := [_advice(name, list(ours)) for name in keywords if name not in ours]:
            raise TypeError(f"{function.__qualname__.partition('.')[0]}: {'; '.join(foreign)}")
        return function(*args, **keywords)

    return checked


def _advice(name: str, ours: list[str]) -> str:
    if name in ("sigma", "weights") and "residuals" in ours:
        return f"in place of {name}, divide each residual by its datum's deviation"
    for instead, theirs in _INSTEAD.items():
        if name in theirs.split():
            return f"in place of {name}, give {instead}"
    return validation.unknown("keyword", name, ours)


def check_keywords(fun: Callable[..., Any], **keywords: Any) -> None:
    """Refuse a function that does not take one of those that are given."""
    for name, given in keywords.items():
        if given is not None and not takes(fun, name):
            raise TypeError(f"with {name}, fun needs an argument named {name}")


def check_key(fun: Callable[..., Any], noisy: bool, positional: int | None) -> None:
    """Refuse a function that needs a `key` and would get none, or the reverse.

    `positional` is how many other arguments it gets, if that is known.
    """
    try:
        parameters = inspect.signature(fun, follow_wrapped=False).parameters
    except (TypeError, ValueError):  # some built-ins do not say
        return
    key = parameters.get("key")
    if noisy and key is None and all(each.kind != each.VAR_KEYWORD for each in parameters.values()):
        raise TypeError(
            f"with noisy, fun needs an argument named key, but it takes ({', '.join(parameters)})"
        )
    if not noisy and key is not None and key.default is key.empty and positional is not None:
        is_left_over = key.kind == key.POSITIONAL_OR_KEYWORD and list(parameters).index("key") >= positional
        if is_left_over or key.kind == key.KEYWORD_ONLY:
            raise TypeError("fun takes a key; give noisy=True for a fresh one each time, or pass one in args")
