"""In `minimize_diverse`, each row is filed under its cell before the algorithm is told of it."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.archive import Archive
from evojax_suite.core.elites import Elites
from evojax_suite.core.layers.layer import Layer, best_of, reaches, reported
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import own_values, search_coordinates
from evojax_suite.core.state import State
from evojax_suite.core.status import Status
from evojax_suite.core.trees import pytree, select, take
from evojax_suite.core.trials import DONE


@pytree
class CellOutputs:
    aux: Any
    """With a row for each cell."""


@dataclasses.dataclass(frozen=True)
class Filing(Layer):
    """Keeps `Run.elites`, and `State.outputs` if there is an aux. Only `begin` reads these fields."""

    cells: Any
    known: Any
    """`Trials` from `known.seeds`, or None."""
    blank: Any
    """One point's aux, or None."""

    def begin(self, state: State) -> State:
        state = with_elites(state, Elites.empty(self.cells, state.sign, state.run.space))
        state = self.inner.begin(state if self.known is None else self._seeded(state))
        count, rows = self.cells.count, len(state.x)
        aux = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), self.blank)
        elites = replace(state.run.map, places=jnp.full(rows, count, np.int32), won=jnp.zeros(rows, bool))
        return replace(with_elites(state, elites), outputs=None if aux is None else CellOutputs(aux=aux))

    def tell(self, state: State, score: Score) -> State:
        elites, measures = state.run.map, state.answer.measures
        elites = elites.after(Population(x=state.x, score=score), measures, elites.places_of(score, measures))
        return self.inner.tell(filed(state, elites), score)

    def result(self, state: State) -> Any:
        return archive_of(state, state.run.map.rows.score.value)

    def _seeded(self, state: State) -> State:
        space, answer, elites = state.run.space, self.known.answer.if_measured(jnp), state.run.map
        score = Score.of(state.sign * answer.value, answer.violation(jnp), self.known.state == DONE)
        rows = Population(x=space.clip(search_coordinates(space, jnp.asarray(self.known.x))), score=score)
        measures, best = jnp.asarray(answer.measures), best_of(state.run.best, rows)
        elites = elites.after(rows, measures, elites.places_of(score, measures))
        if space.log is not None:
            own = elites.entered(elites.rows.x, jnp.asarray(self.known.x))
            elites = replace(elites, given=(elites.rows, own))
        status = jnp.where(reaches(best.score, state.target), np.int32(Status.TARGET), state.status)
        return replace(state, run=replace(state.run, best=best, elites=elites), status=status)


def with_elites(state: State, elites: Elites) -> State:
    """The state with these."""
    return replace(state, run=replace(state.run, elites=elites))


def filed(state: State, elites: Elites) -> State:
    """The state with the elites after its batch, and with the aux of those that are new."""
    outputs = state.outputs and CellOutputs(aux=elites.entered(state.outputs.aux, state.answer.aux))
    return replace(with_elites(state, elites), outputs=outputs)


def archive_of(state: State, values: Array, errors: Array | None = None) -> Archive:
    """The result, with these values for the elites. Cells that are not filled repeat the best point."""
    elites, space = state.run.map, state.run.space
    score, filled = replace(elites.rows.score, value=values), elites.rows.score.feasible
    first = score.best()
    best = reported(state, select(score[first].usable, elites.rows[first], state.run.best), None)

    def or_nan(array: Array) -> Array:
        return select(filled, array, jnp.full_like(array, jnp.nan))

    x, aux = own_values(space, space.clip(elites.rows.x)), state.outputs and state.outputs.aux
    if elites.given is not None:  # a known point comes back as it was given, since its cell may end there
        known, own = elites.given
        is_same = (known.x == elites.rows.x).all(1) & (known.score.value == score.value)
        x = select(is_same, own.astype(x.dtype), x)
    fields = vars(best) | {
        "x": select(filled, x, select(score[first].usable, x[first], best.x)[None]),
        "fun": or_nan(state.sign * score.raw()[0]),
        "violation": jnp.where(filled, 0, best.violation),
        "standard_error": errors if errors is None else or_nan(errors),
        "aux": select(filled, aux, take(aux, first[None])),
    }
    return Archive(**fields, measures=or_nan(elites.measures), filled=filled, cells=elites.cells)
