"""From residuals to the value that a fit minimises: their sum of squares, or a robust loss."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from evojax_suite.core import validation

Form = Callable[[Any, Any], Any]

# Of z, a residual's square in units of the scale: ρ, ρ′ and ρ′ + 2zρ″. The names and forms are SciPy's.
_FORMS: dict[str, tuple[Form, Form, Form]] = {
    "linear": (lambda z, xp: z, lambda z, xp: xp.ones_like(z), lambda z, xp: xp.ones_like(z)),
    "huber": (
        lambda z, xp: xp.where(z <= 1, z, 2 * xp.sqrt(z) - 1),
        lambda z, xp: xp.maximum(z, 1) ** -0.5,
        lambda z, xp: (z <= 1).astype(z.dtype),
    ),
    "soft_l1": (
        lambda z, xp: 2 * xp.expm1(xp.log1p(z) / 2),
        lambda z, xp: (1 + z) ** -0.5,
        lambda z, xp: (1 + z) ** -1.5,
    ),
    "cauchy": (
        lambda z, xp: xp.log1p(z),
        lambda z, xp: 1 / (1 + z),
        lambda z, xp: (2 / (1 + z) - 1) / (1 + z),
    ),
    "arctan": (
        lambda z, xp: xp.arctan(z),
        lambda z, xp: 1 / (1 + z**2),
        lambda z, xp: (4 / (1 + z**2) - 3) / (1 + z**2),
    ),
}


@dataclasses.dataclass(frozen=True)
class Loss:
    """`least_squares`' `loss` and `f_scale`. Its methods take residuals along the last axis."""

    name: str
    scale: float

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError(f"loss must be one of {', '.join(_FORMS)}, got {self.name!r}")
        if self.name not in _FORMS:
            raise ValueError(validation.unknown("loss", self.name, _FORMS))
        try:
            scale = np.asarray(self.scale).item()
        except (TypeError, ValueError):
            scale = None
        if isinstance(scale, bool) or not (isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf):
            raise ValueError(
                f"f_scale must be one number above 0, got {self.scale!r}; for one that is traced or differs "
                "between runs, divide the residuals by it"
            )
        object.__setattr__(self, "scale", 1.0 if self.name == "linear" else float(scale))

    def total(self, residuals: Any, xp: Any) -> Any:
        """The value. An infinite residual is a failure, even under a loss that levels off."""
        terms = xp.where(xp.isinf(residuals), np.inf, self._of(0, residuals, xp))
        return self.scale**2 * terms.sum(-1)

    def tamed(self, residuals: Any, xp: Any) -> Any:
        """Residuals whose plain sum of squares is that."""
        if self.name == "linear":
            return residuals
        return self.scale * xp.sign(residuals) * xp.sqrt(self._of(0, residuals, xp))

    def variance(self, residuals: Any, fitted: Any, xp: Any) -> Any:
        """The factor of (JᵀJ)⁻¹ in the covariance of so many variables. For "linear" it is s².

        Huber (1981), "Robust statistics", eq. 7.6.5.
        """
        count, pull, bend = len(residuals), residuals * self._of(1, residuals, xp), self._of(2, residuals, xp)
        if self.name != "linear":
            # Beyond most residuals' size the loss is all but straight, and the few within it would set its
            # mean curvature by chance. So that is measured over their size.
            size = xp.median(abs(residuals))
            above, below = (each * self._of(1, each, xp) for each in (residuals + size, residuals - size))
            bend = xp.where(size > self.scale, (above - below) / (2 * xp.maximum(size, self.scale)), bend)
        correction = 1 + fitted / count * bend.var() / bend.mean() ** 2
        variance = correction**2 * (pull**2).sum() / (count - fitted) / bend.mean() ** 2
        return xp.where((count > fitted) & (bend.mean() > 0), variance, np.inf)

    def _of(self, form: int, residuals: Any, xp: Any) -> Any:
        return _FORMS[self.name][form]((residuals / self.scale) ** 2, xp)
