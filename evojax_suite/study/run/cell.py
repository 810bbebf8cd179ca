"""Running one cell, and choosing what to keep of it."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

from evojax_suite.core.archive import Archive, leaders
from evojax_suite.core.cells import as_stored
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.per_run import per_run
from evojax_suite.core.record import Record
from evojax_suite.core.trees import join
from evojax_suite.evaluate.host import Host
from evojax_suite.runner.diverse import minimize_diverse
from evojax_suite.runner.drive import uninterrupted
from evojax_suite.runner.minimize import minimize, minimize_pareto
from evojax_suite.study.cells import USUAL_TARGETS, Cell
from evojax_suite.study.run import timing
from evojax_suite.study.run.batching import Call
from evojax_suite.study.spec.problems import ProblemSpec


def run(
    optimizer: Optimizer[Any], task: ProblemSpec, calls: list[Call], seed: int, target: float, progress: bool
) -> Cell:
    """Every run of one algorithm on one task."""
    runs = {"instance": np.repeat(list(task.instances), task.runs)}
    shared = {"at": _snapshots(task), "maximize": task.maximize}
    goals: list[Any] = [None] * len(calls)
    if task.first.cells is not None:
        shared |= {f"cells.{name}": np.asarray(array) for name, array in as_stored(task.first.cells).items()}
        shared |= {} if task.worst is None else {"worst": np.asarray(task.worst)}
    elif task.objectives > 1:
        if (front := task.first.front) is not None:
            shared["true_front"] = np.asarray(front)
    elif task.first.optimum is not None:
        runs["optimum"] = np.repeat(np.array([p.optimum for p in task.instances.values()], float), task.runs)
        if task.first.changes is None:
            # The high levels mark a run's first steps, for the exports.
            levels = shared["levels"] = np.array([*np.logspace(10, 3, 8), *USUAL_TARGETS, target])
            values = runs["optimum"][:, None] + np.where(task.maximize, -levels, levels)
            goals = list(np.split(values.astype(task.first.space.dtype), len(calls)))

    parts, compiling, began = [], 0.0, time.perf_counter()
    for number, (call, goal) in enumerate(zip(calls, goals, strict=True)):
        key = int(np.random.SeedSequence([seed, number]).generate_state(1)[0] >> 1) if number else seed
        with timing.compile_spans() as spans:
            result = _minimized(optimizer, task, call, goal, key=key, progress=None if progress else False)
        parts.append(_kept(uninterrupted(result)))
        hosted = any(isinstance(function, Host) for function in (call.fun, *call.limits.values()))
        compiling += timing.covered(spans, bridge=not hosted)
    return Cell(runs | join(parts), shared, max(time.perf_counter() - began - compiling, 0), compiling)


def _minimized(optimizer: Optimizer[Any], task: ProblemSpec, call: Call, goals: Any, **keywords: Any) -> Any:
    """`goals` holds, for each run, the values whose hitting times to keep; the last one ends the run."""
    fields = ["fun", "violation"]
    solve: Any = minimize
    if call.like.cells is not None:
        solve = minimize_diverse
        keywords |= {"cells": call.like.cells, "changes": call.like.changes}
    elif task.objectives > 1:
        solve, keywords["objectives"] = minimize_pareto, task.objectives
    elif call.like.changes is not None:
        keywords["changes"] = dataclasses.replace(call.like.changes, offline=True)
        fields += ["offline", "before_change"]
    elif goals is not None:
        keywords["target"] = per_run(goals[:, -1])
    result = solve(
        call.fun,
        call.like.space,
        optimizer,
        budget=task.case.budget,
        runs=call.runs,
        args=call.args,
        maximize=task.maximize,
        noisy=call.like.noisy,
        record=Record(tuple(fields), at=_snapshots(task), targets=None if goals is None else per_run(goals)),
        **call.limits,
        **keywords,
    )
    return jax.device_get(result)


def _snapshots(task: ProblemSpec) -> np.ndarray:
    """Counts that suit a linear and a logarithmic axis. Their number is fixed, to save compiling."""
    budget, (even, early) = task.case.budget, (20, 0) if task.objectives > 1 else (50, 50)
    if budget <= even + early:
        return np.arange(1, budget + 1)
    at = np.sort(np.rint([*np.linspace(0, budget, even + 1)[1:], *np.geomspace(1, budget, early + 1)[:-1]]))
    # Counts that coincide are pushed apart.
    place = np.arange(len(at))
    return (np.minimum(np.maximum.accumulate(at - place), budget - place[-1]) + place).astype(int)


def _kept(result: Any) -> dict[str, np.ndarray]:
    """A result's arrays, with the variables flat. Of an archive's points, only the best is kept."""
    if isinstance(result, Archive):
        return _kept(leaders(result)) | {
            "map": np.asarray(result.fun),
            "measures": np.asarray(result.measures),
        }
    points = result.violation.shape
    kept = {"x": np.concatenate([leaf.reshape(*points, -1) for leaf in jax.tree.leaves(result.x)], -1)}
    for name in ("fun", "violation", "evaluations", "status", "valid"):
        if hasattr(result, name):
            kept[name] = getattr(result, name)
    return kept | {name if name == "hits" else f"history_{name}": v for name, v in result.history.items()}
