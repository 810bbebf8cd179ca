"""Tables 1-3: an invariant algorithm and one that is not, before and after a transformation."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.papers._settings import Settings
from evojax_suite.papers.autov import common, published
from evojax_suite.papers.autov.common import DIM, baseline
from evojax_suite.problems.transforms import random_rotation
from evojax_suite.study.metrics.statistics import corrected, rank_sum
from evojax_suite.study.output.findings import Claim, Finding, Table

_FUNCTIONS = ("Schwefel 2.22", "Schwefel 2.21", "quartic", "Griewank", "Ackley", "Rastrigin")
_HALF_WIDTH = 10


def translation(settings: Settings) -> Iterator[Finding]:
    """The text says a shift of 6, but the figures are those of 5."""
    pair = {"SBX": _crossover_only(), "SBX'": baseline("sbx-prime")}
    yield from _contrast("Table 1", "translated", pair, published.TABLE_1, settings, shift=-5)


def scale(settings: Settings) -> Iterator[Finding]:
    """The box shrinks with the function."""
    pair = {name: baseline(name) for name in ("CMA-ES", "FEP")}
    change = {"half_width": _HALF_WIDTH / 10, "matrix": 10 * np.eye(DIM)}
    yield from _contrast("Table 2", "scaled", pair, published.TABLE_2, settings, **change)


def rotation(settings: Settings) -> Iterator[Finding]:
    """The box stays as it is."""
    pair = {"DE": baseline("DE"), "SBX": _crossover_only()}
    matrix = random_rotation(np.random.RandomState(settings.key), DIM)
    yield from _contrast("Table 3", "rotated", pair, published.TABLE_3, settings, matrix=matrix)


def _crossover_only() -> Optimizer[Any]:
    return baseline("GA", variable_rate=1, mutation_rate=0)


def _contrast(
    title: str, how: str, pair: dict[str, Optimizer[Any]], paper: Any, settings: Settings, **change: Any
) -> Iterator[Finding]:
    def results(**options: Any) -> list[np.ndarray]:
        tasks = [common.task(name, **{"half_width": _HALF_WIDTH} | options) for name in _FUNCTIONS]
        return [common.results(algorithm, tasks, settings) for algorithm in pair.values()]

    before, after = results(), results(**change)
    columns = ["function", *pair, *(f"{name}, {how}" for name in pair)]
    rows = common.rows(_FUNCTIONS, np.mean(before + after, 2).T, paper)
    yield Table(f"{title}: {how} functions", columns, rows, f"Means of {before[0].shape[1]} runs.")
    for place, (name, plain, changed) in enumerate(zip(pair, before, after, strict=True)):
        differing = sum(test.p < 0.05 for test in corrected(map(rank_sum, plain, changed)))
        yield Claim(
            f"{name} does {'differently' if place else 'equally well'} on {how} functions",
            f"it differs on {differing} of {len(_FUNCTIONS)} (rank-sum tests, Holm's correction)",
            differing > 0 if place else differing == 0,
        )
