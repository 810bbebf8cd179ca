"""Tables 7-9: AutoV with the default operator against eight other algorithms."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from evojax_suite import problems
from evojax_suite.papers._settings import Settings
from evojax_suite.papers.autov import common, published
from evojax_suite.papers.autov.common import BASELINES, DIM, YAO, baseline
from evojax_suite.problems.transforms import random_rotation
from evojax_suite.study.metrics.statistics import rank_sum
from evojax_suite.study.output.findings import Claim, Finding, Table
from evojax_suite.study.output.text import tally

_LARGE_BUDGET = 120_000
_LARGE_LEADERS = ("SHADE", "AutoV")


def small_scale(settings: Settings, rotate: bool) -> Iterator[Finding]:
    """Table 7, or with rotation Table 8."""
    title, paper = ("Table 8", published.TABLE_8) if rotate else ("Table 7", published.TABLE_7)
    tasks = small_tasks(settings.key, rotate)
    samples = {name: common.results(baseline(name), tasks, settings) for name in BASELINES}
    yield from _contest(title, f"Yao's functions, shifted{' and rotated' if rotate else ''}", samples, paper)


def large_scale(settings: Settings) -> Iterator[Finding]:
    """Table 9. A quick run has only the two algorithms that win 13 of its 15 rows."""
    names = [f"cec2013-lsgo/f{number}" for number in range(1, 16)]
    try:
        # The authors' f3, f6 and f10 lack the suite's irregularities.
        tasks = [(problems.make(name, data=settings.data, plain_ackley=True), None) for name in names]
    except ValueError:
        if settings.data is not None or settings.only:
            raise
        yield Claim("Table 9", "it needs the CEC 2013 large-scale files: name their folder with --data", None)
        return
    runs = settings.run_count(full=common.RUNS, quick=2)
    samples = {
        name: common.best_values(baseline(name), tasks, budget=_LARGE_BUDGET, runs=runs, key=settings.key)
        for name in (_LARGE_LEADERS if settings.quick else BASELINES)
    }
    yield from _contest("Table 9", "the CEC 2013 large-scale suite", samples, published.TABLE_9)


def small_tasks(key: int, rotate: bool) -> list[common.Task]:
    """The paper gives no shifts. A ramp from 0 to a tenth of the box's width fits its baselines' results."""
    generator = np.random.RandomState(key)
    return [
        common.task(
            name,
            shift=np.linspace(0, 0.2 * half_width, DIM),
            matrix=random_rotation(generator, DIM) if rotate else None,
        )
        for name, (_, half_width) in YAO.items()
    ]


def near(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Within a factor of 2, or better. A negative mean must reach half the paper's."""
    return ours <= np.where(theirs < 0, theirs / 2, 2 * theirs)


def _contest(title: str, subject: str, samples: dict[str, np.ndarray], table: Any) -> Iterator[Finding]:
    """`samples` hold a row of runs for each function, with AutoV's last."""
    paper = np.array(table)[:, [list(BASELINES).index(name) for name in samples]]
    means, autov = np.mean(list(samples.values()), 2).T, samples["AutoV"]
    count, runs = autov.shape
    names, note = [f"f{n + 1}" for n in range(count)], f"Means of {runs} runs."
    if runs < 4:  # no difference could be significant
        rows = common.rows(names, means, paper.tolist())
    else:
        rivals = list(samples.values())[:-1]
        signs = [[rank_sum(rival[n], autov[n]).sign() for rival in rivals] for n in range(count)]
        rows = common.rows(names, means, paper.tolist(), [[*row, ""] for row in signs])
        rows.append(["+/-/≈", *map(tally, zip(*signs, strict=True)), ""])
        note += " +, - and ≈: better than, worse than and like AutoV by a rank-sum test at 0.05."
    close = near(means, paper)
    rows.append(["within 2x or better", *(f"{number} of {count}" for number in close.sum(0))])
    yield Table(f"{title}: {subject}", ["function", *samples], rows, note)

    wins, claimed = (int(np.sum(these.argmin(1) == len(samples) - 1)) for these in (means, paper))
    among = f"among {', '.join(samples)}" if len(samples) < len(BASELINES) else "of all nine"
    yield Claim(
        f"{title}: AutoV has the best mean {among} on {claimed} of {count} functions",
        f"on {wins}",
        wins >= claimed,
    )
    missed = [name for name, reached in zip(names, close[:, -1], strict=True) if not reached]
    yield Claim(
        f"{title}: AutoV's means, to within a factor of 2 or better, on all but two functions",
        f"on {count - len(missed)} of {count}" + (f"; not on {', '.join(missed)}" if missed else ""),
        len(missed) <= 2,
    )
