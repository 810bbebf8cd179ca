"""The interface of every algorithm, and the one place that keeps its promises.

Budget, bounds, ordering and the best point so far are handled here. An algorithm supplies `start`,
`propose` and `update`, in search coordinates, and always minimises.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core import memory, validation
from evojax_suite.core.aliases import Count, Flags, Key, Rows
from evojax_suite.core.bounds import require_width
from evojax_suite.core.guest import isolated, nans_allowed, standard_promotion
from evojax_suite.core.known import Seeds, read, seeds
from evojax_suite.core.layers import noise
from evojax_suite.core.layers.known import scored_seeds, seeded_rows, seeded_scores
from evojax_suite.core.objective import EQUALITY_TOLERANCE, Constrained, Function, Functions, evaluate
from evojax_suite.core.options import Options, holds_foreign_code
from evojax_suite.core.populations import stored_rows, stores_points
from evojax_suite.core.result import ParetoResult, Result
from evojax_suite.core.score import Population, Score, front_first
from evojax_suite.core.space import Space
from evojax_suite.core.state import (
    Batch,
    Run,
    State,
    affordable,
    as_count,
    bounded_constraints,
    checked_values,
    noise_keys,
    scored,
)
from evojax_suite.core.status import Status
from evojax_suite.core.trees import flattened, is_traced, select, size_in_bytes
from evojax_suite.kernels import random, ranking

S = TypeVar("S")


class Optimizer(Options, Generic[S]):
    """The base class of every algorithm: frozen options, and pure functions of a state.

    To own the loop, call `init`, then `ask` and `tell` (or `step`) until the state is `done`, and then
    `result`. You can `jit`, `vmap` and `scan` any of them. To write an algorithm, subclass this and define
    `start`, `propose` and `update`.

    Sizes and switches among the options shape the compiled program. Any other number may be traced, swept
    with `per_run`, or be an optax schedule of the generation count.

    Example:
        >>> import evojax_suite as ejs
        >>> optimizer = ejs.algorithms.DE(population=20)
        >>> state = optimizer.init(0, ejs.Space.box(-5, 5, dim=2), budget=1_000)
        >>> while not state.done:
        ...     batch, state = optimizer.ask(state)
        ...     state = optimizer.tell(state, ((batch.x - 1) ** 2).sum(1))
        >>> print(optimizer.result(state).x.round(2))
        [1. 1.]
    """

    multi: ClassVar[bool] = False
    """Whether it is for several objectives."""
    reads_constraints: ClassVar[bool] = False
    """Whether it wants each constraint's own value, in `Run.constraints`."""

    # What an algorithm supplies. Rows may stray outside the box: they are clipped before use.

    def start(self, key: Array, run: Run) -> tuple[S, Array]:
        """To define: how a search begins.

        Args:
            key: fresh in every call.
            run: the space, the budget, and how far the run has come.

        Returns:
            The algorithm's own state, and the first rows in search coordinates. Every later batch has as
            many. Rows outside the box are clipped.
        """
        raise NotImplementedError(f"{type(self).__name__} must define start")

    def propose(self, key: Array, state: S, run: Run) -> tuple[S, Array]:
        """To define: where to look next.

        Args:
            key, run: as for `start`.
            state: the algorithm's own.

        Returns:
            That state, and the next rows.
        """
        raise NotImplementedError(f"{type(self).__name__} must define propose")

    def update(self, key: Array, state: S, told: Population, run: Run) -> S:
        """To define: learning from the rows.

        Args:
            key, run: as for `start`.
            state: the algorithm's own.
            told: the rows as they were evaluated, with their scores. Dead rows lose to every other.

        Returns:
            The new state, with the same shapes and types.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update")

    def wanted(self, state: S, run: Run) -> Array | bool:
        """Mask of the proposed rows that need values: at least one."""
        return True

    def converged(self, state: S, run: Run) -> Array | bool:
        """Whether going on is pointless."""
        return False

    def front(self, state: S) -> Population:
        """With several objectives, the rows from which the result's non-dominated set is taken."""
        raise NotImplementedError(f"{type(self).__name__} must define front")

    def recommend(self, state: S, run: Run) -> Array | None:
        """Under noise, the point that the search believes best, if it has one: a distribution's mean."""
        return None

    def mid_generation(self, state: S) -> Array | bool:
        """Whether the next rows will be ranked together with the last, and so must share their noise."""
        return False

    def specialised(self, space: Space, noisy: bool) -> "Optimizer[Any]":
        """The algorithm that does the work on such a job, for one that chooses among others."""
        return self

    def seeds(self, state: S, run: Run) -> Array | int:
        """How many known points should take the places of its first rows: as many as it stores, or one."""
        return len(stored_rows(state, run.space.dim)) if stores_points(state, run.space.dim) else 1

    def for_workers(self, workers: int) -> Self:
        """The same algorithm for so many calls at once, if its batches have no size of their own."""
        return self

    def traces(self, state: S, run: Run) -> dict[str, Array]:
        """Quantities that `record` can keep, by name."""
        return {}

    def objective_args(self, state: S) -> tuple[Array, ...]:
        """Arguments that the objective takes between the point and the user's own, such as a time."""
        return ()

    def pruned(self, space: Space, budget: int, constrained: bool) -> Self:
        """An algorithm that takes the same steps on such a job, but leaves out code that it never reaches."""
        return self

    # What users call.

    @standard_promotion()
    def init(
        self,
        key: Key,
        space: Space,
        budget: Count,
        objectives: int = 1,
        *,
        target: ArrayLike | None = None,
        maximize: Flags = False,
        noisy: bool | str = False,
        known: Iterable[Any] | Seeds | None = None,
        constraints: int = 0,
        equalities: int = 0,
        timed: bool = False,
    ) -> State:
        """Begin a run.

        Args:
            key: an integer or a JAX key. The state holds it from here on.
            space: where to search.
            budget: the most evaluations.
            objectives: how many values a point has.
            target, known: as in `minimize`.
            maximize: one flag, or one for each objective.
            noisy: as in `minimize`. Batches then carry keys, and some repeat a few points.
            constraints: how many constraint values `tell` will get for a row. Without it, an algorithm sees
                only their summed violation.
            equalities: for so many equalities h, such a row ends in the values `h - tolerance`, and then
                `-h - tolerance`.
            timed: lets you lower `state.run.horizon`, by which algorithms pace themselves.

        Returns:
            The first state.
        """
        noisy = validation.noise("noisy", noisy)
        if not isinstance(space, Space):
            raise TypeError(f"space must come from Space.box, Space.of or Space.around, got {space!r}")
        require_width(space.dtype)
        objectives = validation.whole_number("objectives", objectives)
        if self.multi != (objectives > 1):
            serves = "several objectives (minimize_pareto)" if self.multi else "one objective (minimize)"
            raise ValueError(f"{type(self).__name__} is for {serves}, but there are {objectives}")
        sign = signs(maximize, objectives).astype(space.dtype)
        if not isinstance(known, Seeds | None):
            known = seeds(read(known, space).within(space), space, maximize, objectives, EQUALITY_TOLERANCE)
        constraints = validation.whole_number("constraints", constraints, 0)
        if 2 * validation.whole_number("equalities", equalities, 0) > constraints:
            raise ValueError(
                f"each equality is two constraint values, so constraints must be at least {2 * equalities}, "
                f"got {constraints}"
            )
        arguments: Any = (
            self,
            random.as_key(key),
            space,
            as_count("budget", budget),
            sign,
            None if target is None else sign * jnp.asarray(checked_target(target), space.dtype),
            None if noisy in (False, "raw") else np.bool_(noisy == "shared"),
            known,
            np.zeros((1, constraints), space.dtype) if constraints else None,
            np.zeros((1, equalities), space.dtype) if equalities else None,
            as_count("budget", budget) if timed else None,
        )
        begin: Any = _init
        if is_traced(key) and holds_foreign_code(self):  # JAX's cache would miss a change to what that reads
            begin, arguments = flattened(isolated(_first_state), *arguments)
            begin = jax.jit(begin)
        memory.require(
            memory.WORKING_COPIES * size_in_bytes(jax.eval_shape(begin, *arguments)),
            f"{type(self).__name__} on {space.dim:,} variables",
            "use a smaller population, or an algorithm whose memory is linear: 'sep-cmaes' or 'openes'",
        )
        return begin(*arguments)

    def ask(self, state: State) -> tuple[Batch, State]:
        """The rows to evaluate next. Asking again before `tell` gives the same rows.

        Args:
            state: from `init`, `tell` or `step`.

        Returns:
            A `Batch`, and the state unchanged.
        """
        x, keys = (state.x, None) if state.noise is None else _noisy_batch(state)
        return Batch(x=state.run.space.decode(x), live=state.live, keys=keys), state

    def tell(self, state: State, values: Rows, violation: Rows | None = None) -> State:
        """Learn from the values of the rows asked.

        Args:
            state: the one that was asked.
            values: one for each row, or a row of them with several objectives. Those of dead rows are
                ignored.
            violation: for each row, how far it breaks the constraints, or a row of constraint values.

        Returns:
            The next state. Once a run is done, its state no longer changes.
        """
        return _tell(self, state, *checked_values(state, values, violation))

    def step(
        self,
        state: State,
        fun: Function,
        *args: Any,
        constraints: Function | bool | None = None,
        equalities: Function | bool | None = None,
        equality_tolerance: float = EQUALITY_TOLERANCE,
        noisy: bool | str = False,
    ) -> State:
        """Ask, evaluate `fun(x, *args)` on every row, and tell.

        Args:
            state: from `init`, `tell` or `step`.
            fun: a JAX function of one point. It gets a `key` if `init` or this call is told of noise.
            args: its further arguments.
            constraints, equalities, equality_tolerance, noisy: as in `minimize`.

        Returns:
            The next state.

        Example:
            >>> import jax
            >>> import evojax_suite as ejs
            >>> optimizer = ejs.algorithms.DE(population=20)
            >>> state = optimizer.init(0, ejs.Space.box(-5, 5, dim=2), budget=1_000)
            >>> def generation(_, state):
            ...     return optimizer.step(state, lambda x: x @ x)
            >>> state = jax.lax.fori_loop(0, 50, generation, state)
            >>> print(state.done)
            True
        """
        if noisy == "shared" and state.noise is None:
            raise ValueError('give noisy="shared" to init, not to step')
        if isinstance(fun, Constrained):
            constraints, noisy = constraints or fun.constraints, noisy or fun.noisy
        batch, state = self.ask(state)
        args = (*self.objective_args(state.search), *args)
        keys = noise_keys(state) if noisy and batch.keys is None else batch.keys
        functions = Functions(fun, constraints, equalities, equality_tolerance, args)
        return self.tell(state, *evaluate(functions, batch.x, keys))

    def result(self, state: State) -> Result | ParetoResult:
        """What a run has found so far.

        Args:
            state: any of its states.

        Returns:
            A `Result`, or with several objectives a `ParetoResult`.
        """
        return _result(self, state)

    def advance(self, state: State, score: Score) -> State:
        """`tell` for scored rows, except that what the result does not depend on drifts after the run's end.

        The runner calls this, and so saves a copy of that state each generation.
        """
        update_key, propose_key = random.split(random.fold_in(state.key, state.run.generation + 2))
        run, score = seeded_scores(state.run, score)
        told = Population(x=state.x, score=score)
        run = replace(
            run,
            evaluations=state.run.evaluations + state.live.sum(dtype=np.int32),
            best=_best(state.run.best, told),
        )
        algorithm = self.at(run.generation, run.space.dtype)
        search = algorithm.update(update_key, state.search, told, run)
        validation.require_like_start(f"{type(self).__name__}.update", "state", search, state.search)
        status = jnp.where(algorithm.converged(search, run), Status.CONVERGED.value, Status.RUNNING.value)

        run = replace(run, generation=run.generation + ~state.done)
        # The second test bounds the loop even if an algorithm stops asking for values.
        paid = run.generation if run.known is None else run.generation - run.known.seeds
        status = jnp.where(paid >= run.budget, Status.CONVERGED.value, status)
        status = jnp.where(run.evaluations >= run.budget, Status.BUDGET.value, status)
        if state.target is not None:
            reached = run.best.score.feasible & (run.best.score.value <= state.target)
            status = jnp.where(reached, Status.TARGET.value, status)
        status = jnp.where(state.done, state.status, status).astype(np.int32)

        algorithm = self.at(run.generation, run.space.dtype)
        method = f"{type(self).__name__}.propose"
        search, x = validation.state_and_rows(
            method, algorithm.propose(propose_key, search, run), run.space.dim
        )
        x = run.space.clip(x)
        validation.require_like_start(method, "state", search, state.search)
        validation.require_like_start(method, "rows", x, state.x)
        if self.multi:  # the result is read from the algorithm's state
            search = select(state.done, state.search, search)
        run, x, wanted = seeded_rows(run, x, algorithm.wanted(search, run))
        live = affordable(wanted, len(x), run) & (status == Status.RUNNING.value)
        return replace(state, run=run, search=search, x=x, live=live, status=status)


