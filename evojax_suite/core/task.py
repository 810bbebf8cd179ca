"""All that a job is."""

import dataclasses
import functools
from typing import Any, Self

import jax

from evojax_suite.core.answer import EQUALITY_TOLERANCE, KINDS
from evojax_suite.core.per_run import holds_per_run
from evojax_suite.core.space import Space
from evojax_suite.core.trees import static_field

_USERS = ("fun", "args", *KINDS, "update", "data")
_UNUSED = (*_USERS, "tolerance", "runs", "keeps_calls", "workers", "has_aux", "first_budget")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """What is searched, for what, and by which algorithm. The first fields are `minimize`'s arguments.

    An evaluator fills in what only the functions can tell. For the engine, it binds the optimizer, keeps only
    the seeds of `known`, and joins the functions into one `fun`, or none if Python calls them. Two tasks
    whose `search` has the same structure and shapes share compiled programs.
    """

    space: Space
    optimizer: Any = None
    key: Any = None
    budget: Any = None
    target: Any = None
    maximize: Any = False
    args: tuple[Any, ...] = ()
    known: Any = None
    """`Trials`, or `per_run` of them."""
    record: Any = None
    """A `Recorder`."""
    carry: Any = None
    """The first one, of a `Carry`."""
    cells: Any = None
    """If `fun` returns measures too, their `Cells`."""
    fun: Any = static_field(default=None)
    has_aux: bool = static_field(default=False)
    update: Any = static_field(default=None)
    """That `Carry`'s."""
    data: Any = static_field(default=None)
    constraints: Any = static_field(default=None)
    equalities: Any = static_field(default=None)
    """For each kind a function, or True if `fun` returns its values."""
    tolerance: float = static_field(default=EQUALITY_TOLERANCE)
    keeps_feasible: bool = static_field(default=False)
    loss: Any = static_field(default=None)
    """If `fun` returns residuals, their `Loss`."""
    noisy: bool | str = static_field(default=False)
    runs: int | None = static_field(default=None)
    """None for one run whose result has no axis of runs."""
    timed: bool = static_field(default=False)
    in_batches: bool = static_field(default=False)
    """Whether the user evaluates each batch, and so its rows may share any noise."""
    keeps_calls: bool = static_field(default=False)
    saved: bool = static_field(default=False)
    """Whether a fit has a checkpoint."""
    first_budget: int | None = static_field(default=None)
    """If the budget has been raised, that with which the job began. The state's shapes go by it."""

    objectives: Any = static_field(default=1)
    """How many values a point has; None for several, until they have been counted."""
    columns: int = static_field(default=0)
    """How many constraint values the search gets for a row: all, or one for their summed violation."""
    pairs: int = static_field(default=0)
    """How many equalities are among them, as two columns each."""
    residuals: int = static_field(default=0)
    """How many a point has."""
    workers: int = static_field(default=0)
    """How many calls of a host function are under way at once, if the user has said."""
    recalls: bool = static_field(default=False)
    """Whether answers may come from memory, and then cost nothing."""
    watched: bool = static_field(default=False)
    """Whether to notice values that run out of digits."""
    factored: bool = static_field(default=False)
    """Whether `fun` takes `Perturbed` rows as they are."""
    supply: Any = None
    """With `data`, how many items there are, as far as that is known."""
    aux: Any = None
    """With `has_aux`, zeros like one point's."""

    @property
    def count(self) -> int:
        """The number of runs."""
        return self.runs or 1

    @functools.cached_property
    def limits(self) -> dict[str, Any]:
        """The kinds of constraint that there are, by name."""
        given = {kind: getattr(self, kind) for kind in KINDS}
        return {kind: each for kind, each in given.items() if each is True or callable(each)}

    @property
    def called(self) -> dict[str, Any]:
        """Those that have functions of their own."""
        return {kind: given for kind, given in self.limits.items() if given is not True}

    @functools.cached_property
    def returned(self) -> list[str]:
        """Those whose values `fun` returns."""
        return [kind for kind, given in self.limits.items() if given is True]

    @functools.cached_property
    def parts(self) -> list[str]:
        """All that `fun` returns besides its value."""
        return ["measures"] * (self.cells is not None) + self.returned + ["aux"] * self.has_aux

    @property
    def lead(self) -> str:
        """What `fun` returns first."""
        return "value" if self.loss is None else "residuals"

    @property
    def is_audited(self) -> bool:
        """Whether the result is an estimate from repeated draws."""
        return self.noisy not in (False, "raw") or self.carry is not None or self.supply is not None

    @property
    def is_personal(self) -> bool:
        """Whether the runs have different functions."""
        return holds_per_run((self.fun, self.args, self.limits))

    @property
    def search(self) -> Self:
        """What the search's own programs depend on: nothing of the user's, such as a choice's options."""
        kinds = self.space.kinds and dataclasses.replace(self.space.kinds, options=(), declared=None)
        space = dataclasses.replace(self.space, kinds=kinds)
        unused = {name: getattr(Task, name) for name in _UNUSED}
        return dataclasses.replace(self, space=space, **unused)

    def with_functions(self, whole: Self, args: tuple[Any, ...]) -> Self:
        """A `search`, made whole again, with other arguments."""
        unused: Any = {name: getattr(whole, name) for name in _UNUSED} | {"args": args}
        return dataclasses.replace(self, **unused)

    @property
    def is_sized_by_answers(self) -> bool:
        """Whether a bound task's state depends on how many constraint values or residuals a point has."""
        return self.loss is not None or bool(self.columns and self.optimizer.reads_constraints)

    def with_counts(self, counts: dict[str, int]) -> Self:
        """A bound task, once it is known how many values a point has of each kind."""
        if not self.is_sized_by_answers:
            return self
        pairs, residuals = counts.get("equalities", 0), counts.get("residuals", 0)
        columns = counts.get("constraints", 0) + 2 * pairs
        return dataclasses.replace(self, columns=columns, pairs=pairs, residuals=residuals)


