"""Mittal, Priyadarshi and Naik (2024) compare two DEs, two CMA-ESs and two PSOs on four functions.

The paper has plots and claims but no numbers, and does not state its dimension, so each claim is judged
in 2 and in 10 variables.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from evojax_suite.papers._settings import Settings
from evojax_suite.papers._studies import complete
from evojax_suite.study.cells import Cell
from evojax_suite.study.metrics import measures, statistics
from evojax_suite.study.output import plots, tables
from evojax_suite.study.output.findings import Claim, Figure, Finding, Table

PARTS = ("time", "evaluations")

_OPTIONS: dict[str, dict[str, Any]] = {
    "CDE": {"name": "de"},
    "ADE": {"name": "jade"},
    "CMAES": {"name": "cmaes"},
    "FCMAES": {"name": "fcmaes"},
    "SPSO": {"name": "pso"},
    "IPSO": {"name": "ipso", "latin": True},  # the paper gives no constants for its other additions
}
_ALGORITHMS = list(_OPTIONS)
_FUNCTIONS = ["paraboloid", "rastrigin", "discus", "xin-she-yang"]
_SIMPLE = {"paraboloid", "discus"}
_DIMS = (2, 10)
_POPULATION, _TIMED_BUDGET, _LONGEST_BUDGET, _ACCURACY = 100, 10_000, 200_000, 1e-3


def reproduce(settings: Settings) -> Iterator[Finding]:
    """Figures 1 to 3, and the claims drawn from them."""
    for dim in _DIMS:
        if settings.wants("time"):
            yield from _time(settings, dim)
        if settings.wants("evaluations"):
            yield from _evaluations(settings, dim)


def _grid(settings: Settings, dim: int, budget: int, target: float) -> list[list[Cell]]:
    """A row for each function and a column for each algorithm."""
    results = complete(
        algorithms={label: options | {"population": _POPULATION} for label, options in _OPTIONS.items()},
        problems=_FUNCTIONS,
        dims=dim,
        budget=budget,
        target=target,
        runs=settings.run_count(full=50, quick=10),
        seed=settings.key,
        progress=False,
    )
    return [list(results.row(case).values()) for case in results.cases]


def _time(settings: Settings, dim: int) -> Iterator[Finding]:
    def milliseconds(cell: Cell) -> float:
        # Runs go side by side until the last has ended, which may be before the budget is spent.
        computed = cell["evaluations"].max() * len(cell["evaluations"])
        return float(1e3 * cell.run_seconds * _TIMED_BUDGET / computed)

    repeats = [_grid(settings, dim, _TIMED_BUDGET, 0) for _ in range(3)]
    times = np.min([[list(map(milliseconds, row)) for row in grid] for grid in repeats], axis=0)
    note = "Milliseconds for 10,000 evaluations of one run, without compiling; the least of three repeats."
    yield _table(f"Run time in {dim}-D", [[f"{time:.2f}" for time in row] for row in times], note)
    yield Figure(f"Figures 1 and 2: run time in {dim}-D", functools.partial(_draw_times, times))
    yield from _placed(time_claims(times), dim)


def _evaluations(settings: Settings, dim: int) -> Iterator[Finding]:
    costs, texts = np.empty((len(_FUNCTIONS), len(_ALGORITHMS))), []
    for place, row in enumerate(_grid(settings, dim, _LONGEST_BUDGET, _ACCURACY)):
        hits = [measures.hits(cell, _ACCURACY) for cell in row]
        costs[place] = list(map(statistics.expected_evaluations, hits, (cell["evaluations"] for cell in row)))
        texts.append([tables.expected_text(cost, own) for cost, own in zip(costs[place], hits, strict=True)])
    note = "Expected evaluations, at most 200,000 a run; in brackets, the runs that got there."
    yield _table(f"Evaluations to 1e-3 in {dim}-D", texts, note)
    yield Figure(f"Figure 3: evaluations to 1e-3 in {dim}-D", functools.partial(_draw_costs, costs))
    yield from _placed(evaluation_claims(costs), dim)


def time_claims(times: np.ndarray) -> Iterator[Claim]:
    """From a row for each function and a column for each algorithm."""
    algorithms, functions = _rising(_ALGORITHMS, times.mean(0)), _rising(_FUNCTIONS, times.mean(1))
    slowest = [_rising(_ALGORITHMS, row)[-1] for row in times]
    by_algorithm, by_function = (f"fastest first: {', '.join(order)}" for order in (algorithms, functions))
    by_row = f"slowest: {', '.join(slowest)}"
    yield Claim("ADE is the slowest on every function", by_row, set(slowest) == {"ADE"})
    yield Claim("FCMAES and SPSO are the fastest", by_algorithm, set(algorithms[:2]) == {"FCMAES", "SPSO"})
    slower = algorithms.index("CMAES") > algorithms.index("FCMAES")
    yield Claim("CMAES is slower than FCMAES", by_algorithm, slower)
    yield Claim("The paraboloid and the discus take least time", by_function, set(functions[:2]) == _SIMPLE)
    yield Claim("Xin-She Yang takes most time", by_function, functions[-1] == "xin-she-yang")


def evaluation_claims(costs: np.ndarray) -> Iterator[Claim]:
    """From a row for each function and a column for each algorithm; infinite where no run got there."""
    of = dict(zip(_ALGORITHMS, costs.T, strict=True))
    on = dict(zip(_FUNCTIONS, costs, strict=True))
    rank = dict(zip(_ALGORITHMS, statistics.friedman(costs).ranks.tolist(), strict=True))
    ranks = "mean ranks: " + ", ".join(
        f"{name} {rank[name]:.2f}" for name in sorted(rank, key=rank.__getitem__)
    )
    on_each_function = {name: _rising(_ALGORITHMS, cost) for name, cost in on.items()}
    of_each_algorithm = {name: _rising(_FUNCTIONS, cost) for name, cost in of.items()}
    fewest, most = slice(2), slice(-1, None)

    others = np.min([cost for name, cost in of.items() if "CMAES" not in name], axis=0)
    true = np.maximum(of["CMAES"], of["FCMAES"]) < others
    yield Claim(
        "FCMAES and CMAES need the fewest evaluations on most functions",
        _counted(true, on_each_function, fewest),
        bool(true.mean() > 0.5),
    )
    true = of["SPSO"] == costs.max(1)
    yield Claim("SPSO always needs the most evaluations", _counted(true, on_each_function, most), all(true))
    swarms = min(rank["SPSO"], rank["IPSO"])
    yield Claim(
        "ADE needs more evaluations than FCMAES and CMAES, but fewer than SPSO and IPSO",
        ranks,
        max(rank["CMAES"], rank["FCMAES"]) < rank["ADE"] < swarms,
    )
    yield Claim("CDE needs fewer evaluations than SPSO and IPSO", ranks, rank["CDE"] < swarms)
    true = np.maximum(on["paraboloid"], on["discus"]) < np.minimum(on["rastrigin"], on["xin-she-yang"])
    yield Claim(
        "Every algorithm needs fewest on the paraboloid and the discus",
        _counted(true, of_each_algorithm, fewest),
        all(true),
    )
    true = on["xin-she-yang"] == costs.max(0)
    yield Claim(
        "Every algorithm needs most on Xin-She Yang", _counted(true, of_each_algorithm, most), all(true)
    )


def _counted(true: np.ndarray, orders: dict[str, list[str]], end: slice) -> str:
    """How often a statement is true, and who stands at that end of each order."""
    listed = ", ".join(f"{name}: {' and '.join(order[end])}" for name, order in orders.items())
    return f"true for {true.sum()} of {len(true)} ({listed})"


def _placed(claims: Iterator[Claim], dim: int) -> Iterator[Claim]:
    return (Claim(f"{claim.statement} ({dim}-D)", claim.ours, claim.holds) for claim in claims)


def _rising(names: list[str], values: np.ndarray) -> list[str]:
    return [names[place] for place in np.argsort(values)]


def _table(title: str, texts: list[list[str]], note: str) -> Table:
    rows = [[function, *row] for function, row in zip(_FUNCTIONS, texts, strict=True)]
    return Table(title, ("function", *_ALGORITHMS), rows, note)


def _draw_times(times: np.ndarray, figure: Any) -> None:
    figure.set_size_inches(12, 4)
    left, right = figure.subplots(1, 2, sharey=True)
    _lines(left, _ALGORITHMS, _FUNCTIONS, times)
    _lines(right, _FUNCTIONS, _ALGORITHMS, times.T)
    left.set(ylabel="milliseconds a run", ylim=(0, None))


def _draw_costs(costs: np.ndarray, figure: Any) -> None:
    axes = figure.subplots()
    _lines(axes, _FUNCTIONS, _ALGORITHMS, np.where(np.isfinite(costs), costs, np.nan).T)
    axes.set(yscale="log", ylabel="expected evaluations (no mark: never reached)")


def _lines(axes: Any, ticks: list[str], labels: list[str], rows: np.ndarray) -> None:
    for place, (label, row) in enumerate(zip(labels, rows, strict=True)):
        axes.plot(ticks, row, marker="o", label=label, **plots.style(place))
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    axes.spines[["top", "right"]].set_visible(False)
