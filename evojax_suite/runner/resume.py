"""Making sure that a checkpoint's answers were measured for this job, before going on from them."""

import dataclasses
import types
import warnings
from typing import Any

import jax
import numpy as np

from evojax_suite.core import legend
from evojax_suite.core.answer import KINDS, Answer
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.options import Options
from evojax_suite.core.task import Task
from evojax_suite.core.trials import Trials
from evojax_suite.engine.digest import digest, of_data
from evojax_suite.engine.programs import passes_arguments
from evojax_suite.engine.search import Search
from evojax_suite.evaluate.evaluator import Evaluator
from evojax_suite.evaluate.host import Host, is_asynchronous
from evojax_suite.evaluate.rounding import nudged
from evojax_suite.runner import legacy, raised
from evojax_suite.runner.drive import Driver, as_slots
from evojax_suite.storage.checkpoints import Checkpoint, named

# The most numbers in the points by which a file knows its function.
_PROBED = 2**16


def as_begun(task: Task, hosted: bool, file: Checkpoint) -> Task:
    """The task as the file's job began it. Another job's file is refused."""
    if file.version is not None and file.version < 3:
        task = legacy.opened(task, file)
    if file.version is not None:
        task = legacy.with_its_box(task, file)
    if file.job.get("noisy") == "raw" and task.noisy is True:
        warnings.warn(
            f'{file.path} was begun with noisy="raw", or by a release that had no other kind, and '
            "goes on that way: result.fun is the luckiest draw",
            stacklevel=7,
        )
        task = dataclasses.replace(task, noisy="raw")
    task = dataclasses.replace(task, timed=task.timed or file.setup.get("timed", False))
    task = dataclasses.replace(task, saved=task.loss is not None)
    identity = _identity(task) | {"use of host": hosted}
    if (former := file.job.get("budget", task.budget)) < task.budget:
        earlier = dataclasses.replace(task, record=task.record and task.record.for_budget(former))
        if file.job["record"] == _identity(earlier)["record"]:
            file.job["record"] = identity["record"]
        file.job["budget"], file.raised_from = identity["budget"], former
        file.setup.setdefault("first budget", former)
    task = dataclasses.replace(task, first_budget=file.setup.get("first budget"))
    if file.version in (1, 2):
        file.job |= {name: identity[name] for name in legacy.UNSAVED}
    _claim(file, identity)
    file.setup["timed"] = task.timed
    task = legacy.with_its_noisy_search(task, file)
    return task


