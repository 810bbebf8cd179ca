"""The function's other outputs, kept for every point that may become part of the result.

Algorithms move their points about and know nothing of these. So each entry bears a mark of its point, by
which it is found again after every batch.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.layers.audits import SEARCH
from evojax_suite.core.layers.layer import Layer
from evojax_suite.core.perturbed import is_implicit
from evojax_suite.core.populations import stored_rows, stores_points
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import State
from evojax_suite.core.trees import pytree, take
from evojax_suite.kernels import random


@pytree
class Outputs:
    """An entry for each point."""

    marks: Array
    score: Score
    aux: Any

    def at(self, points: Population, by_value: bool) -> "Outputs":
        """These points'. Of several, the first that did not fail or, `by_value`, that has the score."""
        marks, score = random.marks(points.x), points.score
        is_same = (marks[:, None] == self.marks).all(-1) & self.score.evaluated
        is_right = self.score.usable
        if by_value:
            is_right = score.value[:, None] == self.score.value
            is_right = is_right.reshape(*is_same.shape, -1).all(-1) & (
                score.penalty[:, None] == self.score.penalty
            )
        return take(self, jnp.argmax(is_same * (1 + is_right), 1))


@dataclasses.dataclass(frozen=True)
class Keeping(Layer):
    """Keeps `State.outputs`."""

    blank: Any
    """One point's aux. Only `begin` reads it."""

    def begin(self, state: State) -> State:
        held = self._held(state := self.inner.begin(state))
        aux = jax.tree.map(lambda leaf: jnp.zeros((len(held), *leaf.shape), leaf.dtype), self.blank)
        nothing = Population.unscored(held.x, state.run.objectives).score
        return replace(
            state, outputs=Outputs(marks=jnp.zeros((len(held), 2), np.uint32), score=nothing, aux=aux)
        )

    def tell(self, state: State, score: Score) -> State:
        after, rows, aux = self.inner.tell(state, score), self.inner.ask(state)[0], state.answer.aux
        if is_implicit(state.x):  # only the best row can have been kept
            row, is_audit = score.best()[None], state.noise is not None and state.noise.phase != SEARCH
            is_kept = is_audit | score[row].beats(state.run.best.score)
            rows, aux = jnp.where(is_audit, rows.centre, after.run.best.x)[None], take(aux, row)
            score = jax.tree.map(
                lambda own, none: jnp.where(is_kept, own, none), score[row], Score.unknown((1,), rows.dtype)
            )
        told = Outputs(marks=random.marks(rows), score=score, aux=aux)
        both = jax.tree.map(lambda new, old: jnp.concatenate([new, old]), told, state.outputs)
        return replace(after, outputs=both.at(self._held(after), by_value=state.noise is None))

    def result(self, state: State) -> Any:
        points, valid, _ = self.inner.found(state)
        aux = state.outputs.at(points[None] if valid is None else points, by_value=state.noise is None).aux
        return replace(self.inner.result(state), aux=take(aux, 0) if valid is None else aux)

    def _held(self, state: State) -> Population:
        run, noise, algorithm = state.run, state.noise, self.algorithm
        held = [run.best[None]]
        if algorithm.multi:
            held.append(algorithm.at(run.generation, state.x.dtype).front(state.search))
        if (algorithm.multi or noise is not None) and stores_points(state.search, run.space.dim):
            held.append(stored_rows(state.search, run.space.dim))
        if noise is not None:
            held += [noise.answer[None], noise.shortlist]
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *held)
