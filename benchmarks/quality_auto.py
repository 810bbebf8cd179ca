"""How good the default is: on BBOB at other sizes, without each of its parts, and on CEC 2017.

    python benchmarks/quality_auto.py [sizes] [parts] [cec] [plot]

The BBOB score is the share of 51 error targets, from 1e2 to 1e-8, that a run reaches; one run on each
of instances 1-15. scoreboard.py has the default beside other libraries.
"""

import io
import sys
from pathlib import Path

import numpy as np
from common import DEFAULT, few, print_table, sized

import evojax_suite as ejs
from evojax_suite.study.metrics import statistics

TARGETS = np.logspace(2, -8, 51)
PARTS = ("local", "model", "scan", "pause")
RIVALS = ("jso", "lshade", "imode", "shade", "jade", "bipop-cmaes", "ipop-cmaes", "tfwa")


def cells(algorithms, suite, numbers, dim, budget, **settings):
    """A row for each function and a column for each algorithm."""
    problems = [f"{suite}/f{number}" for number in few(numbers, 2)]
    budget = sized(budget, 100)
    results = ejs.study.compare(
        algorithms=algorithms, problems=problems, dims=dim, budget=budget, progress=False, **settings
    )
    return [list(results.row(case).values()) for case in results.cases]


def errors(*study, **settings):
    """With axes (function, algorithm, run)."""
    return np.array([[cell["fun"] - cell["optimum"] for cell in row] for row in cells(*study, **settings)])


def scores(algorithms, dim, budget):
    reached = errors(algorithms, "bbob", range(1, 25), dim, budget, instances=[*range(1, 16)], runs=1)
    return [f"{score:.3f}" for score in (reached[..., None] <= TARGETS).mean((0, 2, 3))]


def sizes():
    settings, names = few([(10, 20_000), (5, 10_000), (20, 40_000)]), [DEFAULT, "bipop-cmaes"]
    rows = ((*setting, *scores(names, *setting)) for setting in settings)
    print_table(["variables", "evaluations", *names], rows)


def parts():
    algorithms = {part: {"name": "auto", part: False} for part in few(PARTS)}
    rows = ((budget, *scores(algorithms, 10, budget)) for budget in (20_000, 2_000))
    print_table(["evaluations", *(f"without {part}" for part in few(PARTS))], rows)


def cec():
    names = [DEFAULT, *few(RIVALS, 2)]
    means = np.maximum(errors(names, "cec2017", [1, *range(3, 31)], 10, 100_000, runs=4), 1e-8).mean(2)
    ranks = dict(zip(names, statistics.friedman(means).ranks.tolist(), strict=True))
    print_table(["CEC 2017, 10-D", "Friedman rank"], sorted(ranks.items(), key=lambda row: row[1]))


def plot():
    """The figure in docs/quality.md."""
    from matplotlib.figure import Figure

    names = sized(["auto", "bipop-cmaes", "lshade", "de", "pso"], ["de"])
    table = cells(names, "bbob", range(1, 25), 10, 20_000, instances=[*range(1, 16)], runs=1)
    hits = np.array([[cell["hits"][:, -len(TARGETS) - 1 : -1] for cell in row] for row in table])
    counts, figure = np.geomspace(100, 20_000, 200), Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, own in zip(names, np.moveaxis(hits, 1, 0), strict=True):
        share = [np.mean((own >= 0) & (own <= count)) for count in counts]
        print(f"{name}: {share[-1]:.3f}")
        axes.semilogx(counts, share, label=name, linewidth=2.5 if name == "auto" else 1.3)
    axes.set(xlabel="evaluations", ylabel="share of targets reached", title="24 BBOB functions, 10 variables")
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(sized(Path(__file__).parents[1] / "docs" / "bbob.png", io.BytesIO()), dpi=110)


if __name__ == "__main__":
    for part in sys.argv[1:] or few(("sizes", "parts", "cec")):
        {"sizes": sizes, "parts": parts, "cec": cec, "plot": plot}[part]()
