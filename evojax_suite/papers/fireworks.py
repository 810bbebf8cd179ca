"""Cen and Tan (arXiv 2506.08484) claim that Student-t fireworks lead their family on CEC 2013 and 2017.

The paper's tables were not available and `tfwa` is a reconstruction, so this judges the claims of its
abstract for our implementation, and asks what the heavy tails buy.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from evojax_suite.papers._settings import Settings
from evojax_suite.papers._studies import complete
from evojax_suite.study.metrics import measures, statistics
from evojax_suite.study.output.findings import Claim, Figure, Finding, Table

PARTS = ("cec2013", "cec2017")

_FUNCTIONS = {"cec2013": [*range(1, 29)], "cec2017": [1, *range(3, 31)]}  # the organisers withdrew 2017's f2
_FIRST_MULTIMODAL = {"cec2013": 6, "cec2017": 4}
_ALGORITHMS: dict[str, dict[str, Any]] = {
    "TFWA": {"name": "tfwa"},
    "Gaussian limit": {"name": "tfwa", "freedom": 1e8},
    "LoTFWA": {"name": "lotfwa"},
    "IPOP-CMA-ES": {"name": "ipop-cmaes"},
    "L-SHADE": {"name": "lshade"},
}
_DIM = 10


def reproduce(settings: Settings) -> Iterator[Finding]:
    """Each suite in 10-D at the competitions' 100,000 evaluations; quick: every third function at 20,000."""
    for suite in filter(settings.wants, PARTS):
        numbers = _FUNCTIONS[suite][:: 3 if settings.quick else 1]
        data = {} if settings.data is None else {"data": str(settings.data)}
        results = complete(
            algorithms=_ALGORITHMS,
            problems=[{"name": f"{suite}/f{number}"} | data for number in numbers],
            dims=_DIM,
            budget=20_000 if settings.quick else 100_000,
            runs=settings.run_count(full=51, quick=6),
            seed=settings.key,
        )
        errors = [
            list(measures.of(results.row(case), results.target)[0].values.values()) for case in results.cases
        ]
        yield from findings(suite, numbers, np.array(errors))


def findings(suite: str, numbers: list[int], errors: np.ndarray) -> Iterator[Finding]:
    """From errors with axes (function, algorithm, run); TFWA is the first algorithm."""
    labels, rivals = list(_ALGORITHMS), list(_ALGORITHMS)[1:]
    ranks = dict(zip(labels, statistics.friedman(errors.mean(2)).ranks.tolist(), strict=True))
    lead = dict(zip(rivals, np.array([_leads(row) for row in errors]).T, strict=True))

    def tally(rival: str) -> str:
        return "/".join(str(np.sum(lead[rival] == outcome)) for outcome in (1, 0, -1))

    rows: list[list[Any]] = [[f"f{n}", *row] for n, row in zip(numbers, errors.mean(2).tolist(), strict=True)]
    rows += [["mean rank", *ranks.values()], ["TFWA wins/ties/losses", "", *map(tally, rivals)]]
    note = f"{errors.shape[2]} runs; rank-sum tests at 5%, Holm-corrected over the rivals on each function."
    yield Table(f"Mean error on {suite} in {_DIM}-D", ("function", *labels), rows, note)
    yield Figure(f"Mean ranks on {suite}", functools.partial(_draw_ranks, ranks))

    def against(statement: str, rival: str, holds: Any) -> Claim:
        ours = f"against {rival}: {tally(rival)}, mean ranks {ranks['TFWA']:.2f} and {ranks[rival]:.2f}"
        return Claim(f"{statement} ({suite})", ours, bool(holds))

    strongest = min(("IPOP-CMA-ES", "L-SHADE"), key=ranks.__getitem__)
    rugged = np.array(numbers) >= _FIRST_MULTIMODAL[suite]
    ahead = np.array(numbers)[rugged & (lead["IPOP-CMA-ES"] > 0) & (lead["L-SHADE"] > 0)]
    yield against("TFWA is the better fireworks algorithm", "LoTFWA", lead["LoTFWA"].sum() > 0)
    near = ranks["TFWA"] <= ranks[strongest] + 0.5
    yield against("TFWA is near the state of the art: within half a rank", strongest, near)
    yield Claim(
        f"TFWA is ahead of the state of the art on some multimodal functions ({suite})",
        f"beats both IPOP-CMA-ES and L-SHADE on: {', '.join(f'f{n}' for n in ahead) or 'none'}",
        len(ahead) > 0,
    )
    helped = lead["Gaussian limit"].sum() >= 3  # one or two wins among so many tests would be chance
    yield against("The heavy tails help: three more wins than losses", "Gaussian limit", helped)


def _leads(errors: np.ndarray) -> np.ndarray:
    """For each rival on one function: 1 if TFWA is significantly better, -1 if worse, else 0."""
    tests = statistics.corrected(statistics.rank_sum(errors[0], rival) for rival in errors[1:])
    return np.array([test.lead * (test.p < 0.05) for test in tests])


def _draw_ranks(ranks: dict[str, float], figure: Any) -> None:
    axes, order = figure.subplots(), sorted(ranks, key=ranks.__getitem__, reverse=True)
    axes.barh(order, [ranks[label] for label in order])
    axes.set(xlabel="mean rank (1 is best)")
    axes.spines[["top", "right"]].set_visible(False)
