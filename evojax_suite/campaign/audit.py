"""Under noise, a campaign's last evaluations repeat the point that the model believes best.

They had no part in picking it, so their mean is unbiased. The setting "audit" has the first one's place.
"""

import math
from dataclasses import replace

import numpy as np

from evojax_suite.core.layers.audits import usual_size
from evojax_suite.core.trials import FREE, Trials
from evojax_suite.dispatch.dispatcher import Dispatcher
from evojax_suite.dispatch.spares import Spares
from evojax_suite.storage.campaigns import CampaignFile


def next_trials(file: CampaignFile, dispatcher: Dispatcher, spares: Spares, count: int) -> list[int] | None:
    """The places of at most so many new ones. None if too many answers are out to pick the point."""
    account, ledger, budget = dispatcher.account, dispatcher.ledger, int(dispatcher.task.budget)
    left = budget - min(int(usual_size(dispatcher.task.budget, np)), budget // 2) - account.spent
    if left > 0:
        if places := dispatcher.next_spares(min(count, left)):
            return places
        # Every point has been tried, so each in turn gets another draw.
        tried = [place for place in account.points.values() if ledger.table.state[place] != FREE]
        return [ledger.add(0, ledger.table.x[tried[ledger.count % len(tried)]].copy())] if tried else []
    if (audit := file.setting("audit")) is None or audit["budget"] < budget:
        if 3 * sum(place >= account.awaited for place in account.pending) > account.paid:
            return None
        like = _belief(dispatcher, spares)
        is_same = audit is not None and np.array_equal(*ledger.table.x[[like, audit["like"]]])
        audit = {"budget": budget, "first": audit["first"] if is_same else ledger.count, "like": like}
        file.set({"audit": audit})
    return [ledger.add(0, ledger.table.x[audit["like"]].copy()) for _ in range(count)]


def _belief(dispatcher: Dispatcher, spares: Spares) -> int:
    """Never a point that `keep_feasible` would rule out, once any other has an answer."""
    table, like = dispatcher.ledger.table, spares.belief(0)
    if dispatcher.task.keeps_feasible and not (table.answer.constraints[like] <= 0).all():
        return next((place for place in dispatcher.account.settled if table.state[place] != FREE), like)
    return like


def measured(file: CampaignFile, dispatcher: Dispatcher, spares: Spares) -> tuple[np.ndarray, Trials, float]:
    """The place of the best trial, that trial with its mean answer, and the standard error.

    Until the audit has an answer, it is the model's belief with its one draw.
    """
    table, audit, settled = (
        dispatcher.ledger.table,
        file.setting("audit"),
        np.array(dispatcher.account.settled, int),
    )
    draws = settled[:0]
    if audit is not None:
        draws = settled[(settled >= audit["first"]) & (table.x[settled] == table.x[audit["like"]]).all(1)]
        draws = draws[np.isfinite(table.answer.value[draws])]
    if not len(draws):
        places = np.array([_belief(dispatcher, spares)]) if len(settled) else settled
        return places, table[places], np.inf
    answer, last = table[draws].answer, table[draws[-1:]]
    mean = replace(answer.cast(lambda part: part.mean(0)[None]), aux=last.answer.aux)
    error = answer.value.std(ddof=1) / math.sqrt(len(draws)) if len(draws) > 1 else np.inf
    return draws[-1:], replace(last, answer=mean), error
