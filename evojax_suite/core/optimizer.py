"""The interface of every algorithm.

An algorithm supplies `start`, `propose` and `update`, in search coordinates, and always minimises. Budget,
bounds, ordering and the best point so far are seen to by the layers round it.
"""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core import carry as carries
from evojax_suite.core import cells as kinds
from evojax_suite.core import known as knowns
from evojax_suite.core import perturbed, validation
from evojax_suite.core.aliases import Count, Flags, Key, PyTree, Rows
from evojax_suite.core.answer import EQUALITY_TOLERANCE, Answer
from evojax_suite.core.archive import Archive
from evojax_suite.core.bounds import require_width
from evojax_suite.core.carry import Carry
from evojax_suite.core.cells import Grid, Voronoi
from evojax_suite.core.guest import isolated, nans_allowed, standard_promotion
from evojax_suite.core.layers.layer import advance
from evojax_suite.core.layers.stack import first_state, plain_first_state, stacked, told
from evojax_suite.core.objective import Constrained, Function, answers_at, takes
from evojax_suite.core.options import Options
from evojax_suite.core.per_run import holds_per_run
from evojax_suite.core.populations import stored_rows, stores_points
from evojax_suite.core.result import ParetoResult, Result
from evojax_suite.core.score import Population, Score
from evojax_suite.core.space import Space, within_range
from evojax_suite.core.state import Batch, Run, State, as_count, checked_answer, noise_keys
from evojax_suite.core.task import Task, refuse_pairs
from evojax_suite.core.trees import is_traced, select
from evojax_suite.kernels import random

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
    diverse: ClassVar[bool] = False
    """Whether it is for `minimize_diverse`."""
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

    def bind(self, task: Task) -> "Optimizer[Any]":
        """The algorithm that does the work on this job: this one, a variant of it, or another.

        Args:
            task: has the `space`, and `is_audited`, which says that the result is an estimate under noise.
                `limits` is empty without constraints; in a loop of your own, while none have been mentioned,
                so the state's shapes may not depend on it. From `minimize` it also has the `budget` (None in
                such a loop, and perhaps traced), `timed`, and a host function's `workers` (or 0).

        Returns:
            An optimizer. One that wraps another binds that.
        """
        algorithm = self.for_workers(task.workers) if task.workers else self
        return algorithm.specialised(task.space, task.is_audited)

    def seeds(self, state: S, run: Run) -> Array | int:
        """How many known points should take the places of its first rows: as many as it stores, or one."""
        return len(stored_rows(state, run.space.dim)) if stores_points(state, run.space.dim) else 1

    def traces(self, state: S, run: Run) -> dict[str, Array]:
        """Quantities that `record` can keep, by name."""
        return {}

    def objective_args(self, state: S) -> tuple[Array, ...]:
        """Arguments that the objective takes between the point and the user's own, such as a time."""
        return ()

    # Narrower hooks, from before `bind`.

    def for_workers(self, workers: int) -> Self:
        """For `bind`: the same algorithm for so many calls at once."""
        return self

    def specialised(self, space: Space, noisy: bool) -> "Optimizer[Any]":
        """For `bind`: the algorithm that does the work in this space."""
        return self

    def pruned(self, space: Space, budget: int, constrained: bool) -> Self:
        """An algorithm that takes the same steps with less code. Unused: let `bind` return one."""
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
        known: Iterable[Any] | None = None,
        constraints: int = 0,
        equalities: int = 0,
        timed: bool = False,
        aux: PyTree = None,
        carry: Carry | None = None,
        cells: Grid | Voronoi | None = None,
    ) -> State:
        """Begin a run.

        Args:
            key: an integer or a JAX key. The state holds it from here on.
            space: where to search.
            budget: the most evaluations.
            objectives: how many values a point has.
            target, known: as in `minimize`. With constraints, `known` must hold their values.
            maximize: one flag, or one for each objective.
            noisy: as in `minimize`. Batches then carry keys, and some repeat a few points. The rows
                of a batch may also share a minibatch of your own.
            constraints: how many constraint values `tell` will get for a row. Without it, an algorithm sees
                only their summed violation.
            equalities: for so many equalities h, such a row ends in the values `h - tolerance`, and then
                `-h - tolerance`.
            timed: lets you lower `state.run.horizon`, by which algorithms pace themselves.
            aux: an example of one point's aux, or its shapes. The state then has room for `result.aux`.
            carry: as in `minimize`. Give it to each `step` too, or give `tell` the next one.
            cells: for an algorithm of `minimize_diverse`, as there. `tell` then needs each row's measures.

        Returns:
            The first state.
        """
        noisy = validation.noise("noisy", noisy)
        if not isinstance(space, Space):
            raise TypeError(f"space must come from Space.box, Space.of or Space.around, got {space!r}")
        require_width(space.dtype)
        objectives = validation.whole_number("objectives", objectives)
        check_cells(self, cells is not None)
        check_objectives(self, objectives, maximize)
        columns = validation.whole_number("constraints", constraints, 0)
        if 2 * (pairs := validation.whole_number("equalities", equalities, 0)) > columns:
            raise ValueError(
                f"each equality is two constraint values, so constraints must be at least {2 * equalities}, "
                f"got {constraints}"
            )
        task = Task(
            optimizer=self,
            space=space,
            key=random.as_key(key),
            budget=as_count("budget", budget),
            target=None if target is None else jnp.asarray(checked_target(target, objectives), space.dtype),
            maximize=jnp.asarray(maximize) if is_traced(maximize) else np.asarray(maximize),
            noisy=noisy,
            timed=bool(timed),
            in_batches=True,
            objectives=objectives,
            columns=columns,
            pairs=pairs,
            aux=jax.tree.map(_zeros_like, aux),
            carry=None if carry is None else carries.first_of(carry),
            cells=None if cells is None else kinds.in_width(kinds.checked(cells), space.dtype),
        )
        refuse_pairs(task, known=known, has_aux=aux is not None)
        if holds_per_run((space, task.carry)):
            raise TypeError("per_run is for minimize; put init under jax.vmap for several runs")
        if known is not None:
            task = replace(task, known=knowns.seeds(knowns.read(known, space, objectives, task.cells), task))
        given = columns if task.known is None else task.known.widths.get("constraints", 0)
        if columns and given != columns:
            raise ValueError(
                f"constraints is {columns}, but known has {given} constraint values a point (an equality "
                f"counts twice); give {knowns.form(cells, 'constraints')}"
            )
        # By no more than `task_of` will know, unless the algorithm reads its sizes from its state.
        bare = Task(space=space, noisy=task.is_audited, constraints=bool(columns or given))
        bound = self.bind(replace(bare, cells=task.cells, budget=task.budget) if self.diverse else bare)
        task = replace(task, optimizer=bound, space=within_range(space))
        return _eager().first_state(plain_first_state, task) or first_state(task)

    def ask(self, state: State) -> tuple[Batch, State]:
        """The rows to evaluate next. Asking again before `tell` gives the same rows.

        Args:
            state: from `init`, `tell` or `step`.

        Returns:
            A `Batch`, and the state unchanged.
        """
        is_plain = state.noise is None and not perturbed.is_implicit(state.x)
        x, keys = (state.x, None) if is_plain else _written_batch(self, state)
        return Batch(
            x=state.run.space.decode(x), live=state.live, keys=keys, carry=state.carry and state.carry.now
        ), state

    def tell(
        self,
        state: State,
        values: Rows,
        violation: Rows | None = None,
        *,
        aux: PyTree = None,
        carry: PyTree = None,
        measures: Rows | None = None,
    ) -> State:
        """Learn from the values of the rows asked.

        Args:
            state: the one that was asked.
            values: one for each row, or a row of them with several objectives. Those of dead rows are
                ignored.
            violation: for each row, how far it breaks the constraints, or a row of constraint values.
            aux: if `init` had an example of it, each row's.
            carry: if `init` had one, the next. It is ignored during an audit.
            measures: if `init` had cells, a row of them for each row.

        Returns:
            The next state. Once a run is done, its state no longer changes.
        """
        answer = checked_answer(state, values, violation, aux, carry, measures)
        return _eager().told(_told, self, state, answer) or _tell(self, state, answer)

    def step(
        self,
        state: State,
        fun: Function,
        *args: Any,
        constraints: Function | bool | None = None,
        equalities: Function | bool | None = None,
        equality_tolerance: float = EQUALITY_TOLERANCE,
        noisy: bool | str = False,
        has_aux: bool = False,
        carry: Carry | None = None,
        data: Any = None,
    ) -> State:
        """Ask, evaluate `fun(x, *args)` on every row, and tell.

        Args:
            state: from `init`, `tell` or `step`.
            fun: a JAX function of one point. It gets a `key` if it takes one, and `init` or this call is
                told of noise.
            args: its further arguments.
            constraints, equalities, equality_tolerance, noisy: as in `minimize`.
            has_aux: as in `minimize`. `result.aux` is None unless `init` had an example of it.
            carry: the one that `init` had.
            data: this batch's item, for `fun(x, *args, data=data)`. It needs `noisy` in `init`.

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
        if data is not None and state.noise is None:
            raise ValueError('values on minibatches are noisy; with data, give noisy="shared" to init')
        if (state.carry is None) != (carry is None) or (carry and not has_aux):
            raise ValueError("give carry both to init and to each step, with has_aux=True")
        if isinstance(fun, Constrained):
            constraints, noisy = constraints or fun.constraints, noisy or fun.noisy
        if perturbed.is_implicit(state.x) and not state.run.space.bounded:
            x, keys = _batch(self, state)
        else:
            x, keys = (batch := self.ask(state)[0]).x, batch.keys
        keys = noise_keys(state) if noisy and keys is None else keys if takes(fun, "key") else None
        limits: Any = {"constraints": constraints, "equalities": equalities}
        cells = state.run.elites and state.run.elites.cells
        task = Task(space=state.run.space, fun=fun, args=args, has_aux=has_aux, cells=cells, **limits)
        given = ({} if data is None else {"data": data}) | ({"carry": state.carry.now} if carry else {})
        answer = answers_at(task, x, self.objective_args(state.search), keys, **given)
        after = carry and carries.updated(carries.checked(carry).update, state.carry.now, answer, state.live)
        with standard_promotion():
            answer = answer.merged(equality_tolerance, jnp)
        # A subclass's own `tell` may know none of these keywords.
        more: Any = ({"aux": answer.aux} if state.outputs else {}) | ({"carry": after} if carry else {})
        more |= {"measures": answer.measures} if cells else {}
        return self.tell(state, answer.value, answer.constraints, **more)

    def result(self, state: State) -> Result | ParetoResult | Archive:
        """What a run has found so far.

        Args:
            state: any of its states.

        Returns:
            A `Result`; with several objectives a `ParetoResult`, and with cells an `Archive`.
        """
        with nans_allowed():
            result = _eager().result(_result, self, state)
            return replace(result, x=state.run.space.as_points(result.x))

    def advance(self, state: State, score: Score) -> State:
        """`tell` for scored rows, except that what the result does not depend on drifts after the run's end.

        The runner calls this, and so saves a copy of that state each generation.
        """
        return advance(self, state, score)


def check_cells(optimizer: Optimizer[Any], has_cells: bool) -> None:
    """Refuse an algorithm that fills cells if there are none, and any other if there are."""
    name = type(optimizer).__name__
    if optimizer.diverse and not has_cells:
        raise ValueError(f"{name} is for minimize_diverse, and needs cells")
    if has_cells and not optimizer.diverse:
        raise ValueError(f'{name} does not fill cells; use "auto", "map-elites" or "cma-mae"')


def check_objectives(optimizer: Optimizer[Any], objectives: int, maximize: Any) -> None:
    """Refuse an algorithm, or flags, for another number of objectives."""
    if optimizer.multi != (objectives > 1):
        serves = "several objectives (minimize_pareto)" if optimizer.multi else "one objective (minimize)"
        raise ValueError(f"{type(optimizer).__name__} is for {serves}, but there are {objectives}")
    flags = jnp.asarray(maximize) if is_traced(maximize) else np.asarray(maximize)
    if flags.dtype != bool:
        raise TypeError(
            f"maximize must be True or False, or one of those for each objective, got {maximize!r}"
        )
    if flags.shape not in ((), () if objectives == 1 else (objectives,)):
        raise ValueError(
            f"maximize must be one flag or one for each of {objectives} objectives, got {maximize!r}"
        )


def checked_target(target: Any, objectives: int | None = 1) -> Any:
    """`target`, if it is one number, or one for each of several objectives."""
    if not is_traced(target):
        number = np.asarray(target)
        is_each = objectives != 1 and number.shape == (objectives,)
        if number.dtype.kind not in "iuf" or not (number.shape == () or is_each):
            more = "" if objectives == 1 else f", or one for each of {objectives or 'the'} objectives"
            raise TypeError(f"target must be one number{more}, got {target!r}")
        if np.isnan(number).any():
            raise ValueError("target must be a number, got nan; leave it out for no target")
    return target


def task_of(optimizer: Optimizer[Any], state: State, answer: Answer | None = None) -> Task:
    """In a loop of the user's own, the bound task as far as a state and its answer show it."""
    constrained = state.run.constraints is not None or (answer is not None and answer.constraints is not None)
    task = Task(
        space=state.run.space,
        noisy=state.noise is not None,
        known=state.run.known,
        constraints=constrained,
        aux=state.outputs,
        carry=state.carry,
        cells=state.run.elites and state.run.elites.cells,
    )
    return replace(task, optimizer=optimizer.bind(task))


def _zeros_like(leaf: Any) -> np.ndarray:
    return np.zeros(np.shape(leaf), jnp.result_type(leaf))


@functools.cache
def _eager() -> Any:
    """The one place where the core leans on the engine, and only for speed."""
    from evojax_suite.engine import eager

    return eager


@isolated
def _told(optimizer: Optimizer[Any], state: State, answer: Answer) -> State:
    return select(state.done, state, told(task_of(optimizer, state, answer), state, answer))


_tell = jax.jit(_told)


@isolated
def _asked(optimizer: Optimizer[Any], state: State) -> tuple[Any, Array | None]:
    return stacked(task_of(optimizer, state)).ask(state)


_batch = jax.jit(_asked)


@jax.jit
@isolated
def _written_batch(optimizer: Optimizer[Any], state: State) -> tuple[Array, Array | None]:
    x, keys = _asked(optimizer, state)
    return perturbed.written(x, state.run.space), keys


@isolated
def _result(optimizer: Optimizer[Any], state: State) -> Any:
    return stacked(task_of(optimizer, state)).result(state)