def claimed(file: Checkpoint, task: Task, evaluator: Evaluator, search: Search) -> tuple[Any, Any]:
    """The file's results and states, once the functions have shown that they are the same."""
    indices, is_traced = search.own_runs, search.task.fun is not None
    _claim(file, {"runs": of_data(indices)})
    code = digest((search.task.fun, jax.tree.leaves(search.task.args))).text if is_traced else None
    results = states = None
    if file.version is not None:
        if is_traced:  # each call of a host function counts
            probed = file.arrays if "probe_x" in file.arrays else legacy.probed(file, task, search)
            if probed["probe"].size and not _agree(_probe(search, probed["probe_x"]), probed["probe"]):
                _refuse(file, ["objective or constraints"])
        search.start(np.full(search.size, indices[0]))
        like = {"results": search.result(), "states": search.export()}
        fresh = named("results", like["results"]) | named("states", like["states"])
        if file.version < 3:
            legacy.upgrade(file, task, indices, fresh)
        legacy.with_todays_parts(file, fresh)
        # A job may gain a time limit when it is resumed, and gain or lose the watch on its digits.
        for name in ("states.run.horizon", "states.unresolved") if "states.status" in file.arrays else ():
            if name not in fresh:
                file.arrays.pop(name, None)
            elif name not in file.arrays:
                file.arrays[name] = np.resize(fresh[name], len(file.arrays["states.status"]))
        results, states = (file.saved(part, tree) for part, tree in like.items())
        if "trials.x" in file.arrays:
            evaluator.restore(_trials(file), file.objects)
        if code is None or code != file.setup.get("code"):
            _check_best(file, task, evaluator, search, results, states)
        if file.raised_from is not None:
            results, states = None, raised.states_of(file, search, results, states)
    file.arrays = {}
    if is_traced:
        x = search.first_rows()[: max(2, _PROBED // task.space.dim)]
        file.arrays = {"probe": _probe(search, x), "probe_x": x}
    file.setup |= {"code": code, "jax": jax.__version__}
    return results, states


def _identity(task: Task) -> dict[str, Any]:
    """By name, for a refusal to say what differs. A new entry is None unless its argument is given."""
    space, target, known, record = task.search.space, task.target, task.known, task.record
    if isinstance(target, np.ndarray):  # a host job keeps more of its digits
        with np.errstate(over="ignore"):
            target = target.astype(space.dtype)
    shown = legend.Legend.of(space.kinds)
    if known is not None:
        answer, value = known.answer, known.answer.value
        value = value[:, None] if value.ndim == 1 else value
        known = of_data((answer.constraints, answer.equalities, value, known.x, answer.measures))
    return {
        "algorithm": changed_options(task.optimizer, space.dtype),
        "space": of_data((space, space.layout.shapes)),
        "options of a choice": legend.as_json(shown.labels),
        "steps": {name: steps.described() for name, steps in shown.steps.items()} or None,
        "permutations": shown.permutations or None,
        "variables inside options": shown.outlines or None,
        "key": of_data(task.key),
        "budget": int(task.budget),
        "target": of_data(target),
        "maximize": of_data(task.maximize),
        "args": of_data(task.args),
        "contents of args": digest(_outlined(task.args)).text,
        **{kind: kind in task.limits or None for kind in KINDS},
        "equality_tolerance": task.tolerance if "equalities" in task.limits else None,
        "known": known,
        "runs of known": of_data(task.known.run) if task.known and task.is_personal else None,
        "record": record and [[*record.fields], of_data((record.at, record.targets))],
        "record of calls": task.keeps_calls or None,
        "keep_feasible": task.keeps_feasible or None,
        "loss": task.loss and [task.loss.name, task.loss.scale],
        "cells": task.cells and [type(task.cells).__name__, of_data(task.cells)],
        "noisy": task.noisy,
        "has_aux": task.has_aux or None,
        "carry": task.update and of_data(task.carry),
        "data": task.supply is not None or None,
        "asynchronous": is_asynchronous(task) or None,
    }


def _outlined(value: Any) -> Any:
    """What `of_data` leaves out: keys, labels and masks, and the fields of objects that are only data."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _outlined(
            {f.name: getattr(value, f.name, None) for f in dataclasses.fields(value) if f.compare}
        )
    if isinstance(value, types.SimpleNamespace):
        return _outlined(vars(value))
    if isinstance(value, dict):
        return sorted((of_data(key), _outlined(part)) for key, part in value.items())
    if isinstance(value, list | tuple):
        return [*map(_outlined, value)]
    if hasattr(value, "tocoo"):
        value = (sparse := value.tocoo()).coords, sparse.data
    return of_data(
        (value, getattr(value, "mask", None) if np.ma.isMA(value) else getattr(value, "axes", None))
    )


def changed_options(options: Options, dtype: Any) -> list[Any]:
    """Only the options that were changed, so that a release may add others."""

    def summary(field: Any, value: Any) -> Any:
        if isinstance(value, Options):
            return changed_options(value, dtype)
        if "tunable" not in field.metadata or value is dataclasses.MISSING:
            return of_data(value)
        if callable(value):  # a schedule is known by some of its values
            with standard_promotion(), jax.transfer_guard("allow"):
                return [f"{float(value(np.int32(g))):.4g}" for g in (0, *3 ** np.arange(14))]
        return of_data(jax.tree.map(lambda number: np.asarray(number, dtype), value))

    pairs = {f.name: (summary(f, getattr(options, f.name)), summary(f, f.default)) for f in options._fields()}
    return [type(options).__name__, {name: value for name, (value, usual) in pairs.items() if value != usual}]


def _claim(file: Checkpoint, identity: dict[str, Any]) -> None:
    if file.version is not None and (differing := [n for n in identity if file.job.get(n) != identity[n]]):
        _refuse(file, differing)
    file.job |= identity


def _refuse(file: Checkpoint, differing: list[str]) -> None:
    if differing == ["budget"] or differing == ["budget", "record"]:
        raise ValueError(
            f"{file.path} is another run's checkpoint (different budget): its {file.job['budget']} can be "
            "raised, but not lowered"
        )
    raise ValueError(
        f"{file.path} is another run's checkpoint (different {', '.join(differing)}); "
        "repeat that run's call, or give another path"
    )


def _trials(file: Checkpoint) -> Trials:
    arrays = file.arrays
    parts = {field.name: arrays.get(f"trials.answer.{field.name}") for field in dataclasses.fields(Answer)}
    columns = {name: arrays.get(f"trials.{name}") for name in ("x", "state", "run", "row", "seconds")}
    if "trials.error" in arrays:
        columns["error"] = np.array([*file.setup["messages"], None])[arrays["trials.error"]]
    return Trials(answer=Answer(**parts), **columns)


# Comparing the functions, as they are now, with what was saved.


def _probe(search: Search, x: np.ndarray) -> np.ndarray:
    """The first run's values there, and then any violations, measures and aux."""
    answer = search.answers(np.zeros(1, np.int32), x[None])
    parts = jax.tree.leaves((answer.value, answer.violation(np), answer.measures, answer.aux))
    return np.hstack([part.real.astype(float).ravel()[:_PROBED] for part in parts])


def _check_best(file: Checkpoint, task: Task, evaluator: Evaluator, search: Search, *saved: Any) -> None:
    """A small change may hardly show in the first rows, and yet be all that there is at the best point."""
    if not (search.task.fun or task.called):
        return
    driver = Driver(search, Evaluator(search.task))
    driver.begin(*saved)
    x, fun, violation = as_slots(results := driver.conclude())
    if not (found := np.isfinite(fun).all(2)).any():
        return
    x = np.where(found[..., None], x, x[found][0])  # a function is asked only where it has been
    trusted = set() if task.known is None else {*map(bytes, task.known.x.astype(x.dtype))}
    own = found & ~np.apply_along_axis(lambda point: bytes(point) in trusted, 2, x)
    measured = found & (violation < np.inf)
    is_partial = not search.task.fun and any(isinstance(each, Host | bool) for each in task.limits.values())
    # What `fun` returned may have been a draw, or of a moment.
    varies = task.noisy or task.is_audited or passes_arguments(task.optimizer)

    def errors(x: np.ndarray) -> dict[str, np.ndarray]:
        now, errors = evaluator.again(search, search.own_runs, x), {}
        if now.value is not None and not varies:
            errors["objective"] = (now.value.reshape(fun.shape) - fun)[own]
        if now.measures is not None and not varies:
            errors["measures"] = (now.measures - results.measures)[own]
        if now.constraints is not None and not (varies and task.returned):
            error = np.nan_to_num(now.violation(np), nan=np.inf)[measured] - violation[measured]
            errors["constraints"] = np.maximum(error, 0) if is_partial else error
        return errors

    # Another compiler may round in other places, and then a difference of large terms proves nothing.
    slack = 1e-5 * (file.setup.get("jax") != jax.__version__) * max(_size(file.arrays.get("probe", fun)), 1)
    rounding = {
        "objective": 16 * np.finfo(fun.dtype).eps * abs(fun[own]),
        "constraints": 1e-4 * violation[measured],
    }
    if task.cells is not None:  # a sum's terms may be as large as the bounds
        rounding["measures"] = 1e-5 * np.maximum(abs(task.cells.lower), abs(task.cells.upper))
    for name, error in errors(x).items():
        excess = abs(error) - rounding[name] - slack
        if not (excess <= 0).all():  # rounding x, or drawing again, may change it as much
            others = (errors(nudged(x, task.space, seed))[name] for seed in range(8))
            if not (excess <= 4 * np.max([abs(each - error) for each in others], 0)).all():
                _refuse(file, [name])


def _size(values: np.ndarray) -> float:
    return float(np.median(abs(values[np.isfinite(values)]))) if np.isfinite(values).any() else 0.0


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-4, atol=1e-5 * _size(b), equal_nan=True)
