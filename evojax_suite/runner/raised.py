"""Going on from a checkpoint with a larger budget."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from evojax_suite.core.guest import isolated
from evojax_suite.core.layers.stack import stacked
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import search_coordinates
from evojax_suite.core.state import State
from evojax_suite.core.status import Status
from evojax_suite.core.trees import join, take
from evojax_suite.engine.programs import passes_arguments
from evojax_suite.engine.search import Search, on_the_host
from evojax_suite.engine.steps import over_runs
from evojax_suite.storage.checkpoints import Checkpoint


def states_of(file: Checkpoint, search: Search, results: Any, states: State | None) -> State | None:
    """Those of the file's runs, for the search's budget.

    Of earlier waves, and of a job that an earlier release finished, the file has only results. Such a run
    keeps its best point, history and count, and begins its search anew.
    """
    parts = [] if states is None else [states]
    if results is not None:
        parts.insert(0, _begun_anew(file, search, results))
    if not parts:
        return None
    states = join(parts)
    # The search's own state is most of it, and has no part in this.
    bare = replace(states, search=None)
    indices: Any = search.own_runs[: len(states.status)]

    @isolated
    def extended(task: Any, state: State) -> State:
        return stacked(task).extended(state, task.budget)

    with on_the_host(search.task.space.dtype == np.float64):
        bare = jax.device_get(jax.jit(over_runs(extended, jax.device_get(search.task.search), indices))(bare))
    is_padding = indices < 0
    return replace(bare, search=states.search, status=np.where(is_padding, states.status, bare.status))


def _begun_anew(file: Checkpoint, search: Search, results: Any) -> State:
    task, count = search.task, len(results.status)
    has_more = task.objectives != 1 or task.is_audited or task.loss or task.cells or task.aux is not None
    if has_more or passes_arguments(task.optimizer):
        raise ValueError(
            f"{file.path} has only the results of its finished runs, too little for such a job to go on "
            f"from; give budget={file.raised_from}, and those results to a new job as x0 or known"
        )
    # With the key that it had, it would ask for the same points again.
    key = np.asarray(jax.device_get(task.key)) ^ np.uint32(file.raised_from or 0)
    search, waves = search.with_task(replace(task, key=key)), []
    for first in range(0, count, search.size):
        search.start(np.resize(search.own_runs[first:count], search.size))
        waves.append(search.export())
    fresh = take(join(waves), slice(count))
    with on_the_host(search.task.space.dtype == np.float64):
        score = jax.device_get(Score.of(fresh.sign * results.fun, results.violation))
    x = search_coordinates(jax.device_get(task.space), results.x, np).astype(fresh.x.dtype)
    run = replace(fresh.run, best=Population(x=x, score=score), evaluations=results.evaluations)
    is_spent = (results.evaluations >= file.raised_from) & (results.status != Status.TARGET)
    status: Any = np.where(is_spent, Status.BUDGET, results.status).astype(np.int32)
    live = fresh.live & (fresh.live.cumsum(1) <= (task.budget - results.evaluations)[:, None])
    return replace(
        fresh, run=run, status=status, live=live & (status == Status.BUDGET)[:, None], history=results.history
    )
