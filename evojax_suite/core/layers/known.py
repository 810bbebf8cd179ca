"""Earlier evaluations in a run: they take the places of an algorithm's first rows, and cost nothing."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.layers.layer import Layer, best_of, found, reaches
from evojax_suite.core.perturbed import is_implicit
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import search_coordinates
from evojax_suite.core.state import Known, Run, State, affordable, bounded_constraints
from evojax_suite.core.status import Status
from evojax_suite.core.trees import select
from evojax_suite.core.trials import DONE


@dataclasses.dataclass(frozen=True)
class Seeding(Layer):
    """Keeps `Run.known`."""

    seeds: Any
    """`Trials` from `known.seeds`. Only `begin` reads them."""

    def begin(self, state: State) -> State:
        space, points, answer = state.run.space, self.seeds.x, self.seeds.answer
        x = search_coordinates(space, jnp.asarray(points))
        present = jnp.asarray(self.seeds.state) == DONE
        score = Score.of(state.sign * answer.value, answer.violation(jnp), present)
        known = Known(
            rows=Population(x=space.clip(x), score=score),
            constraints=None if answer.constraints is None else bounded_constraints(answer.constraints),
            seeds=present.sum(dtype=np.int32),
            given=present[:0],
            points=None if space.log is None else jnp.asarray(points, space.point_dtype),
        )
        best, space = best_of(state.run.best, known.rows), replace(space, start=known.rows.x[0])
        # A front is read from the algorithm, which has yet to be told of them.
        reached = reaches(best.score, None if self.algorithm.multi else state.target)
        status = jnp.where(reached, np.int32(Status.TARGET), state.status)
        run = replace(state.run, space=space, best=best, known=known)
        state = self.inner.begin(replace(state, run=run, status=status))
        places = 0 if is_implicit(state.x) else self._now(state).seeds(state.search, run)
        return self._seeded(state, replace(known, seeds=jnp.minimum(known.seeds, places)))

    def tell(self, state: State, score: Score) -> State:
        run, known = state.run, _known(state.run)
        places = _places(run, len(state.x))
        if run.constraints is not None and known.constraints is not None:
            run = run.with_constraints(select(known.given, known.constraints[places], run.constraints))
        score = select(known.given, known.rows.score[places], score)
        return self._seeded(self.inner.tell(replace(state, run=run), score), known)

    def result(self, state: State) -> Any:
        """A known point comes back as it was given, since a value or a constraint may jump there."""
        result, known = self.inner.result(state), _known(state.run)
        if known.points is None:
            return result
        best, valid = found(self.algorithm, state)
        rows = known.rows[:1] if valid is None else known.rows
        own, values = (each.score.value.reshape(*each.x.shape[:-1], -1) for each in (best, rows))
        same = (best.x[..., None, :] == rows.x).all(-1) & (own[..., None, :] == values).all(-1)
        return replace(result, x=select(same.any(-1), known.points[same.argmax(-1)], result.x))

    def _now(self, state: State) -> Any:
        return self.algorithm.at(state.run.generation, state.x.dtype)

    def _seeded(self, state: State, known: Known) -> State:
        """With known points in their places, and the budget going to the other rows."""
        run, wanted = state.run, self._now(state).wanted(state.search, state.run)
        places = _places(run, len(state.x))
        given = (places < known.seeds) & wanted
        live = affordable(wanted & ~given, len(places), run) & ~state.done
        return replace(
            state,
            run=replace(run, known=replace(known, given=given)),
            x=state.x if is_implicit(state.x) else select(given, known.rows.x[places], state.x),
            live=jnp.where(given.any(), live, state.live),
        )


def _known(run: Run) -> Known:
    assert run.known is not None
    return run.known


def _places(run: Run, rows: int) -> Array:
    return jnp.minimum(run.generation, len(_known(run).rows)) * rows + jnp.arange(rows, dtype=jnp.int32)
