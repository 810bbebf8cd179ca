"""What a run is judged by, worked out from the stored cells. Imports no JAX.

A run that ended without a finite, feasible point has failed: its measures are NaN, which ranks last.
"""

import dataclasses
from typing import Any

import moocore
import numpy as np

from evojax_suite.core.status import Status
from evojax_suite.study.cells import Case, Cell
from evojax_suite.study.metrics import indicators

_HYPERVOLUME_CORNER = 1.1


@dataclasses.dataclass(frozen=True)
class Measure:
    """One number for each run of each algorithm on a case."""

    name: str
    meaning: str
    values: dict[str, np.ndarray]
    higher_is_better: bool = False

    @property
    def is_raw(self) -> bool:
        """Whether these are the objective's own values, which unlike errors have no natural zero."""
        return self.name in ("value", "QD-score", "offline value", "best value before change")

    def losses(self, algorithm: str) -> np.ndarray:
        """The values, turned so that lower is better."""
        return -self.values[algorithm] if self.higher_is_better else self.values[algorithm]


def of(row: dict[str, Cell], target: float) -> list[Measure]:
    """The measures of a case's cells, the one that ranks first."""
    if not row:
        return []
    cell = next(iter(row.values()))
    if "valid" in cell:
        return _front_measures(row)
    if "map" in cell:
        return _map_measures(row)
    known = "optimum" in cell
    kind, higher = "error" if known else "value", bool(cell["maximize"]) and not known
    if "history_offline" in cell:
        wording = {
            "history_offline": (
                f"offline {kind}",
                f"The best {kind} since the last change, averaged over all evaluations.",
            ),
            "history_before_change": (f"best {kind} before change", "Averaged over the environments."),
        }
        return [
            Measure(*words, {label: gap(c, c[field][:, -1]) for label, c in row.items()}, higher)
            for field, words in wording.items()
        ]
    values = {label: gap(c, c["fun"], c["violation"]) for label, c in row.items()}
    if not known:
        return [Measure("value", "The best value found, where the optimum is not known.", values, higher)]
    # A run stops at the target, so how far it overshot is luck.
    errors = {label: np.where(row[label]["hits"][:, -1] >= 0, 0, error) for label, error in values.items()}
    meaning = f"How far the best value is from the optimum. Within {target:g} counts as 0."
    return [Measure("error", meaning, errors)]


def gap(cell: Cell, values: np.ndarray, violation: Any = 0) -> np.ndarray:
    """How far values with a leading axis of runs are from the optimum; without one, the values."""
    values = np.where(np.isfinite(values) & (violation <= 0), values, np.nan).astype(float)
    if "optimum" not in cell:
        return values
    above = (values.T - cell["optimum"]).T
    return -above if cell["maximize"] else above


def curves(row: dict[str, Cell]) -> dict[str, np.ndarray]:
    """The first measure, for each run at each of `cell["at"]`; NaN until a run has a value."""
    found = {}
    scale = _Scale.of(row) if any("valid" in cell for cell in row.values()) else None
    for label, cell in row.items():
        if scale is not None:
            values = scale.distance(indicators.igd, points(cell, "history_"))
        elif "map" in cell:
            sign = 1 if cell["maximize"] else -1
            values = cell["history_qd_score"] - sign * _worst(row) * cell["history_coverage"]
        elif "history_offline" in cell:
            values = gap(cell, cell["history_offline"])
        else:
            values = gap(cell, cell["history_fun"], cell["history_violation"])
        found[label] = np.where(cell["history_evaluations"] <= cell["at"], values, np.nan)
    return found


def hits(cell: Cell, target: float) -> np.ndarray:
    """The evaluation at which each run came within `target` of the optimum, or -1."""
    return cell["hits"][:, np.flatnonzero(np.isclose(cell["levels"], target, 1e-3, 0))[-1]]


def points(cell: Cell, prefix: str = "") -> np.ndarray:
    """The fronts' objective values, with NaN in the rows that are padding or infeasible."""
    real = cell[f"{prefix}valid"] & (cell[f"{prefix}violation"] <= 0)
    return np.where(real[..., None], cell[f"{prefix}fun"], np.nan)


