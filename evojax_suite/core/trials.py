"""The one table of evaluations: those given as `known`, those under way, and those that are kept."""

import dataclasses
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np

from evojax_suite.core.answer import VECTORS, Answer
from evojax_suite.core.trees import join, take

# How far a trial has come. The functions are called in this order.
BLANK, HAS_CONSTRAINTS, HAS_EQUALITIES, DONE, FREE = range(5)
"""Padding and dead rows stay BLANK. FREE is an answer for which its run is not charged: one from memory,
or with `keep_feasible`, the lack of one."""
NOWHERE = -1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(kw_only=True)
class Trials:
    """A row for each point. Those of an open batch are filled in place, in any order."""

    x: Any
    """The variables' own values, flat."""
    answer: Answer
    state: Any
    run: Any
    """Whose it is; NOWHERE if that is not known."""
    row: Any
    """Its place in its run's batch; NOWHERE once the search has been told."""
    seconds: Any = None
    error: Any = None
    """If the calls are kept, how long each took, and a failure's message or None."""

    @classmethod
    def finished(cls, x: Any, answer: Answer, run: Any = NOWHERE) -> Self:
        """Evaluations from the past."""
        state, run, row = (np.full(len(x), each, np.int32) for each in (DONE, run, NOWHERE))
        return cls(x=x, answer=answer, state=state, run=run, row=row)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """One after the other."""
        widths = {kind: max(part.widths[kind] for part in parts) for kind in parts[0].widths}
        for part in parts:
            for kind, width in widths.items():
                part._widen(kind, width)
        return join(parts)

    def __getitem__(self, index: Any) -> Self:
        return take(self, index)

    @property
    def widths(self) -> dict[str, int]:
        """How many values a row has of each kind of constraint that there is, and of any residuals."""
        parts = {kind: getattr(self.answer, kind) for kind in VECTORS}
        return {kind: part.shape[-1] for kind, part in parts.items() if part is not None}

    def fill(self, place: int, parts: dict[str, Any], state: int) -> None:
        """Enter parts of one row's answer, by name. A failure is one NaN."""
        for name, part in parts.items():
            if name == "value" or (name == "aux" and part is not None):
                getattr(self.answer, name)[place] = part
            elif part is not None:
                column = self._widen(name, size := np.size(part))
                if size < column.shape[1] and not (size == 1 and np.isnan(part)):
                    part = np.pad(part, (0, column.shape[1] - size))
                column[place] = part
        self.state[place] = state

    def noting(self) -> Self:
        """With room for the calls' seconds and messages. Those from before count as unknown."""
        if self.seconds is not None:
            return self
        return replace(
            self, seconds=np.where(self.state == BLANK, 0, np.nan), error=np.full(len(self.x), None)
        )

    def note(self, place: int, seconds: float, error: str | None) -> None:
        """Add a call to one row's, if they are kept."""
        if self.seconds is not None:
            self.seconds[place] += seconds
            self.error[place] = self.error[place] or error

    def coded(self) -> tuple[Self, tuple[str, ...]]:
        """For a file or a result: with each message as its place among those that follow, or NOWHERE."""
        if self.error is None:
            return self, ()
        codes, places = np.full(len(self.x), NOWHERE, np.int32), {}  # type: ignore[var-annotated]
        for row in np.flatnonzero(self.error):
            codes[row] = places.setdefault(self.error[row], len(places))
        return replace(self, error=codes), (*places,)

    def _widen(self, kind: str, width: int) -> np.ndarray:
        """A function may return more values at some points than at others."""
        if (more := width - (part := getattr(self.answer, kind)).shape[1]) > 0:
            fill = np.where(np.isnan(part).all(1) & (part.shape[1] > 0), np.nan, 0)
            self.answer = replace(self.answer, **{kind: np.hstack([part, np.tile(fill[:, None], more)])})
        return getattr(self.answer, kind)

    def by_run(self, runs: int) -> dict[str, Any]:
        """Once `coded`, `history["calls"]`: arrays with axes (run, call), and `made` to tell the padding."""
        done = np.flatnonzero(self.state == DONE)
        counts = np.bincount(self.run[done], minlength=runs)
        order = done[np.argsort(self.run[done], kind="stable")]
        made = np.arange(counts.max()) < counts[:, None]

        def spread(column: np.ndarray, fill: float = np.nan) -> np.ndarray:
            table = np.full((*made.shape, *column.shape[1:]), fill, column.dtype)
            table[made] = column[order]
            return table

        answer = self.answer.cast(spread)
        limits = {kind: getattr(answer, kind) for kind, width in self.widths.items() if width}
        aux = {} if answer.aux is None else {"aux": spread(answer.aux, 0)}
        notes = {"seconds": spread(self.seconds), "error": spread(self.error, NOWHERE)}
        return {"made": made, "x": spread(self.x, 0), "fun": answer.value, **limits, **aux, **notes}
