"""A fit's residuals at its best point, and its covariance, whatever the algorithm.

The search leaves a few evaluations unspent. When it ends, they measure the Jacobian at the best point: by
forward differences, or, if the budget is ample, by those and then by central ones that they have sized.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core import differences
from evojax_suite.core.differences import Stencil
from evojax_suite.core.fit import Fit
from evojax_suite.core.layers.layer import Layer, best_of, reaches
from evojax_suite.core.losses import Loss
from evojax_suite.core.perturbed import is_implicit
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import Space, own_values
from evojax_suite.core.state import State, affordable, bounded_constraints
from evojax_suite.core.status import Status
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import covariance, ranges
from evojax_suite.kernels.batching import cond_any

MOST_VARIABLES = 2_000
"""For a covariance."""
# In evaluations for each variable: the least budget that can spare any, and one that is ample.
_LEAST, _AMPLE = 3, 40
_RUNNING, _TIME = np.int32(Status.RUNNING), np.int32(Status.TIME)


@pytree
class Survey:
    """The differences round the best point."""

    x: Array
    answers: Array
    stencil: Stencil
    earlier: tuple[Array, Array]
    """The forward differences' offsets and answers, for a variable whose central ones fail."""
    budget: Array
    """The whole of it."""
    ending: Array
    """The status with which the search has ended, if it has."""
    wanted: Array
    """The search's own rows, should it be given more time."""


@pytree
class Fitted:
    answers: Array
    """The best point's residuals, and then its constraint values."""
    survey: Survey | None

    @property
    def is_surveying(self) -> Array | bool:
        """Whether the rows are the survey's."""
        return False if self.survey is None else self.survey.ending != _RUNNING


