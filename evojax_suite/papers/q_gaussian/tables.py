"""Tables II-IV beside the paper's, each with a count of the cells that agree."""

from collections.abc import Iterator, Sequence

import numpy as np

from evojax_suite.papers.q_gaussian import published
from evojax_suite.papers.q_gaussian.experiment import ANISOTROPIC, ISOTROPIC, Experiment
from evojax_suite.study.metrics.statistics import t_test
from evojax_suite.study.output.findings import Claim, Finding, Table

_LEVEL = 0.1
_SIGNS = f"+ better, - worse, ≈ no difference, by a t-test at {_LEVEL}."


def means(experiment: Experiment, taus: Sequence[int], isotropic: bool) -> Iterator[Finding]:
    """Table II or III."""
    title, names = ("Table III", ISOTROPIC) if isotropic else ("Table II", ANISOTROPIC)
    rows, misses, ours, theirs = [], 0, "", ""
    for row, (paper, paper_signs) in (published.TABLE_3 if isotropic else published.TABLE_2).items():
        if row[1] not in taus:
            continue
        scores = [experiment.scores(name, *row) for name in names]
        signs = "".join(_sign(scores[-1], other) for other in scores[:-1])
        pairs = [(float(sample.mean()), figure) for sample, figure in zip(scores, paper, strict=True)]
        missed = [name for name, (a, b) in zip(names, pairs, strict=True) if not b / 2 <= a <= 2 * b]
        rows.append([*row, *(mean for pair in pairs for mean in pair), signs, paper_signs, " ".join(missed)])
        misses, ours, theirs = misses + len(missed), ours + signs, theirs + paper_signs
    columns = [column for name in (*names, "tests") for column in (name, "paper")]
    yield Table(
        f"{title}: mean best value before a change, {experiment.runs} runs",
        ["problem", "tau", "rho", *columns, "not reproduced"],
        rows,
        f"Tests of {names[2]} against {names[0]}, then {names[1]}: {_SIGNS} "
        "A cell is not reproduced if it is off by more than a factor of 2.",
    )
    cells = len(names) * len(rows)
    yield Claim(f"{title}'s means, within a factor of 2", f"{cells - misses} of {cells} cells", misses == 0)
    yield _agreement(title, ours, theirs)


def isotropy(experiment: Experiment, taus: Sequence[int]) -> Iterator[Finding]:
    """Table IV."""
    pairs = list(zip(ISOTROPIC, ANISOTROPIC, strict=True))
    rows, ours, theirs = [], "", ""
    for row, paper in published.TABLE_4.items():
        if row[1] in taus:
            signs = "".join(_sign(experiment.scores(a, *row), experiment.scores(b, *row)) for a, b in pairs)
            rows.append([*row, *(sign for both in zip(signs, paper, strict=True) for sign in both)])
            ours, theirs = ours + signs, theirs + paper
    columns = [column for a, b in pairs for column in (f"{a}/{b}", "paper")]
    yield Table(
        f"Table IV: isotropic against anisotropic mutation, {experiment.runs} runs",
        ["problem", "tau", "rho", *columns],
        rows,
        f"Isotropic is {_SIGNS}",
    )
    yield _agreement("Table IV", ours, theirs)


def _sign(first: np.ndarray, second: np.ndarray) -> str:
    return t_test(first, second).sign(_LEVEL)


def _agreement(title: str, ours: str, theirs: str) -> Claim:
    pairs = [{a, b} for a, b in zip(ours, theirs, strict=True)]
    same, opposite = sum(len(pair) == 1 for pair in pairs), pairs.count({"+", "-"})
    counts = f"{same} of {len(pairs)} agree, {opposite} are opposite"
    return Claim(f"{title}'s t-tests", counts, ours == theirs)
