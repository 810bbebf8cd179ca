"""All that the user's functions return, and reading it from whatever they hand back."""

import decimal
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np

from evojax_suite.core.trees import pytree

KINDS = ("constraints", "equalities")
VECTORS = (*KINDS, "residuals", "measures")
EQUALITY_TOLERANCE = 1e-4
"""That of the CEC 2006 competition."""


class OneObjective(ValueError):
    """`minimize_pareto` found that a function returns one value."""


@pytree
class Answer:
    """For one point or, with leading axes, for many. What a job does not have is None."""

    value: Any
    """One number, or one for each objective."""
    constraints: Any = None
    """A vector of values that must be <= 0."""
    equalities: Any = None
    """A vector of values that must be 0."""
    residuals: Any = None
    """In `least_squares`, the vector that the value is worked out from."""
    measures: Any = None
    """In `minimize_diverse`, the vector that gives the point's cell."""
    aux: Any = None
    """With `has_aux`, the function's other outputs. A host function's are known by their tickets."""
    carry: Any = None
    """For a whole batch, the carry that its aux leads to."""

    def cast(self, change: Callable[[Any], Any]) -> Self:
        """With this change to its values, constraints, residuals and measures."""
        return replace(
            self, **{name: jax.tree.map(change, getattr(self, name)) for name in ("value", *VECTORS)}
        )

    def merged(self, tolerance: float, xp: Any) -> Self:
        """With each equality as two inequalities, which stay smooth where it is met."""
        if self.equalities is None:
            return self
        sides = [self.equalities - tolerance, -self.equalities - tolerance]
        sides = sides if self.constraints is None else [self.constraints, *sides]
        return replace(self, constraints=xp.concatenate(sides, -1), equalities=None)

    def in_columns(self, count: int, xp: Any) -> Self:
        """A merged answer with so many constraint values: its own, or else its violation and then zeros."""
        if not count or self.constraints.shape[-1] == count:
            return self if count else replace(self, constraints=None)
        total = self.violation(xp)[..., None]
        return replace(self, constraints=xp.pad(total, [(0, 0)] * (total.ndim - 1) + [(0, count - 1)]))

    def if_measured(self, xp: Any) -> Self:
        """With NaN as the value of each point whose measures are not finite, and 0 for those."""
        if self.measures is None:
            return self
        is_finite = xp.isfinite(self.measures)
        value = xp.where(is_finite.all(-1), self.value, np.nan)
        return replace(self, value=value, measures=xp.where(is_finite, self.measures, 0))

    def violation(self, xp: Any) -> Any:
        """The sum of a merged answer's positive constraint values, or None if there are none."""
        return None if self.constraints is None else xp.maximum(self.constraints, 0).sum(-1)


def parts_of(returned: Any, kinds: list[str], lead: str = "value") -> dict[str, Any]:
    """What `fun` returned, by `Answer`'s names, if these other parts come with its value or its residuals."""
    if "aux" in kinds:
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            first = f"({lead}, {', '.join(kinds[:-1])})" if kinds[:-1] else lead
            raise TypeError(f"with has_aux=True, fun must return a pair, ({first}, aux), got {returned!r}")
        return parts_of(returned[0], kinds[:-1], lead) | {"aux": returned[1]}
    if not kinds:
        return {lead: returned}
    if not isinstance(returned, tuple | list) or len(returned) != 1 + len(kinds):
        words = {"constraints": "constraint values", "equalities": "equality values"}
        flags = " and ".join(f"{kind}=True" if kind in KINDS else "cells" for kind in kinds)
        wanted = ", ".join([lead, *(words.get(kind, kind) for kind in kinds)])
        raise TypeError(f"with {flags}, fun must return ({wanted}), got {returned!r}")
    return dict(zip((lead, *kinds), returned, strict=True))


def as_part(name: str, returned: Any, xp: Any) -> Any:
    """One point's value as a real array, a scalar if it holds one number; or another part as a vector."""
    if name == "aux":
        return returned
    if name == "value":
        return _as_numbers("fun", returned, xp)
    if name == "measures" and isinstance(returned, dict):
        raise TypeError(f"measures must be an array or a list, in the cells' order, got {returned!r}")
    leaves = [_as_numbers(name, leaf, xp) for leaf in jax.tree.leaves(returned, lambda node: node is None)]
    if name == "residuals":
        if not sum(leaf.size for leaf in leaves):
            raise ValueError(f"residuals must return at least one number, got {returned!r}")
    elif name in KINDS and any(leaf.dtype == bool for leaf in leaves):
        met = "0" if name == "equalities" else "<= 0"
        raise TypeError(f"{name} must return numbers that are {met} when feasible, got True or False")
    return xp.concatenate([leaf.ravel() for leaf in leaves]) if leaves else xp.zeros(0)


def unmasked(given: Any) -> Any:
    """NaN for whatever NumPy has masked, which would otherwise pass for the number beneath the mask."""
    if isinstance(given, np.ma.MaskedArray):
        return np.ma.filled(given.astype(float), np.nan) if np.ma.is_masked(given) else given.data
    return [*map(unmasked, given)] if isinstance(given, list | tuple) else given


def counted(shape: tuple[int, ...], objectives: int | None) -> int:
    """The number of objectives, if a point's value has the right shape. None stands for several."""
    if objectives is None and shape == ():
        raise OneObjective("fun must return two or more values for minimize_pareto, got one; use minimize")
    objectives = max(2, int(np.prod(shape))) if objectives is None else objectives
    if objectives == 1 and shape != ():
        raise ValueError(
            f"fun must return one number for a point, got shape {shape}; sum it, or use minimize_pareto"
        )
    if objectives > 1 and shape != (objectives,):
        raise ValueError(f"fun must return a vector of {objectives} values for a point, got shape {shape}")
    return objectives


def _as_numbers(name: str, returned: Any, xp: Any) -> Any:
    try:
        is_odd = returned is None or isinstance(returned, str | dict)
        values = None if is_odd else xp.asarray(unmasked(returned))
        if values is not None and values.dtype == object and all(map(_is_real, values.flat)):
            values = values.astype(float)  # Python's large integers, fractions and decimals
    except (TypeError, ValueError, OverflowError):
        values = None
    if values is None or values.dtype.kind not in "biufV":
        verb = "be" if name == "measures" else "return"
        is_pair = name == "fun" and isinstance(returned, tuple) and len(returned) == 2
        advice = "; a pair needs has_aux, constraints=True, or minimize_diverse (--measure)" * is_pair
        raise TypeError(f"{name} must {verb} real numbers, got {returned!r}{advice}")
    return values.reshape(()) if values.size == 1 else values


def _is_real(number: Any) -> bool:
    return isinstance(number, numbers.Real | decimal.Decimal)
