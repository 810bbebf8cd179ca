"""What runs found: arrays with a leading axis of runs, or without one for a single run."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core import compromise, niches
from evojax_suite.core.aliases import PyTree, Rows
from evojax_suite.core.answer import KINDS
from evojax_suite.core.front_plots import draw_front
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.layout import Layout
from evojax_suite.core.legend import Legend
from evojax_suite.core.progress_plots import draw_progress, new_figure
from evojax_suite.core.score import best_first
from evojax_suite.core.status import Status
from evojax_suite.core.trees import is_traced, static_field, take
from evojax_suite.storage import files, results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Outcome:
    x: PyTree
    """The best point, shaped like the space."""
    fun: Array
    """The objective's own value at `x`."""
    violation: Array
    """The sum of the positive constraint values at `x`; 0 without constraints."""
    evaluations: Array
    """How many each run spent."""
    status: Array
    """A `Status` for each run."""
    maximize: Array
    """Whether higher values were sought."""
    history: dict[str, Array] | None = None
    """What `record` asked for, by name."""
    standard_error: Array | None = None
    """With `noisy`, that of `fun`, which is then a mean of fresh draws at `x`. Infinite without two."""
    aux: Any = None
    """With `has_aux`, what else the function returned at `x`; of an audited result, in its last draw."""
    carry: Any = None
    """With `carry`, the one under which `fun` was measured."""
    labels: str | None = static_field(default=None)
    """For a space with choices, JSON that lists each one's options under its name. What `rows` must know of
    steps and of variables inside options is under the empty name."""
    messages: tuple[str, ...] = static_field(default=())
    """Those of the calls that failed, for `calls`."""

    def __repr__(self) -> str:
        """Short enough to read: statuses by name, and of the history only its names."""
        shown = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if isinstance(self.status, np.ndarray | np.generic | Array) and not is_traced(self):
            names = {status.value: status.name for status in Status}  # a mean over runs may be none of them
            statuses = [names.get(number, str(number)) for number in np.unique(self.status).tolist()]
            shown |= (
                jax.device_get(shown | {"aux": None}) | {"aux": self.aux} | {"status": " or ".join(statuses)}
            )
        del shown["labels"], shown["messages"]
        shown["history"] = self.history and list(self.history)
        for name in ("standard_error", "aux", "carry"):
            if shown[name] is None:
                del shown[name]
        with np.printoptions(threshold=20, edgeitems=2):
            fields = ", ".join(f"{name}={value}" for name, value in shown.items())
        return f"{type(self).__name__}({fields})"

    def run(self, index: ArrayLike | slice) -> Self:
        """One run, or a slice of them.

        Args:
            index: a run's number, or a slice.

        Returns:
            The result of those runs.
        """
        if self.status.ndim == 0:
            raise IndexError("this result is a single run, with no axis of runs to index")
        if isinstance(index, int | np.integer) and not -len(self.status) <= index < len(self.status):
            raise IndexError(f"there is no run {index} among {len(self.status)}")
        return take(self, index)

    def rows(self) -> list[dict[str, Any]]:
        """The result as a table, for `pandas.DataFrame(result.rows())`.

        Returns:
            A dict for each run, or for each point of a front. It has a key for each variable, and shows a
            choice as its option. A variable inside an option that is not chosen is None.

        Example:
            >>> import evojax_suite as ejs
            >>> space = ejs.Space.box(-5, 5, dim=2)
            >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, "de", budget=4_000, runs=3)
            >>> list(result.rows()[0])
            ['run', 'fun', 'violation', 'evaluations', 'status', 'x[0]', 'x[1]']
        """
        return self._rows(getattr(self, "valid", np.ones(self.violation.shape, bool)), {}, ())

    def _rows(self, shown: Any, more: dict[str, Any], reserved: tuple[str, ...]) -> list[dict[str, Any]]:
        """For the points in a mask, with more columns, whose names no variable may take."""
        host, shown, more = jax.device_get((self, shown, more))
        points, estimates = host.violation.shape, {"fun": host.fun}
        if host.standard_error is not None:
            estimates["standard_error"] = host.standard_error
        variables, rows = self._variables(host.x, points, (*estimates, *reserved)), []
        for point in map(tuple, np.argwhere(shown)):
            run = point[: host.status.ndim]
            rows.append(
                {"run": int(np.ravel_multi_index(run, host.status.shape)) if run else 0}
                | _columns(estimates | more, point)
                | {"violation": float(host.violation[point]), "evaluations": int(host.evaluations[run])}
                | {"status": Status(host.status[run]).name}
                | variables(point)
            )
        return rows

    def calls(self) -> list[dict[str, Any]]:
        """Every evaluation of a host function, if `record="calls"` asked to keep them.

        Returns:
            A dict for each, with `run`, `fun`, any `constraints[i]` and `equalities[i]`, a key a variable,
            the `seconds` that it took, and as `error` a failure's message or else no text; with `has_aux`,
            also `aux`. They make a `DataFrame`, or the next job's `known`.

        Example:
            >>> import evojax_suite as ejs
            >>> fun, space = ejs.host(lambda x: abs(x - 0.3).sum()), ejs.Space.box(0, 1, dim=2)
            >>> first = ejs.minimize(fun, space, "de", budget=60, record="calls")
            >>> len(first.calls()), list(first.calls()[0])
            (60, ['run', 'fun', 'x[0]', 'x[1]', 'seconds', 'error'])
            >>> bool(ejs.minimize(fun, space, "de", budget=60, known=first.calls()).fun <= first.fun)
            True
        """
        if "calls" not in (self.history or {}):
            raise ValueError('the calls were not kept; give record="calls" to minimize, with a host function')
        calls, counts = jax.device_get((self.history["calls"], self.evaluations))  # type: ignore[index]
        answers = {name: calls[name] for name in ("fun", "measures", *KINDS) if name in calls}
        variables = self._variables(calls["x"], calls["fun"].shape[: counts.ndim + 1], self._calls_columns())
        messages = (*self.messages, "")

        def row(call: Any) -> dict[str, Any]:
            columns, notes = _columns(answers, call) | variables(call), {}
            if "seconds" in calls:
                notes = {"seconds": float(calls["seconds"][call]), "error": messages[calls["error"][call]]}
            # A variable keeps its name, as it did before these columns came.
            columns |= {f"call.{name}" if name in columns else name: note for name, note in notes.items()}
            return columns | ({"aux": calls["aux"][call]} if "aux" in calls else {})

        return [
            {"run": number} | row((*run, call))
            for number, run in enumerate(np.ndindex(counts.shape))
            for call in np.flatnonzero(calls["made"][run])
        ]

    def _calls_columns(self) -> tuple[str, ...]:
        return KINDS

    def _variables(
        self, x: Any, points: tuple[int, ...], more: tuple[str, ...]
    ) -> Callable[[Any], dict[str, Any]]:
        """A function from a point's index to its variables by name, and a choice by its option."""
        leaves, structure = jax.tree.flatten(x)
        layout = Layout(structure, tuple(leaf.shape[len(points) :] for leaf in leaves))
        legend, names = Legend(self.labels), layout.leaf_names()
        columns = column_names([*legend.outlines, *layout.names()], more)

        def variables(point: Any) -> dict[str, Any]:
            if self.labels is None:
                cells = [value for leaf in leaves for value in np.ravel(leaf[point]).tolist()]
                return dict(zip(columns, cells, strict=True))
            shown = legend.shown({name: leaf[point] for name, leaf in zip(names, leaves, strict=True)})
            cells = [shown[name] for name in legend.outlines]
            for name, shape in zip(names, layout.shapes, strict=True):
                cells += [*np.broadcast_to(np.array(shown[name], object), shape).flat]
            return dict(zip(columns, cells, strict=True))

        return variables

    def save(self, path: files.PathLike) -> None:
        """Write the result as plain arrays. A failure leaves any earlier file as it was.

        Args:
            path: the file, by convention ending in .npz.
        """
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        results.write(path, type(self).__name__, fields)

    @classmethod
    def load(cls, path: files.PathLike, like: PyTree = None) -> Self:
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: the file.
            like: a point with the structure wanted. Without it, dicts, lists and tuples in `x` come back as
                they were, and other pytree classes as dicts.

        Returns:
            The result, as NumPy arrays in their stored width.

        Example:
            >>> import evojax_suite as ejs
            >>> space = ejs.Space.box(-5, 5, dim=2)
            >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, "de", budget=4_000, runs=3)
            >>> result.save("result.npz")
            >>> ejs.Result.load("result.npz").rows() == result.rows()
            True
        """
        return cls(**results.read(path, cls.__name__, like))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(_Outcome):
    """The best point of each run.

    With `runs`, every field has a leading axis of that length. A result is a pytree, so it can leave
    `jax.jit`.

    Example:
        >>> import evojax_suite as ejs
        >>> space = ejs.Space.box(-5, 5, dim=2)
        >>> result = ejs.minimize(lambda x: ((x - 1) ** 2).sum(), space, "de", budget=4_000, runs=3)
        >>> print(result.fun.shape, result.evaluations, result.best().x.round(2))
        (3,) [4000 4000 4000] [1. 1.]
    """

    def best(self) -> Self:
        """The best run: the feasible one with the best value, or else the least infeasible.

        Returns:
            A result without the axis of runs.
        """
        if self.fun.ndim > self.status.ndim:
            raise ValueError("no run is best in several objectives; index the runs with result.run(i)")
        if self.fun.ndim == 0:
            return self
        if not self.fun.size:
            raise ValueError("this result has no runs, so none is best")
        # NumPy unless traced: it needs no compiling, and holds float64 whatever JAX's mode.
        xp: Any = jnp if is_traced(self) else np
        maximize, fun, violation = (xp.asarray(a).ravel() for a in (self.maximize, self.fun, self.violation))
        index = best_first(xp.where(maximize, -fun, fun)[:, None], violation, xp)[0]
        return take(self, xp.unravel_index(index, self.fun.shape))

    def distinct(self, radius: float) -> Self:
        """The different optima among the runs, best first.

        A run is kept if no better one that is kept lies within `radius`, as in the CEC 2013 niching
        competition. Runs without a finite, feasible value are left out. Their number depends on the data, so
        this is not for use inside `jit`.

        Args:
            radius: a Euclidean distance, in the variables' own units. Different options of a choice are
                distinct at any distance.

        Returns:
            A result of those runs.

        Example:
            >>> import evojax_suite as ejs
            >>> space = ejs.Space.box(-2, 2, dim=1)
            >>> result = ejs.minimize(lambda x: abs(x @ x - 1), space, "de", budget=400, runs=16)
            >>> sorted(round(row["x[0]"]) for row in result.distinct(0.1).rows())
            [-1, 1]
        """
        if is_traced((self, radius)):
            raise TypeError("distinct returns a number of runs that depends on the data; call it outside jit")
        if self.fun.ndim > self.status.ndim:
            raise ValueError("no run is best in several objectives; index the runs with result.run(i)")
        runs = self.status.ndim
        flat = jax.tree.map(lambda leaf: np.reshape(leaf, (-1, *np.shape(leaf)[runs:])), jax.device_get(self))
        return take(flat, niches.distinct(flat, radius))

    def plot(self, axes: "Axes | None" = None, *, optimum: float | None = None, **style: Any) -> "Axes":
        """Draw the best value against evaluations. The search must have been given `record`.

        With several runs the line is their median, the darker band holds the middle half of them, and the
        lighter one all. If "violation" was recorded, a run counts only once it is feasible.

        Args:
            axes: matplotlib's, to draw several results together; by default those of a new figure.
            optimum: draw the gap to this value.
            style: for the line, such as `label` and `color`.

        Returns:
            The axes.

        Example:
            >>> import evojax_suite as ejs
            >>> space = ejs.Space.box(-5, 5, dim=3)
            >>> result = ejs.minimize(lambda x: x @ x, space, "de", budget=5_000, runs=16, record=True)
            >>> axes = result.plot(label="DE")  # then axes.figure.savefig("progress.png")
            >>> axes.get_yscale()
            'log'
        """
        history = jax.device_get(self.history or {})
        if "fun" not in history:
            raise ValueError('there is no history of "fun" to plot; give record=True to minimize')
        if history["fun"].shape != history["evaluations"].shape:
            raise ValueError("this history is of a front; plot the ParetoResult that the point came from")
        axes = new_figure().add_subplot() if axes is None else axes
        draw_progress(axes, history, jax.device_get(self.maximize), optimum, **style)
        return axes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParetoResult(_Outcome):
    """The non-dominated points of each run, in a fixed number of slots.

    `x`, `fun` and `violation` have an axis of slots, after that of `runs` if there is one.

    Example:
        >>> import evojax_suite as ejs
        >>> front = ejs.minimize_pareto(ejs.problems.make("deb1"), algorithm="nsga2", budget=3_000)
        >>> front.fun[front.valid].shape
        (100, 2)
    """

    valid: Array
    """Which slots hold the front. They come first; the others repeat the first point."""

    def pick(self, weights: Rows | None = None) -> Result:
        """One point of each run's front: the knee, or the best compromise by weights.

        Each objective is first scaled from 0 at the front's best value to 1 at its worst, so units do not
        matter.

        Args:
            weights: how much each objective matters. The point whose largest weighted objective is least
                wins, so one from a hollow in the front can too. Without weights it is the knee: the least sum
                of objectives, where a gain in one costs most in the others.

        Returns:
            A `Result` whose `fun` has that point's value of each objective.

        Example:
            >>> import jax.numpy as jnp
            >>> import evojax_suite as ejs
            >>> space = ejs.Space.box(0, 1, dim=1)
            >>> front = ejs.minimize_pareto(lambda x: (x - jnp.arange(2.0)) ** 2, space, budget=1_000)
            >>> [round(float(front.pick(weights).x[0]), 1) for weights in (None, [1, 0], [1, 16])]
            [0.5, 0.0, 0.8]
        """
        xp: Any = jnp if is_traced((self, weights)) else np
        host = self if xp is jnp else jax.device_get(self)
        with standard_promotion(), np.errstate(all="ignore"):
            slots = compromise.choose(
                xp.where(host.maximize[..., None, :], -host.fun, host.fun), host.valid, weights, xp
            )
        return at_slots(self, slots, xp)

    def plot(
        self,
        figure: "FigureBase | None" = None,
        *,
        true_front: Rows | None = None,
        labels: Sequence[str] | None = None,
    ) -> "Axes":
        """Draw every run's front: in the plane, in space, or on parallel axes for four objectives or more.

        Args:
            figure: an empty figure or subfigure of matplotlib's; by default a new one.
            true_front: rows of values to draw behind it.
            labels: the objectives' names.

        Returns:
            The axes.

        Example:
            >>> import evojax_suite as ejs
            >>> problem = ejs.problems.make("deb1")
            >>> front = ejs.minimize_pareto(problem, algorithm="nsga2", budget=1_000)
            >>> front.plot(true_front=problem.front, labels=["cost", "risk"]).get_xlabel()
            'cost'
        """
        fun, valid = jax.device_get((self.fun, self.valid))
        return draw_front(new_figure() if figure is None else figure, fun[valid], true_front, labels)


def at_slots(outcome: _Outcome, slots: Any, xp: Any) -> Result:
    """Of a front or an archive, the point in one slot of each run."""
    own = {name: getattr(outcome, name) for name in ("x", "fun", "violation", "standard_error", "aux")}
    own = own if xp is jnp else jax.device_get(own)
    fields: Any = {field.name: getattr(outcome, field.name) for field in dataclasses.fields(_Outcome)}
    return Result(**fields | take(own, (*xp.indices(slots.shape), slots)))


def column_names(variables: list[str], more: tuple[str, ...] = KINDS) -> list[str]:
    """A variable must not take the place of a column of ours."""
    ours = ["run", "fun", "violation", "evaluations", "status", *more]
    return [f"x.{name}" if name.partition("[")[0] in ours else name for name in variables]


def _columns(arrays: dict[str, Any], index: Any) -> dict[str, Any]:
    """Each array's number at that index, or its vector's, numbered."""
    columns: dict[str, Any] = {}
    for name, array in arrays.items():
        value = array[index].tolist()
        is_vector = isinstance(value, list)
        columns |= {f"{name}[{m}]": each for m, each in enumerate(value)} if is_vector else {name: value}
    return columns