def signs(maximize: Any, objectives: int) -> Array:
    """-1 for each objective that is maximised, else 1."""
    flags = jnp.asarray(maximize) if is_traced(maximize) else np.asarray(maximize)
    if flags.dtype != bool:
        raise TypeError(
            f"maximize must be True or False, or one of those for each objective, got {maximize!r}"
        )
    shape = () if objectives == 1 else (objectives,)
    if flags.shape not in ((), shape):
        raise ValueError(
            f"maximize must be one flag or one for each of {objectives} objectives, got {maximize!r}"
        )
    return jnp.broadcast_to(jnp.where(flags, -1, 1), shape)


def checked_target(target: Any) -> Any:
    """`target`, if it is one number."""
    if not is_traced(target):
        number = np.asarray(target)
        if number.dtype.kind not in "iuf" or number.shape != ():
            raise TypeError(f"target must be one number, got {target!r}")
        if np.isnan(number):
            raise ValueError("target must be a number, got nan; leave it out for no target")
    return target


def _first_state(
    optimizer: Optimizer[Any],
    key: Array,
    space: Space,
    budget: Array,
    sign: Array,
    target: Any,
    shared: Any,
    known: Seeds | None,
    constraints: Array | None,
    equalities: Array | None,
    horizon: Array | None,
) -> State:
    """`shared` is None unless the objective is noisy. Each kind of constraint is a row of zeros."""
    optimizer = optimizer.specialised(space, shared is not None)
    key, zero = random.split(key, 1)[0], jnp.zeros((), np.int32)
    constraints, equalities = (constraints, equalities) if optimizer.reads_constraints else (None, None)
    best = Population.unscored(space.centre, sign.size)
    run = Run(
        space=space,
        budget=budget,
        evaluations=zero,
        generation=zero,
        best=best,
        constraints=constraints,
        equalities=equalities,
        horizon=horizon,
    )
    if known is not None:
        earlier = scored_seeds(replace(known, x=space.clip(known.x)), sign)
        space = replace(space, start=earlier.rows.x[0])
        run = replace(run, space=space, best=_best(best, earlier.rows), known=earlier)
    algorithm = optimizer.at(zero, space.dtype)
    started = algorithm.start(random.fold_in(key, 0), run)
    search, x = validation.state_and_rows(f"{type(optimizer).__name__}.start", started, space.dim)
    x = space.clip(x if space.start is None or known is not None else x.at[0].set(space.start))
    if run.known is not None:
        run = replace(
            run, known=replace(run.known, seeds=jnp.minimum(run.known.seeds, algorithm.seeds(search, run)))
        )
    if constraints is not None:
        run = run.with_constraints(jnp.repeat(constraints, len(x), 0))
    run, x, wanted = seeded_rows(run, x, algorithm.wanted(search, run))
    status = jnp.where(budget > 0, Status.RUNNING.value, Status.BUDGET.value)
    if known is not None and target is not None and shared is None:
        status = jnp.where(
            run.best.score.feasible & (run.best.score.value <= target), Status.TARGET.value, status
        )
    state = State(
        key=key,
        run=run,
        search=jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), search),  # no weak types
        x=x,
        live=affordable(wanted, len(x), run) & (status == Status.RUNNING.value),
        status=status.astype(np.int32),
        sign=sign,
        target=target,
    )
    return state if shared is None else noise.attach(algorithm, state, shared)


