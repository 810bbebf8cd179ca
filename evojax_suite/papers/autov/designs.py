"""Tables 5 and 6 and Figure 5: operators designed in different ways, on the textbook functions.

The paper's twelve designs of 100 candidates, 9 runs and 1000 generations would take half a day on a
laptop, so these are smaller.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from evojax_suite.design.search import design_operator
from evojax_suite.design.trials import Trials
from evojax_suite.kernels import random
from evojax_suite.operators.autov import FORMS
from evojax_suite.papers._settings import Settings
from evojax_suite.papers.autov import common, published
from evojax_suite.study.metrics.statistics import friedman
from evojax_suite.study.output.findings import Claim, Finding, Table

_FUNCTIONS = (
    "Schwefel 2.22",
    "Schwefel 2.21",
    "quartic",
    "Griewank",
    "Schwefel 2.26",
    "Ackley",
    "Rosenbrock",
    "Rastrigin",
)
_TRAINING = ("Schwefel 2.22", "Schwefel 2.21", "Ackley", "Rastrigin")
_SETS = (1, 5, 10, 15, 20)
_QUICK = {"candidates": 30, "runs": 1, "generations": 50}
_FULL = {"candidates": 40, "runs": 3, "generations": 160}


def forms(settings: Settings) -> Iterator[Finding]:
    """Table 5."""
    means = np.transpose([_means(settings, form, 10, "Rastrigin") for form in FORMS])
    yield _table("Table 5: the five forms", list(FORMS), means, published.TABLE_5, settings)
    yield _best_overall("h3", list(FORMS), means)


def training_functions(settings: Settings) -> Iterator[Finding]:
    """Table 6."""
    means = np.transpose([_means(settings, "h3", 10, name) for name in _TRAINING])
    columns = [f"on {name}" for name in _TRAINING]
    yield _table("Table 6: designs on four functions", columns, means, published.TABLE_6, settings)
    won = [name for place, name in enumerate(_TRAINING) if means[_FUNCTIONS.index(name)].argmin() == place]
    yield Claim(
        "Each operator is the best on the function that it was designed on",
        f"true for {len(won)} of {len(_TRAINING)}: {', '.join(won) or 'none'}",
        len(won) == len(_TRAINING),
    )


def parameter_sets(settings: Settings) -> Iterator[Finding]:
    """Figure 5, which has no numbers."""
    means = np.transpose([_means(settings, "h3", sets, "Rastrigin") for sets in _SETS])
    columns, unknown = [f"k = {sets}" for sets in _SETS], np.full(means.shape, None).tolist()
    yield _table("Figure 5: the number of parameter sets", columns, means, unknown, settings)
    yield _best_overall("k = 10", columns, means)


@functools.cache  # all three studies include h3 with 10 sets on Rastrigin
def _means(settings: Settings, form: str, sets: int, training: str) -> np.ndarray:
    sizes: dict[str, Any] = _QUICK if settings.quick else _FULL
    design = design_operator(
        common.task(training), form=form, sets=sets, key=settings.key, noisy="raw", **sizes
    )
    if design.generations < sizes["generations"]:
        raise KeyboardInterrupt
    trials = Trials(list(map(common.task, _FUNCTIONS)), common.POPULATION, common.BUDGET, {"noisy": "raw"})
    values, _ = trials.alone(random.as_key(settings.key), design.operator, settings.runs or common.RUNS)
    return values.mean(1)


def _table(title: str, columns: Sequence[str], means: np.ndarray, paper: Any, settings: Settings) -> Table:
    sizes = ", ".join(f"{name}={size}" for name, size in (_QUICK if settings.quick else _FULL).items())
    note = f"Means of {settings.runs or common.RUNS} runs. A column is one design with {sizes}."
    return Table(title, ["function", *columns], common.rows(_FUNCTIONS, means, paper), note)


def _best_overall(favourite: str, columns: list[str], means: np.ndarray) -> Claim:
    ranks = dict(zip(columns, friedman(means).ranks, strict=True))
    listed = ", ".join(f"{name}: {rank:.2f}" for name, rank in ranks.items())
    holds = ranks[favourite] == min(ranks.values())
    return Claim(f"{favourite} is the best overall", f"mean ranks {listed}", holds)