def refuse_pairs(task: Task, known: Any, has_aux: bool, changes: Any = None) -> None:
    """Refuse keywords that could not keep every promise together."""
    drifts = "carry" if task.carry is not None else "data" if task.supply is not None else None
    if task.cells is not None and (task.carry is not None or changes is not None):
        raise ValueError(
            f"{'changes' if task.carry is None else 'carry'} is not for minimize_diverse: elites that were "
            "measured at different times could not be compared"
        )
    has_targets = task.target is not None or (task.record is not None and task.record.targets is not None)
    if task.cells is not None and has_targets and task.is_audited:
        raise ValueError(
            f"a target is not for minimize_diverse with {drifts or 'noisy'}: elites are measured at the end"
        )
    if has_aux and known is not None:
        also = ", and so not for carry" if task.carry is not None else ""
        raise ValueError(f"known is not for has_aux{also}: a known point has no aux; give the best one as x0")
    if drifts and changes is not None:
        raise ValueError(
            f"{drifts} is not for an objective that changes: an estimate needs one that holds still"
        )
    if task.keeps_feasible and not callable(task.constraints):
        given = "constraints=True comes too late" if task.constraints else "equalities cannot be kept"
        raise ValueError(f"keep_feasible needs a function as constraints, to ask before fun; {given}")
    if task.keeps_feasible and changes is not None:
        raise ValueError("keep_feasible is not for an objective that changes, whose clock counts every row")
    if drifts and task.noisy == "raw":
        raise ValueError(
            f'with {drifts} the result is an estimate, so noisy cannot be "raw"; give noisy=True'
        )
    if task.target is not None and task.objectives != 1 and task.is_audited:
        raise ValueError(
            f"target is not for minimize_pareto with {drifts or 'noisy'}: a front is measured only at the end"
        )
