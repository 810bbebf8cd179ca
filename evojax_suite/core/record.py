"""Reading the keyword `record`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core import validation
from evojax_suite.core.aliases import Rows
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.trees import is_traced, static_field


@dataclasses.dataclass(frozen=True)
class Record:
    """Which history to keep, in `result.history`.

    Snapshot k is the last one taken within `at[k]` evaluations (or else the run's first), and
    `history["evaluations"]` says exactly when that was.

    Args:
        fields: what a snapshot holds: "fun", "x", "violation", "standard_error", "aux" and "carry" of the
            result so far, the next "batch", or a trace of the algorithm. "calls" keeps every evaluation of a
            host function.
        points: how many snapshots, evenly spaced over the budget, or under a time limit over the run.
        at: rising evaluation counts, instead of `points`.
        targets: values; `history["hits"]` is the exact evaluation that first reached each, or -1.

    Example:
        >>> import evojax_suite as ejs
        >>> space = ejs.Space.box(-5, 5, dim=2)
        >>> record = ejs.Record(("fun", "x"), at=[100, 550, 1_000])
        >>> history = ejs.minimize(lambda x: x @ x, space, "de", budget=1_000, record=record).history
        >>> print(history["evaluations"], history["x"].shape)
        [ 100  500 1000] (3, 2)
    """

    fields: Sequence[str] = ("fun",)
    points: int = 100
    at: Rows | None = None
    targets: float | Rows | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recorder:
    """A checked `Record`, as arrays."""

    at: Array
    targets: Any
    fields: tuple[str, ...] = static_field()
    is_even: bool = static_field()
    """Whether the user left the counts to us."""

    def for_budget(self, budget: int) -> "Recorder":
        """As the same keyword would have made it for this one."""
        at = _evenly(np.int32(budget), len(self.at)).astype(np.int32) if self.is_even else self.at
        return dataclasses.replace(self, at=at)


def without_calls(record: Any) -> tuple[Any, bool]:
    """The `record` keyword without "calls", which the host loop sees to, and whether that was there."""
    fields = record.fields if isinstance(record, Record) else record
    names = [fields] if isinstance(fields, str) else fields
    if not (isinstance(names, list | tuple | set) and "calls" in names):
        return record, False
    others = tuple(name for name in names if name != "calls")
    return dataclasses.replace(record, fields=others) if isinstance(record, Record) else others or None, True


def recorder(record: Any, budget: Any, multi: bool) -> Recorder:
    """Check the `record` keyword: True, a number of snapshots, field names or a `Record`."""
    if isinstance(record, int | np.integer):
        record = Record() if record is True else Record(points=int(record))
    elif isinstance(record, str | list | tuple | set):
        record = Record(record)  # type: ignore[arg-type]
    if not isinstance(record, Record):
        raise TypeError(
            f"record must be True, a number of snapshots, field names or a Record, got {record!r}"
        )
    fields = [record.fields] if isinstance(record.fields, str) else list(record.fields)
    if not all(isinstance(name, str) for name in fields):
        raise TypeError(f"record's fields must be names such as 'fun' or 'x', got {record.fields!r}")
    if record.at is None:
        points = validation.whole_number("record's points", record.points, maximum=10**6)
        at = _evenly(budget, points)
    else:
        at = np.array(
            [validation.whole_number("each of record's at", count) for count in np.ravel(record.at)]
        )
        if len(at) == 0 or (np.diff(at) <= 0).any():
            raise ValueError(f"record's at must be rising evaluation counts, got {record.at!r}")
    if record.targets is not None and multi:
        raise ValueError("record's targets are for one objective; leave them out for minimize_pareto")
    return Recorder(at.astype(np.int32), _targets(record.targets), (*sorted({*fields}),), record.at is None)


@standard_promotion()
def _evenly(budget: Any, points: int) -> Any:
    """ceil(budget * k / points) for k from 1, in steps that all fit in 32 bits."""
    k = np.arange(1, points + 1, dtype=np.int32)
    whole, rest = divmod(budget, points)
    carried, left = divmod(rest * (k // 1024), points)
    return whole * k + 1024 * carried + (1024 * left + rest * (k % 1024) + points - 1) // points


def _targets(targets: Any) -> Any:
    if isinstance(targets, list | tuple) or np.isscalar(targets) or getattr(targets, "shape", None) == ():
        targets = jnp.atleast_1d(jnp.asarray(targets)) if is_traced(targets) else np.atleast_1d(targets)
    # Anything but a plain array comes from `per_run`, and has an axis of runs too.
    for leaf in jax.tree.leaves(targets):
        if np.ndim(leaf) != (1 if leaf is targets else 2) or leaf.dtype.kind not in "iuf":
            raise TypeError(
                f"record's targets must be a list of numbers, or per_run of such lists, got {targets!r}"
            )
    return targets