def acting(optimizer: Optimizer[Any], state: State) -> Optimizer[Any]:
    """The algorithm whose state this is."""
    return optimizer.specialised(state.run.space, state.noise is not None)


def advanced(
    optimizer: Optimizer[Any],
    state: State,
    score: Score,
    constraints: Array | None,
    free: Array | None = None,
) -> State:
    """`Optimizer.advance` for a run that may be noisy, and may keep each constraint's value."""
    optimizer = acting(optimizer, state)
    if state.run.constraints is not None and constraints is not None:
        constraints = jnp.where(state.live[:, None], bounded_constraints(constraints), 0)
        state = replace(state, run=state.run.with_constraints(constraints))
    state = paid(state, free)
    return optimizer.advance(state, score) if state.noise is None else noise.advance(optimizer, state, score)


def paid(state: State, free: Array | None) -> State:
    """The state with only those rows live that the budget is charged for."""
    return state if free is None else replace(state, live=state.live & ~free)


_init = jax.jit(isolated(_first_state))


@jax.jit
@isolated
def _tell(optimizer: Optimizer[Any], state: State, values: Array, violation: Array | None) -> State:
    return select(state.done, state, advanced(optimizer, state, scored(state, values, violation), violation))


@jax.jit
@isolated
def _noisy_batch(state: State) -> tuple[Array, Array]:
    return noise.rows(state), noise.keys(state)


