"""What `evojax-suite run` prints and writes."""

import collections
import contextlib
import csv
import dataclasses
import io
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from evojax_suite.core.archive import Archive, leaders
from evojax_suite.core.front_plots import draw_front
from evojax_suite.core.layout import name_of
from evojax_suite.core.legend import Legend
from evojax_suite.core.result import ParetoResult, Result
from evojax_suite.core.status import Status
from evojax_suite.core.trees import take
from evojax_suite.problems.problem import Problem
from evojax_suite.storage import files

_MEANINGS = {
    Status.BUDGET: "spent the budget",
    Status.TARGET: "reached the target",
    Status.CONVERGED: "converged",
    Status.NO_FINITE_VALUE: "found no finite value",
    Status.INFEASIBLE: "found no feasible point",
    Status.INTERRUPTED: "interrupted",
    Status.TIME: "ran out of time",
}


@dataclasses.dataclass(frozen=True)
class Setting:
    """How a result came about."""

    function: str
    algorithm: str
    budget: int
    seed: int
    seconds: float
    problem: Problem | None
    worst: float | None


def print_json(result: Result | ParetoResult | Archive, setting: Setting) -> None:
    """Strict JSON: NaN and the infinities become null."""
    result, scores = _with_scores(jax.device_get(result), setting)
    runs = [
        _run(result.run(index)) | {name: float(each[index]) for name, each in scores.items()}
        for index in range(len(result.status))
    ]
    report: dict[str, Any] = files.heading("run") | {"device": _device(result)}
    report |= {name: value for name, value in vars(setting).items() if name not in ("problem", "worst")}
    if isinstance(result, ParetoResult):
        report["best"] = _points(result, _joint_front(result))
    else:
        report["best"] = _run(result.best())
    # Only the decoder has a hook for NaN and the infinities.
    strict = json.loads(json.dumps(report | {"runs": runs}), parse_constant=lambda _: None)
    click.echo(json.dumps(strict))


def print_text(result: Result | ParetoResult | Archive, setting: Setting) -> None:
    """The device, how the runs ended, the best point and the spread over runs."""
    result, scores = _with_scores(jax.device_get(result), setting)
    endings = collections.Counter(map(Status, result.status.tolist()))
    lines = {
        "function": setting.function,
        "algorithm": setting.algorithm,
        "device": f"{_device(result)}, {result.fun.dtype}",
        "runs": ", ".join(
            f"{count} {_MEANINGS.get(status, status.name)}" for status, count in endings.most_common()
        ),
        "evaluations": f"{result.evaluations.sum(dtype=np.int64):,} in {setting.seconds:.1f} s",
    }
    if isinstance(result, ParetoResult):
        lines |= _front_lines(result)
    else:
        lines |= _best_lines(result, setting.problem)
    for name, each in scores.items():
        span = f"; {each.min():.6g} to {each.max():.6g} a run" * (len(each) > 1)
        lines[name.replace("qd_", "QD-")] = f"{each.mean():.6g}{span}"
    for label, text in lines.items():
        click.echo(f"{label:<13}{text}")


def write_csv(result: Result | ParetoResult | Archive, path: Path) -> None:
    """The result's rows."""
    rows, text = result.rows(), io.StringIO()
    if rows:
        csv.writer(text).writerows([list(rows[0]), *(row.values() for row in rows)])
    with files.atomic(path) as file:
        file.write(text.getvalue().encode())


def write_plot(result: Result | ParetoResult | Archive, problem: Problem | None, path: Path) -> None:
    """The runs' progress, or the front or the map that they found together."""
    from matplotlib.figure import Figure

    result, figure = jax.device_get(result), Figure(layout="constrained")
    if isinstance(result, Archive):
        result.plot(figure.add_subplot())
    elif isinstance(result, ParetoResult):
        true_front = None if problem is None or result.maximize.any() else problem.front
        draw_front(figure, result.fun[_joint_front(result)], true_front)
    else:
        optimum = None if problem is None or result.maximize.any() else problem.optimum
        result.plot(figure.add_subplot(), optimum=None if optimum is None else float(optimum))
    with files.atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def _with_scores(result: Any, setting: Setting) -> tuple[Result | ParetoResult, dict[str, Any]]:
    """An archive as each run's best elite, and its scores. Costs have no QD-score without a worst one."""
    if not isinstance(result, Archive):
        return result, {}
    has_score = setting.worst is not None or result.maximize.all()
    score = {"qd_score": result.qd_score(setting.worst or 0.0)} if has_score else {}
    return leaders(result), {"coverage": result.coverage} | score


