"""A campaign's result, from its trials alone."""

from typing import Any

import jax
import numpy as np

from evojax_suite.campaign import audit
from evojax_suite.campaign.desk import Desk
from evojax_suite.core.result import ParetoResult, Result
from evojax_suite.core.space import Space, own_values
from evojax_suite.core.task import Task
from evojax_suite.core.trees import take
from evojax_suite.dispatch import standings
from evojax_suite.evaluate.cloakroom import Cloakroom
from evojax_suite.runner.solve import as_asked, on_device, with_calls


def fields_of(desk: Desk) -> tuple[np.ndarray, dict[str, Any]]:
    """Within `Desk.synced`: the places of the best trials, and the result's fields with flat points."""
    task, places, noise = desk.task, desk.dispatcher.leader, {}
    leaders = desk.ledger.table[places]
    if desk.terms["noisy"]:
        places, leaders, noise["standard_error"] = audit.measured(desk.file, desk.dispatcher, desk.spares)
    centre = own_values(task.space, task.space.centre, np)
    slots = None if task.objectives == 1 else max(len(places), 1)
    fields = standings.reported(leaders, task, desk.status, centre, slots) | noise
    fields |= {"evaluations": np.int32(desk.account.paid), "status": np.int32(fields["status"])}
    return places, fields | {"maximize": task.maximize}


def result_of(desk: Desk, space: Space) -> Any:
    """With points shaped like this space."""
    with desk.synced():
        fields, trials, cloakroom = fields_of(desk)[1], desk.ledger.settled(0), Cloakroom()
        if desk.terms["has_aux"]:
            tickets = trials.answer.aux[trials.answer.aux > 0]
            objects = [*map(desk.aux, tickets.tolist())]
            cloakroom.restore({"tickets": tickets, "owners": 0 * tickets, "objects": objects})
    kind = Result if desk.task.objectives == 1 else ParetoResult
    result = kind(**fields, labels=space.kinds.labels if space.kinds else None)
    result = with_calls(take(jax.tree.map(np.asarray, result), None), trials, 1)
    result = on_device(as_asked(result, Task(space=space.widened())))
    return cloakroom.handed_back(result) if desk.terms["has_aux"] else result
