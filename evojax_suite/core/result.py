"""What runs found: arrays with a leading axis of runs, or without one for a single run."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.layout import Layout
from evojax_suite.core.status import Status
from evojax_suite.core.trees import is_traced, take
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

    def __repr__(self) -> str:
        """Short enough to read: statuses by name, and of the history only its names."""
        shown = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if isinstance(self.status, np.ndarray | np.generic | Array) and not is_traced(self):
            names = {status.value: status.name for status in Status}  # a mean over runs may be none of them
            statuses = [names.get(number, str(number)) for number in np.unique(self.status).tolist()]
            shown |= jax.device_get(shown) | {"status": " or ".join(statuses)}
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
        points = host.violation.shape
        leaves, structure = jax.tree.flatten(host.x)
        names = Layout(structure, tuple(leaf.shape[len(points) :] for leaf in leaves)).names()
        # A variable must not take the place of a column of ours.
        ours = {"run", "fun", "violation", "evaluations", "status"}
        estimates = {"fun": host.fun}
        if host.standard_error is not None:
            estimates["standard_error"] = host.standard_error
        ours |= estimates.keys()
        names = [f"x.{name}" if name.partition("[")[0] in ours else name for name in names]
        x = np.concatenate([leaf.reshape(*points, leaf.size // host.violation.size) for leaf in leaves], -1)
        rows = []
        for point in map(tuple, np.argwhere(getattr(host, "valid", np.ones(points, bool)))):
            run = point[: host.status.ndim]
            rows.append(
                {"run": int(np.ravel_multi_index(run, host.status.shape)) if run else 0}
                | {
                    key: value
                    for name, a in estimates.items()
                    for key, value in _columns(name, a[point].tolist())
                }
                | {"violation": float(host.violation[point]), "evaluations": int(host.evaluations[run])}
                | {"status": Status(host.status[run]).name}
                | dict(zip(names, x[point].tolist(), strict=True))
            )
        return rows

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


def _columns(name: str, value: Any) -> list[tuple[str, Any]]:
    return (
        [(f"{name}[{m}]", each) for m, each in enumerate(value)]
        if isinstance(value, list)
        else [(name, value)]
    )