@dataclasses.dataclass(frozen=True)
class Fitting(Layer):
    """Keeps `State.fit`, and gives the algorithm `Run.residuals`."""

    loss: Loss
    count: int
    columns: int
    pairs: int
    """How many residuals, constraint values and equalities a point has."""
    timed: bool

    def begin(self, state: State) -> State:
        run, space = state.run, state.run.space
        state = self.inner.begin(
            replace(state, run=replace(run, residuals=jnp.zeros((0, self.count), space.dtype)))
        )
        answers, survey = jnp.zeros(self.count + self.columns, space.dtype), None
        if space.dim <= MOST_VARIABLES and not is_implicit(state.x):
            stencil = _unanswered(differences.empty(space, len(answers)))
            survey = Survey(
                x=space.centre,
                answers=answers,
                stencil=stencil,
                earlier=_forward(stencil),
                budget=run.budget,
                ending=jnp.asarray(_RUNNING),
                wanted=state.live,
            )
            run = replace(state.run, budget=run.budget - _reserve(run.budget, space))
            state = replace(state, run=run, live=affordable(state.live, len(state.x), run))
        return replace(state, fit=Fitted(answers=answers, survey=survey))

    def ask(self, state: State) -> tuple[Any, Array | None]:
        (x, keys), survey = self.inner.ask(state), state.fit.survey
        if survey is None:
            return x, keys
        rows = state.run.space.clip(differences.asked(survey.stencil, survey.x, len(x))[0])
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
        if fit.survey is None:
            return replace(after, fit=fit)

        ending = after.status
        if self.timed:
            is_late = (run.planned < run.budget) & (after.run.evaluations >= run.planned)
            ending = jnp.where((ending == _RUNNING) & is_late, _TIME, ending)
            # Otherwise what the algorithm makes of the survey's rows is never used.
            kept = select(state.fit.is_surveying, (state.search, state.x), (after.search, after.x))
            after = replace(after, search=kept[0], x=kept[1])
        now = after.run.best, fit.survey, after.live, after.status
        best, survey, live, status = cond_any(
            (state.fit.is_surveying | (ending != _RUNNING)) & ~state.done,
            lambda: self._surveyed(
                state, replace(after, fit=fit), Population(x=self.ask(state)[0], score=score), answers, ending
            ),
            now,
        )
        live, status = live & ~state.done, jnp.where(state.done, state.status, status)
        return replace(
            after,
            run=replace(after.run, best=best),
            live=live,
            status=status,
            fit=replace(fit, survey=survey),
        )

    def result(self, state: State) -> Any:
        result, best = self.inner.result(state), state.run.best.score
        has_value = abs(best.value) < ranges.largest(best.value.dtype)
        residuals = jnp.where(has_value, state.fit.answers[: self.count], jnp.nan)
        return Fit(
            **vars(result), residuals=residuals, covariance=state.fit.survey and self._covariance(state)
        )

    def paced(self, state: Any, horizon: Any) -> State:
        """A run that ended for time goes on if it has more."""
        survey, run = state.fit.survey, state.run
        if survey is not None:
            has_time = (horizon >= run.budget) | (horizon - run.evaluations > _AMPLE * survey.x.shape[-1])
            again = (state.status == _TIME) & has_time & (run.evaluations < run.budget)
            live = survey.wanted & (survey.wanted.cumsum(-1) <= (run.budget - run.evaluations)[:, None])
            state = replace(
                state,
                status=np.where(again, _RUNNING, state.status),
                live=np.where(again[:, None], live, state.live),
                fit=replace(
                    state.fit, survey=replace(survey, ending=np.where(again, _RUNNING, survey.ending))
                ),
            )
        return self.inner.paced(state, horizon)

    def _surveyed(
        self, before: State, after: State, told: Population, answers: Array, ending: Array
    ) -> tuple[Population, Survey, Array, Array]:
        """The best point, the survey, its live rows and the status, once the search has ended."""
        run, old, space, begins = after.run, before.fit.survey, after.run.space, ~before.fit.is_surveying
        has_value = abs(told.score.value) < ranges.largest(space.dtype)
        stencil, complete, _ = differences.told(old.stencil, answers, has_value, old.x, space)
        best = select(begins, run.best, best_of(before.run.best, told))
        first = replace(
            old, x=space.rounded(best.x), answers=after.fit.answers, ending=ending, wanted=after.live
        )
        new = select(begins, first, replace(old, stencil=stencil))

        is_ample = new.budget >= _AMPLE * differences.free(space).sum()
        steps = jnp.where(
            begins,
            differences.usual_steps(new.x, 0.0, is_ample, space),
            self._central_steps(new, space),
        )
        following = _unanswered(differences.along_axes(stencil, new.x, steps, ~begins, space))
        goes_on = begins | (complete & is_ample & ~stencil.central)
        earlier = select(goes_on, _forward(select(begins, following, stencil)), old.earlier)
        new = replace(new, stencil=select(goes_on, following, stencil), earlier=earlier)
        wanted = differences.asked(new.stencil, new.x, len(told))[1] & (_reserve(new.budget, space) > 0)
        live = affordable(wanted, len(told), replace(run, budget=new.budget))
        status = jnp.where(reaches(best.score, after.target), Status.TARGET.value, new.ending)
        return best, new, live, jnp.where(live.any(), _RUNNING, status).astype(np.int32)

    def _central_steps(self, survey: Survey, space: Space) -> Array:
        """A tenth of a deviation beats a simulator's jitter, and is linear if a covariance means anything."""
        residuals = survey.answers[: self.count]
        slopes = differences.slopes(survey.stencil, survey.answers, space)[: self.count]
        sizes, squares = jnp.sqrt(jnp.sum(slopes**2, 0)), jnp.sum(residuals**2)
        steps = differences.steps_for_residuals(survey.x, sizes, squares, jnp.bool_(True), space)
        tenth = jnp.fmin(
            0.1 * jnp.sqrt(squares / self.count) / sizes, 1e-3 * differences.size_of(survey.x, space)
        )
        return jnp.maximum(steps, tenth)

    def _covariance(self, state: State) -> Array:
        survey, space, count = state.fit.survey, state.run.space, self.count
        stencil, x, residuals = _completed(survey), survey.x, survey.answers[: self.count]
        slopes, reach = differences.slopes(stencil, survey.answers, space).T, abs(stencil.offsets[0])
        jacobian, normals, is_real = slopes[:, :count], slopes[:, count:], differences.free(space)
        free = is_real & (jnp.minimum(x - space.low, space.high - x) > reach / 10)
        is_active = survey.answers[count:] + (abs(normals) * reach[:, None]).max(0) >= 0
        is_active |= np.arange(self.columns) >= self.columns - 2 * self.pairs

        error = differences.error(stencil, survey.answers, jacobian, x, space)
        is_felt = error < 0.1
        tolerance = 3 * error.max(where=free & is_felt, initial=space.eps)
        inverse, is_loose, rank = covariance.of_fit(
            jacobian * is_felt[:, None], normals * is_active[None], free, tolerance
        )
        unit = 1 if space.log is None else jnp.where(space.log, own_values(space, x).astype(x.dtype), 1)
        variance = self.loss.variance(residuals, rank.astype(x.dtype), jnp)
        is_loose = (is_loose | (variance == jnp.inf)) & free
        is_measured = state.done & state.run.best.score.feasible & state.fit.is_surveying
        is_measured &= jnp.all(differences.is_answered(stencil) | ~free)
        is_known = (space.width == 0) | (free & ~is_loose & is_measured)
        matrix = jnp.where(inverse == 0, 0, variance * (inverse * unit).T * unit)
        matrix = jnp.where(is_known[:, None] & is_known[None], matrix, jnp.nan)
        return jnp.where(jnp.diag(is_loose & is_measured), jnp.inf, matrix)


def _reserve(budget: Array, space: Space) -> Array:
    free = differences.free(space).sum(dtype=np.int32)
    return free * jnp.where(budget >= _AMPLE * free, 3, budget > _LEAST * free).astype(np.int32)


def _forward(stencil: Stencil) -> tuple[Array, Array]:
    return stencil.offsets[0], stencil.table[: stencil.offsets.shape[1]]


def _completed(survey: Survey) -> Stencil:
    stencil = survey.stencil
    offsets, table = select(differences.is_answered(stencil), _forward(stencil), survey.earlier)
    return replace(
        stencil, offsets=stencil.offsets.at[0].set(offsets), table=stencil.table.at[: len(table)].set(table)
    )


def _unanswered(stencil: Stencil) -> Stencil:
    return replace(stencil, table=jnp.full_like(stencil.table, ranges.largest(stencil.table.dtype)))
