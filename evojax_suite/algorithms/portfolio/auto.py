"""The default algorithm: a few searches that fail on different problems, each run for as long as it pays.

The parts below take turns, and schedule.py says whose turn is next. A job has those that suit it, and on a
CPU it compiles only those that get a turn.
"""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.algorithms.local.gauss_newton import interpolates
from evojax_suite.algorithms.portfolio import neighbours, noisy_large, surrogate, walk_rules, zoom
from evojax_suite.algorithms.portfolio import schedule as schedules
from evojax_suite.algorithms.portfolio.descent import Descents, KnownSlopes
from evojax_suite.algorithms.portfolio.evolution import Evolution
from evojax_suite.algorithms.portfolio.fits import Fits
from evojax_suite.algorithms.portfolio.lines import LineSearches
from evojax_suite.algorithms.portfolio.model import QuadraticModel
from evojax_suite.algorithms.portfolio.noisy import NoisyES, NoisyState
from evojax_suite.algorithms.portfolio.part import Turn
from evojax_suite.algorithms.portfolio.probe import Probe
from evojax_suite.algorithms.portfolio.sampling import DiagonalSampling, HessianShape, Sampling
from evojax_suite.algorithms.portfolio.scan import Scan
from evojax_suite.algorithms.portfolio.schedule import DESCENDING, LINES, PROBE, SAMPLING, Stage
from evojax_suite.algorithms.portfolio.stretching import Stretching
from evojax_suite.algorithms.portfolio.surrogate import KnownPoints, Surrogate
from evojax_suite.algorithms.portfolio.turns import SCHEDULE, Team
from evojax_suite.algorithms.portfolio.walk import Walk
from evojax_suite.core.moves import COMMON, Entries, InMoves, Move, play
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import Tunable, static, tunable
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import FIRST_STEP, Space
from evojax_suite.core.state import Run
from evojax_suite.core.task import Task
from evojax_suite.core.trees import is_traced, select
from evojax_suite.kernels import random
from evojax_suite.operators import gaussian

_FEWEST_ROWS = 5
# Each with the option that turns it off, if there is one.
PARTS = (
    (Surrogate(), "surrogate"),  # Bayesian optimisation, for a few evaluations
    (Probe(), "scan"),  # is the function a sum of terms in one variable each?
    (LineSearches(), "scan"),  # if it is, a global search along every axis
    (Descents(), "local"),  # BFGS, or under constraints SQP; for many variables, in limited memory
    (Fits(), "local"),  # in their place, Gauss-Newton on residuals
    (Sampling(), None),  # CMA-ES: first, to polish, and restarted with large or small populations
    (DiagonalSampling(), None),  # for many variables, CMA-ES with a diagonal for the large steps,
    (Stretching(), None),  # and LM-MA-ES for the small ones
    (Scan(), "scan"),  # one variable of the best point at a time, without a gradient
    (Walk(), "walk"),  # in its place among integers, choices and permutations: small changes, annealed
    (Evolution(), "evolve"),  # L-SHADE
)
ADVISERS = (
    (QuadraticModel(), "model"),  # reshapes the first CMA-ES, where descents find no gradient
    (HessianShape(), None),  # gives a polish what the descent before it has learnt
    (KnownSlopes(), None),  # give the first descent, or the surrogate, what the user knows
    (KnownPoints(), None),
)