def _best_lines(result: Result, problem: Problem | None) -> dict[str, str]:
    best = result.best()
    lines = {"best x": _point(best.x, best.labels), "best value": str(best.fun)}
    if best.standard_error is not None:
        lines["best value"] += f" (standard error {best.standard_error:.2g})"
    if best.violation > 0:
        lines["violation"] = str(best.violation)
    if problem is not None and problem.optimum is not None and not best.maximize:
        lines["optimum"] = str(np.asarray(problem.optimum))
    if len(result.fun) > 1:
        # Without interpolation, which would turn infinite values into NaN.
        spread = np.sort(result.fun)[np.rint(np.linspace(0, len(result.fun) - 1, 5)).astype(int)]
        names = ("min", "25%", "median", "75%", "max")
        lines["spread"] = "  ".join(f"{name} {value:.6g}" for name, value in zip(names, spread, strict=True))
    return lines


def _front_lines(result: ParetoResult) -> dict[str, str]:
    front, sizes = _joint_front(result), result.valid.sum(1)
    values = result.fun[front]
    lines = {"front": f"{len(values)} points"}
    if len(sizes) > 1:
        lines["front"] += f" from all runs together; {sizes.min()} to {sizes.max()} a run"
    for m, column in enumerate(values.T if len(values) else ()):
        end = column.argmax() if result.maximize[0, m] else column.argmin()
        x = jax.tree.map(lambda leaf, end=end: leaf[front][end], result.x)
        lines[f"best fun[{m}]"] = f"{_vector(values[end])} at {_point(x, result.labels)}"
    return lines


def _joint_front(result: ParetoResult) -> tuple[np.ndarray, ...]:
    """The (run, slot) indices of the points that no run's point dominates."""
    import moocore

    violation = np.where(result.valid, result.violation, np.inf)
    places = np.argwhere(result.valid & (violation == violation.min()))
    if len(places):
        values = result.fun[tuple(places.T)].astype(float)
        places = places[moocore.is_nondominated(values, maximise=result.maximize[0].tolist())]
    return tuple(places.T)


def _run(result: Result | ParetoResult) -> dict[str, Any]:
    points = _points(result, result.valid if isinstance(result, ParetoResult) else ())
    return points | {"evaluations": int(result.evaluations), "status": Status(int(result.status)).name}


def _points(result: Result | ParetoResult, index: Any) -> dict[str, Any]:
    fields = {"x": result.x, "fun": result.fun, "violation": result.violation}
    fields |= {} if result.standard_error is None else {"standard_error": result.standard_error}
    fields = jax.tree.map(lambda leaf: np.asarray(leaf)[index], fields)
    x = _with_options(fields["x"], result.labels, np.shape(fields["violation"]))
    return jax.tree.map(lambda leaf: leaf.tolist(), fields | {"x": x})


def _with_options(x: Any, labels: str | None, rows: tuple[int, ...] = ()) -> Any:
    """The points as a host function gets them, as far as labels can show that."""
    if labels is None:
        return x
    legend, arrays = Legend(labels), {name_of(path): leaf for path, leaf in jax.tree.leaves_with_path(x)}
    shown = {row: legend.shown(take(arrays, row)) for row in np.ndindex(rows)}

    def column(path: Any, node: Any) -> Any:
        name, cells = name_of(path), np.empty(rows, object)
        if name in legend.steps:
            return np.array([each[name] for each in shown.values()]).reshape(node.shape)
        if name not in legend.outlines and name not in legend.labels:
            return node
        for row, each in shown.items():
            cells[row] = each[name]
        return cells

    return jax.tree.map_with_path(
        column, x, is_leaf=lambda path, _: name_of(path) in legend.outlines, is_leaf_takes_path=True
    )


def _point(x: Any, labels: str | None) -> str:
    x = _with_options(x, labels)
    if not isinstance(x, dict):
        return _vector(x)
    leaves = jax.tree.leaves_with_path(x)
    return ", ".join(f"{name_of(path)}={_vector(leaf) if np.ndim(leaf) else leaf!s}" for path, leaf in leaves)


def _vector(tree: Any) -> str:
    numbers = [str(number) for leaf in jax.tree.leaves(tree) for number in np.ravel(leaf)]
    shown = numbers if len(numbers) <= 50 else [*numbers[:10], f"... (--json has all {len(numbers):,})"]
    return f"[{', '.join(shown)}]"


def _device(result: Result | ParetoResult) -> str:
    devices = jax.local_devices()[: len(result.status)]
    return devices[0].device_kind + (f" x {len(devices)}" if len(devices) > 1 else "")


@contextlib.contextmanager
def output_to_stderr() -> Iterator[None]:
    """Keep what the user's code prints, even in other processes, out of the JSON."""
    stdout, saved = sys.stdout, os.dup(1)
    stdout.flush()
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
