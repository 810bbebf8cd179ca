"""All that checkpoints of format versions 1 and 2 need. Arrays go by their stored names."""

import dataclasses
import re
from typing import Any

import jax
import numpy as np

from evojax_suite import algorithms
from evojax_suite.core import bounds, differences
from evojax_suite.core.answer import KINDS, Answer
from evojax_suite.core.score import best_first
from evojax_suite.core.space import Space
from evojax_suite.core.task import Task
from evojax_suite.core.trials import DONE, HAS_EQUALITIES, Trials
from evojax_suite.engine.digest import of_data
from evojax_suite.engine.search import Search
from evojax_suite.storage.checkpoints import Checkpoint, named

Arrays = dict[str, np.ndarray]

UNSAVED = (*KINDS, "contents of args", "runs of known")
"""What these files do not know their job by."""


def opened(task: Task, file: Checkpoint) -> Task:
    """Bring the header up to date. Returns the task, with the algorithm that its name stood for then."""
    job, setup, (name, options) = file.job, file.setup, file.job["algorithm"]
    if file.version == 1:
        setup |= {"workers": 0, "float64": False, "constraints": 1}  # the search got only their sum
        job["noisy"] = job.get("noisy") and "raw"  # the only kind that there was
    if name == "Tracking":
        setup |= {"workers": 0, "constraints": 1}
    setup["objectives"] = job.pop("objectives")
    # Whether it was timed was not saved. Only then has a large job the surrogate, stage 10.
    stages = [array for stored, array in file.arrays.items() if stored.endswith(".schedule.stage")]
    setup["timed"] = bool(np.isin(10, stages)) and int(task.budget) > 1_000
    if file.version == 1 and name == "NSGA2Plus" and type(task.optimizer) is algorithms.AutoPareto:
        former = algorithms.NSGA2Plus(**{option: getattr(task.optimizer, option) for option in options})
        return dataclasses.replace(
            task, optimizer=jax.tree.map(lambda a: np.asarray(a, task.space.dtype), former)
        )
    return task


def with_its_box(task: Task, file: Checkpoint) -> Task:
    """Versions 1 and 2 searched all over a vast box. A job that began so goes on so, in any later file."""
    space = jax.device_get(task.space)
    if space.corner is None or file.job["space"] == of_data((task.search.space, space.layout.shapes)):
        return task
    is_vast, whole = bounds.is_vast(space), space.high - space.low
    width, corner = np.where(is_vast, whole, space.width), np.where(is_vast, space.low, space.corner)
    space = dataclasses.replace(space, width=width, corner=None if (width == whole).all() else corner)
    return dataclasses.replace(task, space=space)


def with_its_noisy_search(task: Task, file: Checkpoint) -> Task:
    """Version 2 had plain rows for a large network too. A job that began so goes on so, in any later file."""
    if type(task.optimizer) is not algorithms.Auto or not any(
        n.endswith("search.signal.bowl") for n in file.arrays
    ):
        return task
    from evojax_suite.algorithms.portfolio.auto import PlainRowsAuto

    return dataclasses.replace(task, optimizer=PlainRowsAuto(**vars(task.optimizer)))


def upgrade(file: Checkpoint, task: Task, indices: np.ndarray, fresh: Arrays) -> None:
    """Bring the arrays up to date. `fresh` has those of runs that have not begun, as they are today."""
    old = {
        re.sub(r"^states\.(carry\.)?(state\.)?", "states.", name): array
        for name, array in file.arrays.items()
    }
    host = {
        name: old.pop(f"states.{name}")
        for name in ("known", "values", "violation")
        if "states.known" in file.arrays
    }
    calls = {name[6:]: old.pop(name) for name in [*old] if name.startswith("calls.")}
    new = _with_todays_descents(_with_flat_points(old, fresh), fresh, task.space)
    for name in new.keys() & fresh.keys():  # a type that NumPy lacks may have been saved as bytes
        if new[name].dtype == f"V{fresh[name].itemsize}":
            new[name] = new[name].view(fresh[name].dtype)
    runs, states = len(new.get("states.status", ())), [name for name in fresh if name.startswith("states.")]
    if runs and "states.run.known.points" in fresh:
        new["states.run.known.points"] = _repeated(fresh["states.run.known.points"], runs)
    if host and file.setup["constraints"] is None:  # its search awaited their number, and was told nothing
        new = {name: array for name, array in new.items() if not name.startswith("states.")}
    elif runs and _is_redesigned(file, new, {name: fresh[name] for name in states}):
        new, host = _with_new_search(_with_answers_counted(new, host) if host else new, fresh), {}
    if host or calls:
        own = indices[len(new.get("results.status", ())) :]
        new |= named("trials", _trials(task, file.setup, own, host, calls))
    file.arrays = new


