"""A fit's residuals at its best point, and its covariance, whatever the algorithm.

The search leaves a few evaluations unspent. When it ends, they go to a survey round the best point.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core import differences
from evojax_suite.core import survey as surveys
from evojax_suite.core.fit import Fit
from evojax_suite.core.layers.layer import Layer, best_of, reaches
from evojax_suite.core.losses import Loss
from evojax_suite.core.perturbed import is_implicit
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import Space, own_values, switched_on
from evojax_suite.core.state import State, affordable, bounded_constraints
from evojax_suite.core.status import Status
from evojax_suite.core.survey import Survey
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import covariance, ranges
from evojax_suite.kernels.batching import cond_any

MOST_VARIABLES = 2_000
"""For a covariance."""
# In evaluations for each variable: the budgets from which the survey has 1, 3 and 5 of them.
_LEAST, _FAIR, _AMPLE = 3, 20, 60
_RUNNING, _TIME = np.int32(Status.RUNNING), np.int32(Status.TIME)


@pytree
class Ending:
    survey: Survey
    budget: Array
    """The whole of it."""
    status: Array
    """That with which the search has ended, if it has."""
    wanted: Array
    """The search's own rows, should it be given more time."""


@pytree
class Fitted:
    answers: Array
    """The best point's residuals, and then its constraint values."""
    ending: Ending | None

    @property
    def is_surveying(self) -> Array | bool:
        """Whether the rows are the survey's."""
        return False if self.ending is None else self.ending.status != _RUNNING


