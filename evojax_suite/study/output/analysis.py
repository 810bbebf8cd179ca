"""A study's numbers: summaries, tests against a reference algorithm, ranks and expected evaluations."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import stats

from evojax_suite.core import validation
from evojax_suite.study.cells import USUAL_TARGETS, Case, Cell
from evojax_suite.study.metrics import measures, statistics
from evojax_suite.study.metrics.measures import Measure
from evojax_suite.study.results import Results
from evojax_suite.study.spec import keys


@dataclasses.dataclass(frozen=True)
class Summary:
    """One algorithm's runs on one case by one measure. The mean and deviation leave out failed runs."""

    runs: int
    failed: int
    mean: float
    deviation: float
    median: float
    rank: float
    """Among the algorithms: by failed runs, then by the mean."""
    p: float | None
    holm_p: float | None
    sign: str


@dataclasses.dataclass(frozen=True)
class Row:
    """Every algorithm on one case by one measure."""

    case: Case
    measure: Measure
    summaries: dict[str, Summary]


class Analysis:
    """Checks a report's options, and works out what its tables and plots share."""

    def __init__(self, results: Results, reference: Any, target: Any, alpha: Any) -> None:
        if not results.cells:
            raise ValueError(f"{results.name} has no finished cell to report")
        self.results = results
        finished = {label for label, _ in results.cells}
        self.algorithms = [label for label in results.algorithms if label in finished]
        self.reference = self.algorithms[0] if reference is None else _named(reference, self.algorithms)
        self.target = results.target if target is None else _recorded(target, results.target)
        self.alpha = keys.number("alpha", alpha)
        if not 0 < self.alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, got {alpha!r}")
        by_case = [
            [self._row(case, m) for m in measures.of(results.row(case), results.target)]
            for case in results.cases
        ]
        self.rows = [row for rows in by_case for row in rows]
        self.leading = [rows[0] for rows in by_case if rows]
        """Each case's row for the measure that ranks."""

    def ranks(self, rows: Iterable[Row]) -> tuple[statistics.Friedman, int] | None:
        """Friedman's test over the rows that every algorithm finished, and how many those are."""
        whole = [row.summaries for row in rows if len(row.summaries) == len(self.algorithms) > 1]
        table = [[summary.rank for summary in summaries.values()] for summaries in whole]
        return (statistics.friedman(table), len(table)) if table else None

    def expected(self, cell: Cell) -> tuple[float, np.ndarray] | None:
        """Expected evaluations to the target, and each run's hitting time. None without an optimum."""
        if "hits" not in cell:
            return None
        hits = measures.hits(cell, self.target)
        return statistics.expected_evaluations(hits, cell["evaluations"]), hits

    def _row(self, case: Case, measure: Measure) -> Row:
        losses = {label: measure.losses(label) for label in measure.values}
        rivals = [label for label in losses if label != self.reference and self.reference in losses]
        tests = {label: statistics.rank_sum(losses[label], losses[self.reference]) for label in rivals}
        corrected = dict(zip(rivals, statistics.corrected(tests.values()), strict=True))
        usable = {label: loss[~np.isnan(loss)] for label, loss in losses.items()}
        moments = {label: _moments(loss) for label, loss in usable.items()}
        standing = [(-len(loss), moments[label][0] if len(loss) else 0) for label, loss in usable.items()]
        ranks = stats.rankdata([sorted(standing).index(own) for own in standing])
        turn, summaries = -1 if measure.higher_is_better else 1, {}
        for (label, loss), rank in zip(losses.items(), ranks, strict=True):
            mean, deviation = moments[label]
            summaries[label] = Summary(
                runs=len(loss),
                failed=len(loss) - len(usable[label]),
                mean=turn * mean,
                deviation=deviation,
                median=turn * float(np.median(np.where(np.isnan(loss), np.inf, loss))),
                rank=float(rank),
                p=tests[label].p if label in rivals else None,
                holm_p=corrected[label].p if label in rivals else None,
                sign=corrected[label].sign(self.alpha) if label in rivals else "",
            )
        return Row(case, measure, summaries)


def _moments(values: np.ndarray) -> tuple[float, float]:
    """The mean and the deviation, or NaN where there are too few values."""
    if not len(values):
        return np.nan, np.nan
    with np.errstate(all="ignore"):  # values may be near the largest float
        return float(values.mean()), float(values.std(ddof=1)) if len(values) > 1 else np.nan


def _named(reference: Any, labels: list[str]) -> str:
    (label,) = keys.respelt({keys.text("reference", reference): None}, labels)
    if label not in labels:
        raise ValueError(validation.unknown("reference algorithm", reference, labels))
    return label


def _recorded(target: Any, stop: float) -> float:
    target = keys.number("target", target, 0)
    levels = [stop, *(level for level in USUAL_TARGETS if level >= stop)]
    for level in levels:
        if np.isclose(level, target, 1e-3, 0):
            return float(level)
    raise ValueError(
        f"target must be the study's own ({stop:g}) or, above that, 10^(k/5) up to 100, "
        f"such as 0.001; got {target:g}"
    )