def with_todays_parts(file: Checkpoint, fresh: Arrays) -> None:
    """Files up to the early ones of version 3 have other parts in the defaults, or lack some.

    A surrogate, or the changes of `auto-pareto`, begin anew while all else goes on. So does an `auto` that
    had no walk.
    """
    if "states.status" not in file.arrays:
        return
    for part in (".surrogate.", ".search.changes.", ".walk."):
        old, new = ({name for name in arrays if part in name} for arrays in (file.arrays, fresh))
        if old != new and part == ".walk.":
            file.arrays = _with_new_search(file.arrays, fresh)
        elif old != new:
            file.arrays = {name: array for name, array in file.arrays.items() if name not in old}
            file.arrays |= {name: _repeated(fresh[name], len(file.arrays["states.status"])) for name in new}


def _repeated(array: np.ndarray, runs: int) -> np.ndarray:
    return np.resize(array, (runs, *array.shape[1:]))


def _with_flat_points(old: Arrays, fresh: Arrays) -> Arrays:
    """A point's leaves were stored apart, in their order."""
    new = dict(old)
    for name, like in fresh.items():
        if re.fullmatch(r"results\.x|\w+\.history\.(x|batch)", name):
            leaves = [new.pop(each) for each in old if each == name or each.startswith(f"{name}.")]
            flat = [leaf.reshape(*leaf.shape[: like.ndim - 1], -1) for leaf in leaves]
            new |= {name: np.concatenate(flat, -1).astype(like.dtype)} if leaves else {}
    return new


def _with_todays_descents(old: Arrays, fresh: Arrays, space: Space) -> Arrays:
    """Those of `bfgs` and `sqp` went through a stencil by a cursor, and kept less of their pace."""
    new, free = dict(old), np.asarray(differences.free(jax.device_get(space)))
    for at in (name.removesuffix("stencil.cursor") for name in old if name.endswith(".stencil.cursor")):
        if f"{at}stencil.tries" not in fresh:
            continue
        cursor, central = new.pop(f"{at}stencil.cursor"), new[f"{at}stencil.central"]
        is_used = np.tile(free, 2) & ((np.arange(2 * len(free)) < len(free)) | central[:, None])
        is_due = is_used & (is_used.cumsum(1) >= cursor[:, None])
        new[f"{at}stencil.tries"] = is_due * np.int32(differences.TRIES)
        new[f"{at}stencil.lacks_centre"] = cursor == 0
        for name, former in (
            ("hessian.factor", "factor"),
            ("hessian.inverse", "inverse"),
            ("pace.recent", "pace"),
        ):
            new[at + name] = new.pop(at + former)
        for name in ("line.failures", "pace.gains", "pace.count", "rise", "kinks"):
            new[at + name] = _repeated(fresh[at + name], len(cursor))
    return new


# Searches that have changed: a run keeps its best point, history and count, and its search begins anew.

_SEARCH = r"states\.(search\.(?!clock)|x$|live$|noise\.wanted|run\.constraints|run\.equalities)"


def _is_redesigned(file: Checkpoint, stored: Arrays, fresh: Arrays) -> bool:
    """`auto`, alone or within another; and now `changes` hands constraints on."""

    def shapes(arrays: Arrays) -> Any:
        return {name: array.shape[1:] for name, array in arrays.items() if re.match(_SEARCH, name)}

    may_be = file.job["algorithm"][0] in ("Tracking", "Auto") or any(
        ".schedule.stage" in name for name in fresh
    )
    return may_be and shapes(stored) != shapes(fresh)


def _with_new_search(stored: Arrays, fresh: Arrays) -> Arrays:
    runs = len(stored["states.status"])
    new = {name: array for name, array in stored.items() if not re.match(_SEARCH, name)}
    new |= {
        name: _repeated(a, runs)
        for name, a in fresh.items()
        if name.startswith("states.") and name not in new
    }
    left = (new["states.run.budget"] - new["states.run.evaluations"]) * (new["states.status"] == 0)
    return new | {"states.live": new["states.live"] & (new["states.live"].cumsum(1) <= left[:, None])}