@dataclasses.dataclass(frozen=True)
class Fitting(Layer):
    """Keeps `State.fit`, and gives the algorithm `Run.residuals`."""

    loss: Loss
    count: int
    columns: int
    pairs: int
    """How many residuals, constraint values and equalities a point has."""
    timed: bool
    may_go_on: bool
    """Whether a run that has ended may be given more time, or a larger budget."""

    def begin(self, state: State) -> State:
        run, space = state.run, state.run.space
        state = self.inner.begin(
            replace(state, run=replace(run, residuals=jnp.zeros((0, self.count), space.dtype)))
        )
        answers, ending = jnp.zeros(self.count + self.columns, space.dtype), None
        if space.dim <= MOST_VARIABLES and not is_implicit(state.x):
            survey = surveys.begin(space.centre, answers, jnp.bool_(True), space)
            ending = Ending(survey=survey, budget=run.budget, status=jnp.asarray(_RUNNING), wanted=state.live)
            run = replace(state.run, budget=_searched(run.budget, space))
            state = replace(state, run=run, live=affordable(state.live, len(state.x), run))
        return replace(state, fit=Fitted(answers=answers, ending=ending))

    def ask(self, state: State) -> tuple[Any, Array | None]:
        (x, keys), ending, space = self.inner.ask(state), state.fit.ending, state.run.space
        if ending is None:
            return x, keys
        rows = space.clip(surveys.asked(ending.survey, len(x), jnp.int32(0), space)[0])
        return jnp.where(state.fit.is_surveying, rows, x), keys

    def tell(self, state: State, score: Score) -> State:
        answer, run = state.answer, state.run
        answers = jnp.where(score.usable[:, None], ranges.finite(answer.residuals), 0)
        own = replace(state, run=replace(run, residuals=self.loss.tamed(answers, jnp)))
        after = self.inner.tell(own, score)
        after = replace(after, run=replace(after.run, residuals=run.residuals))
        if self.columns:
            answers = jnp.hstack([answers, bounded_constraints(answer.constraints)])
        row = score.best()
        fit = replace(
            state.fit, answers=jnp.where(score[row].beats(run.best.score), answers[row], state.fit.answers)
        )
        if fit.ending is None:
            return replace(after, fit=fit)

        ended = after.status
        if self.timed:
            is_late = (run.planned < run.budget) & (after.run.evaluations >= run.planned)
            ended = jnp.where((ended == _RUNNING) & is_late, _TIME, ended)
        if self.may_go_on:
            # Otherwise what the algorithm makes of the survey's rows is never used.
            kept = select(state.fit.is_surveying, (state.search, state.x), (after.search, after.x))
            after = replace(after, search=kept[0], x=kept[1])
        now = after.run.best, fit.ending, after.live, after.status
        best, ending, live, status = cond_any(
            (state.fit.is_surveying | (ended != _RUNNING)) & ~state.done,
            lambda: self._surveyed(
                state, replace(after, fit=fit), Population(x=self.ask(state)[0], score=score), answers, ended
            ),
            now,
        )
        live, status = live & ~state.done, jnp.where(state.done, state.status, status)
        return replace(
            after,
            run=replace(after.run, best=best),
            live=live,
            status=status,
            fit=replace(fit, ending=ending),
        )

    def result(self, state: State) -> Any:
        result, best = self.inner.result(state), state.run.best.score
        has_value = abs(best.value) < ranges.largest(best.value.dtype)
        residuals = jnp.where(has_value, state.fit.answers[: self.count], jnp.nan)
        return Fit(
            **vars(result), residuals=residuals, covariance=state.fit.ending and self._covariance(state)
        )

    def paced(self, state: Any, horizon: Any) -> State:
        """A run that ended for time goes on if it has more."""
        ending, run = state.fit.ending, state.run
        if ending is not None:
            has_time = (horizon >= run.budget) | (horizon - run.evaluations > _AMPLE * run.best.x.shape[-1])
            again = (state.status == _TIME) & has_time & (run.evaluations < run.budget)
            live = ending.wanted & (ending.wanted.cumsum(-1) <= (run.budget - run.evaluations)[:, None])
            state = replace(
                state,
                status=np.where(again, _RUNNING, state.status),
                live=np.where(again[:, None], live, state.live),
                fit=replace(
                    state.fit, ending=replace(ending, status=np.where(again, _RUNNING, ending.status))
                ),
            )
        return self.inner.paced(state, horizon)

    def extended(self, state: State, budget: Array) -> State:
        """A survey that is under way is dropped."""
        ending, state = state.fit.ending, self.inner.extended(state, budget)
        if ending is None:
            return state
        was_ending = ending.status == Status.BUDGET.value
        ending = replace(ending, budget=budget, status=jnp.where(was_ending, _RUNNING, ending.status))
        run = replace(state.run, budget=_searched(budget, state.run.space))
        return replace(state, run=run, live=state.live & ~was_ending, fit=replace(state.fit, ending=ending))

    def _surveyed(
        self, before: State, after: State, told: Population, answers: Array, status: Array
    ) -> tuple[Population, Ending, Array, Array]:
        """The best point, the ending, its live rows and the status, once the search has ended."""
        run, old, space, begins = after.run, before.fit.ending, after.run.space, ~before.fit.is_surveying
        best, rounds = select(begins, run.best, best_of(before.run.best, told)), _rounds(old.budget, space)
        first = surveys.begin(space.rounded(best.x), after.fit.answers, rounds == 1, space)
        has_value = abs(told.score.value) < ranges.largest(space.dtype)
        new = select(
            begins,
            replace(old, survey=first, status=status, wanted=after.live),
            replace(old, survey=surveys.told(old.survey, answers, has_value, self.count, space)),
        )
        wanted = surveys.asked(new.survey, len(told), rounds, space)[1]
        live = affordable(wanted, len(told), replace(run, budget=new.budget))
        status = jnp.where(reaches(best.score, after.target), Status.TARGET.value, new.status)
        return best, new, live, jnp.where(live.any(), _RUNNING, status).astype(np.int32)

    def _covariance(self, state: State) -> Array:
        survey, space, count = state.fit.ending.survey, state.run.space, self.count
        x, residuals, reach = survey.x, survey.answers[:count], surveys.reach(survey, space)
        slopes, error = surveys.slopes(survey, count, space)
        jacobian, normals, is_real = slopes[:, :count], slopes[:, count:], differences.free(space)
        is_real = is_real & switched_on(space, x) if space.conditions else is_real
        free = is_real & (jnp.minimum(x - space.low, space.high - x) > reach / 10)
        is_active = survey.answers[count:] + (abs(normals) * reach[:, None]).max(0) >= 0
        is_active |= np.arange(self.columns) >= self.columns - 2 * self.pairs

        is_felt = error < 0.1
        tolerance = 3 * error.max(where=free & is_felt, initial=space.eps)
        inverse, is_loose, rank = covariance.of_fit(
            jacobian * is_felt[:, None], normals * is_active[None], free, tolerance
        )
        unit = 1 if space.log is None else jnp.where(space.log, own_values(space, x).astype(x.dtype), 1)
        variance = self.loss.variance(residuals, rank.astype(x.dtype), jnp)
        is_loose = (is_loose | (variance == jnp.inf)) & free
        is_measured = state.done & state.run.best.score.feasible & state.fit.is_surveying
        is_measured &= jnp.all((survey.rounds > 0) | ~free)
        is_known = (space.width == 0) | (free & ~is_loose & is_measured)
        matrix = jnp.where(inverse == 0, 0, variance * (inverse * unit).T * unit)
        matrix = jnp.where(is_known[:, None] & is_known[None], matrix, jnp.nan)
        return jnp.where(jnp.diag(is_loose & is_measured), jnp.inf, matrix)


def _searched(budget: Array, space: Space) -> Array:
    """The part of it that is not kept for the survey."""
    return budget - _rounds(budget, space) * differences.free(space).sum(dtype=np.int32)


def _rounds(budget: Array, space: Space) -> Array:
    """The survey's evaluations for each real variable."""
    free = differences.free(space).sum(dtype=np.int32)
    rounds = jnp.where(
        budget >= _AMPLE * free, 5, jnp.where(budget >= _FAIR * free, 3, budget > _LEAST * free)
    )
    return rounds.astype(np.int32)
