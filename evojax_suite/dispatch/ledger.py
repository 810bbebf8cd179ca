"""A table of trials that grows, and knows which of them still await their answers."""

import bisect
import collections
from typing import Any

import jax
import numpy as np

from evojax_suite.core.answer import Answer
from evojax_suite.core.trials import BLANK, DONE, NOWHERE, Trials

# A trial is overdue when so many rounds of later ones have been answered.
_PATIENCE = 4


class Account:
    """One run's trials, by their places in the table."""

    def __init__(self) -> None:
        self.places: list[int] = []
        """In the order of asking."""
        self.settled: list[int] = []
        """Those that are over, in that order."""
        self.pending: dict[int, None] = {}
        self.paid = 0
        """How many evaluations have been made."""
        self.points: dict[bytes, int] = {}

    @property
    def spent(self) -> int:
        """Those, and the ones under way."""
        return self.paid + len(self.pending)

    def find(self, x: np.ndarray) -> int | None:
        """The first trial at this point."""
        return self.points.get(_key(x))

    def is_overdue(self, place: int) -> bool:
        """Whether it is no use to wait for it. This goes by counts, since a lab may take any time."""
        later = len(self.places) - bisect.bisect(self.places, place)
        waiting = sum(other > place for other in self.pending)
        return later - waiting >= _PATIENCE * (waiting + 2)


class Ledger:
    """A trial is added, filled in `table`, and then settled."""

    def __init__(self, dim: int, objectives: int, vectors: list[str], has_aux: bool) -> None:
        value = np.zeros((0,) if objectives == 1 else (0, objectives))
        aux = np.zeros(0, np.int32) if has_aux else None
        answer = Answer(value=value, aux=aux, **{kind: np.zeros((0, 0)) for kind in vectors})
        self.table = Trials.finished(np.zeros((0, dim)), answer).noting()
        """With room for more."""
        self.accounts: dict[int, Account] = collections.defaultdict(Account)
        self.count = 0

    def add(self, run: int, x: np.ndarray) -> int:
        """The place of a new trial."""
        if (place := self.count) == len(self.table.x):
            self.table = jax.tree.map(lambda column: _longer(column, max(place, 64)), self.table)
        table, account = self.table, self.accounts[run]
        table.x[place], table.state[place], table.run[place], table.row[place] = x, BLANK, run, NOWHERE
        account.places.append(place)
        account.pending[place] = None
        account.points.setdefault(_key(x), place)
        self.count += 1
        return place

    def settle(self, place: int) -> None:
        """Once its state is DONE or FREE."""
        account = self.accounts[int(self.table.run[place])]
        account.settled.append(place)
        account.paid += int(self.table.state[place] == DONE)
        del account.pending[place]

    def enter(self, run: int, trials: Trials, state: Any) -> None:
        """Trials that are over, in these states."""
        for row, own in enumerate(np.broadcast_to(state, len(trials.x)).tolist()):
            parts = {name: part[row] for name, part in vars(trials.answer).items() if part is not None}
            place = self.add(run, trials.x[row])
            self.table.fill(place, parts, own)
            if trials.seconds is not None:
                self.table.note(place, trials.seconds[row], trials.error[row])
            self.settle(place)

    def settled(self, run: int | None = None) -> Trials:
        """The trials that are over, in that order: one run's, or each run's in turn."""
        accounts = self.accounts.values() if run is None else [self.accounts[run]]
        return self.table[np.array([place for account in accounts for place in account.settled], int)]


def _key(x: np.ndarray) -> bytes:
    return (x.astype(float) + 0.0).tobytes()  # -0.0 is 0.0


def _longer(column: np.ndarray, more: int) -> np.ndarray:
    rest = np.full((more, *column.shape[1:]), None if column.dtype == object else 0, column.dtype)
    return np.concatenate([column, rest])
