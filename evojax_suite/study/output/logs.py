"""A study's runs in the formats of COCO and of IOHprofiler.

Both are logs of improvements. Ours hold each snapshot, and the exact evaluation at which each target was
first reached; there the value written is the target, which the true one is at least as good as.
"""

import collections
import json
import sys
from collections.abc import Iterator

import numpy as np

from evojax_suite.study.cells import Case, Cell
from evojax_suite.study.metrics import measures
from evojax_suite.study.output.text import slug
from evojax_suite.version import __version__

# Just inside each target, so that it counts as reached however a reader rounds it.
_INSIDE = 1 - 1e-8

Files = Iterator[tuple[str, str]]


def coco(label: str, cells: dict[Case, Cell], cases: list[Case]) -> Files:
    """The path and the text of each of an algorithm's files, for `cocopp`."""
    # The header is a list of quoted values, with no way to escape a quote.
    algorithm = label.translate(str.maketrans("'\\,", "`/;")).encode("ascii", "replace").decode()
    seen = set()
    for case, cell in cells.items():
        if (number := _bbob_number(case)) is None or cell["maximize"]:
            continue
        if (number, case.dim) in seen:
            raise ValueError(f"COCO takes each function once, but the study has {case.name} twice")
        seen.add((number, case.dim))
        stem, blocks, ends = f"bbobexp_f{number}_DIM{case.dim}", [], []
        for run, optimum in enumerate(cell["optimum"]):
            steps = _improvements(cell, run)
            blocks.append(
                f"% f evaluations | g evaluations | best noise-free fitness - Fopt ({optimum:.12e})"
                " + sum g_i+ | measured fitness | best measured fitness | x1 | x2...\n"
            )
            blocks += [f"{at} 0 {e:+.9e} {e + optimum:+.9e} {e + optimum:+.9e}\n" for at, e in steps]
            ends.append(f"{cell['instance'][run]}:{steps[-1][0]}|{steps[-1][1]:.1e}")
        for suffix in ("dat", "tdat"):
            yield f"data_f{number}/{stem}.{suffix}", "".join(blocks)
        yield (
            f"{stem}.info",
            f"suite = 'bbob', funcId = {number}, DIM = {case.dim}, Precision = 1.000e-08, "
            f"algId = '{algorithm}', logger = 'bbob', data_format = 'bbob-new2'\n"
            f"% evojax_suite {__version__}\n"
            f"data_f{number}/{stem}.dat, {', '.join(ends)}\n",
        )


def ioh(label: str, cells: dict[Case, Cell], cases: list[Case]) -> Files:
    """The same, for IOHanalyzer and `iohinspector`."""
    problems, by_problem = list(dict.fromkeys(case.label for case in cases)), collections.defaultdict(list)
    for case, cell in cells.items():
        if not any(name in cell for name in ("valid", "map", "history_offline")):
            by_problem[case.label].append((case, cell))
    for problem, parts in by_problem.items():
        first, cell = parts[0]
        bbob = _bbob_number(first) if first.label == first.name else None
        number, scenarios = bbob or 101 + problems.index(problem), []
        maximization = bool(cell["maximize"]) and "optimum" not in cell
        for case, cell in parts:
            path = f"data_f{number}_{slug(problem)}/IOHprofiler_f{number}_DIM{case.dim}.dat"
            lines, runs = [], []
            for run, instance in enumerate(cell["instance"].tolist()):
                steps = _from_the_first(_improvements(cell, run), int(cell["evaluations"][run]), maximization)
                lines += ["evaluations raw_y\n", *(f"{at} {value!r}\n" for at, value in steps)]
                found_at, value = next(step for step in steps if step[1] == steps[-1][1])
                best = {"evals": found_at, "y": value, "x": cell["x"][run].tolist()}
                runs.append({"instance": instance, "evals": steps[-1][0], "best": best})
            scenarios.append({"dimension": case.dim, "path": path, "runs": runs})
            yield path, "".join(lines)
        index = {
            "version": "0.3.18",  # of the format, which readers check
            "suite": "BBOB" if bbob else "evojax_suite",
            "function_id": number,
            "function_name": problem,
            "maximization": maximization,
            "algorithm": {"name": label, "info": f"evojax_suite {__version__}"},
            "attributes": ["evaluations", "raw_y"],
            "scenarios": scenarios,
        }
        yield f"IOHprofiler_f{number}_{slug(problem)}.json", json.dumps(index, indent=1)


def _from_the_first(steps: list[tuple[int, float]], last: int, maximize: bool) -> list[tuple[int, float]]:
    """iohinspector knows a run by its row for evaluation 1. Until a value is known, it is the worst."""
    worst = -sys.float_info.max if maximize else sys.float_info.max
    steps = steps or [(max(last, 1), worst)]
    return steps if steps[0][0] == 1 else [(1, worst), *steps]


def _bbob_number(case: Case) -> int | None:
    return int(case.name.removeprefix("bbob/f")) if case.name.startswith("bbob/f") else None


def _improvements(cell: Cell, run: int) -> list[tuple[int, float]]:
    """Evaluations with the best error by then (or value, without an optimum), ending with the run's last."""
    last = int(cell["evaluations"][run])
    values = measures.gap(cell, cell["history_fun"], cell["history_violation"])[run]
    known = list(zip(cell["history_evaluations"][run].tolist(), values.tolist(), strict=True))
    if "hits" in cell:
        known += zip(cell["hits"][run].tolist(), (_INSIDE * cell["levels"]).tolist(), strict=True)
    turn = -1 if cell["maximize"] and "optimum" not in cell else 1
    steps: list[tuple[int, float]] = []
    for at, loss in sorted((at, turn * value) for at, value in known if at > 0 and np.isfinite(value)):
        if not steps or (at > steps[-1][0] and loss < steps[-1][1]):
            steps.append((at, loss))
    if steps and steps[-1][0] < last:
        steps.append((last, steps[-1][1]))
    return [(at, turn * loss) for at, loss in steps]