@nans_allowed()
@isolated
def _result(optimizer: Optimizer[Any], state: State) -> Any:
    found, valid, error = state.run.best, None, None
    if optimizer.multi:
        found, valid = front_first(
            acting(optimizer, state).at(state.run.generation, state.x.dtype).front(state.search)
        )
        if state.noise is not None:
            found, error, valid = noise.found_front(state, found, valid)
    elif state.noise is not None:
        found, error = noise.found(state, found)
    leader = found.score[0] if optimizer.multi else found.score
    failure = jnp.where(leader.usable, Status.INFEASIBLE.value, Status.NO_FINITE_VALUE.value)
    value, violation = found.score.raw()
    fields = {
        "x": state.run.space.decode(state.run.space.clip(found.x)),
        "fun": state.sign * value,
        "violation": violation,
        "evaluations": state.run.evaluations,
        "status": jnp.where(state.done & ~leader.feasible, failure, state.status).astype(np.int32),
        "maximize": state.sign < 0,
        "standard_error": error,
        "labels": state.run.space.kinds and state.run.space.kinds.labels,
    }
    return Result(**fields) if valid is None else ParetoResult(**fields, valid=valid)


def _best(best: Population, told: Population) -> Population:
    def lead(score: Score) -> Score:
        return replace(score, value=score.value[..., 0]) if score.value.ndim > score.penalty.ndim else score

    penalty, value, row = ranking.least(told.score.penalty, lead(told.score).value)
    rival = told[row]
    if told.score.value.ndim == 1:  # saves a GPU two kernels
        rival = replace(rival, score=Score(value=value, penalty=penalty))
    return select(lead(rival.score).beats(lead(best.score)), rival, best)
