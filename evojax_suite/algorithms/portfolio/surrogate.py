"""The default's opening when evaluations are few: the Bayesian search of `gp`."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_suite.algorithms.bayesian import model as models
from evojax_suite.algorithms.bayesian.model import DESIGN, POINTS, Model
from evojax_suite.algorithms.portfolio import zoom
from evojax_suite.algorithms.portfolio.part import Adviser, Chore, Part, Turn
from evojax_suite.algorithms.portfolio.schedule import Stage, Verdict, may_model
from evojax_suite.core import differences
from evojax_suite.core.moves import Entries
from evojax_suite.core.space import Space
from evojax_suite.core.state import Run
from evojax_suite.core.task import Task
from evojax_suite.core.trees import is_traced, pytree
from evojax_suite.kernels import random

# Without integers, the most variables, and the most evaluations for each.
_MOST_REALS, _FEW = 20, 40


@pytree
class Modelling:
    model: Model
    rows: Array
    wanted: Array


def suits(space: Space) -> bool:
    """Whether such a space can have it. Among orders alone, a walk gets further from the start."""
    return models.suits(space) and sum(stop - start for start, stop in space.permutations) < space.dim


def opens_for_reals(task: Task) -> bool:
    """Whether a job without integers has it. A fit needs fewer points, and an equality finer ones."""
    space, budget = task.space, task.first_budget or task.budget
    if budget is None or is_traced(budget) or task.loss or "equalities" in task.limits:
        return False
    if space.start is not None or task.known is not None:  # the user's point is refined before all else
        return False
    is_plain_box = space.is_box and (is_traced(space) or not zoom.may_be_vast(space))
    return is_plain_box and space.dim <= _MOST_REALS and bool(DESIGN < budget <= _FEW * space.dim)


def allowance(budget: Any, space: Space, xp: Any) -> Any:
    """Its evaluations. If there are enough, some are left for descents, which find the last digits."""
    if space.integer is None:
        # A dozen gradients' worth make a useful descent, and the model needs about so many to show a basin.
        spare, basin = budget - 12 * space.dim, 20 + 4 * space.dim
        return xp.minimum(POINTS, xp.where(spare <= 3 * DESIGN, budget, xp.minimum(spare, basin)))
    if space.conditions:  # no other search would know which points are the same
        return xp.where(may_model(budget), budget, POINTS)
    return xp.minimum(POINTS, xp.where(differences.free(space).any(), budget - budget // 4, budget))


class Surrogate(Part[Modelling]):
    name, stages = "surrogate", (Stage.SURROGATE,)
    seldom, rare = (), ("propose",)
    chores = (
        Chore("propose", lambda state, _: state.model.count >= DESIGN, lambda *args: _promising(*args)),
    )

    def suits(self, run: Run) -> bool:
        return suits(run.space)

    def blank(self, turn: Turn) -> Modelling:
        return _designing(models.blank(turn.key, POINTS, turn.run), turn)

    def propose(self, state: Modelling, turn: Turn) -> tuple[Modelling, Array, Array]:
        return state, state.rows, state.wanted

    def learn(self, state: Modelling, turn: Turn) -> tuple[Modelling, Verdict]:
        run, model = turn.run, models.including(state.model, turn.told, turn.run.constraints, turn.space)
        spent = jnp.maximum(turn.schedule.spent, run.evaluations)  # with others' points, and remembered ones
        # At the budget's end it keeps its turn, in case that is raised.
        over = (spent >= allowance(run.budget, turn.space, jnp)) & (run.evaluations < run.budget)
        return _designing(model, turn), Verdict(over=over)


class KnownPoints(Adviser):
    """Puts them in its table."""

    name, stages, after, uses = "points", (Stage.SURROGATE,), "recall", ("surrogate",)

    def advise(self, states: Entries, turn: Turn) -> Entries:
        return {
            "surrogate": _designing(
                models.recalling(states["surrogate"].model, states["known"], turn.space), turn
            )
        }


def _designing(model: Model, turn: Turn) -> Modelling:
    """With the rows that it asks for until it can be fitted."""
    rows = models.designed(random.fold_in(turn.key, 1), model, turn.rows, turn.space)
    return Modelling(
        model=model, rows=rows, wanted=jnp.arange(turn.rows) < jnp.maximum(DESIGN - model.count, turn.at_once)
    )


def _promising(old: Modelling, turn: Turn) -> Modelling:
    """As many rows as are evaluated at once."""
    model, rows, _ = models.proposed(turn.key, old.model, turn.at_once, turn.at_once, turn.space)
    return replace(
        old,
        model=model,
        rows=old.rows.at[: turn.at_once].set(rows),
        wanted=jnp.arange(turn.rows) < turn.at_once,
    )
