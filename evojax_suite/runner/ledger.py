"""A host function's answers so far: to spare a second call at a point, and for `Result.calls`."""

from typing import Any, NamedTuple

import numpy as np

from evojax_suite.core.known import Evaluations
from evojax_suite.core.objective import KINDS
from evojax_suite.core.space import Space


class Entry(NamedTuple):
    """One evaluation."""

    run: int
    x: np.ndarray
    """The variables' own values, flat and in float64."""
    value: Any
    limits: dict[str, np.ndarray]
    """Constraint values by kind; none if the call failed."""


class Ledger:
    """An answer serves every run, but a run is charged for its first visit, whatever the others have done."""

    def __init__(self, known: Evaluations | None, remember: bool, keep: bool, personal: bool) -> None:
        """`keep` asks for the entries themselves. With `personal`, each run has a function of its own."""
        self.remember, self.keeps, self._personal = remember, keep or remember, personal
        self.entries: list[Entry] = []
        self._known: dict[bytes, Entry] = {}
        self._answers: dict[Any, Entry] = {}
        self._paid: set[tuple[int, bytes]] = set()
        self._table: dict[str, np.ndarray] = {}
        """The first entries as arrays, so that a save converts only the newer ones."""
        for index in range(len(known.x)) if known is not None else ():
            limits = {kind: getattr(known, kind)[index] for kind in KINDS if getattr(known, kind) is not None}
            entry = Entry(-1, known.x[index], known.values[index].squeeze(), limits)  # type: ignore[union-attr]
            self._known[_key(entry.x)] = entry

    def identity(self, run: int, x: np.ndarray) -> Any:
        """Equal for the calls that would give one answer."""
        return (run, _key(x)) if self._personal else _key(x)

    def recall(self, run: int, x: np.ndarray) -> tuple[Entry | None, bool]:
        """The answer at this point if there is one, and whether it is free."""
        if (entry := self._known.get(key := _key(x))) is not None:
            return entry, True
        if (entry := self._answers.get(self.identity(run, x))) is None:
            return None, False
        if (run, key) in self._paid:
            return entry, True
        self.note(entry._replace(run=run))
        return entry, False

    def note(self, entry: Entry) -> None:
        """Enter an evaluation that its run is charged for."""
        if self.keeps:
            self.entries.append(entry)
        if self.remember:
            self._answers[self.identity(entry.run, entry.x)] = entry
            self._paid.add((entry.run, _key(entry.x)))

    def table(self) -> dict[str, np.ndarray]:
        """The entries as arrays. A failed call's constraint values are NaN."""
        if new := self.entries[len(self._table.get("run", ())) :]:
            runs, x, values, limits = zip(*new, strict=True)
            more = {"run": np.array(runs, np.int32), "x": np.array(x), "fun": np.array(values, float)}
            for kind in KINDS:
                more[kind] = _stacked([each.get(kind, np.zeros(0))[None] for each in limits])
            self._table = {name: _stacked([self._table.get(name, a[:0]), a]) for name, a in more.items()}
        return self._table

    def restore(self, table: dict[str, np.ndarray]) -> None:
        """Take the entries of a checkpoint."""
        for index, run in enumerate(table.get("run", np.zeros(0)).tolist()):
            limits = {kind: table[kind][index] for kind in KINDS if table[kind].shape[1]}
            self.note(Entry(run, table["x"][index], table["fun"][index], limits))

    def by_run(self, runs: int, space: Space) -> dict[str, Any]:
        """For `history["calls"]`: arrays with axes (run, call), and `made` to tell calls from padding."""
        table = self.table() or {"run": np.zeros(0, int), "x": np.zeros((0, space.dim)), "fun": np.zeros(0)}
        counts = np.bincount(table["run"], minlength=runs)
        made, order = np.arange(counts.max()) < counts[:, None], np.argsort(table["run"], kind="stable")
        calls: dict[str, Any] = {"made": made}
        for name, column in table.items():
            if name != "run" and column.shape[1:] != (0,):
                calls[name] = np.full((*made.shape, *column.shape[1:]), 0.0 if name == "x" else np.nan)
                calls[name][made] = column[order]
        points = space.as_points(calls["x"].astype(space.point_dtype))
        return calls | {"x": points}


def _key(x: np.ndarray) -> bytes:
    return (x + 0.0).tobytes()  # -0.0 is 0.0


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    """Joined along the first axis. Rows with no values are filled with NaN, and short ones with 0."""
    if parts[0].ndim == 1 or len({part.shape[1] for part in parts}) == 1:
        return np.concatenate(parts)
    width = max(part.shape[1] for part in parts)
    fills = [0 if part.shape[1] else np.nan for part in parts]
    return np.concatenate(
        [
            np.pad(part, ((0, 0), (0, width - part.shape[1])), constant_values=fill)
            for part, fill in zip(parts, fills, strict=True)
        ]
    )