def run_rows(case: Case, row: dict[str, Cell], target: float) -> list[dict[str, Any]]:
    """A dict for each of a case's runs."""
    measures = of(row, target)
    return [
        {"algorithm": label, "problem": case.label, "dim": case.dim, "instance": int(instance), "run": run}
        | {measure.name: float(measure.values[label][run]) for measure in measures}
        | {"evaluations": int(cell["evaluations"][run]), "status": Status(cell["status"][run]).name}
        for label, cell in row.items()
        for run, instance in enumerate(cell["instance"])
    ]


@dataclasses.dataclass(frozen=True)
class _Scale:
    """The front that a case's runs are measured against, with every objective minimised."""

    sign: np.ndarray
    front: np.ndarray
    span: np.ndarray
    is_true: bool

    @classmethod
    def of(cls, row: dict[str, Cell]) -> "_Scale":
        cell = next(iter(row.values()))
        sign = np.where(cell["maximize"], -1, 1)
        # A stored true front is that of minimising.
        is_true = "true_front" in cell and not cell["maximize"].any()
        if is_true:
            front = cell["true_front"]
        else:
            found = sign * np.concatenate([points(c).reshape(-1, len(sign)) for c in row.values()])
            found = found[np.isfinite(found).all(1)]
            front = moocore.filter_dominated(found) if len(found) else np.zeros((1, len(sign)))
        span = np.ptp(front, axis=0)
        return cls(sign, front, np.where(span > 0, span, 1), is_true)

    def distance(self, indicator: Any, found: np.ndarray) -> np.ndarray:
        unit = 1 if self.is_true else self.span
        values = indicator(self.sign * found / unit, self.front / unit)
        return np.where(np.isfinite(values), values, np.nan)

    def volume(self, found: np.ndarray) -> np.ndarray:
        corner = np.full(len(self.sign), _HYPERVOLUME_CORNER)
        volumes = indicators.hypervolume((self.sign * found - self.front.min(0)) / self.span, corner)
        return np.where(np.isfinite(found).all(-1).any(-1), volumes, np.nan)


def _worst(row: dict[str, Cell]) -> float:
    """The value that is worth no more than an empty cell."""
    cell = next(iter(row.values()))
    if "worst" in cell:
        return float(cell["worst"])
    values = np.concatenate([each["map"][np.isfinite(each["map"])] for each in row.values()])
    return float((np.min if cell["maximize"] else np.max)(values)) if len(values) else 0.0


def _map_measures(row: dict[str, Cell]) -> list[Measure]:
    maximize, worst = bool(next(iter(row.values()))["maximize"]), _worst(row)
    gains = {label: (1 if maximize else -1) * (c["map"].astype(float) - worst) for label, c in row.items()}
    scores = {label: np.where(np.isnan(gain), 0, gain).mean(1) for label, gain in gains.items()}
    meaning = (
        "By how much the elites beat the problem's worst value, summed and divided by the number of cells. "
        "Where none is given, the worst elite of all runs stands in."
    )
    shares = {label: (~np.isnan(gain)).mean(1) for label, gain in gains.items()}
    best = {label: gap(cell, cell["fun"]) for label, cell in row.items()}
    return [
        Measure("QD-score", meaning, scores, higher_is_better=True),
        Measure("coverage", "The share of the cells that are filled.", shares, higher_is_better=True),
        Measure("value", "That of the best elite.", best, maximize),
    ]


def _front_measures(row: dict[str, Cell]) -> list[Measure]:
    scale, fronts = _Scale.of(row), {label: points(cell) for label, cell in row.items()}
    against = "Against the true front. Without one, the best points of all runs stand in, scaled to 0..1."
    measures = [
        Measure(name, against, {label: scale.distance(indicator, found) for label, found in fronts.items()})
        for name, indicator in (("IGD", indicators.igd), ("IGD+", indicators.igd_plus))
    ]
    if len(scale.sign) > 6:  # its cost grows exponentially with the objectives
        return measures
    meaning = f"Up to {_HYPERVOLUME_CORNER} in each objective, where the best known front spans 0 to 1."
    volumes = {label: scale.volume(found) for label, found in fronts.items()}
    return [*measures, Measure("hypervolume", meaning, volumes, higher_is_better=True)]
