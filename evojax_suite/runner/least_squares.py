"""The entry point for fits."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from evojax_suite.core.aliases import Count, Key
from evojax_suite.core.answer import EQUALITY_TOLERANCE
from evojax_suite.core.carry import Carry
from evojax_suite.core.fit import Fit
from evojax_suite.core.losses import Loss
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.record import Record
from evojax_suite.core.space import Space, switched_on
from evojax_suite.core.status import Status
from evojax_suite.core.trees import is_traced
from evojax_suite.dynamic.changes import Changes
from evojax_suite.runner.drive import carrying
from evojax_suite.runner.keywords import naming_ours
from evojax_suite.runner.minimize import from_keywords
from evojax_suite.storage.files import PathLike

_REPEATABLE = (
    "a Jacobian needs residuals that repeat; fix any seed in args, or give minimize the sum of squares"
)
_REFUSED = dict.fromkeys(("noisy", "changes", "carry", "data"), _REPEATABLE) | {
    "known": "a known point has no residuals; give the best one as x0",
    "maximize": "a fit seeks the least sum",
}


@naming_ours
def least_squares(
    residuals: Callable[..., Any],
    space: Space,
    algorithm: str | Optimizer[Any] = "auto",
    *,
    budget: Count,
    loss: str = "linear",
    f_scale: float = 1.0,
    runs: int | None = None,
    key: Key = 0,
    args: tuple[Any, ...] = (),
    target: ArrayLike | None = None,
    maximize: bool = False,
    constraints: Callable[..., Any] | bool | None = None,
    equalities: Callable[..., Any] | bool | None = None,
    equality_tolerance: float = EQUALITY_TOLERANCE,
    keep_feasible: bool = False,
    noisy: bool | str = False,
    changes: Changes | None = None,
    known: Iterable[Any] | None = None,
    has_aux: bool = False,
    carry: Carry | None = None,
    data: Iterable[Any] | None = None,
    record: bool | int | str | Sequence[str] | Record | None = None,
    seconds: float | None = None,
    progress: bool | None = None,
    callback: Callable[[Fit], Any] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    devices: int | jax.Device | Sequence[jax.Device] | None = None,
) -> Fit:
    """Find the least sum of squares of `residuals(x, *args)` anywhere in the space, with error bars.

    The last evaluations of the budget measure the covariance: 5 for each variable, or fewer if it has under
    60 for each. A warning names any variable that is on a bound, or that the data cannot tell.

    Args:
        residuals: takes one point, and returns an array or a pytree of them: as many numbers at every point.
            A JAX function or `host(...)`. To weigh the data, divide each residual by its deviation.
        space: where to search.
        algorithm: as in `minimize`. "auto" and "gauss-newton" use the residuals, and others only their sum.
        loss: "linear" for plain squares. Against outliers, "huber" or "soft_l1", which grow as a residual's
            size, or "cauchy" or "arctan", which level off. They are those of SciPy's `least_squares`.
        f_scale: the size of residual from which such a loss gives way.
        budget, runs, key, args, target, constraints, equalities, equality_tolerance: as in `minimize`.
        keep_feasible, has_aux, record, seconds, progress, callback: as in `minimize`.
        checkpoint, checkpoint_every, devices: as in `minimize`.
        maximize, noisy, changes, known, carry, data: refused, with what to do instead.

    Returns:
        A `Fit`, with each run's `x`, `x_std`, `covariance` and `residuals`. Its `fun` is the sum of squares,
        or of the loss: twice SciPy's `cost`.

    Example:
        >>> import jax.numpy as jnp
        >>> import evojax_suite as ejs
        >>> t, y = jnp.arange(6.0), jnp.array([5.1, 3.0, 1.9, 1.0, 0.7, 0.4])
        >>> space = ejs.Space.box({"height": 0, "rate": 0}, 10)
        >>> fit = ejs.least_squares(lambda p: p["height"] * jnp.exp(-p["rate"] * t) - y, space, budget=200)
        >>> print(f"{fit.x['rate']:.2f} +- {fit.x_std['rate']:.2f}")
        0.51 +- 0.01
    """
    keywords = dict(locals())
    for name, reason in _REFUSED.items():
        if keywords[name] is not None and keywords[name] is not False:
            raise ValueError(f"{name} is not for least_squares: {reason}")
    keywords |= {"fun": keywords.pop("residuals"), "loss": Loss(loss, keywords.pop("f_scale"))}
    fit = from_keywords(**keywords, objectives=1)
    if not is_traced(fit) and fit.covariance is not None:
        with carrying(lambda: fit):
            _warn_of_gaps(fit, space)
    return fit


def _warn_of_gaps(fit: Fit, space: Space) -> None:
    covariance, status, integer = jax.device_get((fit.covariance, fit.status, space.integer))
    variances = np.diagonal(covariance, axis1=-2, axis2=-1).reshape(-1, space.dim)
    # These say it themselves.
    has_failed = np.isin(status, (Status.INTERRUPTED, Status.INFEASIBLE, Status.NO_FINITE_VALUE)).reshape(
        -1, 1
    )
    is_lacking = np.isnan(variances) & ~has_failed & (True if integer is None else ~integer)
    if space.conditions:
        leaves = (np.reshape(leaf, (len(variances), -1)) for leaf in jax.device_get(jax.tree.leaves(fit.x)))
        is_lacking &= switched_on(jax.device_get(space), np.hstack([*leaves]), np)
    is_blank = ~(variances > 0).any(1, keepdims=True)
    lacks_all = "is NaN for {}: on a bound, or else too few evaluations were left, or answered, to measure it"
    gaps = {
        "is inf for {}, which the data cannot tell, as far as differences show": np.isinf(variances),
        "is NaN for {}, on a bound": is_lacking & ~is_blank,
        lacks_all: is_lacking & is_blank,
    }
    sentences = []
    for sentence, mask in gaps.items():
        if mask.any():
            names = [
                name for name, is_meant in zip(space.layout.names(), mask.any(0), strict=True) if is_meant
            ]
            listed = ", ".join(names[:5]) + f" and {len(names) - 5} more" * (len(names) > 5)
            runs = f" (in {mask.any(1).sum()} of {len(mask)} runs)" * (len(mask) > 1)
            sentences.append(f"x_std {sentence.format(listed)}{runs}")
    sentences += _causes(fit, space, variances, bool(sentences))
    if sentences:
        warnings.warn("; ".join(sentences), stacklevel=4)


def _causes(fit: Fit, space: Space, variances: np.ndarray, has_gaps: bool) -> list[str]:
    if not has_gaps and (space.dtype != np.float32 or not (variances == 0).any()):
        return []
    residuals, x, width = jax.device_get((fit.residuals, jax.tree.leaves(fit.x), space.width))
    if has_gaps and residuals.shape[-1] <= np.max(np.count_nonzero(width, axis=-1)):
        return [f"deviations need more residuals than variables, and there are {residuals.shape[-1]}"]
    sizes = np.hstack([abs(residuals).max(-1).ravel(), *(abs(np.ravel(leaf)) for leaf in x)])
    is_lost = np.any((variances == 0) & (width > 0) & residuals.any(-1).reshape(-1, 1))
    is_extreme = np.any((sizes > 1e15) | ((sizes > 0) & (sizes < 1e-15)))
    if space.dtype == np.float32 and is_extreme and (has_gaps or is_lost):
        return ["float32 cannot square residuals or variables beyond 1e±15: use other units, or float64"]
    return []
