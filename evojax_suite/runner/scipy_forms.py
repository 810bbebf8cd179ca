"""Reading SciPy's forms of bounds and constraints."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

Constraint: TypeAlias = LinearConstraint | NonlinearConstraint | Bounds | Mapping[str, Any]


def box(bounds: Any, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds. As in SciPy, one pair serves every variable."""
    bounds = Bounds() if bounds is None else bounds
    try:
        if isinstance(bounds, Bounds):
            lower, upper = bounds.lb, bounds.ub
        else:
            lower = np.hstack([-np.inf if low is None else low for low, _ in bounds])
            upper = np.hstack([np.inf if high is None else high for _, high in bounds])
        return np.broadcast_to(lower, dim).astype(float), np.broadcast_to(upper, dim).astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a Bounds, or a (low, high) pair for each of x0's {dim} variables, got {bounds!r}"
        ) from None


class Limits:
    """Any constraints, as one function of x. Each is called once at `x0`, to count its values.

    Where one with `keep_feasible` is broken, the others are not called, since they may not exist there.
    """

    def __init__(self, constraints: Any, x0: np.ndarray) -> None:
        several = isinstance(constraints, Iterable) and not isinstance(constraints, Mapping)
        given = constraints if several else () if constraints is None else [constraints]
        self._parts = [_Limit(each, f"constraint {place}", x0) for place, each in enumerate(given)]
        self.has_equalities = any(part.equal.any() for part in self._parts)
        self.has_inequalities = any(part.floors.any() or part.ceilings.any() for part in self._parts)
        self.keeps_feasible = any(part.is_kept for part in self._parts)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values that must be at most 0, and those that must be 0."""
        kept = {part: part(x) for part in self._parts if part.is_kept}
        is_inside = all((gaps <= 0).all() for gaps, _ in kept.values())
        values = [kept.get(part) or (part(x) if is_inside else part.zeros()) for part in self._parts]
        return np.hstack([[], *(gaps for gaps, _ in values)]), np.hstack(
            [[], *(misses for _, misses in values)]
        )

    def inequalities(self, x: np.ndarray) -> np.ndarray:
        """The first of those."""
        return self(x)[0]

    def largest_miss(self, x: np.ndarray) -> float:
        """SciPy's `maxcv`."""
        inequalities, equalities = self(x)
        return float(np.hstack([inequalities, abs(equalities), 0]).max())


class _Limit:
    """One of SciPy's constraints. As there, `keep_feasible` has no effect on an equality."""

    def __init__(self, constraint: Any, name: str, x0: np.ndarray) -> None:
        self._function, low, high = _between(constraint, name)
        size = np.size(self._function(x0.copy()))
        if {np.size(low), np.size(high)} - {1, size}:
            raise ValueError(f"{name} has {size} values, but limits {low!r} and {high!r}")
        self._low, self._high = np.array(
            [np.broadcast_to(np.ravel(side), size) for side in (low, high)], float
        )
        if not np.all(self._low <= self._high):
            raise ValueError(f"{name} needs lb <= ub, got {low!r} and {high!r}")
        self.equal = self._low == self._high
        self.floors, self.ceilings = np.isfinite([self._low, self._high]) & ~self.equal
        self.is_kept = bool(
            np.any(getattr(constraint, "keep_feasible", False) & (self.floors | self.ceilings))
        )

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, floors, ceilings = np.ravel(self._function(np.array(x))), self.floors, self.ceilings
        gaps = self._low[floors] - values[floors], values[ceilings] - self._high[ceilings]
        return np.hstack(gaps), values[self.equal] - self._low[self.equal]

    def zeros(self) -> tuple[np.ndarray, np.ndarray]:
        """As many values."""
        return np.zeros(self.floors.sum() + self.ceilings.sum()), np.zeros(self.equal.sum())


def _between(constraint: Any, name: str) -> tuple[Callable[[np.ndarray], Any], Any, Any]:
    """A function, and the limits of its values."""
    match constraint:
        case NonlinearConstraint():
            return constraint.fun, constraint.lb, constraint.ub
        case LinearConstraint():
            return lambda x: constraint.A @ x, constraint.lb, constraint.ub
        case Bounds():
            return lambda x: x, constraint.lb, constraint.ub
        case {"type": str(kind), "fun": fun} if kind.lower() in ("eq", "ineq") and callable(fun):
            return lambda x: fun(x, *constraint.get("args", ())), 0, 0 if kind.lower() == "eq" else np.inf
    raise TypeError(
        f'{name} must be a LinearConstraint, a NonlinearConstraint, or a dict with "type" ("eq" or "ineq") '
        f'and a function "fun", got {constraint!r}'
    )
