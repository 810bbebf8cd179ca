"""From a task to its result: choosing its evaluator, and handing the result back as it was asked for."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from evojax_suite.core import memory
from evojax_suite.core.guest import nans_allowed
from evojax_suite.core.layers.digits import warn_if_usual
from evojax_suite.core.task import Task
from evojax_suite.core.trees import take
from evojax_suite.evaluate import fed
from evojax_suite.evaluate.evaluator import Evaluator
from evojax_suite.evaluate.host import is_asynchronous
from evojax_suite.evaluate.python import Python
from evojax_suite.evaluate.rounding import warn_if_coarse
from evojax_suite.evaluate.traced import Traced
from evojax_suite.jax_private import inside_a_trace, wait_for_all_hosts
from evojax_suite.runner import resume
from evojax_suite.runner.drive import Driver, carrying
from evojax_suite.runner.progress import bar
from evojax_suite.storage.checkpoints import Checkpoint


def solve(task: Task, hosted: bool, **controls: Any) -> Any:
    """The controls are the keywords of `minimize` that say how a job is run, and not what it is."""
    if not inside_a_trace():
        return _driven(task, hosted, **controls)
    from evojax_suite.engine import embedded

    for what, value in (controls | {"a host function": hosted}).items():
        if value not in (None, False):
            raise ValueError(
                f"{what} needs Python between generations; leave it out inside jit, vmap or scan"
            )
    task = dataclasses.replace(task, watched=False)
    evaluator = Traced(task) if task.data is None else fed.within_a_trace(task)
    return as_asked(embedded.solve(evaluator.task, evaluator.trace), task)


def _driven(
    task: Task,
    hosted: bool,
    *,
    seconds: float | None,
    progress: bool | None,
    callback: Any,
    checkpoint: Any,
    checkpoint_every: float | None,
    devices: Any,
) -> Any:
    file = None if checkpoint is None else Checkpoint(checkpoint, checkpoint_every)
    task = task if file is None else resume.as_begun(task, hosted, file)
    evaluator = _evaluator(task, hosted, file.setup if file else {})

    def present(result: Any) -> Any:
        with memory.beside(search.device):
            return evaluator.handed_back(on_device(as_asked(result, task)))

    def final(result: Any) -> Any:
        if task.keeps_calls:
            result = with_calls(result, evaluator.trials(driver.search), task.count)
        return present(result)

    with bar(progress, type(task.optimizer).__name__, total=1) as report, contextlib.closing(evaluator):
        search = evaluator.search(devices, stepwise=callback is not None)
        watch = None if callback is None else lambda result: callback(present(result))
        driver = Driver(search, evaluator, seconds, file, watch, report)
        driver.begin(*(resume.claimed(file, task, evaluator, search) if file else ()))
        with carrying(lambda: final(driver.conclude())), contextlib.closing(search):
            result = driver.run()
            warn_if_usual(np.array(driver.unresolved))
            if "equalities" in task.limits and task.space.dtype == np.float32 and not search.is_a_share:
                x = result.x.reshape(len(result.status), -1, task.space.dim)[:, 0]
                warn_if_coarse(evaluator.rounding(driver.search, x), task.tolerance)
            return final(_gathered(result) if search.is_a_share else result)


def _evaluator(task: Task, hosted: bool, setup: dict[str, Any]) -> Evaluator:
    if not hosted:
        return (Traced if task.data is None else fed.Fed)(task)
    if not is_asynchronous(task):
        return Python(task, setup)
    from evojax_suite.dispatch.asynchronous import Asynchronous

    return Asynchronous(task, setup)


def with_calls(result: Any, trials: Any, runs: int) -> Any:
    """With these `Trials` in its history."""
    trials, messages = trials.coded()
    history = (result.history or {}) | {"calls": trials.by_run(runs)}
    return dataclasses.replace(result, history=history, messages=messages)


def _gathered(result: Any) -> Any:
    """Every process's results, on every process, however far apart they finish."""
    from jax.experimental import multihost_utils

    wait_for_all_hosts()
    with jax.set_mesh(None), jax.transfer_guard("allow"), nans_allowed():
        return multihost_utils.process_allgather(result, tiled=True)


def as_asked(result: Any, task: Task) -> Any:
    """With points shaped like the space, no padding, and an axis of runs only if `runs` was given."""
    result, points = take(result, 0 if task.runs is None else slice(task.runs)), task.space.as_points

    def shaped(history: dict[str, Any]) -> dict[str, Any]:
        return {
            name: shaped(kept) if name == "calls" else points(kept) if name in ("x", "batch") else kept
            for name, kept in history.items()
        }

    return dataclasses.replace(result, x=points(result.x), history=result.history and shaped(result.history))


def on_device(result: Any) -> Any:
    """Arrays that JAX's mode would narrow stay in NumPy."""
    structure: Any
    leaves, structure = jax.tree.flatten(result)
    fits = [jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype for leaf in leaves]
    placed = iter(jax.device_put([leaf for leaf, fit in zip(leaves, fits, strict=True) if fit]))
    return structure.unflatten(
        next(placed) if fit else np.asarray(leaf) for leaf, fit in zip(leaves, fits, strict=True)
    )
