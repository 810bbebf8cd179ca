"""What runs found: arrays with a leading axis of runs, or without one for a single run."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.layout import Layout
from evojax_suite.core.objective import KINDS
from evojax_suite.core.status import Status
from evojax_suite.core.trees import is_traced, static_field, take
from evojax_suite.storage import files, results


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Outcome:
    x: Any
    """Shaped like the space."""
    fun: Array
    """The objective's own value at `x`."""
    violation: Array
    """The sum of the positive constraint values at `x`; 0 without constraints."""
    evaluations: Array
    status: Array
    """A `Status` for each run."""
    maximize: Array
    history: dict[str, Array] | None = None
    """What `record` asked for, by name."""
    standard_error: Array | None = None
    """With `noisy`, that of `fun`, which is then a mean of fresh draws at `x`. Infinite without two."""
    labels: str | None = static_field(default=None)
    """For a space with choices, JSON that lists each one's options under its name."""

    def __repr__(self) -> str:
        """Short enough to read: statuses by name, and of the history only its names."""
        shown = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if isinstance(self.status, np.ndarray | np.generic | Array) and not is_traced(self):
            names = {status.value: status.name for status in Status}  # a mean over runs may be none of them
            statuses = [names.get(number, str(number)) for number in np.unique(self.status).tolist()]
            shown |= jax.device_get(shown) | {"status": " or ".join(statuses)}
        del shown["labels"]
        shown["history"] = self.history and list(self.history)
        if self.standard_error is None:
            del shown["standard_error"]
        with np.printoptions(threshold=20, edgeitems=2):
            fields = ", ".join(f"{name}={value}" for name, value in shown.items())
        return f"{type(self).__name__}({fields})"

    def run(self, index: Any) -> Self:
        """One run, or a slice of them."""
        if self.status.ndim == 0:
            raise IndexError("this result is a single run, with no axis of runs to index")
        if isinstance(index, int | np.integer) and not -len(self.status) <= index < len(self.status):
            raise IndexError(f"there is no run {index} among {len(self.status)}")
        return take(self, index)

    def rows(self) -> list[dict[str, Any]]:
        """A dict for each run, or each point of a front, with a key a variable: `DataFrame(rows)`."""
        host = jax.device_get(self)
        points, estimates = host.violation.shape, {"fun": host.fun}
        if host.standard_error is not None:
            estimates["standard_error"] = host.standard_error
        variables, rows = self._variables(host.x, points, tuple(estimates)), []
        for point in map(tuple, np.argwhere(getattr(host, "valid", np.ones(points, bool)))):
            run = point[: host.status.ndim]
            rows.append(
                {"run": int(np.ravel_multi_index(run, host.status.shape)) if run else 0}
                | _columns(estimates, point)
                | {"violation": float(host.violation[point]), "evaluations": int(host.evaluations[run])}
                | {"status": Status(host.status[run]).name}
                | variables(point)
            )
        return rows

    def calls(self) -> list[dict[str, Any]]:
        """Every evaluation of a host function, if `record="calls"` asked to keep them.

        Returns:
            A dict for each, with `run`, `fun`, any `constraints[i]` and `equalities[i]`, and a key a
            variable. They make a `DataFrame`, or the next job's `known`.

        >>> import evojax_suite as ejs
        >>> fun, space = ejs.host(lambda x: abs(x - 0.3).sum()), ejs.Space.box(0, 1, dim=2)
        >>> first = ejs.minimize(fun, space, "de", budget=60, record="calls")
        >>> len(first.calls()), list(first.calls()[0])
        (60, ['run', 'fun', 'x[0]', 'x[1]'])
        >>> bool(ejs.minimize(fun, space, "de", budget=60, known=first.calls()).fun <= first.fun)
        True
        """
        if "calls" not in (self.history or {}):
            raise ValueError('the calls were not kept; give record="calls" to minimize, with a host function')
        calls, counts = jax.device_get((self.history["calls"], self.evaluations))  # type: ignore[index]
        answers = {name: calls[name] for name in ("fun", *KINDS) if name in calls}
        variables = self._variables(calls["x"], calls["fun"].shape[: counts.ndim + 1], KINDS)
        return [
            {"run": number} | _columns(answers, (*run, call)) | variables((*run, call))
            for number, run in enumerate(np.ndindex(counts.shape))
            for call in np.flatnonzero(calls["made"][run])
        ]

    def _variables(
        self, x: Any, points: tuple[int, ...], more: tuple[str, ...]
    ) -> Callable[[Any], dict[str, Any]]:
        """A function from a point's index to its variables by name, and a choice by its option."""
        leaves, structure = jax.tree.flatten(x)
        names = Layout(structure, tuple(leaf.shape[len(points) :] for leaf in leaves)).names()
        labels = json.loads(self.labels or "{}")
        columns = list(zip(column_names(names, more), map(labels.get, names), strict=True))

        def variables(point: Any) -> dict[str, Any]:
            values = (value for leaf in leaves for value in np.ravel(leaf[point]).tolist())
            return {
                name: options[int(value)] if options else value
                for (name, options), value in zip(columns, values, strict=True)
            }

        return variables

    def save(self, path: files.PathLike) -> None:
        """Write versioned plain arrays, atomically."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        results.write(path, type(self).__name__, fields)

    @classmethod
    def load(cls, path: files.PathLike, like: Any = None) -> Self:
        """Read what `save` wrote, as NumPy arrays in their stored width.

        Dicts, lists and tuples in `x` come back as they were. Other pytree classes come back as
        dicts, unless `like` gives a point with the structure wanted.
        """
        return cls(**results.read(path, cls.__name__, like))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(_Outcome):
    """The best point of each run."""

    def best(self) -> Self:
        """The best run, as a result without the axis of runs."""
        if self.fun.ndim == 0:
            return self
        # NumPy unless traced: it needs no compiling, and holds float64 whatever JAX's mode.
        xp: Any = jnp if is_traced(self) else np
        maximize, fun, violation = (xp.asarray(a).ravel() for a in (self.maximize, self.fun, self.violation))
        value = xp.where(maximize, -fun, fun)
        index = xp.lexsort((value, violation, value == np.inf, xp.isnan(value)))[0]
        return take(self, xp.unravel_index(index, self.fun.shape))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParetoResult(_Outcome):
    """The non-dominated points of each run, in a fixed number of slots."""

    valid: Array
    """Which slots hold the front. They come first; the others repeat the first point."""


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
