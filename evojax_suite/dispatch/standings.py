"""What a table of trials has found, in NumPy."""

from typing import Any

import jax
import numpy as np

from evojax_suite.core import twins
from evojax_suite.core.per_run import share_of
from evojax_suite.core.score import best_first, standing
from evojax_suite.core.status import Status
from evojax_suite.core.task import Task
from evojax_suite.core.trials import FREE, Trials


def violations(trials: Trials, task: Task) -> np.ndarray:
    """Each one's. A constraint that has failed is broken without limit."""
    total = trials.answer.merged(task.tolerance, np).violation(np)
    return np.zeros(len(trials.x)) if total is None else np.where(np.isnan(total), np.inf, total)


def values(trials: Trials, task: Task) -> np.ndarray:
    """A row for each, to be minimised."""
    value = trials.answer.value
    return np.where(task.maximize, -value, value).reshape(len(value), *value.shape[1:] or (1,))


def leading(trials: Trials, task: Task) -> np.ndarray:
    """The index of the best or, with several objectives, those of the front, by its first objective."""
    value, violation = values(trials, task), violations(trials, task)
    order = best_first(value, violation, np)
    if value.shape[1] == 1 or not len(order) or (classes := standing(value, violation, np))[order[0]] > 0:
        return order[:1]
    import moocore

    order = order[classes[order] == 0]
    order = order[moocore.is_nondominated(np.nan_to_num(value[order]))]
    return order[twins.distinct(value[order], trials.x[order], jax.device_get(task.space))]


def reaches(trials: Trials, task: Task, run: int) -> bool:
    """Whether any is feasible, and as good as the run's target."""
    target = np.asarray(share_of(task.target, run))
    is_good = values(trials, task) <= np.where(task.maximize, -target, target)
    return bool(np.any(is_good.all(1) & (violations(trials, task) == 0)))


def reported(
    leaders: Trials, task: Task, status: int, centre: np.ndarray, slots: int | None
) -> dict[str, Any]:
    """The fields of a run's result, from its `leading` trials. A front has so many slots."""
    count, answer = len(leaders.x), leaders.answer
    if not count:
        shape = () if slots is None else (slots,)
        fields: Any = {
            "x": np.broadcast_to(centre, (*shape, len(centre))),
            "violation": np.full(shape, np.inf),
        }
        fields |= {"fun": np.full((*shape, *answer.value.shape[1:]), np.nan)}
        fields |= {} if answer.aux is None else {"aux": np.zeros(shape, np.int32)}
        return fields | {"status": status} | ({} if slots is None else {"valid": np.zeros(slots, bool)})
    value, violation = values(leaders, task), violations(leaders, task)
    rank = standing(value, violation, np)[0]
    if status != Status.RUNNING and rank > 0:
        is_outside = rank == 1 or (task.keeps_feasible and leaders.state[0] == FREE)
        status = Status.INFEASIBLE if is_outside else Status.NO_FINITE_VALUE
    rows = 0 if slots is None else np.pad(_spread(value, slots), (0, max(slots - count, 0)))
    fields = {"x": leaders.x[rows], "fun": answer.value[rows], "violation": violation[rows], "status": status}
    fields |= {} if answer.aux is None else {"aux": answer.aux[rows]}
    return fields | ({} if slots is None else {"valid": (np.arange(slots) < count) & (rank < 2)})


def _spread(front: np.ndarray, most: int) -> np.ndarray:
    """The indices of at most so many, in their order: its ends, and then always the one farthest from all."""
    if len(front) <= most:
        return np.arange(len(front))
    front = np.clip(front, -1e150, 1e150)
    scaled = front / np.where(np.ptp(front, 0) > 0, np.ptp(front, 0), 1)
    chosen, distances = [*dict.fromkeys(front.argmin(0).tolist())][:most], np.full(len(front), np.inf)
    for turn in range(most):
        if turn == len(chosen):
            chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, ((scaled - scaled[chosen[turn]]) ** 2).sum(1))
    return np.sort(chosen)