class Auto(Optimizer[Entries]):
    """Quasi-Newton descents, line searches, CMA-ES, L-SHADE and a surrogate, as the job calls for them.

    Its name is "auto". `record` can keep "stage".

    Args:
        sigma: CMA-ES's first step size, as a share of each variable's range.
        population: how many evaluations run at once; every batch is then a multiple of it. A host function's
            `workers` sets this.
        local, model, scan, evolve, pause, surrogate, walk: switches that exist to measure each part's gain.

    References:
        The combination is this library's. Its parts' papers are under `BFGS`, `SQP`, `CMAES`, `LQCMAES` and
        `LSHADE`.

    Example:
        >>> import evojax_suite as ejs
        >>> space = ejs.Space.box(-5, 5, dim=3)
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, ejs.algorithms.Auto(), budget=50)
        >>> bool(result.fun < 1e-6)
        True
    """

    sigma: Tunable = tunable(FIRST_STEP, positive=True)
    population: int | None = static(None, minimum=1)
    local: bool = static(True)
    model: bool = static(True)
    scan: bool = static(True)
    evolve: bool = static(True)
    pause: bool = static(True)
    surrogate: bool = static(True)
    walk: bool = static(True)

    reads_constraints: ClassVar[bool] = True
    _constrained = _evolves = _models = _descends = _is_vast = True  # see `_BoundAuto`
    _interpolates, _models_reals, _only_walks = None, False, False

    def start(self, key: Array, run: Run) -> tuple[Entries, Array]:
        space, team, at_once = run.space, self._team(run), self.population or 1
        rows = gaussian.default_population(space.dim) + 1
        if Fits().suits(run):  # most batches are a Jacobian's, and a JAX function pays for dead rows too
            rows = min(rows, max(space.dim + 1, _FEWEST_ROWS))
        rows = -(-rows // at_once) * at_once
        origin_key, nearby_key = random.split(key)
        origin = space.first_point(origin_key)
        origin = jnp.where(run.evaluations > 0, run.best.x, origin)  # after a change of the objective
        nothing = Population.unscored(jnp.zeros((rows, space.dim), space.dtype))
        turn = self._turn(key, nothing, replace(run, generation=run.generation - 1))
        first = schedules.possible_firsts(space, self._reachable(team))
        known = run.known and replace(run.known, points=None)  # which may be narrower than the search
        state = play(team.begun(schedules.first(origin, team.stages, run), turn, known, first))
        return self.propose(nearby_key, state, run)

    def propose(self, key: Array, state: Entries, run: Run) -> tuple[Entries, Array]:
        common = state[COMMON]
        if self.population is None:
            return state, common.rows
        # Workers that a part leaves idle get neighbours of the best point.
        nearby = neighbours.of_best(key, common.rows, len(common.rows), common.schedule.clock, run)
        return state, select(common.wanted, common.rows, nearby)

    def wanted(self, state: Entries, run: Run) -> Array:
        own = state[COMMON].wanted
        if self.population is None:
            return own
        return own | (jnp.cumsum(~own) <= -own.sum(dtype=np.int32) % self.population)

    def update(self, key: Array, state: Entries, told: Population, run: Run) -> Entries:
        if self.population is not None:  # the rows that only kept workers busy are no part's own
            unknown = Score.unknown((1,), run.space.dtype)
            told = replace(told, score=select(state[COMMON].wanted, told.score, unknown))
        team = self._team(run)
        return play(team.told(state, self._turn(key, told, run), self._reachable(team)))

    def traces(self, state: Entries, run: Run) -> dict[str, Array]:
        if isinstance(state, NoisyState | noisy_large.LargeState):
            return self.specialised(run.space, noisy=True).traces(state, run)
        stage = state[COMMON].schedule.stage
        return {"stage": jnp.where(stage == PROBE, LINES, stage)}

    def seeds(self, state: Entries, run: Run) -> Array:
        """Only CMA-ES asks for its first point. The other parts have advisers for that."""
        return state[COMMON].schedule.is_at(*SAMPLING).astype(np.int32)

    def bind(self, task: Task) -> Optimizer[Any]:
        bound, space, constrained = super().bind(task), task.space, bool(task.limits)
        if type(bound) is not Auto:
            return bound
        is_open = task.timed or task.budget is None or is_traced(task.budget)
        return _BoundAuto(
            **vars(bound),
            _constrained=constrained,
            _evolves=is_open or bool(schedules.may_evolve(space, int(task.budget), constrained)),
            _descends=is_open or bool(schedules.may_descend(space, task.budget)),
            _is_vast=zoom.may_be_vast(space),
            _interpolates=task.loss and interpolates(task),
            _models=is_open
            or space.integer is None
            or bool(space.conditions)
            or bool(schedules.may_model(task.first_budget or task.budget)),
            _models_reals=space.integer is None and surrogate.opens_for_reals(task),
            _only_models=bool(space.conditions and not is_open and schedules.may_model(task.budget)),
            _only_walks=bound.walk and _only_walks(space),
        )

    def specialised(self, space: Space, noisy: bool) -> Optimizer[Any]:
        if not noisy:
            return self
        kind = noisy_large.LargeNoisyES if noisy_large.suits(space) else NoisyES
        return kind(sigma=self.sigma, at_once=self.population)

    def for_workers(self, workers: int) -> Self:
        return self if self.population or workers == 1 else replace(self, population=workers)

    def _team(self, run: Run) -> Team:
        def chosen(members: Any) -> Any:
            switched_on = (each for each, option in members if option is None or getattr(self, option))
            return [each for each in switched_on if each.suits(run)]

        has_surrogate = run.space.integer is not None or self._models_reals
        parts = [part for part in chosen(PARTS) if has_surrogate or part.name != Surrogate.name]
        if any(part.name == Walk.name for part in parts):
            parts = [part for part in parts if part.name != Scan.name]
        names = {part.name for part in parts}
        advisers = [each for each in chosen(ADVISERS) if {*each.uses} <= names | {each.name}]
        return Team(tuple(parts), tuple(advisers))

    def _reachable(self, team: Team) -> set[Stage]:
        """The stages that the budget has room for."""
        has_room = {Stage.EVOLVE: self._evolves, Stage.SURROGATE: self._models}
        has_room |= dict.fromkeys(DESCENDING, self._descends)
        stages = team.stages & {Stage.SURROGATE, Stage.WALK} if self._only_walks else team.stages
        return {stage for stage in stages if has_room.get(stage, True)}

    def _turn(self, key: Array, told: Population, run: Run) -> Turn:
        """In one form, whatever else the job has."""
        run = replace(run, space=replace(run.space, start=run.space.centre), known=None, horizon=run.planned)
        limits, equalities, residuals = jax.tree.map(
            lambda rows: jnp.resize(rows, (len(told), rows.shape[1])),
            (run.constraints, run.equalities, run.residuals),
        )
        return Turn(
            key=key,
            run=replace(run, constraints=limits, equalities=equalities, residuals=residuals),
            told=told,
            sigma=jnp.asarray(self.sigma, run.space.dtype),
            at_once=self.population or 1,
            constrained=self._constrained or limits is not None,
            interpolates=self._interpolates,
            is_vast=self._is_vast,
            may_pause=self.pause,
            may_fit=self.model,
        )


def _only_walks(space: Space) -> bool:
    """As far as can be told before the job runs."""
    if space.integer is None or is_traced(space):
        return False
    return bool(walk_rules.is_alone(jax.device_get(space), np))


def opening_of(optimizer: Optimizer[Any], task: Task, budget: int) -> int:
    """How many of these evaluations a bound task's algorithm begins by giving to the surrogate."""
    if not (isinstance(optimizer, _BoundAuto) and optimizer.surrogate and surrogate.suits(task.space)):
        return 0
    has_it = optimizer._models_reals if task.space.integer is None else optimizer._models
    return int(surrogate.allowance(budget, jax.device_get(task.space), np)) if has_it else 0


class PlainRowsAuto(Auto):
    """For checkpoints of large noisy jobs from before those had low-rank rows."""

    def specialised(self, space: Space, noisy: bool) -> Optimizer[Any]:
        return NoisyES(sigma=self.sigma, at_once=self.population) if noisy else self


class _BoundAuto(Auto, InMoves):
    """The same state and steps, without the code that its job cannot reach."""

    _constrained: bool = static(True)
    _evolves: bool = static(True)
    _models: bool = static(True)
    _models_reals: bool = static(False)
    _descends: bool = static(True)
    _is_vast: bool = static(True)
    _only_models: bool = static(False)
    _only_walks: bool = static(False)
    _interpolates: Any = static(None)

    def moves(self, run: Run) -> tuple[list[Move], list[str]]:
        team = self._team(run)
        first = ["slopes"] * (run.known is not None) + ["surrogate"] * self._models
        descends = Stage.DESCEND in self._reachable(team)
        later = ["walk"] * (not self._models) + ["scan", "model"] * (not descends)
        usual = [
            *first,
            *["descent"] * descends,
            "sampling",
            SCHEDULE,
            *later,
            *["evolution"] * self._evolves,
        ]
        if Fits().suits(run) and descends:  # other searches seldom get a turn soon
            usual = [*first, "fits", SCHEDULE]
        if self._only_walks:
            usual = [*["surrogate"] * self._models, "walk", SCHEDULE]
        if self._only_models and Stage.SURROGATE in team.stages:
            usual = [*["points"] * (run.known is not None), "surrogate"]
        return team.moves, [name for name in usual if any(move.program == name for move in team.moves)]

    def unpruned(self) -> Self:
        return replace(self, _evolves=True, _models=True, _descends=True, _only_models=False)