def _with_answers_counted(stored: Arrays, host: Arrays) -> Arrays:
    """A host function's answers from an unfinished generation go to the count and the best point."""
    stored, answered = {name: array.copy() for name, array in stored.items()}, host["known"].all(2)
    stored["states.run.evaluations"] += answered.sum(1, dtype=np.int32)
    x, value, penalty = (stored[f"states.run.best.{name}"] for name in ("x", "score.value", "score.penalty"))
    violations = np.maximum(host["violation"].reshape(*answered.shape, -1), 0).sum(2)
    for run, row in np.argwhere(answered & np.isfinite(host["values"] + violations)):
        rival = stored["states.sign"][run] * host["values"][run, row], violations[run, row]
        if best_first(np.array([[value[run]], [rival[0]]]), np.array([penalty[run], rival[1]]), np)[0]:
            (value[run], penalty[run]), x[run] = rival, stored["states.x"][run, row]
    return stored


# A host job's answers.


def _trials(task: Task, setup: dict[str, Any], indices: np.ndarray, host: Arrays, calls: Arrays) -> Trials:
    """The calls that were kept, and the answers of an unfinished generation, whose points were not."""
    tables = []
    if calls:
        answer = Answer(value=calls["fun"], **{kind: calls[kind] for kind in task.limits})
        tables.append(Trials.finished(calls["x"], answer, calls["run"]))
    if host:
        paid, limited = np.moveaxis(host["known"], 2, 0)
        runs, rows = np.nonzero(paid | (limited & bool(task.limits) & (not task.returned)))
        limits = _parted(host["violation"].reshape(*paid.shape, -1)[runs, rows].astype(float), task, setup)
        untold = Trials(
            x=np.full((len(rows), task.space.dim), np.nan),
            answer=Answer(value=host["values"][runs, rows].astype(float), **limits),
            state=np.where(paid[runs, rows], DONE, HAS_EQUALITIES).astype(np.int32),
            run=indices[runs],
            row=rows,
        )
        tables = [_with_rows(tables[0], untold) if tables else untold]
    return tables[0]


def _parted(merged: np.ndarray, task: Task, setup: dict[str, Any]) -> Arrays:
    """Constraint values by kind, with the same violation as these."""
    if pairs := setup.get("equalities", 0):
        parts = merged[:, : -2 * pairs], (merged[:, -2 * pairs : -pairs] - merged[:, -pairs:]) / 2
    elif "constraints" in task.limits:
        parts = merged, merged[:, :0]
    else:
        parts = merged, np.where(merged == 0, 0, merged + task.tolerance)
    return {kind: part for kind, part in zip(KINDS, parts, strict=True) if kind in task.limits}


def _with_rows(calls: Trials, untold: Trials) -> Trials:
    """The untold answers are each run's last calls. They are matched by value, and else by order."""
    for run in np.unique(untold.run):
        own = untold[(untold.run == run) & (untold.state == DONE)]
        last = np.flatnonzero(calls.run == run)[::-1][: len(own.x)][::-1]
        places, rows = (np.lexsort(np.atleast_2d(each.answer.value.T)) for each in (calls[last], own))
        calls.row[last[places]] = own.row[rows]
    return Trials.joined([calls, untold[untold.state != DONE]])


# A checkpoint knew its objective by the values of the first rows, and `auto` had others.


def probed(file: Checkpoint, task: Task, search: Search) -> Arrays:
    """The points whose values are in the file, and those values."""
    x, values, space = _first_rows(file, task, search), file.arrays["probe"], jax.device_get(task.space)
    reals = int(np.sum(differences.free(space)))
    if reals and any(name.endswith(".stencil.cursor") for name in file.arrays) and not len(values) % len(x):
        count = reals + (task.known is None)  # a descent's other rows did not count, and have changed
        if space.start is not None and np.any(bounds.sprawls(space)):
            count -= reals  # so have its steps
        x, values = x[:count], values.reshape(-1, len(x))[:, :count].ravel()
    return {"probe_x": x, "probe": values}


def _first_rows(file: Checkpoint, task: Task, search: Search) -> np.ndarray:
    from evojax_suite.runner import legacy_auto

    def is_auto(part: Any) -> bool:
        return isinstance(part, algorithms.Auto)

    def earlier(part: Any) -> Any:
        return legacy_auto.of_version(file.version, part) if is_auto(part) else part

    # The first release had no other default for noise, and the second had today's.
    optimizer = (task if file.version == 1 else search.task).optimizer
    if any(map(is_auto, jax.tree.leaves(optimizer, is_auto))):
        optimizer = jax.tree.map(earlier, optimizer, is_leaf=is_auto)
        search = search.with_task(dataclasses.replace(search.task, optimizer=optimizer, record=None))
    return search.first_rows()
